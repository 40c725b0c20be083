"""Matrices that no swap of like units changes, stored by their distinct entries."""

import numpy as np
from scipy import sparse

from designs.arrays import Array, Bools, Floats, Ints
from designs.memory import require_memory
from optvb.matrices.base import Flaw, Matrix
from optvb.matrices.compact import CompactMatrix
from optvb.matrices.form import Form
from optvb.matrices.layout import Layout
from optvb.matrices.symmetry import Symmetry
from optvb.solvers.exchangeable import orbits
from optvb.solvers.exchangeable.orbits import flat, pieces
from optvb.solvers.program import Norm
from optvb.solvers.verify import SLACK_TOLERANCE

_PAIR_BYTES = 200.0
_SPELT_OUT = 8
"""Up to this many units in a stratum, a form costs less entry by entry than factored."""


class ExchangeableMatrix(CompactMatrix):
    """A matrix with one value on each orbit of a symmetry."""

    def __init__(self, symmetry: Symmetry, values: Array, outer: Floats | None = None) -> None:
        """Between strata the matrix is zero, or else the outer product of `outer`."""
        self.symmetry, self.stored_values, self.outer_factor = symmetry, values, outer
        values.flags.writeable = False
        self.shape = (symmetry.levels * len(symmetry.cluster),) * 2
        self.dtype = values.dtype

    def with_values(self, values: Array) -> "ExchangeableMatrix":
        return ExchangeableMatrix(self.symmetry, values)

    def aligned(self, other: Matrix) -> Array:
        """The values of another matrix of the same problem."""
        assert isinstance(other, ExchangeableMatrix)
        assert other.symmetry is self.symmetry
        return other.stored_values

    @property
    def layout(self) -> Layout:
        return self.symmetry.layout

    @property
    def value_counts(self) -> Floats:
        """The number of entries that have each value."""
        return flat(piece.pairs for piece in self.symmetry.orbits)

    def diagonal(self) -> Array:
        own = self.symmetry.addresses[0]
        return self.stored_values[own.diagonal(axis1=1, axis2=2).ravel()][self.symmetry.classes]

    def entries_at(self, rows: Ints, columns: Ints) -> Array:
        orbit = self.symmetry.orbit_of(rows, columns)
        outside = (
            False
            if self.outer_factor is None
            else self.outer_factor[rows] * self.outer_factor[columns]
        )
        return np.where(orbit < 0, outside, self.stored_values[orbit])

    def times(self, right: Array) -> Array:
        values, outer = self.stored_values.astype(float), self.outer_factor
        if outer is not None:
            rows, columns = self.symmetry.examples()
            values -= outer[rows] * outer[columns]
        product = self.symmetry.product(values, right)
        if outer is not None:
            product += np.outer(outer, outer @ right)
        return product.astype(np.result_type(self.dtype, right), copy=False)

    def norm(self, norm: Norm) -> float:
        if norm.entrywise:
            return super().norm(norm)
        if norm.p == 2:
            return orbits.norm(self.stored_values, self.value_counts, 2)
        return orbits.norm(*orbits.spectrum(self.symmetry.orbits, self.stored_values), norm.p)

    def absolute_row_sums(self) -> Floats:
        return self.with_values(np.abs(self.stored_values)) @ np.ones(len(self))

    def unobservable_pairs(self) -> tuple[Ints, Ints]:
        count = self.value_counts @ self.stored_values / 2
        remedy = "Frobenius, Trace, Operator and Schatten need no such list."
        require_memory(_PAIR_BYTES * count, f"Listing {count:,.0f} unobservable pairs", remedy)
        marks = self.symmetry.form(self.stored_values.astype(float), np.arange(len(self)))
        rows, columns = sparse.triu(marks.tocsr(), 1).nonzero()
        return rows.astype(np.int64), columns.astype(np.int64)

    def rare_pairs(self, threshold: float) -> "ExchangeableMatrix":
        rare = self.stored_values < threshold
        rare[self.symmetry.addresses[0].diagonal(axis1=1, axis2=2)] = False
        return self.with_values(rare | (self.stored_values == 0))

    def young_bound(self, unobservable: Matrix, roots: Floats) -> Matrix:
        symmetry = self.symmetry
        by_class = np.empty(len(symmetry.kind) * symmetry.levels)
        by_class[symmetry.classes] = roots
        if (by_class[symmetry.classes] != roots).any():  # the weights tell like units apart
            return super().young_bound(unobservable, roots)
        cuts = np.cumsum([len(piece.diagonal) for piece in symmetry.orbits])[:-1]
        parts = pieces(symmetry.orbits, self.stored_values, self.aligned(unobservable))
        return self.with_values(
            flat(
                piece.young(A, hidden, own)
                for (piece, A, hidden), own in zip(parts, np.split(by_class, cuts), strict=True)
            )
        )

    def slack_over(self, covariance: Matrix) -> "ExchangeableMatrix":
        return self.with_values(self.stored_values - self.aligned(covariance))

    def why_invalid(self, covariance: Matrix, unobservable: Matrix) -> Flaw | None:
        if (used := np.flatnonzero(self.aligned(unobservable) & (self.stored_values != 0))).size:
            rows, columns = self.symmetry.examples()
            return Flaw(self.stored_values[used[0]], (rows[used[0]], columns[used[0]]))
        if not np.isfinite(self.stored_values).all():
            return Flaw(np.nan)
        lowest = min(
            orbits.eigh(S)[0].min(initial=0)
            for piece, A, B in pieces(
                self.symmetry.orbits, self.aligned(covariance), self.stored_values
            )
            for S in piece.scaled(B - A, piece.scales(A, B) ** -0.5)
        )
        return None if lowest >= -SLACK_TOLERANCE else Flaw(lowest)

    def _over(self, joint: Matrix) -> Floats:
        chances = self.aligned(joint)
        return self.stored_values / np.where(chances > 0, chances, np.inf)

    def quadratic_form(self, observed: Bools, joint: Matrix) -> Form:
        symmetry = self.symmetry
        Q = symmetry.form(self._over(joint), np.flatnonzero(observed))
        small = np.bincount(symmetry.stratum[symmetry.cluster]).max() <= _SPELT_OUT
        return Form(Q.tocsr()) if small else Q

    def squares_over(self, joint: Matrix) -> float:
        return float(self.value_counts @ (self.stored_values * self._over(joint)))
