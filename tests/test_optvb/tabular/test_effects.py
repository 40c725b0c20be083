"""`optvb.effects` is the command for a data frame, and both mind the same awkward inputs."""

import inspect
import json
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from click.testing import CliRunner

import designs
import optvb
from optvb.cli import main

N = 120
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "id": np.arange(N) + 1,
        "site": np.arange(N) % 3,
        "sex": np.where(np.arange(N) % 2, "f", "m"),
        "z": designs.Blocked(np.arange(N) % 6, 8).sample(rng=RNG),
        "x": RNG.normal(size=N).round(3),
        "y": RNG.normal(size=N).round(3),
    }
)
RINGS = DATA.id.to_numpy().reshape(-1, 4)
TIES = pd.DataFrame({"source": DATA.id, "target": np.roll(RINGS, 1, axis=1).ravel()})
GRAPH = nx.from_pandas_edgelist(TIES)
NETWORK = {"p": 0.4, "contrast": ("indirect", "control")}


def ask(data=DATA, **options):
    return optvb.effects(data, **{"outcome": "y", "treatment": "z", **options})


def figures(found):
    return pytest.approx((found.estimate, found.std_error))


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(flags, data=DATA):
        data.to_csv("data.csv", index=False)
        return CliRunner().invoke(main, f"analyze data.csv --outcome y --treatment z {flags}")

    return command


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.from_pandas, pa.table])
def test_any_frame_prints_and_records_as_the_command_does(command, frame):
    found = ask(frame(DATA), block="site", estimator="greg", covariates=["x"])
    flags = "--block site --estimator greg --covariates x"
    assert f"{found}\n" == command(flags).stdout
    assert json.loads(json.dumps(found.to_dict())) == json.loads(command(f"{flags} --json").stdout)


def test_every_flag_is_a_documented_keyword():
    flags = {parameter.name for parameter in main.commands["analyze"].params}
    expected = flags - {"units", "json", "seed", "jobs"} | {"data", "rng", "n_jobs"}
    assert set(inspect.signature(optvb.effects).parameters) == expected
    assert all(f"\n{name} : " in optvb.effects.__doc__ for name in expected)
    with pytest.raises(TypeError, match="Did you mean 'cluster'"):
        ask(clusters="site")
    with pytest.raises(TypeError, match="Use rng="):
        ask(seed=1)


def test_several_outcomes_give_the_table_of_compare_and_show_it():
    found = ask(outcome=["y", "x"], block="site", adjust="holm")
    design = designs.from_assignment(DATA.z, blocks=DATA.site)
    expected = optvb.compare(DATA[["y", "x"]], DATA.z, design, adjust="holm")
    pd.testing.assert_frame_equal(found.tidy(), expected)
    assert found.to_markdown() == optvb.to_markdown(expected)
    assert [label.get_text() for label in found.plot().get_yticklabels()] == ["y", "x"]
    assert "&lt;b&gt;" in ask(DATA.assign(**{"<b>": DATA.y}), outcome="<b>")._repr_html_()
    with pytest.raises(optvb.InputError, match="2 estimates"):
        found.conf_int()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment": "site"}, r'Give contrast=\("A", "B"\)'),
        ({"treatment": None}, 'Give treatment="COL", or design='),
        ({"covariates": "x"}, 'estimator="greg"'),
        ({"confidence_level": 95}, "confidence_level cannot be used"),
        ({"block": DATA.site}, "Add it to the data as a column"),
        ({"relative": "yes"}, "must be True or False"),
        ({"contrast": 1}, "Give a pair"),
        ({"design": "nowhere.design"}, "does not exist"),
        ({"design": designs.Complete(10)}, "for 10 units"),
        ({"undirected": True}, "there are no edges="),
    ],
)
def test_errors_name_keywords_and_not_flags(options, message):
    with pytest.raises(optvb.InputError, match=message) as caught:
        ask(**options)
    assert "--" not in str(caught.value)


def test_advice_keeps_its_kind_and_points_at_the_caller():
    with pytest.warns(optvb.OptvbWarning, match="p=0.1 makes very unlikely") as caught:
        ask(p=0.1)
    (warning,) = (each for each in caught if each.message.kind == "unlikely_assignment")
    assert warning.filename == __file__


def test_a_design_is_matched_by_the_index_that_it_was_built_from():
    design = designs.from_assignment(DATA.z, blocks=DATA.site)
    shuffled = DATA.sample(frac=1, random_state=1)
    expected = ask(block="site")
    assert (expected.estimate, expected.std_error) == figures(ask(shuffled, design=design))
    with pytest.raises(optvb.InputError, match="in different orders"):
        ask(DATA.assign(id=DATA.index[::-1]), design=design)


def test_blocks_from_several_columns_are_their_combinations(command):
    crossed = DATA.assign(both=DATA.site.astype(str) + DATA.sex)
    expected = ask(crossed, block="both")
    assert (expected.estimate, expected.std_error) == figures(ask(block=["site", "sex"]))
    for flags in ("--block site,sex", "--block site --block sex"):
        assert "within 6 blocks" in command(flags).stdout
    named = DATA.assign(**{"site,sex": DATA.site})
    assert "within 3 blocks" in command("--block site,sex", named).stdout


def test_ties_listed_once_get_a_warning_and_can_be_mirrored(command):
    expected = ask(edges=GRAPH, **NETWORK)
    with pytest.warns(optvb.OptvbWarning, match="undirected=True"):
        assert ask(edges=TIES, **NETWORK).estimate != expected.estimate
    ask(edges=nx.DiGraph(TIES.to_numpy().tolist()), **NETWORK)
    TIES.set_axis(["a", "b"], axis=1).to_csv("ties.csv", index=False)
    flags = "--edges ties.csv --p 0.4 --contrast indirect control --json"
    assert "--source and --target" in command(flags).stderr
    found = json.loads(command(f"{flags} --source a --target b --undirected").stdout)
    assert (found["estimate"], found["std_error"]) == figures(expected)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(z=0), {}, "'z' does not vary"),
        (DATA.assign(z=DATA.z.mask(DATA.site == 0)), {}, "in 40 rows of 120"),
        (DATA, {"edges": TIES - 1, **NETWORK}, "shifted by one.*add 1"),
        (DATA, {"edges": TIES + 1, **NETWORK}, "shifted by one.*subtract 1"),
        (DATA, {"edges": TIES.replace(7, N + 1), **NETWORK}, "Add the unit"),
    ],
)
def test_a_message_names_the_first_cause(data, options, message):
    with pytest.raises(optvb.InputError, match=message):
        ask(data, **options)


def test_rows_that_share_a_user_and_an_arm_get_a_warning_on_every_route(command):
    user = np.random.default_rng(1).integers(80, size=496)
    orders = pd.DataFrame({"user_id": user, "z": 1 * (user % 3 == 0), "y": np.cos(np.arange(496))})
    indexed = orders.set_index("user_id")
    for data in (orders, indexed, indexed.rename_axis(None), pl.from_pandas(orders)):
        with pytest.warns(optvb.OptvbWarning, match='give cluster="(user_id|index)"'):
            ask(data)
    assert "--cluster user_id" in command("", orders).stderr
    for analysis in (optvb.analyze, optvb.compare):
        with pytest.warns(optvb.OptvbWarning, match="declare them as clusters"):
            analysis(indexed.y, indexed.z, designs.Complete(496, indexed.z.sum()))
    with pytest.warns(optvb.OptvbWarning, match="clusters but only"):
        ask(orders.assign(visit=user * 3 + np.arange(496) % 3), cluster="visit")
    ask(indexed, cluster="user_id")


@pytest.mark.parametrize("share", [0.5, 0.1])
def test_columns_that_have_nothing_to_do_with_the_assignment_get_no_warning(share):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({f"x{k}": rng.integers(k + 1, size=600) for k in range(1, 900, 9)})
    data = data.assign(z=rng.random(600) < share, y=rng.random(600), tags=[[1, 2]] * 600)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ask(data.assign(arm=data.z.astype(str), dose=data.z * data.x10))
