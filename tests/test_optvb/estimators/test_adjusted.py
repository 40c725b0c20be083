"""The estimator that uses what the design knows."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import designs
import optvb
from optvb.cli import main
from optvb.errors import collected_advice
from optvb.io.record import DesignRecord
from optvb.planning.trials import Trials

SIZES, TREATED = [2, 2, 3, 4, 5, 10, 10, 6], [1, 1, 1, 2, 3, 7, 2, 3]
BLOCKS = np.repeat(np.arange(len(SIZES)), SIZES)
BLOCKED = designs.Blocked(BLOCKS, dict(enumerate(TREATED)))
N = len(BLOCKS)


def adjusted(y, z, design, **options):
    return optvb.analyze(y, z, design, estimator="adjusted", **options)


def figures(result):
    return result.estimate, result.std_error, result.df


def paired_clusters(pairs, seed):
    clusters = np.repeat(
        np.arange(2 * pairs), np.random.default_rng(seed).integers(1, 9, 2 * pairs)
    )
    return designs.Clustered(clusters, designs.Paired(np.arange(2 * pairs) // 2))


def network(n=90, seed=0):
    graph = nx.gnm_random_graph(n, n, seed=seed)
    graph.add_edges_from((i, i + 1) for i in range(n - 1))
    options = {"exposure": designs.NeighborExposure(graph), "contrast": ("direct", "indirect")}
    return np.array([graph.degree[i] for i in range(n)]), options


def test_in_blocks_it_is_fixed_effects_weighted_by_inverse_probabilities():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(N, 2)), BLOCKED.sample(rng=rng)
    y = x @ [1, 2] + BLOCKS * (3 + z) + rng.normal(size=N)
    weights = 1 / BLOCKED.arm_probabilities[np.arange(N), z]
    fit = sm.WLS(y, np.c_[z, x, np.eye(len(SIZES))[BLOCKS]], weights).fit()
    result = adjusted(y, z, BLOCKED, covariates=pd.DataFrame(x, columns=["age", "pay"]))
    assert result.estimate == pytest.approx(fit.params[0])
    assert result.adjusted_for == ("8 blocks", "age", "pay")
    assert "Adjusted for 8 blocks, age and pay. It estimates the average effect over 42" in str(
        result
    )


def test_it_weights_blocks_by_size_where_fixed_effects_miss():
    z = BLOCKED.sample(rng=0)
    y = 5.0 * BLOCKS + z * BLOCKS**2
    plain = sm.OLS(y, np.c_[z, np.eye(len(SIZES))[BLOCKS]]).fit().params[0]
    assert adjusted(y, z, BLOCKED).estimate == pytest.approx(np.mean(BLOCKS**2))
    assert abs(plain - np.mean(BLOCKS**2)) > 0.3


@pytest.fixture(scope="module")
def blocked_bounds():
    x = np.random.default_rng(1).normal(size=(N, 2))
    problem = optvb.Problem(BLOCKED, estimator="adjusted", covariates=x)
    clustered = optvb.Problem(paired_clusters(10, 0), estimator="adjusted")
    return optvb.optimize(problem), optvb.aronow_samii(problem), optvb.optimize(clustered)


@given(seed=st.integers(0, 10**6), which=st.integers(0, 2))
def test_a_constant_added_to_a_block_changes_nothing(blocked_bounds, seed, which):
    bound, rng = blocked_bounds[which], np.random.default_rng(seed)
    design = bound.problem.design
    y, z = rng.normal(size=design.n), design.sample(rng=rng)
    shifted = y + rng.normal(0, 100, 10)[design.blocks]
    with collected_advice():
        assert figures(bound.estimate(shifted, z)) == pytest.approx(figures(bound.estimate(y, z)))


@pytest.mark.parametrize("contrast", [(2, 0), {0: -1, 1: 0.25, 2: 0.75}, {1: 1.0}])
def test_any_contrast_of_several_arms_is_the_size_weighted_one(contrast):
    blocks = np.repeat([0, 1, 2], [6, 9, 12])
    design = designs.Blocked(blocks, arm_sizes={0: [2, 2, 2], 1: [2, 4, 3], 2: [6, 3, 3]})
    rng = np.random.default_rng(0)
    x, z, cells = rng.normal(size=27), design.sample(rng=rng), rng.normal(size=(3, 3))
    weights = {2: 1, 0: -1} if isinstance(contrast, tuple) else contrast
    y = blocks + 2 * x + np.array([0, 1, 5])[z]
    wanted = sum(w * (blocks + 2 * x + [0, 1, 5][arm]).mean() for arm, w in weights.items())
    with collected_advice():
        found = adjusted(y, z, design, contrast=contrast, covariates=x)
        assert found.estimate == pytest.approx(wanted)
        found = adjusted(cells[blocks, z], z, design, contrast=contrast)
    assert found.estimate == pytest.approx(
        sum(w * cells[blocks, a].mean() for a, w in weights.items())
    )


def test_in_pairs_of_clusters_it_is_imai_king_and_nalls_estimator():
    """It is, once the outcomes have lost their slope on the clusters' sizes."""
    design, rng = paired_clusters(12, 0), np.random.default_rng(0)
    y, z = rng.normal(size=design.n), design.sample(rng=rng)
    size = np.bincount(design.clusters)[design.clusters]
    result = adjusted(y, z, design)
    assert result.estimate == pytest.approx(within_pairs(y, z, design.blocks, size))
    assert "Imai, King and Nall" in result.estimand


def within_pairs(y, z, pairs, size):
    """The intercept of the pairs' differences in outcome on those in size, weighted by units."""
    means = pd.DataFrame({"y": y, "size": size}).groupby([pairs, z]).mean().unstack()
    gaps = means.xs(1, axis=1, level=1) - means.xs(0, axis=1, level=1)
    units = pd.Series(pairs).value_counts()[gaps.index]
    return sm.WLS(gaps.y, sm.add_constant(gaps["size"]), units).fit().params["const"]


def test_small_blocks_of_unequal_clusters_are_unbiased_for_the_stated_average():
    sizes = np.array([1, 4, 2, 3, 7, 1, 2, 3, 4, 9, 2])
    block, clusters = np.repeat(np.arange(4), [2, 3, 3, 3]), np.repeat(np.arange(11), sizes)
    design = designs.Clustered(clusters, designs.Blocked(block, {0: 1, 1: 1, 2: 2, 3: 1}))
    outcomes = np.random.default_rng(0).normal(size=(design.n, 2)) + sizes[clusters, None] * [1, 2]
    by_cluster = pd.Series(outcomes @ [-1, 1]).groupby(clusters).mean()
    stated = np.average(by_cluster.groupby(block).mean(), weights=np.bincount(block, sizes))
    bound = optvb.optimize(optvb.Problem(design, estimator="adjusted"))
    with collected_advice():
        rows = design.enumerate()[0]
        estimates = [bound.estimate(outcomes[np.arange(design.n), z], z).estimate for z in rows]
    assert np.mean(estimates) == pytest.approx(stated)
    assert optvb.simulate(outcomes, bound, draws=100, rng=0).truth[0] == pytest.approx(stated)


def test_on_a_network_it_fits_a_curve_in_the_degree():
    (degree, options), design = network(300), designs.Bernoulli(300, 0.4)
    rng = np.random.default_rng(0)
    y, z = degree + rng.normal(size=300), design.sample(rng=rng)
    result = adjusted(y, z, design, **options)
    got = options["exposure"](z)
    seen = np.isin(got, options["contrast"])
    chances = np.where(got == "direct", 0.4, 0.6 * (1 - 0.6**degree))
    curve = np.c_[degree - degree.mean(), np.log(degree), degree**0]
    X = np.c_[got == "direct", curve, (got == "direct") * curve[:, 0]]
    fit = sm.WLS(y[seen], X[seen], 1 / chances[seen]).fit()
    assert result.estimate == pytest.approx(fit.params[0])
    assert result.adjusted_for == ("the number of neighbours",)


def test_under_interference_small_blocks_share_a_level():
    blocks = np.r_[np.repeat([0, 1], 30), 2 + np.arange(30) // 2]
    design, options = designs.Blocked(blocks), network()[1]
    rng = np.random.default_rng(0)
    y, z = rng.normal(size=90), design.sample(rng=rng)
    result = adjusted(y, z, design, **options)
    assert result.adjusted_for[0] == "17 blocks (15 small ones share a level)"
    shifted = adjusted(y + 50.0 * np.minimum(blocks, 2), z, design, **options)
    assert figures(shifted) == pytest.approx(figures(result))


def test_units_whose_partner_is_left_out_still_count():
    design, rng = designs.Paired(np.arange(80) // 2), np.random.default_rng(0)
    y, z, covered = rng.normal(size=80), design.sample(rng=rng), np.arange(80) > 0
    bound = optvb.optimize(optvb.Problem(design, estimator="adjusted", units=covered))
    moved = bound.estimate(y + (np.arange(80) == 1), z).estimate - bound.estimate(y, z).estimate
    assert abs(moved) > 0.01


@pytest.mark.parametrize(
    "build",
    [
        designs.GSW,
        lambda x: designs.Rerandomized(designs.Complete(60, 30), x, acceptance=0.2, rng=0),
    ],
)
def test_after_balancing_it_is_lins_regression_on_what_was_balanced(build):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.normal(size=60), "town": rng.choice(list("ABC"), 60)})
    design = build(X)
    z, x = design.sample(rng=rng), pd.get_dummies(X, drop_first=True).to_numpy(float)
    y, x = x @ [1, 2, 3] * (1 + z) + rng.normal(size=60), x - x.mean(axis=0)
    fit = sm.OLS(y, np.c_[z, np.ones(60), x, x * z[:, None]]).fit(cov_type="HC2")
    result = adjusted(y, z, design, rng=0)
    assert result.estimate == pytest.approx(fit.params[0])
    assert result.std_error == pytest.approx(fit.bse[0], rel=0.1)
    again = adjusted(y, z, design, rng=0, covariates=X)  # to repeat them is no mistake
    assert figures(again) == pytest.approx(figures(result))
    assert again.adjusted_for[0].endswith("balanced")


def test_a_kernels_features_are_cut_to_their_leading_components():
    x = np.random.default_rng(0).normal(size=(50, 3))
    design = designs.GSW(x, kernel="gaussian")
    result = adjusted(x[:, 0] + np.cos(np.arange(50)), design.sample(rng=0), design, rng=0)
    assert result.adjusted_for[0].startswith("4 principal components of")


@pytest.mark.parametrize("match", [designs.optimal_pairs, designs.covariate_blocks])
def test_a_matching_keeps_its_covariates_through_a_file(match, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 1))
    design = match(x)
    z = design.sample(rng=rng)
    y = rng.normal(size=80) + 4 * x[:, 0] * z
    optvb.optimize(optvb.Problem(design)).save(tmp_path / "bound.optvb")
    plain = optvb.load(tmp_path / "bound.optvb")
    with collected_advice():
        result = adjusted(y, z, plain.problem.design)
        # In pairs, effects that vary with x otherwise count as noise.
        gain = 0.6 if match is designs.optimal_pairs else 1
        assert result.std_error < gain * plain.estimate(y, z).std_error
    assert result.adjusted_for[1] == "the covariates that the matching balanced"


def test_a_saved_bound_gives_the_same_result(blocked_bounds, tmp_path):
    for bound in blocked_bounds:
        design = bound.problem.design
        y, z = np.random.default_rng(0).normal(size=design.n), design.sample(rng=0)
        bound.save(tmp_path / "bound.optvb")
        first, second = bound.estimate(y, z), optvb.load(tmp_path / "bound.optvb").estimate(y, z)
        assert figures(first) == figures(second)
        assert (first.adjusted_for, first.estimand) == (second.adjusted_for, second.estimand)


def test_indicators_and_subtracted_means_give_the_same_intervals(blocked_bounds):
    """`simulate` spells out the blocks of a small problem, and `estimate` never does."""
    for bound in blocked_bounds:
        design = bound.problem.design
        theta, rows = np.random.default_rng(0).normal(size=(2, design.n)), design.sample(4, rng=0)
        together = Trials(bound.problem, bound, theta.ravel())(rows)
        for z, (effect, _, variance, df) in zip(rows, together, strict=True):
            result = bound.estimate(np.where(z, *theta), z)
            assert figures(result) == pytest.approx((effect, np.sqrt(variance), df))


def test_its_exact_variance_is_that_over_all_assignments():
    design = designs.Blocked(np.repeat([0, 1], [5, 4]), {0: 2, 1: 2})
    rng = np.random.default_rng(0)
    x, theta = rng.normal(size=9), rng.normal(size=(2, 9))
    problem = optvb.Problem(design, estimator="adjusted", covariates=x, variance="exact")
    estimates = []
    for z in design.enumerate()[0]:
        weights = 1 / design.arm_probabilities[np.arange(9), z]
        X = np.c_[z, x, np.eye(2)[design.blocks]]
        estimates.append(sm.WLS(np.where(z, *theta), X, weights).fit().params[0])
    assert theta.ravel() @ (problem.covariance @ theta.ravel()) == pytest.approx(np.var(estimates))


@pytest.mark.parametrize("estimator", ["lin", "ols", "greg", "adjusted", "qmle_logistic"])
@pytest.mark.parametrize("design", [designs.Complete(100), designs.Blocked(np.arange(100) // 10)])
def test_a_covariate_that_treatment_determines_takes_nothing_with_it(estimator, design):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=100), design.sample(rng=rng)
    y = 1 / (1 + np.exp(-x - 0.2 * z - 0.3 * rng.normal(size=100)))
    X = pd.DataFrame({"x": x, "arm": np.where(z, "drug", "placebo")})
    with collected_advice() as advice:
        found = optvb.analyze(y, z, design, estimator=estimator, covariates=X)
    assert [message.kind for message in advice] == ["treatment_covariate"]
    wanted = optvb.analyze(y, z, design, estimator=estimator, covariates=x)
    assert figures(found) == pytest.approx(figures(wanted))


@pytest.mark.parametrize("rare", ["a", "z"])
def test_a_category_that_one_arm_lacks_leaves_the_other_slopes_alone(rare):
    z, x = np.arange(100) % 2, np.random.default_rng(0).normal(size=100)
    kind = np.where((z == 0) & (x > 0.5), rare, np.where(np.arange(100) < 50, "m", "n"))
    X = pd.DataFrame({"x": x, "kind": kind})
    with collected_advice() as advice:
        found = optvb.analyze(3 * x + z, z, designs.Complete(100), estimator="lin", covariates=X)
    assert "lost_slope" in {message.kind for message in advice}
    assert found.estimate == pytest.approx(1)


def test_sandwich_estimators_see_the_blocks_levels():
    design, rng = designs.Blocked(np.arange(36) // 6, 2), np.random.default_rng(0)
    x, z = rng.normal(size=36), design.sample(rng=rng)
    y = x + design.blocks + rng.normal(size=36)
    X = np.c_[z, x, np.eye(6)[design.blocks]]
    fit = sm.WLS(y, X, np.where(z, 2, 1)).fit(cov_type="HC1")
    problem = optvb.Problem(design, estimator="adjusted", covariates=x)
    assert optvb.estimate_variance(problem, "hc1", y, z) == pytest.approx(fit.bse[0] ** 2)


def test_a_summary_points_to_it_only_where_it_would_clearly_gain():
    (degree, options), design = network(), designs.Bernoulli(90, 0.4)
    bound, rng = optvb.optimize(optvb.Problem(design, **options)), np.random.default_rng(0)
    noise, z = rng.normal(size=90), design.sample(rng=rng)
    assert "adjusted" not in str(bound.estimate(noise, z))
    plain, better = (
        bound.estimate(noise + degree, z),
        adjusted(noise + degree, z, design, **options),
    )
    gain = 1 - np.ptp(better.conf_int()) / np.ptp(plain.conf_int())
    assert (
        'estimator="adjusted" would adjust for the number of neighbours, and give an interval '
        f"about {gain:.0%} narrower."
    ) in str(plain).splitlines()


def test_the_command_line_says_what_was_adjusted_for_and_shows_the_usual_analysis(shared, estimatr):
    table = pd.read_csv(shared / "data" / "achievement_awards" / "units.csv")
    ask = {"outcome": "outcome", "treatment": "treatment", "cluster": "cluster"}
    text = str(optvb.effects(table, **ask))
    assert f"{estimatr['achievement_awards/dim_clustered']['std_error']:.5f}" in text
    assert "CR2" in text
    assert "Aronow" not in text
    found = optvb.effects(table, block="block", estimator="adjusted", **ask)
    assert "adjusted for 19 blocks" in str(found)
    pairs = table[table.groupby("block").cluster.transform("nunique") == 2]
    size = pairs.groupby("cluster").outcome.transform("size")
    with collected_advice():
        found = optvb.effects(pairs, block="block", estimator="adjusted", **ask)
    wanted = within_pairs(pairs.outcome, pairs.treatment, pairs.block, size)
    assert found.estimate == pytest.approx(wanted)


@pytest.mark.parametrize("size", [2, 4, 24])
def test_the_rival_beside_clusters_is_the_textbooks(size, tmp_path):
    """With clusters of one size, those are Neyman's and the paired estimator on their means."""
    rng, inner = np.random.default_rng(0), designs.Blocked(np.arange(24) // size)
    means = pd.DataFrame({"y": rng.normal(size=24), "z": inner.sample(rng=rng), "b": inner.blocks})
    means.loc[means.index.repeat(3)].to_csv(tmp_path / "units.csv", index_label="c")
    flags = ["--outcome", "y", "--treatment", "z", "--cluster", "c", "--json"]
    flags += ["--block", "b"] * (size < 24)
    found = json.loads(
        CliRunner().invoke(main, ["analyze", str(tmp_path / "units.csv"), *flags]).stdout
    )
    cells = means.groupby(["b", "z"]).y
    if size == 2:
        wanted = cells.mean().unstack().diff(axis=1)[1].var() / 12
    else:
        wanted = (cells.var() / cells.size()).sum() * (size / 24) ** 2
    assert found["rival"]["variance"] == pytest.approx(wanted)
    assert found["aronow_samii"]["std_error"] > 0


def test_an_older_record_of_a_matching_asks_for_its_covariates(tmp_path):
    x = pd.DataFrame({"x": np.random.default_rng(0).normal(size=60)}, map(str, range(60)))
    design = designs.optimal_pairs(x)
    del design.matched_on  # as the first release saved it
    record = DesignRecord(design, 0, design.sample(rng=0), ["control", "treated"], "id", False)
    record.save(tmp_path / "design.optvb")
    table = x.assign(y=np.cos(np.arange(60))).rename_axis("id").reset_index()
    ask = {"outcome": "y", "design": tmp_path / "design.optvb"}
    assert optvb.effects(table, **ask).tidy().std_error[0] > 0
    with pytest.raises(optvb.InputError, match="covariates="):
        optvb.effects(table, estimator="adjusted", **ask)
    assert "30 pairs and x" in str(
        optvb.effects(table, estimator="adjusted", covariates="x", **ask)
    )


def test_a_simulation_uses_the_bound_that_an_analysis_would():
    y = np.random.default_rng(0).normal(size=N)
    first, shifted = (
        optvb.simulate({0: v, 1: v}, BLOCKED, estimators=["hajek", "adjusted"], draws=100, rng=0)
        for v in (y, y + 30 * BLOCKS)
    )
    assert list(shifted.width) == pytest.approx(list(first.width))
    assert set(first.bound) == {"auto"}


@pytest.mark.parametrize("walk", [True, False])
def test_a_large_balancing_design_needs_no_simulation(walk, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1200, 2))
    base = designs.Complete(1200, 400)
    design = (
        designs.GSW(x, p=1 / 3) if walk else designs.Rerandomized(base, x, acceptance=0.2, rng=0)
    )
    z = design.sample(rng=rng)
    y, centred = 3 * x.sum(axis=1) + rng.normal(size=1200), x - x.mean(axis=0)
    optvb.optimize(optvb.Problem(design, estimator="adjusted")).save(tmp_path / "bound.optvb")
    result = optvb.load(tmp_path / "bound.optvb").estimate(y, z)
    fit = sm.OLS(y, np.c_[z, np.ones(1200), centred, centred * z[:, None]]).fit(cov_type="HC2")
    assert (result.estimate, result.std_error) == pytest.approx(
        (fit.params[0], fit.bse[0]), rel=0.01
    )
    assert result.certificate.draws is None
    assert "without the design's balancing" in str(result)
