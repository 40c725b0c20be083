"""Matrices whose outcomes fall into classes of twins, stored over the classes.

Twins are observed under exactly the same assignments and have the same weight, so their rows are
equal. With Q the orthonormal indicators of the classes, a covariance or a bound is QMQᵀ for a much
smaller M that has the same nonzero eigenvalues. Ω and the joint probabilities are not scaled.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from designs.arrays import Array, Bools, Floats, Ints, one_hot
from designs.memory import require_memory
from optvb.matrices.base import Flaw, Matrix
from optvb.matrices.compact import CompactMatrix
from optvb.matrices.form import LARGEST_DECOMPOSED, Form
from optvb.matrices.layout import Layout
from optvb.solvers.program import Norm
from optvb.solvers.prox import norms

_PAIR_BYTES = 200.0


@dataclass(frozen=True, eq=False)
class Merging:
    """Which outcomes are twins."""

    classes: Ints
    """The class of each stacked outcome."""
    inner: Layout
    """The independent blocks of the classes."""

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.classes)

    @cached_property
    def first(self) -> Ints:
        """One outcome of each class."""
        return np.unique(self.classes, return_index=True)[1]

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.inner.groups[self.classes])


class TwinMatrix(CompactMatrix):
    """QMQᵀ + diag(within)(I − QQᵀ), where `within` has a number for each class.

    Only Aronow–Samii's bound needs that second term, since its slack tells twins apart.
    """

    def __init__(
        self, merging: Merging, inner: Matrix, scaled: bool = True, within: Floats | None = None
    ) -> None:
        """Unless it is `scaled`, the matrix just repeats the entries of `inner`."""
        self.merging, self.of_classes, self.is_scaled = merging, inner, scaled
        self.within_classes = np.zeros(len(inner)) if within is None else within
        self.outer_factor = (
            None if inner.outer_factor is None else inner.outer_factor[merging.classes]
        )
        self.shape = (len(merging.classes),) * 2
        self.dtype = inner.dtype

    def aligned(self, *others: Matrix) -> list[Matrix]:
        """The inner matrices of others, or none unless all have these twins."""
        twins = [M for M in others if isinstance(M, TwinMatrix) and M.merging is self.merging]
        return [M.of_classes for M in twins] if len(twins) == len(others) else []

    @cached_property
    def layout(self) -> Layout:
        same = self.of_classes.layout is self.merging.inner
        groups = self.of_classes.layout.groups
        return self.merging.layout if same else Layout(groups[self.merging.classes])

    def diagonal(self) -> Array:
        diagonal, sizes = self.of_classes.diagonal(), self.merging.sizes
        if self.is_scaled:
            diagonal = (diagonal + (sizes - 1) * self.within_classes) / sizes
        return diagonal[self.merging.classes]

    def entries_at(self, rows: Ints, columns: Ints) -> Array:
        a, b = self.merging.classes[rows], self.merging.classes[columns]
        return self._spread(self.of_classes.entries_at(a, b), rows, columns)

    def submatrices(self, stack: Ints) -> Array:
        if len(stack) > stack.shape[1]:
            return super().submatrices(stack)
        blocks = []
        for entries in stack:
            kept, place = np.unique(self.merging.classes[entries], return_inverse=True)
            block = self.of_classes.submatrix(kept).take(place, axis=0).take(place, axis=1)
            blocks.append(self._spread(block, entries[:, None], entries))
        return np.array(blocks)

    def _spread(self, values: Array, rows: Ints, columns: Ints) -> Array:
        """Entries from those of their classes."""
        if not self.is_scaled:
            return values
        a, b = self.merging.classes[rows], self.merging.classes[columns]
        sizes = self.merging.sizes
        if not self.within_classes.any():
            return values / np.sqrt(sizes[a] * sizes[b])
        shared = (values - (a == b) * self.within_classes[a]) / np.sqrt(sizes[a] * sizes[b])
        return shared + (rows == columns) * self.within_classes[a]

    def times(self, right: Array) -> Array:
        classes = self.merging.classes
        sums = one_hot(classes).T @ right
        if not self.is_scaled:
            return self.of_classes.times(sums)[classes]
        roots = np.sqrt(self.merging.sizes)[:, None]
        within = self.within_classes[:, None]
        shared = (self.of_classes.times(sums / roots) - within * sums / roots) / roots
        return shared[classes] + within[classes] * right

    def norm(self, norm: Norm) -> float:
        if norm.entrywise or not self.is_scaled:
            return super().norm(norm)
        others = np.repeat(self.within_classes, self.merging.sizes - 1)
        return float(norms(np.r_[self.of_classes.norm(norm), others], norm.p))

    def unobservable_pairs(self) -> tuple[Ints, Ints]:
        a, b = self.of_classes.unobservable_pairs()
        count = float(self.merging.sizes[a] @ self.merging.sizes[b])
        remedy = "Frobenius, Trace, Operator and Schatten need no such list."
        require_memory(_PAIR_BYTES * count, f"Listing {count:,.0f} unobservable pairs", remedy)
        C = one_hot(self.merging.classes)
        ends = (
            C @ sparse.csr_array((np.ones(len(a)), (a, b)), self.of_classes.shape) @ C.T
        ).nonzero()
        return np.minimum(*ends).astype(np.int64), np.maximum(*ends).astype(np.int64)

    def rare_pairs(self, threshold: float) -> Matrix:
        """On a large network, two twins count as observable together however rare they are."""
        rare_twins = (self.of_classes.diagonal() < threshold) & (self.merging.sizes > 1)
        if rare_twins.any() and self.layout.largest <= LARGEST_DECOMPOSED:
            return super().rare_pairs(threshold)
        return TwinMatrix(self.merging, self.of_classes.rare_pairs(threshold), scaled=False)

    def young_bound(self, unobservable: Matrix, roots: Floats) -> Matrix:
        merging, hidden = self.merging, self.aligned(unobservable)
        if not hidden or (roots[merging.first][merging.classes] != roots).any():
            return super().young_bound(unobservable, roots)
        B = self.of_classes.young_bound(hidden[0], roots[merging.first] * np.sqrt(merging.sizes))
        return TwinMatrix(
            merging, B, within=np.maximum(B.slack_over(self.of_classes).diagonal(), 0)
        )

    def slack_over(self, covariance: Matrix) -> Matrix:
        if not (inner := self.aligned(covariance)):
            return super().slack_over(covariance)
        return TwinMatrix(
            self.merging, self.of_classes.slack_over(*inner), within=self.within_classes
        )

    def why_invalid(self, covariance: Matrix, unobservable: Matrix) -> Flaw | None:
        inner = self.aligned(covariance, unobservable)
        if not (inner and self.is_scaled):
            return super().why_invalid(covariance, unobservable)
        if not (self.within_classes >= 0).all():
            return Flaw(self.within_classes.min())
        flaw = self.of_classes.why_invalid(*inner)
        if flaw is None or flaw.pair is None:
            return flaw
        k, j = self.merging.first[list(flaw.pair)]
        return Flaw(self[k, j], (k, j))

    def quadratic_form(self, observed: Bools, joint: Matrix) -> Form:
        if not (chances := self.aligned(joint)):
            return super().quadratic_form(observed, joint)
        classes = self.merging.classes[observed]
        seen = np.bincount(classes, minlength=len(self.of_classes)) > 0
        Q = self.of_classes.quadratic_form(seen, *chances)
        place = (np.cumsum(seen) - 1)[classes]
        within = self.within_classes[seen] / chances[0].diagonal()[seen]
        F = sparse.diags_array(self.merging.sizes[classes] ** -0.5) @ one_hot(place, len(Q))
        T = Q.E - sparse.diags_array(within)
        if Q.F is not None:
            F, T = sparse.hstack([F, F @ Q.F]), sparse.block_diag([T, Q.T])
        return Form(*map(sparse.csr_array, (sparse.diags_array(within[place]), F, T)))

    def squares_over(self, joint: Matrix) -> float:
        if not (chances := self.aligned(joint)):
            return super().squares_over(joint)
        within = (self.merging.sizes - 1) @ (self.within_classes**2 / chances[0].diagonal())
        return self.of_classes.squares_over(*chances) + float(within)
