"""Exposure probabilities on the network."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from designs.arrays import Floats, Ints, Seed
from designs.design import Design
from designs.errors import InputError, counted, listing, show
from designs.exposures.compute import exposure_probabilities
from designs.exposures.mappings import Exposure, exposure_for
from designs.inputs import as_count, as_floats, unit_names
from designs.timeline import Timeline
from optvb.plots.axes import ORANGE, axes, literal, require_few
from optvb.plots.lettering import lettered

_MOST_LAID_OUT = 1000


@lettered
def exposures(
    design: Design,
    exposure: Exposure,
    level: Hashable,
    *,
    positions: Any = None,
    max_units: int = 300,
    draws: int = 2000,
    rng: Seed = None,
    progress: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the network, with each unit shaded by its chance of an exposure.

    A cross marks a unit that has no chance of it.

    Parameters
    ----------
    design : designs.Design
        How treatment is assigned.
    exposure : exposure mapping
        One on a network, such as `designs.NeighborExposure`.
    level : hashable
        The exposure, such as "control".
    positions : mapping, data frame or array, optional
        Each unit's (x, y), as networkx's layouts give them. An array is in the design's order. The
        default is a layout by path lengths for up to 1,000 units, or along time for a
        `CarryoverExposure`.
    max_units : int, default 300
        Of a larger network, only this many units around the one with the least chance are shown,
        and the title says so.
    draws : int, default 2000
        The number of assignments, if the probabilities must be simulated.
    rng : int or numpy.random.Generator, optional
        The seed of that simulation.
    progress : bool, default True
        Whether long work shows a progress bar.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    mapping = exposure_for(design, exposure)
    if mapping.adjacency is None:
        raise InputError(
            "This exposure mapping has no network to draw. Give one such as NeighborExposure, or "
            "read the probabilities from designs.exposure_probabilities."
        )
    if level not in mapping.levels:
        raise InputError(f"Unknown level {show(level)}. Choose from {listing(mapping.levels)}.")
    count = min(as_count(max_units, "max_units", 1), design.n)
    timeline = mapping.timeline
    if positions is None and timeline is None:
        require_few(count, "units", _MOST_LAID_OUT, "Give positions=, or max_units of")
    found = exposure_probabilities(design, mapping, draws=draws, rng=rng, progress=progress)
    chances = found.first[:, mapping.levels.index(level)]
    links, rarest = mapping.adjacency + mapping.adjacency.T, int(chances.argmin())
    units = _around(links, rarest, count)
    labels = mapping.labels if design.labels is None else design.labels
    links = links[units][:, units]
    if positions is not None:
        points = _as_points(positions, design.n, units, labels)
    elif timeline is not None:
        points = np.c_[timeline.steps, timeline.codes][units].astype(float)
    else:
        points = _layout(links)

    ax = axes(ax, 6.4, 5.0)
    ends = np.column_stack(sparse.triu(links).nonzero())
    ax.add_collection(LineCollection(points[ends], colors="#aaaaaa", linewidths=0.5, zorder=1))
    name = f"chance of exposure “{literal(level)}”"
    simulated = f"\nsimulated from {found.draws:,} draws" if found.draws else ""
    _nodes(
        ax, points, chances[units], name + simulated, "never drawn" if simulated else "no chance"
    )
    if count < design.n:
        centre = literal(rarest if labels is None else labels[rarest])
        ax.set_title(f"{count:,} of {counted(design.n, 'unit')}, around unit {centre}")
    if positions is None and timeline is not None:
        return _along_time(ax, timeline, units)
    if positions is None:
        ax.set(xticks=[], yticks=[], xlabel="layout x", ylabel="layout y")
    else:
        ax.set(xlabel="x", ylabel="y")
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def _along_time(ax: Axes, timeline: Timeline, units: Ints) -> Axes:
    """Label the axes of a switchback, which has a line of periods for each series."""
    ax.set(xlabel="steps since the first period", yticks=[])
    if timeline.series is not None:
        shown = np.unique(timeline.codes[units])
        ax.set_yticks(shown, [literal(name) for name in timeline.series.names[shown]])
        ax.set(ylabel="series", ylim=(shown.max() + 0.5, shown.min() - 0.5))
    return ax


def _around(links: sparse.csr_array, centre: int, count: int) -> Ints:
    """The units nearest to one. If its component runs out, other components fill the rest."""
    near = breadth_first_order(links, centre, return_predecessors=False)
    groups = connected_components(links, directed=False)[1]
    others = np.argsort(groups, kind="stable")
    return np.sort(np.r_[near, others[groups[others] != groups[centre]]][:count])


def _layout(links: sparse.csr_array) -> Floats:
    """Each component by Kamada and Kawai's method, in a square of its size; largest first."""
    import networkx as nx

    graph = nx.from_scipy_sparse_array(links > 0)
    parts = sorted(nx.connected_components(graph), key=len, reverse=True)
    points, x, y, row = np.zeros((len(graph), 2)), 0.0, 0.0, 0.0
    for part in parts:
        side = len(part) ** 0.5
        if x + side > 1.35 * len(graph) ** 0.5:
            x, y, row = 0.0, y - row, 0.0
        centre = x + side / 2, y - side / 2
        placed = nx.kamada_kawai_layout(graph.subgraph(part), scale=side / 2 - 0.35, center=centre)
        points[list(placed)] = list(placed.values())
        x, row = x + side, max(row, side)
    return points


def _as_points(positions: Any, n: int, units: Ints, labels: pd.Index | None) -> Floats:
    if isinstance(positions, pd.DataFrame):
        positions = dict(zip(positions.index, positions.to_numpy(), strict=True))
    if isinstance(positions, Mapping):
        names = unit_names(labels, units)
        if absent := [name for name in names if name not in positions]:
            raise InputError(f"positions has no entry for unit {listing(absent)}. Add them.")
        points = as_floats([positions[name] for name in names], "positions")
    else:
        points = as_floats(positions, "positions")
        points = points[units] if points.shape == (n, 2) else points.ravel()
    if points.shape != (len(units), 2) or not np.isfinite(points).all():
        raise InputError(f"positions must hold a finite (x, y) for each of {counted(n, 'unit')}.")
    return points


def _nodes(ax: Axes, points: Floats, chances: Floats, name: str, never: str) -> None:
    size, possible = float(np.clip(9000 / len(points), 6, 160)), chances > 0
    shades = ListedColormap(colormaps["Blues"](np.linspace(0, 0.95, 128)))
    low, high = chances[possible].min(initial=1), chances.max()
    low, high = (low, high) if high > 1.001 * low else (0, 1)  # do not magnify rounding error
    style = {"cmap": shades, "vmin": low, "vmax": high, "linewidths": 0.5}
    dots = ax.scatter(*points[possible].T, s=size, c=chances[possible], edgecolors="black", **style)
    ax.figure.colorbar(dots, ax=ax, label=name, shrink=0.8)
    if not possible.all():
        style = {"marker": "X", "color": ORANGE, "edgecolors": "black", "label": never}
        ax.scatter(*points[~possible].T, s=1.5 * size, **style)
        ax.legend(loc="upper right")
