"""The linear estimators that adjust for covariates."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import designs
import optvb
from tests import oracle

quietly = pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
NAMES = ["ols", "lin", "wls", "greg", "completely_imputed", "missing_imputed"]


def by_definition(name, X, y, z, chances, contrast):
    """The estimate from statsmodels' fits. `chances` is units by arms."""
    X, n = X - X.mean(axis=0), len(y)
    pi, used = chances[np.arange(n), z], np.isin(z, list(contrast))

    def regressors(arms):
        own = np.column_stack([arms == arm for arm in contrast]).astype(float)
        return np.c_[
            own, X if name in ("ols", "wls") else np.hstack([X * d[:, None] for d in own.T])
        ]

    masses = {"wls": 1 / pi, "completely_imputed": 1 / pi, "missing_imputed": 1 / pi - 1}
    fit = sm.WLS(y[used], regressors(z)[used], masses.get(name, np.ones(n))[used]).fit()
    total = 0.0
    for arm, weight in contrast.items():
        imputed = fit.predict(regressors(np.full(n, arm)))
        if name == "missing_imputed":
            imputed = np.where(z == arm, y, imputed)
        elif name == "greg":
            imputed += (z == arm) * (y - imputed) / pi
        total += weight * imputed.mean()
    return total


def experiment(n=90, seed=0):
    rng = np.random.default_rng(seed)
    X, chances = rng.normal(size=(n, 2)) * [1, 1000] + 5, rng.dirichlet([8, 5, 6], n)
    design = designs.Bernoulli(n, arm_probabilities=chances)
    z = design.sample(rng=rng)
    return design, X, X[:, 0] * (1 + z) + rng.normal(size=n), z


def bound_for(name, design, X, **options):
    options.setdefault("contrast", (design.arms - 1, 0))
    return optvb.aronow_samii(optvb.Problem(design, estimator=name, covariates=X, **options))


@quietly
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("contrast", [{2: 1, 0: -1}, {0: -1, 1: 0.3, 2: 0.7}, {1: 1}])
def test_estimates_agree_with_statsmodels(name, contrast):
    design, X, y, z = experiment()
    result = bound_for(name, design, X, contrast=contrast).estimate(y, z)
    expected = by_definition(name, X, y, z, design.arm_probabilities, contrast)
    assert (result.estimate, result.estimator) == (pytest.approx(expected), name)


def test_lin_agrees_with_estimatr(shared, estimatr):
    nsw = pd.read_csv(shared / "data/nsw/units.csv", index_col="id")
    columns = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
    bound = bound_for("lin", designs.from_assignment(nsw.treatment), nsw[columns])
    result, reference = bound.estimate(nsw.outcome, nsw.treatment), estimatr["nsw/lm_lin_hc2"]
    assert result.estimate == pytest.approx(reference["estimate"], rel=1e-10)
    assert result.std_error == pytest.approx(reference["std_error"], rel=0.03)
    hc2 = optvb.estimate_variance(bound.problem, "hc2", nsw.outcome, nsw.treatment)
    assert hc2**0.5 == pytest.approx(reference["std_error"], rel=1e-10)


def test_lin_with_school_indicators_is_on_target_and_agrees_with_estimatr(shared, estimatr):
    star = pd.read_csv(shared / "data/star_kindergarten/units.csv", index_col="id")
    star = star.query("treatment != 'regular+aide' and block != 14")
    z = star.treatment == "small"
    design = designs.from_assignment(z, blocks=star.block)
    result = bound_for("lin", design, star.block.astype("category")).estimate(star.outcome, z)
    reference = estimatr["star/lm_lin_blocks_hc2"]
    assert result.estimate == pytest.approx(reference["estimate"], rel=1e-10)
    assert result.std_error == pytest.approx(reference["std_error"], rel=0.02)


@quietly
@pytest.mark.parametrize("name", NAMES)
def test_the_exact_covariance_and_its_estimate_agree_with_enumeration(name):
    blocks, rng = list("aaabbbbb"), np.random.default_rng(0)
    case = oracle.case(
        designs.Blocked(blocks, {"a": 1, "b": 3}), oracle.treats(blocks, {"a": 1, "b": 3})
    )
    X, theta = rng.normal(size=(8, 1)), rng.normal(1, 2, 16)
    chances, contrast = case.design.arm_probabilities, {1: 1, 0: -1}
    v = [
        np.tile([by_definition(name, X, y, z, chances, contrast) for y in np.eye(8)], 2)
        * np.r_[z, 1 - z]
        for z in case.assignments
    ]
    problem = optvb.Problem(case.design, estimator=name, covariates=X, variance="exact")
    truth = oracle.covariance(np.array(v), case.probabilities)
    np.testing.assert_allclose(problem.covariance, truth, atol=1e-12)

    bound = optvb.optimize(problem)
    results = [bound.estimate(np.where(z, theta[:8], theta[8:]), z) for z in case.assignments]
    assert bound.certificate.basis == "exact"
    np.testing.assert_allclose([r.estimate for r in results], v @ theta)
    mean = case.probabilities @ [r.variance for r in results]
    assert theta @ truth @ theta <= mean == pytest.approx(theta @ bound.matrix @ theta)


@quietly
@pytest.mark.parametrize("name", ["difference_in_means", "ols", "lin", "greg"])
def test_the_linearized_variance_is_right_under_unequal_probabilities(name):
    n, rng = 600, np.random.default_rng(1)
    X = rng.normal(size=(n, 2))
    design = designs.Bernoulli(n, np.where(X[:, 0] + rng.normal(size=n) > 0.3, 0.8, 0.08))
    theta = np.r_[X[:, 0] ** 2 + X[:, 1], -X[:, 0]] + rng.normal(size=2 * n)
    X = X[:, :0] if name == "difference_in_means" else X
    problem = optvb.Problem(design, estimator=name, covariates=X if X.size else None)

    own, p = np.repeat(np.eye(2), n, axis=0), problem.joint.diagonal()
    x = np.tile(X, (2, 1))
    Z = np.c_[own, x] if name == "ols" else np.c_[own, x * own[:, :1], x * own[:, 1:]]
    residuals = sm.WLS(theta, Z, p).fit().resid
    z = design.sample(4000, rng=rng)
    estimates = np.vecdot(
        problem.experiment_or_none.weights(z, z), np.where(z, theta[:n], theta[n:])
    )
    assert residuals @ problem.covariance @ residuals == pytest.approx(estimates.var(), rel=0.12)
    if name != "greg":
        inverse_weighted = optvb.Problem(design).covariance
        assert residuals @ inverse_weighted @ residuals > 1.5 * estimates.var()


@quietly
@pytest.mark.parametrize("clustered", [False, True])
def test_the_corrected_form_is_its_dense_definition(clustered):
    n, rng = 60, np.random.default_rng(3)
    clusters = rng.permutation(n) % 40 if clustered else np.arange(n)
    design = designs.Bernoulli(clusters.max() + 1, rng.uniform(0.2, 0.4, clusters.max() + 1))
    design = designs.Clustered(clusters, design) if clustered else design
    exposure, X = designs.NeighborExposure(nx.path_graph(n)), rng.normal(size=(n, 2))
    bound = bound_for("wls", design, X, exposure=exposure, contrast=("direct", "control"))
    z, y = design.sample(rng=rng), rng.normal(size=n)

    seen = np.flatnonzero(np.r_[exposure(z) == "direct", exposure(z) == "control"])
    (arm, unit), joint = np.divmod(seen, n), bound.problem.joint[np.ix_(seen, seen)]
    Z, pi = np.c_[np.eye(2)[arm], X[unit]], joint.diagonal()
    H = np.linalg.solve(Z.T / pi @ Z, Z.T / pi)
    g = (H[0] - H[1]) * n * pi * (1 - 2 * arm)
    Q, M = bound.matrix[np.ix_(seen, seen)] / joint * np.outer(g, g), np.eye(len(seen)) - Z @ H
    K, Phi = M.T @ Q @ M, clusters[unit, None] == clusters[unit]
    result = bound.estimate(y, z)
    assert result.variance == pytest.approx(
        y[unit] @ K @ y[unit] * np.trace(Q @ Phi) / np.trace(K @ Phi)
    )
    assert clustered or result.df == pytest.approx(np.trace(K) ** 2 / np.sum(K**2))


@quietly
@given(st.sampled_from([*NAMES, "qmle", "opt", "opt_i"]), st.floats(-1e6, 1e6), st.integers(0, 3))
def test_neither_a_shift_of_the_outcomes_nor_mixing_the_covariates_matters(name, shift, seed):
    design, X, y, z = experiment(45, seed)
    plain = bound_for(name, design, X).estimate(y, z)
    moved = bound_for(name, design, X @ [[1, 2], [0.01, -3]] + shift).estimate(y + shift, z)
    assert (moved.estimate, moved.std_error, moved.df) == pytest.approx(
        (plain.estimate, plain.std_error, plain.df), rel=1e-5
    )


@pytest.mark.parametrize("name", NAMES)
def test_covariates_stay_out_of_the_covariance_or_else_the_bias_is_named(name):
    unequal, X, _, _ = experiment()
    for design in (designs.Complete(90, arm_sizes=[40, 30, 20]), unequal):
        if design is unequal and name in ("ols", "lin"):
            with pytest.warns(optvb.OptvbWarning, match=f"{name} estimator is biased"):
                bound_for(name, design, X)
        else:
            np.testing.assert_array_equal(
                bound_for(name, design, X).problem.covariance,
                bound_for("hajek", design, None).problem.covariance,
            )


DESIGN = designs.Complete(80, 35)
Z = DESIGN.sample(rng=0)
Y = np.random.default_rng(0).normal(size=80)
TABLE = pd.DataFrame({"age": np.random.default_rng(1).normal(size=80), "town": list("abcd") * 20})


def lin(covariates, y=Y, z=Z, **options):
    return bound_for("lin", DESIGN, covariates, **options).estimate(y, z)


def test_categories_are_encoded_and_rows_are_matched_by_label():
    expected = lin(pd.get_dummies(TABLE, drop_first=True).to_numpy(float))
    unused = TABLE.astype({"town": pd.CategoricalDtype(list("zdcba"))})
    design = designs.from_assignment(pd.Series(Z))
    shuffled = bound_for("lin", design, TABLE.sample(frac=1, random_state=0)).estimate(Y, Z)
    for result in (lin(TABLE), lin(unused), shuffled):
        assert result.conf_int() == pytest.approx(expected.conf_int())
    with pytest.raises(optvb.InputError, match="different orders"):
        lin(TABLE[::-1], pd.Series(Y))
    with pytest.raises(optvb.InputError, match="79 rows"):
        lin(TABLE[1:])


def test_missing_covariates_are_named_and_can_be_filled_or_left_out():
    gaps = TABLE.copy()
    gaps.loc[::5, "age"] = gaps.loc[1::5, "town"] = None
    with pytest.raises(optvb.InputError, match=r"'age' is missing .* unit 0, 5, .*fill_missing"):
        lin(gaps)
    filled = optvb.fill_missing(gaps.assign(size=gaps.age**2))
    assert list(filled) == ["age", "town", "size", "age_missing"]
    assert filled.loc[0, "age"] == pytest.approx(gaps.age.mean())
    assert filled.loc[1, "town"] == "(missing)"
    assert lin(filled).counts == {0: 45, 1: 35}
    np.testing.assert_array_equal(optvb.fill_missing([1, np.nan, 3]), [[1, 0], [2, 1], [3, 0]])
    with pytest.raises(optvb.InputError, match="every unit"):
        optvb.fill_missing(gaps.assign(none=np.nan))
    known = gaps.notna().all(axis=1)
    assert lin(gaps, units=known).estimate == lin(TABLE, units=known).estimate


@pytest.mark.parametrize(
    ("extra", "message"),
    [(3 - 2 * TABLE.age, "'extra' is a combination of 'age'"), (0.1, "'extra' is constant")],
)
def test_collinear_columns_are_named_and_change_nothing(extra, message):
    with pytest.warns(optvb.OptvbWarning, match=message):
        result = lin(TABLE.assign(extra=extra))
    assert result.conf_int() == pytest.approx(lin(TABLE).conf_int())


def test_a_fit_that_cannot_be_trusted_says_why():
    treated, control = np.flatnonzero(Z), np.flatnonzero(1 - Z)
    with pytest.warns(optvb.OptvbWarning, match="exposure 0, covariate 'rare' is collinear"):
        assert np.isfinite(lin(TABLE.assign(rare=np.isin(range(80), treated[:4]))).std_error)
    with pytest.warns(optvb.OptvbWarning, match=f"near one for 1 unit: {treated[0]}\\."):
        lin(TABLE.assign(rare=np.isin(range(80), [treated[0], *control[:4]])))
    with pytest.warns(optvb.OptvbWarning, match="standard error is zero"):
        lin(TABLE, 2 * TABLE.age + Z)
    with pytest.raises(optvb.EmptyExposureError, match="0 is empty"):
        bound_for("lin", designs.Bernoulli(80), TABLE).estimate(Y, np.ones(80))


@quietly
def test_more_covariates_than_units_are_refused():
    with pytest.raises(optvb.InputError, match="fewer covariates"):
        lin(np.random.default_rng(0).normal(size=(80, 100)))


@quietly
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3", "cluster"])
def test_the_catalogues_sandwiches_follow_the_regression(kind):
    clusters = np.arange(80) % 20
    design = designs.Clustered(clusters, designs.Complete(20, 8))
    z, problem = design.sample(rng=0), bound_for("ols", design, TABLE.age).problem
    options = {"groups": clusters} if kind == "cluster" else {}
    fit = sm.OLS(Y, np.c_[z, np.ones(80), TABLE.age]).fit(cov_type=kind, cov_kwds=options)
    name = "cr1" if options else kind.lower()
    assert optvb.estimate_variance(problem, name, Y, z) == pytest.approx(fit.bse[0] ** 2)


def test_audits_take_a_regression_or_say_why_not():
    design, x = designs.Complete(8, 4), TABLE.age[:8].to_numpy()
    report = optvb.audit(optvb.Problem(design, estimator="ols", covariates=x), "hc0")
    theta, fits = report.witness, []
    for z in design.enumerate()[0]:
        fit = sm.OLS(np.where(z, theta[:8], theta[8:]), np.c_[z, np.ones(8), x]).fit(cov_type="HC0")
        fits.append((fit.params[0], fit.bse[0] ** 2))
    estimates, variances = np.transpose(fits)
    assert report.verdict == "invalid"
    assert report.witness_ratio == pytest.approx(variances.mean() / estimates.var())
    with pytest.raises(optvb.InputError, match="ignores covariates"):
        optvb.audit(optvb.Problem(design, estimator="lin", covariates=x), "neyman")
    with pytest.raises(optvb.InputError, match="no exact covariance"):
        optvb.audit(optvb.Problem(design, estimator="qmle_logistic", covariates=x), "hc2")


def test_a_designs_caveat_is_a_warning_and_a_note(monkeypatch):
    monkeypatch.setattr(designs.Complete, "caveat", "Take care.")
    with pytest.warns(optvb.OptvbWarning, match="Take care"):
        assert lin(TABLE).certificate.notes == ("Take care.",)


@quietly
def test_a_design_with_two_assignments_says_why_it_has_no_standard_error():
    design = designs.KernelAllocation(TABLE.age[:12].to_numpy(), strategy="pure", rng=0)
    with pytest.raises(optvb.InputError, match=r"no standard error.*at most two assignments"):
        optvb.analyze(Y[:12], design.sample(rng=0), design)


def test_the_warning_about_hubs_offers_an_option_that_ends_it():
    graph = nx.barabasi_albert_graph(150, 2, seed=1)
    with pytest.warns(optvb.OptvbWarning, match=r"min_probability=0\.0001, which leaves out"):
        oracle.network_problem(150, graph, p=0.4)
    problem = oracle.network_problem(150, graph, p=0.4, units="exposable", min_probability=1e-4)
    degrees = np.array([degree for _, degree in graph.degree])
    np.testing.assert_array_equal(problem.units, 0.6 ** (degrees + 1) >= 1e-4)
    with pytest.raises(optvb.InputError, match='units="exposable"'):
        optvb.Problem(DESIGN, min_probability=0.1)
    with pytest.raises(optvb.InputError, match="leaves no unit"):
        optvb.Problem(DESIGN, units="exposable", min_probability=0.6)
