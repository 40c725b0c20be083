"""Rerandomization, after Morgan and Rubin (2012)."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Floats, Ints, Seed
from designs.balancing.caveats import effective_count, few_assignments
from designs.balancing.outcomes import arm_means, arm_weights
from designs.balancing.scaling import scaled
from designs.covariates import Covariates
from designs.design import Design
from designs.errors import InputError
from designs.inputs import as_positive
from designs.known import UNITS_PER_COVARIATE, Known, balanced
from designs.messages import option
from designs.sweep import Sweep, is_listable

_RAREST = 1e-5
_NO_LIMIT = 1e300
"""A threshold that only an empty arm exceeds."""
_PILOT_ACCEPTED = 400
_PILOT_DRAWS = (10_000, 2_000_000)
_BATCH_CELLS = 2**19
_PATIENCE = 1000
"""Drawing gives up after this many times the candidates that one acceptance should take."""


class Rerandomized(Design):
    """Rerandomization: draw from another design until the arms' covariate means are close.

    With two arms, the imbalance is the Mahalanobis distance between the arms' means, as in Morgan
    and Rubin (2012).

    Parameters
    ----------
    design : Design
        The base design, from which assignments are drawn. It may be any design.
    covariates : array_like or DataFrame
        One row for each unit. A DataFrame is matched by label, and may have categorical columns.
    acceptance : float, default 0.01
        The share of the base design's assignments to accept. The most balanced ones are accepted.
    threshold : float, optional
        In place of `acceptance`, the largest imbalance to accept.
    rng : int or numpy.random.Generator, optional
        The seed of the trial draws that find the threshold for a share, or the share for a
        threshold. None are needed if the base design's assignments are few enough to list.

    Attributes
    ----------
    design : Design
        The base design.
    features : numpy.ndarray
        The covariates, whitened so that they are uncorrelated and have variance 1.
    threshold : float
        The largest imbalance that is accepted.
    acceptance : float
        The share that is accepted. Ties and trial draws can make it differ from the share that was
        asked for.

    Notes
    -----
    For any number of arms, the imbalance is Σ nₐ‖x̄ₐ − x̄‖², where arm a has nₐ units and the mean
    x̄ₐ of the whitened covariates. The means are weighted by the inverse of the base design's
    probabilities, where those are known. An assignment that leaves an arm empty is never accepted.

    Examples
    --------
    >>> import designs
    >>> age = [21, 25, 28, 34, 39, 47, 52, 66]
    >>> base = designs.Complete(8, 4)
    >>> base.support_size, designs.Rerandomized(base, age, acceptance=0.2).support_size
    (70.0, 14.0)
    """

    def __init__(
        self,
        design: Design,
        covariates: Any,
        *,
        acceptance: float = 0.01,
        threshold: float | None = None,
        rng: Seed = None,
    ) -> None:
        if not isinstance(design, Design):
            raise TypeError("design must be the design to draw from, such as Complete(n, m).")
        acceptance = as_positive(acceptance, "acceptance", 1)
        if threshold is not None and acceptance != 0.01:
            raise InputError("Give either acceptance or threshold, not both.")
        table = Covariates.parse(covariates, design.n, design.labels)
        super().__init__(design.n, design.arms, table.labels)
        self.design, self.blocks, self.clusters = design, design.blocks, design.clusters
        self.features = scaled(table, "whiten")
        if threshold is None:
            _require_attainable(acceptance, design)
        else:
            threshold = min(as_positive(threshold, "threshold"), _NO_LIMIT)
        distances, chances = self._pilot(acceptance, rng)
        self.threshold = threshold or _quantile(distances, chances, acceptance)
        self.acceptance = float(chances[distances <= self.threshold].sum())
        if not self.acceptance:
            raise InputError(
                f"The acceptance rule cannot be met: the best of {len(distances):,} draws has an "
                f"imbalance of {distances.min():.4g}. Raise the threshold, or give "
                f"{option('acceptance')}. An infinite imbalance means that the base design leaves "
                "an arm empty."
            )

    @property
    def support_size(self) -> float:
        return float(len(self._accepted[0])) if self.is_listed else math.inf

    @property
    def arm_probabilities(self) -> Floats | None:
        if self.is_symmetric:
            return np.full((self.n, 2), 0.5)
        if not self.is_listed:
            return None  # rejection changes the base design's marginals
        rows, chances = self._accepted
        return np.stack([chances @ (rows == arm) for arm in range(self.arms)], axis=1)

    def _imbalance(self, assignments: Ints) -> Floats:
        arms = range(self.arms)
        means = np.stack([arm_means(self.features, assignments, self._weights, a) for a in arms])
        sizes = np.stack([np.count_nonzero(assignments == arm, axis=1) for arm in arms])[..., None]
        means -= (sizes * means).sum(axis=0) / self.n
        return np.nan_to_num((sizes * means**2).sum(axis=(0, 2)), nan=np.inf)

    def _pilot(self, acceptance: float, rng: Seed) -> tuple[Floats, Floats]:
        """The base design's imbalances and their probabilities, listed or simulated."""
        draws = int(np.clip(_PILOT_ACCEPTED / acceptance, *_PILOT_DRAWS))
        sweep = Sweep.plan(self.design, events=0, draws=draws, rng=rng, n_jobs=None, progress=True)
        batches = zip(*sweep.map(self._imbalance, "threshold"), strict=True)
        distances, weights = map(np.concatenate, batches)
        return distances, weights / weights.sum()

    @cached_property
    def _weights(self) -> Floats:
        return arm_weights(self.design)

    @cached_property
    def _accepted(self) -> tuple[Ints, Floats]:
        rows, chances = self.design.enumerate()
        kept = self._imbalance(rows) <= self.threshold
        return rows[kept], chances[kept] / chances[kept].sum()

    def _draw(self, size: int, rng: np.random.Generator) -> Ints:
        if self.is_listed:
            rows, chances = self._accepted
            return rows[rng.choice(len(rows), size, p=chances)]
        assignments, found, fruitless = np.empty((size, self.n), dtype=np.int64), 0, 0
        propose = self._proposer()
        while found < size:
            draws = min(math.ceil((size - found) / self.acceptance), _BATCH_CELLS // self.n + 1)
            candidates = propose(draws, rng)
            kept = candidates[self._imbalance(candidates) <= self.threshold][: size - found]
            assignments[found : found + len(kept)] = kept
            found, fruitless = found + len(kept), 0 if len(kept) else fruitless + draws
            if fruitless * self.acceptance > _PATIENCE:
                raise InputError(
                    f"The acceptance rule was not met in {fruitless:,} draws. Raise the threshold."
                )
        return assignments

    def _proposer(self) -> Callable[[int, np.random.Generator], Ints]:
        """The base design's sampler, or a faster one that leaves out draws that surely fail."""
        strata = self.design.structure.classical
        singly = self.clusters is None and strata and len(strata.stratum) == self.n
        if not (strata and singly) or strata.arm_sizes is None or self.arms != 2:
            return self.design._draw
        from designs.balancing.screening import screen_for, survivors

        screen = screen_for(strata, self.features, self._weights)
        return lambda draws, rng: survivors(screen, draws, self.threshold * (1 + 1e-9), rng)

    def _enumerate(self) -> tuple[Ints, Floats]:
        rows, chances = self._accepted
        return rows.copy(), chances.copy()

    def why_impossible(self, assignment: Ints, noun: str, labels: pd.Index | None) -> str | None:
        if reason := self.design.why_impossible(assignment, noun, labels):
            return reason
        if (distance := self._imbalance(assignment[None])[0]) <= self.threshold:
            return None
        return f"its imbalance is {distance:.4g}, above the threshold of {self.threshold:.4g}"

    def known_covariates(self) -> Known:
        return [*self.design.known_covariates(), balanced(self.features, "the rerandomization")]

    def without_balancing(self) -> Design:
        assigned = self.n if self.clusters is None else len(pd.unique(self.clusters))
        few = self.features.shape[1] * UNITS_PER_COVARIATE <= assigned
        return self.design.without_balancing() if few else self

    @property
    def is_listed(self) -> bool:
        return is_listable(self.design)

    @property
    def is_symmetric(self) -> bool:
        return self.design.is_symmetric  # swapping the arms leaves the imbalance as it is

    @property
    def caveat(self) -> str | None:
        if self.is_listed:
            count = effective_count(self._accepted[1])
        else:
            count = self.acceptance * self.design.support_size
        return few_assignments(count, self.support_size) or self.design.caveat

    def _describe(self, noun: str) -> str:
        return (
            f"{self.design.describe(noun)}, redrawn until the Mahalanobis imbalance is at most "
            f"{self.threshold:.4g} ({100 * self.acceptance:.3g}% of draws)"
        )


def _require_attainable(acceptance: float, design: Design) -> None:
    if acceptance * design.support_size < 1 - 1e-9:
        raise InputError(
            f"The acceptance rule cannot be met: a share of {acceptance:g} is less than one of "
            f"the base design's {design.support_size:,.0f} assignments. Raise "
            f"{option('acceptance', python='acceptance')}."
        )
    if acceptance < _RAREST and not is_listable(design):
        raise InputError(
            f"The acceptance rule cannot be met: each assignment would take {1 / acceptance:.3g} "
            f"draws. Raise {option('acceptance', python='acceptance')} to {_RAREST:g} or more, or "
            f"use {option('method', 'gsw', python='GSW')} or "
            f"{option('method', 'kernel', python='KernelAllocation')}."
        )


def _quantile(distances: Floats, chances: Floats, share: float) -> float:
    """The least finite threshold that accepts the share, with room for rounding among ties."""
    order = np.argsort(distances)
    reached = distances[order[: np.searchsorted(np.cumsum(chances[order]), share - 1e-12) + 1]]
    last = reached[np.isfinite(reached)].max(initial=0)
    if share == 1 and last:  # later draws may exceed the trial's largest
        return _NO_LIMIT
    return float(last * (1 + 1e-9) + 1e-18)
