"""Which pairs of Ω go into which patch, and Young's slack for the pairs that wait."""

from dataclasses import dataclass

import numpy as np

from designs.arrays import Bools, Floats, Ints
from designs.memory import require_memory
from designs.messages import option
from optvb.matrices import Layout, Matrix
from optvb.problem.problem import Problem
from optvb.solvers.hubs import find_hubs
from optvb.solvers.partition import PATCH_ORDER, groups_of, partition

LARGEST_EXACT = 5000
"""Up to this many connected potential outcomes, "auto" solves exactly."""
_MOST_EXACT_CELLS = 4e8


def fits_exact(layout: Layout) -> bool:
    return layout.largest <= LARGEST_EXACT and layout.cells <= _MOST_EXACT_CELLS


@dataclass(frozen=True)
class Cover:
    A: Matrix
    variances: Floats
    rows: Ints
    columns: Ints
    sizes: Floats
    """|A| on each pair of Ω where it is not zero."""
    groups: list[Ints]
    whole: int
    """The first so many groups are whole connected parts, to be solved exactly."""
    hubs: Bools
    """Entries whose pairs are in no group. A norm would gladly ruin all others for their sake."""

    @classmethod
    def of(cls, problem: Problem, keep_whole: bool) -> "Cover":
        A, (rows, columns) = problem.covariance, problem.unobservable.unobservable_pairs()
        sizes, variances, part = np.abs(A.entries_at(rows, columns)), A.diagonal(), A.layout.groups
        rows, columns, sizes = (x[sizes > 0] for x in (rows, columns, sizes))
        hubs = find_hubs(variances / problem.multiplicity, rows, columns)
        orders = np.bincount(part).astype(float)
        exact = (orders > PATCH_ORDER / 4) & (orders <= LARGEST_EXACT) & keep_whole
        exact &= np.sum(orders[exact] ** 2) <= _MOST_EXACT_CELLS
        wanted = ~(hubs[rows] | hubs[columns])
        inside, others = (np.flatnonzero(wanted & (exact[part[rows]] == x)) for x in (True, False))
        whole = groups_of(inside, part[rows[inside]])
        # Covariances count most: they are what a patch can offset, if it holds both of their ends.
        heft = 3 * A.absolute_row_sums() - 2 * variances
        groups = whole + [others[g] for g in partition(rows[others], columns[others], heft)]
        cells = sum(len(np.union1d(rows[group], columns[group])) ** 2 for group in groups)
        work = f"A bound of {len(groups):,} patches"
        require_memory(
            8.0 * cells, work, f"Use aronow_samii, or cover fewer units with {option('units')}."
        )
        return cls(A, variances, rows, columns, sizes, groups, len(whole), hubs)

    def entries(self, group: Ints) -> tuple[Ints, Ints]:
        """A patch's entries, heaviest first as LAPACK prefers, and its pairs' ends among them."""
        entries, ends = np.unique(np.r_[self.rows[group], self.columns[group]], return_inverse=True)
        order = np.argsort(-self.variances[entries], kind="stable")
        return entries[order], np.argsort(order)[ends].reshape(2, -1)

    def young(self, roots: Floats, group: Ints | slice = slice(None)) -> Floats:
        """What Young's inequality puts on the first ends of some pairs, and then on the second."""
        ratio = roots[self.columns[group]] / roots[self.rows[group]]
        return np.r_[self.sizes[group] * ratio, self.sizes[group] / ratio]

    def balanced(self, q: float, prices: Floats) -> tuple[Floats, Floats]:
        """Roots for Young's inequality that suit ½q‖B‖² + ⟨diag B, prices⟩, and what they add."""
        ends, partners = np.r_[self.rows, self.columns], np.r_[self.columns, self.rows]
        at_hub, roots = self.hubs[ends] & ~self.hubs[partners], np.ones(len(prices))
        for step in range(8):
            slopes = (
                q * (self.variances + np.bincount(ends, self.young(roots), len(roots))) + prices
            )
            slopes = np.maximum(slopes, 1e-6 * np.median(slopes[slopes > 0]) if slopes.any() else 1)
            roots = np.cbrt(roots * slopes) if step else np.sqrt(slopes)
            # A hub counts as its heaviest partner, so it takes no more than under Aronow–Samii.
            roots[ends[at_hub]] = 0
            np.maximum.at(roots, ends[at_hub], roots[partners[at_hub]])
        return roots, np.bincount(ends, self.young(roots), len(roots))
