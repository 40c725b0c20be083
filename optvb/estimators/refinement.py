"""Move a model's predictions f so as to lower the estimator's variance, (θ − f)ᵀA(θ − f).

Directions are rows of F. A design can all but cancel one, whose coefficient is then noise that the
estimate ignores and the bound does not. So a move costs a ridge of 2p/m times its size under
diag(A), for p directions and an effective sample size m, which vanishes in large samples.
"""

from collections.abc import Callable

import numpy as np

from designs.arrays import Bools, Floats
from optvb.estimators.base import Draws, Precision

_STEPS = 50
_SETTLED = 1e-6
"""The fall of the criterion at which to stop, in units of one observed outcome's share of it."""

Refined = tuple[Floats, Floats, Floats]
"""The predictions, their directions F, and the map from residuals to the moves along them."""


class Criterion:
    """The estimated variance as a function of the predictions, for each of some assignments."""

    def __init__(self, draws: Draws, y: Floats, pilot: Floats, problem: Precision) -> None:
        self.draws, self.pilot, self.A = draws, pilot, problem.covariance
        self.diagonal, self.size = self.A.diagonal(), problem.effective_size
        self.errors = np.zeros(pilot.shape)
        """The estimate of θ less the pilot's predictions."""
        self.errors[:, draws.entries] = draws.seen * (y - pilot[:, draws.entries]) / draws.chances

    def ignores(self, rows: Floats) -> Bools:
        """Whether each direction leaves the estimate the same under every assignment."""
        return np.vecdot(rows, self._times(rows)) <= 1e-11 * (rows**2 @ self.diagonal)

    def project(self, F: Floats) -> Refined:
        """The best predictions that differ from the pilot's by a combination of F's rows."""
        AF = self._times(F)
        T = _inverse(AF @ F.mT + self._ridge(F)) @ AF
        moves = np.vecdot(T, self.errors[:, None])
        return self.pilot + (moves[:, None] @ F)[:, 0], F, self._on_residuals(T)

    def descend(self, start: Floats, model: Callable[[Floats], tuple[Floats, Floats]]) -> Refined:
        """A local minimum over a model's coefficients, by BFGS from the Gauss–Newton matrix."""
        F = model(start)[1]
        ridge = self._ridge(F)

        def evaluate(rows: Floats, moves: Floats) -> tuple[Floats, Floats]:
            f, J = model(start[rows] + moves)
            gap = self.errors[rows] + self.pilot[rows] - f
            pull, push = self._times(gap), np.vecdot(ridge[rows], moves[:, None])
            value = (np.vecdot(gap, pull) + np.vecdot(moves, push)) / 2
            return value, push - np.vecdot(J, pull[:, None])

        enough = _SETTLED * (self.errors**2 @ self.diagonal) / self.draws.seen.sum(axis=1)
        f, F = model(start + _minimize(evaluate, _inverse(self._times(F) @ F.mT + ridge), enough))
        AF = self._times(F)
        return f, F, self._on_residuals(_inverse(AF @ F.mT + ridge) @ AF)

    def _times(self, rows: Floats) -> Floats:
        return (self.A @ rows.reshape(-1, rows.shape[-1]).T).T.reshape(rows.shape)

    def _ridge(self, F: Floats) -> Floats:
        return 2 * F.shape[1] / self.size * ((F * self.diagonal) @ F.mT)

    def _on_residuals(self, T: Floats) -> Floats:
        return T[:, :, self.draws.entries] * (self.draws.seen / self.draws.chances)[:, None]


def _inverse(G: Floats) -> Floats:
    """Pseudo-inverses that do not depend on the scale of each direction."""
    sizes = G.diagonal(axis1=1, axis2=2)
    scale = np.where(sizes > 0, sizes, np.inf) ** -0.5
    scaling = scale[:, :, None] * scale[:, None]
    return np.linalg.pinv(G * scaling, 1e-10, hermitian=True) * scaling


def _minimize(
    evaluate: Callable[[Floats, Floats], tuple[Floats, Floats]], inverses: Floats, enough: Floats
) -> Floats:
    """BFGS from zero on many small problems at once, which SciPy's would take one at a time."""
    active, x = np.arange(len(inverses)), np.zeros(inverses.shape[:2])
    (value, gradient), length = evaluate(active, x), np.ones(len(x))
    for _ in range(_STEPS):
        step = -length[active, None] * np.vecdot(inverses[active], gradient[active, None])
        going = -np.vecdot(step, gradient[active]) > enough[active]
        if not going.any():
            break
        active, step = active[going], step[going]
        new_value, new_gradient = evaluate(active, x[active] + step)
        change, better = new_gradient - gradient[active], new_value < value[active]
        curvature = np.vecdot(step, change)
        scaled = step / np.where(better & (curvature > 0), curvature, np.inf)[:, None]
        turn = np.eye(inverses.shape[1]) - scaled[:, :, None] * change[:, None]
        inverses[active] = turn @ inverses[active] @ turn.mT + scaled[:, :, None] * step[:, None]
        length[active] = np.where(better, 1, length[active] / 4)
        moved = active[better]
        x[moved] += step[better]
        value[moved], gradient[moved] = new_value[better], new_gradient[better]
    return x
