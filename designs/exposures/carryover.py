"""Exposure to the treatment of earlier periods."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from designs.design import Design
from designs.errors import InputError, counted, warn
from designs.exposures.everyone import GlobalExposure
from designs.inputs import as_length, match_labels
from designs.known import Known
from designs.memory import require_memory
from designs.messages import option
from designs.timeline import Timeline

_BYTES_PER_LINK = 60.0


class CarryoverExposure(GlobalExposure):
    """Exposure in a switchback, by the treatment of a row's own period and of earlier ones.

    A row is "treated" if its own period and the `lags` periods before it are all treated, "control"
    if none of them is, and "mixed" otherwise (Bojinov, Simchi-Levi and Zhao, 2023). The first rows
    of a series are judged by the earlier periods that exist. A period without a row is ignored in
    the same way, with a warning.

    Parameters
    ----------
    periods : array_like or Series
        Each row's period, as an integer or a timestamp, in any order. A Series labels the rows.
    lags : int
        The number of later periods that a treatment still affects. One period lasts as long as the
        smallest spacing between two rows of a series.
    series : array_like or Series, optional
        Each row's series, such as its city. Nothing carries over from one series to another.

    Attributes
    ----------
    lags : int
        The number of lags that was given.

    Examples
    --------
    >>> import designs
    >>> designs.CarryoverExposure(range(5), lags=1)([1, 1, 0, 0, 1]).tolist()
    ['treated', 'treated', 'mixed', 'control', 'mixed']
    """

    timeline: Timeline

    def __init__(self, periods: Any, lags: int, *, series: Any = None) -> None:
        lags = as_length(lags, "lags")
        timeline, labels = Timeline.parse(periods, series)
        self.set_up(timeline, lags, labels)
        if lags and timeline.missing:
            before = timeline.neighbors[0][np.argmax(timeline.spacings > 1)]
            warn(
                f"There is no row for {counted(timeline.missing, 'period')}, the first after "
                f"{timeline.name(before)}. A missing period is ignored, as those before the start "
                f"are: nothing is taken to carry over from it.{timeline.cause_of_gaps}",
                kind="missing_periods",
            )

    def set_up(self, timeline: Timeline, lags: int, labels: pd.Index | None) -> None:
        super().__init__(_graph_of_lags(timeline, lags))
        self.lags = lags
        self.labels = labels
        self.timeline = timeline

    def known_covariates(self) -> Known:
        return self.timeline.known()

    def for_design(self, design: Design) -> "CarryoverExposure":
        self.require_fit(design.n, design.arms, "design")
        if design.labels is None or self.labels is None or self.labels.equals(design.labels):
            return self
        order = match_labels(self.labels, design.labels, "The exposure's periods", "row")
        aligned = copy.copy(self)
        aligned.set_up(self.timeline.take(order), self.lags, design.labels)
        return aligned

    def require_fit(self, n: int, arms: int, other: str) -> None:
        if n != (rows := len(self.timeline.steps)):
            raise InputError(
                f"The exposure mapping has {counted(rows, 'period')}, but the {other} has "
                f"{counted(n, 'unit')}. Build both from the same rows."
            )
        self.require_arms(arms, other)

    def __str__(self) -> str:
        text = f"own treatment, carried over for {counted(self.lags, 'period')}"
        if missing := self.timeline.missing:
            text += f"; {counted(missing, 'missing period')} ignored"
        return text


def _graph_of_lags(timeline: Timeline, lags: int) -> sparse.csr_array:
    """A link from each row to those of its series that lie at most `lags` steps earlier."""
    n = len(timeline.steps)
    if lags > timeline.steps.max():
        raise InputError(
            f"A carryover of {counted(lags, 'period')} outlasts the experiment, which spans "
            f"{timeline.steps.max() + 1:,}, so no period is ever exposed in full. Lower "
            f"{option('carryover', python='lags')}, which counts steps between periods."
        )
    order = np.lexsort((timeline.steps, timeline.codes))
    steps = timeline.steps[order]
    series = timeline.codes[order]
    depth = min(lags, np.bincount(series).max() - 1)
    work = f"A carryover of {lags:,} periods in {n:,} rows"
    require_memory(_BYTES_PER_LINK * n * depth, work, "Use longer periods, and so fewer lags.")
    links = [np.empty((2, 0), np.int64)]
    for back in range(1, depth + 1):
        near = (series[back:] == series[:-back]) & (steps[back:] - steps[:-back] <= lags)
        links.append(np.array([order[back:][near], order[:-back][near]]))
    later, earlier = np.hstack(links)
    return sparse.csr_array((np.ones(len(later), bool), (later, earlier)), shape=(n, n))
