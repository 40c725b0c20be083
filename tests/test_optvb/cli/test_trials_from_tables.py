"""Two stages, switchbacks and clustered networks on the command line, against the Python API."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import designs
import optvb
from optvb.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:Few effective")

RNG = np.random.default_rng(0)
VILLAGES = np.repeat(np.arange(12), [6, 6, 7, 9] * 3)
HOMES = pd.DataFrame({"id": range(84), "village": VILLAGES, "district": VILLAGES // 4})
HOURS = pd.DataFrame(
    {"hour": pd.date_range("2024-01-01", periods=48, freq="h").repeat(2), "city": ["b", "a"] * 48}
).sample(frac=1, random_state=0, ignore_index=True)
STAGES = "--treatment treatment --group village --saturation saturation"
SPILLOVER = "--contrast treated:high treated:low"
WHEN = "--period hour --series city"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, table, flags, status=0):
        table.to_csv("units.csv", index=False)
        flags += " --outcome y --json" * (command == "analyze")
        done = CliRunner().invoke(main, f"{command} units.csv {flags}")
        assert done.exit_code == status, done.output
        if command == "analyze" and not status:
            return json.loads(done.stdout) | {"stderr": done.stderr}
        return " ".join(done.stderr.split())

    return run


def drawn(run, table, flags):
    """The table with its assignment and an outcome."""
    assert not run("assign", table, f"{flags} --seed 1 --out drawn.csv")
    arms = pd.read_csv("drawn.csv").filter(["treatment", "saturation"])
    return table.join(arms).assign(y=np.cos(np.arange(len(table)) ** 2) + arms.treatment)


def assert_same(found, result):
    assert (found["estimate"], found["std_error"]) == pytest.approx(
        (result.estimate, result.std_error), rel=1e-4
    )


def test_two_stages_are_drawn_registered_and_analysed(run):
    table = drawn(
        run, HOMES, "--method two-stage --group village --shares 0.7,1/3 --block district"
    )
    z = 2 * (table.saturation == "low") + table.treatment
    blocked = designs.Blocked(np.arange(12) // 4)
    design = designs.TwoStage(VILLAGES, blocked, [0.7, 1 / 3])
    wanted = optvb.analyze(table.y, z, design, contrast=(1, 3))
    shuffled = table.sample(frac=1, random_state=0)
    run("bound", table, f"--design drawn.design {SPILLOVER} --out saved.bound")
    for flags in (
        f"--design drawn.design {SPILLOVER}",
        f"--design drawn.design {SPILLOVER} --treatment treatment --saturation saturation",
        f"{STAGES} --block district {SPILLOVER}",
        "--bound saved.bound --treatment treatment --saturation saturation",
    ):
        assert_same(run("analyze", shuffled, flags), wanted)

    table.loc[8, "treatment"] ^= 1
    assert "observed count in" in run("analyze", table, f"{STAGES} {SPILLOVER}")["design"]
    flags = "--bound saved.bound --treatment treatment"
    assert "group '1' has" in run("analyze", table, f"{flags} --saturation saturation", 2)
    assert "Give --saturation" in run("analyze", table, flags, 2)
    flags = f"--design drawn.design --treatment treatment {SPILLOVER}"
    assert "unit '8' is in arm" in run("analyze", table, flags, 2)
    table.loc[8, "saturation"] = "other"
    assert "line 10: the saturation varies within group '1'" in run("analyze", table, STAGES, 2)


def test_a_pure_control_saturation_has_no_treated_arm(run):
    table = drawn(run, HOMES, "--group village --shares 0,0.5,1 --arms none,half,all")
    found = run("analyze", table, f"{STAGES} --contrast treated:all control:none")
    means = table.groupby("saturation").y.mean()
    assert found["estimate"] == pytest.approx(means["all"] - means["none"])
    assert "can never get" in run(
        "analyze", table, f"{STAGES} --contrast treated:none control:none", 2
    )


def test_a_switchback_is_drawn_registered_and_analysed_without_ids(run):
    table = drawn(run, HOURS, f"--method switchback {WHEN} --length 3 --p 0.4")
    design = designs.switchback(table.hour, 3, series=table.city, p=0.4)
    assert (design.sample(rng=1) == table.treatment).all()
    exposure = designs.CarryoverExposure(table.hour, 2, series=table.city)
    wanted = optvb.analyze(table.y, table.treatment, design, exposure=exposure)
    shuffled = table.assign(run=design.clusters).sample(frac=1, random_state=1)
    run("bound", table, f"{WHEN} --length 3 --p 0.4 --carryover 2 --out saved.bound")
    for flags in (
        "--design drawn.design --carryover 2",
        "--treatment treatment --length 3 --p 0.4 --carryover 2",
        "--treatment treatment --cluster run --p 0.4 --carryover 2 --contrast treated control",
        "--treatment treatment --bound saved.bound",
    ):
        found = run("analyze", shuffled, f"{WHEN} {flags}")
        assert_same(found, wanted)
        assert "on its own" not in " ".join(found["stderr"].split())

    flags = f"{WHEN} --treatment treatment --carryover 1"
    assert "--length 3" in " ".join(run("analyze", table, flags)["stderr"].split())
    assert "1 missing period" in run("analyze", table[1:], f"{flags} --length 3")["exposure"]
    for rows, more, words in (
        (table, f"{flags} --length 4", "treatment changes within a run, at period 2024-01-0"),
        (table.iloc[[*range(96), 0]], flags, "'line 2', 'line 98'"),
        (table, f"{WHEN} --treatment treatment --length 3 --carryover 48", "Lower --carryover"),
        (table[table.city == "a"], f"{flags} --length 3 --carryover 40", "41 periods in a row"),
        (table[1:], f"{WHEN} --design drawn.design", "no row for 1 period"),
        (table, "--design drawn.design", "match the rows by --period"),
        (table, f"{WHEN} --treatment treatment", "--period needs"),
        (table, "--treatment treatment --carryover 1", "Give --period"),
    ):
        assert words in run("analyze", rows, more, 2)


def test_a_clustered_network_says_whose_effect_it_estimates(run):
    graph = nx.circulant_graph(60, [1, 2])
    graph.add_edges_from((0, unit) for unit in range(5, 60, 3))
    nx.to_pandas_edgelist(graph.to_directed()).to_csv("edges.csv", index=False)
    table = pd.DataFrame({"id": range(60), "town": np.arange(60) // 4})
    table = drawn(run, table, "--cluster town --p 0.5")
    flags = "--design drawn.design --edges edges.csv --exposure global --threshold 0.75"
    found = run("analyze", table, f"{flags} --min-probability 0.05")
    wanted = optvb.analyze(
        table.y,
        table.treatment,
        designs.Clustered(table.town, designs.Bernoulli(15)),
        exposure=designs.GlobalExposure(graph, threshold=0.75),
        units="exposable",
        min_probability=0.05,
    )
    assert_same(found, wanted)
    assert found["left_out"] == ["0"]
