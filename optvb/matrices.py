"""Symmetric matrices stored as dense diagonal blocks, which behave like arrays."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from designs.arrays import Array, Bools, Floats, Ints
from designs.errors import InputError
from designs.inputs import as_floats
from designs.memory import require_memory


class Layout:
    """A partition of the indices into blocks. Blocks of one size form a stack, largest first."""

    def __init__(self, groups: Ints) -> None:
        self.groups = np.unique(groups, return_inverse=True)[1]
        self.order = len(groups)
        size = np.bincount(self.groups)[self.groups]
        entries = np.lexsort((self.groups, -size))
        cuts = np.flatnonzero(np.diff(size[entries])) + 1
        self.stacks: list[Ints] = [
            part.reshape(-1, size[part[0]]) for part in np.split(entries, cuts)
        ]
        """For each size, the indices of each block, one block a row."""

    @classmethod
    def covering(cls, *patterns: Any, within: "Layout | None" = None) -> "Layout":
        """The finest layout that holds every nonzero entry, and keeps `within`'s blocks whole."""
        graph = sum(sparse.csr_array(pattern != 0) for pattern in patterns)
        if within is not None:
            graph = graph + within.links()
        count, groups = connected_components(graph, directed=False)
        return within if within is not None and count == within.groups.max() + 1 else cls(groups)

    def links(self) -> sparse.csr_array:
        """A graph whose connected components are the blocks."""
        first = np.unique(self.groups, return_index=True)[1][self.groups]
        edges = np.ones(self.order, dtype=bool), (np.arange(self.order), first)
        return sparse.csr_array(edges, shape=(self.order, self.order))

    @property
    def cells(self) -> float:
        return sum(float(stack.size) * stack.shape[1] for stack in self.stacks)

    @property
    def largest(self) -> int:
        return self.stacks[0].shape[1]

    @cached_property
    def addresses(self) -> Ints:
        """For each index: its stack, its block in that stack, and its place in that block."""
        addresses = np.empty((3, self.order), dtype=np.intp)
        for number, stack in enumerate(self.stacks):
            addresses[0, stack] = number
            addresses[1:, stack] = np.indices(stack.shape)
        return addresses


class BlockMatrix(np.lib.mixins.NDArrayOperatorsMixin):
    """A read-only symmetric matrix.

    `@`, indexing and `diagonal()` use the compact storage. `numpy.asarray`, arithmetic and
    NumPy's functions give dense arrays.
    """

    ndim = 2

    def __init__(
        self, layout: Layout, blocks: Sequence[Array], outer: Floats | None = None
    ) -> None:
        """Outside the blocks the matrix is zero, or else the outer product of `outer`."""
        self._layout, self._blocks, self._outer = layout, list(blocks), outer
        for stack in self._blocks:
            stack.flags.writeable = False
        self.shape = (layout.order, layout.order)
        self.dtype = self._blocks[0].dtype

    @classmethod
    def _cut(cls, matrix: Any, layout: Layout) -> "BlockMatrix":
        """Copy the blocks out of a dense, sparse or block matrix."""
        if isinstance(matrix, BlockMatrix) and matrix._layout is layout:
            return matrix
        blocks = []
        for stack in layout.stacks:
            rows, columns = np.broadcast_arrays(stack[:, :, None], stack[:, None, :])
            if sparse.issparse(matrix):
                blocks.append(matrix[rows.ravel(), columns.ravel()].reshape(rows.shape))
            else:
                blocks.append(matrix[rows, columns])
        return cls(layout, blocks, matrix._outer if isinstance(matrix, BlockMatrix) else None)

    @property
    def T(self) -> "BlockMatrix":
        return self

    def __len__(self) -> int:
        return self.shape[0]

    def diagonal(self) -> Array:
        diagonal = np.empty(len(self), self.dtype)
        for stack, blocks in zip(self._layout.stacks, self._blocks, strict=True):
            diagonal[stack] = blocks.diagonal(axis1=1, axis2=2)
        return diagonal

    def __getitem__(self, key: Any) -> Any:
        indices = np.arange(len(self))
        rows = np.broadcast_to(indices[:, None], self.shape)[key]
        columns = np.broadcast_to(indices, self.shape)[key]
        require_memory(40.0 * rows.size, f"Reading {rows.size:,} entries", "Read fewer at a time.")
        entries = np.zeros(rows.shape, self.dtype)
        if self._outer is not None:
            entries[...] = self._outer[rows] * self._outer[columns]
        stack, block, place = self._layout.addresses
        inside = np.where(
            self._layout.groups[rows] == self._layout.groups[columns], stack[rows], -1
        )
        for number in np.flatnonzero(np.bincount(np.ravel(inside) + 1)[1:]):
            here, blocks = inside == number, self._blocks[number]
            k, j = np.asarray(rows)[here], np.asarray(columns)[here]
            entries[here] = blocks[block[k], place[k], place[j]]
        return entries[()]

    def _dense(self, entries: Ints) -> Array:
        """A principal submatrix. One that is a whole block is not copied."""
        stack, block, _ = self._layout.addresses[:, entries[0]]
        if np.array_equal(entries, self._layout.stacks[stack][block]):
            return self._blocks[stack][block]
        return self[np.ix_(entries, entries)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("A BlockMatrix cannot become a dense array without a copy.")
        require_memory(
            float(self.dtype.itemsize) * len(self) ** 2,
            f"A dense matrix of order {len(self):,}",
            "Use @, indexing or diagonal(), which work on the compact form.",
        )
        outer = self._outer
        dense = np.zeros(self.shape, self.dtype) if outer is None else np.outer(outer, outer)
        for stack, blocks in zip(self._layout.stacks, self._blocks, strict=True):
            dense[stack[:, :, None], stack[:, None, :]] = blocks
        return dense.astype(dtype or self.dtype, copy=False)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(out, BlockMatrix) for out in options.get("out", ())):
            raise TypeError("This matrix is read-only. Change a copy from numpy.asarray instead.")
        if ufunc is np.matmul and method == "__call__" and not options:
            left, right = (x.toarray() if sparse.issparse(x) else x for x in inputs)
            if left is self and np.ndim(right) in (1, 2):
                return self._times(np.asarray(right))
            if right is self and np.ndim(left) in (1, 2):
                return self._times(np.asarray(left).T).T
        dense = [np.asarray(x) if isinstance(x, BlockMatrix) else x for x in inputs]
        return getattr(ufunc, method)(*dense, **options)

    def _times(self, operand: Array) -> Array:
        if len(operand) != len(self):
            raise InputError(
                f"The matrix has order {len(self):,}, but the other operand has {len(operand):,} "
                "entries. problem.index lists the entries that are expected."
            )
        right = operand.reshape(len(self), -1)
        product = np.empty(right.shape, np.result_type(self.dtype, right))
        total = 0.0 if self._outer is None else self._outer @ right
        for stack, blocks in zip(self._layout.stacks, self._blocks, strict=True):
            product[stack] = blocks @ right[stack]
            if self._outer is not None:
                outer = self._outer[stack]
                product[stack] += outer[:, :, None] * (total - outer[:, None, :] @ right[stack])
        return product.reshape(operand.shape)

    def _among(self, entries: Bools, divisor: "BlockMatrix | None" = None) -> sparse.csr_array:
        """The blocks' part of a principal submatrix, divided entrywise by `divisor` if given.

        The divisor has the same layout. Entries where it is zero are left out.
        """
        position, size = np.cumsum(entries) - 1, int(entries.sum())
        data, columns, lengths, rows = [], [], [], []
        for number, stack in enumerate(self._layout.stacks):
            chosen = entries[stack]
            block, place = np.nonzero(chosen)
            values = self._blocks[number][block, place]
            keep = chosen[block] & (values != 0)
            if divisor is None:
                data.append(values[keep])
            else:
                below = divisor._blocks[number][block, place]
                keep &= below != 0
                data.append(values[keep] / below[keep])
            columns.append(position.astype(np.int32)[stack][block][keep])
            lengths.append(keep.sum(axis=1))
            rows.append(position[stack[block, place]])
        starts = np.r_[0, np.cumsum(np.concatenate(lengths))]
        parts = np.concatenate(data), np.concatenate(columns), starts
        matrix = sparse.csr_array(parts, shape=(size, size))
        return (
            matrix
            if len(rows) == len(self._blocks[0]) == 1
            else matrix[np.argsort(np.concatenate(rows))]
        )

    def __repr__(self) -> str:
        if len(self) <= 12:
            return f"BlockMatrix({np.array2string(np.asarray(self), prefix='BlockMatrix(')})"
        return (
            f"<BlockMatrix of order {len(self):,}: {self._layout.groups.max() + 1:,} blocks, "
            f"the largest of order {self._layout.largest:,}>"
        )


def as_symmetric(matrix: Any, name: str, order: int | None = None) -> Any:
    """A user's matrix as a dense or CSR array of floats, checked and made exactly symmetric."""
    if isinstance(matrix, BlockMatrix) and matrix._outer is None:
        matrix = matrix._among(np.ones(len(matrix), dtype=bool))
    is_sparse = sparse.issparse(matrix)
    matrix = sparse.csr_array(matrix).astype(float) if is_sparse else as_floats(matrix, name)
    side = order or (matrix.shape[0] if matrix.ndim else 0)
    if matrix.shape != (side, side) or not side:
        wanted = f"of order {order}" if order else "with a row for each potential outcome"
        raise InputError(f"{name} has shape {matrix.shape}. Give a square matrix {wanted}.")
    if not np.isfinite(matrix.data if is_sparse else matrix).all():
        raise InputError(f"{name} has missing or infinite entries. Every entry must be a number.")
    asymmetry = abs(matrix - matrix.T)
    if asymmetry.max() > 1e-10 * abs(matrix).max():
        k, j = divmod(int(asymmetry.argmax()), side)
        raise InputError(
            f"{name} is not symmetric: entry ({k}, {j}) is {matrix[k, j]:g}, and entry ({j}, {k}) "
            f"is {matrix[j, k]:g}. Give both triangles."
        )
    return (matrix + matrix.T) / 2


def require_semidefinite(matrix: BlockMatrix, name: str, remedy: str) -> None:
    """Judged at a unit diagonal, so that one huge entry cannot hide a fault elsewhere."""
    largest = max(matrix.diagonal().max(), np.finfo(float).tiny)
    for blocks in matrix._blocks:
        diagonal = blocks.diagonal(axis1=1, axis2=2)
        # Entries that are zero but for rounding are judged against the largest of all.
        scale = np.where(diagonal > 1e-14 * largest, diagonal, 1e-4 * largest) ** -0.5
        values = np.linalg.eigvalsh(blocks * scale[:, :, None] * scale[:, None, :])
        if (faulty := values[:, 0] < -1e-10 * np.maximum(values[:, -1], 1)).any():
            lowest = np.linalg.eigvalsh(blocks[faulty]).min()
            raise InputError(
                f"{name} is not positive semidefinite: it has the eigenvalue {lowest:.6g}. {remedy}"
            )
