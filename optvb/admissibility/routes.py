"""The choice among the routes to a verdict: symmetry, enumeration and simulation."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from designs.arrays import Floats, Ints
from designs.messages import option
from designs.sweep import FEWEST_DRAWS, is_listable
from optvb.admissibility.blackbox import TRIALS, AsymmetryError, BlackBox
from optvb.admissibility.catalogue.sample import AuditSetting, Entries
from optvb.admissibility.check import verdict_on
from optvb.admissibility.expectation import Expectation
from optvb.admissibility.forms import Named, Unbiased, VarianceEstimator, matrix_of_bound
from optvb.admissibility.limits import UNLIMITED, judge
from optvb.admissibility.patterns import Patterns, list_patterns
from optvb.admissibility.report import Report
from optvb.admissibility.symmetry import DesignSymmetry, design_symmetries
from optvb.bounds.bound import Bound
from optvb.certificate import Provenance
from optvb.errors import warn
from optvb.estimators.regression import Regression
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.problem.problem import Problem
from optvb.solvers.linalg import blas_threads
from optvb.solvers.monitor import Monitor

_FUNCTION_DRAWS = 2000
_FEWEST_TEST_DRAWS = 500

_QUICK_CALLS = 20_000
_QUICK_SECONDS = 10.0
_SUMMING_SHARE = 0.65
"""The part of the time limit, and of the progress bar, that goes to summing the matrices."""

Listing = tuple[Patterns | Ints, Floats]
"""Assignments that stand for the whole design, and their chances."""
_MOST_PATTERNS = 2**18
_PATTERN_CELLS = 4e8
"""The most patterns times entries times coefficients that are worth summing: a minute's work."""
_BATCH_CELLS = 2**16
_LARGEST_BATCH_CELLS = 2**22

_MOST_DRAWS = 100_000
_FEWEST_DEFAULT_DRAWS = 4000
_SIMULATED_CELLS = 4e7
_SIMULATED_PRODUCTS = 2e11
"""By default, a simulation has at most so many draws times entries, and multiplications."""


@dataclass(frozen=True, kw_only=True)
class Auditor:
    """A problem and the options of its audit."""

    problem: Problem
    setting: AuditSetting
    early_stop: bool
    max_calls: int
    draws: int | None
    rng: np.random.Generator
    seed: int | None
    monitor: Monitor
    progress: bool

    def of_formula(self, form: Named) -> Report:
        """The audit of one of the catalogue's formulas."""
        symmetry = self._symmetry_of_design()
        entries = self._entries(symmetry)
        if listing := self._listing(symmetry, entries):
            sums = Expectation(entries, form, symmetry)
            if self._sum(sums, listing):
                return self._exact_report(sums)
        draws = self.draws or _default_draws(entries, symmetry)
        return self._simulate(Expectation(entries, form, symmetry), draws, draws)

    def of_bound(self, name: str) -> Report:
        """The audit of the unbiased estimate of a matrix that follows from A."""
        problem = self._covariance_by_symmetry() or self._exact_problem()
        bound = Bound.without_advice(problem, matrix_of_bound(problem, name), "audited")
        if problem.provenance.draws is None:
            return verdict_on(bound, self.early_stop, self.monitor)
        entries = Entries.every(AuditSetting(problem.experiment))
        form = Unbiased(bound.matrix, problem)
        # Aronow and Samii's bound is valid for the true A, so any shortfall is simulation error.
        may_condemn = name != "aronow_samii" and not problem.provenance.unseen_pairs
        fresh = self.draws or _FEWEST_DEFAULT_DRAWS
        return self._judge(bound, form, entries, fresh, may_condemn)

    def of_function(self, box: BlackBox) -> Report:
        """The audit of a black box, by the largest symmetry that it passes the tests for."""
        box.vet()
        experiment = self.setting.experiment
        # Symmetry is only sampled, so list every assignment while that is quick.
        calls = box.calls(None) * experiment.design.support_size
        quick = calls <= min(_QUICK_CALLS, self._affordable(box), _QUICK_SECONDS / box.seconds)
        symmetries = [] if quick else design_symmetries(experiment, self._covariates)
        if not quick and self._covariates is not None:
            symmetries += design_symmetries(experiment, None)  # for a function that ignores them
        for symmetry in symmetries:
            with suppress(AsymmetryError):
                if box.treats_alike(symmetry) and (report := self._by_symmetry(box, symmetry)):
                    note = f" This assumes that it treats units alike, as in {TRIALS} trials."
                    return replace(report, reason=report.reason + note) if report.bound else report
        return self._read(box, None)

    def _by_symmetry(self, box: BlackBox, symmetry: DesignSymmetry) -> Report | None:
        if self._weights_are_alike(symmetry):
            return self._read(box, symmetry)
        # Only B has the symmetry, so A must come from listing the design.
        entries = Entries.every(self.setting)
        listing = self._listing(symmetry, entries)
        if not listing or not is_listable(self.setting.experiment.design):
            return None
        sums = Expectation(entries, box, symmetry)
        affordable = box.calls(symmetry) * len(listing[1]) <= self._affordable(box)
        if not (affordable and self._sum(sums, listing)):
            return None
        problem = self._exact_problem()
        if sums.left_out or problem.provenance.undefined_probability:
            return None
        bound = Bound.without_advice(problem, sums.dense_bound(), "audited")
        return verdict_on(bound, self.early_stop, self.monitor)

    def _read(self, box: BlackBox, symmetry: DesignSymmetry | None) -> Report:
        """Read a black box on every assignment that matters, or on as many as are affordable."""
        entries = Entries.every(self.setting)
        calls = box.calls(symmetry)
        listing = self._listing(symmetry, entries)
        if listing and calls * len(listing[1]) <= self._affordable(box):
            _announce(box, calls, len(listing[1]))
            box.thin_chance = 0.0
            sums = Expectation(entries, box, symmetry)
            if self._sum(sums, listing):
                return _with_thin_answers(self._exact_report(sums), box)
        draws = min(self.draws or _FUNCTION_DRAWS, self.max_calls // calls)
        if draws < FEWEST_DRAWS:
            return self._unaffordable(box, calls, listing)
        _announce(box, calls, max(min(draws, int(self._affordable(box)) // calls), 1))
        fresh = self.draws or _FEWEST_DEFAULT_DRAWS
        return self._simulate(Expectation(entries, box, symmetry), draws, fresh)

    def _affordable(self, box: BlackBox) -> float:
        return min(self.max_calls, _SUMMING_SHARE * self.monitor.remaining / box.seconds)

    def _unaffordable(self, box: BlackBox, calls: int, listing: Listing | None) -> Report:
        exact = f", and {calls * len(listing[1]):,} would give an exact verdict" if listing else ""
        return self._without_matrices(
            f"Reading the function takes {calls:,} calls for each assignment. A max_calls of "
            f"{calls * _FUNCTION_DRAWS:,} would allow a simulation{exact}. {_remedy(box)}"
        )

    def _without_matrices(self, reason: str) -> Report:
        return Report(
            verdict="inconclusive",
            reason=reason,
            bound=None,
            basis="simulated",
            tolerance=self.monitor.tolerance,
            limits=UNLIMITED,
        )

    @property
    def _covariates(self) -> Floats | None:
        basis = getattr(self.setting.experiment.estimator, "basis", None)
        return None if basis is None else basis.values

    def _symmetry_of_design(self) -> DesignSymmetry | None:
        """The largest symmetry that a built-in estimator shares with the design."""
        symmetries = design_symmetries(self.setting.experiment, self._covariates)
        return next(filter(self._weights_are_alike, symmetries), None)

    def _weights_are_alike(self, symmetry: DesignSymmetry) -> bool:
        """Whether the effect estimator's weights follow like units when they swap their arms."""
        experiment = self.setting.experiment
        rng = np.random.default_rng(0)
        assignments = experiment.design.sample(TRIALS, rng=rng)
        orders = np.array([symmetry.shuffle(rng) for _ in assignments])
        weights = np.zeros((2, *assignments.shape))
        for table, z in zip(
            weights, (assignments, np.take_along_axis(assignments, orders, 1)), strict=True
        ):
            table[:, experiment.estimand.units] = experiment.weights(z, experiment.exposures(z))
        before, after = np.nan_to_num(weights)
        difference = np.take_along_axis(before, orders, 1) - after
        return bool(np.abs(difference).max() <= 1e-9 * np.abs(before).max())

    def _entries(self, symmetry: DesignSymmetry | None) -> Entries:
        """One entry for a whole cluster, where its units always get the same weight."""
        plain = self.setting.experiment.estimator.is_weighted_means
        if plain and symmetry is not None and symmetry.second is None:
            return Entries.by_groups(self.setting, symmetry.cluster)
        return Entries.every(self.setting)

    def _listing(self, symmetry: DesignSymmetry | None, entries: Entries) -> Listing | None:
        most = _most_patterns(entries)
        if symmetry is not None and (patterns := list_patterns(symmetry, most)):
            return patterns, patterns.chances
        design = self.setting.experiment.design
        return design.enumerate() if is_listable(design) else None

    def _exact_problem(self) -> Problem:
        return self.problem.with_exact_covariance(
            draws=self.draws, rng=self.rng, progress=self.progress
        )

    def _covariance_by_symmetry(self) -> Problem | None:
        """The problem with its exact A, if it has no closed form but symmetry gives it."""
        estimator = self.setting.experiment.estimator
        symmetry = self._symmetry_of_design()
        if symmetry is None or not (estimator.is_weighted_means or estimator.is_least_squares):
            return None
        entries = self._entries(symmetry)
        listing = self._listing(symmetry, entries)
        if listing is None:
            return None
        if estimator.is_weighted_means and (len(listing[1]) == 1 or not estimator.has_residuals):
            return None
        sums = Expectation(entries, None, symmetry)
        if not self._sum(sums, listing):
            return None
        return sums.matrices(self.problem, Provenance(method="enumeration"))[0]

    def _sum(self, sums: Expectation, listing: Listing) -> bool:
        """Add up a listing. Give up, in time to simulate, if it would pass the time limit."""
        assignments, chances = listing
        allowed = self.monitor.remaining
        started = time.monotonic()
        step = _batch_size(sums)
        for start in range(0, len(chances), step):
            spent = time.monotonic() - started
            if start and spent > 0.1 * allowed and spent * len(chances) / start > allowed:
                return False
            with blas_threads(sums.width):
                sums.add(assignments[start : start + step], chances[start : start + step])
            self.monitor.report(_SUMMING_SHARE * sums.count / len(chances))
        sums.require_some()
        return True

    def _exact_report(self, sums: Expectation) -> Report:
        problem, B = sums.matrices(self.problem, Provenance(method="enumeration"))
        given = self.problem.provenance
        changed = given.basis != "exact" or given.margin or self.problem.is_thresholded
        if isinstance(B, np.ndarray) and not changed and sums.objection is None:
            problem = self.problem
        bound = Bound.without_advice(problem, B, "audited")
        return verdict_on(bound, self.early_stop, self._last_part())

    def _simulate(self, sums: Expectation, draws: int, fresh: int) -> Report:
        assert sums.form is not None
        deadline = time.monotonic() + _SUMMING_SHARE * self.monitor.remaining
        monitor = replace(self.monitor.part(0, _SUMMING_SHARE), deadline=deadline)
        for assignments in self._batches(draws, _batch_size(sums), monitor):
            with blas_threads(sums.width):
                sums.add(assignments, np.ones(len(assignments)))
        late = f"The time limit ended the simulation after {sums.count:,} of {draws:,} draws."
        if sums.count < 2:
            remedy = f" {_remedy(sums.form)}" if isinstance(sums.form, BlackBox) else ""
            return self._without_matrices(f"{late} That is too few for limits.{remedy}")
        sums.require_some()
        provenance = Provenance(method="simulation", draws=sums.count, seed=self.seed)
        bound = Bound.without_advice(*sums.matrices(self.problem, provenance), "audited")
        may_condemn = isinstance(sums.form, Named) or not self.problem.provenance.unseen_pairs
        with blas_threads(sums.width):
            report = self._judge(bound, sums.form, sums.entries, fresh, may_condemn)
        return report if sums.count == draws else replace(report, reason=f"{report.reason} {late}")

    def _judge(
        self, bound: Bound, form: VarianceEstimator, entries: Entries, draws: int, may_condemn: bool
    ) -> Report:
        step = 50 if isinstance(form, BlackBox) else _batch_rows(entries)
        monitor = self._last_part()
        return judge(
            bound,
            form,
            entries,
            self._batches(max(draws, _FEWEST_TEST_DRAWS), step, monitor),
            rarest=_rarest(self.problem, pairs=not isinstance(form, Named)),
            may_condemn=may_condemn,
            tolerance=self.monitor.tolerance,
            rng=self.rng,
        )

    def _last_part(self) -> Monitor:
        return self.monitor.part(_SUMMING_SHARE, 1 - _SUMMING_SHARE)

    def _batches(self, draws: int, step: int, monitor: Monitor) -> Iterator[Ints]:
        """Random assignments until time is up. A time limit never cuts off the first batch."""
        for start in range(0, draws, step):
            if monitor.expired and start:
                return
            yield self.setting.experiment.design.sample(min(step, draws - start), rng=self.rng)
            monitor.report(min(start + step, draws) / draws)


def _rarest(problem: Problem, pairs: bool) -> float:
    """The least chance, other than zero, of observing an outcome or a pair of outcomes."""
    joint = problem.joint
    assert joint is not None
    chances = joint.diagonal()
    if pairs and isinstance(joint, ExchangeableMatrix):
        chances = np.r_[joint.stored_values, chances**2]
    elif pairs:
        chances = np.asarray(joint)
    return float(chances[chances > 0].min())


def _announce(box: BlackBox, calls: int, assignments: int) -> None:
    """Say what reading a black box will cost, if that is much."""
    seconds = box.seconds * calls
    if calls * assignments > _QUICK_CALLS or seconds * assignments > 2 * _QUICK_SECONDS:
        warn(
            f"Reading this function takes {calls:,} calls, or about {seconds:.2g} s, for each of "
            f"{assignments:,} assignments: about {math.ceil(seconds * assignments):,} s in all, "
            f"unless {option('time_limit', python='time_limit=')} ends it. {_remedy(box)}",
            kind="slow_audit",
        )


def _with_thin_answers(report: Report, box: BlackBox) -> Report:
    """Software often gives a number where its formula has none, and that alone can be the fault."""
    if report.verdict != "invalid" or box.thin_chance < 1e-9:
        return report
    note = (
        f" With probability {box.thin_chance:.3g} an arm has too few units to estimate its "
        "variance, yet the function gives a number. Return NaN there to leave those out."
    )
    return replace(report, reason=report.reason + note)


def _remedy(box: BlackBox) -> str:
    if box.twin is None:
        return "No built-in estimator equals it, but a smaller design is quicker to audit."
    return f"It equals the built-in {box.twin!r}, which is far quicker: audit that by name."


# How much work an audit takes on, and in what batches. None of it depends on the clock.


def _most_patterns(entries: Entries) -> int:
    """How many patterns are worth summing for an exact answer."""
    cells = len(entries.positions) * _coefficients(entries)
    return min(_MOST_PATTERNS, max(int(_PATTERN_CELLS / cells), 1))


def _coefficients(entries: Entries) -> int:
    """How many coefficients the effect estimator fits."""
    experiment = entries.setting.experiment
    estimator = experiment.estimator
    if not estimator.is_least_squares:
        return len(experiment.levels)
    regressors = cast(Regression, estimator).regressors(experiment.estimand, np.arange(1))
    return len(regressors) + estimator.block_count


def _batch_rows(entries: Entries, fewest: int = 64) -> int:
    """A number of assignments whose arrays stay in the processor's cache, or at least in memory."""
    order = len(entries.positions)
    largest = max(entries.setting.experiment.design.n, order * _coefficients(entries))
    return max(min(max(_BATCH_CELLS // order, fewest), _LARGEST_BATCH_CELLS // largest), 1)


def _batch_size(sums: Expectation) -> int:
    if isinstance(sums.form, BlackBox):
        return 1
    # Adding to a dense matrix costs as much for one assignment as for a hundred.
    return _batch_rows(sums.entries, 256 if sums.symmetry is None else 64)


def _default_draws(entries: Entries, symmetry: DesignSymmetry | None) -> int:
    order = len(entries.positions)
    coefficients = _coefficients(entries)
    draws = min(_MOST_DRAWS, _SIMULATED_CELLS / order / math.sqrt(coefficients / 2))
    if symmetry is None:
        draws = min(draws, _SIMULATED_PRODUCTS / order**2 / (coefficients + 2))
    return max(int(round(draws, -3)), _FEWEST_DEFAULT_DRAWS)
