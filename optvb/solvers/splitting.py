"""Any built-in objective, by Douglas–Rachford splitting with Anderson acceleration.

The objective is replaced by ⟨S, W⟩ + Σ ½μᵢ‖B‖ᵢ², whose weights follow its gradient as the iteration
settles. Each hard part works on its own copy, at one eigendecomposition a step: the cone S ⪰ 0, the
cone T = tI − B ⪰ 0 of an operator norm t, and every other norm but Frobenius's. A least-squares
step under the constraint on Ω ties the copies together.

An operator norm or a target makes the dual Z huge in a few directions, where plain splitting
crawls. So the cones' copies are DSD and DTD, for a D that follows Z in those directions.
"""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from designs.arrays import Floats
from optvb.solvers.anderson import Anderson
from optvb.solvers.linalg import eigh
from optvb.solvers.metric import Metric
from optvb.solvers.monitor import Monitor
from optvb.solvers.program import BlockDiagonal, Candidate, Linear, Norm, Program, inner
from optvb.solvers.prox import norms, shrink

_PATIENCE = 800
"""Iterations without halving the error, after which the solver gives up."""
_CHEAP_ORDER = 100
_SINGLE_FLOOR = 1e-5
_MOST_STRETCHED = 100
_OUTLIER = 3.0


def splitting(program: Program, start: BlockDiagonal, monitor: Monitor) -> Iterator[Candidate]:
    """Ever better candidates, beginning from a valid bound."""
    state = _State(program, start)
    mixer = Anderson(state.point)
    goal, slack = 20 * monitor.tolerance, math.sqrt(monitor.tolerance) / 10
    record, recorded = math.inf, 0
    for iteration in count(1):
        step = state.step()
        error = state.error
        monitor.approach(error, monitor.tolerance / 10)
        if error < record / 2:
            record, recorded = error, iteration
        last = monitor.expired or iteration > recorded + _PATIENCE or error < 1e-13
        if error <= goal or last or iteration % 100 == 0:
            yield state.candidate()
            if last:
                return
            goal, slack = min(goal, error / 2), slack / 5
        if iteration % (5 if iteration <= 30 else 10) == 0 and state.retune(iteration, slack):
            mixer.reset()
        else:
            state.point = mixer.advance(state.point, step)


class _State:
    """The iteration's point has one flat row for each cone, then one for each other copy."""

    def __init__(self, program: Program, start: BlockDiagonal) -> None:
        self.program = program
        self.cuts = np.cumsum([A.size for A in program.A])[:-1]
        every = [atom for atom in program.atoms if isinstance(atom, Norm)]
        self.frobenius = [atom for atom in every if atom.p == 2]
        self.operator = next((a for a in every if math.isinf(a.p) and not a.entrywise), None)
        self.others = [atom for atom in every if atom.p != 2 and atom is not self.operator]
        self.cones = 1 if self.operator is None else 2
        self.values = program.measure(start)
        scales = np.concatenate([block.diagonal() for block in start])
        single = max(map(len, start)) > _CHEAP_ORDER and scales.max() < 1e3 * np.median(scales)
        self.dtype = np.float32 if single else np.float64

        S = list(map(np.subtract, start, program.A))
        self.size = math.sqrt(max(inner(S, S), 1e-6 * inner(start, start)))
        slopes = program.combine(self.values)[1]
        # Scaled so that the objective's excess is ‖S‖², which makes 1 a fair step size.
        excess = slopes @ (self.values - program.at_covariance)
        self.unit = self.size**2 / max(excess, 1e-2 * slopes @ self.values, 1e-300)
        self.rho = 1.0
        self.anchor: tuple[Floats, ...] = ()
        self.metrics = [Metric(np.zeros((len(A), 0)), np.zeros(0)) for A in program.A]
        self.weights = self._wanted()
        self._prepare()
        t = 0.0 if self.operator is None else self.values[program.atoms.index(self.operator)]
        self.point = self._copies_of(S, t)

    def blocks(self, row: Floats) -> BlockDiagonal:
        parts = np.split(row, self.cuts)
        return [part.reshape(A.shape) for part, A in zip(parts, self.program.A, strict=True)]

    def _by_block(self, rows: Floats) -> Iterator[tuple[Floats, ...]]:
        return zip(*map(self.blocks, rows), strict=True)

    def _wanted(self) -> Floats:
        """The weights that give the stand-in the objective's gradient at the current values."""
        slopes = self.unit * self.program.combine(self.values)[1]
        is_norm = [isinstance(atom, Norm) for atom in self.program.atoms]
        return np.maximum(slopes / np.where(is_norm, self.values, 1), 1e-200)

    def _prepare(self) -> None:
        """What the least-squares step needs, for the current weights, metric and step size."""
        program = self.program
        self.weight = dict(zip(program.atoms, self.weights.tolist(), strict=True))
        self.linear = {atom: c for atom, c in self.weight.items() if isinstance(atom, Linear)}
        curvature = sum(self.weight[atom] for atom in self.frobenius) / self.rho
        self.plain = curvature + len(self.others)
        self.fixed, self.response, self.stretched = [], [], []
        self.stiffness = 0.0 if self.operator is None else self.weight[self.operator] / self.rho
        parts = program.A, program.pairs, program.target(self.linear), self.metrics
        for A, pairs, W, metric in zip(*parts, strict=True):
            self.fixed.append(-W / self.rho - self.plain * A)
            if self.operator is not None:
                D2, D4, DAD = metric.power(2), metric.power(4), metric.around(A)
                self.fixed[-1] -= metric.around(DAD)
                response = metric.solve(D4, self.plain, 2, pairs, np.zeros(len(pairs)))
                self.stiffness += np.trace(D4) - np.vdot(D4, response)
                self.response.append(response)
                self.stretched.append((D2, DAD))

    def _copies_of(self, S: BlockDiagonal, t: float) -> Floats:
        rows = np.empty((self.cones + len(self.others), sum(block.size for block in S)))
        for k, out in enumerate(self._by_block(rows)):
            out[0][:] = self.metrics[k].around(S[k])
            if self.operator is not None:
                D2, DAD = self.stretched[k]
                out[1][:] = t * D2 - DAD - out[0]
            for copy in out[self.cones :]:
                np.add(self.program.A[k], S[k], out=copy)
        return rows

    def step(self) -> Floats:
        """Evaluate the copies at the current point, and return the plain step from it."""
        self.copies = np.empty_like(self.point)
        self.factors = [self._project(row) for row in range(self.cones)]
        self.measured = {
            atom: self._shrink(atom, row) for row, atom in enumerate(self.others, self.cones)
        }
        self.anchor = self.anchor or (self.copies, self.point - self.copies)
        S, load = [], 0.0
        for k, reflected in enumerate(self._by_block(2 * self.copies - self.point)):
            A, pairs, metric = self.program.A[k], self.program.pairs[k], self.metrics[k]
            X = metric.around(reflected[0] - reflected[1] if self.cones == 2 else reflected[0])
            X = X + self.fixed[k]
            for copy in reflected[self.cones :]:
                X += (copy + copy.T) / 2
            S.append(metric.solve(X, self.plain, self.cones, pairs, pairs.of(A)))
            if self.operator is not None:
                D2, DAD = self.stretched[k]
                load += np.vdot(D2, DAD) + np.vdot(D2, reflected[1]) + np.trace(S[k])
                load += (S[k] @ metric.E * metric.E).sum(axis=0) @ (metric.d**4 - 1)
        t = 0.0
        if self.operator is not None:
            t = self.measured[self.operator] = load / self.stiffness
            for block, response in zip(S, self.response, strict=True):
                block += t * response
        self.S = S
        step = self._copies_of(S, t)
        step -= self.copies
        self.error = float(np.linalg.norm(step)) / self.size * max(self.rho, 1)
        return step

    def _project(self, row: int) -> tuple[BlockDiagonal, BlockDiagonal]:
        """Project a row on the cone; return factors of its positive and its negative part."""
        positive, negative = [], []
        for block, out in zip(
            self.blocks(self.point[row]), self.blocks(self.copies[row]), strict=True
        ):
            values, vectors = eigh(block.astype(self.dtype))
            split = np.searchsorted(values, 0)
            vectors *= np.sqrt(np.abs(values))
            U, V = vectors[:, :split], vectors[:, split:]
            out[:] = V @ V.T if V.shape[1] < 2 * split else block + U @ U.T
            positive.append(V)
            negative.append(U)
        return positive, negative

    def _shrink(self, atom: Norm, row: int) -> float:
        """Take a norm's proximal step on a row; return the norm of the result."""
        weight = self.weight[atom] / self.rho
        self.copies[row] = self.point[row]
        outs = self.blocks(self.copies[row])
        if atom.entrywise:
            for out in outs:
                out[:] = shrink(out, atom.p, weight)
            return atom.of(outs)
        spectra = [eigh(out.astype(self.dtype)) for out in outs]
        values = np.maximum(np.concatenate([values for values, _ in spectra]), 0, dtype=float)
        shrunk = shrink(values[None], atom.p, weight)[0]
        drops = np.split(values - shrunk, np.cumsum([len(out) for out in outs])[:-1])
        for out, (_, vectors), drop in zip(outs, spectra, drops, strict=True):
            factor = vectors[:, drop > 0] * np.sqrt(drop[drop > 0]).astype(self.dtype)
            out -= factor @ factor.T
        return float(norms(shrunk, atom.p))

    def _unstretched(self, cone: int) -> tuple[BlockDiagonal, BlockDiagonal]:
        """Factors of a cone's variable and of its dual, in the problem's own coordinates."""
        positive, negative = self.factors[cone]
        return (
            [metric.times(V, -1) for metric, V in zip(self.metrics, positive, strict=True)],
            [
                m.times(U, 1) * math.sqrt(self.rho)
                for m, U in zip(self.metrics, negative, strict=True)
            ],
        )

    def candidate(self) -> Candidate:
        rows = self.rho * (self.point[self.cones :] - self.copies[self.cones :])
        G = {atom: self.blocks(row) for atom, row in zip(self.others, rows, strict=True)}
        for atom in self.frobenius:
            G[atom] = [
                self.weight[atom] * (A + S) for A, S in zip(self.program.A, self.S, strict=True)
            ]
        if self.operator is not None:
            G[self.operator] = [U @ U.T for U in self._unstretched(1)[1]]
        return Candidate(*self._unstretched(0), G, self.linear)

    def retune(self, iteration: int, slack: float) -> bool:
        """Update the weights, the metric and the step size, if any is far enough off.

        The gap is quadratic in the weights' error, so they may be off by the share `slack`.
        """
        program = self.program
        if self.error < _SINGLE_FLOOR:
            self.dtype = np.float64
        B = list(map(np.add, program.A, self.S))
        for k, atom in enumerate(program.atoms):
            if isinstance(atom, Linear):
                self.values[k] = max(inner(atom.W, self.S), 0) + atom.offset
            else:
                value = self.measured[atom] if atom in self.measured else atom.of(B)
                self.values[k] = max(value, program.least[k])
        change = np.log(self._wanted() / self.weights)
        change -= change[np.argmax(self.weights * self.values)]
        reweigh = np.abs(change).max() > max(self.error, slack)
        restretch = iteration % (10 if iteration <= 30 else 20 if iteration <= 200 else 100) == 0
        if not (reweigh or restretch):
            return False
        if reweigh:
            self.weights = self.weights * np.exp(0.75 * np.clip(change, -2.5, 2.5))
        old, cones = self.rho, [self._unstretched(cone) for cone in range(self.cones)]
        if restretch:
            self._restretch(*cones[0])
        self._prepare()
        plain = slice(self.cones, None)
        self.point[plain] = self.copies[plain] + old / self.rho * (
            self.point[plain] - self.copies[plain]
        )
        for cone, (positive, negative) in enumerate(cones):
            for out, metric, V, U in zip(
                self.blocks(self.point[cone]), self.metrics, positive, negative, strict=True
            ):
                V, U = metric.times(V, 1), metric.times(U, -1)
                out[:] = V @ V.T - U @ U.T / self.rho
        return True

    def _restretch(self, V: BlockDiagonal, U: BlockDiagonal) -> None:
        """Match the step size to how far the dual has moved against the primal, and D to Z."""
        (copies, duals), self.anchor = self.anchor, ()
        primal = np.linalg.norm(self.copies - copies)
        dual = np.linalg.norm(self.point - self.copies - duals)
        slack = np.concatenate([np.square(factor).sum(axis=0) for factor in V])
        if min(primal, dual) > 0:
            self.rho *= math.sqrt(np.clip(dual / primal, 1 / 25, 25))
        usual = self.rho * (np.median(slack) if slack.size else self.size)
        self.metrics = []
        for factor in U:
            values, vectors = eigh(factor.T @ factor)
            threshold = max(_OUTLIER * usual, values[:-_MOST_STRETCHED].max(initial=1e-300))
            large = np.flatnonzero(values > threshold)[::-1]
            E = np.linalg.qr(factor @ vectors[:, large])[0]
            self.metrics.append(Metric(E, np.sqrt(np.minimum(values[large] / threshold, 1e4))))
