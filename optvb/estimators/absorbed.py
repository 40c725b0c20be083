"""Terms that each group of units has to itself, taken out with no indicators.

A block's level is such a term, and so are the waves of a series' own daily cycle.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from designs.arrays import Floats, Ints, one_hot

_SINGULAR = 1e-10
_DENSE_SHARE = 0.05


@dataclass(frozen=True)
class Absorbed:
    """The projection P = CUᵀ of least squares within groups. C has each group's terms."""

    groups: Ints
    """Each entry's group."""
    terms: Floats
    """Terms by entries. The first is the constant, if the groups have levels."""
    shares: Floats
    """Terms by entries: the weights in the group's coefficients. Assignments, if many, go first."""

    @classmethod
    def fitted(cls, groups: Ints, masses: Floats, waves: Floats | None = None) -> "Absorbed":
        """A level for each group and, if given, slopes on `waves`, with these weights."""
        members = one_hot(groups)
        totals = totals_by(masses, members)
        means = (masses / np.where(totals > 0, totals, 1)[:, groups])[:, None]
        terms = np.ones((1, len(groups)))
        if waves is None:
            return cls(groups, terms, means)
        terms = np.vstack([terms, waves])
        weighted = terms * means
        gram = np.stack([totals_by(weighted * term, members).mT for term in terms], axis=-1)
        inverses = np.linalg.pinv(gram, _SINGULAR, hermitian=True)
        shares = [np.vecdot(inverses[:, groups, k], weighted.mT) for k in range(len(terms))]
        return cls(groups, terms, np.stack(shares, axis=1))

    @cached_property
    def members(self) -> sparse.csr_array:
        """Entries by groups."""
        return one_hot(self.groups)

    @cached_property
    def columns(self) -> sparse.csr_array:
        """C."""
        return self.spread(self.terms)

    def spread(self, rows: Floats) -> sparse.csr_array:
        """C from `terms`, or U from one assignment's `shares`."""
        count, size = rows.shape
        columns = self.groups[:, None] * count + np.arange(count)
        layout = columns.ravel(), np.arange(size + 1) * count
        return sparse.csr_array((rows.T.ravel(), *layout), (size, self.members.shape[1] * count))

    def centred(self, rows: Floats) -> Floats:
        """Assignments by rows by entries, less their fit within groups."""
        left = rows - self._coefficients(rows, 0)
        for k in range(1, len(self.terms)):
            left -= self._coefficients(rows, k) * self.terms[k]
        return left

    def without_levels(self) -> "Absorbed":
        """The part of the projection that the waves make."""
        return Absorbed(self.groups, self.terms[1:], self.shares[..., 1:, :])

    def __getitem__(self, draw: int) -> "Absorbed":
        return replace(self, shares=self.shares[draw])

    def _coefficients(self, rows: Floats, k: int) -> Floats:
        return totals_by(rows * self.shares[:, k, None], self.members)[..., self.groups]


def crossing(first: Absorbed, second: Absorbed, masses: Floats) -> Callable[[Floats], Floats]:
    """What takes two crossed factors out of assignments by rows by entries, by least squares.

    The factor with more columns is taken out within its groups. That leaves a small dense system
    for the other factor's coefficients.
    """
    small, large = sorted((first, second), key=lambda factor: factor.columns.shape[1])
    C = small.columns
    solved = []
    for k, weights in enumerate(masses):
        U = large.spread(large.shares[k]).T
        weighted = small.spread(small.terms * weights).T
        shared = weighted @ large.columns
        passed = U @ C
        if shared.nnz > _DENSE_SHARE * np.prod(shared.shape):
            passed = passed.toarray()
            shared = shared.toarray()
        gram = (weighted @ C).toarray()
        values, vectors = np.linalg.eigh(gram - shared @ passed)
        values[values <= _SINGULAR * gram.max()] = np.inf  # what the two factors have in common
        solved.append((U, weighted, passed, vectors / values @ vectors.T))

    def centred(rows: Floats) -> Floats:
        left = np.empty((len(masses), *rows.shape[1:]))
        for k, (U, weighted, passed, inverse) in enumerate(solved):
            columns = rows[k % len(rows)].T
            columns = columns - large.columns @ (U @ columns)
            coefficients = inverse @ (weighted @ columns)
            left[k] = (columns - C @ coefficients + large.columns @ (passed @ coefficients)).T
        return left

    return centred


def totals_by(rows: Floats, members: sparse.csr_array) -> Floats:
    """The sums over each group, along the last axis."""
    return (rows.reshape(-1, rows.shape[-1]) @ members).reshape(*rows.shape[:-1], members.shape[1])


def group_totals(rows: Floats, groups: Ints) -> Floats:
    """For each entry, the sum over its group."""
    return totals_by(rows, one_hot(groups))[..., groups]
