"""Designs that switch treatment on and off over time."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from designs.arrays import Ints
from designs.classical.bernoulli import Bernoulli
from designs.classical.clustered import Clustered
from designs.errors import InputError
from designs.inputs import Groups, as_column, as_length, joint_codes
from designs.timeline import Timeline


def switchback(
    periods: Any, length: int, *, series: Any = None, p: float = 0.5, clusters: Any = None
) -> Clustered:
    """Build a switchback design, which switches treatment on and off over time.

    The units are the rows of a table, one for each period of each series. Time is cut into runs of
    `length` periods, and each series tosses one coin for each run. If a treatment outlasts its
    period, analyse the experiment with `CarryoverExposure`.

    Parameters
    ----------
    periods : array_like or Series
        Each row's period, as an integer or a timestamp. A Series labels the rows.
    length : int
        The number of periods in a run.
    series : array_like or Series, optional
        Each row's series, such as its city. By default all rows form one series.
    p : float, default 0.5
        The probability that a run is treated.
    clusters : array_like or Series, optional
        Each row's cluster. Runs that have rows in one cluster share a coin, so `clusters=periods`
        gives all series one schedule.

    Returns
    -------
    Clustered
        The design. Its `clusters` name each row's run by the series and the run's first period.

    Notes
    -----
    Runs are counted from the earliest period of all, so every series switches at the same times.
    One period lasts as long as the smallest spacing between two rows of a series. A period without
    a row still counts, and so only shortens its run. The order of the rows does not affect the
    draw.

    Examples
    --------
    Period 5 has no row, so period 6 is alone in its run.

    >>> import designs
    >>> designs.switchback([1, 2, 3, 4, 6, 7], length=2).clusters.tolist()
    ['1', '1', '3', '3', '6', '7']
    """
    length = as_length(length, "length", 1)
    if np.ndim(p) != 0:
        raise InputError(
            "p must be one number. For a chance that differs between runs, use "
            "Clustered(runs, Bernoulli(k, p))."
        )
    timeline, labels = Timeline.parse(periods, series)
    order = np.lexsort((timeline.steps, timeline.codes))
    keys = np.c_[timeline.codes, timeline.steps // length][order]
    begins = np.r_[True, np.diff(keys, axis=0).any(axis=1)]
    runs = np.empty(len(order), np.int64)
    runs[order] = np.cumsum(begins) - 1
    firsts = order[begins]
    if clusters is not None:
        shared = Groups.parse(
            as_column(clusters, "clusters", len(runs), labels), "clusters", labels
        )
        coins = _joined(runs, shared.codes)
        firsts = firsts[np.unique(coins, return_index=True)[1]]
        runs = coins[runs]

    design = Clustered(runs, Bernoulli(len(firsts), p))
    design.grouped_units = Groups(runs, timeline.names(firsts))
    design.clusters = design.grouped_units.per_unit
    design.labels = labels
    design.timeline = timeline
    return design


def _joined(runs: Ints, clusters: Ints) -> Ints:
    """A number for each run, in order of appearance, that is equal where clusters link runs."""
    count = runs.max() + 1
    nodes = count + clusters.max() + 1
    links = sparse.coo_array((np.ones(len(runs)), (runs, count + clusters)), shape=(nodes, nodes))
    return joint_codes(connected_components(links, directed=False)[1][:count])
