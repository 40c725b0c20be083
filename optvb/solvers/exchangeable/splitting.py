"""Any function of Schatten norms, by Douglas–Rachford splitting with Anderson acceleration.

As in `solvers.splitting`, the objective is replaced by c · tr B + Σ ½μᵢ‖B‖ᵢ², whose weights follow
its gradient. Each norm takes proximal steps on a copy of B's cones, and a projection on the valid
bounds ties the copies together. The trace and the Frobenius norm fit into that projection.

An operator norm presses hard on a few kinds and not at all on the rest, so each kind has its own
step size 1/ρ.
"""

import math
from collections.abc import Iterator
from itertools import count, cycle

import numpy as np

from designs.arrays import Floats
from optvb.solvers.anderson import Anderson
from optvb.solvers.exchangeable.anderson import SideBySide
from optvb.solvers.exchangeable.orbits import compose, eigh, flat, multiplicities, norm, pieces
from optvb.solvers.exchangeable.program import ReducedProgram
from optvb.solvers.exchangeable.projection import SETTLED, Projection
from optvb.solvers.exchangeable.prox import shrink
from optvb.solvers.monitor import Monitor
from optvb.solvers.program import BlockDiagonal

_PATIENCE = 400
"""Iterations without halving the error, after which the solver gives up."""
_STALLED = 30
_RHO_RANGE = (1e-2, 1e12)


def splitting(program: ReducedProgram, start: BlockDiagonal, monitor: Monitor) -> Iterator["State"]:
    """The iteration's state, whenever it is worth judging. It begins from a valid bound."""
    state = State(program, flat(start), monitor)
    # Extrapolating all kinds together suits a cap that still moves, and each alone one that stays.
    mixers: Iterator[Anderson | SideBySide] = cycle((Anderson(state.point), SideBySide(state.kind)))
    mixer = next(mixers)
    goal, record, recorded, due = 10 * monitor.tolerance, math.inf, 0, 3
    for iteration in count(1):
        step = state.step()
        monitor.approach(state.error, monitor.tolerance / 10)
        if state.error < record / 2:
            record, recorded = state.error, iteration
        last = monitor.expired or iteration > recorded + _PATIENCE
        if state.error <= goal or last or iteration % 10 == 0:
            yield state
            if last:
                return
            goal = min(goal, state.error / 4)
        if iteration > recorded and (iteration - recorded) % _STALLED == 0:
            mixer = next(mixers)
            mixer.reset()
        if iteration == due:
            due += 3 + iteration // 10
            if state.retune():
                mixer.reset()
                continue
        metric = np.sqrt(state.cells * state.rho[state.kind])
        state.point = mixer.advance(state.point * metric, step * metric) / metric


class State:
    """The point has a row for each norm with a copy. A row holds the cells of all cones."""

    def __init__(self, program: ReducedProgram, start: Floats, monitor: Monitor) -> None:
        self.program, self.orbits, self.monitor = program, program.orbits, monitor
        stacks = [M for piece in program.pieces for M in piece.A_cones]
        self.A = flat(stacks)
        self.identity = flat(
            np.broadcast_to(np.eye(M.shape[1], dtype=bool), M.shape) for M in stacks
        )
        self.cells = flat(piece.weights for piece in self.orbits)
        """How often each cell occurs."""
        self.counts = multiplicities(self.orbits)
        firsts = np.cumsum([0, *(piece.kinds for piece in self.orbits)])
        self.kind = flat(o.kind_of(o.rows) + k for o, k in zip(self.orbits, firsts, strict=False))
        self.p = np.array([atom.p for atom in program.atoms])
        hard = (self.p != 1) & (self.p != 2)
        self.has_copy = hard if hard.any() else self.p == 2

        self.B = flat(piece.spread @ part for piece, part in pieces(self.orbits, start))
        self.point = np.tile(self.B, (self.has_copy.sum(), 1))
        self.values = program.measure([start])
        self.size = max(self._length(self.B - self.A), 1e-3 * self._length(self.B))
        slopes = program.combine(self.values)[1]
        # Scaled so that the objective's excess is ‖S‖², which makes 1 a fair step size.
        excess = max(slopes @ (self.values - program.least), 1e-2 * slopes @ self.values)
        self.unit = self.size**2 / excess
        self.weights, self.rho = self._wanted(), np.ones(firsts[-1])
        self.y = [np.zeros(len(piece.a)) for piece in program.pieces]
        self.error = 1.0
        self.anchor: tuple[Floats, ...] = ()

    def _lengths(self, rows: Floats) -> Floats:
        """For each kind, the Frobenius norm of one or more rows."""
        return np.sqrt(np.bincount(self.kind, np.atleast_2d(rows**2).sum(axis=0) * self.cells))

    def _length(self, rows: Floats) -> float:
        return math.sqrt(np.sum(rows**2 @ self.cells))

    def _wanted(self) -> Floats:
        """The weights that give the stand-in the objective's gradient at the current values."""
        slopes = self.unit * self.program.combine(self.values)[1]
        return np.maximum(slopes / np.where(self.p == 1, 1, self.values), 1e-200)

    def step(self) -> Floats:
        """Evaluate the copies at the current point, and return the plain step from it."""
        drops = np.array(list(map(self._drop, self.point, np.flatnonzero(self.has_copy).tolist())))
        rho = self.rho[self.kind]
        self.copies, self.G = self.point - drops, rho * drops
        linear, quadratic = (self.weights[~self.has_copy & (self.p == p)].sum() for p in (1, 2))
        self.stiffness = len(self.point) * rho + quadratic
        pull = rho * (self.copies - drops).sum(axis=0) - linear * self.identity
        self.C = pull / self.stiffness - self.A
        self._project(max(1e-3 * min(self.error, 1), SETTLED))
        step = self.B - self.copies
        moved = self._length(rho * step) / (self._length(self.G) or self.size)
        self.error = max(self._length(step) / self.size, moved)
        return step

    def _drop(self, row: Floats, atom: int) -> Floats:
        """What a norm's proximal step takes from a copy."""
        spectra = [eigh(M) for piece, part in pieces(self.orbits, row) for M in piece.stacks(part)]
        values = np.maximum(flat(values for values, _ in spectra), 0)
        p, least = self.p[atom], self.program.least[atom]
        weights = self.weights[atom] / self.rho[self.kind[self.identity]]
        shrunk = shrink(values, self.counts, p, weights, self.values[atom])
        if math.isinf(p):  # no valid bound is lower, so it is of no use to press further
            shrunk = np.maximum(shrunk, np.minimum(values, least))
        self.values[atom] = max(norm(shrunk, self.counts, p), least)
        drops = np.split(values - shrunk, np.cumsum([values.size for values, _ in spectra])[:-1])
        return flat(
            compose(drop.reshape(values.shape), vectors)
            for drop, (values, vectors) in zip(drops, spectra, strict=True)
        )

    def _project(self, goal: float) -> None:
        parts = zip(self.program.pieces, pieces(self.orbits, self.C), self.y, strict=True)
        self.projected = [
            Projection(piece, orbits.stacks(C)).solve(y, self.monitor, goal)
            for piece, (orbits, C), y in parts
        ]
        self.y = [point.y for point in self.projected]
        self.B = self.A + flat(S for point in self.projected for S in point.S)

    def retune(self) -> bool:
        """Update the weights and the step sizes, if any is far enough off."""
        self.values[self.p == 1] = (self.cells * self.B)[self.identity].sum()
        self.values[self.p == 2] = self._length(self.B)
        change = np.log(self._wanted() / self.weights)
        change -= change[np.argmax(self.weights * self.values ** np.where(self.p == 1, 1, 2))]
        rho, self.anchor = self._balanced(), (self.copies, self.G)
        if np.abs(change).max() <= np.clip(self.error, 1e-4, 0.1) and (rho == self.rho).all():
            return False
        self.weights, self.rho = self.weights * np.exp(0.75 * np.clip(change, -2.5, 2.5)), rho
        self.point = self.copies + self.G / rho[self.kind]
        return True

    def _balanced(self) -> Floats:
        """Each ρ, moved toward the ratio of how far its dual and its primal have gone."""
        if not self.anchor:
            return self.rho
        primal, dual = map(self._lengths, map(np.subtract, (self.copies, self.G), self.anchor))
        noise = 1e-9 * self._lengths(self.B) + 1e-300
        factor = np.sqrt(np.clip((dual / self.rho + noise) / (primal + noise), 1 / 25, 25))
        return np.clip(self.rho * np.where((factor > 1 / 3) & (factor < 3), 1, factor), *_RHO_RANGE)

    def bound(self) -> tuple[BlockDiagonal, float]:
        """The entries of the valid bound at the last step, and its residual."""
        self._project(SETTLED)
        found = [point.projection.constraints.repair(point.slack) for point in self.projected]
        return [B for B, _ in found], max(residual for _, residual in found)

    def lower_limit(self, values: Floats) -> float:
        """A proven lower limit on the objective, which is best near these values of its atoms."""
        copied = iter(self.G)
        G = (
            next(copied) if has_copy else weight * (self.identity if p == 1 else self.B)
            for has_copy, weight, p in zip(self.has_copy, self.weights, self.p, strict=True)
        )
        entries = [flat(o.entries([part]) for o, part in pieces(self.orbits, row)) for row in G]
        Z = self.stiffness * flat(point.dual for point in self.projected)
        return self.program.limit_from(Z, entries, values)
