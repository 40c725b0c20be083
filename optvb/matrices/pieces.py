"""A sum of small overlapping matrices VVᵀ, which is positive semidefinite by its form."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from designs.arrays import Array, Floats, Ints
from optvb.matrices.csr import positions


class Piece(NamedTuple):
    entries: Ints
    V: Floats
    """One row for each of `entries`."""


class Pieces:
    def __init__(self, order: int, pieces: Sequence[Piece]) -> None:
        self.order, self.pieces = order, list(pieces)
        sizes = np.array([len(piece.entries) for piece in pieces], dtype=np.intp)
        entries = np.concatenate([piece.entries for piece in pieces] or [sizes])
        places = np.arange(len(entries)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        members = places + 1, (entries, np.repeat(np.arange(len(sizes)), sizes))
        self.places = sparse.csr_array(members, (order, max(len(sizes), 1)))
        """Indices by pieces: one more than the index's row in that piece."""

    def __iter__(self) -> Iterator[Piece]:
        return iter(self.pieces)

    def entries(self, rows: Ints, columns: Ints) -> Floats:
        left, right = self.places[rows], self.places[columns]
        left, right = left.multiply(right > 0).tocsc(), right.multiply(left > 0).tocsc()
        entries = np.zeros(len(rows))
        for number in np.flatnonzero(np.diff(left.indptr)):
            V, stop = self.pieces[number].V, left.indptr[number + 1]
            step = 2**20 // max(V.shape[1], 1)
            for start in range(left.indptr[number], stop, step):
                part = slice(start, min(start + step, stop))
                products = np.vecdot(V[left.data[part] - 1], V[right.data[part] - 1])
                entries[left.indices[part]] += products
        return entries

    def among(self, entries: Ints) -> Floats:
        """A principal submatrix, dense."""
        block, part = np.zeros((len(entries), len(entries))), self.places[entries]
        rows, numbers = positions(part)
        order = np.argsort(numbers, kind="stable")
        for run in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if part.nnz else ():
            V = self.pieces[numbers[run[0]]].V[part.data[run] - 1]
            whole = len(run) == len(entries)
            block[... if whole else (rows[run, None], rows[run])] += V @ V.T
        return block

    def product(self, right: Array) -> Floats:
        product = np.zeros(right.shape, np.result_type(float, right))
        for entries, V in self:
            product[entries] += V @ (V.T @ right[entries])
        return product

    def diagonal(self) -> Floats:
        diagonal = np.zeros(self.order)
        for entries, V in self:
            diagonal[entries] += np.vecdot(V, V)
        return diagonal
