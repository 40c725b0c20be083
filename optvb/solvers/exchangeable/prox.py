"""The proximal step of a squared p-norm, for a long vector whose values repeat."""

import math

import numpy as np

from designs.arrays import Floats
from optvb.solvers.exchangeable.orbits import norm


def shrink(v: Floats, counts: Floats, p: float, weight: Floats, guess: float) -> Floats:
    """The x that minimizes Σ (x − v)² / weight + ‖x‖ₚ², for v ≥ 0 and a guess at ‖x‖ₚ."""
    if math.isinf(p):
        order = np.argsort(-v)
        pull = (counts / weight)[order]
        levels = np.cumsum(pull * v[order]) / (np.cumsum(pull) + 1)
        return np.minimum(v, levels.max())
    x, positive = np.zeros_like(v), v > 0
    if not positive.any():
        return x
    v, counts, weight = v[positive], counts[positive], weight[positive]
    # With x = ‖x‖ₚ · u, find the ‖x‖ₚ at which ‖u‖ₚ = 1. It lies between these.
    low, high = math.log((v / (1 + weight)).max()), math.log(norm(v, counts, p))
    log_v, log_norm = np.log(v), float(np.clip(math.log(guess), low, high))
    for _ in range(100):
        log_u, slopes = _root(log_v - log_norm, p, weight)
        shares = counts * np.exp(p * (log_u - log_u.max()))
        excess = math.log(shares.sum()) / p + log_u.max()
        move = excess * shares.sum() / (shares @ (1 / slopes))
        if abs(move) < 1e-7:
            break
        low, high = (log_norm, high) if excess > 0 else (low, log_norm)
        log_norm = log_norm + move if low <= log_norm + move <= high else (low + high) / 2
    x[positive] = np.exp(log_u + log_norm + move * (1 - 1 / slopes))
    return x


def _root(target: Floats, p: float, weight: Floats) -> tuple[Floats, Floats]:
    """log u with u + weight · u^(p − 1) = exp(target), and the target's derivative in it."""
    second = np.log(weight) - target
    log_u = np.minimum(target, -second / (p - 1))
    for _ in range(100):  # convex and started above the root, so Newton's method is monotone
        plain, power = np.exp(log_u - target), np.exp(second + (p - 1) * log_u)
        error, slopes = np.log(plain + power), 1 + (p - 2) * power / (plain + power)
        log_u -= error / slopes
        if error.max() < 1e-7:
            break
    return log_u, slopes
