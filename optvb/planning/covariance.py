"""The working covariance: how outcomes are taken to vary, before any is seen.

It is sd² times a mixture of correlation matrices. It belongs to the units and not to a design, so
one serves all the designs for a table.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from designs.arrays import Floats, Ints
from designs.errors import InputError, counted, listing, show, warn
from designs.inputs import as_column, as_floats, joint_codes, unit_names
from designs.messages import option
from designs.timeline import Timeline
from optvb.display.numbers import plain
from optvb.planning.correlations import (
    Decaying,
    Diffused,
    FromCovariates,
    Mixture,
    Neighbours,
    ObservedForm,
    SameGroup,
)

_MOST_STEPS = 16
"""How far over a network the likeness of a baseline may reach."""
_MOST_PERSISTENT = 0.999


@dataclass(frozen=True, eq=False)
class Ties:
    """Which of the n units `correlation` is about. The first of these that is given counts."""

    n: int
    timeline: Timeline | None = None
    adjacency: sparse.csr_array | None = None
    groups: Ints | None = None
    """Each unit's cluster or group, numbered from 0."""
    noun: str = "cluster"
    """What one of the `groups` is called."""

    @cached_property
    def graph(self) -> sparse.csr_array | None:
        """The symmetric 0/1 matrix of the units with a tie in either direction, if any have."""
        if self.adjacency is None:
            return None
        upper = sparse.triu((self.adjacency != 0) + (self.adjacency != 0).T, 1)
        return sparse.csr_array(upper + upper.T, dtype=float) if upper.nnz else None

    @property
    def pair(self) -> str | None:
        """Two units that are tied, in words, or None if no two are."""
        if self.timeline is not None:
            return "consecutive periods"
        if self.graph is not None:
            return "two neighbours"
        if self.groups is not None and np.bincount(self.groups).max() > 1:
            return f"two units of one {self.noun}"
        return None

    def mixture(self, correlation: float) -> Mixture:
        """The model with this correlation, or an error if no covariance has it."""
        refusal = f"No covariance has {option('correlation', correlation)} for {self.pair}"
        if self.timeline is not None:
            if abs(correlation) == 1:
                raise InputError(f"{refusal} and then decays. Give one between -1 and 1.")
            return [(1.0, Decaying(self.timeline.codes, self.timeline.steps, correlation))]
        if self.graph is not None:
            limit, mixture = _on_graph(self.graph, correlation, most_steps=1)
            if limit != correlation:
                raise InputError(
                    f"{refusal}, unless distant units are alike too: on this network the limit is "
                    f"about {_towards_zero(limit)}. Give a correlation nearer to 0, or give past "
                    f"outcomes as {option('baseline')}, whose likeness may reach further."
                )
            return mixture
        assert self.groups is not None
        largest = int(np.bincount(self.groups).max())
        if correlation * (largest - 1) < -1 - 1e-12:
            raise InputError(
                f"{refusal}: the total of a {self.noun} of {largest:,} would have a negative "
                f"variance. The least is {_towards_zero(-1 / (largest - 1))}."
            )
        return [(correlation, SameGroup(self.groups))]

    def fitted(self, scores: Floats) -> tuple[float, Mixture]:
        """The correlation in past outcomes of mean 0 and variance 1, and a model that has it."""
        if self.timeline is not None:
            return _fitted_in_time(self.timeline, scores)
        if self.graph is not None:
            spread = max(np.sum(self.graph @ scores**2), np.finfo(float).tiny)
            return _on_graph(
                self.graph, float(scores @ (self.graph @ scores) / spread), _MOST_STEPS
            )
        if self.groups is None:
            return 0.0, []
        correlation = _intraclass(self.groups, scores)
        return correlation, [(correlation, SameGroup(self.groups))]


@dataclass(frozen=True, eq=False)
class WorkingCovariance:
    """Σ = sd² (independent · I + the sum of each share times its correlation matrix)."""

    ties: Ties
    sd: float
    correlation: float
    r2: float
    mean: float | None
    """The baseline's mean, if there is a baseline."""
    independent: float
    mixture: Mixture

    @classmethod
    def parse(
        cls,
        ties: Ties,
        *,
        sd: Any = 1.0,
        correlation: Any = 0.0,
        r2: Any = 0.0,
        baseline: Any = None,
        covariates: Floats | None = None,
        labels: pd.Index | None = None,
    ) -> Self:
        """Check the user's keywords, and build their model.

        The share `r2` is a combination of the `covariates`, units by columns on like scales, so a
        design and an estimator are credited with as much of it as they remove. Without covariates,
        all of it is taken to be removed. A labelled baseline is put in the order of `labels`.
        """
        _require_numbers(sd, correlation, r2)
        mean = None
        mixture: Mixture = []
        if baseline is not None:
            _require_baseline_alone(sd, correlation)
            past = _as_baseline(baseline, ties.n, labels)
            mean = float(past.mean())
            sd = past.std(ddof=1)
            correlation, mixture = ties.fitted((past - mean) / past.std())
        elif correlation and ties.pair:
            mixture = ties.mixture(float(correlation))
        elif correlation:
            warn(
                f"{option('correlation', correlation)} has no effect, since these units have no "
                "clusters, groups, neighbours or periods. For outcomes that covariates or a "
                f"baseline predict, give {option('r2')} in place of {option('correlation')}.",
                kind="idle_correlation",
            )
            correlation = 0.0
        mixture = [((1 - r2) * share, part) for share, part in mixture if share]
        independent = 1 - r2 - sum(share for share, _ in mixture)
        if r2 and covariates is not None and np.ptp(covariates, axis=0).any():
            mixture.append((r2, FromCovariates(covariates)))
        return cls(ties, float(sd), float(correlation), float(r2), mean, independent, mixture)

    def variances(self, weights: Floats) -> Floats:
        """wᵀΣw / sd², for each row w of weights on the n units."""
        total = self.independent * np.vecdot(weights, weights)
        for share, part in self.mixture:
            total += share * np.vecdot(weights, part.times(weights.T).T)
        return np.maximum(total, 0)

    def mean_of(self, form: ObservedForm, rng: np.random.Generator) -> float:
        """tr(KΣ) / sd²: the mean of a quadratic form in standardized outcomes."""
        alike = sum(share * part.mean_of(form, rng) for share, part in self.mixture)
        return self.independent * form.trace + alike

    def in_words(self) -> str:
        """What is assumed of the outcomes, as a sentence or two."""
        source = "The outcomes have" if self.mean is None else "Like the baseline, outcomes have"
        text = f"{source} a standard deviation of {plain(self.sd, 3)}"
        if self.correlation:
            text += f", and a correlation of {self.correlation:.2g} for {self.ties.pair}."
        else:
            text += ", and are independent."
        if any(isinstance(part, Diffused) for _, part in self.mixture):
            text += " On this network, that makes some more distant units alike too."
        if self.r2:
            text += f" Covariates explain {100 * self.r2:.3g}% of their variance"
            text += ", and the correlation is that of the rest." if self.correlation else "."
        return text


def _require_numbers(sd: Any, correlation: Any, r2: Any) -> None:
    def is_number(value: Any) -> bool:
        return isinstance(value, Real) and not isinstance(value, bool)

    if not (is_number(sd) and 0 < sd < math.inf):
        raise InputError(
            f"{option('sd')} must be a finite number above 0, not {show(sd)}. For a 0/1 outcome "
            "with a rate of p, it is the square root of p(1 − p)."
        )
    if not (is_number(correlation) and -1 <= correlation <= 1):
        raise InputError(
            f"{option('correlation')} must be a number from -1 to 1, not {show(correlation)}."
        )
    if not (is_number(r2) and 0 <= r2 < 1):
        raise InputError(
            f"{option('r2')} is the share of the variance that covariates explain, so it must be "
            f"at least 0 and below 1, not {show(r2)}."
        )


def _require_baseline_alone(sd: float, correlation: float) -> None:
    for name, is_given in (("sd", sd != 1), ("correlation", correlation != 0)):
        if is_given:
            raise InputError(
                f"{option(name)} is taken from {option('baseline')}, so give only one of them."
            )


def _as_baseline(baseline: Any, n: int, labels: pd.Index | None) -> Floats:
    if isinstance(baseline, str):
        raise InputError(
            f"baseline must hold a past outcome for each unit, not the text {show(baseline)}. "
            "Pass the column itself."
        )
    past = as_floats(as_column(baseline, "baseline", n, labels), "baseline")
    if (missing := np.flatnonzero(~np.isfinite(past))).size:
        raise InputError(
            f"The baseline is missing or infinite for {counted(len(missing), 'unit')}: "
            f"{listing(unit_names(labels, missing))}. Supply it, or give {option('sd')} and "
            f"{option('correlation')} instead."
        )
    if np.abs(past).max() > 1e100:
        raise InputError("The baseline exceeds 1e100, too large to square. Rescale it.")
    if past.std() <= 1e-14 * np.abs(past).max():
        raise InputError(
            "The baseline is constant, so it says nothing of how outcomes vary. Give past "
            f"outcomes that differ, or give {option('sd')} instead."
        )
    return past


def _intraclass(groups: Ints, scores: Floats) -> float:
    """The correlation within groups by analysis of variance, or 0 if that is negative."""
    groups = joint_codes(groups)
    sizes = np.bincount(groups)
    n = len(groups)
    if not 1 < len(sizes) < n:
        return 0.0
    means = np.bincount(groups, scores) / sizes
    within = np.sum((scores - means[groups]) ** 2) / (n - len(sizes))
    between = sizes @ (means - scores.mean()) ** 2 / (len(sizes) - 1)
    typical_size = (n - sizes @ sizes / n) / (len(sizes) - 1)
    shared = (between - within) / typical_size
    return float(shared / (shared + within)) if shared > 0 else 0.0


def _on_graph(graph: sparse.csr_array, wanted: float, most_steps: int) -> tuple[float, Mixture]:
    """The neighbours' mean correlation that is nearest to the one wanted, and a model with it.

    Neighbours alone are alike as far as a covariance allows, which is not far if there are hubs.
    Beyond that, a part of the outcomes is shared over some steps through the network.
    """
    neighbours = Neighbours(graph)
    limit = neighbours.limit(wanted)
    if wanted <= limit:
        return limit, [(limit, neighbours)]
    diffused = Diffused(graph, wanted, most_steps)
    if diffused.of_neighbours <= limit:
        return limit, [(limit, neighbours)]
    reached = min(wanted, diffused.of_neighbours)
    share = (reached - limit) / (diffused.of_neighbours - limit)
    return reached, [((1 - share) * limit, neighbours), (share, diffused)]


def _fitted_in_time(timeline: Timeline, scores: Floats) -> tuple[float, Mixture]:
    """A level for each series. The rest decays, and the series may share a part of it."""
    series = timeline.codes
    lasting = _intraclass(series, scores)
    rest = scores - (np.bincount(series, scores) / np.maximum(np.bincount(series), 1))[series]
    earlier, later = (rows[timeline.spacings == 1] for rows in timeline.neighbors)
    spread = (rest[earlier] @ rest[earlier] + rest[later] @ rest[later]) / 2
    decay = rest[earlier] @ rest[later] / spread if spread > 0 else 0.0
    decay = float(np.clip(decay, -_MOST_PERSISTENT, _MOST_PERSISTENT))
    shared = (1 - lasting) * _intraclass(timeline.steps, rest)
    mixture: Mixture = [
        (lasting, SameGroup(series)),
        (shared, Decaying(np.zeros_like(series), timeline.steps, decay)),
        (1 - lasting - shared, Decaying(series, timeline.steps, decay)),
    ]
    return lasting + (1 - lasting) * decay, mixture


def _towards_zero(limit: float) -> str:
    """A limit to two digits, rounded so that what is shown is allowed."""
    unit = 10.0 ** (math.floor(math.log10(abs(limit))) - 1)
    return f"{math.trunc(limit / unit * (1 + 1e-12)) * unit:.2g}"
