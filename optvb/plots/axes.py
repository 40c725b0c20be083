"""What the pictures share: their axes, their marks, and the checks on their tables."""

import io
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from designs.errors import InputError, TooLargeError, listing

# From the palette of Okabe and Ito (2008), which survives colour blindness.
BLUE, ORANGE, GREEN, PINK, GREY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#777777"
_MOST_ROWS = 200
_LABEL_WIDTH = 44


class _Offscreen(Figure):
    """A figure that pyplot never sees, and that takes whatever size its picture asks for."""


def axes(ax: Axes | None, width: float = 6.4, height: float = 4.0) -> Axes:
    """The caller's axes, or new ones of this size in inches."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    if isinstance(ax.figure, _Offscreen):
        ax.figure.set_size_inches(width, height)
    return ax


def as_png(plot: Callable[..., Axes], data: Any) -> bytes:
    """A picture at its default size, drawn with no window."""
    figure, buffer = _Offscreen(layout="constrained"), io.BytesIO()
    plot(data, ax=figure.subplots())
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def literal(label: object, width: int = _LABEL_WIDTH) -> str:
    """A label on a few short lines, with nothing in it for mathtext to read."""
    lines = textwrap.wrap(str(label), width, max_lines=3, placeholder="…")
    return "\n".join(lines).replace("$", r"\$")


def row_axes(
    ax: Axes | None, labels: Sequence[object], name: str, width: float, below: float = 0.0
) -> Axes:
    """Axes with a labelled row at 0, 1, ... from the top.

    New ones are `width` inches wide besides the labels, with `below` more inches under the rows.
    """
    texts = [literal(label) for label in labels]
    lines = [text.split("\n") for text in texts] or [[""]]
    width += 0.08 * max(len(line) for text in lines for line in text)
    height = len(texts) * (0.14 + 0.17 * max(map(len, lines)))
    ax = axes(ax, width, 1.2 + below + max(height, 0.08 * len(name)))
    ax.set_yticks(range(len(texts)), texts)
    ax.set(ylim=(len(lines) - 0.4, -0.6), ylabel=name)
    ax.tick_params(axis="y", length=0)
    return ax


def row_labels(table: pd.DataFrame, names: dict[str, str]) -> tuple[list[str], str]:
    """Each row by those columns that vary, or else by the first; and what to call the axis."""
    present = [name for name in names if name in table]
    used = [name for name in present if table[name].astype(str).nunique() > 1] or present[:1]
    labels = [" / ".join(map(str, row)) for row in table[used].to_numpy(dtype=object)]
    return labels, " / ".join(names[name] for name in used)


def side_column(ax: Axes, cells: Iterable[str], name: str) -> None:
    """A column of figures to the right of the rows."""
    side = ax.secondary_yaxis("right")
    side.set_yticks(ax.get_yticks(), list(cells))
    side.tick_params(length=0)
    side.set_ylabel(name)


def ink() -> str:
    """Black, or white under a dark style."""
    return rcParams["text.color"]


def plain_ticks(axis: Axis) -> None:
    """0.5 and 2 on a logarithmic axis, in place of powers."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def as_table(
    table: Any, source: str, labels: Sequence[str], figures: Sequence[str]
) -> pd.DataFrame:
    """A table from the function `source`, which has these columns and finite `figures`."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"Expected the table of {source}, not {type(table).__name__}.")
    if absent := [name for name in (*labels, *figures) if name not in table]:
        raise InputError(f"The table has no column {listing(absent)}. Pass that of {source}.")
    if table.empty:
        raise InputError("The table has no rows. Select at least one.")
    for name in figures:
        if table[name].dtype.kind not in "iuf" or not np.isfinite(table[name].astype(float)).all():
            raise InputError(f"The column {name!r} must hold finite numbers. Leave out other rows.")
    return table


def require_few(count: int, what: str, most: int = _MOST_ROWS, remedy: str = "Select") -> None:
    if count > most:
        raise TooLargeError(f"{count:,} {what} are too many to draw. {remedy} at most {most:,}.")
