"""Degrees of freedom that allow for the dependence between an estimate and its standard error.

Satterthwaite's approximation takes the two as independent. Where one cluster dominates, its
outcome drives both, their ratio has light tails, and that approximation overcovers badly. Here the
ratio T = |wᵀξ| / sqrt(ξᵀKξ) has its exact distribution for standard normal ξ, with w and K scaled
to ‖w‖ = tr K = 1, and Student's t is matched to its tail. Arrays hold one assignment a row.
"""

import numpy as np
from scipy.special import ndtri, stdtridf, stdtrit

from designs.arrays import Floats

_LEVELS = (0.10, 0.05, 0.01)
_NEGATIVE_SHARE = 0.02
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_SINES = np.sin((_NODES + 1) * np.pi / 4) ** 2
_STEPS = 40


def calibrated_df(K: Floats, w: Floats, most: Floats) -> Floats:
    """The most degrees of freedom, up to `most`, at which t tests hold the usual levels.

    It is NaN for a K that is clearly indefinite, where the ratio is not defined.
    """
    values, vectors = np.linalg.eigh(K)
    indefinite = -np.minimum(values, 0).sum(axis=1) > _NEGATIVE_SHARE * values.sum(axis=1)
    values = np.maximum(values, 0)
    values /= values.sum(axis=1, keepdims=True)
    shares = (w[:, None] @ vectors)[:, 0] ** 2 / np.vecdot(w, w)[:, None]
    df = most.astype(float)
    for level in _LEVELS:
        critical = _critical(level, values, shares)
        short = critical > stdtrit(df, 1 - level / 2) * (1 + 1e-7)
        df[short] = np.maximum(stdtridf(1 - level / 2, critical[short]), 1)
    return np.where(indefinite, np.nan, df)


def _critical(level: float, values: Floats, shares: Floats) -> Floats:
    """T's critical value, by the secant method on scales that make its tail nearly straight."""
    normal = np.log(-ndtri(level / 2))
    x, slope = np.full(len(values), -2 * normal), np.full(len(values), -0.5)
    critical, miss, step = np.zeros((3, len(values)))
    active = np.arange(len(values))
    for number in range(_STEPS):
        critical[active], tail = _tail(np.exp(x[active]), values[active], shares[active])
        found = np.log(-ndtri(np.clip(tail, 1e-300, 0.99) / 2)) - normal
        if number:
            slope[active] = np.minimum((found - miss[active]) / step[active], -1e-3)
        miss[active], step[active] = found, np.clip(-found / slope[active], -3, 3)
        x[active] += step[active]
        if not (active := active[np.abs(found) > 1e-9]).size:
            break
    return critical


def _tail(s: Floats, values: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """A value c, and P(T > c), for K with eigenvalues `values` and w with squared `shares`.

    The event is ξᵀ(wwᵀ − c²K)ξ > 0. That matrix has one positive eigenvalue, s·c², which fixes c.
    Craig's (1991) form of the normal tail gives a smooth integral over the others, whose product
    follows from the matrix determinant lemma.
    """
    parts = shares / (s[:, None] + values)
    square = parts.sum(axis=1, keepdims=True)
    terms = 1 + (values / s[:, None])[:, None] / _SINES[:, None]
    log_product = np.log(terms).sum(axis=2) + np.log(np.vecdot(1 / terms, parts[:, None]) / square)
    return np.sqrt(square[:, 0]), np.exp(-log_product / 2) @ _WEIGHTS / 2
