"""Remove all the slack that a bound can spare, which leaves it admissible.

With S = VVᵀ, the valid bounds below it have slack VNVᵀ with 0 ⪯ N ⪯ I and the same entries on Ω.
The N of least norm is VᵀYV with its eigenvalues clipped to [0, 1], where Y on Ω minimizes the sum
of Huber's loss of (1 − λ)₊ over those eigenvalues. If VᵀYV ≻ 0 for any Y, nothing can be removed.
"""

import numpy as np

from designs.arrays import Floats
from optvb.solvers.linalg import conjugate_gradients, eigh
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
    y, proved = np.zeros(len(pairs)), False
    for _ in range(_ROUNDS):
        scale = np.sqrt(row_sizes(A, V))[:, None]
        values, vectors = eigh((V / scale).T @ (V / scale))
        B, V, residual = repair(A, pairs, V @ vectors[:, values > sliver])
        if proved:
            break
        point = _descend(_Point(V / scale, pairs, y), monitor)
        if point.definite:
            return B, residual, residual <= _SETTLED
        y, V = point.y, V @ (point.vectors * np.sqrt(np.clip(point.values, 0, 1)))
        # What is left is definite under Y by construction, so it is enough that little is missing.
        proved = point.error <= _SETTLED
    return B, residual, proved and residual <= _SETTLED


class _Point:
    def __init__(self, V: Floats, pairs: Pairs, y: Floats) -> None:
        self.V, self.pairs, self.y = V, pairs, y
        self.values, self.vectors = eigh(V.T @ pairs.times(y, V))
        self.P = V @ self.vectors
        self.removed = np.clip(1 - self.values, 0, 1)
        self.value = float(self.removed @ self.removed / 2 - self.values[self.values < 0].sum())
        part = self.P[:, self.removed > 0] * np.sqrt(self.removed[self.removed > 0])
        self.gradient = -pairs.of_product(part, part) / 2
        self.error = float(np.abs(self.gradient).max(initial=0))
        self.definite = not len(self.values) or bool(self.values[0] > 1e-9 * abs(self.values[-1]))

    def direction(self, damping: float) -> Floats:
        """The damped Newton step, whose products need only the eigenvalues below 1."""
        pairs, values, P = self.pairs, self.values, self.P
        low = int(np.searchsorted(values, 1))
        narrow = np.ascontiguousarray(P[:, :low])
        apart = values[:, None] - values[:low]
        weights = np.broadcast_to(values[:low] >= 0, apart.shape).astype(float)
        np.divide(
            self.removed[:low] - self.removed[:, None], apart, weights, where=abs(apart) > 1e-9
        )
        weights[:low] /= 2
        lengths = np.vecdot(P, P)
        ridge = damping * lengths[pairs.rows] * lengths[pairs.columns] + 1e-300
        diagonal = pairs.of_product(P**2 @ weights, narrow**2) + ridge

        def apply(x: Floats) -> Floats:
            return (
                pairs.of_product(P @ (weights * (P.T @ pairs.times(x, narrow))), narrow) + ridge * x
            )

        return conjugate_gradients(apply, -self.gradient, diagonal, 1e-2, 60)


def _descend(point: _Point, monitor: Monitor) -> _Point:
    caution = 1e-2
    for _ in range(_MAX_ITERATIONS):
        if point.definite or point.error <= _SETTLED or monitor.expired:
            break
        direction = point.direction(caution * point.error)
        slope = 2 * point.gradient @ direction
        for length in 0.4 ** np.arange(12):
            trial = _Point(point.V, point.pairs, point.y + length * direction)
            if trial.value <= point.value + 1e-4 * length * slope + 1e-14 * point.value:
                break
        else:
            break
        point, caution = trial, caution * (0.3 if length == 1 else 4)
    return point
