"""Project onto the slacks that lie below a given one.

With S = VVᵀ, those are VNVᵀ with 0 ⪯ N ⪯ I and the same entries on Ω. The N nearest to a matrix C
is C + VᵀYV with its eigenvalues λ clipped to [0, 1], where Y on Ω minimizes the sum of Huber's loss
of (1 − λ)₊. A damped semismooth Newton method finds that Y.
"""

from collections.abc import Callable

import numpy as np

from designs.arrays import Floats
from optvb.solvers.linalg import conjugate_gradients, eigh
from optvb.solvers.monitor import Monitor
from optvb.solvers.pairs import Pairs

_SINGLE_ORDER = 150


class DualPoint:
    """A Y, and the N that goes with it."""

    def __init__(self, V: Floats, pairs: Pairs, y: Floats, C: Floats | float = 0.0) -> None:
        self.V, self.pairs, self.y, self.C = V, pairs, y, C
        self.values, self.vectors = eigh(V.T @ pairs.times(y, V) + C)
        self.P = V @ self.vectors
        self.removed = np.clip(1 - self.values, 0, 1)
        self.value = float(self.removed @ self.removed / 2 - self.values[self.values < 0].sum())
        part = np.ascontiguousarray(
            self.P[:, self.removed > 0] * np.sqrt(self.removed[self.removed > 0])
        )
        self.gradient = -pairs.of_product(part, part) / 2
        self.error = float(np.abs(self.gradient).max(initial=0))

    @property
    def root(self) -> Floats:
        """R with N = RRᵀ."""
        kept = self.removed < 1
        return self.vectors[:, kept] * np.sqrt(1 - self.removed[kept])

    def direction(self, damping: float) -> Floats:
        """The damped Newton step, whose products need only the eigenvalues below 1."""
        pairs, values = self.pairs, self.values
        P = self.P.astype(np.float32 if len(self.P) > _SINGLE_ORDER else float, copy=False)
        low = int(np.searchsorted(values, 1))
        narrow = np.ascontiguousarray(P[:, :low])
        apart = values[:, None] - values[:low]
        weights = np.broadcast_to(values[:low] >= 0, apart.shape).astype(float)
        np.divide(
            self.removed[:low] - self.removed[:, None], apart, weights, where=abs(apart) > 1e-9
        )
        weights[:low] /= 2
        weights = weights.astype(P.dtype)
        lengths = np.vecdot(self.P, self.P)
        lengths = np.maximum(lengths, 1e-10 * lengths.max())  # some rows are only rounding
        ridge = damping * lengths[pairs.rows] * lengths[pairs.columns] + 1e-300
        diagonal = pairs.of_product(P**2 @ weights, narrow**2) + ridge

        def apply(x: Floats) -> Floats:
            return (
                pairs.of_product(P @ (weights * (P.T @ pairs.times(x, narrow))), narrow) + ridge * x
            )

        return conjugate_gradients(apply, -self.gradient, diagonal, 1e-2, 60)


def descend(
    point: DualPoint, done: Callable[[DualPoint], bool], limit: int, monitor: Monitor
) -> DualPoint:
    """Newton steps until `done`, at most `limit` of them."""
    caution = 1e-2
    for _ in range(limit):
        if done(point) or not point.error or monitor.expired:
            break
        direction = point.direction(caution * point.error)
        slope = 2 * point.gradient @ direction
        noise = 1e-14 * np.abs(point.values).sum()
        for length in 0.4 ** np.arange(12):
            trial = DualPoint(point.V, point.pairs, point.y + length * direction, point.C)
            if trial.value <= point.value + 1e-4 * length * slope + noise:
                break
        else:
            break
        point, caution = trial, caution * (0.3 if length == 1 else 4)
    return point
