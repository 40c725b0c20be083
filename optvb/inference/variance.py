"""Estimates of a bound: the unbiased form yᵀQy, and its corrected form on residuals.

Q_kl = B_kl / π_kl over the observed entries. Everything here takes one assignment's `Form`, or the
`Forms` of many, with an axis of assignments first in each array.
"""

from dataclasses import dataclass

import numpy as np

from designs.arrays import Floats, Ints, one_hot
from optvb.estimators.base import Draws, Fit, Linearizable
from optvb.inference.calibration import calibrated_df
from optvb.inference.forms import Forms
from optvb.matrices import Form

_NO_INFORMATION = 1e-5
"""A smaller share of Q left in K is what an optimizer's tolerance leaves, not information."""
_NEARLY_NORMAL = 100
_MOST_CALIBRATED = 4000


@dataclass(frozen=True)
class Variance:
    value: Floats
    """NaN where the residuals carry no information."""
    df: Floats


def quadratic_form(Q: Form | Forms, y: Floats) -> Floats:
    """yᵀQy, with a value within rounding error of zero returned as zero."""
    value = np.vecdot(y, (Q @ y[..., None])[..., 0])
    rounding = 8 * np.finfo(float).eps * np.vecdot(np.abs(Q.diagonal()), y**2)
    return np.where(np.abs(value) <= rounding, 0.0, value)


def unbiased_form(Q: Form | Forms, y: Floats) -> Variance:
    value = quadratic_form(Q, y)
    return Variance(value, np.full(value.shape, np.inf))


def realized_scale(estimator: Linearizable, draws: Draws, fit: Fit) -> Floats:
    """Each seen entry's realized weight over its limiting weight, which rescales Q."""
    limit = estimator.limiting_weights(draws.estimand).ravel()[draws.entries]
    # Only a regression that misses the estimand can have a limit this near zero.
    safe = np.copysign(np.maximum(np.abs(limit), np.abs(draws.shares)), limit)
    return draws.seen * (1 + (fit.weights - limit) / safe)


def residual_form(Q: Form | Forms, fit: Fit, clusters: Ints | None, levels: int) -> Variance:
    """The estimate from the residuals e = My, corrected as by Bell and McCaffrey (2002).

    With K = MᵀQM and a working covariance Φ of the outcomes, it is eᵀQe · tr(QΦ) / tr(KΦ), on
    tr(KΦ)² / tr(KΦKΦ) degrees of freedom. Φ is the identity, or all ones within each cluster; few
    degrees of freedom among clusters are then calibrated to the estimator's weights.
    """
    raw = quadratic_form(Q, fit.residuals)
    # K = Q − WᵀH − HᵀW, whose traces need only thin products.
    H, W, w = fit.H, (Q @ fit.X.mT).mT, fit.weights
    W = W - (W @ fit.X.mT) @ H / 2
    if clusters is not None:
        C = one_hot(np.unique(clusters, return_inverse=True)[1])
        Q = Q.collapsed(C)
        H, W, w = ((M.reshape(-1, len(clusters)) @ C).reshape(*M.shape[:-1], -1) for M in (H, W, w))
    diagonal, cross = Q.diagonal(), H @ W.mT
    total = diagonal.sum(axis=-1)
    trace = total - 2 * np.linalg.trace(cross)
    informative = np.minimum(total, trace) > _NO_INFORMATION * np.abs(diagonal).sum(axis=-1)
    trace = np.where(informative, trace, np.nan)
    square = Q.squared_norm() - 4 * _inner(W, (Q @ H.mT).mT)
    square += 2 * (_inner(H @ H.mT, W @ W.mT) + _inner(cross, cross.mT))
    df = np.array(np.maximum(trace**2 / np.where(square > 0, square, np.inf), 1.0))
    few = df < _NEARLY_NORMAL
    if clusters is not None and w.shape[-1] <= _MOST_CALIBRATED and few.any():
        low_rank = W[few].mT @ H[few]
        most = np.maximum(np.count_nonzero(w[few], axis=-1) - levels, 1)
        exact = calibrated_df(Q.toarray()[few] - low_rank - low_rank.mT, w[few], most)
        df[few] = np.where(np.isnan(exact), df[few], exact)
    return Variance(raw * total / trace, df)


def _inner(left: Floats, right: Floats) -> Floats:
    return np.einsum("...ij,...ij->...", left, right)
