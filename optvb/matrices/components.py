"""Symmetric matrices stored as dense diagonal blocks."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from designs.arrays import Array, Bools, Floats, Ints
from designs.memory import require_memory
from designs.messages import option
from optvb.matrices.base import Flaw, Matrix
from optvb.matrices.form import Form
from optvb.matrices.layout import Layout
from optvb.solvers.verify import negative_eigenvalue

_WORTH_A_LOOP = 200


class ComponentMatrix(Matrix):
    """A matrix whose independent blocks are small enough to hold whole."""

    def __init__(
        self, layout: Layout, blocks: Sequence[Array], outer: Floats | None = None
    ) -> None:
        """Outside the blocks the matrix is zero, or else the outer product of `outer`."""
        self._partition, self.components, self.outer_factor = layout, list(blocks), outer
        for stack in self.components:
            stack.flags.writeable = False
        self.shape = (layout.order, layout.order)
        self.dtype = self.components[0].dtype

    @classmethod
    def cut_from(cls, matrix: Any, layout: Layout) -> "ComponentMatrix":
        """Copy the blocks out of a dense, sparse or compact matrix."""
        if isinstance(matrix, Matrix):
            same = matrix.layout is layout
            if same and isinstance(matrix, ComponentMatrix):
                return matrix
            blocks = matrix.components if same else list(map(matrix.submatrices, layout.stacks))
            return cls(layout, blocks, matrix.outer_factor)
        blocks = []
        for stack in layout.stacks:
            rows, columns = np.broadcast_arrays(stack[:, :, None], stack[:, None, :])
            if sparse.issparse(matrix):
                blocks.append(matrix[rows.ravel(), columns.ravel()].reshape(rows.shape))
            else:
                blocks.append(matrix[rows, columns])
        return cls(layout, blocks)

    @classmethod
    def from_matrix(cls, matrix: Matrix) -> "ComponentMatrix":
        """Any compact matrix as dense blocks, if they fit in memory."""
        return cls.cut_from(matrix, matrix.layout)

    @property
    def layout(self) -> Layout:
        return self._partition

    def diagonal(self) -> Array:
        diagonal = np.empty(len(self), self.dtype)
        for stack, blocks in zip(self.layout.stacks, self.components, strict=True):
            diagonal[stack] = blocks.diagonal(axis1=1, axis2=2)
        return diagonal

    def entries_at(self, rows: Ints, columns: Ints) -> Array:
        entries = np.zeros(rows.shape, self.dtype)
        if self.outer_factor is not None:
            entries[...] = self.outer_factor[rows] * self.outer_factor[columns]
        stack, block, place = self.layout.addresses
        inside = np.where(self.layout.groups[rows] == self.layout.groups[columns], stack[rows], -1)
        for number in np.flatnonzero(np.bincount(inside + 1)[1:]):
            here, blocks = inside == number, self.components[number]
            k, j = rows[here], columns[here]
            entries[here] = blocks[block[k], place[k], place[j]]
        return entries

    def submatrix(self, entries: Ints) -> Array:
        """A principal submatrix. One that is a whole block is not copied."""
        stack, block, _ = self.layout.addresses[:, entries[0]]
        if np.array_equal(entries, self.layout.stacks[stack][block]):
            return self.components[stack][block]
        return super().submatrix(entries)

    def times(self, right: Array) -> Array:
        product = np.empty(right.shape, np.result_type(self.dtype, right))
        total = 0.0 if self.outer_factor is None else self.outer_factor @ right
        for stack, blocks in zip(self.layout.stacks, self.components, strict=True):
            product[stack] = blocks @ right[stack]
            if self.outer_factor is not None:
                outer = self.outer_factor[stack]
                product[stack] += outer[:, :, None] * (total - outer[:, None, :] @ right[stack])
        return product

    def restricted_to(
        self, entries: Bools, divisor: "ComponentMatrix | None" = None
    ) -> sparse.csr_array:
        """The blocks' part of a principal submatrix, divided entrywise by `divisor` if given.

        The divisor has the same layout. Entries where it is zero are left out.
        """
        position, size = (np.cumsum(entries) - 1).astype(np.int32), int(entries.sum())
        data, columns, lengths, rows = [], [], [], []
        for number, cells, row, column in self._rows_of(entries):
            values = self.components[number][cells]
            keep = entries[column] & (values != 0)
            if divisor is None:
                data.append(values[keep])
            else:
                below = divisor.components[number][cells]
                keep &= below != 0
                data.append(values[keep] / below[keep])
            columns.append(np.broadcast_to(position[column], keep.shape)[keep])
            lengths.append(keep.sum(axis=1))
            rows.append(position[row])
        starts = np.r_[0, np.cumsum(np.concatenate(lengths))]
        parts = np.concatenate(data), np.concatenate(columns), starts
        matrix = sparse.csr_array(parts, shape=(size, size))
        return (
            matrix
            if len(rows) == len(self.components[0]) == 1
            else matrix[np.argsort(np.concatenate(rows))]
        )

    def _rows_of(self, entries: Bools) -> Iterator[tuple[int, tuple[Any, ...], Ints, Ints]]:
        """Some rows at a time: their stack, their cells in it, and the cells' rows and columns."""
        for number, stack in enumerate(self.layout.stacks):
            chosen = entries[stack]
            if stack.shape[1] < _WORTH_A_LOOP:
                block, place = np.nonzero(chosen)
                yield number, (block, place), stack[block, place], stack[block]
                continue
            for slot, places in enumerate(map(np.flatnonzero, chosen)):
                indices = stack[slot, places]
                yield number, (slot, places[:, None], places), indices, indices

    def absolute_row_sums(self) -> Floats:
        heft = np.empty(len(self))
        for stack, blocks in zip(self.layout.stacks, self.components, strict=True):
            heft[stack] = np.abs(blocks).sum(axis=2)
        return heft

    def aligned(self, other: Matrix) -> list[Array]:
        """Another matrix's stacks in this one's layout."""
        return ComponentMatrix.cut_from(other, self.layout).components

    def rare_pairs(self, threshold: float) -> "ComponentMatrix":
        stacks = [blocks == 0 for blocks in self.components]
        if threshold:
            for stack, blocks in zip(stacks, self.components, strict=True):
                stack |= (blocks < threshold) & ~np.eye(blocks.shape[1], dtype=bool)
        return ComponentMatrix(self.layout, stacks)

    def young_bound(self, unobservable: Matrix, roots: Floats) -> "ComponentMatrix":
        require_room(self.layout)
        stacks = []
        parts = self.layout.stacks, self.components, self.aligned(unobservable)
        for stack, A, omega in zip(*parts, strict=True):
            B, entries = np.where(omega, 0.0, A), np.arange(A.shape[1])
            hidden = np.abs(A - B)
            hidden[:, entries, entries] = 0
            B[:, entries, entries] += (hidden @ roots[stack, None])[:, :, 0] / roots[stack]
            stacks.append(B)
        return ComponentMatrix(self.layout, stacks)

    def slack_over(self, covariance: Matrix) -> "ComponentMatrix":
        stacks = map(np.subtract, self.components, self.aligned(covariance))
        return ComponentMatrix(self.layout, list(stacks))

    def why_invalid(self, covariance: Matrix, unobservable: Matrix) -> Flaw | None:
        parts = self.layout.stacks, self.components, self.aligned(unobservable)
        for stack, B, omega in zip(*parts, strict=True):
            if B[omega].any():
                block, k, j = np.argwhere(omega & (B != 0))[0]
                return Flaw(B[block, k, j], (stack[block, k], stack[block, j]))
        for A, B in zip(self.aligned(covariance), self.components, strict=True):
            if (lowest := negative_eigenvalue(A, B)) is not None:
                return Flaw(lowest)
        return None

    def quadratic_form(self, observed: Bools, joint: Matrix) -> Form:
        return Form(self.restricted_to(observed, ComponentMatrix.cut_from(joint, self.layout)))

    def squares_over(self, joint: Matrix) -> float:
        pairs = zip(self.components, self.aligned(joint), strict=True)
        return float(
            sum(np.sum(M[chances > 0] ** 2 / chances[chances > 0]) for M, chances in pairs)
        )


def require_room(layout: Layout) -> None:
    """A bound's own blocks, and the workspace for verifying the largest stack."""
    largest = max(float(stack.size) * stack.shape[1] for stack in layout.stacks)
    require_memory(
        8 * layout.cells + 24 * largest,
        f"A dense bound whose largest connected part has {layout.largest:,} potential outcomes",
        f"The default objective with {option('solver', 'auto')} needs none. Otherwise declare "
        "blocks if the design has them, which splits it, or cover fewer units with "
        f"{option('units')}.",
    )
