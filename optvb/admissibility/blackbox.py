"""A user's variance estimator, whose quadratic form is read from its answers."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from designs.arrays import Bools, Floats, Ints, one_hot
from designs.errors import InputError, show
from optvb.admissibility.catalogue import FORMULAS
from optvb.admissibility.catalogue.sample import EXACT_FIT, AuditSetting, Entries, Sample
from optvb.admissibility.forms import Named, VarianceEstimator, brief
from optvb.admissibility.symmetry import RELATIONS, DesignSymmetry
from optvb.admissibility.tallies import DenseTally, PooledTally, Tally

TRIALS = 20
"""The number of assignments on which a function's symmetry is tested before it is relied on."""
_AGREEMENT = 1e-7
_SCALES = (0.3, 30)


class AsymmetryError(Exception):
    """The function tells apart units that the design does not."""


class _UnreadableError(InputError):
    """The function gave no quadratic form on some assignment."""


class BlackBox(VarianceEstimator):
    """A function `(outcome, assignment) -> variance`, checked at every step."""

    def __init__(self, function: Callable[[Floats, Ints], Any], setting: AuditSetting) -> None:
        self.function = function
        self.setting = setting
        self.n = setting.experiment.design.n
        self.seconds = np.inf
        """The time of its quickest call so far."""
        self.thin_chance = 0.0
        """The total chance of the thin assignments on which it was read all the same."""
        self._rng = np.random.default_rng(0)
        # Q is read around generic outcomes: at unit vectors, regressions meet perfect fits. They
        # are small, so that the differences which give Q keep their digits.
        self._base = self._rng.standard_normal(self.n) / np.sqrt(self.n)
        self._trials = setting.experiment.design.sample(TRIALS, rng=self._rng)

    def vet(self) -> None:
        """Refuse, before any long work, a function that fails, is random or is not quadratic."""
        sample = self._sample(self._trials[:3])
        self._each(sample, lambda row, z: self._require_quadratic(z))

    def treats_alike(self, symmetry: DesignSymmetry) -> bool:
        """Whether its answer stays the same when like units swap their outcomes and arms."""
        agreements = []

        def compare(row: int, z: Ints) -> None:
            y = self._generic()
            order = symmetry.shuffle(self._rng)
            agreements.append(_agree(self.value(y, z), self.value(y[order], z[order])))

        self._each(self._sample(self._trials), compare)
        return all(agreements)

    def calls(self, symmetry: DesignSymmetry | None) -> int:
        """About how many calls it takes to read Q for one assignment."""
        if symmetry is None:
            return self.n * (self.n + 1) // 2 + 2
        every_unit = np.arange(self.n)
        pairs = _examples(symmetry, symmetry.cells(self._trials[0]), every_unit)
        return pairs.shape[1] + len(np.unique(pairs)) + 4

    @cached_property
    def twin(self) -> str | None:
        """The name of a built-in estimator that gives the same answers."""
        sample = self._sample(self._trials[:4])
        outcomes = self._generic()[None, sample.entries.units]
        answers = self.values(sample, outcomes)[0, sample.defined]
        for name in FORMULAS if answers.size else ():
            with suppress(InputError):
                own = Named(name, self.setting).values(self._sample(sample.assignments), outcomes)
                if all(map(_agree, answers, own[0, sample.defined])):
                    return name
        return None

    def values(self, sample: Sample, outcomes: Floats) -> Floats:
        values = np.zeros((len(outcomes), len(sample.assignments)))

        def evaluate(row: int, z: Ints) -> None:
            seen = sample.seen[row]
            observed = np.zeros((len(outcomes), self.n))
            observed[:, sample.entries.units[seen]] = outcomes[:, seen]
            values[:, row] = [self.value(y, z) for y in observed]

        self._each(sample, evaluate)
        return values

    def add_to(self, tally: Tally, sample: Sample, chances: Floats) -> None:
        def add(row: int, z: Ints) -> None:
            shown = np.flatnonzero(sample.seen[row])
            units = sample.entries.units[shown]
            self._require_only(units, z)
            if isinstance(tally, PooledTally):
                sums = self._pooled(tally.symmetry, z, units, tally.classes[shown], tally.width)
                tally.total += chances[row] * sums
            else:
                assert isinstance(tally, DenseTally)
                tally.total[np.ix_(shown, shown)] += chances[row] * self._matrix(z, units)

        self._each(sample, add)
        self.thin_chance += chances @ (sample.defined & _is_thin(sample))

    def value(self, y: Floats, z: Ints) -> float:
        """One answer, or an error that says what went wrong."""
        started = time.perf_counter()
        try:
            with np.errstate(all="ignore"):
                answer = self.function(y.copy(), z.copy())
        except (Exception, SystemExit) as error:
            raise _failure(z, f"it raised {type(error).__name__}: {error}") from error
        self.seconds = min(self.seconds, time.perf_counter() - started)
        try:
            number = float(np.asarray(answer).item())
        except (TypeError, ValueError):
            shape = f" of shape {answer.shape}" if hasattr(answer, "shape") else ""
            what = "None" if answer is None else f"an object of type {type(answer).__name__}{shape}"
            raise _failure(z, f"it returned {what}") from None
        if not np.isfinite(number):
            raise _failure(z, f"it returned {'NaN' if np.isnan(number) else 'infinity'}")
        return number

    def _sample(self, assignments: Ints) -> Sample:
        return Sample(Entries.every(self.setting), assignments)

    def _generic(self) -> Floats:
        return self._rng.standard_normal(self.n)

    def _each(self, sample: Sample, work: Callable[[int, Ints], None]) -> None:
        """Do some work on each assignment. Only one with too few units may leave it undefined."""
        thin = _is_thin(sample)
        for row in np.flatnonzero(sample.defined).tolist():
            with _excused(sample, row, thin[row]):
                work(row, sample.assignments[row])

    def _read(self, z: Ints, first: Ints, second: Ints) -> Floats:
        """Q at some pairs of units, by polarization."""

        def moved(*units: int, step: float = 1.0) -> float:
            y = self._base.copy()
            y[list(units)] += step
            return self.value(y, z)

        centre = moved()
        ahead = {unit: moved(unit) for unit in np.union1d(first, second)}
        doubled = [
            ahead[i] + moved(i, step=-1) - 2 * centre
            if i == j
            else moved(i, j) - ahead[i] - ahead[j] + centre
            for i, j in zip(first, second, strict=True)
        ]
        return np.array(doubled) / 2

    def _matrix(self, z: Ints, units: Ints) -> Floats:
        """Q among the units that an assignment shows."""
        Q = np.zeros((len(units), len(units)))
        rows, columns = np.triu_indices(len(units))
        Q[rows, columns] = Q[columns, rows] = self._read(z, units[rows], units[columns])
        for scale in _SCALES:
            y = scale * self._generic()
            expected = float(y[units] @ Q @ y[units])
            found = self.value(y, z)
            if abs(found - expected) > _AGREEMENT * np.abs(Q).sum() * scale**2:
                self._require_repeatable(z)
                raise _not_quadratic(z, found, expected)
        return Q

    def _pooled(
        self, symmetry: DesignSymmetry, z: Ints, units: Ints, classes: Ints, width: int
    ) -> Floats:
        """Q summed as a `PooledTally` holds it, from one pair of units for all that are like it."""
        if not len(units):
            return np.zeros((RELATIONS, width, width))
        cells = np.zeros(self.n, dtype=np.int64)
        cells[units] = np.unique(symmetry.cells(z)[units], return_inverse=True)[1]
        count = cells.max() + 1
        first, second = _examples(symmetry, cells, units)
        relation = symmetry.relation(first, second)
        Q = np.zeros((RELATIONS, count, count))
        values = self._read(z, first, second)
        Q[relation, cells[first], cells[second]] = values
        Q[relation, cells[second], cells[first]] = values

        def products(y: Floats) -> Floats:
            """The sum of y_i y_j over the pairs of each relation and two cells."""
            places = ((nest[units], cells[units]) for nest in symmetry.nests)
            sums = (sparse.csr_array((y[units], at), shape=(self.n, count)) for at in places)
            return np.diff([(table.T @ table).toarray() for table in sums], axis=0, prepend=0)

        # Those few entries must predict the function's answer for any outcomes, in any order.
        totals = Q * products(np.ones(self.n))
        for scale in _SCALES:
            y = scale * self._generic()
            order = symmetry.shuffle(self._rng)
            error = self.value(y[order], z[order]) - np.sum(Q * products(y))
            if abs(error) > _AGREEMENT * np.abs(totals).sum() * scale**2:
                self._require_quadratic(z)
                raise AsymmetryError
        class_of = np.zeros(count, dtype=np.int64)
        class_of[cells[units]] = classes
        members = one_hot(class_of, width).toarray()
        return members.T @ totals.cumsum(axis=0) @ members

    def _require_repeatable(self, z: Ints) -> None:
        y = self._generic()
        answers = [self.value(y, z) for _ in range(3)]
        if not _agree(min(answers), max(answers)):
            raise InputError(
                f"The variance estimator is random: for the same outcomes and assignment it gave "
                f"{min(answers):.8g} and {max(answers):.8g}. If it resamples, fix its seed inside "
                "the function, or audit the formula that the resampling approximates."
            )

    def _require_quadratic(self, z: Ints) -> None:
        self._require_repeatable(z)
        for scale in _SCALES:
            x = scale * self._generic()
            y = scale * self._generic()
            parts = [2 * self.value(y, z), 8 * self.value(x, z), -self.value(y - 2 * x, z)]
            found = self.value(y + 2 * x, z)  # their sum, by the parallelogram law
            if abs(found - sum(parts)) > _AGREEMENT * np.abs(parts).sum():
                raise _not_quadratic(z, found, sum(parts))

    def _require_only(self, units: Ints, z: Ints) -> None:
        """Refuse a function that uses the outcome of any other unit."""
        others = np.setdiff1d(np.arange(self.n), units)
        if not others.size:
            return
        y = self._generic()
        before = self.value(y, z)

        def matter(changed: Ints) -> bool:
            moved = y.copy()
            moved[changed] += 1 + self._rng.random(len(changed))
            return not _agree(self.value(moved, z), before)

        if matter(others):
            self._require_repeatable(z)
            stray = next((unit for unit in others if matter(np.array([unit]))), others[0])
            exposure = self.setting.experiment.exposure
            level = exposure.levels[exposure.level_codes(z[None])[0, stray]]
            raise InputError(
                f"The variance estimator uses the outcome of unit {stray} under exposure "
                f"{show(level)}, which the problem's estimator never weights. Give the problem the "
                "estimator that this variance belongs to, or restrict the function to the same "
                "units."
            )


def _examples(symmetry: DesignSymmetry, cells: Ints, units: Ints) -> Ints:
    """The two ends of one pair of units for each relation and each two cells."""
    pairs = []
    for unit in units[np.unique(cells[units], return_index=True)[1]]:
        others = units[cells[units] >= cells[unit]]
        keys = cells[others] * RELATIONS + symmetry.relation(unit, others)
        partners = others[np.unique(keys, return_index=True)[1]]
        pairs.append([np.full_like(partners, unit), partners])
    return np.hstack(pairs)


def _is_thin(sample: Sample) -> Bools:
    """Whether an exposure has under two clusters, or a regression fits some unit exactly."""
    contrasted = len(sample.entries.setting.experiment.estimand.levels)
    thin = sample.clusters_per_exposure[:, :contrasted].min(axis=1) < 2
    if sample.entries.setting.experiment.estimator.is_least_squares:
        thin |= sample.leverage.max(axis=1) > 1 - EXACT_FIT
    return thin


@contextmanager
def _excused(sample: Sample, row: int, thin: bool) -> Iterator[None]:
    """On a thin assignment, take a failure to mean that the estimator is undefined."""
    if not thin:
        yield
        return
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except _UnreadableError as error:
        sample.require(np.arange(len(sample.defined)) != row, error.message)


def _agree(one: float, other: float) -> bool:
    return abs(one - other) <= _AGREEMENT * (abs(one) + abs(other))


def _failure(z: Ints, cause: str) -> InputError:
    return _UnreadableError(
        f"The variance estimator failed on the assignment {brief(z)}: {cause}. It must return one "
        "finite number for every assignment of the design, and any outcomes."
    )


def _not_quadratic(z: Ints, found: float, expected: float) -> InputError:
    return _UnreadableError(
        f"The variance estimator is not quadratic in the outcomes: on the assignment {brief(z)} it "
        f"gave {found:.6g} where a quadratic form gives {expected:.6g}. It must return a variance, "
        "not a standard error, and may not truncate it."
    )
