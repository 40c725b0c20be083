"""Vector p-norms and their proximal step, row by row."""

import math

import numpy as np
from scipy.special import expit, logsumexp

from designs.arrays import Floats


def conjugate(p: float) -> float:
    """The exponent of the dual norm."""
    return math.inf if p == 1 else 1.0 if math.isinf(p) else p / (p - 1)


def norms(rows: Floats, p: float) -> Floats:
    """The p-norm along the last axis, without overflow for any p."""
    sizes = np.abs(rows).astype(float)
    largest = sizes.max(axis=-1, initial=0.0)
    if math.isinf(p):
        return largest
    sizes /= np.where(largest > 0, largest, 1)[..., None]
    return largest * (sizes**p).sum(axis=-1) ** (1 / p)


def shrink(rows: Floats, p: float, weight: float) -> Floats:
    """For each row v, the x that minimizes ½‖x − v‖² + ½ · weight · ‖x‖ₚ², for p > 1."""
    sizes = np.abs(rows).astype(float)
    if math.isinf(p):
        totals = np.cumsum(-np.sort(-sizes, axis=1), axis=1)
        levels = totals / (np.arange(1, rows.shape[1] + 1) + weight)
        sizes = np.minimum(sizes, levels.max(axis=1, keepdims=True))
    else:
        sizes = _shrink_smooth(sizes, p, weight)
    return np.copysign(sizes, rows).astype(rows.dtype)


def _shrink_smooth(v: Floats, p: float, weight: float) -> Floats:
    """With x = ‖x‖ₚ · u, solve u + weight · u^(p − 1) = v / ‖x‖ₚ and ‖u‖ₚ = 1, in logarithms."""
    log_v, log_weight = np.log(np.maximum(v, 1e-300)), math.log(weight)
    # ‖x‖ₚ lies between these, since ‖u‖ₚ = 1 puts every u below 1 and some u above n^(−1/p).
    high = logsumexp(p * log_v, axis=1, keepdims=True) / p
    low = log_v.max(axis=1, keepdims=True) - math.log1p(weight)
    log_norm = (low + high) / 2
    for _ in range(100):
        target = log_v - log_norm
        log_u = np.minimum(target, (target - log_weight) / (p - 1))
        for _ in range(100):  # convex in log u and started above the root, so Newton is monotone
            second = log_weight + (p - 1) * log_u
            slope = 1 + (p - 2) * expit(second - log_u)
            error = np.logaddexp(log_u, second) - target
            log_u -= error / slope
            if np.abs(error).max() < 1e-9:
                break
        total = logsumexp(p * log_u, axis=1, keepdims=True)
        if np.abs(total).max() < 1e-10 * p:
            break
        low, high = np.where(total > 0, log_norm, low), np.where(total > 0, high, log_norm)
        rate = (np.exp(p * log_u - total) / slope).sum(axis=1, keepdims=True)
        newton = log_norm + total / p / rate
        log_norm = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
    return np.where(v > 0, np.exp(log_u + log_v - target), 0.0)
