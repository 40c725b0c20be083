"""A bound for a problem too large to solve whole, improved one small patch at a time.

Young's slack is a sum of one 2 × 2 piece for each pair of Ω. Each patch replaces the pieces of its
pairs by the best positive semidefinite matrix that does their work. Patches do not wait for each
other, so the result is the same on any number of workers, and is valid wherever it stops.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from designs.arrays import Floats, Ints
from designs.errors import counted
from designs.exposures.mappings import OwnArm
from optvb.bounds.cover import Cover, fits_exact
from optvb.bounds.objectives import Frobenius, Trace
from optvb.bounds.outcome import Outcome
from optvb.bounds.plan import outer_function
from optvb.bounds.request import Request
from optvb.bounds.targeted import Target, Targeted
from optvb.matrices import BlockMatrix
from optvb.matrices.patched import PatchedMatrix
from optvb.matrices.pieces import Piece
from optvb.problem.problem import Problem
from optvb.solvers.monitor import Monitor
from optvb.solvers.patch import Dual, Patch
from optvb.solvers.program import Norm

_PATCH_TOLERANCE = 1e-3
_LEFT = 0.5
"""About what the other patches will leave of their Young's slack."""
_MOST_SWEEPS = 4
_SETTLED = 1.25
"""Sweeps end when the terms' weights move by less than this factor."""


def applies(problem: Problem, request: Request) -> bool:
    if request.solver != "auto" or not request.suits_patches:
        return request.solver == "patches"
    if fits_exact(problem.covariance._layout):
        return False
    # A hub can make a network's A dense, but its Ω is still cut well.
    network = problem._provenance.method == "closed_form" and not isinstance(
        problem.exposure, OwnArm
    )
    return network or not isinstance(problem.covariance, BlockMatrix)


def solve(problem: Problem, request: Request, monitor: Monitor) -> Outcome:
    cover, goal = Cover.of(problem, request.solver == "auto"), _Goal(problem, request)
    best = PatchedMatrix.completing(cover.A, problem.unobservable, [], np.ones(len(cover.A)))
    values = goal.measure(best)
    lowest, weights = goal.value(values), goal.weights(values)
    duals: list[tuple[Ints, Dual]] = []
    solved = 0
    for sweep in range(sweeps := _MOST_SWEEPS if len(weights) > 1 else 1):
        watch = monitor.part(sweep / sweeps, 1 / sweeps)
        bound, duals, count = _sweep(problem, cover, goal, weights, request, watch)
        values = goal.measure(bound)
        if goal.value(values) <= lowest * (1 + 1e-14):  # a hub can round any gain away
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
    if cover.hubs.any():
        outcome.notes.append(
            f"The slack of {counted(cover.hubs.sum(), 'outcome')} with an outsize variance was not "
            "optimized, since that would only move it onto their neighbours."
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
    cover: Cover,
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


def _gap(B: PatchedMatrix, cover: Cover, duals: list[tuple[Ints, Dual]]) -> float:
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
