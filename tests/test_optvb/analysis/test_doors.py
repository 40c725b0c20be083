"""An option means the same at every door, and the catalogue serves all that read it."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import designs
import optvb
from optvb.catalogue import DESIGNS, EXPOSURES
from optvb.cli import main
from optvb.io.saved.designs import design_fields
from optvb.io.study import read_study
from tests.test_optvb.test_released import DATA, GRAPH, RING, N

pytestmark = pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
FIGURES = ["estimate", "std_error", "df", "conf_low", "conf_high"]
BLOCKED = designs.from_assignment(DATA.blocked, blocks=DATA.block)
SHUFFLED = DATA.sample(frac=1, random_state=1)


def assert_alike(found, expected):
    tables = (x if isinstance(x, pd.DataFrame) else x.tidy() for x in (found, expected))
    np.testing.assert_allclose(*(table[FIGURES] for table in tables), rtol=1e-7)


@pytest.mark.parametrize(
    ("outcome", "columns", "options"),
    [
        ("y", {"by": "sex"}, {"adjust": "holm"}),
        ("y", {"unit_weight": "w", "subset": "keep"}, {"relative": True}),
        ("y", {"denominator": "visits"}, {"confidence_level": 0.8}),
        ("y", {"take_up": "took"}, {}),
        ("y", {}, {"objective": "trace", "tolerance": 1e-5}),
        ("gaps", {"subset": "keep"}, {"missing": "drop", "drop_unexposable": True}),
        ("gaps", {"by": "sex", "covariates": "x"}, {"missing": "drop", "estimator": "greg"}),
    ],
)
def test_arrays_in_any_order_give_what_the_table_gives(outcome, columns, options):
    table = {"outcome": outcome, "treatment": "blocked", "block": "block"}
    expected = optvb.effects(DATA, **table, **columns, **options)
    options = options | {keyword: SHUFFLED[name] for keyword, name in columns.items()}
    for door in (optvb.analyze, optvb.compare):
        assert_alike(door(SHUFFLED[outcome], DATA.blocked, BLOCKED, **options), expected)


def test_dropped_outcomes_give_the_difference_in_the_respondents_means():
    y, z = DATA.gaps.to_numpy(), DATA.z.to_numpy()
    table = optvb.compare(y, z, designs.Complete(N, 32), missing="drop")
    assert table.estimate[0] == pytest.approx(np.nanmean(y[z == 1]) - np.nanmean(y[z == 0]))
    assert table.dropped[0] == np.isnan(y).sum()


def test_a_ready_bound_takes_a_question_and_refuses_what_it_has_fixed():
    bound = optvb.optimize(optvb.Problem(BLOCKED))
    expected = optvb.analyze(DATA.y, DATA.blocked, BLOCKED, by=DATA.sex)
    assert expected.tidy().subgroup.tolist() == ["f", "m", "m - f"]
    for door in (optvb.analyze, optvb.compare):
        assert_alike(door(DATA.y, DATA.blocked, bound, by=DATA.sex), expected)
        with pytest.raises(optvb.InputError, match="Leave out estimator="):
            door(DATA.y, DATA.blocked, bound, estimator="lin")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "sex"}, "use optvb.effects"),
        ({"by": SHUFFLED.sex}, "labelled differently"),
        ({"unit_weight": DATA.w - 2}, "'w' is negative"),
        ({"take_up": DATA.took, "denominator": DATA.visits}, "Leave out denominator="),
        ({"objective": "best"}, "Unknown objective"),
        ({"missing": "omit"}, "Unknown missing"),
        ({"relative": "no"}, "True or False"),
        ({"relative": True, "contrast": {1: 1}}, "no control mean"),
    ],
)
def test_a_bad_question_is_named(options, message):
    with pytest.raises(optvb.InputError, match=message):
        optvb.analyze(DATA.y, DATA.z, designs.Complete(N, 32), **options)


@pytest.mark.parametrize(
    "door",
    [
        lambda **x: optvb.effects(DATA, outcome="y", treatment="z", **x),
        lambda **x: optvb.analyze(DATA.y, DATA.blocked, BLOCKED, **x),
        lambda **x: optvb.compare(DATA.y, DATA.blocked, BLOCKED, **x),
        lambda **x: optvb.simulate({0: DATA.y, 1: DATA.y}, BLOCKED, **x),
    ],
)
def test_an_unknown_keyword_gets_the_nearest_name(door):
    with pytest.raises(TypeError, match="Did you mean 'unit_weight'") as caught:
        door(unit_weights="w")
    assert isinstance(caught.value, optvb.InputError)


@pytest.mark.parametrize("graph", [nx.cycle_graph(N), RING])
def test_a_table_takes_an_exposure_object_by_its_labels(graph):
    asked = {"outcome": "y", "treatment": "sparse", "p": 0.3, "contrast": ("indirect", "control")}
    expected = optvb.effects(DATA, edges=graph, **asked)
    for data in (SHUFFLED, SHUFFLED.drop(columns="id")):
        assert_alike(
            optvb.effects(data, exposure=designs.NeighborExposure(graph), **asked), expected
        )
    renumbered = SHUFFLED.reset_index(drop=True)
    asked["exposure"] = designs.NeighborExposure(graph)
    assert_alike(optvb.effects(renumbered, id="id", **asked), expected)
    with pytest.raises(optvb.InputError, match="in different orders"):
        optvb.effects(renumbered, **asked)


def test_a_table_takes_a_weighted_contrast():
    weights = {0: -1, 1: 0.5, 2: 0.5}
    found = optvb.effects(DATA, outcome="y", treatment="three", contrast=[weights, (1, 0)])
    means = DATA.groupby("three").y.mean()
    assert found.tidy().estimate.tolist() == pytest.approx(
        [means @ pd.Series(weights), means[1] - means[0]]
    )
    exposure = designs.ShareExposure(GRAPH)
    options = {"exposure": exposure, "contrast": dict(zip(exposure.levels, [-1, 2], strict=False))}
    assert_alike(
        optvb.effects(DATA, outcome="y", treatment="sparse", p=0.3, **options),
        optvb.analyze(DATA.y, DATA["sparse"], designs.Bernoulli(N, 0.3), **options),
    )


@pytest.mark.parametrize("estimator", ["hajek", "lin"])
def test_a_simulated_question_has_the_populations_value_for_its_truth(estimator):
    effect = 1 + 3 * (DATA.sex == "m") + DATA.w
    options = {"by": DATA.sex, "unit_weight": DATA.w, "relative": True, "estimators": estimator}
    options |= {"covariates": DATA.x if estimator == "lin" else None, "rng": 1, "n_jobs": 1}
    table = optvb.simulate({0: DATA.y, 1: DATA.y + effect}, BLOCKED, draws=100, **options)
    f, m = (DATA.w * effect).groupby(DATA.sex).sum() / (DATA.w * DATA.y).groupby(DATA.sex).sum()
    assert table.subgroup.tolist() == ["f", "m", "m - f"]
    assert table.truth.tolist() == pytest.approx([f, m, m - f])
    assert (table.bias.abs() < 4 * table.bias_se).all()
    assert (table.coverage > 0.85).all()


def test_equal_weights_simulate_as_the_plain_effect_does():
    tables = [
        optvb.simulate({0: DATA.y, 1: DATA.visits}, BLOCKED, draws=100, rng=1, n_jobs=1, **x)
        for x in ({}, {"unit_weight": np.full(N, 2)})
    ]
    pd.testing.assert_frame_equal(*tables)


def assign(folder, flags):
    DATA.to_csv(folder / "data.csv", index=False)
    words = ["assign", str(folder / "data.csv"), "--out", str(folder / "arms.csv"), "--seed", "1"]
    run = CliRunner().invoke(main, words + flags.split())
    assert run.exit_code == 0, run.output
    return optvb.load_design(folder / "arms.design")


def test_python_loads_the_record_of_a_design(tmp_path):
    design, z = assign(tmp_path, "--block block")
    written = pd.read_csv(tmp_path / "arms.csv", index_col="id").treatment
    assert z.to_dict() == written.to_dict()
    expected = optvb.effects(DATA, outcome="y", design=tmp_path / "arms.design")
    assert_alike(optvb.analyze(SHUFFLED.y, z, design), expected)
    balance = designs.balance_table(SHUFFLED[["x"]], z, design=design)
    assert balance.mean_1["x"] == pytest.approx(DATA.x[z == 1].mean())
    assert optvb.randomization_test(SHUFFLED.y + 5 * z, z, design, rng=1).p_value < 0.01


def test_every_row_of_the_catalogue_names_a_public_maker():
    assert {entry.maker for entry in [*DESIGNS.values(), *EXPOSURES.values()]} <= {*designs.__all__}


@pytest.mark.parametrize("name", [name for name, entry in DESIGNS.items() if entry.study])
def test_a_design_of_a_study_has_a_saved_form_of_its_own(name, tmp_path):
    keys = {"n": 4, "sizes": [4, 4], "pairs": 2, "periods": 4, "length": 2, "shares": [0.25, 0.75]}
    keys["design"] = '{type = "complete", n = 2}'
    kind = name.replace("-", "_")
    lines = [f"{key} = {keys[key]}" for key in DESIGNS[name].study.split(";")[0].split()]
    lines = ['variance_estimators = ["hc2"]', "[designs.a]", f'type = "{kind}"', *lines]
    (tmp_path / "study.toml").write_text("\n".join(lines))
    assert design_fields(read_study(tmp_path / "study.toml")["designs"]["a"])["kind"] != "custom"


def test_a_study_can_name_any_exposure_of_the_catalogue(tmp_path):
    (tmp_path / "study.toml").write_text(
        'variance_estimators = ["hc2"]\n[designs.a]\ntype = "complete"\nn = 6\n[exposures.x]\n'
        'type = "count"\ngraph = "ring"\ncuts = [2]\ncontrast = ["control:2+", "control:0-1"]'
    )
    exposure = read_study(tmp_path / "study.toml")["exposures"]["x"]["exposure"](6)
    assert exposure([1, 0, 1, 0, 0, 0])[[1, 3]].tolist() == ["control:2+", "control:0-1"]
