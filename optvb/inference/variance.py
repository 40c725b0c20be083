"""Estimates of a bound: the unbiased form yᵀQy, and its corrected form on residuals.

Q_kl = B_kl / π_kl over the observed entries.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from designs.arrays import Floats, Ints
from optvb.inference.calibration import calibrated_df
from optvb.matrices import Form

_NO_INFORMATION = 1e-5
"""A smaller share of Q left in K is what an optimizer's tolerance leaves, not information."""
_NEARLY_NORMAL = 100
_MOST_CALIBRATED = 4000


@dataclass(frozen=True)
class Variance:
    value: float
    df: float


def quadratic_form(Q: Form, y: Floats) -> float:
    """yᵀQy, with a value within rounding error of zero returned as zero."""
    value = float(y @ (Q @ y))
    return 0.0 if abs(value) <= 8 * np.finfo(float).eps * (np.abs(Q.diagonal()) @ y**2) else value


def residual_form(
    Q: Form, y: Floats, X: Floats, H: Floats, w: Floats, clusters: Ints | None
) -> Variance | None:
    """The estimate from the residuals (I − XH)y, corrected as by Bell and McCaffrey (2002).

    With M = I − XH, K = MᵀQM and a working covariance Φ of the outcomes, it is
    yᵀKy · tr(QΦ) / tr(KΦ), on tr(KΦ)² / tr(KΦKΦ) degrees of freedom. Φ is the identity, or all
    ones within each cluster; few degrees of freedom among clusters are then calibrated to the
    estimator's weights w. Returns None if the residuals carry no information under Φ.
    """
    raw = quadratic_form(Q, y - X @ (H @ y))
    QX = Q @ X
    XQX = X.T @ QX
    if clusters is not None:
        codes = np.unique(clusters, return_inverse=True)[1]
        C = sparse.csr_array((np.ones(len(y)), (np.arange(len(y)), codes)))
        Q, QX, H, w = Q.collapsed(C), C.T @ QX, H @ C, w @ C
    # CᵀKC = Q + LR, whose traces need only thin products.
    L = np.hstack([H.T, H.T @ XQX - QX])
    R = np.vstack([-QX.T, H])
    RL = R @ L
    diagonal = Q.diagonal()
    total = diagonal.sum()
    trace = total + np.trace(RL)
    if not min(total, trace) > _NO_INFORMATION * np.abs(diagonal).sum():
        return None
    square = Q.squared_norm() + 2 * np.vdot(R.T, Q @ L) + np.vdot(RL, RL.T)
    df = max(trace**2 / square, 1.0)
    if clusters is not None and df < _NEARLY_NORMAL and len(w) <= _MOST_CALIBRATED:
        df = calibrated_df(Q.toarray() + L @ R, w, max(len(w) - len(H), 1)) or df
    return Variance(raw * total / trace, df)
