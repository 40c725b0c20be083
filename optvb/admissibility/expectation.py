"""A = Cov(v) and B = E[Q(z)], summed over the same assignments.

Both are conditional on the effect estimate and the variance estimate being defined.
"""

import copy
from dataclasses import replace

import numpy as np

from designs.arrays import Floats, Ints
from designs.errors import InputError
from designs.memory import require_memory
from designs.messages import option
from optvb.admissibility.catalogue.sample import Entries, Sample
from optvb.admissibility.catalogue.sandwich import Term
from optvb.admissibility.forms import VarianceEstimator
from optvb.admissibility.symmetry import DesignSymmetry
from optvb.admissibility.tallies import DenseTally, PooledTally, Tally
from optvb.certificate import Provenance
from optvb.matrices import ComponentMatrix, Layout, Matrix
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.problem.problem import Problem

_DENSE_ORDER = 128
"""Up to this order a dense matrix is as quick as a compact one."""
_ROUNDING = 1e-13


class Expectation:
    """The running sums of an audit. With a `symmetry`, like pairs of outcomes share theirs."""

    def __init__(
        self, entries: Entries, form: VarianceEstimator | None, symmetry: DesignSymmetry | None
    ) -> None:
        experiment = entries.setting.experiment
        self.entries = entries
        self.form = form
        self.symmetry = symmetry
        self.order = len(experiment.levels) * len(experiment.estimand.units)
        self.width = self.order
        """The order of the matrices that are summed."""
        if symmetry is not None:
            self.width = (symmetry.type.max() + 1) * len(experiment.levels)
        self.count = 0
        """The number of assignments so far."""
        self.kept = 0.0
        self.left_out = 0.0
        """The total chances of those with both estimates, and of the others."""
        self.objection: tuple[Ints, str] | None = None
        """The first assignment that the variance estimator refused, and why."""
        self._scatter = self._tally()
        self._joint = self._tally()
        self._bound = self._tally()
        self._origin: Floats | None = None
        self._shift = np.zeros(len(entries.positions))

    def _tally(self) -> Tally:
        _require_room(self.width, 100.0 if self.symmetry is None else 400.0)
        if self.symmetry is None:
            return DenseTally(self.order)
        return PooledTally(self.symmetry, self.entries)

    def add(self, assignments: Ints, chances: Floats) -> None:
        """Add some assignments to the sums."""
        entries = self.entries
        sample = Sample(entries, assignments)
        if self.form is not None:
            self.form.add_to(self._bound, sample, chances)
        self.objection = self.objection or sample.objection
        self.count += len(assignments)
        self.left_out += chances[~sample.defined].sum()
        chances = chances * sample.defined
        if not chances.any():
            return
        self.kept += chances.sum()
        if self._origin is None:
            # Near the mean, against cancellation; and exact for a weight that never varies.
            row = sample.weights[chances.argmax()]
            mean = row + chances @ (sample.weights - row) / chances.sum()
            self._origin = self._scatter.per_unit(mean)[entries.positions] * entries.counts
        centred = (sample.weights - self._origin)[:, None]
        sizes = sample.sizes[:, None]
        self._shift += chances @ centred[:, 0]
        self._scatter.add(Term(entries.together, centred, centred), chances)
        self._joint.add(Term(entries.together, sizes, sizes), chances)

    def require_some(self) -> None:
        """Raise if no assignment had both estimates."""
        if self.kept:
            return
        if self.form is not None and self.objection is not None:
            self.form.refuse(*self.objection)
        raise InputError(
            "The effect estimator is undefined on practically every assignment: an exposure is "
            f"empty, or its weights are not finite. Use {option('estimator', 'horvitz_thompson')}."
        )

    def dense_bound(self) -> Floats:
        """B as an array."""
        _require_room(self.order, 100.0)
        rows, columns = np.ogrid[: self.order, : self.order]
        B = self._bound.at(rows, columns) * (self._joint.at(rows, columns) > 0) / self.kept
        # Entries that are only rounding would tie independent parts together.
        sizes = np.sqrt(np.abs(B.diagonal()))
        return np.where(np.abs(B) > _ROUNDING * np.outer(sizes, sizes), B, 0.0)

    def matrices(self, problem: Problem, provenance: Provenance) -> tuple[Problem, Matrix | Floats]:
        """The problem with the covariance that was summed here, and B."""
        experiment = self.entries.setting.experiment
        storage = None
        if self.symmetry is not None and self.order > _DENSE_ORDER:
            storage = self.symmetry.storage(experiment.estimand.units, len(experiment.levels))
            _require_room(len(storage.kind) * storage.levels, 400.0)
            rows, columns = storage.examples()
        else:
            rows, columns = np.ogrid[: self.order, : self.order]
        layout = Layout(np.zeros(self.order, dtype=np.int64))

        def stored(values: Floats) -> Matrix:
            if storage is None:
                return ComponentMatrix(layout, [values[None]])
            return ExchangeableMatrix(storage, values)

        shift = self._scatter.per_unit(self._shift) / self.kept
        A = self._scatter.at(rows, columns) / self.kept - shift[rows] * shift[columns]
        joint = self._joint.at(rows, columns) / self.kept
        share = float(self.left_out / (self.left_out + self.kept))
        provenance = replace(provenance, undefined_probability=share)
        problem = _with_moments(problem, stored(A), stored(joint), provenance)
        if storage is None:
            return problem, self.dense_bound()
        return problem, stored(self._bound.at(rows, columns) * (joint > 0) / self.kept)


def _require_room(order: int, cell_bytes: float) -> None:
    require_memory(
        cell_bytes * float(order) ** 2,
        f"An audit with {order:,} potential outcomes that are not alike",
        "Audit a smaller version of the design.",
    )


def _with_moments(problem: Problem, A: Matrix, joint: Matrix, provenance: Provenance) -> Problem:
    ones = np.ones(len(A))
    ignores_level = bool(ones @ (A @ ones) <= 1e-11 * A.diagonal().sum())
    other = copy.copy(problem)
    vars(other).pop("effective_size", None)
    other.experiment_or_none = replace(problem.experiment, ignores_level=ignores_level)
    other.provenance = provenance
    other.is_thresholded = False
    other.covariance = A
    other.joint = joint
    other.unobservable = joint.rare_pairs(0.0)
    return other
