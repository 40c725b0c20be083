"""The estimator "adjusted" on populations that follow the design: sizes, degrees and periods."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import designs
import optvb
from optvb.errors import collected_advice
from optvb.estimators.adjusted import UncorrectedAdjusted
from optvb.planning.trials import Trials


def adjusted(y, z, design, **options):
    with collected_advice():
        return optvb.analyze(y, z, design, estimator="adjusted", **options)


def figures(result):
    return result.estimate, result.std_error, result.df


def mean_weights(experiment, estimator):
    """Each potential outcome's weight over all assignments, as a multiple of its due."""
    rows, chances = experiment.design.enumerate()
    exposures = experiment.exposures(rows)
    weights = estimator.weights(experiment.estimand, rows, exposures)
    means = np.array([chances @ (weights * (exposures == level)) for level in experiment.levels])
    return means * means.shape[1] / experiment.estimand.coefficients[:, None]


def in_blocks(sizes, blocks, *treated, **arm_sizes):
    clusters = np.repeat(np.arange(len(sizes)), sizes)
    return designs.Clustered(clusters, designs.Blocked(blocks, *treated, **arm_sizes))


SIZES = [1, 2, 4, 13, 3, 1, 7, 2, 2, 5]


@pytest.mark.parametrize(
    ("design", "contrast"),
    [
        (in_blocks(SIZES, [0] * 4 + [1] * 6, {0: 2, 1: 2}), (1, 0)),
        (in_blocks(SIZES, [0] * 5 + [1] * 5, {0: 2, 1: 3}), {1: 1.0}),
        (in_blocks(SIZES, [0] * 6 + [1] * 4, arm_sizes={0: [2, 2, 2], 1: [2, 0, 2]}), (2, 0)),
    ],
)
def test_the_blocks_levels_bring_no_bias_on_any_population(design, contrast):
    experiment = optvb.Problem(design, estimator="adjusted", contrast=contrast).experiment
    levels_only = replace(experiment.estimator, basis=None)
    assert mean_weights(experiment, levels_only) == pytest.approx(1)
    assert np.ptp(mean_weights(experiment, replace(levels_only, clusters=None))) > 0.5


@pytest.mark.parametrize("contrast", [(3, 2), (2, 0), (3, 0)])
def test_nor_do_they_in_two_stages(contrast):
    groups = np.repeat(np.arange(8), [2, 2, 2, 4, 2, 3, 2, 2])
    design = designs.TwoStage(groups, designs.Blocked(np.arange(8) // 4, 2), [0.0, 0.5])
    experiment = optvb.Problem(design, estimator="adjusted", contrast=contrast).experiment
    assert mean_weights(experiment, replace(experiment.estimator, basis=None)) == pytest.approx(1)


def test_it_covers_in_many_small_blocks_whose_effects_follow_size():
    rng = np.random.default_rng(0)
    sizes = rng.integers(1, 7, 160)
    design = in_blocks(sizes, np.arange(160) // 4, 2)
    size = sizes[design.clusters]
    control = 2 * rng.normal(size=40)[design.blocks] + rng.normal(size=design.n)
    outcomes = {0: control, 1: control + 3.0 * (size > 4)}
    found = optvb.simulate(
        outcomes, design, estimators="adjusted", bounds="aronow_samii", draws=200, rng=0, n_jobs=1
    ).iloc[0]
    assert found.truth == pytest.approx(3 * np.mean(size > 4))
    assert abs(found.bias) < 0.3 * np.sqrt(found.variance)
    assert found.coverage > 0.92


def test_among_clusters_it_is_lins_regression_on_their_sizes():
    rng = np.random.default_rng(0)
    sizes = rng.integers(2, 9, 44)
    design = designs.Clustered(np.repeat(np.arange(44), sizes), designs.Complete(44, 18))
    z, size = design.sample(rng=rng), sizes[design.clusters]
    y, x = size * (1 + z) + rng.normal(size=design.n), size - size.mean()
    result = adjusted(y, z, design)
    assert result.estimate == pytest.approx(
        sm.WLS(y, np.c_[z, z**0, x, x * z, np.log(size)], np.where(z, 26, 18)).fit().params[0]
    )
    assert result.adjusted_for == ("the clusters' sizes",)


def test_a_dominant_cluster_leaves_the_arms_one_slope():
    """Its arm's own slope would rest on it alone, and the other's would be extrapolated to it."""
    rng = np.random.default_rng(0)
    sizes = np.r_[40, rng.integers(2, 9, 43)]
    design = designs.Clustered(np.repeat(np.arange(44), sizes), designs.Complete(44))
    z, y = design.sample(rng=rng), rng.normal(size=design.n)
    fit = sm.OLS(y, np.c_[z, z**0, sizes[design.clusters]]).fit()
    assert adjusted(y, z, design).estimate == pytest.approx(fit.params[0])


def test_blocks_without_a_level_do_not_make_the_order_of_rows_matter():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"pair": np.arange(80) // 2, "y": rng.normal(size=80)})
    table["z"] = designs.Paired(table.pair).sample(rng=rng)
    table["y"] += table.pair
    table.loc[7, "y"] = np.nan
    asked = {"outcome": "y", "treatment": "z", "block": "pair", "missing": "drop"}
    with collected_advice():
        first, second = (
            optvb.effects(rows, **asked, estimator="adjusted").results[0]
            for rows in (table, table.sample(frac=1, random_state=0).assign(y=lambda t: t.y + 9))
        )
    assert figures(first) == pytest.approx(figures(second), rel=1e-4)


def switchback(count, hours, length, lags):
    series, hour = np.divmod(np.arange(count * hours), hours)
    periods = pd.Timestamp("2024-01-01") + pd.to_timedelta(hour, "h")
    design = designs.switchback(periods, length, series=series, p=0.4)
    exposure = designs.CarryoverExposure(periods, lags, series=series)
    problem = optvb.Problem(design, exposure=exposure, estimator="adjusted")
    return optvb.aronow_samii(problem), series, hour


@pytest.mark.parametrize(("length", "lags"), [(2, 0), (2, 1)])
def test_common_shocks_and_each_series_own_cycle_change_nothing(length, lags):
    bound, series, hour = switchback(8, 120, length, lags)
    rng = np.random.default_rng(0)
    y, z = rng.normal(size=len(hour)), bound.problem.design.sample(rng=rng)
    sizes, phases = rng.uniform(1, 20, (2, 8))[:, series]
    known = 9 * rng.normal(size=120)[hour // 2] + sizes * (2 + np.sin(hour * np.pi / 12 + phases))
    result = bound.estimate(y + known, z)
    assert figures(result) == pytest.approx(figures(bound.estimate(y, z)))
    assert "each series' own cycles" in result.adjusted_for


def test_a_panel_is_analysed_alike_in_a_simulation_and_from_a_file(tmp_path):
    bound, _, hour = switchback(4, 72, 2, 1)
    y, rows = np.random.default_rng(0).normal(size=len(hour)), bound.problem.design.sample(3, rng=0)
    bound.save(tmp_path / "bound.optvb")
    loaded = optvb.load(tmp_path / "bound.optvb")
    together = Trials(bound.problem, bound, np.r_[y, y])(rows)
    for z, (effect, _, variance, df) in zip(rows, together, strict=True):
        assert figures(loaded.estimate(y, z)) == pytest.approx((effect, np.sqrt(variance), df))


def test_the_variance_of_a_panel_is_unbiased_for_independent_noise():
    """Given the assignment, the estimate's variance is the sum of its squared weights."""
    bound, _, hour = switchback(5, 48, 2, 0)
    bound = optvb.optimize(bound.problem)
    experiment = bound.problem.experiment
    rows = bound.problem.design.sample(40, rng=0)
    wanted = np.sum(experiment.weights(rows, experiment.exposures(rows)) ** 2, axis=1).mean()
    noise = np.random.default_rng(0).normal(size=(40, len(hour)))
    found = np.mean([bound.estimate(y, z).variance for y, z in zip(noise, rows, strict=True)])
    assert found == pytest.approx(wanted, rel=0.12)


def hubs(floor):
    graph = nx.barabasi_albert_graph(300, 2, seed=2)
    problem = optvb.Problem(
        designs.Bernoulli(300, 0.1),
        exposure=designs.NeighborExposure(graph),
        contrast=("indirect", "control"),
        estimator="adjusted",
        drop_unexposable=True,
        min_probability=floor,
    )
    return optvb.aronow_samii(problem), np.array([graph.degree[unit] for unit in range(300)])


def kinds(bound):
    design = bound.problem.design
    with collected_advice() as advice:
        bound.estimate(np.random.default_rng(0).normal(size=design.n), design.sample(rng=0))
    return {message.kind for message in advice}


def test_a_spillover_that_grows_with_the_degree_is_recovered():
    bound, degree = hubs(0.01)
    z = bound.problem.design.sample(rng=0)
    y = 2 * np.log(degree) + degree / 4 * (bound.problem.exposure(z) == "indirect")
    with collected_advice():
        assert bound.estimate(y, z).estimate == pytest.approx(
            degree[bound.problem.units].mean() / 4
        )


def test_it_says_when_hubs_are_predicted_and_not_seen():
    assert "extrapolation" in kinds(hubs(0.01)[0])
    assert "extrapolation" not in kinds(hubs(0.2)[0])


@pytest.mark.parametrize(("sizes", "biased"), [([1, 2, 4, 3] * 6, True), ([2] * 24, False)])
def test_a_bound_saved_without_the_corrections_keeps_its_numbers_and_warns(sizes, biased, tmp_path):
    design = in_blocks(sizes, np.arange(24) // 4, 2)
    earlier = UncorrectedAdjusted(terms=("6 blocks",), groups=np.asarray(design.blocks))
    optvb.aronow_samii(optvb.Problem(design, estimator=earlier)).save(tmp_path / "bound.optvb")
    bound = optvb.load(tmp_path / "bound.optvb")
    assert ("outdated_estimator" in kinds(bound)) == biased
    y, z = np.random.default_rng(0).normal(size=design.n), design.sample(rng=0)
    means = pd.Series(y).groupby([design.blocks, z]).mean().unstack()
    with collected_advice():
        assert bound.estimate(y, z).estimate == pytest.approx((means[1] - means[0]).mean())
