"""A bound for a problem too large to solve whole, improved one small patch at a time.

Young's slack is a sum of one 2 × 2 piece for each pair of Ω. Each patch replaces the pieces of its
pairs by the best positive semidefinite matrix that does their work. Patches do not wait for each
other, so the result is the same on any number of workers, and is valid wherever it stops.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from designs.arrays import Floats, Ints
from designs.messages import option
from optvb.bounds.cover import Cover, fits_exact
from optvb.bounds.objectives import Frobenius, Trace
from optvb.bounds.plan import outer_function
from optvb.bounds.reduction import BoundRequest, Reduction, left_alone
from optvb.bounds.targeted import Target, Targeted
from optvb.matrices import ComponentMatrix
from optvb.matrices.patched import PatchedMatrix
from optvb.matrices.pieces import Piece
from optvb.problem.problem import Problem
from optvb.solvers.monitor import Monitor
from optvb.solvers.patch import Dual, Patch
from optvb.solvers.program import Norm
from optvb.solvers.solution import UNPROVED, Proof, Solution

_PATCH_TOLERANCE = 1e-3
_LEFT = 0.4
"""About what the other patches will leave of their Young's slack."""
_MOST_SWEEPS = 4
_SETTLED = 1.25
"""Sweeps end when the terms' weights move by less than this factor."""


class Patches(Reduction):
    """Each round of jobs is a sweep over all patches. Only a mixed objective needs a second."""

    seeks_admissible = False

    def __init__(self, problem: Problem, request: BoundRequest, monitor: Monitor) -> None:
        super().__init__(problem, request, monitor)
        self.solver = "patches"
        self.name = "patched"
        self.remedy = (
            f"Patches prove no smaller gap. Omit {option('tolerance')}, or use "
            f"{option('solver', 'native')} if it fits."
        )
        self.proves_gap = request.is_frobenius
        self.workers = request.workers
        self._cover = cover = Cover.of(problem, request.solver == "auto")
        self._patches = [cover.entries(group) for group in cover.groups]
        self.count = len(cover.groups)
        self._goal = _Goal(problem, request)
        self._best = PatchedMatrix.completing(
            cover.A, problem.unobservable, [], np.ones(len(cover.A))
        )
        values = self._goal.measure(self._best)
        self._lowest = self._goal.value(values)
        self._weights = self._goal.weights(values)
        self._sweeps = _MOST_SWEEPS if len(values) > 1 else 1
        self._swept = self._solved = 0

    @staticmethod
    def applies(problem: Problem, request: BoundRequest) -> bool:
        if request.solver != "auto" or not request.suits_patches:
            return request.solver == "patches"
        if fits_exact(problem.covariance.layout):
            return False
        # A hub can make a network's A dense, but its Ω is still cut well.
        interferes = problem.exposure is None or problem.exposure.interferes
        network = problem.provenance.method == "closed_form" and interferes
        return network or not isinstance(problem.covariance, ComponentMatrix)

    def jobs(self) -> Iterator[Patch]:
        cover = self._cover
        targets = [(self._weights[number], W) for number, W in self._goal.targets.items()]
        q = float(np.delete(self._weights, list(self._goal.targets)).sum())
        prices = sum((c * W.diagonal() for c, W in targets), np.zeros(len(cover.A)))
        self._roots, added = cover.balanced(q, prices)
        degrees = np.bincount(np.r_[cover.rows, cover.columns], minlength=len(added))
        for number, (entries, ends) in enumerate(self._patches):
            if self.monitor.expired:
                return
            own = np.zeros((len(entries),) * 2, dtype=bool)
            own[ends[0], ends[1]] = own[ends[1], ends[0]] = True
            young = np.bincount(ends.ravel(), cover.young(self._roots, cover.groups[number]))
            alone = np.bincount(ends.ravel()) == degrees[entries]
            shares = np.where(alone, 1.0, np.minimum(young / added[entries], 1 - 1e-15))
            tolerance = self.request.tolerance if number < cover.whole else _PATCH_TOLERANCE
            yield Patch(
                A=cover.A.submatrix(entries),
                unobservable=self.problem.unobservable.submatrix(entries),
                own=own,
                rest=_LEFT * added[entries] * np.maximum(1 - shares, 0),
                q=q,
                W=np.sum([c * W.among(entries) for c, W in targets], axis=0) if targets else None,
                young=young,
                shares=shares,
                monitor=Monitor(tolerance, self.monitor.deadline),
            )

    def restore(self, answers: Iterator[tuple[Floats | None, Dual | None]]) -> Solution | None:
        pieces, duals = [], []
        for number, (V, dual) in enumerate(answers):
            entries = self._patches[number][0]
            pieces += [] if V is None else [Piece(entries, V)]
            duals += [] if dual is None else [(entries, dual)]
            self.monitor.report((self._swept + (number + 1) / self.count) / self._sweeps)
        B = PatchedMatrix.completing(self._cover.A, self.problem.unobservable, pieces, self._roots)
        values = self._goal.measure(B)
        if self._goal.value(values) <= self._lowest * (1 + 1e-14):  # a hub can round a gain away
            self._best, self._lowest, self._solved = B, self._goal.value(values), len(pieces)
        change = (self._goal.weights(values) + 1e-300) / (self._weights + 1e-300)
        self._weights = self._weights * change ** (2 / 3)
        self._swept += 1
        settled = change.max() < _SETTLED * change.min()
        if settled or self._swept == self._sweeps or self.monitor.expired:
            return self._solution(duals)
        return None

    def _solution(self, duals: list[tuple[Ints, Dual]]) -> Solution:
        notes = [
            f"It improves on Aronow–Samii's slack in {self._solved:,} of {self.count:,} patches, "
            "and is not known to be admissible."
        ]
        if self._cover.hubs.any():
            notes.append(left_alone(self._cover.hubs))
        proof = _proof(self._best, self._cover, duals) if self.proves_gap else UNPROVED
        proof = proof.magnified(self.request.objective.polynomial_degree)
        return Solution(self._best, proof, _residual(self._best), notes=tuple(notes))

    def shortfall(self, solution: Solution) -> str | None:
        if self.monitor.expired:
            return f"{self._solved:,} of {self.count:,} patches done"
        if not self.request.asked_tolerance or solution.proof.gap <= self.request.tolerance:
            return None
        return f"a gap of {solution.proof.gap:.1e}" if self.proves_gap else "no proven gap"


class _Goal:
    """The objective as a function of ‖B‖F and of linear terms, and its slopes."""

    def __init__(self, problem: Problem, request: BoundRequest) -> None:
        self.atoms = list(dict.fromkeys(request.objective.atoms))
        self.combine = outer_function(request.objective, self.atoms, 1.0)[0]
        identity = Target(None, np.zeros((len(problem.covariance), 0)), 1.0)
        self.targets = {
            number: atom.target_for(problem) if isinstance(atom, Targeted) else identity
            for number, atom in enumerate(self.atoms)
            if atom != Frobenius()
        }

    def measure(self, B: PatchedMatrix) -> Floats:
        return np.array(
            [
                self.targets[number].inner(B.slack_over(B.covariance))
                if isinstance(atom, Targeted)
                else B.norm(Norm(1 if atom == Trace() else 2))
                for number, atom in enumerate(self.atoms)
            ]
        )

    def value(self, values: Floats) -> float:
        return self.combine(values)[0]

    def weights(self, values: Floats) -> Floats:
        """The slope in each linear term, and in ½‖B‖²."""
        linear = np.isin(np.arange(len(values)), list(self.targets))
        return self.combine(values)[1] / np.where(linear | (values <= 0), 1, values)


def _residual(B: PatchedMatrix) -> float:
    scale = sparse.diags_array(np.maximum(B.diagonal(), np.finfo(float).tiny) ** -0.5)
    return float(abs(scale @ B.hidden_entries @ scale).max())


def _proof(B: PatchedMatrix, cover: Cover, duals: list[tuple[Ints, Dual]]) -> Proof:
    """By weak duality: every Z ⪰ 0 has ‖B‖ ≥ ⟨Z, A⟩ / ‖Z°‖, with Z° its part off Ω.

    Z is the best mixture of A and the sum of the patches' terms.
    """
    diagonal, sums = np.zeros(len(B)), np.zeros(3)
    for entries, dual in duals:
        diagonal[entries] += dual.diagonal
        sums += dual.with_covariance, dual.with_observable, dual.square
    size = cover.A.norm(Norm(2)) ** 2
    if not B.excess > 0:
        return Proof(0.0, 0.0, 0.0)
    pull = np.array([sums[0], size]) / size
    observable = size - 2 * cover.sizes @ cover.sizes
    gram = np.array([[sums[2] + diagonal @ diagonal, sums[1]], [sums[1], observable]]) / size
    mixtures = np.r_[np.eye(2), np.maximum(np.linalg.lstsq(gram, pull)[0], 0)[None]]
    lower = max((x @ pull) ** 2 / (x @ gram @ x) for x in mixtures if x @ gram @ x > 0)
    excess = B.excess / size
    # ‖B‖ − lower limit and ‖B‖ − ‖A‖, from the squares, with an allowance for rounding.
    surplus = (1 + excess - lower + 1e-12) / (np.sqrt(1 + excess) + np.sqrt(lower))
    return Proof(max(surplus, 0.0), excess / (np.sqrt(1 + excess) + 1), 0.0)
