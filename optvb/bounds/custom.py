"""Users' own objectives and constraints, written in cvxpy."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from designs.arrays import Floats
from designs.errors import InputError
from optvb.bounds.bound import Bound
from optvb.bounds.objectives import Atom, NormAtom, Objective, Trace
from optvb.bounds.plan import expression
from optvb.bounds.targeted import Targeted
from optvb.errors import SolverError
from optvb.problem.problem import Problem
from optvb.solvers import conic
from optvb.solvers.linalg import positive_factor, unit_for
from optvb.solvers.monitor import Monitor
from optvb.solvers.pairs import Pairs
from optvb.solvers.repair import repair, young


class Convex(Atom):
    """Any convex function of the bound. It is solved through cvxpy, so it suits small problems.

    Args:
        function: `function(B, S)` takes cvxpy expressions for the bound and its slack, at the true
            scale and in the order of `problem.index`, and returns a scalar expression.
    """

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        if not callable(function):
            raise TypeError("function must take the bound and its slack, as in lambda B, S: ...")
        self._function = function

    def _expression(self, B: Any, S: Any) -> Any:
        import cvxpy as cp

        value = self._function(B, S)
        if not isinstance(value, cp.Expression) or value.size != 1:
            raise InputError("The function of Convex must return a scalar cvxpy expression.")
        return value

    def _value(self, bound: Bound) -> float:
        import cvxpy as cp

        matrices = (cp.Constant(np.asarray(M)) for M in (bound.matrix, bound.slack))
        return float(np.asarray(self._expression(*matrices).value).item())

    def __repr__(self) -> str:
        return f"Convex({getattr(self._function, '__name__', 'function')})"


def solve(
    problem: Problem,
    objective: Objective,
    constraints: Callable[[Any, Any], Any] | None,
    solver: str,
    monitor: Monitor,
) -> tuple[Floats, float, float]:
    """A valid bound, the residual that its repair absorbed, and its worst constraint violation.

    The violation is relative to the size of the constraint's terms.
    """
    import cvxpy as cp

    order, atoms = len(problem.covariance), list(dict.fromkeys(objective._atoms))
    norms = [atom._norm for atom in atoms if isinstance(atom, NormAtom) and atom != Trace()]
    cones = [cone for norm in norms for cone in conic.cones_for(norm, order)]
    conic.require_room(solver, [order, *cones], native=False)
    scale, hidden = unit_for(problem.covariance.diagonal()), np.asarray(problem.unobservable)
    A, pairs, never = np.asarray(problem.covariance) / scale, Pairs(hidden), hidden.diagonal()
    B, required = conic.valid_bound(A, pairs)
    if never.any():
        required.append(cp.diag(B)[never] == 0)
    true = scale * B, scale * (B - A)

    def express(atom: Atom) -> Any:
        if isinstance(atom, Convex):
            return atom._expression(*true)
        if isinstance(atom, Targeted):
            W = atom._for(problem).among(np.arange(order))
            return cp.pos(cp.sum(cp.multiply(W, true[1])))  # a square needs a known sign
        assert isinstance(atom, NormAtom)
        return scale * (
            cp.pos(cp.trace(B))
            if atom == Trace()
            else conic.norm_expression(atom._norm, [B], required)
        )

    goal = expression(objective, {atom: express(atom) for atom in atoms})
    extra = _as_constraints([] if constraints is None else constraints(*true))
    if not (goal.is_convex() and all(constraint.is_dcp() for constraint in extra)):
        raise InputError(
            "cvxpy cannot confirm that the objective and the constraints are convex. Write them by "
            "its rules of disciplined convex programming."
        )
    unit = abs(objective(Bound._of(problem, scale * young(A, pairs), "Aronow–Samii")))
    program = cp.Problem(cp.Minimize(goal / (unit if 0 < unit < np.inf else 1)), required + extra)
    answer = None
    for _ in conic.attempts(solver, program, monitor):
        V = positive_factor(B.value - A)
        V[never] = 0
        B.value, _, residual = repair(A, pairs, V)
        answer = scale * B.value, residual, max((_violation(c, scale) for c in extra), default=0.0)
        if max(answer[1:]) <= monitor.tolerance / 100:
            break
    if answer is None and extra:
        raise SolverError("No bound met the constraints within the time limit. Allow more time.")
    return answer or (scale * young(A, pairs), 0.0, 0.0)


def _as_constraints(given: Any) -> list[Any]:
    import cvxpy as cp

    listed = list(given) if isinstance(given, Iterable) else [given]
    if not all(
        isinstance(constraint, cp.constraints.constraint.Constraint) for constraint in listed
    ):
        raise InputError("constraints must return cvxpy constraints, as in lambda B, S: [B >= 0].")
    return listed


def _violation(constraint: Any, scale: float) -> float:
    size = max(float(np.abs(side.value).max()) for side in constraint.args)
    return float(np.max(constraint.violation())) / max(size, scale)
