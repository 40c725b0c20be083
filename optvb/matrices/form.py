"""Quadratic forms on the observed outcomes, kept as a sparse part plus a factored one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from designs.arrays import Floats
from optvb.matrices.csr import lookup
from optvb.matrices.layout import Layout

LARGEST_DECOMPOSED = 5000
_CHUNK_CELLS = 2**22


@dataclass(frozen=True)
class Form:
    """The symmetric matrix E + FTFᵀ, for sparse E, F and T. It is never made dense unasked."""

    E: sparse.csr_array
    F: sparse.csr_array | None = None
    T: sparse.csr_array | None = None

    def __len__(self) -> int:
        return int(self.E.shape[0])

    def __matmul__(self, right: Floats) -> Floats:
        product = self.E @ right
        return product if self.F is None else product + self.F @ (self.T @ (self.F.T @ right))

    def diagonal(self) -> Floats:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Floats:
        diagonal = self.E.diagonal()
        if self.F is None or self.T is None:
            return diagonal
        # Pair up the few entries of each row of F, since the rows of FT can be long.
        F, lengths = self.F, np.diff(self.F.indptr)
        row = np.repeat(np.arange(len(self)), lengths)
        left = np.repeat(np.arange(F.nnz), lengths[row])
        right = F.indptr[row[left]] + np.arange(len(left)) - np.searchsorted(left, left)
        width = np.int64(F.shape[1])
        place, cells = pd.factorize(F.indices[left] * width + F.indices[right])
        terms = F.data[left] * F.data[right] * lookup(self.T, *np.divmod(cells, width))[place]
        return diagonal + np.bincount(row[left], terms, len(self))

    def squared_norm(self) -> float:
        """The sum of the squares of all entries."""
        total = self.E.data @ self.E.data
        if self.F is None or self.T is None:
            return float(total)
        T, G = self.T, sparse.csr_array(self.F.T @ self.F)
        cross = sparse.csr_array(self.F.T @ (self.E @ self.F))
        step = max(_CHUNK_CELLS * T.shape[0] // max(T.nnz, 1), 1)
        for part in (slice(start, start + step) for start in range(0, T.shape[0], step)):
            rows = T[part]
            total += 2 * rows.multiply(cross[part]).data.sum()
            total += (rows @ G).multiply(G[part] @ T).data.sum()  # .sum() itself would sort
        return float(total)

    def scaled(self, factors: Floats) -> "Form":
        """Rows and columns times `factors`."""
        E = self.E
        data = E.data * np.repeat(factors, np.diff(E.indptr))
        data *= factors[E.indices]
        F = None if self.F is None else sparse.csr_array(sparse.diags_array(factors) @ self.F)
        return Form(sparse.csr_array((data, E.indices, E.indptr), E.shape), F, self.T)

    def collapsed(self, C: sparse.csr_array) -> "Form":
        """CᵀQC, as for the sums over clusters."""
        F = None if self.F is None else sparse.csr_array(C.T @ self.F)
        return Form(sparse.csr_array(C.T @ (self.E @ C)), F, self.T)

    def tocsr(self) -> sparse.csr_array:
        """Every entry spelt out, which is for small forms only."""
        return self.E if self.F is None else sparse.csr_array(self.E + self.F @ self.T @ self.F.T)

    def toarray(self) -> Floats:
        return self.tocsr().toarray()

    def lowest(self) -> float:
        """The lowest eigenvalue to about three digits, of a form with a unit diagonal."""
        # Shifted, since ARPACK's tolerance is relative to the eigenvalue, which may be zero.
        operator = LinearOperator((len(self),) * 2, lambda x: self @ x - x, dtype=float)
        start = np.random.default_rng(0).standard_normal(len(self))
        return 1 + float(eigsh(operator, 1, which="SA", tol=1e-3, v0=start)[0][0])

    def positive_part(self) -> "Form":
        """A positive semidefinite form that is nowhere smaller.

        It is Q₊ where the connected parts are small enough to decompose. Beyond that it is Q plus
        a multiple of its absolute diagonal that lifts every eigenvalue just above zero.
        """
        if self.F is None or len(self) <= LARGEST_DECOMPOSED:
            Q = self.tocsr()
            if (layout := Layout.covering(Q)).largest <= LARGEST_DECOMPOSED:
                return Form(_clipped(Q, layout))
        size = np.abs(self.diagonal())
        size = np.where(size > 0, size, size.mean())
        lift = sparse.diags_array(max(0.01 - self.scaled(size**-0.5).lowest(), 0) * size)
        return Form(sparse.csr_array(self.E + lift), self.F, self.T)


def _clipped(Q: sparse.csr_array, layout: Layout) -> sparse.csr_array:
    parts = []
    for stack in layout.stacks:
        rows, columns = map(np.ravel, np.broadcast_arrays(stack[:, :, None], stack[:, None, :]))
        values, vectors = np.linalg.eigh(Q[rows, columns].reshape(*stack.shape, -1))
        parts.append(
            (((vectors * np.maximum(values, 0)[:, None]) @ vectors.mT).ravel(), rows, columns)
        )
    data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((data, (rows, columns)), Q.shape)
