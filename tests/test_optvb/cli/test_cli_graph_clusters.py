"""Drawing clusters of a network on the command line, and analysing them."""

import json
import shlex

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from optvb.cli import main
from optvb.io.record import DesignRecord

N = 80
GRAPH = nx.ring_of_cliques(8, 10)
FILES = "units.csv --edges ties.csv --undirected"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y = np.random.default_rng(0).normal(size=N + 1)  # the last unit has no ties
    pd.DataFrame({"id": range(N + 1), "y": y}).sample(frac=1, random_state=0).to_csv(
        "units.csv", index=False
    )
    nx.to_pandas_edgelist(GRAPH).to_csv("ties.csv", index=False)


def run(command, status=0):
    result = CliRunner().invoke(main, command)
    assert result.exit_code == status, result.output
    return result


@pytest.mark.parametrize(("flags", "chance"), [("", 0.5), ("--p 0.4", 0.4), ("--treated 3", 3 / 8)])
def test_the_record_holds_the_clusters_and_is_carried_out(flags, chance):
    run(f"assign {FILES} --method graph-clusters --cluster-count 8 --seed 2 {flags}")
    design = DesignRecord.load("units-assignment.design")[0].design
    clusters = pd.Series(design.clusters, design.labels.astype(int))
    assert clusters.nunique() == 8
    assert np.mean([clusters[i] == clusters[j] for i, j in GRAPH.edges]) > 0.6
    np.testing.assert_allclose(design.arm_probabilities[:, 1], chance)
    analysis = f"analyze {FILES} --design units-assignment.design --outcome y --exposure global"
    report = json.loads(run(f"{analysis} --drop-unexposable --json").stdout)
    assert report["std_error"] > 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"{FILES} --method graph-clusters", "--cluster-count N"),
        (f"{FILES} --cluster-count 1", "at least 2"),
        (f"{FILES} --cluster-count 82", "at most 81"),
        (f"{FILES} --cluster-count 8 --p 0.5 --treated 4", "Leave out --p"),
        (f"{FILES} --cluster-count 8 --cluster y", "Leave out --cluster"),
        (f"{FILES} --method exposure --cluster-count 8", "Leave out --cluster-count"),
        ("units.csv --method graph-clusters --cluster-count 8", "--edges FILE"),
    ],
)
def test_bad_options_are_refused(flags, message):
    assert message in run(f"assign {flags}", status=2).stderr


def test_poor_clusters_warn_with_commands_that_run():
    pd.read_csv("ties.csv").rename(columns={"source": "from"}).to_csv("my ties.csv", index=False)
    files = "units.csv --edges 'my ties.csv' --source from --undirected"
    warning = run(f"assign {files} --max-size 1 --seed 1").stderr
    assert "Only 1% of the units" in warning  # the one without ties: all others touch 10 clusters
    commands = [shlex.split(line) for line in warning.splitlines() if line.startswith("  optvb")]
    assert [words[1] for words in commands] == ["plan", "assign"]
    run(commands[0][1:])
    run([*commands[1][1:], "--seed", "1"])


def test_good_clusters_do_not_warn():
    nx.to_pandas_edgelist(nx.cycle_graph(N)).to_csv("ties.csv", index=False)
    assert not run(f"assign {FILES} --seed 1").stderr
