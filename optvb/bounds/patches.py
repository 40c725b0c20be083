"""A bound for a problem too large to solve whole, improved one small patch at a time.

Young's slack is a sum of one 2 × 2 piece for each pair of Ω. Each patch replaces the pieces of its
pairs by the best positive semidefinite matrix that does their work. Patches do not wait for each
other, so the result is the same on any number of workers, and is valid wherever it stops.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from designs.arrays import Floats, Ints
from designs.memory import require_memory
from optvb.bounds.objectives import Frobenius, Trace
from optvb.bounds.outcome import Outcome
from optvb.bounds.plan import outer_function
from optvb.bounds.request import Request
from optvb.bounds.targeted import Target, Targeted
from optvb.matrices import BlockMatrix, Matrix
from optvb.matrices.patched import PatchedMatrix
from optvb.matrices.pieces import Piece
from optvb.problem.problem import Problem
from optvb.solvers.monitor import Monitor
from optvb.solvers.partition import PATCH_ORDER, partition
from optvb.solvers.patch import Dual, Patch
from optvb.solvers.program import Norm

LARGEST_EXACT = 5000
"""Up to this many connected potential outcomes, "auto" solves exactly."""
_MOST_EXACT_CELLS = 4e8
_PATCH_TOLERANCE = 1e-3
_LEFT = 0.5
"""About what the other patches will leave of their Young's slack."""
_MOST_SWEEPS = 4
_SETTLED = 1.25
"""Sweeps end when the terms' weights move by less than this factor."""


def applies(problem: Problem, request: Request) -> bool:
    if request.solver != "auto" or not request.suits_patches:
        return request.solver == "patches"
    layout = problem.covariance._layout
    large = layout.largest > LARGEST_EXACT or layout.cells > _MOST_EXACT_CELLS
    return large and not isinstance(problem.covariance, BlockMatrix)


def solve(problem: Problem, request: Request, monitor: Monitor) -> Outcome:
    cover, goal = _Cover.of(problem, request), _Goal(problem, request)
    best = PatchedMatrix.completing(cover.A, problem.unobservable, [], np.ones(len(cover.A)))
    values = goal.measure(best)
    lowest, weights = goal.value(values), goal.weights(values)
    duals: list[tuple[Ints, Dual]] = []
    solved = 0
    for sweep in range(sweeps := _MOST_SWEEPS if len(weights) > 1 else 1):
        watch = monitor.part(sweep / sweeps, 1 / sweeps)
        bound, duals, count = _sweep(problem, cover, goal, weights, request, watch)
        values = goal.measure(bound)
        if goal.value(values) <= lowest:
            best, lowest, solved = bound, goal.value(values), count
        change = (goal.weights(values) + 1e-300) / (weights + 1e-300)
        if monitor.expired or change.max() < _SETTLED * change.min():
            break
        weights = weights * change ** (2 / 3)

    outcome = Outcome(best, "patches", _residual(best))
    outcome.notes.append(
        f"It improves on Aronow–Samii's slack in {solved:,} of {len(cover.groups):,} patches, "
        "and is not known to be admissible."
    )
    if request.is_frobenius:
        outcome.gap = min(max(request.objective._degree, 1) * _gap(best, cover, duals), 1.0)
    if monitor.expired:
        outcome.shortfall = f"{solved:,} of {len(cover.groups):,} patches done"
    elif request.asked_tolerance and (outcome.gap is None or outcome.gap > request.tolerance):
        outcome.shortfall = (
            "no proven gap" if outcome.gap is None else f"a gap of {outcome.gap:.1e}"
        )
    return outcome


@dataclass(frozen=True)
class _Cover:
    """The pairs of Ω that A uses, and the patch of each."""

    A: Matrix
    rows: Ints
    columns: Ints
    sizes: Floats
    """|A| on each pair."""
    groups: list[Ints]
    whole: int
    """The first so many groups are whole connected parts, to be solved exactly."""

    @classmethod
    def of(cls, problem: Problem, request: Request) -> "_Cover":
        A = problem.covariance
        rows, columns = problem.unobservable._pairs()
        sizes = np.abs(A._entries(rows, columns))
        rows, columns, sizes = (x[sizes > 0] for x in (rows, columns, sizes))
        orders = np.bincount(A._layout.groups).astype(float)
        exact = (orders > PATCH_ORDER / 4) & (orders <= LARGEST_EXACT) & (request.solver == "auto")
        exact &= np.sum(orders[exact] ** 2) <= _MOST_EXACT_CELLS
        part = A._layout.groups[rows]
        inside, others = np.flatnonzero(exact[part]), np.flatnonzero(~exact[part])
        inside = inside[np.argsort(part[inside], kind="stable")]
        whole = np.split(inside, np.flatnonzero(np.diff(part[inside])) + 1) if inside.size else []
        # Covariances count most: they are what a patch can offset, if it holds both of their ends.
        heft = 3 * A._heft() - 2 * A.diagonal()
        groups = [others[group] for group in partition(rows[others], columns[others], heft)]
        cover = cls(A, rows, columns, sizes, whole + groups, len(whole))
        cells = sum(len(cover.entries(group)[0]) ** 2 for group in cover.groups)
        work = f"A bound of {len(cover.groups):,} patches"
        require_memory(8.0 * cells, work, "Use aronow_samii, or cover fewer units with units=.")
        return cover

    def entries(self, group: Ints) -> tuple[Ints, Ints]:
        """A patch's entries, heaviest first as LAPACK prefers, and its pairs' ends among them."""
        entries, ends = np.unique(np.r_[self.rows[group], self.columns[group]], return_inverse=True)
        order = np.argsort(-self.variances[entries], kind="stable")
        return entries[order], np.argsort(order)[ends].reshape(2, -1)

    @cached_property
    def variances(self) -> Floats:
        return self.A.diagonal()

    def young(self, roots: Floats, group: Ints | slice = slice(None)) -> Floats:
        """What Young's inequality puts on the first ends of some pairs, and then on the second."""
        ratio = roots[self.columns[group]] / roots[self.rows[group]]
        return np.r_[self.sizes[group] * ratio, self.sizes[group] / ratio]

    def balanced(self, q: float, prices: Floats) -> tuple[Floats, Floats]:
        """Roots for Young's inequality that suit the objective, and the diagonal that they add."""
        ends, roots = np.r_[self.rows, self.columns], np.ones(len(prices))
        for step in range(9):
            added = np.bincount(ends, self.young(roots), len(roots))
            if step == 8:
                break
            slopes = q * (self.variances + added) + prices
            slopes = np.maximum(slopes, 1e-6 * np.median(slopes[slopes > 0]) if slopes.any() else 1)
            roots = np.sqrt(slopes) if step == 0 else np.cbrt(roots * slopes)
        return roots, added


class _Goal:
    """The objective as a function of ‖B‖F and of linear terms, and its slopes."""

    def __init__(self, problem: Problem, request: Request) -> None:
        self.atoms = list(dict.fromkeys(request.objective._atoms))
        self.combine = outer_function(request.objective, self.atoms, 1.0)[0]
        identity = Target(None, np.zeros((len(problem.covariance), 0)), 1.0)
        self.targets = {
            number: atom._for(problem) if isinstance(atom, Targeted) else identity
            for number, atom in enumerate(self.atoms)
            if atom != Frobenius()
        }

    def measure(self, B: PatchedMatrix) -> Floats:
        return np.array(
            [
                self.targets[number].inner(B._minus(B._covariance))
                if isinstance(atom, Targeted)
                else B._norm(Norm(1 if atom == Trace() else 2))
                for number, atom in enumerate(self.atoms)
            ]
        )

    def value(self, values: Floats) -> float:
        return self.combine(values)[0]

    def weights(self, values: Floats) -> Floats:
        """The slope in each linear term, and in ½‖B‖²."""
        linear = np.isin(np.arange(len(values)), list(self.targets))
        return self.combine(values)[1] / np.where(linear | (values <= 0), 1, values)


def _sweep(
    problem: Problem,
    cover: _Cover,
    goal: _Goal,
    weights: Floats,
    request: Request,
    monitor: Monitor,
) -> tuple[PatchedMatrix, list[tuple[Ints, Dual]], int]:
    targets = [(weights[number], target) for number, target in goal.targets.items()]
    q = float(np.delete(weights, list(goal.targets)).sum())
    prices = sum((c * target.diagonal() for c, target in targets), np.zeros(len(cover.A)))
    roots, added = cover.balanced(q, prices)
    patches = [cover.entries(group) for group in cover.groups]

    def jobs() -> Iterator[Patch]:
        for number, (entries, ends) in enumerate(patches):
            if monitor.expired:
                return
            own = np.zeros((len(entries),) * 2, dtype=bool)
            own[ends[0], ends[1]] = own[ends[1], ends[0]] = True
            young = np.bincount(ends.ravel(), cover.young(roots, cover.groups[number]))
            alone = np.bincount(ends.ravel()) == degrees[entries]
            shares = np.where(alone, 1.0, np.minimum(young / added[entries], 1 - 1e-15))
            yield Patch(
                A=cover.A._dense(entries),
                unobservable=problem.unobservable._dense(entries),
                own=own,
                rest=_LEFT * added[entries] * np.maximum(1 - shares, 0),
                q=q,
                W=np.sum([c * W.among(entries) for c, W in targets], axis=0) if targets else None,
                young=young,
                shares=shares,
                tolerance=request.tolerance if number < cover.whole else _PATCH_TOLERANCE,
                seconds=monitor.remaining,
            )

    degrees = np.bincount(np.r_[cover.rows, cover.columns], minlength=len(roots))
    pieces, duals = [], []
    for number, (V, dual) in enumerate(request.workers.map(jobs(), len(patches))):
        entries = patches[number][0]
        pieces += [] if V is None else [Piece(entries, V)]
        duals += [] if dual is None else [(entries, dual)]
        monitor.report((number + 1) / len(patches))
    return (
        PatchedMatrix.completing(cover.A, problem.unobservable, pieces, roots),
        duals,
        len(pieces),
    )


def _residual(B: PatchedMatrix) -> float:
    scale = sparse.diags_array(np.maximum(B.diagonal(), np.finfo(float).tiny) ** -0.5)
    return float(abs(scale @ B._hidden @ scale).max())


def _gap(B: PatchedMatrix, cover: _Cover, duals: list[tuple[Ints, Dual]]) -> float:
    """By weak duality: every Z ⪰ 0 has ‖B‖ ≥ ⟨Z, A⟩ / ‖Z°‖, with Z° its part off Ω.

    Z is the best mixture of A and the sum of the patches' terms.
    """
    diagonal, sums = np.zeros(len(B)), np.zeros(3)
    for entries, dual in duals:
        diagonal[entries] += dual.diagonal
        sums += dual.with_covariance, dual.with_observable, dual.square
    size = cover.A._norm(Norm(2)) ** 2
    if not B._excess > 0:
        return 0.0
    pull = np.array([sums[0], size]) / size
    observable = size - 2 * cover.sizes @ cover.sizes
    gram = np.array([[sums[2] + diagonal @ diagonal, sums[1]], [sums[1], observable]]) / size
    mixtures = np.r_[np.eye(2), np.maximum(np.linalg.lstsq(gram, pull)[0], 0)[None]]
    lower = max((x @ pull) ** 2 / (x @ gram @ x) for x in mixtures if x @ gram @ x > 0)
    excess = B._excess / size
    # (‖B‖ − lower limit) / (‖B‖ − ‖A‖), from the squares, with an allowance for rounding.
    surplus = (1 + excess - lower + 1e-12) / (np.sqrt(1 + excess) + np.sqrt(lower))
    return float(np.clip(surplus * (np.sqrt(1 + excess) + 1) / excess, 0, 1))
