"""Rearrange the columns of a wide sparse matrix, in time linear in its entries."""

import numpy as np
from scipy import sparse

from designs.arrays import Ints


def pool_columns(matrix: sparse.csr_array, groups: Ints, count: int) -> sparse.csr_array:
    """A new matrix with `count` columns, each the sum of the columns in one group."""
    moved = _relabelled(matrix, groups.astype(matrix.indices.dtype)[matrix.indices], count)
    if np.bincount(groups).max() == 1:
        return moved.copy()
    return moved @ sparse.eye_array(count, format="csr")  # adds up repeats without sorting them


def compact_columns(matrix: sparse.csr_array) -> tuple[sparse.csr_array, Ints]:
    """The columns that have entries, in the order in which the rows reach them, and their numbers.

    Columns of one row then lie together in memory, which keeps a pass over them in the cache.
    """
    codes, columns = renumbered(matrix.indices)
    return _relabelled(matrix, codes, len(columns)), columns


def renumbered(values: Ints) -> tuple[Ints, Ints]:
    """`pandas.factorize` for small whole numbers, which need no hash table."""
    places = np.arange(len(values), dtype=values.dtype)
    table = np.full(values.max() + 1, len(values), dtype=values.dtype)
    np.minimum.at(table, values, places)
    distinct = values[table[values] == places]
    table[distinct] = places[: len(distinct)]
    return table[values], distinct


def _relabelled(matrix: sparse.csr_array, columns: Ints, count: int) -> sparse.csr_array:
    return sparse.csr_array((matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], count))
