"""Model-assisted estimators: predictions f, plus Horvitz–Thompson's estimate of y − f.

See Chang (2023), section 6. The large-sample variance is (θ − f)ᵀA(θ − f). All methods but QMLE
minimize that over a family of predictions, with θ estimated by f₀ + (y − f₀) / π on the observed
entries and f₀ elsewhere, for the QMLE fit f₀.
"""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from scipy.special import expit

from designs.arrays import Floats, Ints
from designs.errors import InputError, show
from designs.inputs import as_choice
from optvb.estimators.base import Draws, Fit, Flaws, Precision
from optvb.estimators.estimand import Estimand
from optvb.estimators.logistic import logistic
from optvb.estimators.model import WorkingModel, gram, inverse
from optvb.estimators.refinement import Criterion
from optvb.estimators.regression import Regression

METHODS = ("qmle", "no_harm", "opt", "opt_i")
MODELS = ("linear", "logistic")


@dataclass(frozen=True)
class ModelAssisted:
    """A generalized regression estimator with a fitted model, for `Problem(estimator=)`.

    It is consistent under any design, whether or not the model is right (Chang 2023).

    Parameters
    ----------
    method : {"qmle", "no_harm", "opt_i", "opt"}, default "qmle"
        "qmle" predicts from the model as fitted by quasi-maximum likelihood. "no_harm" rescales
        those predictions, and in large samples is no less precise than "qmle" or Horvitz–Thompson.
        "opt_i" also refits the intercepts. "opt" chooses all the coefficients for the least
        variance.
    model : {"linear", "logistic"}, default "linear"
        The logistic model takes outcomes from 0 to 1.
    slopes : {"separate", "shared"}, default "separate"
        Whether each exposure has slopes of its own.
    weighted : bool, default True
        Whether the fit weights each unit by one over its probability.
    """

    method: str = "qmle"
    _: KW_ONLY
    model: str = "linear"
    slopes: str = "separate"
    weighted: bool = True

    def __post_init__(self) -> None:
        as_choice(self.method, "method", METHODS)
        as_choice(self.model, "model", MODELS)
        as_choice(self.slopes, "slopes", ("separate", "shared"))
        if not isinstance(self.weighted, bool | np.bool_):
            raise InputError(f"weighted must be True or False, not {show(self.weighted)}.")

    def linear_estimator(self) -> WorkingModel:
        name = self.method + "_logistic" * (self.model == "logistic")
        shared, weighting = self.slopes == "shared", "inverse" if self.weighted else "one"
        if name == "qmle":  # linear in the outcomes, so it has an exact variance too
            return Regression(name=name, shared=shared, weighting=weighting, correction="inverse")
        return Assisted(
            name=name, shared=shared, weighting=weighting, method=self.method, model=self.model
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Assisted(WorkingModel):
    """The model-assisted estimators whose weights depend on the outcomes, or on A."""

    method: str
    model: str

    linear = False

    @property
    def tuned(self) -> bool:
        return self.method != "qmle"

    def limiting_weights(self, estimand: Estimand) -> Floats:
        return estimand.inverse_weights

    def weights(self, estimand: Estimand, assignments: Ints, exposures: Ints) -> Floats:
        """The weights of the residuals, since those of the outcomes are not known before them."""
        draws = Draws.of(estimand, exposures)
        weights = draws.by_unit(draws.seen * draws.shares / draws.chances)
        weights[~draws.complete] = np.nan
        return weights

    def fit(self, draws: Draws, y: Floats, problem: Precision) -> Fit:
        estimand, entries = draws.estimand, draws.entries
        Z = self.regressors(estimand, np.arange(estimand.probabilities.size))
        theta, H = self._pilot(draws, y, Z[:, entries])
        f, J = self._predictions(theta, Z)
        if self.method != "qmle":
            criterion = Criterion(draws, y, f, problem)
            if (self.method, self.model) == ("opt", "logistic"):
                f, F, T = criterion.descend(theta, lambda at: self._predictions(at, Z))
            else:
                f, F, T = criterion.project(J if self.method == "opt" else self._family(criterion))
            H = np.concatenate([H, T - (T @ J[:, :, entries].mT) @ H], axis=1)
            J = np.concatenate([np.broadcast_to(M, (len(y), *M.shape[1:])) for M in (J, F)], axis=1)

        shares = np.repeat(estimand.coefficients, len(estimand.units)) / len(estimand.units)
        direct, X = draws.seen * draws.shares / draws.chances, J[:, :, entries]
        residuals = draws.seen * (y - f[:, entries])
        lacking = J @ shares - np.vecdot(X, direct[:, None])
        return Fit(
            effect=f @ shares + np.vecdot(direct, residuals),
            weights=direct + (lacking[:, None] @ H)[:, 0],
            residuals=residuals,
            X=np.broadcast_to(X, H.shape),
            H=H,
        ).without_rounding(y)

    def diagnostics(self, draws: Draws, y: Floats) -> Flaws:
        flaws = super().diagnostics(draws, y)
        if self.model != "logistic":
            return flaws
        estimand, levels = draws.estimand, len(draws.estimand.levels)
        Z, masses = self.regressors(estimand, draws.entries), self.masses(draws.chances)
        return replace(flaws, divergence=logistic(Z, y, draws.seen * masses, levels)[2])

    def _pilot(self, draws: Draws, y: Floats, Z: Floats) -> tuple[Floats, Floats]:
        """The QMLE coefficients, and their derivative in the outcomes."""
        masses, levels = draws.seen * self.masses(draws.chances), len(draws.estimand.levels)
        if self.model == "logistic":
            if (outside := y[(y < 0) | (y > 1)]).size:
                raise InputError(
                    f"A logistic model needs outcomes from 0 to 1, but one is {outside[0]:g}. "
                    f"Recode them, or use {self.linear_instead}."
                )
            return logistic(Z, y, masses, levels, self.metric(levels))[:2]
        H = (inverse(gram(Z, masses), levels, self.metric(levels)) @ Z) * masses[:, None]
        origins = draws.origins(y)
        theta = np.vecdot(H, (y - origins[:, draws.blocks])[:, None])
        theta[:, :levels] += origins
        return theta, H

    def _predictions(self, theta: Floats, Z: Floats) -> tuple[Floats, Floats]:
        """For all stacked outcomes, with their derivative in the coefficients."""
        if self.model == "linear":
            return theta @ Z, Z[None]
        f = expit(theta @ Z)
        return f, Z * (f * (1 - f))[:, None]

    def _family(self, criterion: Criterion) -> Floats:
        """The directions in which No-harm or Opt-I may move the predictions."""
        levels = len(criterion.draws.estimand.levels)
        own = np.repeat(np.eye(levels), len(criterion.draws.estimand.units), axis=1)
        f = criterion.pilot
        # A level that is refitted, or that cannot affect the estimate, is no part of the scaling.
        idle = own if self.method == "opt_i" else own[criterion.ignores(own)]
        centred = f - (f @ idle.T / idle.sum(axis=1)) @ idle
        centred[np.abs(centred).max(axis=1) <= 1e-12 * np.abs(f).max(axis=1)] = 0
        if self.method == "no_harm":
            return centred[:, None]
        return np.concatenate([np.broadcast_to(own, (len(f), *own.shape)), centred[:, None]], 1)
