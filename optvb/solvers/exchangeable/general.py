"""Solve for any function of Schatten norms, prove the gap, and make the bound admissible."""

from dataclasses import replace

import numpy as np

from optvb.solvers.exchangeable import frobenius, trace
from optvb.solvers.exchangeable.program import ReducedProgram
from optvb.solvers.exchangeable.projection import each_piece
from optvb.solvers.exchangeable.removable import removable
from optvb.solvers.exchangeable.splitting import splitting
from optvb.solvers.general import Solution
from optvb.solvers.monitor import Monitor
from optvb.solvers.program import Blocks, Norm

_SLIVER = 1e-4


def solve(program: ReducedProgram, monitor: Monitor) -> Solution:
    """The best valid bound that the solver reaches. Its matrix is the entries of each piece."""
    if program.atoms == [Norm(1)]:
        B, limits, residuals = zip(
            *(trace.solve(*part) for part in each_piece(program.pieces, monitor)), strict=True
        )
        lower = program.combine(program.at_covariance + sum(limits))[0]
        solution = _scored(program, list(B), lower, max(residuals))
        return replace(solution, admissible=solution.gap <= _SLIVER)
    solution = _by_splitting(program, replace(monitor, tolerance=0.7 * monitor.tolerance))
    return solution if monitor.expired else _made_admissible(program, solution, monitor)


def _scored(program: ReducedProgram, B: Blocks, lower: float, residual: float) -> Solution:
    atoms = program.measure(B), program.at_covariance, program.at_aronow_samii
    value, base, young = (program.combine(values)[0] for values in atoms)
    lower = max(lower, base)
    surplus = max(value - lower, 0) + 4 * np.finfo(float).eps * base
    excess = max(value - base, program.floor * (young - base), 1e-8 * young, 1e-300)
    return Solution(B, None, value, lower, residual, float(surplus / excess))


def _by_splitting(program: ReducedProgram, monitor: Monitor) -> Solution:
    start = [frobenius.solve(piece, monitor)[0] for piece in program.pieces]
    young = [piece.aronow_samii for piece in program.pieces]
    best = min((_scored(program, B, 0.0, 0.0) for B in (start, young)), key=lambda s: s.value)
    if best.gap <= monitor.tolerance or monitor.expired:
        return best
    for state in splitting(program, start, monitor):
        B, residual = state.bound()
        lower = max(best.lower, state.lower_limit(program.measure(B)))
        found = _scored(program, B, lower, residual)
        best = (
            found if found.value <= best.value else _scored(program, best.B, lower, best.residual)
        )
        if best.gap <= monitor.tolerance:
            break
    return best


def _made_admissible(program: ReducedProgram, solution: Solution, monitor: Monitor) -> Solution:
    """A norm hardly sees the smaller eigenvalues, so remove what slack they can spare."""
    test, B, admissible = Monitor(_SLIVER / 4, monitor.deadline), [], True
    for piece, entries in zip(program.pieces, solution.B, strict=True):
        for _ in range(3):
            found = removable(piece, entries, False, test)
            if spare := (found.lower > found.allowed).any():
                entries = piece.repair(found.remaining)[0]
            left = found.upper - spare * found.lower
            allowed = _SLIVER * piece.orbits.traces(entries - piece.A)
            if (proved := (left <= np.maximum(allowed, 0)).all()) or not spare:
                break
        B.append(entries)
        admissible &= bool(proved)
    tight = _scored(program, B, solution.lower, solution.residual)
    if not tight.can_replace(solution, monitor.tolerance):
        return solution
    return replace(tight, admissible=admissible)
