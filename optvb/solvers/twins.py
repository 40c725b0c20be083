"""A reduction: entries with identical rows in A and Ω, as in a cluster, collapse to one."""

from dataclasses import dataclass

import numpy as np

from designs.arrays import Array, Bools, Floats, Ints


@dataclass(frozen=True)
class Twins:
    """Maps a problem to an equivalent smaller one, and its bound back.

    A class of m twins becomes one entry scaled by √m, which preserves every Schatten norm. Entries
    with no variance are left out, since the optimum is zero there. The rest are sorted by
    decreasing variance, the order in which LAPACK resolves small entries beside huge ones best.
    """

    kept: Ints
    """One entry of each class."""
    classes: Ints
    """Each entry's position in `kept`, or −1."""
    roots: Floats

    @classmethod
    def find(cls, A: Floats, unobservable: Bools) -> "Twins":
        variance = A.diagonal()
        leader = np.where(variance > 0, leaders(A, unobservable), -1)
        kept, sizes = np.unique(leader[leader >= 0], return_counts=True)
        order = np.argsort(-variance[kept] * sizes, kind="stable")
        position = np.full(len(A) + 1, -1)
        position[kept[order]] = np.arange(len(kept))
        return cls(kept[order], position[leader], np.sqrt(sizes[order]))

    @classmethod
    def none(cls, unobservable: Bools) -> "Twins":
        """For objectives that tell twins apart: leave out only what is never observed."""
        seen = ~unobservable.diagonal()
        return cls(
            np.flatnonzero(seen), np.where(seen, np.cumsum(seen) - 1, -1), np.ones(seen.sum())
        )

    def shrink(self, A: Floats, unobservable: Bools) -> tuple[Floats, Bools]:
        small = _submatrix(A, self.kept)
        if (self.roots > 1).any():
            small *= np.outer(self.roots, self.roots)
        return small, _submatrix(unobservable, self.kept)

    def expand(self, B: Floats) -> Floats:
        if (self.roots > 1).any():
            B = B / np.outer(self.roots, self.roots)
        return _submatrix(np.pad(B, (0, 1)) if (self.classes < 0).any() else B, self.classes)


def leaders(matrix: Floats, *others: Array) -> Ints:
    """For each row, an earlier one that equals it in all these symmetric matrices, or itself."""
    diagonal, leader = matrix.diagonal().copy(), np.arange(len(matrix))
    # Equal rows k and l have M_kk = M_kl = M_ll, which is quick to look for and rare otherwise.
    earliest = ((diagonal[:, None] == matrix) & (diagonal == matrix)).argmax(axis=1)
    for k in np.flatnonzero(earliest < leader):
        if all(np.array_equal(rows[k], rows[earliest[k]]) for rows in (matrix, *others)):
            leader[k] = leader[earliest[k]]
    return leader


def _submatrix(matrix: Array, entries: Ints) -> Array:
    return matrix.take(entries, axis=0).take(entries, axis=1)
