"""Which products of residuals a variance estimator keeps, and with what weight.

A kernel is a symmetric matrix K over some entries of the stacked outcomes. It is never built unless
it is given. Arrays have the entries on their last axis, and `apply(x)` is xK.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from designs.arrays import Floats, Ints, one_hot


class GroupKernel:
    """Ones for the pairs of entries that are in the same group."""

    def __init__(self, codes: Ints, count: int | None = None) -> None:
        self.codes = codes
        """The group of each entry, from 0 up."""
        self.count = count or int(codes.max(initial=0)) + 1
        """The number of groups."""

    @cached_property
    def _members(self) -> sparse.csr_array:
        return sparse.csr_array(one_hot(self.codes, self.count).T)

    def sums(self, values: Floats) -> Floats:
        """The sum over each group, with the groups on the last axis."""
        if self.count == 1:
            return values.sum(axis=-1, keepdims=True)
        rows = values.reshape(-1, values.shape[-1])
        return (self._members @ rows.T).T.reshape(*values.shape[:-1], self.count)

    def apply(self, values: Floats) -> Floats:
        """For each entry, the sum over its group."""
        return np.take(self.sums(values), self.codes, axis=-1)

    def square(self, values: Floats) -> Floats:
        """xKxᵀ for each row x."""
        sums = self.sums(values)
        return np.vecdot(sums, sums)

    @cached_property
    def by_size(self) -> list[Ints]:
        """For each size that groups have, the entries of those groups, one group a row."""
        sizes = np.bincount(self.codes)[self.codes]
        order = np.lexsort((self.codes, sizes))
        parts = np.split(order, np.flatnonzero(np.diff(sizes[order])) + 1)
        return [part.reshape(-1, sizes[part[0]]) for part in parts]


@dataclass(frozen=True, eq=False)
class EachUnit:
    """Each unit's own square, and no product of two units.

    An entry that stands for k units holds their total t, and their squares add up to t² / k.
    """

    counts: Floats

    def apply(self, values: Floats) -> Floats:
        return values / self.counts

    def square(self, values: Floats) -> Floats:
        return np.vecdot(values, self.apply(values))


@dataclass(frozen=True, eq=False)
class Weighted:
    """A weight for every pair of entries, as a dense or sparse matrix."""

    matrix: Any

    def apply(self, values: Floats) -> Floats:
        return (values.reshape(-1, values.shape[-1]) @ self.matrix).reshape(values.shape)

    def square(self, values: Floats) -> Floats:
        return np.vecdot(values, self.apply(values))


Kernel = GroupKernel | EachUnit | Weighted
