"""Model-assisted estimators: predictions f, plus Horvitz–Thompson's estimate of y − f.

See Chang (2023), section 6. The large-sample variance is (θ − f)ᵀA(θ − f). All methods but QMLE
minimize that over a family of predictions, with θ estimated by f₀ + (y − f₀) / π on the observed
entries and f₀ elsewhere, for the QMLE fit f₀.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from scipy.special import expit

from designs.arrays import Bools, Floats, Ints
from designs.errors import InputError, show
from designs.inputs import as_choice
from optvb.estimators.base import Draws, Fit, Flaws, Precision
from optvb.estimators.estimand import Estimand
from optvb.estimators.model import WorkingModel, gram, inverse
from optvb.estimators.regression import Regression

METHODS = ("qmle", "no_harm", "opt", "opt_i")
MODELS = ("linear", "logistic")
_BFGS_STEPS = 50
_SETTLED = 1e-6
"""The fall of the criterion at which to stop, in units of one observed outcome's share of it."""

Refined = tuple[Floats, Floats, Floats]
"""The predictions, their directions F, and the map from residuals to the moves along them."""
_NEWTON_STEPS = 20
_LONGEST_STEP = 5.0
_CONVERGED = 1e-7
_RIDGE = 2.5**-2
"""A normal prior with standard deviation 2.5 on each coefficient of a standardized regressor."""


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

    def _family(self, criterion: "Criterion") -> Floats:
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


class Criterion:
    """The estimated variance as a function of the predictions f, for each of some assignments.

    The predictions move along the rows of F. A design can all but cancel such a direction, whose
    coefficient is then noise that the estimate ignores and the bound does not. So a move costs a
    ridge of 2p/m times its size under diag(A), for p directions and an effective sample size m,
    which vanishes in large samples.
    """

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
        T = _pseudo_inverse(AF @ F.mT + self._ridge(F)) @ AF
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
        f, F = model(
            start + _minimize(evaluate, _pseudo_inverse(self._times(F) @ F.mT + ridge), enough)
        )
        AF = self._times(F)
        return f, F, self._on_residuals(_pseudo_inverse(AF @ F.mT + ridge) @ AF)

    def _times(self, rows: Floats) -> Floats:
        return (self.A @ rows.reshape(-1, rows.shape[-1]).T).T.reshape(rows.shape)

    def _ridge(self, F: Floats) -> Floats:
        return 2 * F.shape[1] / self.size * ((F * self.diagonal) @ F.mT)

    def _on_residuals(self, T: Floats) -> Floats:
        return T[:, :, self.draws.entries] * (self.draws.seen / self.draws.chances)[:, None]


def _pseudo_inverse(G: Floats) -> Floats:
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
    for _ in range(_BFGS_STEPS):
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


def logistic(
    Z: Floats, y: Floats, masses: Floats, levels: int, metric: Floats | None = None
) -> tuple[Floats, Floats, Floats]:
    """Weighted logistic regression by Newton's method, for many assignments at once.

    It returns the coefficients, their derivative in the outcomes, and the way in which they
    diverge. Under separation the likelihood has no maximum. The last is then not zero, and the
    first two are those of a fit with a ridge.
    """
    masses = masses * ((masses > 0).sum(axis=1) / masses.sum(axis=1))[:, None]
    theta, inverses, divergence = _newton(Z, y, masses, levels, 0.0, metric)
    if (separated := divergence.any(axis=1)).any():
        refit = _newton(Z, y[separated], masses[separated], levels, _RIDGE, metric)
        theta[separated], inverses[separated] = refit[:2]
    return theta, (inverses @ Z) * masses[:, None], divergence


def _newton(
    Z: Floats, y: Floats, masses: Floats, levels: int, ridge: float, metric: Floats | None
) -> tuple[Floats, Floats, Floats]:
    theta, steps = np.zeros((2, len(y), len(Z)))
    inverses, active = np.zeros((len(y), len(Z), len(Z))), np.arange(len(y))
    for _ in range(_NEWTON_STEPS):
        fitted, weights = expit(theta[active] @ Z), masses[active]
        G = gram(Z, weights * fitted * (1 - fitted)) + ridge * np.eye(len(Z))
        inverses[active] = inverse(G, levels, metric)
        score = (weights * (y[active] - fitted)) @ Z.T - ridge * theta[active]
        step = np.vecdot(inverses[active], score[:, None])
        length = np.linalg.norm(step, axis=1, keepdims=True)
        theta[active] += step / np.maximum(length / _LONGEST_STEP, 1)
        steps[active] = step * (length > _CONVERGED)
        if not (active := active[length[:, 0] > _CONVERGED]).size:
            break
    return theta, inverses, steps
