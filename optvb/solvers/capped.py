"""A linear objective plus an operator norm, by an interior-point method with two cones.

It minimizes ⟨S, W⟩ + γt with S ⪰ 0 and T = tI − A − S ⪰ 0. The duals are Z and G, with
Z = W + G − Y and tr G = γ. Nothing here has curvature, which is what splitting needs.

Under Nesterov–Todd scalings P, the Hessian in S is P_S ⊗ P_S + P_T ⊗ P_T. In a basis X that
diagonalizes both, its inverse multiplies entries by 1 / (1 + dᵢdⱼ). Conjugate gradients solve the
Newton system on Ω, preconditioned by a short sum of products that approximates that kernel.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from designs.arrays import Floats
from optvb.solvers.barrier import MAX_ITERATIONS, advance, centring, factored_schur, reach
from optvb.solvers.linalg import CHEAP_ORDER, conjugate_gradients, eigh
from optvb.solvers.monitor import Monitor
from optvb.solvers.pairs import Pairs
from optvb.solvers.program import BlockDiagonal, inner

_NODE_RATIO = 20.0
_EIGH_RANGE = 1e5


def capped(
    A: BlockDiagonal, W: BlockDiagonal, gamma: float, pairs: list[Pairs], monitor: Monitor
) -> Iterator[tuple[BlockDiagonal, BlockDiagonal, BlockDiagonal]]:
    """Ever better Cholesky factors of S and Z, with G."""
    blocks = _start(A, W, gamma, pairs)
    top = max(np.linalg.eigvalsh(part)[-1] for part in A)
    # Where a further step or two cost nothing, they leave thinner slivers of slack.
    goal = monitor.tolerance / (200 if max(map(len, A)) <= CHEAP_ORDER else 2)

    def answer() -> tuple[BlockDiagonal, BlockDiagonal, BlockDiagonal]:
        V, U, G = zip(*((b.slack.X_root, b.slack.Z_root, b.room.Z) for b in blocks), strict=True)
        return list(V), list(U), list(G)

    for _ in range(MAX_ITERATIONS):
        gap = sum(block.slack.gap + block.room.gap for block in blocks)
        t = blocks[0].room.X[0, 0] + blocks[0].slack.X[0, 0] + A[0][0, 0]
        excess = inner(W, [block.slack.X for block in blocks]) + gamma * (t - top)
        error = gap / max(excess, 1e-3 * gamma * top)
        monitor.approach(error, monitor.tolerance / 2)
        if monitor.expired or error < 1e-11:
            break
        if error <= goal:
            yield answer()
            goal = error / 2
        try:
            blocks = _iterate(blocks, gap)
        except np.linalg.LinAlgError:  # rounding has the last word; the proof judges what we have
            break
    yield answer()


@dataclass(frozen=True)
class _Cone:
    """A definite primal matrix X and its dual Z, with their Cholesky factors."""

    X: Floats
    X_root: Floats
    Z: Floats
    Z_root: Floats

    @classmethod
    def of(cls, X: Floats, Z: Floats) -> "_Cone":
        return cls(X, np.linalg.cholesky(X), Z, np.linalg.cholesky(Z))

    @property
    def gap(self) -> float:
        return float(np.vdot(self.X, self.Z))


@dataclass(frozen=True)
class _Block:
    a: Floats
    pairs: Pairs
    slack: _Cone
    """S and Z."""
    room: _Cone
    """T and G."""

    def missing(self) -> Floats:
        return -self.a - self.pairs.of(self.slack.X)


def _start(A: BlockDiagonal, W: BlockDiagonal, gamma: float, pairs: list[Pairs]) -> list[_Block]:
    """A point near the central path, feasible except on Ω."""
    order = sum(map(len, A))
    a = [p.of(part) for p, part in zip(pairs, A, strict=True)]
    G = [gamma / order * np.eye(len(part)) for part in A]
    Z = list(map(np.add, W, G))
    young = sum(
        p.sum_at(abs(x), abs(x)) @ z.diagonal() for p, x, z in zip(pairs, a, Z, strict=True)
    )
    mu = (2 * young + gamma * max(np.abs(part).sum(axis=1).max() for part in A)) / order
    t = 3 * mu * order / gamma
    S = [mu * np.linalg.inv(z) for z in Z]
    S = [(s + s.T) / 2 for s in S]
    return [
        _Block(
            a[k],
            pairs[k],
            _Cone.of(S[k], Z[k]),
            _Cone.of(t * np.eye(len(S[k])) - A[k] - S[k], G[k]),
        )
        for k in range(len(A))
    ]


class _Scaling:
    """R and F = R⁻¹ with FXFᵀ = RᵀZR = diag(values), and P = FᵀF."""

    def __init__(self, cone: _Cone) -> None:
        product = cone.Z_root.T @ cone.X_root
        squares, Q = eigh(product.T @ product)
        if squares[0] <= 0:
            raise np.linalg.LinAlgError("the scaling is singular")
        self.values = np.sqrt(squares)
        self.R = cone.X_root @ (Q / np.sqrt(self.values))
        self.F = scipy.linalg.solve_triangular(
            cone.X_root, Q * np.sqrt(self.values), lower=True, trans="T"
        ).T
        self.P = self.F.T @ self.F

    def corrector(self, predicted: Floats, aim: float) -> Floats:
        """K of dZ + P dX P = K, given the predictor's dX, whose scaled dZ is −diag(values) − dX."""
        scaled, values = self.F @ predicted @ self.F.T, self.values
        target = scaled + 2 * (scaled.T @ scaled) / (values + values[:, None])
        target[np.diag_indices_from(target)] += aim / values - values
        return self.F.T @ target @ self.F


class _System:
    """One block's part of the Newton system."""

    def __init__(self, block: _Block) -> None:
        self.block, self.pairs = block, block.pairs
        self.slack, self.room = _Scaling(block.slack), _Scaling(block.room)
        C = self.room.F @ self.slack.R
        d, U = eigh(C.T @ C)
        if d[-1] > _EIGH_RANGE:  # the small d matter too, and squaring would lose them
            _, roots, U = scipy.linalg.svd(C)
            d, U = roots**2, U.T
        self.X = np.ascontiguousarray(self.slack.R @ U)
        d = np.maximum(d, 0)
        self.kernel = 1 / (1 + np.outer(d, d))
        self.factor = factored_schur(self._terms(d), self.pairs) if len(self.pairs) else None
        # XᵀP_S²X is this matrix, and XᵀP_T²X is it times dᵢdⱼ.
        identity = self.slack.F.T @ U
        identity = identity.T @ identity
        self.pressure = np.outer(d, d) * self.kernel * identity
        self.stiffness = float(np.vdot(self.pressure, identity))
        self.coupling = self.on_pairs(self.pressure)

    def _terms(self, d: Floats) -> list[tuple[Floats, Floats]]:
        """The kernel as a sum of products: about 1 if both d are small, else linear in 1/d."""

        def matrix(weights: Floats) -> Floats:
            factor = self.X[:, weights > 0] * np.sqrt(weights[weights > 0])
            return factor @ factor.T

        large = d > 1
        small = matrix(np.where(large, 0, (1 + d**2) ** -0.5))
        terms = [(small, small)]
        nodes = _NODE_RATIO ** np.arange(np.log(max(d.max(), 1)) / np.log(_NODE_RATIO) + 1)[::-1]
        for node in nodes:
            share = large * np.interp(1 / np.maximum(d, 1), 1 / nodes, 1.0 * (nodes == node))
            if share.any():
                terms.append((matrix(share), matrix((2 - large) / (1 + node * d))))
        return terms

    def on_pairs(self, M: Floats) -> Floats:
        """XMXᵀ on Ω."""
        return self.pairs.of_product(self.X @ M, self.X) / 2

    def lifted(self, y: Floats) -> Floats:
        """The inverse Hessian applied to Y, in the basis X."""
        return self.kernel * (self.X.T @ self.pairs.times(y, self.X))

    def precondition(self, y: Floats) -> Floats:
        if self.factor is None:
            return y
        return scipy.linalg.cho_solve((self.factor, True), y, check_finite=False)


def _direction(
    systems: list[_System], targets: list[tuple[Floats, Floats]], accuracy: float
) -> list[tuple[tuple[Floats, Floats], tuple[Floats, Floats]]]:
    """For each block (dS, dZ) and (dT, dG), given the right sides K of its two cones."""
    cuts = np.cumsum([len(system.pairs) for system in systems])[:-1]
    stiffness = sum(system.stiffness for system in systems)
    coupling = np.concatenate([system.coupling for system in systems])
    free, right, load = [], [], 0.0
    for system, (K_S, K_T) in zip(systems, targets, strict=True):
        moved = system.X.T @ (K_S - K_T) @ system.X
        free.append(system.kernel * moved)
        load += np.trace(K_T) + np.vdot(system.pressure, moved)
        right.append(system.block.missing() - system.on_pairs(free[-1]))

    def apply(y: Floats) -> Floats:
        parts = [
            s.on_pairs(s.lifted(part)) for s, part in zip(systems, np.split(y, cuts), strict=True)
        ]
        return np.concatenate(parts) + 2 * coupling * (coupling @ y) / stiffness

    def precondition(y: Floats) -> Floats:
        return np.concatenate(list(map(_System.precondition, systems, np.split(y, cuts))))

    dy = conjugate_gradients(
        apply, np.concatenate(right) - coupling * load / stiffness, precondition, accuracy, 100
    )
    dt = (load + 2 * coupling @ dy) / stiffness
    steps = []
    for system, M, y, (_, K_T) in zip(systems, free, np.split(dy, cuts), targets, strict=True):
        dS = system.X @ (M + dt * system.pressure + system.lifted(y)) @ system.X.T
        dS = (dS + dS.T) / 2
        dT = dt * np.eye(len(dS)) - dS
        dG = K_T - system.room.P @ dT @ system.room.P
        dG = (dG + dG.T) / 2
        dZ = dG.copy()
        system.pairs.put(dZ, system.pairs.of(dG) - y)
        steps.append(((dS, dZ), (dT, dG)))
    return steps


def _iterate(blocks: list[_Block], gap: float) -> list[_Block]:
    systems = [_System(block) for block in blocks]
    cones = [cone for block in blocks for cone in (block.slack, block.room)]

    def moves(
        targets: list[tuple[Floats, Floats]], accuracy: float
    ) -> tuple[list[tuple[Floats, Floats]], float, float]:
        steps = [step for both in _direction(systems, targets, accuracy) for step in both]
        primal = min(reach(cone.X_root, dX) for cone, (dX, _) in zip(cones, steps, strict=True))
        dual = min(reach(cone.Z_root, dZ) for cone, (_, dZ) in zip(cones, steps, strict=True))
        return steps, primal, dual

    steps, primal, dual = moves([(-block.slack.Z, -block.room.Z) for block in blocks], 1e-2)
    length = min(primal, dual, 1)
    predicted = sum(
        np.vdot(cone.X + min(primal, 1) * dX, cone.Z + min(dual, 1) * dZ)
        for cone, (dX, dZ) in zip(cones, steps, strict=True)
    )
    aim = centring(gap, float(predicted), length) * gap / sum(len(cone.X) for cone in cones)
    targets = [
        (system.slack.corrector(dS, aim), system.room.corrector(dT, aim))
        for system, (dS, _), (dT, _) in zip(systems, steps[::2], steps[1::2], strict=True)
    ]
    steps, primal, dual = moves(targets, 1e-4)
    caution = 0.9 + 0.08 * length
    X = advance([cone.X for cone in cones], [dX for dX, _ in steps], min(caution * primal, 1))
    Z = advance([cone.Z for cone in cones], [dZ for _, dZ in steps], min(caution * dual, 1))
    cones = [_Cone(*x, *z) for x, z in zip(X, Z, strict=True)]
    return [
        _Block(block.a, block.pairs, slack, room)
        for block, slack, room in zip(blocks, cones[::2], cones[1::2], strict=True)
    ]
