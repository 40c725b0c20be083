import networkx as nx
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import designs
import optvb
from tests import oracle

quietly = pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")


def over_all_assignments(case, bound, adjacency=None):
    """The mean variance estimate, θᵀBθ, and the true variance, where the estimator is defined."""
    theta = np.random.default_rng(0).normal(1, 2, len(bound.matrix))
    rows = []
    for z, probability in case:
        y = oracle.observed_outcomes(bound.problem, theta, oracle.exposures(z, adjacency))
        try:
            result = bound.estimate(y, z)
        except optvb.EmptyExposureError:
            continue
        rows.append((result.estimate, result.variance, probability))
        assert result.std_error >= 0
        assert np.isinf(result.df)
    estimates, variances, weights = np.transpose(rows)
    truth = np.cov(estimates, aweights=weights, bias=True)
    assert truth == pytest.approx(theta @ bound.problem.covariance @ theta)
    return np.average(variances, weights=weights), theta @ bound.matrix @ theta, truth


@quietly
@pytest.mark.parametrize("estimator", ["horvitz_thompson", "hajek"])
@pytest.mark.parametrize("make", [optvb.optimize, optvb.aronow_samii])
@pytest.mark.parametrize(
    ("name", "network"),
    [(name, False) for name in oracle.CASES] + [(name, True) for name in oracle.TWO_ARMS],
)
def test_the_estimate_of_the_bound_is_exactly_unbiased(name, network, make, estimator):
    case = oracle.CASES[name]
    adjacency = oracle.network(case.design.n) if network else None
    problem = optvb.Problem(
        case.design,
        exposure=designs.NeighborExposure(adjacency) if network else None,
        contrast=("direct", "control") if network else (case.design.arms - 1, 0),
        estimator=estimator,
        variance="exact",
        units="exposable",
    )
    mean, bound, truth = over_all_assignments(case, make(problem), adjacency)
    assert mean == pytest.approx(bound, rel=1e-10)
    assert mean >= truth * (1 - 1e-10)


@quietly
@pytest.mark.parametrize(
    ("design", "count"),
    [
        (designs.Blocked(np.repeat([0, 1, 2], [2, 2, 4])), 24),
        (designs.Blocked(np.repeat([0, 1, 2], [3, 3, 6]), {0: 1, 1: 1, 2: 3}), 180),
        (designs.Complete(6, arm_sizes=[2, 2, 2]), 90),
    ],
)
def test_small_blocks_and_three_arms_need_no_special_formula(design, count):
    case, contrast = oracle.Case(design, *design.enumerate()), (design.arms - 1, 0)
    assert len(case.assignments) == count
    problem = optvb.Problem(design, contrast=contrast, estimator="horvitz_thompson")
    mean, bound, truth = over_all_assignments(case, optvb.optimize(problem))
    assert truth <= mean == pytest.approx(bound)
    y = np.random.default_rng(0).normal(size=design.n)
    assert optvb.analyze(y, design.sample(rng=0), design, contrast=contrast).std_error > 0


@quietly
def test_a_function_with_extra_exposures_is_unbiased_too():
    case, adjacency = oracle.CASES["complete"], oracle.network(7)
    problem = optvb.Problem(
        case.design,
        exposure=designs.NeighborExposure(adjacency),
        contrast=("direct", "control"),
        estimator=lambda z: z / 2 - (1 - z) / 5,
    )
    assert len(problem.index) == 21
    mean, bound, truth = over_all_assignments(case, optvb.optimize(problem), adjacency)
    assert truth <= mean == pytest.approx(bound)


@pytest.mark.parametrize("size", [1, 3])
def test_pairs_give_the_paired_t_test(size):
    rng = np.random.default_rng(0)
    design = designs.Paired(np.arange(18) % 9)
    if size > 1:
        design = designs.Clustered(np.arange(18 * size) % 18, design)
    y, z = rng.normal(size=design.n), design.sample(rng=rng)
    means, sign = y.reshape(size, 18).mean(axis=0), 2 * z[:9] - 1
    expected = stats.ttest_1samp(sign * (means[:9] - means[9:]), 0)
    result = optvb.analyze(y, z, design, confidence_level=0.9)
    assert (result.statistic, result.df, result.p_value) == pytest.approx(
        (expected.statistic, 8, expected.pvalue)
    )
    assert result.conf_int() == pytest.approx(expected.confidence_interval(0.9))


def test_neyman_is_hc2():
    design = designs.Complete(30, 11)
    z, y = design.sample(rng=0), np.random.default_rng(0).exponential(size=30)
    fit = sm.OLS(y, sm.add_constant(z)).fit(cov_type="HC2")
    result = optvb.neyman(optvb.Problem(design, estimator="difference_in_means")).estimate(y, z)
    assert (result.estimate, result.std_error) == pytest.approx((fit.params[1], fit.bse[1]))


@quietly
@pytest.mark.parametrize("estimator", ["hajek", "difference_in_means"])
@pytest.mark.parametrize("clustered", [False, True])
def test_the_residual_form_is_its_dense_definition(estimator, clustered):
    n, rng = 40, np.random.default_rng(3)
    clusters = rng.permutation(n) % 25 if clustered else np.arange(n)
    design = designs.Bernoulli(clusters.max() + 1, rng.uniform(0.2, 0.4, clusters.max() + 1))
    design = designs.Clustered(clusters, design) if clustered else design
    exposure = designs.NeighborExposure(nx.path_graph(n))
    problem = optvb.Problem(
        design, exposure=exposure, contrast=("direct", "control"), estimator=estimator
    )
    bound, z, y = optvb.optimize(problem), design.sample(rng=rng), rng.normal(size=n)

    seen = np.flatnonzero(np.r_[exposure(z) == "direct", exposure(z) == "control"])
    arm, unit = np.divmod(seen, n)
    pi = problem.joint.diagonal()
    base = 1 / pi if estimator == "hajek" else np.ones(2 * n)
    same = arm[:, None] == arm
    total = same @ base[seen]
    g = (base * pi).reshape(2, n).sum(axis=1)[arm] / total
    Q = bound.matrix[np.ix_(seen, seen)] / problem.joint[np.ix_(seen, seen)] * np.outer(g, g)
    M = np.eye(len(seen)) - same * base[seen] / total
    K, Phi = M.T @ Q @ M, clusters[unit, None] == clusters[unit]

    result = bound.estimate(y, z)
    assert result.estimate == pytest.approx((1 - 2 * arm) * base[seen] / total @ y[unit])
    assert result.variance == pytest.approx(
        y[unit] @ K @ y[unit] * np.trace(Q @ Phi) / np.trace(K @ Phi)
    )
    if not clustered:
        assert result.df == pytest.approx(np.trace(K) ** 2 / np.trace(K @ K))


def test_intervals_neither_undercover_nor_overshoot_beside_one_huge_cluster():
    rng = np.random.default_rng(0)
    sizes = np.r_[40, rng.integers(1, 8, 29)]
    clusters = np.repeat(np.arange(30), sizes)
    design = designs.Clustered(clusters, designs.Complete(30, 13))
    bound = optvb.optimize(optvb.Problem(design))
    populations = (np.tile(rng.normal(size=30)[clusters], (2, 1)).T for _ in range(60))
    tables = [optvb.simulate(y, bound, draws=32, rng=rng) for y in populations]
    assert 0.935 < pd.concat(tables).coverage.mean() < 0.972


def test_outcomes_that_are_alike_within_blocks_of_a_network_cost_degrees_of_freedom():
    blocks, rng = np.arange(120) // 40, np.random.default_rng(0)
    graph = nx.disjoint_union_all(nx.gnm_random_graph(40, 70, seed=seed) for seed in range(3))
    problem = optvb.Problem(
        designs.Blocked(blocks, 9),
        exposure=designs.NeighborExposure(graph),
        contrast=("direct", "control"),
    )
    bound = optvb.optimize(problem)
    apart, alike = (
        optvb.simulate({"direct": y, "control": y}, bound, rng=0).iloc[0]
        for y in (rng.normal(size=120), blocks)
    )
    assert alike.df < 10 < 20 < apart.df
    assert min(alike.coverage, apart.coverage) > 0.935


@pytest.mark.filterwarnings("error::optvb.OptvbWarning")
def test_fewer_than_twenty_degrees_of_freedom_draw_a_warning():
    def analyze(pairs):
        units = np.arange(2 * pairs)
        return optvb.analyze(np.sin(units**2), units % 2, designs.Paired(units // 2))

    assert analyze(21).df == pytest.approx(20)
    with pytest.warns(optvb.OptvbWarning, match="Few effective degrees of freedom: 19"):
        analyze(20)


NETWORK = optvb.optimize(oracle.network_problem(40, estimator="hajek"))
EXPOSURE = designs.NeighborExposure(nx.watts_strogatz_graph(40, 4, 0.2, seed=1))
Z = NETWORK.problem.design.sample(rng=2)
Y = np.random.default_rng(2).normal(size=40)


@given(st.floats(-1e6, 1e6), st.floats(1e-2, 1e6))
def test_hajek_follows_the_units_of_measurement(shift, scale):
    plain, moved = NETWORK.estimate(Y, Z), NETWORK.estimate(shift + scale * Y, Z)
    assert moved.estimate == pytest.approx(scale * plain.estimate, rel=1e-5)
    assert (moved.std_error, moved.df) == pytest.approx(
        (scale * plain.std_error, plain.df), rel=1e-5
    )


def test_only_needed_outcomes_may_not_be_missing():
    got = EXPOSURE(Z)
    assert NETWORK.estimate(np.where(got == "indirect", np.nan, Y), Z) == NETWORK.estimate(Y, Z)
    unit = np.flatnonzero(got == "control")[3]
    for gap in (np.nan, np.inf, None, pd.NA):
        with pytest.raises(optvb.InputError, match=f"needs: {unit}"):
            NETWORK.estimate([gap if i == unit else y for i, y in enumerate(Y)], Z)


def test_labelled_data_are_matched_in_any_order():
    names = [f"u{i}" for i in range(40)]
    graph = nx.relabel_nodes(nx.watts_strogatz_graph(40, 4, 0.2, seed=1), dict(enumerate(names)))
    bound = optvb.optimize(oracle.network_problem(40, graph, estimator="hajek"))
    y, z = pd.Series(Y, names, name="income"), pd.Series(Z, names)
    result = bound.estimate(y.sample(frac=1, random_state=0), z[::-1])
    assert result.std_error == pytest.approx(NETWORK.estimate(Y, Z).std_error)
    assert result.tidy().loc[0, ["term", "outcome"]].tolist() == ["direct - control", "income"]
    with pytest.raises(optvb.InputError, match="no entry for unit 'u0'"):
        bound.estimate(pd.Series(Y), z)
    with pytest.raises(optvb.InputError, match="different orders"):
        optvb.analyze(y[::-1], z, designs.Bernoulli(40, 0.2))


def test_tidy_has_the_columns_of_estimatr():
    result = NETWORK.estimate(Y, Z)
    row = result.tidy().iloc[0]
    assert (
        " ".join(row.index)
        == "term estimate std_error statistic p_value conf_low conf_high df outcome"
    )
    assert (row.conf_low, row.conf_high) == result.conf_int()
    assert "linearized" in repr(result)
    assert "asymptotic" in repr(result)


def test_when_everyone_is_treated_only_horvitz_thompson_is_defined():
    y, z, design = [1.0, 2.0, 6.0], [1, 1, 1], designs.Bernoulli(3, 0.6)
    assert optvb.analyze(y, z, design, estimator="horvitz_thompson").estimate == pytest.approx(5)
    with pytest.raises(optvb.EmptyExposureError, match="0 is empty"):
        optvb.analyze(y, z, design)


def test_one_unit_has_a_horvitz_thompson_interval():
    result = optvb.analyze([3.0], [1], designs.Bernoulli(1), estimator="horvitz_thompson")
    assert (result.estimate, result.variance) == pytest.approx((6, 36))


def test_a_negative_estimate_is_kept_and_replaced_by_the_positive_part():
    bound = optvb.optimize(oracle.network_problem(12))
    z = np.zeros(12, dtype=int)
    B, joint = np.asarray(bound.matrix)[12:, 12:], np.asarray(bound.problem.joint)[12:, 12:]
    values, vectors = np.linalg.eigh(B / joint)
    assert values[0] < 0
    y = vectors[:, 0] + 0.01 * vectors[:, -1]
    with pytest.warns(optvb.OptvbWarning, match="negative"):
        result = bound.estimate(y, z)
    assert result.variance == pytest.approx(values[0] + 1e-4 * values[-1])
    assert result.std_error == pytest.approx(np.sqrt(1e-4 * values[-1]))


def test_degenerate_data_draw_advice():
    with pytest.warns(optvb.OptvbWarning, match="standard error is zero"):
        result = NETWORK.estimate(np.full(40, 0.1), Z)
    assert (result.estimate, result.std_error, result.p_value) == (0, 0, 1)
    with pytest.warns(optvb.OptvbWarning, match="Only one unit"):
        optvb.analyze([1, 2, 4, 7], [1, 0, 0, 0], designs.Complete(4, 1))
    with pytest.raises(optvb.InputError, match="residuals say nothing"):
        optvb.analyze([1, 2], [1, 0], designs.Complete(2))


def test_an_exact_variance_warns_when_the_level_dominates():
    design = oracle.CASES["clustered complete"].design
    bound = optvb.optimize(optvb.Problem(design, variance="exact"))
    with pytest.warns(optvb.OptvbWarning) as caught:
        bound.estimate(1000 + Y[:8], design.sample(rng=0))
    assert "mean level" in str(caught[0].message)


@pytest.mark.parametrize(
    ("outcome", "assignment", "options", "message"),
    [
        (Y[1:], Z, {}, "39 values"),
        (np.c_[Y, Y], Z, {}, "once for each outcome"),
        (["high"] * 40, Z, {}, "real numbers"),
        (Y, 2 * Z - 1, {}, "-1 for unit"),
        (Y, Z, {"confidence_level": 95}, "such as 0.95"),
    ],
)
def test_bad_data_are_named(outcome, assignment, options, message):
    with pytest.raises(optvb.InputError, match=message):
        NETWORK.estimate(outcome, assignment, **options)
