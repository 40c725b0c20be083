"""Every objective through cvxpy: slow, but independent of the native solvers."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from designs.arrays import Floats
from designs.errors import InputError
from designs.memory import require_memory
from designs.messages import option
from optvb.errors import SolverError
from optvb.solvers.frobenius import Nearest
from optvb.solvers.linalg import positive_factor, unit_for
from optvb.solvers.monitor import Monitor
from optvb.solvers.pairs import Pairs
from optvb.solvers.program import BlockDiagonal, Candidate, Linear, Norm, Program

SETTINGS: dict[str, list[dict[str, Any]]] = {
    "scs": [{"eps_abs": eps, "eps_rel": eps, "max_iters": 20_000} for eps in (1e-7, 1e-9, 1e-11)],
    "clarabel": [{"tol_gap_abs": t, "tol_gap_rel": t, "tol_feas": t} for t in (1e-9, 1e-12)],
}
_TIME_LIMITS = {"scs": "time_limit_secs", "clarabel": "time_limit"}
_SCS_INTERRUPTED = -5
_RESCALINGS = 5
_RESCALED_ORDER = 30
"""A change of units has N⁴ coefficients."""


def require_room(solver: str, cones: Sequence[int], native: bool = True) -> None:
    """Refuse semidefinite cones of these orders if they would not fit."""
    # An interior-point method stores and factors a dense matrix of order N(N + 1)/2 for each.
    needed = sum(14.0 * order**4 if solver == "clarabel" else 4500.0 * order**2 for order in cones)
    other = "auto" if native else "scs"
    require_memory(
        needed,
        f"Solving for {cones[0] if cones else 0:,} connected potential outcomes with {solver}",
        "Cover fewer units, or use a built-in objective and no constraints."
        if solver == other
        else f"Use {option('solver', other)}, which needs far less.",
    )


def cones_for(atom: Linear | Norm, order: int) -> list[int]:
    """The orders of the semidefinite cones that an atom's expression adds."""
    if isinstance(atom, Linear) or atom.entrywise or atom.p == 2:
        return []
    return [order] if math.isinf(atom.p) else [2 * order] * len(_halvings(atom.p))


def attempts(solver: str, problem: Any, monitor: Monitor, tightest: bool = False) -> Iterator[None]:
    """Solve at ever tighter settings, pausing whenever the variables hold an answer."""
    import cvxpy as cp

    answered = False
    for settings in SETTINGS[solver][-1:] if tightest else SETTINGS[solver]:
        if math.isfinite(monitor.deadline):
            settings = settings | {_TIME_LIMITS[solver]: max(monitor.remaining, 1e-3)}
        status = _solve(solver, problem, settings)
        if status not in cp.settings.SOLUTION_PRESENT:
            break
        answered = True
        yield
        if monitor.expired:
            break
    if answered or monitor.expired:
        return
    if status in (cp.INFEASIBLE, cp.UNBOUNDED):
        raise InputError(
            f"The program is {status}. A valid bound must satisfy the constraints, and the "
            "objective must have a minimum: loosen the constraints, or add a norm."
        )
    raise SolverError(f"{solver} found no solution ({status}). Try another.")


def _solve(solver: str, problem: Any, settings: dict[str, Any]) -> str:
    """The status of one solve. A solution, if there is one, goes into the variables.

    These are the steps of `problem.solve`, which would hide why SCS stopped, and would warn of
    an inaccuracy that our own checks judge instead.
    """
    import cvxpy as cp

    try:
        data, chain, inverse = problem.get_problem_data(solver.upper(), solver_opts=dict(settings))
        raw = chain.solve_via_data(problem, data, solver == "scs", solver_opts=dict(settings))
    except cp.SolverError as error:
        return str(error)
    if solver == "scs" and raw["info"]["status_val"] == _SCS_INTERRUPTED:
        raise KeyboardInterrupt  # SCS catches Ctrl-C itself, and returns
    solution = chain.invert(raw, inverse)
    if solution.status in cp.settings.SOLUTION_PRESENT:
        problem.unpack(solution)
    return str(solution.status)


def frobenius(program: Nearest, monitor: Monitor) -> Iterator[tuple[Floats, Floats]]:
    """Ever better factors (V, U) of S = VVᵀ and Z = UUᵀ, for the objective ½‖B‖²."""
    import cvxpy as cp

    require_room(program.solver, [program.order])
    A, pairs = program.A, program.pairs
    B, constraints = valid_bound(A, pairs)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(B) / 2), constraints)
    for _ in attempts(program.solver, problem, monitor):
        # Only Y = −Z on Ω is taken from the solver; (A − Y)₊ is the best Z that goes with it.
        shifted = A.copy()
        pairs.put(shifted, pairs.of(A) + pairs.of(constraints[0].dual_value))
        yield positive_factor(B.value - A), positive_factor(shifted)


def general(program: Program, monitor: Monitor) -> Iterator[Candidate]:
    """Candidates, for as long as they are asked for.

    A singular target can want a slack thousands of times the covariance, on which the solvers
    stall. Small programs are then solved again, in units that make the last slack about I and its
    objective 1, and at the tightest settings, since its admissibility is hard to prove otherwise.
    """
    orders = sorted(map(len, program.A), reverse=True)
    cones = [cone for atom in program.atoms for order in orders for cone in cones_for(atom, order)]
    require_room(program.solver, orders + cones)
    last = None
    rescalings = _RESCALINGS if program.order <= _RESCALED_ORDER else 0
    for _ in range(1 + rescalings):
        previous = last
        try:
            for last in _scaled(program, previous, monitor):
                yield last
        except (SolverError, InputError):
            if previous is None:
                raise
            return  # the earlier candidates stand, with their proven gap
        if monitor.expired:
            return


def _units(program: Program, previous: Candidate | None) -> tuple[Sequence[Floats | None], float]:
    """Each block's unit for `valid_bound`, and the objective's."""
    if previous is None:
        return [None] * len(program.A), program.combine(program.at_aronow_samii)[0]
    blocks = [(A, V @ V.T) for A, V in zip(program.A, previous.V, strict=True)]
    units = [np.linalg.cholesky(S + unit_for(A.diagonal()) * np.eye(len(A))) for A, S in blocks]
    return units, program.combine(program.measure([A + S for A, S in blocks]))[0]


def _scaled(program: Program, previous: Candidate | None, monitor: Monitor) -> Iterator[Candidate]:
    """Ever better candidates. Each atom sees a copy of B, whose multiplier is its subgradient."""
    import cvxpy as cp

    units, size = _units(program, previous)
    B, validity = zip(*map(valid_bound, program.A, program.pairs, units), strict=True)
    constraints = [constraint for some in validity for constraint in some]
    values, linear = (
        [],
        program.express([cp.Variable(nonneg=True)] * len(program.atoms)).is_affine(),
    )
    ties: dict[Linear | Norm, list[Any]] = {}
    for atom in program.atoms:
        if isinstance(atom, Linear):
            value = cp.Variable()
            terms = zip(atom.W, B, program.A, strict=True)
            ties[atom] = [sum(cp.sum(cp.multiply(W, X - A)) for W, X, A in terms) == value]
            value = (
                value if linear else cp.pos(value)
            ) + atom.offset  # a square needs a known sign
        else:
            symmetric = not atom.entrywise
            copies = [cp.Variable(X.shape, symmetric=symmetric) for X in B]
            ties[atom] = [X - copy == 0 for X, copy in zip(B, copies, strict=True)]
            value = norm_expression(atom, copies, constraints)
        constraints += ties[atom]
        values.append(value)
    problem = cp.Problem(cp.Minimize(program.express(values) / (size or 1.0)), constraints)
    for _ in attempts(program.solver, problem, monitor, tightest=previous is not None):
        G: dict[Norm, BlockDiagonal] = {}
        weights: dict[Linear, float] = {}
        for atom in program.atoms:
            duals = [np.asarray(tie.dual_value) for tie in ties[atom]]
            if isinstance(atom, Linear):
                weights[atom] = max(float(duals[0]), 0.0)
            else:
                G[atom] = duals if atom.entrywise else [(dual + dual.T) / 2 for dual in duals]
        V = [positive_factor(X.value - A) for X, A in zip(B, program.A, strict=True)]
        U = [positive_factor(some[0].dual_value.copy()) for some in validity]
        U = [u if T is None else np.linalg.solve(T.T, u) for u, T in zip(U, units, strict=True)]
        yield Candidate(V, U, G, weights)


def valid_bound(A: Floats, pairs: Pairs, unit: Floats | None = None) -> tuple[Any, list[Any]]:
    """B, and the constraints that make it valid, the semidefinite one first.

    The variable is B itself or, given a `unit` T, the X of B = A + TXTᵀ.
    """
    import cvxpy as cp

    X = cp.Variable(A.shape, symmetric=True)
    B, definite = (X, X >> A) if unit is None else (A + unit @ X @ unit.T, X >> 0)
    return B, [definite] + ([B[pairs.rows, pairs.columns] == 0] if len(pairs) else [])


def norm_expression(norm: Norm, blocks: Sequence[Any], constraints: list[Any]) -> Any:
    """A norm of a block-diagonal B ⪰ 0. Appends the constraints that define it."""
    import cvxpy as cp

    if norm.p == 2:
        return cp.norm(cp.hstack([cp.vec(B, order="C") for B in blocks]))
    if norm.entrywise:
        return cp.norm(
            cp.hstack([cp.norm(B[k], norm.p) for B in blocks for k in range(B.shape[0])])
        )
    t = cp.Variable(nonneg=True)
    if math.isinf(norm.p):
        constraints += [B << t * np.eye(B.shape[0]) for B in blocks]
        return t
    # ‖B‖ₚ ≤ t when B ⪯ t^(1 − 1/p) X^(1/p) and tr X ≤ t. That weighted geometric mean of tI and X
    # is built from plain ones, each a semidefinite constraint.
    halvings, traces = _halvings(norm.p), []
    for B in blocks:
        mean = {weight: cp.Variable(B.shape, symmetric=True) for weight in (*halvings, Fraction(1))}
        mean[Fraction(0)] = t * np.eye(B.shape[0])
        for weight, (low, high) in halvings.items():
            constraints.append(
                cp.bmat([[mean[low], mean[weight]], [mean[weight], mean[high]]]) >> 0
            )
        constraints.append(B << mean[next(iter(halvings))])
        traces.append(cp.trace(mean[Fraction(1)]))
    constraints.append(sum(traces) <= t)
    return t


def _halvings(p: float) -> dict[Fraction, tuple[Fraction, Fraction]]:
    """From 1/p on, each weight as the midpoint of two others, until 0, 1 or a repeat is reached."""
    weight = Fraction(1 / p).limit_denominator(20)
    if abs(weight * p - 1) > 1e-12:
        grid = 2 ** (18 + math.ceil(math.log2(p)))
        weight = Fraction(min(round(grid / p), grid - 1), grid)
    halvings: dict[Fraction, tuple[Fraction, Fraction]] = {}
    while 0 < weight < 1 and weight not in halvings:
        end = Fraction(2 * weight >= 1)
        halvings[weight] = end, 2 * weight - end
        weight = 2 * weight - end
    return halvings
