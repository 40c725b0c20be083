"""Text for a terminal."""

import textwrap
from collections.abc import Sequence

from optvb.display.table import DisplayColumn, DisplayTable

_WIDTH = 96
_MARGIN = 11


def field(name: str, text: str, wrap: bool = True) -> str:
    """A heading with its text beside it. A command is not wrapped, so that it can be pasted."""
    if not wrap:
        return name.ljust(_MARGIN) + text
    # Flags, paths and fingerprints stay whole, so that they can be copied.
    wrapper = textwrap.TextWrapper(_WIDTH - _MARGIN, break_long_words=False, break_on_hyphens=False)
    lines = [part for line in text.splitlines() for part in wrapper.wrap(line)]
    return name.ljust(_MARGIN) + ("\n" + " " * _MARGIN).join(lines)


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Aligned columns: the first few to the left, the others to the right."""
    return as_table(rows, left).text()


def as_table(rows: Sequence[Sequence[str]], left: int) -> DisplayTable:
    """From rows of cells, with the header first."""
    columns = enumerate(zip(*rows, strict=True))
    return DisplayTable(
        [DisplayColumn(header, cells, k >= left) for k, (header, *cells) in columns]
    )
