"""Users' own objectives and constraints, written in cvxpy."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from designs.arrays import Floats
from designs.errors import InputError
from optvb.bounds.bound import Bound
from optvb.bounds.constraints import Miss, UserConstraint, as_constraints, prepared, require_convex
from optvb.bounds.objectives import Atom, Convex, NormAtom, Objective, Trace
from optvb.bounds.plan import expression
from optvb.bounds.reduction import BoundRequest, Job, Reduction
from optvb.bounds.targeted import Targeted
from optvb.errors import SolverError
from optvb.matrices.components import require_room
from optvb.problem.problem import Problem
from optvb.solvers import conic
from optvb.solvers.linalg import positive_factor, unit_for
from optvb.solvers.monitor import Monitor
from optvb.solvers.pairs import Pairs
from optvb.solvers.repair import repair, young
from optvb.solvers.solution import UNPROVED, Solution

_CLARABEL_ORDER = 40


class Whole(Reduction):
    """Nothing is known of a user's function or constraints, so the problem is solved whole."""

    proves_gap = False
    seeks_admissible = False
    _miss: Miss | None = None

    def __init__(self, problem: Problem, request: BoundRequest, monitor: Monitor) -> None:
        super().__init__(problem, request, monitor)
        require_room(problem.covariance.layout)
        if request.solver == "auto":
            self.solver = "clarabel" if len(problem.covariance) <= _CLARABEL_ORDER else "scs"
        self.remedy = "Another solver may be more accurate."

    @staticmethod
    def applies(problem: Problem, request: BoundRequest) -> bool:
        return request.is_custom

    def jobs(self) -> list[Job]:
        goal = self.request.objective, self.request.constraints
        return [partial(_solve, self.problem, *goal, self.solver, self.monitor)]

    def restore(self, answers: Iterator[tuple[Floats, float, Miss | None]]) -> Solution:
        B, residual, self._miss = next(answers)
        notes = ["Optimality rests on the solver's word; it was not proved."]
        if self._breaks_constraint:
            self.remedy = "Perhaps no valid bound meets it: loosen it, or try another solver."
        elif self._miss is not None:
            notes.append(f"The constraints hold to a relative error of {self._miss.relative:.1e}.")
        return Solution(B, UNPROVED, residual, notes=tuple(notes))

    @property
    def _breaks_constraint(self) -> bool:
        return self._miss is not None and self._miss.relative > self.request.tolerance

    def shortfall(self, solution: Solution) -> str | None:
        if self._breaks_constraint:
            return f"a broken constraint ({self._miss})"
        if solution.residual > self.request.tolerance or self.monitor.expired:
            return f"a residual of {solution.residual:.1e}"
        return None


def _solve(
    problem: Problem,
    objective: Objective,
    constraints: Callable[[Any, Any], Any] | None,
    solver: str,
    monitor: Monitor,
) -> tuple[Floats, float, Miss | None]:
    """A valid bound, the residual that its repair absorbed, and how it misses the constraints."""
    import cvxpy as cp

    order, atoms = len(problem.covariance), list(dict.fromkeys(objective.atoms))
    norms = [atom.norm for atom in atoms if isinstance(atom, NormAtom) and atom != Trace()]
    cones = [cone for norm in norms for cone in conic.cones_for(norm, order)]
    conic.require_room(solver, [order, *cones], native=False)
    scale, hidden = unit_for(problem.covariance.diagonal()), np.asarray(problem.unobservable)
    A, pairs, never = np.asarray(problem.covariance) / scale, Pairs(hidden), hidden.diagonal()
    B, required = conic.valid_bound(A, pairs)
    if never.any():
        required.append(cp.diag(B)[never] == 0)
    true = scale * B, scale * (B - A)
    named: list[tuple[Any, str]] = []

    def express(atom: Atom) -> Any:
        if isinstance(atom, Convex):
            value, own = atom.cvxpy_expression(*true)
            named.extend((each, f"constraint {k} of {atom}") for k, each in enumerate(own))
            return value
        if isinstance(atom, Targeted):
            W = atom.target_for(problem).among(np.arange(order))
            return cp.pos(cp.sum(cp.multiply(W, true[1])))  # a square needs a known sign
        assert isinstance(atom, NormAtom)
        return scale * (
            cp.pos(cp.trace(B))
            if atom == Trace()
            else conic.norm_expression(atom.norm, [B], required)
        )

    goal = expression(objective, {atom: express(atom) for atom in atoms})
    given = as_constraints([] if constraints is None else constraints(*true), "constraints")
    named += [(each, f"constraints[{k}]") for k, each in enumerate(given)]
    as_written = cp.Problem(cp.Minimize(goal), [each for each, _ in named])
    require_convex(as_written)
    extra = [UserConstraint(each, name, B, scale) for each, name in named]
    B.value = start = young(A, pairs)
    required += prepared(extra, [x for x in as_written.variables() if x is not B], scale)
    unit = _size(objective, Bound.from_matrix(problem, scale * start, "Aronow–Samii"), scale)
    program = cp.Problem(cp.Minimize(goal / unit), required)
    answer, least_error = None, np.inf
    for _ in _attempts(solver, program, monitor):
        V = positive_factor(B.value - A)
        V[never] = 0
        B.value, _, residual = repair(A, pairs, V)
        miss = max((each.miss() for each in extra), key=lambda miss: miss.relative, default=None)
        error = max(residual, miss.relative if miss else 0.0)
        if error <= least_error:
            answer, least_error = (scale * B.value, residual, miss), error
        if error <= monitor.tolerance / 100:
            break
    if answer is None and extra:
        raise SolverError("No bound met the constraints within the time limit. Allow more time.")
    return answer or (scale * start, 0.0, None)


def _attempts(solver: str, program: Any, monitor: Monitor) -> Iterator[None]:
    try:
        yield from conic.attempts(solver, program, monitor)
    except SolverError as error:
        if solver == "clarabel":  # it can break down on an infeasible program, which SCS will name
            with suppress(SolverError):
                next(conic.attempts("scs", program, monitor), None)
        raise SolverError(error.message + " Any constraints may be infeasible.") from None


def _size(objective: Objective, start: Bound, scale: float) -> float:
    """About how large the objective is, so that the solver's tolerances mean something."""
    try:
        size = abs(objective(start))
    except (InputError, SolverError):  # its variables are held only by the call's constraints
        return scale
    return size if 0 < size < np.inf else 1.0
