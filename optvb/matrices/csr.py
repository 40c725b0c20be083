"""Ways into a CSR matrix whose cost does not grow with its order."""

import numpy as np
from scipy import sparse

from designs.arrays import Array, Ints


def positions(matrix: sparse.csr_array) -> tuple[Ints, Ints]:
    """The row and the column of each stored entry, zeros included."""
    rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
    return np.repeat(rows, np.diff(matrix.indptr)), matrix.indices


def lookup(matrix: sparse.csr_array, rows: Ints, columns: Ints) -> Array:
    """The entries at some positions."""
    return np.asarray(matrix[rows, columns]) if len(rows) else np.zeros(0, matrix.dtype)


def submatrices(matrix: sparse.csr_array, stack: Ints) -> tuple[tuple[Ints, Ints, Ints], Array]:
    """The stored entries of the principal submatrix on each row of `stack`, and where they go.

    No index may occur twice in the stack.
    """
    flat, size = stack.ravel(), stack.shape[1]
    part, order = matrix[flat], np.argsort(flat)
    rows, columns = positions(part)
    found = order[np.minimum(np.searchsorted(flat[order], columns), len(flat) - 1)]
    kept = (flat[found] == columns) & (found // size == rows // size)
    return (*np.divmod(rows[kept], size), found[kept] % size), part.data[kept]


def submatrix(matrix: sparse.csr_array, entries: Ints) -> Array:
    """One principal submatrix, dense."""
    (_, rows, columns), values = submatrices(matrix, entries[None])
    block = np.zeros((len(entries), len(entries)), matrix.dtype)
    block[rows, columns] = values
    return block
