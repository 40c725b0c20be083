import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from scipy.special import expit

import designs
import optvb

quietly = pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
N = 240
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 2))
DESIGN = designs.Blocked(np.arange(N) % 12, dict(enumerate([5, 8, 12] * 4)))
Z = DESIGN.sample(rng=RNG)
Y = 1.0 * (RNG.random(N) < expit(X @ [1, -0.5] + Z * X[:, 1] ** 2 - 0.5))
SEEN, CHANCES = np.r_[Z, 1 - Z] == 1, DESIGN.arm_probabilities.T[::-1].ravel()


def estimate(estimator, covariates=X, y=Y):
    problem = optvb.Problem(DESIGN, estimator=estimator, covariates=covariates)
    return optvb.aronow_samii(problem).estimate(y, Z)


def regressors(slopes):
    own, x = np.repeat(np.eye(2), N, axis=0), np.tile(X, (2, 1))
    return np.c_[own, x] if slopes == "shared" else np.c_[own, x * own[:, :1], x * own[:, 1:]]


def fitted(model, slopes, weighted=True):
    family = sm.families.Binomial() if model == "logistic" else sm.families.Gaussian()
    weights = CHANCES[SEEN] ** -float(weighted)
    return sm.GLM(np.tile(Y, 2)[SEEN], regressors(slopes)[SEEN], family, var_weights=weights).fit()


def completed(f):
    return f + SEEN * (np.tile(Y, 2) - f) / CHANCES


def effect(f):
    return completed(f) @ np.repeat([1, -1], N) / N


@pytest.mark.parametrize("model", ["linear", "logistic"])
@pytest.mark.parametrize("slopes", ["separate", "shared"])
@pytest.mark.parametrize("weighted", [True, False])
def test_qmle_agrees_with_statsmodels(model, slopes, weighted):
    chosen = optvb.ModelAssisted(model=model, slopes=slopes, weighted=weighted)
    f = fitted(model, slopes, weighted).predict(regressors(slopes))
    assert estimate(chosen).estimate == pytest.approx(effect(f))


@pytest.mark.parametrize("model", ["linear", "logistic"])
@pytest.mark.parametrize("method", ["no_harm", "opt_i", "opt"])
def test_the_other_methods_minimize_their_criterion(method, model):
    fit, R = fitted(model, "shared"), regressors("shared")
    f, A = fit.predict(R), np.asarray(optvb.Problem(DESIGN).covariance) * N
    centred = f - np.repeat(f.reshape(2, N).mean(axis=1), N)  # this design cancels the levels
    slope = f * (1 - f) if model == "logistic" else np.ones(2 * N)
    F = {"no_harm": centred[:, None], "opt_i": np.c_[R[:, :2], centred], "opt": R * slope[:, None]}
    F = F[method]

    joint = np.asarray(optvb.Problem(DESIGN).joint)
    size = A.trace() ** 2 / np.sum(A[joint > 0] ** 2 / joint[joint > 0])

    def predictions(move):
        return fit.model.predict(fit.params + move, R) if method == "opt" else f + F @ move

    def criterion(move):
        gap = completed(f) - predictions(move)
        return gap @ A @ gap + 2 * len(move) / size * A.diagonal() @ (F @ move) ** 2

    best = predictions(minimize(criterion, np.zeros(F.shape[1]), tol=1e-9).x)
    found = estimate(optvb.ModelAssisted(method, model=model, slopes="shared")).estimate
    assert abs(found - effect(best)) < 0.02 * abs(effect(f) - effect(best))


def test_no_harm_and_opt_keep_their_promises():
    # Between pairs the outcome rises with x. Within them, which is all that matters, it falls.
    n, rng = 300, np.random.default_rng(1)
    between, within, other, noise = rng.normal(size=(4, n))
    between = 2 * between[np.arange(n) // 2]
    y = 1.5 * between - within + other + noise / 2
    names = ["horvitz_thompson", "qmle", "no_harm", "opt_i", "opt"]
    table = optvb.simulate(
        np.c_[y, y + 1],
        designs.Paired(np.arange(n) // 2),
        estimators=names,
        covariates=np.c_[between + within, other],
        draws=500,
        rng=0,
    ).set_index("estimator")
    variance = table.variance / table.variance["horvitz_thompson"]
    assert variance["qmle"] > 1.5
    assert max(variance["no_harm"], variance["opt_i"]) < 1.05
    assert variance["opt"] < 0.3
    assert (table.bias.abs() < 4 * table.bias_se).all()
    assert (table.coverage > 0.92).all()


def test_logistic_models_gain_precision_and_cover():
    latent = X @ [2, -1] + np.random.default_rng(2).logistic(size=N)
    names = ["hajek", "qmle_logistic", "no_harm_logistic", "opt_i_logistic", "opt_logistic"]
    outcomes = np.c_[latent > 0.5, latent > 0]
    table = optvb.simulate(outcomes, DESIGN, estimators=names, covariates=X, draws=300, rng=0)
    assert (table.variance[1:] < 0.75 * table.variance[0]).all()
    assert (table.coverage > 0.92).all()


@quietly
@pytest.mark.parametrize("method", ["qmle", "no_harm", "opt_i", "opt"])
@pytest.mark.parametrize("model", ["linear", "logistic"])
def test_without_covariates_a_blocked_design_leaves_nothing_to_adjust(method, model):
    result, plain = (
        estimate(optvb.ModelAssisted(method, model=model), None),
        estimate("hajek", None),
    )
    assert result.conf_int() == pytest.approx(plain.conf_int(), rel=1e-5)


def test_no_harm_ignores_a_shift_where_horvitz_thompson_does():
    shifted = estimate("no_harm", y=Y + 1e7)
    assert shifted.conf_int() == pytest.approx(estimate("no_harm").conf_int(), rel=1e-5)


@pytest.mark.parametrize("name", ["qmle_logistic", "opt_logistic"])
@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.where(Z, X[:, 0] > 0, Y), "separation: within exposure 1, covariates? 'age'"),
        (np.where(Z, Y, 0), "separation: all outcomes of exposure 0 are the same"),
    ],
)
def test_separation_is_named_and_leaves_a_finite_interval(name, y, message):
    with pytest.warns(optvb.OptvbWarning, match=message):
        result = estimate(name, pd.DataFrame(X, columns=["age", "size"]), y)
    plain = estimate("hajek", None, y)
    assert abs(result.estimate - plain.estimate) < 2 * plain.std_error
    assert 0.3 < result.std_error / plain.std_error < 1.1


def test_a_design_too_uneven_to_tune_for_draws_advice():
    design = designs.Bernoulli(N, np.r_[0.001, np.full(N - 1, 0.5)])
    with pytest.warns(optvb.OptvbWarning, match="too few to tune the no_harm"):
        optvb.Problem(design, estimator="no_harm", covariates=X)


@pytest.mark.parametrize(
    ("name", "y"), [("opt", X[:, 0]), ("greg", X[:, 0]), ("no_harm_logistic", np.full(N, 0.3))]
)
def test_rounding_error_in_a_perfect_fit_is_no_evidence(name, y):
    with pytest.warns(optvb.OptvbWarning, match="standard error is zero"):
        assert estimate(name, y=y).p_value == 1


def test_bad_models_are_named():
    with pytest.raises(optvb.InputError, match="from 0 to 1, but one is 2"):
        estimate("qmle_logistic", y=2 * Y)
    with pytest.raises(optvb.InputError, match="no exact covariance"):
        optvb.Problem(DESIGN, estimator="opt", covariates=X, variance="exact")
    with pytest.raises(optvb.InputError, match="Unknown model 'probit'"):
        optvb.ModelAssisted(model="probit")
    with pytest.raises(optvb.InputError, match=r"Unknown estimator 'aipw'.*'opt_i_logistic'"):
        optvb.Problem(DESIGN, estimator="aipw")
