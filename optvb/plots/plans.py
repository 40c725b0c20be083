"""A plan's candidates beside the power curve of the one that it recommends."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from designs.arrays import Floats
from optvb.plots.axes import BLUE, GREY, ORANGE, ink, literal, row_axes
from optvb.plots.lettering import lettered

_WIDEST = 4
"""The axis ends at this multiple of the recommended effect, and arrows stand for what is beyond."""


@lettered
def candidates_and_power(
    table: pd.DataFrame,
    curve: Callable[[Floats], Floats],
    effect: float | None,
    axes: Sequence[Axes] | None,
) -> Axes:
    """Draw on a pair of axes, or on a new figure, and return the first.

    `table` has a row for each candidate, the recommended one first, with its `design`, `mde`,
    `covered` and its `share` in words, and whether it `covers_enough` and has only a
    `lower_limit`. `curve` gives the recommended design's power at some effects.
    """
    if axes is None:
        from matplotlib import pyplot

        size = 10.5, max(3.4, 1.5 + 0.26 * len(table))
        axes = pyplot.subplots(1, 2, figsize=size, layout="constrained")[1]
    if np.shape(axes) != (2,) or not all(isinstance(ax, Axes) for ax in axes):
        raise TypeError("ax must be two matplotlib Axes, for the candidates and for the power.")
    _candidates(axes[0], table)
    _power(axes[1], curve, table["mde"].iloc[0], effect)
    axes[1].set_title(literal(table["design"].iloc[0]), size="medium")
    return axes[0]


def _candidates(ax: Axes, table: pd.DataFrame) -> None:
    labels = list(table["design"])
    if (table["covered"] < 1).any():
        labels = [f"{row.design} ({row.share})" for row in table.itertuples()]
        ax.set_title("candidates, and the share of units covered", size="medium")
    else:
        ax.set_title("candidates", size="medium")
    row_axes(ax, labels, "", 0)
    effects = table["mde"].to_numpy()
    end = min(effects.max(), _WIDEST * effects[0])
    shown = np.minimum(effects, end)
    rows = np.arange(len(table))
    ax.hlines(rows, 0, shown, color=GREY, linewidth=0.6, zorder=1)
    is_open = table["lower_limit"].to_numpy() | (effects > end)
    is_wide = table["covers_enough"].to_numpy()
    others = rows > 0
    marks = [
        (~others, "*", BLUE, BLUE, "recommended"),
        (others & is_wide & ~is_open, "o", ink(), ink(), None),
        (others & ~is_wide & ~is_open, "o", ORANGE, "none", "covers too few"),
        (others & is_wide & is_open, ">", ink(), ink(), "at least"),
        (others & ~is_wide & is_open, ">", ORANGE, "none", "at least, covers too few"),
    ]
    for chosen, marker, edge, face, label in marks:
        if chosen.any():
            size = 170 if marker == "*" else 36
            style = {"edgecolors": edge, "facecolors": face, "label": label}
            ax.scatter(shown[chosen], rows[chosen], size, marker=marker, **style)
    ax.set(xlim=(0, 1.06 * end), xlabel="detectable effect")
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3.6, ncols=2, frameon=False
    )


def _power(ax: Axes, curve: Callable[[Floats], Floats], mde: float, effect: float | None) -> None:
    end = max(1.6 * mde, 1.1 * abs(effect or 0))
    effects = np.linspace(0, end, 400)
    ax.plot(effects, curve(effects), color=BLUE)
    marked = [(mde, "*", BLUE, 13, "detectable effect")]
    if effect is not None:
        marked.append((abs(effect), "s", ORANGE, 6, "the given effect"))
    for value, marker, colour, size, name in marked:
        chance = float(curve(np.array([value]))[0])
        ax.plot([value, value, 0], [0, chance, chance], ":", color=GREY, linewidth=1)
        label = f"{name}, {value:.3g}: {chance:.0%}"
        ax.plot(value, chance, marker, color=colour, markersize=size, label=label)
    ax.set(xlim=(0, end), ylim=(0, 1.02), xlabel="effect", ylabel="power")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3.6, frameon=False)
