"""Pictures of a batch of audits. Each verdict has its own shape, so colour is only an aid."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

_MARKS = {
    "admissible": ("o", "#0072b2"),
    "inadmissible": ("^", "#e69f00"),
    "invalid": ("X", "#c1272d"),
    "inconclusive": ("d", "#666666"),
    "error": ("_", "#aaaaaa"),
}


def verdict_plot(table: pd.DataFrame) -> Figure:
    """A grid of settings by variance estimators."""
    rows, settings = pd.factorize(
        table["design"] + " / " + table["exposure"] + " / " + table["estimator"]
    )
    columns, names = pd.factorize(table["variance_estimator"])
    ax = _axes(6 + 0.35 * len(names), 2.6 + 0.26 * len(settings), settings)
    _scatter(ax, table, columns, rows)
    ax.set_xticks(range(len(names)), names, rotation=40, ha="right", parse_math=False)
    ax.set(
        xlim=(-0.6, len(names) - 0.4),
        xlabel="variance estimator",
        ylabel="design / exposure / estimator",
    )
    return ax.figure  # type: ignore[return-value]


def ratio_plot(table: pd.DataFrame) -> Figure:
    """Each case's typical ratio of bound to variance."""
    table = table[np.isfinite(table["typical_ratio"]) & (table["typical_ratio"] > 0)]
    rows, names = pd.factorize(table["variance_estimator"])
    ax = _axes(9, 1.8 + 0.34 * len(names), names)
    ax.axvline(1, color="black", linewidth=0.8)
    _scatter(
        ax,
        table,
        table["typical_ratio"].to_numpy(),
        rows + np.random.default_rng(0).uniform(-0.2, 0.2, len(rows)),
    )
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.set(
        xlabel="mean bound over mean variance, for independent outcomes",
        ylabel="variance estimator",
    )
    return ax.figure  # type: ignore[return-value]


def _axes(width: float, height: float, rows: pd.Index) -> Axes:
    ax = Figure(figsize=(min(width, 40), min(height, 200)), layout="constrained").subplots()
    ax.set_yticks(range(len(rows)), rows, parse_math=False)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.grid(color="#eeeeee")
    ax.set_axisbelow(True)
    return ax


def _scatter(ax: Axes, table: pd.DataFrame, x: np.ndarray, y: np.ndarray) -> None:
    for verdict, (marker, colour) in _MARKS.items():
        if (chosen := (table["verdict"] == verdict).to_numpy()).any():
            ax.scatter(x[chosen], y[chosen], marker=marker, color=colour, s=55, label=verdict)
    if len(table):
        ax.figure.legend(loc="outside upper center", ncols=len(_MARKS), frameon=False)
