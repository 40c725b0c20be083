"""Degrees of freedom that allow for the dependence between an estimate and its standard error.

Satterthwaite's approximation takes the two as independent. Where one cluster dominates, its
outcome drives both, their ratio has light tails, and that approximation overcovers badly. Here the
ratio T = |wᵀξ| / sqrt(ξᵀKξ) has its exact distribution for standard normal ξ, with w and K scaled
to ‖w‖ = tr K = 1, and Student's t is matched to its tail.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtrit

from designs.arrays import Floats

_LEVELS = (0.10, 0.05, 0.01)
_NEGATIVE_SHARE = 0.02
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_SINES = np.sin((_NODES + 1) * np.pi / 4) ** 2


def calibrated_df(K: Floats, w: Floats, most: float) -> float | None:
    """The most degrees of freedom, up to `most`, at which t tests hold the usual levels.

    Returns None for a K that is clearly indefinite, where the ratio is not defined.
    """
    values, vectors = np.linalg.eigh(K)
    if -values[values < 0].sum() > _NEGATIVE_SHARE * values.sum():
        return None
    values = np.maximum(values, 0)
    values /= values.sum()
    shares = (vectors.T @ w) ** 2 / (w @ w)

    def excess(df: float) -> float:
        return max(_tail(stdtrit(df, 1 - a / 2), values, shares) / a for a in _LEVELS) - 1

    if excess(most) <= 1e-9:
        return most
    return 1.0 if excess(1.0) >= 0 else float(brentq(excess, 1.0, most, xtol=1e-9))


def _tail(critical: float, values: Floats, shares: Floats) -> float:
    """P(T > critical), for K with eigenvalues `values` and w with squared coordinates `shares`.

    The event is ξᵀ(wwᵀ − critical² K)ξ > 0. That matrix has one positive eigenvalue μ, so Craig's
    (1991) form of the normal tail gives a smooth integral over the others, whose product follows
    from the matrix determinant lemma.
    """
    d = critical**2 * values

    def secular(mu: float) -> float:
        return float(1 / np.sum(shares / (mu + d)) - 1)

    if secular(1e-12) >= 0:
        return 0.0
    mu = brentq(secular, 1e-12, 1 + 1e-9, xtol=1e-14)
    terms = 1 + d / (mu * _SINES[:, None])
    log_product = np.log(terms).sum(axis=1) + np.log((1 / terms) @ (shares / (mu + d)))
    return float(_WEIGHTS @ np.exp(-log_product / 2) / 2)
