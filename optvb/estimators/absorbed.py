"""Terms that each group of units has to itself, taken out with no indicators.

A block's level is such a term, and so are the waves of a series' own daily cycle.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from designs.arrays import Floats, Ints, one_hot

_SINGULAR = 1e-10
_SETTLED = 1e-22
"""The squared size, relative to the rows', of what may be left of a crossed factor."""
_MOST_STEPS = 500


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


def centred_on_both(rows: Floats, first: Absorbed, second: Absorbed, masses: Floats) -> Floats:
    """The residuals of least squares on two crossed factors, by conjugate gradients.

    SciPy's solver would take the assignments and the rows one at a time.
    """

    def inner(left: Floats, right: Floats) -> Floats:
        return np.vecdot(left * masses[:, None], right)[..., None]

    left = first.centred(rows)
    enough = _SETTLED * inner(left, left)
    direction = np.zeros_like(left)
    before = np.ones_like(enough)
    for _ in range(_MOST_STEPS):
        explained = left - second.centred(left)
        size = inner(explained, explained)
        if not (going := size > enough).any():
            break
        direction = first.centred(explained) + size / before * direction
        left -= going * size / np.where(going, inner(direction, direction), 1) * direction
        before = np.where(going, size, np.inf)
    return left


def totals_by(rows: Floats, members: sparse.csr_array) -> Floats:
    """The sums over each group, along the last axis."""
    return (rows.reshape(-1, rows.shape[-1]) @ members).reshape(*rows.shape[:-1], members.shape[1])


def group_totals(rows: Floats, groups: Ints) -> Floats:
    """For each entry, the sum over its group."""
    return totals_by(rows, one_hot(groups))[..., groups]
