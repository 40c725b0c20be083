"""Estimates of a bound: the unbiased form yᵀQy, and its corrected form on residuals.

Q_kl = B_kl / π_kl over the observed entries. Everything here takes one assignment's `Form`, or the
`Forms` of many, with an axis of assignments first in each array.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from designs.arrays import Floats, Ints, one_hot
from optvb.estimators.absorbed import Absorbed, totals_by
from optvb.estimators.base import Draws, Estimator, Fit
from optvb.inference.calibration import calibrated_df
from optvb.inference.forms import Forms
from optvb.matrices import Form
from optvb.problem.experiment import Experiment

_NO_INFORMATION = 1e-5
"""A smaller share of Q left in K is what an optimizer's tolerance leaves, not information."""
NEARLY_NORMAL = 100
"""Among clusters, fewer degrees of freedom than this are calibrated."""
_MOST_LEVERAGE = 0.9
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


def realized_scale(estimator: Estimator, draws: Draws, fit: Fit) -> Floats:
    """Each seen entry's realized weight over its limiting weight, which rescales Q."""
    limit = estimator.limiting_weights(draws.estimand).ravel()[draws.entries]
    # Only a regression that misses the estimand can have a limit this near zero.
    safe = np.copysign(np.maximum(np.abs(limit), np.abs(draws.shares)), limit)
    return draws.seen * (1 + (fit.weights - limit) / safe)


def residual_form(Q: Form | Forms, fit: Fit, experiment: Experiment, draws: Draws) -> Variance:
    """The estimate from the residuals e = My, corrected as by Bell and McCaffrey (2002).

    With K = MᵀQM and a working covariance Φ of the outcomes, it is eᵀQe · tr(QΦ) / tr(KΦ), on
    tr(KΦ)² / tr(KΦKΦ) degrees of freedom. Φ is the identity, or all ones within each cluster
    (in two stages, within each arm of a group). Where leverages are uneven, Q is first stretched in
    both eᵀQe and K.
    """
    found = residual_correction(Q, fit, experiment, draws)
    return Variance(quadratic_form(found.Q, fit.residuals) * found.total / found.trace, found.df)


@dataclass(frozen=True)
class Correction:
    """The parts of `residual_form` that planning needs too, since no outcome enters them."""

    Q: Form | Forms
    """Stretched, where leverages are uneven."""
    K: "Residualized"
    """Without the fit's crossed terms, which leave the share `kept` of its trace."""
    kept: Floats | float
    total: Floats
    """tr(QΦ)."""
    trace: Floats
    """tr(KΦ), or NaN where the residuals carry no information."""
    df: Floats


def residual_correction(
    Q: Form | Forms, fit: Fit, experiment: Experiment, draws: Draws
) -> Correction:
    """The traces and the degrees of freedom that `residual_form` describes."""
    units = experiment.estimand.units[draws.covered]
    members = None
    if experiment.clusters is not None:
        members = _members(experiment.alike(units, draws.blocks))
    plain = Q
    swept = Q = Q.scaled(_stretch(fit, members)) if fit.uneven else Q
    if fit.absorbed is not None and isinstance(Q, Forms):
        fit = fit.spelt_out()
    elif fit.absorbed is not None and isinstance(Q, Form):
        swept = _swept(Q, fit.absorbed)
    W = (swept @ fit.X.mT).mT
    whole = K = Residualized(swept, fit.H, W - (W @ fit.X.mT) @ fit.H / 2, fit.weights)
    if members is None:
        members = sparse.eye_array(len(units), format="csr") if fit.crossed else None
        diagonal = plain.diagonal()
    else:
        K = K.summed(members)
        diagonal = (K.Q if swept is plain else plain.collapsed(members)).diagonal()
    total = diagonal.sum(axis=-1)
    informative = np.minimum(total, K.trace) > _NO_INFORMATION * np.abs(diagonal).sum(axis=-1)
    trace = np.where(informative, K.trace, np.nan)
    df = _satterthwaite(trace, K.square)
    if experiment.clusters is not None:
        df = _among_clusters(K, df, len(experiment.estimand.levels))
    elif experiment.linked_blocks is not None:
        df = np.minimum(df, _among_blocks(K, fit, _members(experiment.linked_blocks[units])))
    kept: Floats | float = 1.0
    for factor in fit.crossed:
        left = 1 - _absorbed_trace(plain, factor, members) / np.where(informative, total, np.nan)
        kept = kept * left
        trace = trace * left
        df = np.maximum(df * left, 1)
    return Correction(Q, whole, kept, total, trace, df)


def _stretch(fit: Fit, members: sparse.csr_array | None) -> Floats:
    """Factors that restore residuals of high leverage, as in HC3, or among clusters in CR2."""
    leverage = np.einsum("...ij,...ij->...j", fit.X, fit.H)
    if members is not None:
        leverage = totals_by(leverage, members)[..., members.indices]
    left = 1 - np.clip(leverage, 0, _MOST_LEVERAGE)
    return 1 / left if members is None else 1 / np.sqrt(left)


def _absorbed_trace(Q: Form | Forms, factor: Absorbed, members: sparse.csr_array) -> Floats:
    """What the projection P = CUᵀ alone takes from tr(QΦ), for Φ = GGᵀ and G the `members`."""
    if isinstance(Q, Forms):
        whole = Form(sparse.csr_array(Q.Q))
        each = (_absorbed_trace(whole.scaled(g), factor[k], members) for k, g in enumerate(Q.scale))
        return np.fromiter(each, float)
    C = factor.columns
    moved = factor.spread(factor.shares).T @ members
    CQ = (Q @ C).T
    return 2 * (CQ @ members).multiply(moved).sum() - (CQ @ C).multiply(moved @ moved.T).sum()


def _swept(Q: Form, absorbed: Absorbed) -> Form:
    """(I − P)ᵀQ(I − P) for the projection P = CUᵀ onto group means, with sparse factors."""
    C = absorbed.members
    U = absorbed.spread(absorbed.shares)
    QC = sparse.csr_array(Q @ C)
    if np.abs(QC.data).max(initial=0) <= 1e-13 * np.abs(Q.diagonal()).max():
        return Q
    # With V = QC − U(CᵀQC)/2, the form is Q − UVᵀ − VUᵀ.
    V = QC - U @ (C.T @ QC) / 2
    swap = sparse.kron(np.array([[0, -1.0], [-1.0, 0]]), sparse.eye_array(C.shape[1]))
    F = sparse.hstack([U, V] if Q.F is None else [Q.F, U, V])
    T = swap if Q.T is None else sparse.block_diag([Q.T, swap])
    return Form(Q.E, sparse.csr_array(F), sparse.csr_array(T))


@dataclass(frozen=True)
class Residualized:
    """K = Q − WᵀH − HᵀW, whose traces need only thin products, and the estimator's weights."""

    Q: Form | Forms
    H: Floats
    W: Floats
    weights: Floats

    def __matmul__(self, right: Floats) -> Floats:
        return self.Q @ right - self.W.mT @ (self.H @ right) - self.H.mT @ (self.W @ right)

    def summed(self, C: sparse.csr_array) -> "Residualized":
        """CᵀKC, whose traces are those of KΦ for Φ = CCᵀ."""
        rows = (totals_by(M, C) for M in (self.H, self.W, self.weights))
        return Residualized(self.Q.collapsed(C), *rows)

    @cached_property
    def trace(self) -> Floats:
        return self.Q.diagonal().sum(axis=-1) - 2 * _inner(self.H, self.W)

    @cached_property
    def square(self) -> Floats:
        """tr K²."""
        H, W, cross = self.H, self.W, self.H @ self.W.mT
        low_rank = _inner(H @ H.mT, W @ W.mT) + _inner(cross, cross.mT)
        return self.Q.squared_norm() - 4 * _inner(W, (self.Q @ H.mT).mT) + 2 * low_rank


def _among_clusters(K: Residualized, df: Floats, levels: int) -> Floats:
    """Few degrees of freedom among clusters are calibrated to the estimator's weights."""
    df, few = np.array(df), df < NEARLY_NORMAL
    if K.weights.shape[-1] <= _MOST_CALIBRATED and few.any():
        low_rank, w = K.W[few].mT @ K.H[few], K.weights[few]
        most = np.maximum(np.count_nonzero(w, axis=-1) - levels, 1)
        exact = calibrated_df(K.Q.toarray()[few] - low_rank - low_rank.mT, w, most)
        df[few] = np.where(np.isnan(exact), df[few], exact)
    return df


def _among_blocks(K: Residualized, fit: Fit, C: sparse.csr_array) -> Floats:
    """The degrees of freedom if outcomes have a block effect, of the size that residuals show.

    Under interference a block's exposure counts vary, so its effect does not cancel, and adds a
    single noisy square to the estimate.
    """
    sums, counts = totals_by(fit.residuals, C), totals_by(1.0 * (fit.weights != 0), C)
    squares = np.vecdot(fit.residuals, fit.residuals)
    if_alike = np.vecdot(counts, counts - 1) * squares / counts.sum(axis=-1)
    rho = np.clip(
        (np.vecdot(sums, sums) - squares) / np.where(if_alike > 0, if_alike, np.inf), 0, 1
    )
    between = K.summed(C)
    trace = (1 - rho) * K.trace + rho * np.maximum(between.trace, 0)
    return _satterthwaite(trace, (1 - rho) ** 2 * K.square + rho**2 * between.square)


def _satterthwaite(trace: Floats, square: Floats) -> Floats:
    return np.maximum(trace**2 / np.where(square > 0, square, np.inf), 1.0)


def _members(codes: Ints) -> sparse.csr_array:
    """Entries by the groups that have any."""
    return one_hot((np.cumsum(np.bincount(codes) > 0) - 1)[codes])


def _inner(left: Floats, right: Floats) -> Floats:
    return np.einsum("...ij,...ij->...", left, right)
