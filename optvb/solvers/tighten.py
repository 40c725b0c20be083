"""Remove all the slack that a bound can spare, which leaves it admissible.

With S = VVᵀ, the slack VNVᵀ with N nearest to zero (see `box`) is minimal. If VᵀYV ≻ 0 for any Y on
Ω, nothing can be removed.
"""

import numpy as np

from designs.arrays import Floats
from optvb.solvers.box import DualPoint, descend
from optvb.solvers.linalg import eigh
from optvb.solvers.monitor import Monitor
from optvb.solvers.pairs import Pairs
from optvb.solvers.repair import repair, row_sizes

_ROUNDS = 4
_MAX_ITERATIONS = 60
_SETTLED = 1e-7


def tighten(
    A: Floats, pairs: Pairs, V: Floats, sliver: float, monitor: Monitor
) -> tuple[Floats, float, bool]:
    """A valid bound below A + VVᵀ, its residual, and whether it is proved to be admissible.

    Slack with a scaled eigenvalue below `sliver` is cut off, and the rest moved to make up for it.
    """
    y = np.zeros(len(pairs))
    for _ in range(_ROUNDS):
        scale = np.sqrt(row_sizes(A, V))[:, None]
        values, vectors = eigh((V / scale).T @ (V / scale))
        B, V, residual = repair(A, pairs, V @ vectors[:, values > sliver])
        point = descend(DualPoint(V / scale, pairs, y), _is_done, _MAX_ITERATIONS, monitor)
        if _is_definite(point):
            return B, residual, residual <= _SETTLED
        y, V = point.y, V @ point.root
    return B, residual, False


def _is_definite(point: DualPoint) -> bool:
    return not len(point.values) or bool(point.values[0] > 1e-9 * abs(point.values[-1]))


def _is_done(point: DualPoint) -> bool:
    return _is_definite(point) or point.error <= _SETTLED
