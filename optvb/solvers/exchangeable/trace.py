"""The slack of least trace, by ever longer proximal steps, each a projection."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from designs.arrays import Floats
from optvb.solvers.exchangeable.frobenius import nearest_to_zero
from optvb.solvers.exchangeable.orbits import eigh, flat
from optvb.solvers.exchangeable.program import ReducedProgram
from optvb.solvers.exchangeable.projection import Constraints, Projected, Projection, each_piece
from optvb.solvers.monitor import Monitor
from optvb.solvers.solution import SLIVER, Solution

ACCEPTABLE = 1e-8
_ROUNDS = 40
_GROWTH = 4.0


def descend(start: Projection, monitor: Monitor) -> Iterator[tuple[Projected, Floats]]:
    """From N = C, points of ever lower tr(VNVᵀ), each with its Y at the scale of the trace."""
    assert start.V is not None
    constraints, orbits, N = start.constraints, start.constraints.orbits, start.C
    cost = [V.mT @ V for V in start.V]
    along, square = (orbits.total(map(np.vecdot, M, cost)) + 1e-300 for M in (N, cost))
    lengths = along / square
    y = np.zeros(len(constraints.a))
    for _ in range(_ROUNDS):
        C = [n - t * c for n, t, c in zip(N, orbits.by_cone(lengths), cost, strict=True)]
        point = replace(start, C=C).solve(lengths[constraints.kind] * y, monitor, limit=60)
        found = point.y / lengths[constraints.kind]
        yield point, found
        if monitor.expired:
            return
        # A kind whose step was too hard to solve tries a shorter one from where it was.
        solved = point.errors <= ACCEPTABLE
        N = list(map(np.where, orbits.by_cone(solved), point.N, N))
        y = np.where(solved[constraints.kind], found, y)
        lengths *= np.where(solved, _GROWTH, _GROWTH**-2)


def least_trace(program: ReducedProgram, monitor: Monitor) -> Iterator[Solution]:
    """The optimum is seldom unique. These steps end at one near the Frobenius bound."""
    solved = [_solve(*part) for part in each_piece(program.pieces, monitor)]
    B, limits, excesses, residuals = zip(*solved, strict=True)
    lower = program.combine(program.at_covariance + flat(limits).sum())[0]
    # Slack that could be removed would lower the trace by just as much.
    irreducible = bool((flat(limits) >= (1 - SLIVER) * flat(excesses)).all())
    yield program.scored(list(B), lower, residual=max(residuals), irreducible=irreducible)


def _solve(constraints: Constraints, monitor: Monitor) -> tuple[Floats, Floats, Floats, float]:
    """The bound's entries; for each kind, a lower limit on tr S and tr S itself; the residual."""
    orbits = constraints.orbits
    # This scale makes a step change small and large variances by a like share.
    young = constraints.aronow_samii
    roots = orbits.scales(young - constraints.A) ** 0.25
    V = [roots[rows][:, :, None] * np.eye(rows.shape[1]) for rows in orbits.members]
    start = Projection(
        constraints, orbits.scaled(nearest_to_zero(constraints, monitor).slack, 1 / roots), V
    )
    best, lower, residual = young, np.zeros(orbits.kinds), 0.0
    for point, y in descend(start, monitor):
        B, left = constraints.repair(point.slack)
        if (better := orbits.traces(B) <= orbits.traces(best)).any():
            best, residual = np.where(better[orbits.kind_of(orbits.rows)], B, best), left
        lower = np.maximum(lower, _lower_limits(constraints, y))
        excess = orbits.traces(best - constraints.A)
        if (excess - lower <= monitor.tolerance / 100 * excess).all():
            break
    return best, lower, excess, residual


def _lower_limits(constraints: Constraints, y: Floats) -> Floats:
    """For each kind: λ · tr S ≥ ⟨Y, S⟩ = −⟨Y, A⟩, where λ is the largest eigenvalue of Y."""
    orbits = constraints.orbits
    largest = np.full(orbits.kinds, np.finfo(float).tiny)
    for rows, Y in zip(orbits.members, constraints.matrix(y), strict=True):
        np.maximum.at(largest, orbits.kind_of(rows).ravel(), eigh(Y)[0].ravel())
    return -constraints.dot(y, constraints.a) / largest
