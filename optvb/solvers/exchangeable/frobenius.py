"""The Frobenius bound, which is the projection of zero on the valid bounds."""

import numpy as np

from designs.arrays import Floats
from optvb.solvers.exchangeable.projection import Constraints, Point, Projection
from optvb.solvers.frobenius import GAP_FLOOR, Quality
from optvb.solvers.monitor import Monitor


def nearest_to_zero(constraints: Constraints, monitor: Monitor) -> Point:
    projection = Projection(constraints, [-A for A in constraints.A_blocks])
    return projection.solve(-2 * constraints.a / constraints.lengths, monitor)


def solve(constraints: Constraints, monitor: Monitor) -> tuple[Floats, Quality]:
    """The entries of the bound, and how good it is."""
    orbits, A, hidden = constraints.orbits, constraints.A, constraints.hidden
    point = nearest_to_zero(constraints, monitor)
    B, residual = constraints.repair(point.slack)
    young = constraints.aronow_samii
    size = float(orbits.pairs @ A**2)
    if not orbits.pairs @ (B**2 - young**2) <= GAP_FLOOR * size:
        B, residual = young, 0.0
    # Weak duality as in `solvers.frobenius`, with every orbit counted as often as it occurs.
    Z, S = point.dual, B - A
    surplus = max(orbits.pairs @ (Z * S), 0.0) + 2 * np.finfo(float).eps * size
    surplus += orbits.pairs @ (np.where(hidden, 0.0, Z) - B) ** 2 / 2
    excess = float(orbits.pairs @ (S * (A + S / 2)))
    surplus = float(min(surplus, max(excess, 1e-15 * size)))
    return B, Quality(surplus, excess, GAP_FLOOR * size, 1.0, residual)
