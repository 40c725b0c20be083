"""Other packages' standard errors, and faulty functions, as black boxes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import designs
import optvb
from optvb.errors import collected_advice

CLUSTERS = np.arange(144) // 4
TRIAL = optvb.Problem(designs.Clustered(CLUSTERS, designs.Complete(36, 12)))
COMPLETE = optvb.Problem(designs.Complete(100, 30))


def statsmodels(cov_type, **options):
    def variance(y, z):
        fit = sm.OLS(y, np.c_[np.ones(len(z)), z]).fit(cov_type=cov_type, cov_kwds=options)
        return fit.bse[1] ** 2

    return variance


def assert_same(problem, function, name):
    found, built_in = optvb.audit(problem, function), optvb.audit(problem, name)
    assert (found.verdict, found.basis) == (built_in.verdict, "exact")
    assert found.worst_ratio == pytest.approx(built_in.worst_ratio)
    assert found.typical_ratio == pytest.approx(built_in.typical_ratio)


@pytest.mark.parametrize(
    ("problem", "function", "name"),
    [
        (optvb.Problem(designs.Bernoulli(60, 0.4)), statsmodels("HC2"), "hc2"),
        (COMPLETE, statsmodels("HC3"), "hc3"),
        (TRIAL, statsmodels("cluster", groups=CLUSTERS), "cr1"),
    ],
)
def test_statsmodels(problem, function, name):
    with collected_advice():
        assert_same(problem, function, name)


@pytest.mark.parametrize(
    ("problem", "vcov", "name"), [(COMPLETE, "hetero", "hc1"), (TRIAL, {"CRV1": "cluster"}, "cr1")]
)
@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_pyfixest(problem, vcov, name):
    pf = pytest.importorskip("pyfixest")

    def variance(y, z):
        data = pd.DataFrame({"y": y, "z": z, "cluster": CLUSTERS[: len(z)]})
        return pf.feols("y ~ z", data, vcov=vcov).se()["z"] ** 2

    assert_same(problem, variance, name)


X = np.random.default_rng(0).normal(size=24)
ADJUSTED = optvb.Problem(designs.Complete(24, 12), estimator="ols", covariates=X)


def hc0_by_hand(y, z):
    regressors = np.c_[z, np.ones(24), X]
    solution = np.linalg.solve(regressors.T @ regressors, regressors.T)
    return np.sum((solution[0] * (y - regressors @ (solution @ y))) ** 2)


def test_the_cost_and_the_equal_built_in_are_told_before_the_work():
    calls = []

    def counted(y, z):
        calls.append(1)
        return hc0_by_hand(y, z)

    with pytest.raises(optvb.OptvbWarning, match=r"302 calls, or about .* s, .*built-in 'hc0'"):
        optvb.audit(ADJUSTED, counted)
    assert len(calls) < 100
    assert "'hc0'" in optvb.audit(ADJUSTED, hc0_by_hand, max_calls=100).reason
    unlike = optvb.audit(ADJUSTED, lambda y, z: 1.01 * hc0_by_hand(y, z), max_calls=100)
    assert "No built-in" in unlike.reason
    assert unlike.worst_ratio_limits == (-np.inf, np.inf)


def test_a_function_without_symmetry_gets_the_limits_of_the_built_in():
    with collected_advice():
        found = optvb.audit(ADJUSTED, hc0_by_hand, draws=40, rng=0)
        built_in = optvb.audit(ADJUSTED, "hc0", draws=10_000, rng=0)
    low, high = found.worst_ratio_limits
    assert low < built_in.worst_ratio < high


def _raises(y, z):
    raise KeyError("age")


@pytest.mark.parametrize("problem", [COMPLETE, ADJUSTED], ids=["symmetric", "simulated"])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (_raises, "raised KeyError: 'age'"),
        (lambda y, z: np.nan, "returned NaN"),
        (lambda y, z: np.inf, "returned infinity"),
        (lambda y, z: None, "returned None"),
        (lambda y, z: np.cov(y, z), r"shape \(2, 2\)"),
        (lambda y, z: np.random.default_rng().choice(y, len(y)).var(), "is random"),
        (lambda y, z: y.std(), "not quadratic"),
        (lambda y, z: np.median(np.abs(y)) ** 2, "not quadratic"),
    ],
)
def test_a_faulty_function_is_told_its_fault(problem, function, message):
    with pytest.raises(optvb.InputError, match=message):
        optvb.audit(problem, function)


def test_nan_is_excused_only_where_an_arm_is_too_small():
    def neyman(y, z):
        return sum(y[z == arm].var(ddof=1) / (z == arm).sum() for arm in (0, 1))

    problem = optvb.Problem(designs.Bernoulli(20, 0.4))
    assert optvb.audit(problem, neyman).verdict == "admissible"
    with pytest.raises(optvb.InputError, match="returned NaN"):
        optvb.audit(problem, lambda y, z: np.nan if z.sum() == 17 else neyman(y, z))
    with pytest.raises(optvb.InputError, match="returned NaN"):
        optvb.audit(optvb.Problem(designs.Complete(20, 1)), neyman)


def test_a_number_for_an_arm_of_one_counts_and_is_pointed_out():
    def lenient(y, z):
        arms = [y[z == arm] for arm in (0, 1)]
        return sum(arm.var() / max(len(arm) - 1, 1) for arm in arms)

    report = optvb.audit(optvb.Problem(designs.Bernoulli(12, 0.4)), lenient)
    assert report.verdict == "invalid"
    assert f"probability {12 * 0.4 * 0.6 * (0.6**10 + 0.4**10):.3g} an arm" in report.reason
