"""A function of Schatten norms, and proofs of lower limits, for matrices given by their entries."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from designs.arrays import Floats
from optvb.solvers.exchangeable.orbits import Orbits, flat, norm, spectrum
from optvb.solvers.exchangeable.projection import Constraints
from optvb.solvers.program import BlockDiagonal, Norm, Program
from optvb.solvers.prox import conjugate


@dataclass(frozen=True)
class ReducedProgram(Program):
    """A matrix is a list with the entries of each piece. Every atom is a norm, the trace too."""

    atoms: list[Norm]
    pieces: list[Constraints]

    @property
    def orbits(self) -> list[Orbits]:
        return [piece.orbits for piece in self.pieces]

    def measure(self, B: BlockDiagonal) -> Floats:
        values, counts = spectrum(self.orbits, flat(B))
        return np.array([norm(values, counts, atom.p) for atom in self.atoms])

    @property
    def order(self) -> int:
        return max(piece.members[0].shape[1] for piece in self.orbits)

    @property
    def aronow_samii(self) -> BlockDiagonal:
        return [piece.aronow_samii for piece in self.pieces]

    @cached_property
    def least(self) -> Floats:
        return self.at_covariance

    def limit_from(self, Z: Floats, G: list[Floats], values: Floats) -> float:
        """`lower_limit`, from the entries of Z ⪰ 0 and of a Gᵢ for each atom."""
        hidden = flat(piece.hidden for piece in self.pieces)
        total = float(flat(piece.pairs for piece in self.orbits) @ (Z * flat(self.A)))
        residual = np.where(hidden, 0.0, Z - sum(G))
        sizes = np.array(list(map(self._dual, self.atoms, G)))
        limits = [-math.inf]
        for k, atom in enumerate(self.atoms):
            taken = sizes.copy()
            taken[k] = self._dual(atom, G[k] + residual)
            if taken.any():
                points = values, self.with_matching_slopes(values, taken)
                limits += [self.under_tangent(point, taken, total) for point in points]
        return max(limits)

    def _dual(self, atom: Norm, G: Floats) -> float:
        values, counts = spectrum(self.orbits, G)
        return norm(np.maximum(values, 0), counts, conjugate(atom.p))
