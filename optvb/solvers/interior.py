"""Linear objectives, by a primal-dual interior-point method.

It minimizes ⟨S, W⟩ for a definite W. The dual maximizes −⟨Y, A⟩ subject to Z = W − Y ⪰ 0, so the
Newton system (direction of Helmberg, Kojima and Monteiro; Mehrotra's corrector) has order |Ω|.
"""

import numpy as np
import scipy.linalg

from designs.arrays import Floats
from optvb.solvers.barrier import MAX_ITERATIONS, advance, centring, factored_schur, inverted, reach
from optvb.solvers.monitor import Monitor
from optvb.solvers.pairs import Pairs


def interior(a: Floats, W: Floats, pairs: Pairs, monitor: Monitor) -> tuple[Floats, Floats]:
    """Cholesky factors of S and Z, where `a` is A on Ω, once they agree to the tolerance."""
    Z, Z_root = W, scipy.linalg.cholesky(W, lower=True)
    if not a.any():
        return np.zeros((len(W), 0)), Z_root
    # Start on the central path, with a slack about as large as Young's.
    young = pairs.sum_at(np.abs(a), np.abs(a)) @ W.diagonal()
    S = inverted(Z_root) * (2 * young / len(W))
    S_root = np.linalg.cholesky(S)
    goal = monitor.tolerance / 10
    for _ in range(MAX_ITERATIONS):
        missing = np.abs(pairs.of(S) + a)
        mending = pairs.sum_at(missing, missing) @ W.diagonal()
        error = (np.vdot(S, Z) + mending) / np.vdot(S, W)
        monitor.approach(error, goal)
        if error <= goal or monitor.expired:
            break
        try:
            dS, dZ, primal, dual = _step(a, S, S_root, Z, Z_root, pairs)
            (S, S_root), (Z, Z_root) = *advance([S], [dS], primal), *advance([Z], [dZ], dual)
        except np.linalg.LinAlgError:  # rounding has the last word; the proof judges what we have
            break
    return S_root, Z_root


def _step(
    a: Floats, S: Floats, S_root: Floats, Z: Floats, Z_root: Floats, pairs: Pairs
) -> tuple[Floats, Floats, float, float]:
    inverse, order = inverted(Z_root), len(S)
    system = factored_schur([(S, inverse)], pairs)

    def direction(
        target: Floats, aim: float, extra: Floats | float
    ) -> tuple[Floats, Floats, Floats]:
        dy = scipy.linalg.cho_solve((system, True), target, check_finite=False)
        product = inverse @ (pairs.times(dy, S) + extra)
        return dy, (product + product.T) / 2 + aim * inverse - S, pairs.matrix(-dy)

    dy, dS, dZ = direction(-a, 0.0, 0.0)
    primal, dual = min(reach(S_root, dS), 1), min(reach(Z_root, dZ), 1)
    gap, predicted = float(np.vdot(S, Z)), float(np.vdot(S + primal * dS, Z + dual * dZ))
    aim = centring(gap, predicted, min(primal, dual)) * gap / order
    extra = pairs.times(dy, dS)
    second_order = pairs.of_product(inverse, np.ascontiguousarray(extra.T)) / 2
    _, dS, dZ = direction(-a - aim * pairs.of(inverse) - second_order, aim, extra)
    caution = 0.9 + 0.08 * min(primal, dual)
    return dS, dZ, min(caution * reach(S_root, dS), 1), min(caution * reach(Z_root, dZ), 1)
