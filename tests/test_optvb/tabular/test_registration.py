"""A plan is a registration: it is saved, drawn from and carried out, and departures are listed."""

import json
import shlex
import zipfile
from contextlib import nullcontext
from dataclasses import fields
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import designs
import optvb
from optvb.analysis.recipe import Analysis
from optvb.cli import main
from tests.test_optvb.saved_cases import STORED

pytestmark = pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
FIGURES = ["estimate", "std_error", "df", "conf_low", "conf_high"]
N = 96
ROOT = Path(__file__).parents[3]
STORED_PLAN = STORED / "blocked.plan"


def units(seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "id": [f"u{k}" for k in range(N)],
            "site": np.repeat(list("abc"), [24, 32, 40]),
            "school": np.arange(N) // 4,
            "hour": np.arange(N),
            "before": rng.normal(size=N).round(3),
            "town": rng.choice(["north", "south", "west"], N),
            "sex": rng.choice(["f", "m"], N),
            "size": rng.integers(1, 4, N),
            "old": rng.random(N) < 0.7,
        }
    )


UNITS = units()
RING = pd.DataFrame({"source": UNITS.id, "target": np.roll(UNITS.id, 1)})
PURCHASES = pd.DataFrame(
    {"source": np.repeat(UNITS.id, 2), "target": [f"t{k * 7 % 41}" for k in range(2 * N)]}
)
NETWORK = {"edges": RING, "undirected": True}
BLOCKED = {"block": "site", "method": "blocked", "covariates": ["before", "town"], "outcome": "y"}
PLANS = {
    "blocked": BLOCKED,
    "rerandomized": {"baseline": "before", "method": "rerandomized", "draws": 1000},
    "three arms": {"arms": ["none", "low", "high"], "method": "complete", "adjust": "holm"},
    "questions": BLOCKED | {"by": "sex", "unit_weight": "size", "subset": "old", "missing": "drop"},
    "clusters": {"cluster": "school", "method": "complete"},
    "groups": {"group": "school", "shares": [0.25, 0.75]},
    "network": NETWORK | {"contrast": ("direct", "control"), "p": 0.3},
    "switchback": {"period": "hour", "carryover": 1, "length": 4},
    "marketplace": {"edges": PURCHASES, "bipartite": True, "phi": 1, "covariates": "before"},
}


@cache
def planned(name):
    return optvb.plan(UNITS, **PLANS[name], rng=0, n_jobs=1)


def observed(plan, table=UNITS):
    z = plan.assign(rng=5)
    y = table.before + (table.town == "west") + z + np.sin(np.arange(N) ** 2)
    return table.assign(z=z, y=y, other=y**2)


def departures(found):
    return [each["kind"] for each in found.to_dict()["plan"]["departures"]]


def assert_alike(found, expected):
    np.testing.assert_allclose(found.tidy()[FIGURES], expected.tidy()[FIGURES], rtol=1e-7)


def run(*words, status=0):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stdout if status == 0 else " ".join(result.output.split())


def printed(output, heading):
    """The words of the command that follows a heading, less the program's name."""
    line = next(line for line in output.splitlines() if line.startswith(heading))
    return shlex.split(line.removeprefix(heading))[1:]


@pytest.mark.parametrize("name", PLANS)
def test_a_loaded_plan_is_the_one_that_was_saved(name, tmp_path):
    plan = planned(name)
    plan.save(tmp_path / "a.plan")
    loaded = optvb.load(tmp_path / "a.plan")
    assert repr(loaded) == repr(plan)
    pd.testing.assert_frame_equal(loaded.tidy(), plan.tidy())
    np.testing.assert_array_equal(loaded.assign(rng=1), plan.assign(rng=1))
    loaded.save(tmp_path / "b.plan")
    assert optvb.load(tmp_path / "b.plan").fingerprint == plan.fingerprint


@pytest.mark.parametrize("name", PLANS)
def test_the_printed_commands_carry_a_plan_out_from_ids_and_outcomes(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plan = planned(name)
    plan.save("my study.plan")
    later = printed(run("assign", "--plan", "my study.plan", "--seed", 5), "Later")
    outcomes = UNITS[["id"]].assign(y=UNITS.before + np.sin(np.arange(N) ** 2))
    outcomes.sample(frac=1, random_state=0).to_csv("later.csv", index=False)
    words = [{"OUTCOMES": "later.csv", "COL": "y"}.get(word, word) for word in later]
    found = json.loads(run(*words, "--json", "--jobs", 1))
    assert found["plan"]["fingerprint"] == plan.fingerprint
    assert found["plan"]["departures"] == []
    drawn = optvb.load_design("my study-assignment.design")[1]
    np.testing.assert_array_equal(drawn, plan.assign(rng=5))
    in_memory = optvb.effects(
        outcomes, outcome="y", plan=plan, design="my study-assignment.design", n_jobs=1
    )
    rows = pd.DataFrame(found.get("results", [found]))
    np.testing.assert_allclose(rows[FIGURES[:2]], in_memory.tidy()[FIGURES[:2]], rtol=1e-7)


def test_from_the_table_to_the_result_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = UNITS.drop(columns="id")
    table.to_csv("units.csv", index=False)
    planning = ["plan", "units.csv", "--cluster", "school", "--outcome", "y", "--out", "a.plan"]
    assigning = printed(run(*planning), "Next")
    later = printed(run(*assigning), "Later")
    arms = pd.read_csv("a-assignment.csv").treatment
    table.assign(y=table.before + arms).to_csv("OUTCOMES", index=False)
    assert "Departures none" in run(*later)
    for words in (planning, assigning):
        assert "--force" in run(*words, status=2)
        run(*words, "--force")
    assert "in use" in run(*assigning, "--out", "a.plan", "--force", status=2)
    assert "Leave out --p" in run(*assigning, "--p", 0.3, "--force", status=2)
    assert "holds a plan, not a bound" in run(
        "analyze", "OUTCOMES", "--outcome", "y", "--bound", "a.plan", status=2
    )


@pytest.mark.parametrize(
    ("changes", "kinds"),
    [
        ({}, []),
        ({"block": "site", "covariates": ["town", "before"], "estimator": "adjusted"}, []),
        ({"estimator": "lin"}, ["estimator"]),
        ({"estimator": "hajek"}, ["estimator", "covariates", "covariates"]),
        ({"covariates": ["before", "size"]}, ["covariates", "covariates"]),
        ({"covariates": []}, ["covariates", "covariates"]),
        ({"outcome": ["y", "other"], "adjust": "holm"}, ["outcome", "adjust"]),
        ({"outcome": "other"}, ["outcome", "outcome"]),
        ({"contrast": (0, 1)}, ["contrast", "contrast"]),
        ({"by": "sex", "relative": True}, ["by", "relative"]),
        ({"subset": "old"}, ["subset"]),
        ({"confidence_level": 0.9, "objective": "frobenius"}, ["confidence_level", "objective"]),
    ],
)
def test_an_option_takes_effect_and_is_listed_if_it_departs(changes, kinds):
    plan = planned("blocked")
    data = observed(plan)
    found = optvb.effects(data.sample(frac=1, random_state=1), treatment="z", plan=plan, **changes)
    assert departures(found) == kinds
    declared = {"block": "site", "outcome": "y", "estimator": "adjusted"}
    if changes.get("estimator") != "hajek":
        declared["covariates"] = ["before", "town"]
    assert_alike(found, optvb.effects(data, treatment="z", **declared | changes))
    for text in (str(found), found.to_markdown(), optvb.to_markdown(found.tidy())):
        assert plan.fingerprint in text
        assert ("no departure" in text or "Departures none" in text) == (not kinds)


def test_a_plan_is_solved_again_for_the_respondents_in_its_own_subgroups():
    plan = planned("questions")
    data = observed(plan).assign(y=lambda table: table.y.mask(table.index % 9 == 0))
    found = optvb.effects(data[["id", "z", "y"]], treatment="z", plan=plan)
    declared = {name: x for name, x in PLANS["questions"].items() if name != "method"}
    assert_alike(found, optvb.effects(data, treatment="z", estimator="adjusted", **declared))
    assert departures(found) == ["units_lost"]
    with pytest.raises(optvb.InputError, match='missing="drop"'):
        optvb.effects(data, treatment="z", plan=planned("blocked"))


def test_units_lost_are_listed_for_each_contrast_that_loses_them():
    plan = planned("three arms")
    data = observed(plan)
    data.loc[data.index[data.z == 1][:2], "y"] = np.nan
    found = optvb.effects(data, outcome="y", treatment="z", plan=plan, missing="drop")
    assert departures(found) == ["missing", "units_lost"]
    assert "'low - none'. 2 rows" in found.tidy().departures[0]


def test_changed_covariates_are_listed_and_used_only_if_they_are_named():
    plan = planned("blocked")
    data = observed(plan)
    corrected = data.assign(before=data.before.where(data.index > 2, 0.5))
    kept = optvb.effects(corrected, treatment="z", plan=plan)
    assert_alike(kept, optvb.effects(data, treatment="z", plan=plan))
    assert "3 units" in kept.tidy().departures[0]
    named = {"treatment": "z", "covariates": ["before", "town"]}
    used = optvb.effects(corrected, plan=plan, **named)
    assert departures(kept) == departures(used) == ["changed_values"]
    declared = optvb.effects(corrected, outcome="y", block="site", estimator="adjusted", **named)
    assert_alike(used, declared)
    rounded = data.assign(before=data.before.astype("float32").astype(float))
    assert departures(optvb.effects(rounded, treatment="z", plan=plan)) == []


@pytest.mark.parametrize(
    ("changes", "kinds"),
    [
        ({"edges": RING}, []),
        ({"edges": RING[1:]}, ["exposure"]),
        ({"contrast": [("direct", "control"), ("isolated", "control")]}, ["contrast"]),
        ({"min_probability": 0.02}, ["min_probability"]),
    ],
)
def test_a_plan_keeps_its_network(changes, kinds):
    plan = planned("network")
    data = observed(plan)
    found = optvb.effects(data, outcome="y", treatment="z", plan=plan, n_jobs=1, **changes)
    assert departures(found) == kinds
    declared = PLANS["network"] | {"estimator": "adjusted", "min_probability": 0.01} | changes
    assert_alike(found, optvb.effects(data, outcome="y", treatment="z", n_jobs=1, **declared))


def test_another_carryover_is_a_departure_and_periods_find_the_rows():
    plan = planned("switchback")
    data = observed(plan)
    later = data.drop(columns="id")[::-1]
    found = optvb.effects(later, outcome="y", treatment="z", plan=plan, carryover=2)
    assert departures(found) == ["exposure"]
    declared = PLANS["switchback"] | {"carryover": 2, "estimator": "adjusted"}
    assert_alike(found, optvb.effects(data, outcome="y", treatment="z", **declared))


@pytest.mark.parametrize("name", ["three arms", "groups"])
def test_arms_go_by_their_names_or_by_the_numbers_that_assign_gives(name):
    plan = planned(name)
    data = observed(plan)
    named = data.assign(z=np.array(plan.registration.arms)[data.z])
    assert_alike(*(optvb.effects(x, outcome="y", treatment="z", plan=plan) for x in (data, named)))


@pytest.mark.filterwarnings("error::optvb.OptvbWarning")
def test_rows_that_only_their_order_identifies_get_a_warning_where_it_matters():
    table = UNITS.drop(columns="id")
    for covariates in ([], ["before"]):
        plan = optvb.plan(table, method="complete", covariates=covariates)
        data = observed(plan)[["y", "z"]]
        with pytest.warns(optvb.OptvbWarning, match="order") if covariates else nullcontext():
            optvb.effects(data, outcome="y", treatment="z", plan=plan)


@pytest.mark.parametrize("column", ["before", "town"])
def test_without_ids_a_few_rows_out_of_order_are_refused(column):
    table = UNITS[[column]]
    plan = optvb.plan(table, method="complete", covariates=column, outcome="y")
    data = observed(plan)[[column, "y", "z"]]
    other = np.argmax(data[column] != data[column][0])
    order = np.arange(N)
    order[[0, other]] = other, 0
    with pytest.raises(optvb.InputError, match="in another order"):
        optvb.effects(data.iloc[order].reset_index(drop=True), treatment="z", plan=plan)
    data.loc[0, column] = data[column][other]
    assert departures(optvb.effects(data, treatment="z", plan=plan)) == ["changed_values"]


@pytest.mark.parametrize("by", ["town", ["sex", "town"]])
def test_a_plan_keeps_the_order_of_its_subgroups(by, tmp_path):
    table = UNITS.astype({"town": pd.CategoricalDtype(["west", "east", "north", "south"], True)})
    plan = optvb.plan(table, method="complete", outcome="y", by=by)
    plan.save(tmp_path / "a.plan")
    data = observed(plan, table)
    expected = optvb.effects(data, outcome="y", treatment="z", by=by, estimator="adjusted")
    assert expected.tidy().subgroup[0].endswith("west")
    for source in (plan, tmp_path / "a.plan"):
        found = optvb.effects(data[["id", "y", "z"]][::-1], treatment="z", plan=source)
        assert list(found.tidy().subgroup) == list(expected.tidy().subgroup)
        assert_alike(found, expected)


def test_arms_that_are_named_by_numbers_out_of_order_keep_their_shares():
    plan = optvb.plan(UNITS, arms=["0", "2", "1"], shares=[3, 2, 1], outcome="y")
    data = observed(plan)
    assert data.z.value_counts().to_dict() == {0: 48, 2: 32, 1: 16}
    found = optvb.effects(data.assign(y=data.y + 99 * data.z), treatment="z", plan=plan).tidy()
    assert dict(zip(found.term, found.estimate.round(-1), strict=True)) == {
        "2 - 0": 200,
        "1 - 0": 100,
    }


def test_a_marketplace_is_carried_out_as_its_declared_design():
    plan = planned("marketplace")
    z = plan.assign(rng=2)
    data = UNITS.assign(y=(UNITS.before + np.sin(np.arange(N) ** 2)).mask(UNITS.index == 3))
    shared = {"outcome": "y", "assignment": z.rename_axis("id").reset_index(), "missing": "drop"}
    shared["treatment"] = "treatment"
    found = optvb.effects(data[::-1], plan=plan, **shared)
    market = {"edges": PURCHASES, "bipartite": True, "design": plan.design, **shared}
    assert_alike(found, optvb.effects(data, estimator="adjusted", covariates="before", **market))
    assert departures(found) == ["missing", "units_lost"]
    fewer = optvb.effects(data, plan=plan, edges=PURCHASES[1:], estimator="erl", **shared)
    assert_alike(fewer, optvb.effects(data, **market | {"edges": PURCHASES[1:]}))
    assert departures(fewer)[:2] == ["edges", "estimator"]


@pytest.mark.parametrize("with_ids", [True, False])
def test_a_plan_for_another_table_is_refused(with_ids):
    kept = UNITS.columns[not with_ids :]
    plan = optvb.plan(UNITS[kept], **BLOCKED)
    data = observed(plan)[[*kept, "z", "y"]]
    others = [data[1:], units(seed=1)[kept].assign(z=data.z, y=data.y)]
    if with_ids:
        others.append(data.assign(id="v" + data.id))
    else:
        others.append(data.sample(frac=1, random_state=0).reset_index(drop=True))
    for other in others:
        with pytest.raises(optvb.InputError, match="a plan for another table"):
            optvb.effects(other, treatment="z", plan=plan)
    found = optvb.effects(data.sort_values("y"), treatment="z", plan=plan)
    assert_alike(found, optvb.effects(data, treatment="z", plan=plan))


def test_assign_compares_a_table_with_the_plan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    planned("blocked").save("a.plan")
    units(seed=1).to_csv("other.csv", index=False)
    assert "another table" in run("assign", "other.csv", "--plan", "a.plan", status=2)
    UNITS.assign(before=UNITS.before.where(UNITS.index > 0, 3)).to_csv("edited.csv", index=False)
    result = CliRunner().invoke(main, "assign edited.csv --plan a.plan")
    assert result.exit_code == 0
    assert "'before' has changed since planning" in result.stderr


def test_the_assignment_must_come_from_the_plans_design(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plan = planned("blocked")
    data = observed(plan)
    with pytest.raises(optvb.ImpossibleAssignmentError):
        optvb.effects(data.assign(z=data.z.where(data.site != "a", 1)), treatment="z", plan=plan)
    with pytest.raises(optvb.InputError, match="Leave out cluster="):
        optvb.effects(data, treatment="z", plan=plan, cluster="school")
    for name in ("clusters", "questions"):
        planned(name).save(name)
        run("assign", "--plan", name, "--seed", 5)
    with pytest.raises(optvb.InputError, match="is not the design of"):
        optvb.effects(data, plan=plan, design="clusters-assignment.design")
    record = "questions-assignment.design"  # of the same design, under another analysis
    assert departures(optvb.effects(data, plan=plan, design=record)) == ["plan"]
    with pytest.raises(optvb.InputError, match="drew"):
        optvb.effects(data.assign(z=1 - data.z), plan=plan, design=record, treatment="z")


def test_a_design_and_a_mapping_from_python_are_registered(tmp_path):
    def by_neighbour(z):
        return np.where(z == np.roll(z, 1), np.where(z == 1, "treated", "control"), "mixed")

    design = designs.Bernoulli(N, 0.4)
    exposure = designs.CustomExposure(by_neighbour, ["treated", "control", "mixed"])
    question = {"exposure": exposure, "contrast": ("treated", "control"), "draws": 2000}
    question |= {"estimator": "hajek", "n_jobs": 1}
    plan = optvb.plan(UNITS, design=design, **question)
    plan.save(tmp_path / "a.plan")
    shared = {"data": observed(plan), "outcome": "y", "treatment": "z"}
    with pytest.raises(optvb.InputError, match="holds no code"):
        optvb.effects(plan=tmp_path / "a.plan", **shared)
    found = optvb.effects(plan=optvb.load(tmp_path / "a.plan", exposure=exposure), **shared)
    assert departures(found) == []
    assert_alike(found, optvb.effects(design=design, **question, **shared))


def test_saving_replaces_no_other_file_unless_forced(tmp_path):
    path = tmp_path / "a.plan"
    for _ in range(2):
        planned("blocked").save(path)
    with pytest.raises(optvb.InputError, match="force=True"):
        planned("clusters").save(path)
    assert optvb.load(path).fingerprint == planned("blocked").fingerprint
    planned("clusters").save(path, force=True)
    assert optvb.load(path).fingerprint == planned("clusters").fingerprint


def test_the_file_and_the_manual_have_every_choice_of_an_analysis(tmp_path):
    planned("blocked").save(tmp_path / "a.plan")
    manifest = json.loads(zipfile.Path(tmp_path / "a.plan", "manifest.json").read_text())
    held = set(manifest["content"]["analyses"][0])
    unsaved = {"design", "constraints", "ready", "n_jobs", "progress", "client"}
    assert held == {each.name for each in fields(Analysis)} - unsaved
    manual = (ROOT / "docs" / "saved-format.md").read_text(encoding="utf-8")
    assert [name for name in (*held, *manifest["content"]) if f"`{name}`" not in manual] == []


def test_a_damaged_plan_is_refused(tmp_path):
    content = STORED_PLAN.read_bytes()
    for damaged in (content[:-40], content.replace(b'"adjusted"', b'"adjustes"')):
        (path := tmp_path / "a.plan").write_bytes(damaged)
        with pytest.raises(optvb.InputError, match="damaged"):
            optvb.load(path)


def test_a_plan_of_version_1_gives_what_it_always_gave():
    plan = optvb.load(STORED_PLAN)
    data = pd.read_csv(STORED / "blocked-plan.csv")
    found = optvb.effects(data, treatment="z", plan=STORED_PLAN)
    assert plan.fingerprint == "b8ab69ab55d6abbf68d3bb149cec2eea4fabff6866b06177b23482ace9dfdb14"
    assert found.tidy().estimate.tolist() == pytest.approx([0.771848443, 1.500021814, 0.728173371])
    assert found.tidy().std_error.tolist() == pytest.approx([0.555146793, 0.417892373, 0.690566411])
    assert departures(found) == ["units_lost"]
    assert (plan.mde, plan.needed) == (pytest.approx(0.785791924), 226)
    plt.close(plan.plot().figure)
