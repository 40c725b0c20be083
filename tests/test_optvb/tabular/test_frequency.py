"""`frequency=` gives the result of the table with a row for each unit."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import designs
import optvb
from optvb.cli import main
from optvb.errors import collected_advice

COUNTS = pd.DataFrame({"z": [0, 0, 1, 1], "y": [0, 1, 0, 1], "users": [900, 100, 1020, 180]})


def run(data, **options):
    options = {"outcome": "y", "treatment": "z", "n_jobs": 1} | options
    with collected_advice() as advice:
        return optvb.effects(data, **options), advice


def counted_rows():
    """Rows in shuffled order under an index that is not their position. Some counts are 0."""
    rng = np.random.default_rng(0)
    n = 144
    village = np.arange(n) // 6
    data = pd.DataFrame(
        {
            "village": village,
            "region": village // 8,
            "z": rng.permutation(n) % 2,
            "second": rng.permutation(n) % 2,
            "of_village": (village % 8 < 3) * 1,
            "high": village % 2,
            "sex": rng.choice(["f", "m"], n),
            "x": rng.standard_normal(n),
            "w": rng.uniform(1, 2, n),
            "chance": rng.choice([0.4, 0.6], n),
            "users": rng.integers(0, 4, n),
        }
    )
    data["took"] = data.z * (rng.random(n) < 0.8)
    data["y"] = 5 + data.x + data.took + rng.standard_normal(n)
    data["patchy"] = data.y.mask(rng.random(n) < 0.15)
    data.loc[data.users == 0, ["y", "sex"]] = None  # such rows are not read at all
    return data.sample(frac=1, random_state=1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"block": "region"},
        {"p": "chance", "estimator": "horvitz_thompson"},
        {"treatment": "of_village", "cluster": "village", "block": "region"},
        {"treatment": ["z", "second"]},
        {"covariates": ["x", "sex"], "estimator": "adjusted", "block": "region"},
        {"covariates": "x", "estimator": "lin", "subset": "high"},
        {"by": "sex", "relative": True},
        {"take_up": "took"},
        {"unit_weight": "w", "denominator": "chance"},
        {"outcome": ["y", "patchy"], "missing": "drop", "by": "sex"},
    ],
    ids=lambda options: "-".join(options),
)
def test_the_result_is_that_of_the_expanded_table(options):
    data = counted_rows()
    whole = data.loc[data.index.repeat(data.users)].drop(columns="users").reset_index(drop=True)
    found, _ = run(data, frequency="users", **options)
    pd.testing.assert_frame_equal(found.tidy(), run(whole, **options)[0].tidy())


def test_four_rows_give_the_textbook_difference_of_proportions_without_a_warning():
    found, advice = run(COUNTS.assign(id=list("abcd")), frequency="users")
    assert found.estimate == pytest.approx(0.05)
    assert found.std_error == pytest.approx(np.sqrt(0.09 / 999 + 0.1275 / 1199), rel=0.01)
    assert found.results[0].counts == {"0": 1000, "1": 1200}
    assert not advice


def test_the_checks_of_the_assignment_count_units():
    _, advice = run(COUNTS, frequency="users", p=0.5)
    assert [message.kind for message in advice] == ["unlikely_assignment"]


@pytest.mark.parametrize("kind", ["means", "totals", "units"])
def test_outcomes_that_sum_up_their_rows_get_a_warning(kind):
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"day": rng.integers(10, size=4000), "z": rng.integers(2, size=4000)})
    units["y"] = 9.99 * rng.poisson(20, 4000)
    if kind == "units":
        rows = units.value_counts().reset_index(name="users")
    else:
        summary = "mean" if kind == "means" else "sum"
        rows = units.groupby(["day", "z"]).y.agg(y=summary, users="size").reset_index()
    kinds = [message.kind for message in run(rows, frequency="users")[1]]
    assert ("outcomes_are_means" in kinds) == (kind != "units")


def test_rows_that_are_villages_are_not_taken_for_independent_units_in_silence():
    rng = np.random.default_rng(0)
    villages = {"village": range(30), "z": [0, 1] * 15, "y": rng.random(30), "users": 20}
    _, advice = run(pd.DataFrame(villages), frequency="users")
    assert any('cluster="village"' in message for message in advice)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_frames(library):
    module = pytest.importorskip(library)
    columns = COUNTS.assign(z=["control"] * 2 + ["treated"] * 2).to_dict("list")
    frame = module.DataFrame(columns) if library == "polars" else module.table(columns)
    assert run(frame, frequency="users")[0].estimate == pytest.approx(0.05)


def test_the_command_line_names_the_lines_of_the_file(tmp_path):
    path = tmp_path / "counts.csv"
    words = ["analyze", str(path), "--outcome", "y", "--treatment", "z", "--frequency", "users"]
    COUNTS.to_csv(path, index=False)
    done = CliRunner().invoke(main, [*words, "--json"])
    assert json.loads(done.stdout)["estimate"] == pytest.approx(0.05)
    COUNTS.assign(y=[0, 1, 0, "one"]).to_csv(path, index=False)
    assert "line 5: 'y' is 'one'" in CliRunner().invoke(main, words).stderr
    COUNTS.assign(y=[0, 1, None, 1]).to_csv(path, index=False)
    assert "1,020 units that the estimator needs: 'line 4 #1'" in (
        CliRunner().invoke(main, words).stderr
    )


@pytest.mark.parametrize(
    ("users", "words"),
    [
        ([5, -1, 5, 5], "row 1: 'users' is -1, which is not a count"),
        ([5, 5, 2.5, 5], "row 2: 'users' is 2.5, .* unit_weight=\"users\""),
        ([5, 5, 5, None], "row 3: 'users' is missing"),
        ([np.inf, 5, 5, 5], "row 0: 'users' is inf"),
        ([0, 0, 0, 0], "no units"),
        ([5, 5, 0, 0], "the other arm is empty"),
        ([10**13] * 4, "40,000,000,000,000 units .* of memory"),
        ([1e308] * 4, "of memory"),
    ],
)
def test_counts_that_are_refused(users, words):
    with pytest.raises(optvb.InputError, match=words):
        run(COUNTS.assign(users=users), frequency="users")


@pytest.mark.parametrize(
    "options",
    [
        {"edges": pd.DataFrame({"source": [0], "target": [1]})},
        {"period": "users", "length": 1},
        {"design": designs.Complete(4)},
        {"id": "users"},
        {"unit_weight": "users"},
        {"outcome": ["y", "users"]},
    ],
    ids=lambda options: "-".join(options),
)
def test_options_that_are_refused(options):
    with pytest.raises(optvb.InputError) as caught:
        run(COUNTS, frequency="users", **options)
    assert "frequency" in caught.value.options
    assert "cannot go with" in str(caught.value) or "is both" in str(caught.value)


def test_the_doors_for_arrays_point_to_effects():
    with pytest.raises(optvb.InputError, match=r"use optvb\.effects with frequency="):
        optvb.analyze(COUNTS.y, COUNTS.z, designs.Complete(4), frequency=COUNTS.users)
