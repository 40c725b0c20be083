"""The interval that a design will report, from a working covariance Σ and no outcomes.

Given an assignment, the estimate's error is wᵀy and its squared standard error is yᵀKy, with the
weights w and the form K that `Bound.estimate` would use. Their means are wᵀΣw and tr(KΣ). Over the
assignments those average to about ⟨A, Σ⟩ and ⟨B, Σ⟩, but they also hold what the fit removes and
what it costs. They vary little, so a few seeded assignments are enough, and fewer for more units.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import nctdtr, ndtr

from designs.arrays import Floats, Ints, Seed, one_hot
from designs.design import Design
from designs.inputs import joint_codes
from optvb.bounds.bound import Bound
from optvb.estimators.absorbed import Absorbed
from optvb.estimators.base import Draws, Fit
from optvb.inference.result import critical_value
from optvb.inference.variance import (
    NEARLY_NORMAL,
    Residualized,
    realized_scale,
    residual_correction,
)
from optvb.planning.covariance import WorkingCovariance
from optvb.problem.problem import Problem

_DRAWN_CELLS = 2**20
_FEWEST_DRAWN = 8
_MOST_DRAWN = 256
_MOST_SEARCHED = 64
"""Fewer assignments are drawn from a design that must search for them."""
_ANALYSED_WORK = 2**16
"""In the units of `_Report.work`. It is about a quarter of a second."""
_MOST_ANALYSED = 63
_OVERHEAD = 600
"""The work of one analysis of any size. Clusters and crossed terms each add four times as much."""
_DOUBLINGS = 40


@dataclass(frozen=True, eq=False)
class Forecast:
    """An estimate and its interval, in units of `sd`. Arrays run over typical assignments."""

    variances: Floats
    """That of the estimate."""
    reported: Floats
    """The mean of its squared standard error."""
    dfs: Floats
    sd: float = 1.0
    drift: Floats = field(default_factory=lambda: np.zeros((2, 3)))
    """What an effect adds to each of the first two, as a quadratic with its constant term first.

    Only an estimator that does not centre the outcomes, as Horvitz–Thompson's, has any.
    """
    gain: float = 1.0
    """How far the estimate moves with the effect. It differs from 1 only for a user's function."""
    undefined: float = 0.0
    """The share of assignments that give no interval. The other figures are those of the rest."""

    @classmethod
    def of(cls, std_dev: float, std_error: float, df: float) -> Self:
        """From an estimate's standard deviation, its standard error and its degrees of freedom."""
        return cls(np.array([std_dev**2]), np.array([std_error**2]), np.array([df], float))

    @property
    def std_dev(self) -> float:
        """The estimate's standard deviation, if there is no effect."""
        return self.sd * math.sqrt(self._at(0.0)[0].mean())

    @property
    def std_error(self) -> float:
        """The expected standard error, if there is no effect."""
        return self.std_error_at(0.0)

    def std_error_at(self, effect: float) -> float:
        """The expected standard error under a constant effect."""
        return self.sd * float(np.sqrt(self._at(effect / self.sd)[1]).mean())

    @property
    def df(self) -> float:
        """The median degrees of freedom."""
        return float(np.median(self.dfs))

    def power(self, effect: float, level: float) -> float:
        """The chance that the interval excludes zero, by the noncentral t distribution."""
        if not self.dfs.all():
            return 0.0
        variances, reported = self._at(effect / self.sd)
        shift = self.gain * effect / self.sd / np.sqrt(variances)
        critical = critical_value(self.dfs, level) * np.sqrt(reported / variances)
        tails = _exceeds(critical, shift, self.dfs) + _exceeds(critical, -shift, self.dfs)
        return min(float(tails.mean()), 1.0)

    def mde(self, power: float, level: float) -> float:
        """The positive effect that is detected with this power, or infinity if none is."""
        if self.power(0.0, level) >= power:
            return 0.0
        high = self.std_dev + self.std_error
        for _ in range(_DOUBLINGS if math.isfinite(high) else 0):
            high *= 2
            if self.power(high, level) >= power:
                found = brentq(lambda x: self.power(x, level) - power, 0, high, xtol=1e-13 * high)
                return float(found)
        return math.inf

    def scaled(self, variance_factor: float, df_factor: float) -> Self:
        """The forecast for an experiment of another size."""
        return replace(
            self,
            variances=self.variances * variance_factor,
            reported=self.reported * variance_factor,
            drift=self.drift * variance_factor,
            dfs=np.where(self.dfs > 0, np.maximum(self.dfs * df_factor, 1), 0),
        )

    def _at(self, effect: float) -> tuple[Floats, Floats]:
        """Both variances at an effect in units of `sd`, kept above zero."""
        added = np.maximum(self.drift @ [1, effect, effect**2], 1e-300)
        return self.variances + added[0], self.reported + added[1]


def _exceeds(critical: Floats, shift: Floats, dfs: Floats) -> Floats:
    """P(T > critical) for a noncentral t. Far in a tail, where SciPy gives NaN, it is normal."""
    exact = nctdtr(np.where(np.isinf(dfs), np.nan, dfs), -shift, -critical)
    return np.where(np.isnan(exact), ndtr(shift - critical), exact)


_NO_INTERVAL = replace(Forecast.of(math.inf, math.inf, 0.0), undefined=1.0)


def standard_deviation(problem: Problem, covariance: WorkingCovariance, rng: Seed = 0) -> float:
    """The estimate's standard deviation. It needs no bound, so it serves to screen designs."""
    sample = _Sample.draw(problem, covariance, np.random.default_rng(rng))
    if sample is None:
        return math.inf
    drift = _drift(problem, None, covariance)[0, 0]
    return covariance.sd * math.sqrt(sample.variances.mean() + max(drift, 0))


def forecast(
    bound: Bound, covariance: WorkingCovariance, rng: Seed = 0, drawn_from: Design | None = None
) -> Forecast:
    """What this bound will report. If no assignment gives an interval, the error is infinite.

    `drawn_from` is a balancing design, for which the bound's own design stands in.
    """
    problem = bound.problem
    generator = np.random.default_rng(rng)
    sample = _Sample.draw(problem, covariance, generator, drawn_from)
    if sample is None:
        return _NO_INTERVAL

    @cache
    def report(row: int) -> _Report:
        return _report(bound, sample.exposures[row], sample.only_fit, covariance, generator)

    count = np.clip(_ANALYSED_WORK // report(sample.typical(1)[0]).work, 1, _MOST_ANALYSED)
    chosen = sample.typical(int(count))
    reported = np.array([report(row).mean for row in chosen])
    dfs = np.array([report(row).df for row in chosen])
    if not (defined := ~np.isnan(reported)).any():
        return _NO_INTERVAL
    variances = sample.variances[chosen]
    if problem.provenance.linearized:
        # The chosen assignments are scaled to stand for the whole sample.
        scale = (np.sqrt(sample.variances).mean() / max(np.sqrt(variances).mean(), 1e-150)) ** 2
        variances = scale * variances[defined]
        reported = scale * reported[defined]
        dfs = dfs[defined]
    else:
        # An exact variance has a known mean for independent outcomes, which fixes the scale.
        traces = np.array([report(row).trace for row in chosen])
        variances = sample.variances.mean(keepdims=True)
        reported = reported.mean(keepdims=True) * _ratio(bound.matrix.diagonal().sum(), traces)
        dfs = dfs[:1]
    return Forecast(
        variances,
        reported,
        dfs,
        covariance.sd,
        _drift(problem, bound, covariance),
        sample.gain,
        1 - (1 - sample.undefined) * float(defined.mean()),
    )


@dataclass(frozen=True)
class _Sample:
    """Some assignments under which the estimator is defined."""

    exposures: Ints
    variances: Floats
    """wᵀΣw / sd² under each."""
    squares: Floats
    """Proportional to wᵀw under each, and rounded so that equal ones tie on any processor."""
    gain: float
    undefined: float
    only_fit: Fit | None = None
    """The fit to pilot outcomes, if the problem is so large that one assignment must do."""

    @classmethod
    def draw(
        cls,
        problem: Problem,
        covariance: WorkingCovariance,
        rng: np.random.Generator,
        drawn_from: Design | None = None,
    ) -> Self | None:
        """None if the estimator is defined under none of the assignments that were drawn."""
        experiment = problem.experiment
        estimand = experiment.estimand
        estimator = experiment.estimator
        design = drawn_from or experiment.design
        if problem.provenance.unbalanced:
            design = design.without_balancing()
        most = _MOST_DRAWN if design.structure.first else _MOST_SEARCHED
        drawn = int(np.clip(_DRAWN_CELLS // design.n, _FEWEST_DRAWN, most))
        assignments = design.sample(drawn, rng=rng)
        exposures = experiment.exposures(assignments)
        rows = np.arange(drawn)
        if estimator.has_residuals:
            rows = np.flatnonzero(Draws.of(estimand, exposures).complete)
        complete = len(rows) / drawn
        terms = 1 + len(estimator.adjusted_for) + 2 * bool(estimator.block_count)
        rows = rows[: max(_DRAWN_CELLS // (design.n * terms), 1)]
        if not len(rows):
            return None

        exposures = exposures[rows]
        fit = None
        if not estimator.linear or (len(rows) == 1 and problem.provenance.linearized):
            draws = Draws.of(estimand, exposures)
            fit = estimator.fit(draws, _pilot(draws, rng), problem)
            weights = draws.by_unit(draws.seen * fit.weights)
        else:
            weights = experiment.weights(assignments[rows], exposures)
        defined = ~np.isnan(weights).any(axis=1)
        if not defined.any():
            return None
        exposures = exposures[defined]
        weights = weights[defined]

        # A contrast that does not sum to zero aims at a mean of the outcomes themselves.
        aim = estimand.coefficients.sum() * estimator.unit_weights(estimand)
        errors = np.zeros((len(weights), design.n))
        errors[:, estimand.units] = weights - aim
        variances = covariance.variances(errors)
        squares = np.vecdot(errors, errors)
        gain = 1.0
        if not problem.provenance.linearized:
            variances *= _ratio(_independent_variance(problem), squares)
            gain = _gain(problem, weights, exposures)
        undefined = 1 - complete * float(defined.mean())
        only_fit = fit if len(rows) == 1 else None
        squares = np.round(squares / (squares.max() or 1), 9)
        return cls(exposures, variances, squares, gain, undefined, only_fit)

    def typical(self, count: int) -> Ints:
        """Some rows that span the range of variances, and are the same under any covariance."""
        count = min(count, len(self.variances))
        ranks = (np.arange(count) + 0.5) * len(self.variances) / count
        return np.argsort(self.squares, kind="stable")[ranks.astype(int)]


@dataclass(frozen=True)
class _SquaredError:
    """The form K of one assignment, before its small-sample factor. It is an `ObservedForm`."""

    units: Ints
    K: Residualized
    trace: float
    crossed: tuple[Absorbed, ...] = ()
    """Terms that the fit removes too, but that are not yet in K."""

    def times(self, right: Floats) -> Floats:
        for factor in self.crossed:
            right = right - factor.spread(factor.terms) @ (factor.spread(factor.shares).T @ right)
        right = self.K @ right
        for factor in reversed(self.crossed):
            right = right - factor.spread(factor.shares) @ (factor.spread(factor.terms).T @ right)
        return right

    def trace_within(self, groups: Ints) -> float | None:
        return None if self.crossed else float(self.K.summed(one_hot(joint_codes(groups))).trace)


@dataclass(frozen=True)
class _Report:
    """What is reported under one assignment. The figures are NaN if there is no interval."""

    mean: float
    """tr(KΣ) / sd², the mean of the squared standard error."""
    trace: float
    df: float
    work: float
    """What it took to find them, counted in outcomes, since a clock would not repeat."""


def _report(
    bound: Bound,
    exposures: Ints,
    fit: Fit | None,
    covariance: WorkingCovariance,
    rng: np.random.Generator,
) -> _Report:
    problem = bound.problem
    experiment = problem.experiment
    observed = (exposures == experiment.levels[:, None]).ravel()
    draws = Draws.one(experiment.estimand, observed)
    units = experiment.estimand.units[draws.covered]
    Q = bound.quadratic_form(observed)
    work = _OVERHEAD + len(observed) + (Q.E.nnz + (0 if Q.T is None else Q.T.nnz)) / 32
    if not problem.provenance.linearized:
        unfitted = np.zeros((0, len(units)))
        K = Residualized(Q, unfitted, unfitted, np.zeros(len(units)))
        form = _SquaredError(units, K, float(K.trace))
        return _Report(covariance.mean_of(form, rng), form.trace, math.inf, work)

    fit = fit or experiment.estimator.fit(draws, _pilot(draws, rng), problem)
    Q = Q.scaled(realized_scale(experiment.estimator, draws, fit)[0])
    fit = fit[0]
    correction = residual_correction(Q, fit, experiment, draws)
    if np.isnan(correction.trace):
        correction = residual_correction(Q.positive_part(), fit, experiment, draws)
    form = _SquaredError(
        units, correction.K, float(correction.K.trace * correction.kept), fit.crossed
    )
    factor = float(correction.total / correction.trace)
    mean = np.maximum(factor * covariance.mean_of(form, rng), 0)
    work += fit.H.size / 16 + 4 * len(fit.crossed) * (_OVERHEAD + len(units))
    if experiment.clusters is not None and correction.df < NEARLY_NORMAL:
        clusters = len(np.unique(experiment.clusters[units]))
        work += 4 * _OVERHEAD + clusters**3 / 2**14  # calibration takes an eigendecomposition
    return _Report(float(mean), factor * form.trace, float(correction.df), work)


def _pilot(draws: Draws, rng: np.random.Generator) -> Floats:
    """Outcomes that any model can fit. A linear estimator's w and K do not depend on them."""
    return draws.seen * rng.random(draws.seen.shape)


def _ratio(exact: float, sampled: Floats) -> float:
    return float(exact / sampled.mean()) if sampled.mean() > 0 else 1.0


def _independent_variance(problem: Problem) -> float:
    """⟨A, Σ⟩ for independent outcomes of variance 1, each the same under all exposures."""
    A = problem.covariance
    entries = np.arange(len(A)).reshape(len(problem.experiment.levels), -1)
    return float(sum(A.entries_at(first, second).sum() for first in entries for second in entries))


def _unit_effect(problem: Problem) -> Floats:
    """What a constant effect of 1 adds to the outcomes of each of the mapping's levels."""
    estimand = problem.experiment.estimand
    weights = estimand.coefficients
    raised = weights > 0 if (weights > 0).any() else weights < 0
    added = np.zeros(len(problem.experiment.exposure.levels))
    added[estimand.levels] = raised / weights[raised].sum()
    return added


def _gain(problem: Problem, weights: Floats, exposures: Ints) -> float:
    """The mean estimate of an effect of 1. It is taken as 1 unless it clearly differs."""
    if problem.experiment.estimator.linearizable:
        return 1.0
    estimates = np.vecdot(weights, _unit_effect(problem)[exposures])
    margin = 4 * estimates.std() / math.sqrt(len(estimates))
    return 1.0 if abs(estimates.mean() - 1) <= margin else float(estimates.mean())


def _drift(problem: Problem, bound: Bound | None, covariance: WorkingCovariance) -> Floats:
    """mᵀAm and mᵀBm as quadratics in the effect, for mean outcomes m. Residuals have none."""
    drift = np.zeros((2, 3))
    if problem.provenance.linearized:
        return drift
    experiment = problem.experiment
    effect = np.repeat(_unit_effect(problem)[experiment.levels], len(experiment.estimand.units))
    means = np.c_[np.full(len(effect), (covariance.mean or 0.0) / covariance.sd), effect]
    matrices = [problem.covariance] if bound is None else [problem.covariance, bound.matrix]
    for row, matrix in zip(drift, matrices, strict=False):
        gram = means.T @ (matrix @ means)
        varies = gram.diagonal() > 1e-11 * (matrix.diagonal() @ means**2)
        gram = gram * np.outer(varies, varies)
        row[:] = gram[0, 0], 2 * gram[0, 1], gram[1, 1]
    return drift
