"""Running sums, over assignments, of matrices on the stacked outcomes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from designs.arrays import Floats, Ints, one_hot
from designs.inputs import joint_codes
from optvb.admissibility.catalogue.kernels import EachUnit, GroupKernel, Weighted
from optvb.admissibility.catalogue.sample import Entries
from optvb.admissibility.catalogue.sandwich import Term
from optvb.admissibility.symmetry import RELATIONS, DesignSymmetry

_ROUNDING = 1e-12


class Tally(ABC):
    """A sum of matrices, each weighted by the chance of its assignment."""

    total: Floats

    @abstractmethod
    def add(self, term: Term, chances: Floats) -> None:
        """Add a term's matrix for each of its assignments."""

    @abstractmethod
    def at(self, rows: Ints, columns: Ints) -> Floats:
        """The sum at some pairs of stacked outcomes."""

    @abstractmethod
    def per_unit(self, values: Floats) -> Floats:
        """A vector on the entries, spread evenly over the stacked outcomes that are alike."""


class DenseTally(Tally):
    """One sum for every pair of stacked outcomes."""

    def __init__(self, order: int) -> None:
        self.total = np.zeros((order, order))

    def add(self, term: Term, chances: Floats) -> None:
        left, right = _factors(term, chances)
        kernel = term.kernel
        if isinstance(kernel, EachUnit):
            self.total[np.diag_indices_from(self.total)] += np.einsum("ke,ke->e", left, right)
            return
        product = left.T @ right
        if isinstance(kernel, Weighted):
            product *= kernel.matrix.toarray() if sparse.issparse(kernel.matrix) else kernel.matrix
        elif kernel.count > 1:
            product *= kernel.codes[:, None] == kernel.codes
        self.total += product

    def at(self, rows: Ints, columns: Ints) -> Floats:
        return (self.total[rows, columns] + self.total[columns, rows]) / 2

    def per_unit(self, values: Floats) -> Floats:
        return values


@dataclass(frozen=True)
class _Pairing:
    """How to sum over the pairs of entries that share a group. A slot is a class in a group."""

    members: sparse.csr_array
    """Slots by entries."""
    first: Ints
    second: Ints
    """The pairs of slots that share a group."""
    cells: Ints
    """Where each such pair belongs in a flat table of classes by classes."""

    @classmethod
    def of(cls, groups: Ints, classes: Ints, width: int) -> "_Pairing":
        slots = joint_codes(groups, classes)
        example = np.unique(slots, return_index=True)[1]
        in_group = one_hot(groups[example])
        first, second = (in_group @ in_group.T).nonzero()
        cells = classes[example[first]] * width + classes[example[second]]
        return cls(sparse.csr_array(one_hot(slots).T), first, second, cells)

    def sums(self, left: Floats, right: Floats, width: int) -> Floats:
        """Classes by classes, for factors that have a row for each entry."""
        left = self.members @ left
        right = self.members @ right
        if len(left) ** 2 <= 50 * len(self.first):
            products = (left @ right.T)[self.first, self.second]
        else:
            products = np.vecdot(left[self.first], right[self.second])
        return np.bincount(self.cells, products, width**2).reshape(width, width)


class PooledTally(Tally):
    """One sum for all the pairs of outcomes that a symmetry carries into each other.

    A *class* is a type of cluster at one exposure. `total` holds, for each relation and two
    classes, the sum over the pairs that are at least that close.
    """

    def __init__(self, symmetry: DesignSymmetry, entries: Entries) -> None:
        experiment = entries.setting.experiment
        levels = len(experiment.levels)
        self.symmetry = symmetry
        self.entries = entries
        self.units = np.tile(experiment.estimand.units, levels)
        """The unit of each stacked outcome."""
        exposures = np.arange(levels).repeat(len(experiment.estimand.units))
        self.classes = joint_codes(symmetry.type[self.units], exposures)
        """The class of each stacked outcome."""
        self.width = self.classes.max() + 1
        self.total = np.zeros((RELATIONS, self.width, self.width))
        self._pairings: dict[bytes, list[_Pairing]] = {}

    def add(self, term: Term, chances: Floats) -> None:
        self.total += self._sums(term, chances)

    def _sums(self, term: Term, chances: Floats) -> Floats:
        left, right = (np.ascontiguousarray(factor.T) for factor in _factors(term, chances))
        entries = self.entries
        if isinstance(term.kernel, EachUnit):
            squares = np.vecdot(left, right) / entries.counts
            return np.diag(np.bincount(self.classes[entries.positions], squares, self.width))
        assert isinstance(term.kernel, GroupKernel)
        same_unit, *wider = self._pairings_within(term.kernel)
        # An entry of k units stands for k² pairs, of which k pair a unit with itself.
        sums = [same_unit.sums(left, right / entries.counts[:, None], self.width)]
        sums += [pairing.sums(left, right, self.width) for pairing in wider]
        return np.array(sums)

    def _pairings_within(self, kernel: GroupKernel) -> list[_Pairing]:
        key = kernel.codes.tobytes()
        if key not in self._pairings:
            classes = self.classes[self.entries.positions]
            nests = (nest[self.entries.units] for nest in self.symmetry.nests)
            self._pairings[key] = [
                _Pairing.of(joint_codes(kernel.codes, nest), classes, self.width) for nest in nests
            ]
        return self._pairings[key]

    def at(self, rows: Ints, columns: Ints) -> Floats:
        every_unit = self.entries.counts[None, None]
        everything = Term(self.entries.together, every_unit, every_unit)
        pairs = np.diff(self._sums(everything, np.ones(1)), axis=0, prepend=0).round()
        total = (self.total + self.total.mT) / 2
        sums = np.diff(total, axis=0, prepend=0)
        sums[np.abs(sums) <= _ROUNDING * np.abs(total)] = 0
        relation = self.symmetry.relation(self.units[rows], self.units[columns])
        return (sums / pairs.clip(1))[relation, self.classes[rows], self.classes[columns]]

    def per_unit(self, values: Floats) -> Floats:
        sums = np.bincount(self.classes[self.entries.positions], values, self.width)
        return (sums / np.bincount(self.classes))[self.classes]


def _factors(term: Term, chances: Floats) -> tuple[Floats, Floats]:
    """L and R, with a column for each entry, whose product LᵀR sums the term over assignments."""
    roots = np.sqrt(chances)[:, None, None]
    left = (term.left * roots).reshape(-1, term.left.shape[-1])
    if term.right is term.left:
        return left, left
    return left, (term.right * roots).reshape(left.shape)
