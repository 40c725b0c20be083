"""`power` against textbook formulas, dense algebra, and the real analysis of simulated outcomes."""

import tracemalloc

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import designs
import optvb
from benchmarks import power as benchmark
from benchmarks.sweep.experiments import EXPERIMENTS
from benchmarks.sweep.laboratory import Laboratory
from designs.timeline import Timeline
from optvb.bounds import quick
from optvb.planning import diagnosis
from optvb.planning.covariance import Ties, WorkingCovariance
from optvb.planning.forecast import standard_deviation

quietly = pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
COMPLETE = optvb.Problem(designs.Complete(40, 20))
CLUSTERS = optvb.Problem(designs.Clustered(np.arange(150) // 5, designs.Complete(30, 15)))
PAIRS = optvb.Problem(designs.Paired(np.arange(50) // 2))


def on_network(graph, p=0.2, **options):
    design = designs.Bernoulli(len(graph), p)
    exposure = designs.NeighborExposure(graph)
    return optvb.Problem(design, exposure=exposure, contrast=("direct", "control"), **options)


def switchback(count, hours, **options):
    series, hour = np.divmod(np.arange(count * hours), hours)
    exposure = designs.CarryoverExposure(hour, 1, series=series)
    return optvb.Problem(designs.switchback(hour, 3, series=series), exposure=exposure, **options)


def t_test_power(effect, std_error, df, level=0.95):
    critical = stats.t.ppf((1 + level) / 2, df)
    shift = effect / std_error
    return stats.nct.sf(critical, df, shift) + stats.nct.sf(critical, df, -shift)


@pytest.mark.parametrize(
    ("problem", "options", "variance", "df"),
    [
        (COMPLETE, {"sd": 3}, 9 * 4 / 40, 38),
        (COMPLETE, {"r2": 0.6}, 0.4 * 4 / 40, 38),
        (PAIRS, {"correlation": 0.7}, 2 * 0.3 / 25, 24),
        (CLUSTERS, {"correlation": 0.2}, 4 / 150 * (1 + 4 * 0.2), 28),
        (CLUSTERS, {"correlation": -0.1, "sd": 1e-9}, 1e-18 * 4 / 150 * (1 - 4 * 0.1), 28),
        (CLUSTERS, {"correlation": 1}, 4 / 30, 28),
    ],
)
def test_the_textbook_formulas(problem, options, variance, df):
    effect = -2 * variance**0.5
    found = optvb.power(problem, effect=effect, power=0.9, confidence_level=0.9, **options)
    assert found.std_error == pytest.approx(variance**0.5, rel=1e-5, abs=0)
    assert found.std_dev == pytest.approx(variance**0.5, rel=1e-9, abs=0)
    assert found.df == pytest.approx(df, rel=1e-4)
    assert found.power == pytest.approx(t_test_power(effect, variance**0.5, df, 0.9), rel=1e-4)
    assert t_test_power(found.mde, variance**0.5, df, 0.9) == pytest.approx(0.9, rel=1e-4)


def test_cohens_table_and_unequal_arms():
    """Cohen (1988) needs 64 units an arm for half a standard deviation."""
    mdes = [optvb.power(optvb.Problem(designs.Complete(2 * n, n))).mde for n in (63, 64)]
    assert mdes[0] > 0.5 > mdes[1]
    found = optvb.power(optvb.neyman(optvb.Problem(designs.Complete(90, 30))), effect=0)
    assert found.std_error == pytest.approx((1 / 30 + 1 / 60) ** 0.5)
    assert found.power == pytest.approx(0.05)


@quietly
def test_horvitz_thompson_depends_on_the_level_and_the_effect():
    problem = on_network(nx.cycle_graph(40), estimator="horvitz_thompson")
    bound = optvb.optimize(problem)
    A = np.asarray(problem.covariance)
    B = np.asarray(bound.matrix)
    baseline = np.tile([4.0, 4.0, 6.0, 6.0], 10)  # neighbours are uncorrelated in it
    noise = baseline.var(ddof=1) * np.tile(np.eye(40), (2, 2))
    means = np.repeat([7.0, 5.0], 40)
    found = optvb.power(bound, baseline=baseline, effect=2)
    assert found.std_error**2 == pytest.approx(np.vdot(B, noise) + means @ B @ means)
    assert found.std_dev**2 == pytest.approx(np.vdot(A, noise) + 25 * A.sum())
    assert found.df == np.inf
    assert "taken to be 5" in repr(found)


@quietly
def test_an_effect_that_is_never_detected_is_said_to_be():
    found = optvb.power(optvb.Problem(designs.Bernoulli(6, 0.2), estimator="horvitz_thompson"))
    assert found.mde == np.inf
    assert "No effect reaches that power" in repr(found)


@quietly
def test_a_functions_power_does_not_depend_on_its_scale():
    def total(z):
        return (2 * z - 1) * 2.0

    design = designs.Complete(12, 6)
    mean = optvb.power(optvb.Problem(design, estimator=lambda z: total(z) / 12))
    found = optvb.power(optvb.Problem(design, estimator=total))
    assert mean.std_dev == pytest.approx((4 / 12) ** 0.5)
    assert found.std_error == pytest.approx(12 * mean.std_error, rel=1e-4)
    assert found.mde == pytest.approx(mean.mde, rel=1e-4)


@quietly
@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("blocked_clusters", "adjusted"),
        ("two_stage_direct", "hajek"),
        ("small_world", "adjusted"),
        ("switchbacks", "adjusted"),
    ],
)
def test_the_figures_are_those_of_the_real_analysis(name, estimator):
    """The squared error and its estimate, averaged over fresh outcomes and assignments."""
    laboratory = Laboratory(EXPERIMENTS[name].at("base", 1))
    bound = laboratory.bound(laboratory.problem(estimator=estimator))
    likeness = benchmark.Likeness.of(laboratory.experiment)
    found = optvb.power(bound, correlation=likeness.correlation)
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(likeness.matrix)
    assignments = bound.problem.design.sample(40, rng=rng)
    results = [bound.estimate(root @ rng.standard_normal(len(root)), z) for z in assignments]
    assert np.mean([each.std_error for each in results]) == pytest.approx(found.std_error, rel=0.1)
    assert np.median([each.df for each in results]) == pytest.approx(found.df, rel=0.2)


@pytest.mark.parametrize(
    ("name", "estimator", "outcome"),
    [
        ("small_world", "hajek", "correlated"),
        ("one_switchback", "adjusted", "correlated"),
        ("unequal_coins", "adjusted", "0/1"),
    ],
)
def test_simulated_power_is_that_asked_for(name, estimator, outcome):
    laboratory = Laboratory(EXPERIMENTS[name].at("base", 1))
    row = benchmark.cell(laboratory, estimator, outcome, populations=60)
    assert row["power"] == pytest.approx(0.8, abs=0.06)


@quietly
def test_slopes_cost_what_least_squares_theory_says():
    """With k normal covariates, imbalance multiplies the variance by 1 + k / (n − k − 3)."""
    covariates = np.random.default_rng(0).standard_normal((40, 8))
    problem = optvb.Problem(designs.Complete(40, 20), estimator="ols", covariates=covariates)
    found = optvb.power(problem, r2=0.5)
    assert found.std_dev**2 == pytest.approx(0.5 * 4 / 40 * (1 + 8 / 29), rel=0.03)


@quietly
@pytest.mark.parametrize("estimator", ["lin", "greg", "no_harm", "opt", "qmle_logistic"])
def test_every_regression_is_near_the_textbook_in_a_large_sample(estimator):
    covariates = np.random.default_rng(0).standard_normal((400, 2))
    problem = optvb.Problem(designs.Complete(400, 200), estimator=estimator, covariates=covariates)
    assert optvb.power(problem, r2=0.75).std_error == pytest.approx(0.05, rel=0.03)


@quietly
def test_a_balancing_design_is_credited_only_with_what_it_removes():
    covariates = np.random.default_rng(0).standard_normal((60, 2))
    design = designs.Rerandomized(designs.Complete(60, 30), covariates, acceptance=0.5, rng=0)
    plain, adjusted = (
        optvb.power(optvb.Problem(design, estimator=name, draws=3000, rng=0, n_jobs=1), r2=0.8)
        for name in ("hajek", "adjusted")
    )
    # Morgan and Rubin (2012): the share of the covariates' imbalance that is left.
    left = stats.chi2.cdf(stats.chi2.ppf(0.5, 2), 4) / 0.5
    assert plain.std_dev**2 == pytest.approx(4 / 60 * (0.2 + 0.8 * left), rel=0.15)
    assert adjusted.std_dev**2 == pytest.approx(4 / 60 * 0.2, rel=0.05)


def as_matrix(covariance):
    identity = np.eye(covariance.ties.n)
    parts = (share * part.times(identity) for share, part in covariance.mixture)
    return covariance.independent * identity + sum(parts)


def test_a_correlation_decays_over_gaps_and_stops_between_series():
    periods = np.array([5, 1, 2, 2, 9, 1, 3])
    series = np.array([0, 0, 0, 1, 1, 1, 1])
    ties = Ties(7, timeline=Timeline.parse(periods, series)[0])
    wanted = (series[:, None] == series) * (-0.7) ** np.abs(periods[:, None] - periods)
    found = as_matrix(WorkingCovariance.parse(ties, correlation=-0.7))
    np.testing.assert_allclose(found, wanted, atol=1e-12)


def test_a_baseline_gives_the_sd_and_the_correlation_by_label():
    rng = np.random.default_rng(0)
    cluster = pd.Series(np.repeat(np.arange(400), rng.integers(2, 9, 400)))
    cluster.index = [f"u{k}" for k in cluster.index]
    baseline = 3 * (
        0.4**0.5 * rng.normal(size=400)[cluster] + 0.6**0.5 * rng.normal(size=len(cluster))
    )
    baseline = pd.Series(baseline, cluster.index)
    bound = optvb.optimize(optvb.Problem(designs.Clustered(cluster, designs.Complete(400))))
    found = optvb.power(bound, baseline=baseline.sample(frac=1, random_state=0))
    assert found.sd == pytest.approx(baseline.std())
    assert found.correlation == pytest.approx(0.4, abs=0.06)
    assert found.mde == pytest.approx(
        optvb.power(bound, sd=found.sd, correlation=found.correlation).mde
    )
    with pytest.raises(optvb.InputError, match="no entry for unit 'u0'"):
        optvb.power(bound, baseline=baseline.rename({"u0": "other"}))


def test_a_baseline_of_series_keeps_their_levels_and_their_common_shocks():
    rng = np.random.default_rng(0)
    series, hour = np.divmod(np.arange(40 * 60), 60)
    baseline = rng.normal(size=40)[series] + rng.normal(size=60)[hour] + rng.normal(size=2400)
    ties = Ties(2400, timeline=Timeline.parse(hour, series)[0])
    covariance = WorkingCovariance.parse(ties, baseline=baseline)
    first = np.eye(2400, 1)
    column = sum(share * part.times(first) for share, part in covariance.mixture)[:, 0]
    assert column[[0, 30, 60, 90]] == pytest.approx([1, 1 / 3, 1 / 3, 0], abs=0.1)


def test_a_baseline_can_be_smoother_than_neighbours_alone_allow():
    adjacency = nx.to_scipy_sparse_array(nx.watts_strogatz_graph(200, 6, 0.05, seed=0))
    baseline = np.sin(np.arange(200) / 10) + np.random.default_rng(0).normal(0, 0.4, 200)
    covariance = WorkingCovariance.parse(Ties(200, adjacency=adjacency), baseline=baseline)
    rows, columns = adjacency.nonzero()
    matrix = as_matrix(covariance)
    observed = np.corrcoef(baseline[rows], baseline[columns])[0, 1]
    assert observed > 0.6
    assert matrix[rows, columns].mean() == pytest.approx(observed, abs=0.08)
    assert matrix.diagonal().mean() == pytest.approx(1, abs=0.1)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-9


@pytest.mark.parametrize("correlation", [-0.05, 0.05, 0.3])
def test_neighbours_have_their_correlation_beside_hubs_too(correlation):
    adjacency = nx.to_scipy_sparse_array(nx.barabasi_albert_graph(300, 2, seed=0))
    ties = Ties(300, adjacency=adjacency)
    matrix = as_matrix(WorkingCovariance.parse(ties, correlation=correlation))
    assert matrix[adjacency.nonzero()].mean() == pytest.approx(correlation, rel=0.1)
    assert matrix.diagonal().mean() == pytest.approx(1, abs=0.05)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-4


def test_matching_on_the_baseline_is_not_taken_for_perfect_prediction():
    baseline = np.sort(np.random.default_rng(0).normal(size=50))
    found = optvb.power(PAIRS, baseline=baseline)
    assert found.std_error == pytest.approx(baseline.std(ddof=1) * (4 / 50) ** 0.5)
    assert "r2= says so" in repr(found)


def test_the_degrees_of_freedom_do_not_depend_on_the_outcomes():
    bound = optvb.optimize(on_network(nx.watts_strogatz_graph(80, 4, 0.2, seed=1)))
    assert optvb.power(bound, correlation=0.2, sd=5).df == optvb.power(bound).df


def test_a_screen_needs_no_bound():
    covariance = WorkingCovariance.parse(Ties(150, groups=np.arange(150) // 5), correlation=0.2)
    assert standard_deviation(CLUSTERS, covariance) ** 2 == pytest.approx(4 / 150 * 1.8)
    # The correlation stays with the table's clusters when a candidate assigns single units.
    singly = optvb.Problem(designs.Blocked(np.arange(150) // 10, 5))
    assert standard_deviation(singly, covariance) ** 2 < 4 / 150


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (COMPLETE, {"sd": 0}, "sd= must be a finite number above 0"),
        (COMPLETE, {"sd": np.inf}, "sd= must be a finite number above 0"),
        (COMPLETE, {"sd": "1"}, "sd= must be a finite number above 0"),
        (CLUSTERS, {"correlation": 1.2}, "from -1 to 1"),
        (CLUSTERS, {"correlation": np.nan}, "from -1 to 1"),
        (CLUSTERS, {"correlation": -0.3}, r"cluster of 5 .* least is -0\.25"),
        (CLUSTERS, {"correlation": -0.25}, "noise cancels"),
        (PAIRS, {"correlation": 1}, "noise cancels"),
        (on_network(nx.cycle_graph(30)), {"correlation": 0.8}, r"limit is about 0\.6"),
        (on_network(nx.cycle_graph(30)), {"correlation": -0.55}, r"limit is about -0\.5\."),
        (switchback(1, 90), {"correlation": 1}, "and then decays"),
        (COMPLETE, {"r2": 1}, "below 1"),
        (COMPLETE, {"r2": -0.1}, "at least 0"),
        (COMPLETE, {"power": 80}, "between 0 and 1"),
        (COMPLETE, {"power": 0.05}, "not above α = 0.05"),
        (COMPLETE, {"power": 0.15, "confidence_level": 0.8}, "not above α = 0.2"),
        (COMPLETE, {"confidence_level": 95}, "confidence level"),
        (COMPLETE, {"effect": np.nan}, "one finite number"),
        (COMPLETE, {"effect": [0.1, 0.2]}, "one finite number"),
        (COMPLETE, {"baseline": np.full(40, 0.1)}, "baseline is constant"),
        (COMPLETE, {"baseline": np.zeros(40)}, "baseline is constant"),
        (COMPLETE, {"baseline": np.arange(39)}, "39 values"),
        (COMPLETE, {"baseline": np.r_[np.nan, np.arange(39)]}, "missing or infinite for 1 unit"),
        (COMPLETE, {"baseline": "before"}, "Pass the column itself"),
        (COMPLETE, {"baseline": np.arange(40), "sd": 2}, "only one of them"),
        (optvb.Problem.from_matrices(np.eye(2), np.zeros((2, 2), bool)), {}, "no design"),
    ],
)
def test_bad_input(problem, options, message):
    with pytest.raises(optvb.InputError, match=message):
        optvb.power(problem, **options)


@quietly
def test_what_has_no_power():
    with pytest.raises(TypeError, match="For a design, pass"):
        optvb.power(designs.Complete(10))
    with pytest.raises(optvb.InvalidBoundError):
        optvb.power(optvb.Bound(COMPLETE, COMPLETE.covariance))
    with pytest.raises(optvb.InputError, match="never give an interval"):
        optvb.power(optvb.Problem(designs.Complete(2, 1)))
    rare = optvb.power(optvb.Problem(designs.Bernoulli(12, 0.1)))
    assert "of assignments give no interval" in repr(rare)


def test_a_correlation_that_ties_nothing_is_not_ignored_in_silence():
    with pytest.warns(optvb.OptvbWarning, match="has no effect"):
        found = optvb.power(COMPLETE, correlation=0.3)
    assert found.mde == optvb.power(COMPLETE).mde


def test_the_summary_says_what_was_assumed():
    found = optvb.power(CLUSTERS, sd=2, correlation=0.1, r2=0.25, effect=1)
    for words in ("deviation of 2", "0.1 for two units of one cluster", "25%", "at an effect of 1"):
        assert words in repr(found)
        assert words in found._repr_html_()


def test_a_large_experiment_stays_compact():
    n = 100_000
    design = designs.Clustered(np.arange(n) // 50, designs.Complete(2000, 1000))
    bound = optvb.optimize(optvb.Problem(design))
    tracemalloc.start()
    found = optvb.power(bound, correlation=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.std_error**2 == pytest.approx(4 / n * (1 + 49 * 0.1), rel=1e-4)
    assert peak < 200e6


def test_a_large_network_is_diagnosed_on_a_quick_bound_and_says_so(monkeypatch):
    problem = on_network(nx.watts_strogatz_graph(150, 4, 0.2, seed=1))
    exact = optvb.diagnose(problem)
    assert not exact.is_quick
    assert exact.df == optvb.diagnose(optvb.optimize(problem)).df
    assert exact.std_error == optvb.power(problem).std_error
    monkeypatch.setattr(diagnosis, "AWAITED_ORDER", 100)
    screened = optvb.diagnose(problem)
    assert "quick bound" in repr(screened)
    assert "quick bound" not in repr(exact)
    assert screened.std_error == pytest.approx(exact.std_error, rel=0.05)
    assert quick.quick_bound(problem, 100).certificate.solver == "patches"
