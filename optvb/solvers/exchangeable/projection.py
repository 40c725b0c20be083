"""Project on the valid slacks, by a semismooth Newton method that runs on every kind at once.

The slack is VNVᵀ with 0 ⪯ N ⪯ top · I. The N nearest to C for which A + VNVᵀ is zero on Ω is
C + VᵀYV with its eigenvalues clipped, for the Y on Ω that minimizes a smooth convex function. Since
distances are those of the whole matrix, every cone gets the same Y and is as accurate as the rest,
however little it weighs. Each kind has its own step lengths and its own conjugate gradients.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from designs.arrays import Bools, Floats
from optvb.solvers.exchangeable.orbits import Orbits, compose, eigh, flat, row_sums
from optvb.solvers.linalg import blas_threads
from optvb.solvers.monitor import Monitor
from optvb.solvers.program import BlockDiagonal

SETTLED = 1e-12
_MAX_STEPS = 100
_MAX_BACKTRACKS = 15
_MAX_PRODUCTS = 100
_MAX_STALLS = 6
_EPSILON = float(np.finfo(float).eps)


class Constraints:
    """A and Ω on some orbits. A vector y, with a number for each pair of orbits, stands for Y."""

    def __init__(self, orbits: Orbits, A: Floats, hidden: Bools) -> None:
        self.orbits, self.A, self.hidden = orbits, A, hidden
        self.A_cones = orbits.cones(A)
        chosen = np.flatnonzero(hidden & (orbits.rows <= orbits.columns))
        spread = orbits.spread.tocsc()
        K = spread[:, chosen] + spread[:, orbits.mirror[chosen]]
        # Each y is then the largest change that it makes in any cone.
        largest = abs(K).max(axis=0).toarray()
        self._K = sparse.csr_array(K @ sparse.diags_array(1 / largest))
        self._adjoint = sparse.csr_array(self._K.T @ sparse.diags_array(orbits.weights))
        self._squares = self._adjoint.multiply(self._K.T)
        self.lengths = self._squares.sum(axis=1)
        self.kind = orbits.kind_of(orbits.rows[chosen])
        self.a = self.gather(self.A_cones)
        self.variances = orbits.scales(A) * orbits.sizes
        """For each class, the size of A in its cones."""

    def matrix(self, y: Floats) -> BlockDiagonal:
        return self.orbits.stacks(self._K @ y)

    def entries(self, y: Floats) -> Floats:
        return np.where(self.hidden, self.orbits.entries(self.matrix(y)), 0.0)

    def gather(self, cones: BlockDiagonal) -> Floats:
        """The gradient of ⟨Y, M⟩ in y."""
        return self._adjoint @ flat(cones)

    def curvature(self, cones: BlockDiagonal) -> Floats:
        """The second derivative of ½⟨Y ∘ Y, M⟩ in each y."""
        return self._squares @ flat(cones)

    def dot(self, left: Floats, right: Floats) -> Floats:
        """For each kind, an inner product of two such vectors."""
        return np.bincount(self.kind, left * right, self.orbits.kinds)

    @property
    def aronow_samii(self) -> Floats:
        return self.orbits.young(self.A, self.hidden, np.ones(len(self.variances)))

    def repair(self, S: Floats) -> tuple[Floats, float]:
        """The entries of a valid bound near A + S, for S ⪰ 0, and the scaled residual on Ω."""
        orbits = self.orbits
        B = self.A + S
        roots = np.sqrt(orbits.scales(self.A, B))
        residuals = (B / roots[orbits.rows] / roots[orbits.columns])[self.hidden]
        # Rounding the entries of a cluster moves its eigenvalues by its size times as much.
        B[orbits.diagonal] *= 1 + 8 * _EPSILON * (orbits.sizes - 1)
        return orbits.young(B, self.hidden, 1 / roots), float(np.abs(residuals).max(initial=0))


def each_piece(
    pieces: list[Constraints], monitor: Monitor
) -> Iterator[tuple[Constraints, Monitor]]:
    """Each piece with its own monitor. Progress is reported as they are used up."""
    for done, piece in enumerate(pieces):
        with blas_threads(piece.orbits.members[0].shape[1]):
            yield piece, monitor.part(done, 1, len(pieces))
        monitor.report((done + 1) / len(pieces))


@dataclass(frozen=True)
class Projection:
    constraints: Constraints
    C: BlockDiagonal
    V: BlockDiagonal | None = None
    """None stands for the identity."""
    top: float = math.inf
    a: Floats | None = None
    """What stands in for A on Ω, as `gather` gives it."""

    def solve(
        self, y: Floats, monitor: Monitor, goal: float = SETTLED, limit: int = _MAX_STEPS
    ) -> "Projected":
        """At most `limit` Newton steps from y, until the scaled residuals are below `goal`."""
        point, caution = Projected(self, y), np.full(self.constraints.orbits.kinds, 1e-2)
        record, stalls = point.errors, np.zeros(len(caution))
        for _ in range(limit):
            active = (point.errors > goal) & (stalls < _MAX_STALLS)
            if not active.any() or monitor.expired:
                break
            following, lengths = point.step(caution, active, goal)
            caution *= np.where(lengths == 1, 0.2, 4)
            fell = following.value < point.value - point.noise
            stalls = np.where(fell | (following.errors < 0.7 * record), 0, stalls + 1)
            point, record = following, np.minimum(record, following.errors)
        return point


class Projected:
    """A Y, and the slack that goes with it."""

    def __init__(self, projection: Projection, y: Floats) -> None:
        self.projection, self.y = projection, y
        constraints, V = projection.constraints, projection.V
        Y = constraints.matrix(y)
        pressed = Y if V is None else [v.mT @ m @ v for v, m in zip(V, Y, strict=True)]
        self.values, self.vectors = zip(*map(eigh, map(np.add, projection.C, pressed)), strict=True)
        self.P = self.vectors if V is None else tuple(map(np.matmul, V, self.vectors))
        self.kept = [np.clip(values, 0, projection.top) for values in self.values]
        self.S = list(map(compose, self.kept, self.P))
        a = constraints.a if projection.a is None else projection.a
        self.gradient = constraints.gather(self.S) + a
        sizes = (
            constraints.variances[rows] + S.diagonal(axis1=1, axis2=2)
            for rows, S in zip(constraints.orbits.members, self.S, strict=True)
        )
        radius = np.sqrt(constraints.curvature(list(map(_outer, sizes)))) * np.sqrt(
            constraints.lengths
        )
        residuals = self.gradient / radius
        self.errors = np.sqrt(constraints.dot(residuals, residuals))

        total, pairs = constraints.orbits.total, list(zip(self.values, self.kept, strict=True))
        self.value = total(n * (x - n / 2) for x, n in pairs) + constraints.dot(y, a)
        size = np.sqrt(total(x**2 for x, _ in pairs)) * np.sqrt(total(n**2 for _, n in pairs))
        self.noise = 16 * _EPSILON * (size + constraints.dot(abs(y), abs(a)))

    @property
    def slack(self) -> Floats:
        """The entries of VNVᵀ."""
        return self.projection.constraints.orbits.entries(self.S)

    @property
    def dual(self) -> Floats:
        """Without V or a top: the entries of Z ⪰ 0, the part that was clipped."""
        parts = map(compose, map(np.subtract, self.kept, self.values), self.vectors)
        return self.projection.constraints.orbits.entries(parts)

    @property
    def N(self) -> BlockDiagonal:
        return list(map(compose, self.kept, self.vectors))

    def step(self, caution: Floats, active: Bools, goal: float) -> tuple["Projected", Floats]:
        """The next point, and how far along its Newton direction each kind went."""
        constraints = self.projection.constraints
        direction = self._direction(caution, active, goal)
        slope, lengths = constraints.dot(self.gradient, direction), np.ones(len(active))
        for attempt in range(_MAX_BACKTRACKS + 1):
            trial = Projected(self.projection, self.y + lengths[constraints.kind] * direction)
            rise = trial.value - self.value
            failed = ~(rise <= 1e-4 * lengths * slope + self.noise)
            if not failed.any():
                break
            drop = -(lengths * slope)[failed]
            shorter = np.clip(_ratio(drop, 2 * (rise[failed] + drop)), 0.1, 0.5)
            lengths[failed] *= shorter if attempt < _MAX_BACKTRACKS - 1 else 0
        return trial, lengths

    def _direction(self, caution: Floats, active: Bools, goal: float) -> Floats:
        constraints, kind = self.projection.constraints, self.projection.constraints.kind
        parts = list(zip(self.P, map(_slopes, self.values, self.kept), strict=True))
        diagonal = constraints.curvature([P**2 @ W @ (P**2).mT for P, W in parts])
        most = constraints.curvature([_outer(row_sums(P**2)) for P in self.P])
        ridge = (caution * np.minimum(self.errors, 1))[kind] * most + 1e-300

        def apply(x: Floats) -> Floats:
            turned = zip(parts, constraints.matrix(x), strict=True)
            cones = [P @ (W * (P.mT @ X @ P)) @ P.mT for (P, W), X in turned]
            return constraints.gather(cones) + ridge * x

        accuracy = np.clip(np.maximum(self.errors, _ratio(0.1 * goal, self.errors)), 1e-4, 1e-2)
        target = -self.gradient * (active[kind] & (most > 0))
        return _conjugate_gradients(constraints, apply, target, diagonal + ridge, accuracy)


def _outer(rows: Floats) -> Floats:
    return rows[:, :, None] * rows[:, None, :]


def _slopes(values: Floats, kept: Floats) -> Floats:
    """The divided differences of clipping."""
    apart = values[:, :, None] - values[:, None, :]
    slopes = np.repeat((values == kept)[:, :, None], values.shape[1], axis=2).astype(float)
    return np.divide(kept[:, :, None] - kept[:, None, :], apart, out=slopes, where=apart != 0)


def _conjugate_gradients(
    constraints: Constraints,
    apply: Callable[[Floats], Floats],
    residual: Floats,
    diagonal: Floats,
    accuracy: Floats,
) -> Floats:
    """Solve one system for each kind, side by side."""
    solution, direction = np.zeros_like(residual), residual / diagonal
    size = constraints.dot(residual, direction)
    goal = accuracy**2 * size
    for _ in range(_MAX_PRODUCTS):
        if not (going := size > goal).any():
            break
        image = apply(direction)
        step = _ratio(size * going, constraints.dot(direction, image))[constraints.kind]
        solution += step * direction
        residual = residual - step * image
        previous, size = size, constraints.dot(residual, residual / diagonal)
        direction = (
            residual / diagonal + _ratio(size * going, previous)[constraints.kind] * direction
        )
    return solution


def _ratio(top: Floats | float, bottom: Floats) -> Floats:
    """A quotient, or zero where the divisor is not positive."""
    return np.divide(top, bottom, out=np.zeros(bottom.shape), where=bottom > 0)
