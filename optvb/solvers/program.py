"""An objective over block-diagonal bounds, as the solvers see it, and proofs of lower limits.

The objective is h(t₁, ..., tₘ), where each *atom* tᵢ is a norm of B or ⟨S, W⟩ with W ⪰ 0, and h is
convex and increasing. Matrices are lists of dense blocks.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg

from designs.arrays import Floats
from optvb.solvers.pairs import Pairs
from optvb.solvers.prox import conjugate, norms
from optvb.solvers.repair import repair, young
from optvb.solvers.solution import UNPROVED, Proof, Solution

BlockDiagonal: TypeAlias = list[Floats]


def inner(left: BlockDiagonal, right: BlockDiagonal) -> float:
    return math.fsum(map(np.vdot, left, right))


def spectrum(blocks: BlockDiagonal) -> Floats:
    return np.concatenate([np.linalg.eigvalsh(block).ravel() for block in blocks])


@dataclass(frozen=True, eq=False)
class Linear:
    """⟨S, W⟩ + offset."""

    W: BlockDiagonal
    definite: bool
    offset: float = 0.0


@dataclass(frozen=True)
class Norm:
    """The p-norm of B's eigenvalues; or, if `entrywise`, the 2-norm of its rows' p-norms."""

    p: float
    entrywise: bool = False

    def of(self, blocks: BlockDiagonal) -> float:
        """The norm of a block-diagonal matrix, from its blocks or from stacks of them."""
        if self.entrywise or self.p == 2:
            rows = np.concatenate([norms(block, self.p).ravel() for block in blocks])
            return float(norms(rows, 2))
        return float(norms(spectrum(blocks), self.p))

    def dual(self, G: BlockDiagonal) -> float:
        """A number ν with ⟨G, B⟩ ≤ ν‖B‖ for every B ⪰ 0."""
        if self.entrywise or self.p == 2:
            return Norm(conjugate(self.p), entrywise=True).of(G)
        return float(norms(np.maximum(spectrum(G), 0), conjugate(self.p)))


@dataclass(frozen=True)
class Candidate:
    """A solver's answer: S ≈ VVᵀ, and a dual point in any common scale.

    At the optimum, Σ weightsᵢ Wᵢ + Σ Gᵢ − Z is zero off Ω, with Z = UUᵀ and each Gᵢ a multiple of a
    subgradient of its norm. Nothing of that is assumed.
    """

    V: BlockDiagonal
    U: BlockDiagonal
    G: dict[Norm, BlockDiagonal] = field(default_factory=dict)
    weights: dict[Linear, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Program:
    """Any built-in objective on dense blocks, with its repair, its fallback and its proofs."""

    A: BlockDiagonal
    pairs: list[Pairs]
    atoms: Sequence[Linear | Norm]
    combine: Callable[[Floats], tuple[float, Floats]]
    """h and its gradient."""
    express: Callable[[Sequence[Any]], Any]
    """h as a cvxpy expression of its atoms' expressions."""
    floor: float
    """Gaps are relative to at least this share of Aronow–Samii's excess over the covariance."""
    solver: str
    roots: BlockDiagonal | None = field(default=None, kw_only=True)
    """Where twins were merged, the square root of the number that each entry stands for."""

    @property
    def order(self) -> int:
        """That of the largest block."""
        return max(map(len, self.A))

    @property
    def norms(self) -> list[Norm]:
        return [atom for atom in self.atoms if isinstance(atom, Norm)]

    @cached_property
    def fixed_weights(self) -> dict[Any, float]:
        """Each atom's weight, if the objective is an increasing function of one weighted sum."""
        base = self.at_aronow_samii + np.finfo(float).tiny
        probes = np.random.default_rng(0).uniform(0.5, 2, (2, len(base))) * base
        first, second = (self.combine(probe)[1] for probe in probes)
        if first.min() > 0 and np.allclose(first / first.max(), second / second.max(), 1e-12, 0):
            return dict(zip(self.atoms, (first / first.max()).tolist(), strict=True))
        return {}

    @property
    def aronow_samii(self) -> BlockDiagonal:
        """The bound of the problem as it was given, averaged over any twins that were merged."""
        roots = self.roots or [np.ones(len(A)) for A in self.A]
        return [young(*block) for block in zip(self.A, self.pairs, roots, strict=True)]

    @property
    def fallback(self) -> Solution:
        """The bound that every method has to beat."""
        return self.scored(self.aronow_samii, values=self.at_aronow_samii)

    def scored(
        self, B: BlockDiagonal, lower: float = 0.0, *, values: Floats | None = None, **known: Any
    ) -> Solution:
        """A valid bound as a solution. `values` are its atoms', if they are already measured."""
        value = self.combine(self.measure(B) if values is None else values)[0]
        return self.with_limit(Solution(B, UNPROVED, value=value, **known), lower)

    def with_limit(self, solution: Solution, lower: float) -> Solution:
        """The solution, with the proof that the best of its lower limits gives."""
        atoms = self.at_covariance, self.least, self.at_aronow_samii
        base, least, classical = (self.combine(values)[0] for values in atoms)
        lower = max(lower, solution.lower, least)
        surplus = max(solution.value - lower, 0) + 4 * float(np.finfo(float).eps) * base
        floor = max(self.floor * (classical - least), 1e-8 * classical, 1e-300)
        return replace(solution, lower=lower, proof=Proof(surplus, solution.value - base, floor))

    def improved(self, best: Solution, candidate: Candidate | Solution) -> Solution:
        """The better of two bounds, with the better of their lower limits."""
        if isinstance(candidate, Candidate):
            B, V, residuals = zip(*map(repair, self.A, self.pairs, candidate.V), strict=True)
            values = self.measure(list(B))
            lower = self.lower_limit(candidate, values)
            candidate = self.scored(list(B), lower, values=values, residual=max(residuals), V=V)
        better = candidate if candidate.value <= best.value else best
        return self.with_limit(better, max(candidate.lower, best.lower))

    def measure(self, B: BlockDiagonal) -> Floats:
        """Each atom's value."""
        S = list(map(np.subtract, B, self.A))
        return np.array(
            [
                atom.of(B) if isinstance(atom, Norm) else max(inner(atom.W, S), 0) + atom.offset
                for atom in self.atoms
            ]
        )

    @cached_property
    def at_covariance(self) -> Floats:
        return self.measure(self.A)

    @cached_property
    def at_aronow_samii(self) -> Floats:
        return self.measure(self.aronow_samii)

    @cached_property
    def least(self) -> Floats:
        """A lower limit on each atom. An entrywise norm is not monotone, but B's diagonal is."""
        diagonal = math.sqrt(sum(A.diagonal() @ A.diagonal() for A in self.A))
        entrywise = [isinstance(atom, Norm) and atom.entrywise for atom in self.atoms]
        return np.where(entrywise, diagonal, self.at_covariance)

    def target(self, weights: dict[Linear, float]) -> BlockDiagonal:
        """The weighted sum of the linear atoms' matrices."""
        total = [np.zeros_like(A) for A in self.A]
        for atom, weight in weights.items():
            for block, W in zip(total, atom.W, strict=True):
                block += weight * W
        return total

    def lower_limit(self, candidate: Candidate, values: Floats) -> float:
        """A proven lower limit on h, by weak duality and a tangent of h near the atoms' `values`.

        If W + ΣGᵢ = Z + Y with Z ⪰ 0 and Y on Ω, every valid bound has
        ⟨S, W⟩ + Σ‖Gᵢ‖* tᵢ ≥ ⟨ΣGᵢ − Y, A⟩. The equation is made exact by charging its residual to
        one norm or to a definite W, and the whole is then scaled to fit under the tangent. What is
        left of a slope earns that atom's own lower limit.
        """
        W = self.target(candidate.weights)
        Z = [U @ U.T for U in (U.astype(float) for U in candidate.U)]
        G = {atom: [part.astype(float) for part in parts] for atom, parts in candidate.G.items()}
        residual, value = [], 0.0
        for k, (A, pairs) in enumerate(zip(self.A, self.pairs, strict=True)):
            pull = sum((parts[k] + parts[k].T for parts in G.values()), np.zeros_like(A)) / 2
            R = Z[k] - W[k] - pull
            value += np.vdot(pull, A) + 2 * pairs.of(R) @ pairs.of(A)
            pairs.put(R, 0.0)
            residual.append(R)

        sizes: dict[Linear | Norm, float] = {atom: atom.dual(G[atom]) for atom in G}
        sizes.update(candidate.weights.items())
        options = [
            (
                value + inner(residual, self.A),
                sizes | {atom: atom.dual(list(map(np.add, G[atom], residual)))},
            )
            for atom in G
        ]
        if any(atom.definite and weight > 0 for atom, weight in candidate.weights.items()):
            more = 1 + max(map(_shortfall, map(np.subtract, Z, residual), W))
            grown: dict[Linear | Norm, float] = {
                atom: weight * more for atom, weight in candidate.weights.items()
            }
            options.append((value, sizes | grown))

        limits = [-math.inf]
        for total, used in options:
            taken = np.array([used.get(atom, 0.0) for atom in self.atoms])
            if taken.any() and np.isfinite(taken).all():
                points = values, self.with_matching_slopes(values, taken)
                limits += [self.under_tangent(point, taken, total) for point in points]
        return max(limits)

    def under_tangent(self, point: Floats, taken: Floats, total: float) -> float:
        level, slopes = self.combine(point)
        offsets = np.array([getattr(atom, "offset", 0.0) for atom in self.atoms])
        room = (slopes[taken > 0] / taken[taken > 0]).min()
        spare = (slopes - room * taken) @ (self.least - offsets)
        return float(level - slopes @ (point - offsets) + room * total + spare)

    def with_matching_slopes(self, point: Floats, taken: Floats) -> Floats:
        """A point nearby where h's slopes are more nearly proportional to `taken`."""

        def mismatch(point: Floats) -> Floats:
            logs = np.log(self.combine(point)[1] / taken)
            return logs - logs.mean()

        if min(taken.min(), self.combine(point)[1].min()) <= 0:
            return point
        for _ in range(3):
            here, nudges = mismatch(point), 1 + 1e-6 * np.eye(len(point))
            jacobian = np.transpose([mismatch(point * nudge) - here for nudge in nudges]) / 1e-6
            normal = jacobian.T @ jacobian + 1e-6 * np.eye(len(point))
            point = point * np.exp(np.clip(np.linalg.solve(normal, -jacobian.T @ here), -1, 1))
        return point


def _shortfall(Z: Floats, W: Floats) -> float:
    """The least δ ≥ 0 with Z + δW ⪰ 0, for a definite W."""
    try:
        np.linalg.cholesky(Z)
    except np.linalg.LinAlgError:
        try:
            return max(-scipy.linalg.eigvalsh(Z, W, subset_by_index=(0, 0))[0], 0.0)
        except np.linalg.LinAlgError:  # W is definite only on paper
            return math.inf
    return 0.0
