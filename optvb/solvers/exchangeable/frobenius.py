"""The Frobenius bound, which is the projection of zero on the valid bounds."""

from dataclasses import dataclass, replace

import numpy as np

from optvb.solvers.exchangeable.projection import Constraints, Projected, Projection
from optvb.solvers.frobenius import frobenius_proof
from optvb.solvers.monitor import Monitor
from optvb.solvers.solution import UNPROVED, Solution


def nearest_to_zero(constraints: Constraints, monitor: Monitor) -> Projected:
    """The slack of least ‖A + S‖, by Newton's method."""
    projection = Projection(constraints, [-A for A in constraints.A_cones])
    return projection.solve(-2 * constraints.a / constraints.lengths, monitor)


@dataclass(frozen=True)
class NearestOnOrbits:
    """Minimize ½‖B‖² over the entries of one piece. A candidate is a point of a projection."""

    constraints: Constraints
    solver = "native"

    @property
    def order(self) -> int:
        return self.constraints.orbits.members[0].shape[1]

    @property
    def fallback(self) -> Solution:
        return Solution(self.constraints.aronow_samii, UNPROVED)

    def improved(self, best: Solution, point: Projected) -> Solution:
        """Weak duality as in `solvers.frobenius`, with each orbit counted as often as it occurs."""
        A = self.constraints.A
        counts = self.constraints.orbits.pairs
        B, residual = self.constraints.repair(point.slack)
        size = float(counts @ A**2)
        if not counts @ (B**2 - best.B**2) <= frobenius_proof(0, 0, 0, size).floor:
            B, residual = best.B, 0.0
        Z = point.dual
        S = B - A
        distance = counts @ (np.where(self.constraints.hidden, 0.0, Z) - B) ** 2
        proof = frobenius_proof(counts @ (Z * S), distance, counts @ (S * (A + S / 2)), size)
        return Solution(B, replace(proof, local=residual), residual)
