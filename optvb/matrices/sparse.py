"""The matrices of a large network: listed entries near the diagonal, and a formula for the rest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from designs.arrays import Array, Bools, Floats, Ints, one_hot
from designs.exposures.distant import Distant
from designs.memory import require_memory
from designs.messages import option
from optvb.matrices.base import Matrix
from optvb.matrices.compact import CompactMatrix
from optvb.matrices.csr import lookup, positions, submatrices
from optvb.matrices.form import Form
from optvb.matrices.layout import Layout
from optvb.matrices.patched import PatchedMatrix
from optvb.solvers.program import Norm


@dataclass(frozen=True)
class Pattern:
    """Which entries are listed, and how the others depend on each other."""

    layout: Layout
    places: sparse.csr_array
    """For each listed entry, one more than its place in the list, which goes row by row."""
    distant: Distant | None = None

    @classmethod
    def of(
        cls, listed: sparse.csr_array, layout: Layout, distant: Distant | None = None
    ) -> "Pattern":
        listed.sum_duplicates()
        places = np.arange(1, listed.nnz + 1, dtype=listed.indptr.dtype)
        return cls(
            layout, sparse.csr_array((places, listed.indices, listed.indptr), listed.shape), distant
        )

    def matrix(self, values: Array) -> sparse.csr_array:
        return sparse.csr_array(
            (values, self.places.indices, self.places.indptr), self.places.shape
        )

    @cached_property
    def excess(self) -> Floats | float:
        """What the formula for distant pairs would say of the listed ones."""
        return 0.0 if self.distant is None else self.distant.listed(*positions(self.places))

    def distant_sum(self, weights: Floats, function: Callable[[Floats], Floats]) -> float:
        """Σ weights_k weights_l function(excess_kl) over unlisted pairs, where function(0) = 0."""
        if (distant := self.distant) is None:
            return 0.0
        sums, total = np.bincount(distant.kinds, weights), 0.0
        for part, table in distant.rows(np.arange(len(sums))):
            table.data = function(table.data)
            total += sums[part] @ (table @ sums)
        return float(total - weights @ (self.matrix(function(np.asarray(self.excess))) @ weights))


class SparseMatrix(CompactMatrix):
    """An unlisted entry is scale_k · scale_l · (offset + excess_kl), or zero without a scale.

    The offset is 0 for a covariance and 1 for joint probabilities.
    """

    def __init__(
        self, pattern: Pattern, values: Array, scale: Floats | None = None, offset: float = 0.0
    ) -> None:
        self.pattern, self.stored_values, self.offset = pattern, values, offset
        self.scale = scale if offset or pattern.distant else None
        self.outer_factor = scale if offset else None
        self.shape, self.dtype = pattern.places.shape, values.dtype

    @classmethod
    def from_matrix(cls, matrix: sparse.csr_array, layout: Layout) -> "SparseMatrix":
        """A matrix that is zero but for its stored entries."""
        return cls(Pattern.of(matrix, layout), matrix.data)

    @property
    def layout(self) -> Layout:
        return self.pattern.layout

    def diagonal(self) -> Array:
        return self.pattern.matrix(self.stored_values).diagonal()

    def entries_at(self, rows: Ints, columns: Ints) -> Array:
        place = lookup(self.pattern.places, rows, columns)
        entries, listed = np.zeros(len(rows), self.dtype), place > 0
        entries[listed] = self.stored_values[place[listed] - 1]
        if self.scale is not None:
            k, j, distant = rows[~listed], columns[~listed], self.pattern.distant
            excess = 0.0 if distant is None else distant.listed(k, j)
            entries[~listed] = self.scale[k] * self.scale[j] * (self.offset + excess)
        return entries

    def submatrices(self, stack: Ints) -> Array:
        distant = self.pattern.distant
        if self.scale is None:
            blocks = np.zeros((*stack.shape, stack.shape[1]), self.dtype)
        else:
            blocks = self.scale[stack][:, :, None] * self.scale[stack][:, None, :]
            for block, entries in zip(blocks, stack, strict=True) if distant else ():
                assert distant is not None
                block *= self.offset + distant.among(entries)
        where, places = submatrices(self.pattern.places, stack)
        blocks[where] = self.stored_values[places - 1]
        return blocks

    @cached_property
    def correction(self) -> sparse.csr_array:
        """The matrix less the formula, which is zero but for the listed entries."""
        if self.scale is None:
            return self.pattern.matrix(self.stored_values)
        rows, columns = positions(self.pattern.places)
        formula = self.scale[rows] * self.scale[columns] * (self.offset + self.pattern.excess)
        return self.pattern.matrix(self.stored_values - formula)

    def times(self, right: Array) -> Array:
        product = self.correction @ right
        if self.scale is None:
            return product
        product = product + self.offset * np.outer(self.scale, self.scale @ right)
        if (distant := self.pattern.distant) is not None:
            F = sparse.diags_array(self.scale) @ one_hot(distant.kinds)
            sums = F.T @ right
            tables = distant.rows(np.arange(len(sums)))
            product += F @ np.vstack([table @ sums for _, table in tables])
        return product

    def absolute_row_sums(self) -> Floats:
        return self.pattern.matrix(np.abs(self.stored_values)).sum(axis=1)

    def unobservable_pairs(self) -> tuple[Ints, Ints]:
        rows, columns = positions(self.pattern.places)
        kept = (rows < columns) & (self.stored_values != 0)
        return rows[kept], columns[kept]

    def rare_pairs(self, threshold: float) -> "SparseMatrix":
        rows, columns = positions(self.pattern.places)
        rare = (self.stored_values == 0) | ((self.stored_values < threshold) & (rows != columns))
        rows, columns = rows[rare], columns[rare]
        if threshold:
            more = self._rare_unlisted(threshold)
            rows, columns = np.r_[rows, more[0]], np.r_[columns, more[1]]
        listed = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), self.shape)
        return SparseMatrix.from_matrix(listed, self.layout)

    def _rare_unlisted(self, threshold: float) -> tuple[Ints, Ints]:
        """Pairs within one block that are rare without being near: mostly two rare events."""
        assert self.scale is not None
        p, distant, lowest = self.scale, self.pattern.distant, 0.0
        if distant is not None:
            tables = distant.rows(np.arange(len(distant.terms)))
            lowest = min(table.data.min(initial=0) for _, table in tables)
        order = np.argsort(p)
        # A little wide, since a quotient and a product round differently at the threshold.
        limits = (1 + 1e-9) * threshold / np.maximum(p * (1 + lowest), 1e-300)
        counts = np.searchsorted(p[order], limits)
        require_memory(
            100.0 * counts.sum(),
            f"Listing the {counts.sum() // 2:,} pairs that {option('min_joint', threshold)} may "
            "exclude",
            f"Lower it, or leave out rarely exposed units with {option('min_probability')}.",
        )
        rows = np.repeat(np.arange(len(p)), counts)
        columns = order[np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)]
        groups = self.layout.groups
        rare = (groups[rows] == groups[columns]) & (rows != columns)
        rare &= self.entries_at(rows, columns) < threshold
        return rows[rare], columns[rare]

    def young_bound(self, unobservable: Matrix, roots: Floats) -> Matrix:
        return PatchedMatrix.completing(self, unobservable, [], roots)

    def quadratic_form(self, observed: Bools, joint: Matrix) -> Form:
        if not (isinstance(joint, SparseMatrix) and joint.pattern is self.pattern):
            return super().quadratic_form(observed, joint)
        pattern, entries = self.pattern, np.flatnonzero(observed)
        Q = pattern.places[entries][:, entries]
        places = Q.data - 1
        chances = joint.stored_values[places]
        Q.data = self.stored_values[places] / np.where(chances > 0, chances, np.inf)
        if (distant := pattern.distant) is None or not len(entries):
            return Form(Q)
        assert self.scale is not None
        assert joint.scale is not None
        u, (rows, columns) = (self.scale / joint.scale)[entries], positions(Q)
        Q.data -= u[rows] * u[columns] * _over_joint(np.asarray(pattern.excess)[places])
        kinds, codes = np.unique(distant.kinds[entries], return_inverse=True)
        work = f"Estimating with {len(kinds):,} kinds of neighbourhood"
        require_memory(30 * distant.cells(kinds), work, SCATTERED)
        T = sparse.vstack([table for _, table in distant.rows(kinds)], format="csr")
        T.data /= 1 + T.data
        return Form(Q, sparse.csr_array(sparse.diags_array(u) @ one_hot(codes)), T)

    @cached_property
    def _squared_norm(self) -> float:
        far = 0.0 if self.scale is None else self.pattern.distant_sum(self.scale**2, np.square)
        return float(self.stored_values @ self.stored_values + far)

    def norm(self, norm: Norm) -> float:
        return self._squared_norm**0.5 if norm.p == 2 and not self.offset else super().norm(norm)

    def squares_over(self, joint: Matrix) -> float:
        if not (isinstance(joint, SparseMatrix) and joint.pattern is self.pattern):
            return super().squares_over(joint)
        total = np.sum(
            self.stored_values**2 / np.where(joint.stored_values > 0, joint.stored_values, np.inf)
        )
        if self.scale is not None:
            weights = self.scale**2 / joint.scale
            total += self.pattern.distant_sum(weights, lambda excess: excess * _over_joint(excess))
        return float(total)


SCATTERED = (
    "Its cause is large blocks that cut across the network, so that few neighbourhoods are alike. "
    f"Use blocks that follow the network or are small, or cover fewer units with {option('units')}."
)


def _over_joint(excess: Floats) -> Floats:
    return excess / (1 + excess)
