"""Each question against its textbook formula, or against a small design listed in full."""

import itertools
import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import designs
import optvb
from optvb.cli import main
from optvb.errors import collected_advice

N = 400
RNG = np.random.default_rng(3)
DATA = pd.DataFrame(
    {
        "z": designs.Complete(N, 150).sample(rng=RNG),
        "g": RNG.choice(["east", "north", "west"], N, p=[0.2, 0.3, 0.5]),
        "x": RNG.normal(size=N),
        "w": RNG.uniform(0.5, 3, N),
        "site": np.arange(N) % 5,
    }
)
DATA["orders"] = 1 + RNG.poisson(2 + DATA.z)
DATA["took"] = 1 * (RNG.random(N) < 0.05 + 0.75 * DATA.z)
DATA["y"] = 10 + 2 * DATA.x + DATA.took * (1 + DATA.w) + RNG.normal(size=N) * (1 + DATA.z)
ARMS = DATA[DATA.z == 1], DATA[DATA.z == 0]
NEYMAN = optvb.neyman(optvb.Problem(designs.from_assignment(DATA.z)))


def ask(data=DATA, **options):
    return optvb.effects(data, **{"outcome": "y", "treatment": "z", **options})


def neyman(treated, control):
    return np.sqrt(treated.var() / len(treated) + control.var() / len(control))


def test_subgroups_have_neymans_standard_errors_and_so_do_their_differences():
    table = ask(by="g", bound=NEYMAN).tidy().set_index("subgroup")
    for name, rows in DATA.groupby("g"):
        treated, control = rows.y[rows.z == 1], rows.y[rows.z == 0]
        assert table.estimate[name] == pytest.approx(treated.mean() - control.mean())
        assert table.std_error[name] == pytest.approx(neyman(treated, control), rel=0.01)
        assert table.units[name] == len(rows)
    gap = table.loc["west - east"]
    assert gap.estimate == pytest.approx(table.estimate["west"] - table.estimate["east"])
    assert gap.std_error == pytest.approx(np.hypot(*table.std_error[["west", "east"]]))
    assert len(table) == 6


@pytest.mark.parametrize("estimator", ["lin", "wls", "adjusted", "opt"])
def test_a_model_is_fitted_within_each_subgroup(estimator):
    options = {"estimator": estimator, "covariates": "x", "block": "site"}
    if estimator == "lin":
        del options["block"]
    west = ask(by="g", **options).tidy().set_index("subgroup").loc["west"]
    alone = ask(DATA.assign(keep=DATA.g == "west"), subset="keep", **options)
    assert west.estimate == pytest.approx(alone.estimate)
    assert west.std_error == pytest.approx(alone.std_error, rel=0.03)


def test_subgroups_that_share_clusters_share_their_errors():
    cluster = np.repeat(np.arange(60), 6)
    noise = np.random.default_rng(1).normal(size=420)
    data = pd.DataFrame({"c": cluster, "z": 1 * (cluster % 3 == 0), "g": np.arange(360) % 2})
    data["y"] = 5 * noise[cluster] + noise[60:]
    table = ask(data, cluster="c", by="g").tidy()
    gaps = data.groupby(["z", "c", "g"]).y.mean().unstack().diff(axis=1)[1]
    assert table.std_error[2] == pytest.approx(neyman(gaps[1], gaps[0]), rel=0.01)


@pytest.mark.parametrize(
    ("options", "top", "bottom"),
    [
        ({"unit_weight": "w"}, "w * y", "w"),
        ({"denominator": "orders"}, "y", "orders"),
        ({"denominator": "orders", "unit_weight": "w"}, "w * y", "w * orders"),
    ],
)
def test_ratios_of_sums_follow_the_delta_method(options, top, bottom):
    ratios = [arm.eval(top).sum() / arm.eval(bottom).sum() for arm in ARMS]
    linearized = [
        (arm.eval(top) - ratio * arm.eval(bottom)) / arm.eval(bottom).mean()
        for arm, ratio in zip(ARMS, ratios, strict=True)
    ]
    found = ask(**options)
    assert found.estimate == pytest.approx(ratios[0] - ratios[1])
    assert found.std_error == pytest.approx(neyman(*linearized), rel=0.01)
    lift = ask(relative=True, **options)
    assert lift.estimate == pytest.approx(ratios[0] / ratios[1] - 1)
    delta = neyman(linearized[0] / ratios[1], linearized[1] * ratios[0] / ratios[1] ** 2)
    assert lift.std_error == pytest.approx(delta, rel=0.01)
    assert "Linearized" in str(found)


def test_a_ratio_of_sums_agrees_with_tea_tasting():
    """The figures are those of its RatioOfMeans, in version 1.14.0."""
    k = np.arange(3000)
    data = pd.DataFrame({"z": 1 * (k % 3 == 0), "orders": 1 + (k * k + k // 3) % 5})
    data["spend"] = data.orders * (20 + 2 * data.z + (k * 7) % 11)
    found = optvb.effects(data, outcome="spend", treatment="z", denominator="orders")
    assert found.estimate == pytest.approx(2.0056666667)
    assert np.ptp(found.conf_int()) == pytest.approx(2.2766879 - 1.7346454, rel=0.01)


def test_a_relative_effect_follows_the_delta_method():
    treated, control = (arm.y for arm in ARMS)
    ratio = treated.mean() / control.mean()
    found = ask(relative=True, bound=NEYMAN)
    assert found.estimate == pytest.approx(ratio - 1)
    assert found.std_error == pytest.approx(neyman(treated, ratio * control) / control.mean())


@pytest.mark.parametrize("estimator", ["hajek", "greg", "wls", "adjusted", "horvitz_thompson"])
@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
def test_trivial_questions_give_the_plain_answer(estimator):
    data = DATA.assign(one=1, three=3.0, same=DATA.z)
    options = {"estimator": estimator, "block": "site"}
    if estimator in ("greg", "wls", "adjusted"):
        options["covariates"] = "x"
    plain = ask(data, **options)
    trivial = [{"by": "one"}, {"unit_weight": "three"}]
    if estimator != "horvitz_thompson":
        trivial += [{"denominator": "one"}, {"take_up": "same"}]
    for question in trivial:
        found = ask(data, **options, **question)
        assert found.estimate == pytest.approx(plain.estimate)
        assert found.std_error == pytest.approx(plain.std_error)
        if estimator != "horvitz_thompson":
            assert found.results[0].df == pytest.approx(plain.results[0].df)


def test_the_complier_effect_is_two_stage_least_squares_with_cr2():
    rng = np.random.default_rng(5)
    cluster = np.repeat(np.arange(120), rng.integers(2, 9, 120))
    z = 1.0 * (cluster % 3 == 0)
    took = 1.0 * (rng.random(len(z)) < 0.1 + 0.8 * z)
    y = 2 * took + rng.normal(size=120)[cluster] + rng.normal(size=len(z))
    Z, X = np.c_[np.ones(len(z)), z], np.c_[np.ones(len(z)), took]
    fitted = Z @ np.linalg.lstsq(Z, X)[0]
    bread = np.linalg.inv(fitted.T @ fitted)
    slopes = bread @ fitted.T @ y
    scores = []
    for rows in (cluster == k for k in range(120)):
        values, vectors = np.linalg.eigh(np.eye(rows.sum()) - fitted[rows] @ bread @ fitted[rows].T)
        adjusted = vectors / np.sqrt(values) @ vectors.T @ (y - X @ slopes)[rows]
        scores.append(bread[1] @ fitted[rows].T @ adjusted)
    data = pd.DataFrame({"c": cluster, "z": z, "took": took, "y": y})
    found = ask(data, cluster="c", take_up="took")
    assert found.estimate == pytest.approx(slopes[1])
    assert found.std_error == pytest.approx(np.linalg.norm(scores), rel=0.015)


def test_a_relative_complier_effect_is_over_the_compliers_control_mean():
    treated, control = (
        arm.assign(bare=arm.y * (1 - arm.took)).mean(numeric_only=True) for arm in ARMS
    )
    expected = (treated.y - control.y) / (control.bare - treated.bare)
    assert ask(take_up="took", relative=True).estimate == pytest.approx(expected)


def with_take_up(gain):
    noise = np.random.default_rng(8).random(N)
    return DATA.assign(took=1 * (noise < 0.3 + gain * DATA.z))


def test_weak_take_up_gives_the_values_that_anderson_and_rubin_accept():
    data = with_take_up(0.2)
    (found,) = ask(data, take_up="took").results
    assert found.interval == "inverted"
    assert found.p_value == pytest.approx(ask(data).p_value)
    for end in found.conf_int():
        assert ask(data.assign(y=data.y - end * data.took)).p_value == pytest.approx(0.05)


def test_an_unbounded_interval_is_reported_as_such(tmp_path):
    data = with_take_up(0.01)
    with pytest.warns(optvb.OptvbWarning, match="unbounded"):
        found = ask(data, take_up="took")
    assert found.conf_int() == (-np.inf, np.inf)
    for end in found.results[0].rejected:
        assert ask(data.assign(y=data.y - end * data.took)).p_value == pytest.approx(0.05)
    assert "unbounded" in str(found)
    assert "unbounded" in found.to_markdown()
    assert "unbounded" in [x.get_text() for x in found.plot().child_axes[0].get_yticklabels()]
    data.to_csv(tmp_path / "data.csv", index=False)
    flags = "--outcome y --treatment z --take-up took --adjust holm --json"
    run = CliRunner().invoke(main, ["analyze", str(tmp_path / "data.csv"), *flags.split()])
    (row,) = json.loads(run.stdout)["results"]
    assert row["interval"] == "unbounded"
    assert row["conf_low"] is row["conf_high_adjusted"] is None


def test_an_uncertain_control_mean_gives_fiellers_interval():
    data = DATA.assign(y=DATA.y - DATA.y[DATA.z == 0].mean() + 0.6)
    (found,) = ask(data, relative=True, bound=NEYMAN).results
    treated, control = data.y[data.z == 1], data.y[data.z == 0]
    for end in found.conf_int():
        statistic = (treated.mean() - (1 + end) * control.mean()) / neyman(
            treated, (1 + end) * control
        )
        assert abs(statistic) == pytest.approx(stats.t.ppf(0.975, found.df))


def test_a_weak_denominator_widens_the_interval_and_then_unbounds_it():
    centred = DATA.x - DATA.groupby("z").x.transform("mean")
    (found,) = ask(DATA.assign(d=centred + 0.3), denominator="d").results
    low, high = found.conf_int()
    assert high - low > 2 * stats.t.ppf(0.975, found.df) * found.std_error
    level = 1 - found.p_value
    touching = ask(DATA.assign(d=centred + 0.3), denominator="d", confidence_level=level)
    assert min(map(abs, touching.conf_int())) == pytest.approx(0, abs=1e-6)
    with pytest.warns(optvb.OptvbWarning, match="denominator cannot be told from zero"):
        assert ask(DATA.assign(d=centred + 0.05), denominator="d").conf_int()[1] == np.inf


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
def test_unequal_chances_and_weights_are_unbiased_and_bounded_over_all_assignments():
    p = np.array([0.2, 0.5, 0.7, 0.4, 0.35])
    w = np.array([1, 2, 0.5, 3, 1.5])
    outcomes = np.array([[1, 3, -2, 5, 0.5], [2, 7, 1, 4, 3]])
    truth = np.average(outcomes[1] - outcomes[0], weights=w)
    mean = square = bound = 0
    for z in map(np.array, itertools.product([0, 1], repeat=5)):
        data = pd.DataFrame({"z": z, "y": outcomes[z, range(5)], "p": p, "w": w})
        (found,) = ask(data, p="p", estimator="horvitz_thompson", unit_weight="w").results
        chance = np.where(z, p, 1 - p).prod()
        mean += chance * found.estimate
        square += chance * (found.estimate - truth) ** 2
        bound += chance * found.variance
    assert mean == pytest.approx(truth)
    assert square <= bound < 2 * square


def test_a_factorial_is_unbiased():
    outcomes = np.random.default_rng(2).normal(size=(2, 2, 9))
    cells = np.array([0, 0, 1, 1, 2, 2, 3, 3, 3])
    estimates = []
    # Each unit is in each cell as often over these rotations as over all assignments.
    for a, b in (np.divmod(np.roll(cells, k), 2) for k in range(9)):
        data = pd.DataFrame({"A": a, "B": b, "y": outcomes[a, b, range(9)]})
        estimates.append(ask(data, treatment=["A", "B"]).tidy().set_index("term").estimate)
    (neither, only_b), (only_a, both) = outcomes.mean(axis=2)
    assert pd.concat(estimates, axis=1).mean(axis=1).to_dict() == pytest.approx(
        {
            "A": (both + only_a - only_b - neither) / 2,
            "B": (both + only_b - only_a - neither) / 2,
            "A:B": both - only_a - only_b + neither,
        }
    )


def test_a_factor_with_three_levels_has_neymans_standard_errors():
    table = ask(treatment=["z", "g"]).tidy().set_index("term")
    cells = DATA.groupby(["z", "g"]).y.agg(["mean", "sem"])
    signs = np.array([1, 0, -1, -1, 0, 1])
    row = table.loc["z:g[west - east]"]
    assert row.estimate == pytest.approx(signs @ cells["mean"])
    assert row.std_error == pytest.approx(np.linalg.norm(signs * cells["sem"]), rel=0.01)
    assert len(table) == 5


def test_an_interaction_that_blocks_confound_is_left_out():
    cells = np.array(list(itertools.product([0, 1], repeat=3)) * 4)
    data = pd.DataFrame(cells, columns=list("ABC"))
    data["block"] = np.arange(32) // 8 * 2 + cells.sum(axis=1) % 2
    data["y"] = np.random.default_rng(0).normal(size=32) + data.block
    with pytest.warns(optvb.OptvbWarning, match="'A:B:C' cannot be estimated"):
        table = ask(data, treatment=list("ABC"), block="block").tidy().set_index("term")
    signs = 2 * data[list("ABC")] - 1
    assert table.estimate["C"] == pytest.approx(signs.C @ data.y / 16)
    assert table.estimate["A:C"] == pytest.approx((signs.A * signs.C) @ data.y / 8)
    assert len(table) == 6


def test_the_joint_test_covers_every_pair_of_arms_and_no_difference_of_subgroups():
    found = ask(treatment="g", joint_test=True)
    table = found.tidy()
    assert len(table) == 3
    assert table.p_joint[0] == pytest.approx(min(3 * table.p_value.min(), 1))
    assert "Joint test" in str(found)
    (test,) = ask(by="g", joint_test=True).to_dict()["joint_tests"]
    assert test["effects"] == 3


def test_dropping_missing_outcomes_is_opt_in_counted_and_like_removing_the_rows():
    data = DATA.assign(y=DATA.y.mask(np.arange(N) % 23 == 0), other=DATA.x)
    with pytest.raises(optvb.InputError, match='missing="drop"'):
        ask(data)
    found = ask(data, outcome=["y", "other"], block="site", missing="drop")
    for row, rows in zip(found.results, (data.dropna(), data), strict=True):
        alone = ask(rows, outcome=row.outcome, block="site")
        assert (row.estimate, row.std_error) == pytest.approx((alone.estimate, alone.std_error))
    lost = data.y.isna().groupby(data.z).sum()
    assert f"{lost[0]} of 250 in arm 0, {lost[1]} of 150 in arm 1" in " ".join(str(found).split())
    assert "assumes" in str(found)
    with pytest.warns(optvb.OptvbWarning, match="very different shares"):
        ask(DATA.assign(y=DATA.y.mask((DATA.z == 1) & (DATA.x > 0))), missing="drop")


def test_units_without_an_outcome_still_expose_their_neighbours():
    data = DATA.assign(y=DATA.y.mask(DATA.x > 1.5), keep=DATA.x <= 1.5)[:60]
    network = {"edges": nx.cycle_graph(60), "p": 0.4, "contrast": ("indirect", "control")}
    found = ask(data, missing="drop", **network)
    kept = ask(data, subset="keep", **network)
    assert (found.estimate, found.std_error) == (kept.estimate, kept.std_error)


def test_a_saved_bound_answers_questions_whatever_the_order_of_the_rows():
    bound = optvb.optimize(optvb.Problem(designs.from_assignment(DATA.z)))
    data = DATA.assign(y=DATA.y.mask(DATA.x > 2))
    options = {"by": "g", "unit_weight": "w", "relative": True, "missing": "drop"}
    found = ask(data.sample(frac=1, random_state=0), bound=bound, **options).tidy()
    expected = ask(data, **options).tidy()
    assert found.estimate.to_numpy() == pytest.approx(expected.estimate)
    assert found.std_error.to_numpy() == pytest.approx(expected.std_error, rel=0.01)


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
def test_a_bipartite_subgroup_is_the_analysis_of_its_units_alone():
    rng = np.random.default_rng(4)
    targets = [rng.choice(40, 3, replace=False) for _ in range(90)]
    edges = pd.DataFrame({"source": np.repeat(np.arange(90), 3), "target": np.ravel(targets)})
    sides = {"assignment": pd.DataFrame({"id": range(40), "z": np.arange(40) % 2})}
    units = DATA[:90].assign(id=range(90)).drop(columns="z")
    options = {"bipartite": True, "p": 0.5, **sides}
    found = ask(units, edges=edges, by="g", **options).tidy().set_index("subgroup").loc["west"]
    west = units[units.g == "west"]
    alone = ask(west, edges=edges[edges.source.isin(west.id)], **options)
    assert (found.estimate, found.std_error) == pytest.approx((alone.estimate, alone.std_error))
    with pytest.raises(optvb.InputError, match="Leave out relative=True"):
        ask(units, edges=edges, relative=True, **options)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"w": -DATA.w}, {"unit_weight": "w"}, "'w' is negative or missing"),
        ({"w": 1 - DATA.z}, {"unit_weight": "w"}, "positive weight got '1'"),
        ({"g": DATA.g.mask(DATA.x > 2)}, {"by": "g"}, "'g' is missing"),
        ({"g": DATA.g.mask((DATA.z == 1) & (DATA.x > 2), "few")}, {"by": "g"}, "subgroup few"),
        ({}, {"by": "x"}, "400 subgroups"),
        ({}, {"by": "took", "take_up": "took"}, "cannot define subgroups"),
        ({"took": 1}, {"take_up": "took"}, "take-up is exactly zero"),
        ({"y": DATA.y * DATA.z}, {"relative": True}, "control mean is exactly zero"),
        ({"d": DATA.z}, {"denominator": "d"}, "denominator is exactly zero"),
        ({"d": DATA.w.mask(DATA.x > 2)}, {"denominator": "d"}, 'missing="drop"'),
        ({}, {"take_up": "orders", "relative": True}, "not 0 or 1"),
        ({}, {"take_up": "took", "denominator": "w"}, "Leave out denominator="),
        ({}, {"by": "g", "variance": "exact"}, "by linearization"),
        ({}, {"relative": True, "estimator": "opt", "covariates": "x"}, 'estimator="greg"'),
        ({"y": np.nan}, {"missing": "drop"}, "missing in every row"),
        ({}, {"p": "w"}, "not a probability"),
    ],
)
def test_a_question_that_has_no_answer_says_why(columns, options, message):
    with collected_advice(), pytest.raises(optvb.InputError, match=message):
        ask(DATA.assign(**columns), **options)


def test_beijing_dormitories(shared):
    path = shared / "data" / "beijing_dorms" / "units.csv"
    options = {"outcome": "turnout", "treatment": "treatment", "cluster": "room"}
    found = optvb.effects(path, take_up="contact", missing="drop", **options)
    assert found.estimate == pytest.approx(0.148940, abs=1e-6)
    assert found.std_error == pytest.approx(0.026308, rel=0.01)


@pytest.mark.parametrize("estimator", ["horvitz_thompson", "hajek", "greg", "adjusted"])
@pytest.mark.parametrize("design", [{"p": 0.4}, {"block": "site"}])
def test_equal_weights_and_a_single_subgroup_are_the_plain_effect(estimator, design):
    data = DATA.assign(same=2.5, everyone="all", y=DATA.y - 10)
    plain = ask(data, estimator=estimator, **design).tidy()
    for question in ({"unit_weight": "same"}, {"by": "everyone"}):
        found = ask(data, estimator=estimator, **design, **question).tidy()
        for name in ("estimate", "std_error", "df", "conf_low", "p_value"):
            assert found[name][0] == pytest.approx(plain[name][0])


def test_a_small_subgroup_has_horvitz_thompsons_normal_interval_and_a_warning():
    data = DATA.assign(few=DATA.index < 12)
    with pytest.warns(optvb.OptvbWarning, match=r"Few effective.*subgroup"):
        table = ask(data, p=0.4, estimator="horvitz_thompson", by="few").tidy()
    assert np.isinf(table.df).all()
