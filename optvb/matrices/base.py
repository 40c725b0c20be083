"""What every compact matrix can do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from designs.arrays import Array, Bools, Floats, Ints
from designs.errors import InputError
from designs.memory import require_memory
from optvb.matrices.form import Form
from optvb.matrices.layout import Layout
from optvb.solvers.program import Norm

CHUNK_CELLS = 2**20


@dataclass(frozen=True)
class Flaw:
    """Why a matrix is no valid bound: an unobservable pair that it uses, or else an eigenvalue."""

    value: float
    pair: tuple[int, int] | None = None


class Matrix(np.lib.mixins.NDArrayOperatorsMixin, ABC):
    """A read-only symmetric matrix.

    `@`, indexing and `diagonal()` use the compact storage. `numpy.asarray`, arithmetic and
    NumPy's functions give dense arrays.
    """

    ndim = 2
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    outer_factor: Floats | None = None
    """Between the blocks of `layout` the matrix is zero, or else the outer product of this."""

    @property
    def T(self) -> "Matrix":
        return self

    def __len__(self) -> int:
        return self.shape[0]

    def diagonal(self) -> Array:
        return self.entries_at(np.arange(len(self)), np.arange(len(self)))

    def __getitem__(self, key: Any) -> Any:
        indices = np.arange(len(self))
        rows = np.broadcast_to(indices[:, None], self.shape)[key]
        columns = np.broadcast_to(indices, self.shape)[key]
        require_memory(40.0 * rows.size, f"Reading {rows.size:,} entries", "Read fewer at a time.")
        return self.entries_at(np.ravel(rows), np.ravel(columns)).reshape(np.shape(rows))[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("This matrix cannot become a dense array without a copy.")
        require_memory(
            float(self.dtype.itemsize) * len(self) ** 2,
            f"A dense matrix of order {len(self):,}",
            "Use @, indexing or diagonal(), which work on the compact form.",
        )
        outer = self.outer_factor
        dense = np.zeros(self.shape, self.dtype) if outer is None else np.outer(outer, outer)
        for stack, blocks in zip(self.layout.stacks, self.components, strict=True):
            dense[stack[:, :, None], stack[:, None, :]] = blocks
        return dense.astype(dtype or self.dtype, copy=False)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(out, Matrix) for out in options.get("out", ())):
            raise TypeError("This matrix is read-only. Change a copy from numpy.asarray instead.")
        if ufunc is np.matmul and method == "__call__" and not options:
            left, right = (x.toarray() if sparse.issparse(x) else x for x in inputs)
            if left is self and np.ndim(right) in (1, 2):
                return self._times(np.asarray(right))
            if right is self and np.ndim(left) in (1, 2):
                return self._times(np.asarray(left).T).T
        dense = [np.asarray(x) if isinstance(x, Matrix) else x for x in inputs]
        return getattr(ufunc, method)(*dense, **options)

    def _times(self, operand: Array) -> Array:
        if len(operand) != len(self):
            raise InputError(
                f"The matrix has order {len(self):,}, but the other operand has {len(operand):,} "
                "entries. problem.index lists the entries that are expected."
            )
        if not operand.size:
            return operand.astype(np.result_type(self.dtype, operand))
        return self.times(operand.reshape(len(self), -1)).reshape(operand.shape)

    def __repr__(self) -> str:
        name = type(self).__name__
        if len(self) <= 12:
            return f"{name}({np.array2string(np.asarray(self), prefix=f'{name}(')})"
        return (
            f"<{name} of order {len(self):,}: {self.layout.groups.max() + 1:,} blocks, "
            f"the largest of order {self.layout.largest:,}>"
        )

    def submatrix(self, entries: Ints) -> Array:
        """A principal submatrix."""
        return self.submatrices(entries[None])[0]

    def submatrices(self, stack: Ints) -> Array:
        """The principal submatrix on each row of `stack`."""
        count, size = stack.shape
        blocks = np.empty((count, size, size), self.dtype)
        step = max(1, CHUNK_CELLS // stack.size)
        for start in range(0, size, step):
            part = slice(start, start + step)
            rows, columns = np.broadcast_arrays(stack[:, part, None], stack[:, None, :])
            blocks[:, part] = self.entries_at(rows.ravel(), columns.ravel()).reshape(rows.shape)
        return blocks

    @cached_property
    def components(self) -> list[Array]:
        """A dense stack for each of `layout.stacks`: the way in for code without a shortcut."""
        layout = self.layout
        require_memory(
            4.0 * self.dtype.itemsize * layout.cells,
            f"This step needs dense matrices, and a part of {layout.largest:,} potential outcomes",
            "Take it on a smaller version of the design.",
        )
        return [self.submatrices(stack) for stack in layout.stacks]

    def norm(self, norm: Norm) -> float:
        return norm.of(self.components)

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """The independent blocks. The matrices of one problem share theirs."""

    @abstractmethod
    def entries_at(self, rows: Ints, columns: Ints) -> Array:
        """The entries at these positions, given as two flat arrays."""

    @abstractmethod
    def times(self, right: Array) -> Array:
        """The product with a two-dimensional array."""

    def absolute_row_sums(self) -> Floats:
        """Of A: the sum of the absolute values in each row, or of those near its diagonal."""
        return self.diagonal()

    def unobservable_pairs(self) -> tuple[Ints, Ints]:
        """Of Ω: the two ends of each pair, the lower first."""
        ends = []
        for stack, blocks in zip(self.layout.stacks, self.components, strict=True):
            block, k, j = np.nonzero(np.triu(blocks, 1))
            ends.append(np.sort([stack[block, k], stack[block, j]], axis=0))
        rows, columns = np.hstack(ends)
        return rows, columns

    @abstractmethod
    def rare_pairs(self, threshold: float) -> "Matrix":
        """Of joint probabilities: Ω, true at zeros and at off-diagonal entries below `threshold`.

        Zeros are impossibilities by construction, so this is no test of a float.
        """

    @abstractmethod
    def young_bound(self, unobservable: "Matrix", roots: Floats) -> "Matrix":
        """Of A: zero on Ω, with |A_kl| · roots_l / roots_k added at (k, k) for each pair of Ω."""

    @abstractmethod
    def slack_over(self, covariance: "Matrix") -> "Matrix":
        """Of B: its slack."""

    @abstractmethod
    def why_invalid(self, covariance: "Matrix", unobservable: "Matrix") -> Flaw | None:
        """Of B: why it is not a valid bound, judged on what is stored and on nothing else."""

    @abstractmethod
    def quadratic_form(self, observed: Bools, joint: "Matrix") -> Form:
        """Of B: Q = B / π on some entries, with zero where π is zero."""

    @abstractmethod
    def squares_over(self, joint: "Matrix") -> float:
        """Σ M_kl² / π_kl, over the pairs with π_kl > 0."""
