"""Progress bars: on standard error, for long work, and only where a person is watching."""

import sys

from tqdm import tqdm


def progress_bar(total: float, description: str, enabled: bool) -> tqdm:
    """A bar that appears after half a second and removes itself when closed."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        desc=description,
        disable=not (enabled and watched),
        leave=False,
        delay=0.5,
        miniters=0,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}",
    )
