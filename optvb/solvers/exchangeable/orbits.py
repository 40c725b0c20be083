"""Matrices that no swap of like units changes, by their distinct entries or by their cones.

A stratum holds clusters of several *types*, each type m clusters of k like units. Strata with the
same types are of one *kind*. A *class* is a type at one level, and an *orbit* is a set of pairs
that swaps carry into each other, so that the matrix has one value on it. In an orthonormal basis
that does not depend on those values, each kind's matrix falls into diagonal blocks. Each must be
positive semidefinite by itself, and is called a *cone*, to tell it from a design's block:

- one cone on the types' means, of order types × levels;
- for each type, a cone of order levels on contrasts between its clusters, m − 1 times;
- for each class, a number on contrasts within its clusters, m(k − 1) times.

Where clusters are *split*, as the groups of a two-stage design are, the units of one cluster can
get different levels. The last item is then a cone of order levels for each type.

Both forms are flat arrays of one length. Where the first cone has its cells lie the orbits of two
types and of one cluster; at the second, those of two clusters of one type; at the third, those of
two units of one cluster: at one level, or at any two if clusters are split.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from designs.arrays import Array, Bools, Floats, Ints
from optvb.solvers.prox import norms


class Orbits:
    """The orbits of some kinds that have equally many types."""

    def __init__(
        self, size: Ints, count: Ints, copies: Ints, levels: int, split: bool = False
    ) -> None:
        """`size` and `count` are k and m, kinds by types. Each kind has `copies` strata."""
        self.kinds, types = size.shape
        k, m = size.ravel().astype(float), count.ravel().astype(float)
        classes, strata = np.arange(k.size * levels).reshape(-1, levels), np.repeat(copies, types)
        self.members = (
            classes.reshape(self.kinds, -1),
            classes[m > 1],
            classes[k > 1].reshape(-1, levels if split else 1),
        )
        """For each of the three stacks of cones, the class of each row."""
        self.repeats = (
            copies,
            (strata * (m - 1))[m > 1],
            (strata * m * (k - 1))[k > 1].repeat(1 if split else levels),
        )
        """For each stack, how often each cone occurs."""
        self._cuts = np.cumsum([rows.size * rows.shape[1] for rows in self.members])
        self.rows = flat(rows.repeat(rows.shape[1], axis=1) for rows in self.members)
        self.mirror = flat(cells.mT for cells in self.stacks(np.arange(len(self))))
        self.columns = self.rows[self.mirror]
        self.weights = flat(
            times.repeat(rows.shape[1] ** 2).astype(float)
            for times, rows in zip(self.repeats, self.members, strict=True)
        )
        """How often each cell of the cones occurs."""

        means, centred, fine = self.stacks(np.arange(len(self)))
        by_type = means.reshape(self.kinds, types, levels, types, levels)
        self.own = np.einsum("rtatb->rtab", by_type).reshape(-1, levels, levels)
        """For each type, levels by levels: the orbits within one cluster, or of the diagonal."""
        self.between = np.full(self.own.shape, -1)
        """Those of two of its clusters, or −1 if it has only one."""
        self.between[m > 1] = centred
        self.within = np.full(self.own.shape, -1)
        """Those of two units of one cluster, or −1 if they do not differ from `own`."""
        distinct = np.eye(levels, dtype=bool) | split
        self.within[(k > 1)[:, None, None] & distinct] = fine.ravel()
        self.diagonal = self.own.diagonal(axis1=1, axis2=2).ravel()
        """For each class, the orbit of its diagonal entries."""
        self.sizes = k.repeat(levels)
        """For each class, the size of its clusters."""
        self.spread = self._spread(k, m)
        """The map from entries to cones."""
        self.pairs = self.spread.power(2).T @ self.weights
        """The number of entries in each orbit."""

    def _spread(self, k: Floats, m: Floats) -> sparse.csr_array:
        own, between, within = self.own, self.between, self.within
        levels = within.shape[1]
        units = (k * m).repeat(levels)
        itself = np.sqrt(units[self.rows] * units[self.columns])
        k, m = k[:, None, None], m[:, None, None]
        same = np.where(within < 0, k, 1)
        itself[own], itself[between[between >= 0]], itself[within[within >= 0]] = same, 0, -1
        every = np.arange(len(self))
        terms = [
            (every, every, itself),
            (between, own, same),
            (within, own, 1),
            (own, between, k * (m - 1)),
            (between, between, -k),
            (own, within, k - 1),
            (between, within, k - 1),
        ]
        cells, orbits, factors = map(
            flat, zip(*(np.broadcast_arrays(*x) for x in terms), strict=True)
        )
        exists = (cells >= 0) & (orbits >= 0)
        ends = cells[exists].astype(np.int32), orbits[exists].astype(np.int32)
        return sparse.csr_array((factors[exists], ends), shape=(len(self),) * 2)

    def __len__(self) -> int:
        return int(self._cuts[-1])

    def stacks(self, cells: Array) -> list[Array]:
        """A flat array as three stacks of square cones."""
        parts = zip(np.split(cells, self._cuts[:-1]), self.members, strict=True)
        return [part.reshape(*rows.shape, rows.shape[1]) for part, rows in parts]

    def cones(self, entries: Floats) -> list[Floats]:
        """The cones of the matrix with these entries."""
        return self.stacks(self.spread @ entries)

    def entries(self, cones: Iterable[Floats]) -> Floats:
        """The entries of the matrix with these cones. The change of basis is orthogonal."""
        entries = self.spread.T @ (self.weights * flat(cones)) / self.pairs
        return (entries + entries[self.mirror]) / 2

    def kind_of(self, classes: Ints) -> Ints:
        return classes // self.members[0].shape[1]

    def by_cone(self, values: Array) -> list[Array]:
        """A value for each kind, shaped to broadcast against each stack."""
        return [values[self.kind_of(rows[:, :1, None])] for rows in self.members]

    def total(self, values: Iterable[Floats]) -> Floats:
        """For each kind, the sum of a number for each row of each cone, as often as it occurs."""
        total = np.zeros(self.kinds)
        for stack, times, rows in zip(values, self.repeats, self.members, strict=True):
            total += np.bincount(self.kind_of(rows[:, 0]), times * row_sums(stack), self.kinds)
        return total

    def traces(self, entries: Floats) -> Floats:
        """For each kind, the trace over all its strata."""
        return row_sums((self.pairs * entries)[self.diagonal].reshape(self.kinds, -1))

    def young(self, entries: Floats, hidden: Bools, roots: Floats) -> Floats:
        """Zero on Ω, with |M_kl| · roots_l / roots_k added at (k, k) for each pair of Ω."""
        rows, columns = self.rows[hidden], self.columns[hidden]
        terms = (self.pairs * np.abs(entries))[hidden] * roots[columns] / roots[rows]
        bound = np.where(hidden, 0.0, entries)
        bound[self.diagonal] += np.bincount(rows, terms, len(roots)) / self.pairs[self.diagonal]
        return bound

    def scales(self, *matrices: Floats) -> Floats:
        """For each class, the largest of these diagonals, or the least of the others if it is 0."""
        diagonal = np.max([entries[self.diagonal] for entries in matrices], axis=0)
        positive = diagonal > 0
        return np.where(positive, diagonal, diagonal[positive].min() if positive.any() else 1.0)

    def scaled(self, entries: Floats, factors: Floats) -> list[Floats]:
        """The cones, with the rows and columns of each class times its factor."""
        return self.cones(entries * factors[self.rows] * factors[self.columns])


def pieces(orbits: list[Orbits], *arrays: Array) -> Iterator[tuple[Any, ...]]:
    """Each of several `Orbits`, with its part of arrays that run over all of them."""
    cuts = np.cumsum([len(piece) for piece in orbits])[:-1]
    return zip(orbits, *(np.split(array, cuts) for array in arrays), strict=True)


def flat(arrays: Iterable[Array]) -> Array:
    return np.concatenate([array.ravel() for array in arrays])


def row_sums(table: Floats) -> Floats:
    """Many times quicker than `sum` when the rows are short."""
    return table @ np.ones(table.shape[-1])


def eigh(cones: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues, in no order, and eigenvectors of a stack. One rotation settles order 2."""
    if cones.shape[1] != 2:
        return np.linalg.eigh(cones)
    a, b, c = cones[:, 0, 0], cones[:, 1, 0], cones[:, 1, 1]
    half = (c - a) / 2
    tangent = b / (half + np.copysign(np.hypot(half, b) + np.finfo(float).tiny, half))
    cosine = 1 / np.sqrt(1 + tangent**2)
    sine = tangent * cosine
    vectors = np.stack([cosine, sine, -sine, cosine], axis=1).reshape(-1, 2, 2)
    return np.stack([a - tangent * b, c + tangent * b], axis=1), vectors


def compose(values: Floats, vectors: Floats) -> Floats:
    """The stack with these eigenvalues and eigenvectors."""
    return (vectors * values[:, None, :]) @ vectors.mT


def spectrum(orbits: list[Orbits], entries: Floats) -> tuple[Floats, Floats]:
    """The distinct eigenvalues of a matrix, and how often each occurs."""
    values = (eigh(M)[0] for piece, part in pieces(orbits, entries) for M in piece.cones(part))
    return flat(values), multiplicities(orbits)


def multiplicities(orbits: list[Orbits]) -> Floats:
    return flat(
        times.repeat(rows.shape[1])
        for piece in orbits
        for times, rows in zip(piece.repeats, piece.members, strict=True)
    )


def norm(values: Floats, counts: Floats, p: float) -> float:
    """The p-norm of a vector in which each value occurs `counts` times."""
    return float(norms(values * counts ** (1 / p), p))
