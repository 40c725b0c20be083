"""The table of numerical methods, and the driver that runs one of them on a program.

A *program* is an objective on dense blocks or on orbits. It owns its fallback, and it repairs and
judges what a method proposes. A method only proposes candidates, and is trusted for nothing.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from designs.arrays import Bools, Floats
from designs.memory import require_memory
from designs.messages import option
from optvb.solvers import conic
from optvb.solvers.barrier import MOST_PAIRS
from optvb.solvers.capped import capped
from optvb.solvers.exchangeable import splitting as on_orbits
from optvb.solvers.exchangeable import trace
from optvb.solvers.exchangeable.frobenius import NearestOnOrbits, nearest_to_zero
from optvb.solvers.exchangeable.program import ReducedProgram
from optvb.solvers.frobenius import Nearest
from optvb.solvers.interior import interior
from optvb.solvers.linalg import blas_threads
from optvb.solvers.monitor import Monitor
from optvb.solvers.newton import newton
from optvb.solvers.program import Candidate, Linear, Norm, Program
from optvb.solvers.solution import Solution
from optvb.solvers.splitting import splitting
from optvb.solvers.twins import Twins

SMALLER = (
    "Declare blocks or clusters if the design has them, cover fewer units with "
    f"{option('units')}, or use aronow_samii or neyman, which need no solver."
)
_OPERATOR = Norm(math.inf)


class SolverMethod(NamedTuple):
    """A way to propose ever better candidates for the programs of one class that it accepts."""

    space: type
    accepts: Callable[[Any], bool]
    candidates: Callable[[Any, Monitor], Iterable[Any]]


def search(program: Nearest | NearestOnOrbits | Program, monitor: Monitor) -> Solution:
    """The best valid bound that the first method to accept the program reaches."""
    method = next(row for row in METHODS if type(program) is row.space and row.accepts(program))
    with blas_threads(program.order):
        best = program.fallback
        if best.proof.error <= monitor.tolerance or monitor.expired:
            return best
        for candidate in method.candidates(program, monitor):
            best = program.improved(best, candidate)
            if best.proof.error <= monitor.tolerance or monitor.expired:
                break
    return best


def nearest(A: Floats, unobservable: Bools, monitor: Monitor) -> Floats:
    """The Frobenius bound of one dense block, as a step of another method."""
    twins = Twins.find(A, unobservable)
    return twins.expand(search(Nearest(*twins.shrink(A, unobservable), "native"), monitor).B)


def _by_newton(program: Nearest, monitor: Monitor) -> Iterator[Any]:
    work = f"Solving for {program.order:,} connected potential outcomes"
    require_memory(56.0 * program.order**2, work, SMALLER)
    return newton(program.A, program.pairs, monitor)


def _by_interior_point(program: Program, monitor: Monitor) -> Iterator[Candidate]:
    """A linear objective falls apart into its blocks, and equal blocks share one solve."""
    _require_room(program, 130, max(map(len, program.pairs)) ** 2)
    weights = _linear_weights(program)
    solved: dict[bytes, Any] = {}
    factors = []
    for k, (pairs, W) in enumerate(zip(program.pairs, program.target(weights), strict=True)):
        a = pairs.of(program.A[k])
        key = b"".join(part.tobytes() for part in (a, pairs.rows, pairs.columns, W))
        if key not in solved:
            solved[key] = interior(a, W, pairs, monitor.part(k, 1, len(program.A)))
        factors.append(solved[key])
    yield Candidate([V for V, _ in factors], [U for _, U in factors], {}, weights)


def _by_two_cones(program: Program, monitor: Monitor) -> Iterator[Candidate]:
    _require_room(program, 400, sum(len(pairs) ** 2 for pairs in program.pairs))
    weights = _linear_weights(program)
    gamma = program.fixed_weights[_OPERATOR]
    for V, U, G in capped(program.A, program.target(weights), gamma, program.pairs, monitor):
        yield Candidate(V, U, {_OPERATOR: G}, weights)


def _by_splitting(program: Program, monitor: Monitor) -> Iterator[Candidate]:
    """The iteration starts from a rough Frobenius bound."""
    _require_room(program, 250 + 150 * len(program.norms), 0)
    rough = Monitor(5e-4, monitor.deadline)
    start = [
        nearest(A, pairs.mask(), rough) for A, pairs in zip(program.A, program.pairs, strict=True)
    ]
    return splitting(program, start, monitor)


def _by_splitting_on_orbits(program: ReducedProgram, monitor: Monitor) -> Iterator[Solution]:
    """The iteration starts from the Frobenius bound, which is often good enough itself."""
    start = [search(NearestOnOrbits(piece), monitor).B for piece in program.pieces]
    yield program.scored(start)
    for state in on_orbits.splitting(program, start, monitor):
        B, residual = state.bound()
        yield program.scored(B, state.lower_limit(program.measure(B)), residual=residual)


def _linear_weights(program: Program) -> dict[Linear, float]:
    """The weight of each linear atom, if an interior-point method can take the program."""
    if max(map(len, program.pairs)) > MOST_PAIRS:
        return {}
    return {atom: c for atom, c in program.fixed_weights.items() if isinstance(atom, Linear)}


def _require_room(program: Program, bytes_per_cell: float, system_cells: float) -> None:
    require_memory(
        bytes_per_cell * np.sum([float(A.size) for A in program.A]) + 8.0 * system_cells,
        f"Solving for {program.order:,} connected potential outcomes under this objective",
        f"Frobenius() needs the least. {SMALLER}",
    )


METHODS = (
    SolverMethod(Nearest, lambda p: p.solver != "native", conic.frobenius),
    SolverMethod(Nearest, lambda p: True, _by_newton),
    SolverMethod(Program, lambda p: p.solver != "native", conic.general),
    SolverMethod(Program, lambda p: bool(_linear_weights(p)) and not p.norms, _by_interior_point),
    SolverMethod(
        Program, lambda p: bool(_linear_weights(p)) and p.norms == [_OPERATOR], _by_two_cones
    ),
    SolverMethod(Program, lambda p: True, _by_splitting),
    SolverMethod(NearestOnOrbits, lambda p: True, lambda p, m: [nearest_to_zero(p.constraints, m)]),
    SolverMethod(ReducedProgram, lambda p: p.atoms == [Norm(1)], trace.least_trace),
    SolverMethod(ReducedProgram, lambda p: True, _by_splitting_on_orbits),
)
