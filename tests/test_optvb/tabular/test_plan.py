"""`plan` against the textbook, against simulation, and against what the analysis later reports."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib import pyplot
from statsmodels.stats.power import TTestIndPower

import designs
import optvb
from optvb.cli import main
from optvb.tabular.planning import appraisal

DIRECT = ("direct", "control")


def plan(data, **keywords):
    return optvb.plan(data, n_jobs=1, **keywords)


def people(n):
    x = np.random.default_rng(0).standard_normal((n, 2))
    return pd.DataFrame({"id": range(n), "x": x[:, 0], "w": x[:, 1], "site": np.arange(n) % 4})


def villages(sizes):
    village = np.repeat(range(len(sizes)), sizes)
    return people(len(village)).assign(village=village)


def hours(count=48):
    return pd.DataFrame({"hour": np.tile(range(count), 2), "city": np.repeat(["a", "b"], count)})


def purchases(buyers=120, items=60):
    source = np.repeat(range(buyers), 3)
    target = (source * items // buyers + np.tile([0, 1, 2], buyers)) % items
    return pd.DataFrame({"source": source, "target": target})


@pytest.mark.parametrize("effect", [0.1, 0.5, -0.5, 1.5])
def test_a_plain_trial_needs_what_the_t_test_does(effect):
    found = plan(people(60), sd=2, effect=2 * effect, power=0.9, confidence_level=0.9)
    test = TTestIndPower()
    assert found.mde == pytest.approx(2 * test.solve_power(nobs1=30, alpha=0.1, power=0.9), 1e-3)
    assert found.power == pytest.approx(test.power(effect, 30, 0.1), abs=1e-3)
    assert found.needed == np.ceil(2 * test.solve_power(abs(effect), alpha=0.1, power=0.9))
    assert type(found.needed) is int


def test_equal_clusters_need_what_the_design_effect_says():
    found = plan(villages([10] * 12), cluster="village", correlation=0.2, effect=0.3)
    spread = np.sqrt((1 + 9 * 0.2) / 10)
    per_arm = TTestIndPower().solve_power(0.3 / spread, alpha=0.05, power=0.8)
    assert found.needed == np.ceil(2 * per_arm)
    assert "clusters in all" in repr(found)


def test_the_size_that_a_small_table_asks_for_is_enough_and_no_more():
    """Two slopes cost a pilot of 12 far more than they will cost the experiment."""
    keywords = {"covariates": ["x", "w"], "r2": 0.4, "method": "complete"}
    needed = plan(people(12), effect=0.4, **keywords).needed
    assert plan(people(needed), **keywords).mde == pytest.approx(0.4, rel=0.04)


def test_a_slope_that_is_fitted_within_clusters_costs_a_pilot_little():
    keywords = {"cluster": "village", "correlation": 0.1, "method": "complete", "effect": 0.3}
    plain = plan(villages([20] * 6), **keywords).needed
    assert plan(villages([20] * 6), covariates="x", **keywords).needed == pytest.approx(plain, 0.05)


def test_a_rerandomization_of_few_units_stays_random():
    assert "rerandomized" not in set(plan(people(8), covariates="x").tidy().design)
    found = plan(people(10), covariates="x", treated=5, r2=0.5)
    assert found.tidy().design[0] == "rerandomized"
    assert found.design.support_size >= 100


def test_periods_and_groups_are_what_is_added():
    when = {"period": "hour", "series": "city", "carryover": 1, "length": 4}
    needed = plan(hours(), effect=0.5, **when).needed
    assert plan(hours(needed), **when).mde == pytest.approx(0.5, rel=0.08)
    stages = {"group": "village", "shares": [0.25, 0.75]}
    needed = plan(villages([8] * 20), effect=0.6, **stages).needed
    assert plan(villages([8] * needed), **stages).mde == pytest.approx(0.6, rel=0.08)


def test_covariates_give_five_candidates_and_a_baseline_earns_only_its_r2():
    data = people(40).assign(before=lambda table: 3 * table.x)
    spread = data.before.std()
    table = plan(data, baseline="before").tidy()
    names = {"complete", "blocks of 4", "pairs", "rerandomized", "Gram–Schmidt Walk"}
    assert set(table.design) == names
    assert table.mde[0] <= 1.005 * table.mde.min()
    assert (table.estimator == "adjusted").all()
    np.testing.assert_allclose(table.std_error, spread * np.sqrt(4 / 40), rtol=0.04)
    credited = plan(data, baseline="before", r2=0.75, method="optimal-pairs")
    assert credited.std_error == pytest.approx(spread * np.sqrt(1 / 40), rel=0.04)


def test_without_adjustment_only_a_balancing_design_gains_from_r2():
    keywords = {"covariates": "x", "r2": 0.75, "estimator": "hajek"}
    complete = plan(people(80), method="complete", **keywords)
    blocked = plan(people(80), method="covariate-blocks", **keywords)
    assert complete.std_error == pytest.approx(np.sqrt(4 / 80), rel=0.04)
    assert np.sqrt(1 / 80) < blocked.std_error < 1.15 * np.sqrt(1 / 80)


def test_clusters_are_balanced_on_their_sizes():
    data = villages([2, 9, 3, 12, 5, 7, 2, 10, 4, 8, 6, 3])
    pairs = plan(data, cluster="village", method="optimal-pairs").design.blocks
    sizes = data.groupby("village").village.transform("size")
    assert sizes.groupby(np.asarray(pairs)).agg(np.ptp).max() <= 2


@pytest.mark.filterwarnings("ignore:There is no result in")
def test_the_share_to_treat_is_the_one_that_simulation_finds_best():
    graph = nx.watts_strogatz_graph(100, 4, 0.2, seed=1)
    found = plan(people(100), edges=graph, contrast=DIRECT)
    exposure = designs.NeighborExposure(graph)
    rng = np.random.default_rng(0)
    y = rng.standard_normal(100)
    y = (y - y.mean()) / y.std()
    rivals = {p: designs.Bernoulli(100, p) for p in (0.1, 0.2, 0.4)} | {"plan": found.design}
    keywords = {"exposure": exposure, "contrast": DIRECT, "draws": 100, "rng": 1, "n_jobs": 1}
    table = optvb.simulate({"direct": y, "control": y}, rivals, estimators="adjusted", **keywords)
    assert table.width.iloc[-1] < 1.1 * table.width.min()
    assert table.width.iloc[-1] < 0.8 * table.width.iloc[-2]


def test_covered_is_the_share_with_a_chance_of_one_in_a_hundred():
    graph = nx.barabasi_albert_graph(80, 3, seed=0)
    degrees = np.array([degree for _, degree in graph.degree])
    table = plan(people(80), edges=graph, contrast=DIRECT).tidy()
    chances = table.design.str.extract(r"p = (.*)")[0].astype(float)
    expected = [np.mean((1 - p) ** (degrees + 1) >= 0.01) for p in chances]
    np.testing.assert_allclose(table.covered, expected)
    assert table.covered.min() < 0.9 <= table.covered[0]
    assert (table.covered >= 0.9).is_monotonic_decreasing


def test_if_none_covers_enough_the_one_that_covers_most_is_chosen():
    graph = nx.disjoint_union(nx.barabasi_albert_graph(60, 3, seed=0), nx.empty_graph(20))
    with pytest.warns(optvb.OptvbWarning, match="covers only 75%"):
        table = plan(people(80), edges=graph, contrast=("indirect", "control")).tidy()
    assert table.covered[0] == table.covered.max() == 0.75


def test_screening_changes_no_recommendation(monkeypatch):
    keywords = {"edges": nx.watts_strogatz_graph(70, 4, 0.2, seed=1), "contrast": DIRECT}
    full = plan(people(70), **keywords).tidy().set_index("design")
    monkeypatch.setattr(appraisal, "_MOST_UNSCREENED", 0)
    found = plan(people(70), **keywords)
    screened = found.tidy().set_index("design")
    assert screened.index[0] == full.index[0]
    limits = screened.mde[screened.basis == "lower limit"]
    assert len(limits) >= 2
    assert (limits <= full.mde[limits.index]).all()
    assert "≥" in repr(found)


def test_a_large_table_finds_few_bounds_and_avoids_a_slow_analysis(monkeypatch):
    keywords = {"edges": nx.connected_caveman_graph(20, 6), "exposure": "global"}
    for name, value in (("_MOST_UNSCREENED", 0), ("_MOST_PATIENT", 0), ("_MOST_BOUNDS", 1)):
        monkeypatch.setattr(appraisal, name, value)
    table = plan(people(120), **keywords).tidy()
    assert table.design[0] == "20 graph clusters"
    assert list(table.basis != "lower limit") == [True, False, False, False]
    monkeypatch.setattr(appraisal, "_dependent_pairs", lambda x: 1e9 * (x.clusters is not None))
    found = plan(people(120), **keywords, threshold=0.75)
    assert found.tidy().design[0] == "Bernoulli, p = 0.5"
    assert "analysis would be slow" in " ".join(repr(found).split())


@pytest.mark.parametrize("as_mapping", [False, True])
def test_a_global_effect_gets_graph_clusters(as_mapping):
    graph = nx.connected_caveman_graph(20, 6)
    keywords = {"edges": graph, "exposure": "global"}
    if as_mapping:
        keywords = {"exposure": designs.GlobalExposure(graph)}
    found = plan(people(120), **keywords)
    table = found.tidy()
    assert table.design[0] == "20 graph clusters"
    assert table.design.iloc[-1] == "Bernoulli, p = 0.5"
    assert (found.assign(rng=0).reshape(20, 6).std(axis=1) == 0).mean() > 0.8


def test_saturations_keep_their_gap_and_favour_the_contrasted_arms():
    data = villages([10] * 12)
    table = plan(data, group="village", contrast=("treated:high", "treated:low")).tidy()
    shares = table.design.str.extract(r"saturations (\S+) and ([\d.]+)").astype(float)
    np.testing.assert_allclose(shares[1] - shares[0], 0.5)
    assert shares[0][0] == 0.5


def test_a_longer_carryover_gets_longer_runs():
    def length(carryover):
        found = plan(hours(), period="hour", series="city", carryover=carryover)
        return int(found.tidy().design[0].split()[2])

    assert length(0) == 1 < length(3)


def test_a_cycle_that_the_estimator_fits_is_not_taken_for_noise():
    times = pd.date_range("2024-01-01", periods=240, freq="h")
    noise = np.random.default_rng(0).standard_normal(240)
    data = pd.DataFrame({"hour": times, "past": noise + 3 * np.sin(times.hour * np.pi / 12)})
    when = {"period": "hour", "carryover": 1, "length": 4}
    expected = plan(data, sd=noise.std(), **when).std_error
    assert plan(data, baseline="past", **when).std_error == pytest.approx(expected, rel=0.12)
    assert plan(data, baseline="past", estimator="hajek", **when).std_error > 2 * expected


def test_a_marketplace_expects_the_error_that_is_reported():
    edges = purchases()
    found = plan(people(120), edges=edges, bipartite=True)
    assert found.tidy().design[0].startswith("exposure design")
    rng = np.random.default_rng(0)
    errors = []
    for seed in range(30):
        y = pd.Series(rng.standard_normal(120))
        errors.append(optvb.erl(y, found.assign(seed), found.design, edges, estimator="adjusted"))
    assert np.mean([x.std_error for x in errors]) == pytest.approx(found.std_error, rel=0.1)
    phi = {"edges": edges, "bipartite": True, "phi": 0.25}
    alike = plan(people(120), correlation=0.5, **phi)
    assert alike.std_error > 1.3 * plan(people(120), **phi).std_error


@pytest.mark.parametrize(
    ("named", "expected"),
    [
        ({"block": "site"}, ["blocked"]),
        ({"p": 0.3}, ["Bernoulli, p = 0.3"]),
        ({"method": "covariate-blocks", "block_size": 6}, ["blocks of 6"]),
        ({"phi": 0.2}, ["Gram–Schmidt Walk"]),
        ({"treated": 8}, ["complete", "rerandomized"]),
        ({"design": designs.Complete(24, 8)}, ["as given"]),
    ],
)
def test_what_is_said_of_the_design_is_kept(named, expected):
    found = plan(people(24), covariates="x", **named)
    assert sorted(found.tidy().design) == expected
    if "treated" in named or "design" in named:
        assert found.assign(rng=1).sum() == 8


def test_blocks_with_a_correlation_are_not_said_to_predict_nothing():
    data = pd.DataFrame({"site": np.arange(48) // 12})
    for correlation in (0, 0.5):
        notes = plan(data, block="site", correlation=correlation).to_dict()["assumptions"]
        assert any("predict nothing" in note for note in notes) == (correlation == 0)


def test_several_arms_are_each_compared_with_control():
    found = plan(people(60), arms=["none", "small", "large"], shares=[3, 2, 1])
    assert found.to_dict()["terms"] == ["small - none", "large - none"]
    assert found.tidy().term[0] == "large - none"
    assert found.std_error == pytest.approx(np.sqrt(1 / 30 + 1 / 10), rel=0.02)


def test_the_assignment_is_in_the_order_of_the_table():
    data = villages([3] * 8)
    design = designs.Clustered(data.set_index("id").village, designs.Complete(8, 4))
    shuffled = data.sample(frac=1, random_state=0)
    for found in (plan(shuffled, cluster="village"), plan(shuffled, design=design)):
        drawn = shuffled.assign(z=found.assign(rng=3))
        assert (drawn.groupby("village").z.nunique() == 1).all()
        assert sorted(found.design.labels) == list(range(24))


def test_the_plan_is_carried_out_as_it_was_forecast():
    data = people(400)
    found = plan(data, block="site", baseline="x", r2=0.5)
    data["z"] = found.assign(rng=1)
    noise = np.random.default_rng(2).standard_normal(400)
    data["y"] = (data.x + noise) / np.sqrt(2)
    result = optvb.effects(data, outcome="y", treatment="z", plan=found)
    assert result.std_error == pytest.approx(found.std_error, rel=0.1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"effect": 0}, "No size can detect effect=0"),
        ({"effect": 1e-9}, "more than 10,000,000,000 units"),
        ({"effect": np.inf}, "finite"),
        ({"effect": np.nan}, "not a number"),
        ({"power": 0.04}, "not above α"),
        ({"power": 80}, "between 0 and 1"),
        ({"sd": 0}, "above 0"),
        ({"r2": 1, "covariates": "x"}, "below 1"),
        ({"cluster": "site", "correlation": -0.5}, "No covariance has"),
        ({"baseline": "flat"}, "baseline is constant"),
        ({"baseline": "gaps"}, "row 1: the baseline 'gaps' is missing"),
        ({"baseline": "x", "sd": 2}, "Leave out sd="),
        ({"baseline": "x", "outcome": "x"}, "cannot be the baseline"),
        ({"baseline": "before"}, "no column 'before'"),
        ({"edges": nx.cycle_graph(20)}, "depends on the effect"),
        ({"edges": nx.cycle_graph(20), "contrast": ("direct", "nobody")}, "must name two"),
        ({"exposure": "global"}, "there are no edges="),
        ({"carryover": 1}, "needs each row's period"),
        ({"cluster": "flat"}, "has 1 cluster, and an interval needs two"),
        ({"design": designs.Complete(8, 4)}, "design is for 8 units"),
        ({"treatment": "x"}, "no keyword 'treatment'"),
    ],
)
def test_bad_input_is_named(keywords, message):
    data = people(20).assign(flat=1.0, gaps=[0, np.nan, *range(18)])
    with pytest.raises(optvb.InputError, match=message):
        plan(data, **keywords)


def test_the_plot_has_every_candidate_and_a_curve_through_the_detectable_effect():
    found = plan(hours(24), period="hour", series="city", carryover=0, effect=0.5)
    left, right = found.plot().figure.axes
    assert [label.get_text() for label in left.get_yticklabels()] == list(found.tidy().design)
    effects, chances = right.lines[0].get_data()
    expected = [0.05, 0.8, found.power]
    np.testing.assert_allclose(
        np.interp([0, found.mde, 0.5], effects, chances), expected, atol=0.01
    )
    pyplot.close("all")


def test_the_command_gives_the_same_plan_and_overwrites_nothing(tmp_path):
    units = tmp_path / "units.csv"
    villages([5] * 10).to_csv(units, index=False)
    words = ["plan", str(units), "--cluster", "village", "--effect", "0.5", "--correlation", "0.1"]
    printed = CliRunner().invoke(main, [*words, "--json"])
    found = plan(units, cluster="village", effect=0.5, correlation=0.1)
    assert json.loads(printed.stdout) == found.to_dict()
    saving = [*words, "--out", str(tmp_path / "study.plan")]
    assert found.fingerprint in CliRunner().invoke(main, saving).stdout
    again = CliRunner().invoke(main, saving)
    assert (again.exit_code, "--force" in again.stderr) == (2, True)
    assert CliRunner().invoke(main, [*saving, "--force"]).exit_code == 0
