"""The commands that `assign` and `bound` print for later run as printed, for every method."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from optvb.catalogue import DESIGNS
from optvb.cli import main

N = 16
ROW = np.arange(N)
NOISE, X = np.random.default_rng(0).standard_normal((2, N))
UNITS = pd.DataFrame(
    {"id": ROW, "x": X, "site": ROW // 4, "pair": ROW // 2, "city": ROW // 8, "the hour": ROW % 8}
)
WHEN = "--period 'the hour' --series city"
METHODS = {
    "complete": ["", "--arms a,b,c", "--arms off,on --cluster pair", "--id x"],
    "bernoulli": ["--p 0.5"],
    "blocked": ["--block site"],
    "paired": ["--block pair"],
    "gsw": ["--covariates x"],
    "kernel": ["--covariates x --strategy uniform"],
    "optimal-pairs": ["--covariates x"],
    "covariate-blocks": ["--covariates x"],
    "rerandomized": ["--covariates x --acceptance 0.3"],
    "exposure": [
        "--edges edges.csv --source from --target to --max-size 2",
        "--edges edges.csv --source from --target to --bipartite --weight spend --max-size 2",
    ],
    "graph-clusters": ["--edges edges.csv --source from --target to --cluster-count 6 --treated 3"],
    "two-stage": ["--group site --shares 0.25,0.5"],
    "switchback": [f"--length 2 {WHEN}", "--length 2 --period id", f"--length 2 {WHEN} --id x"],
}


def invoke(command):
    done = CliRunner().invoke(main, shlex.split(command.removeprefix("optvb ")))
    assert done.exit_code == 0, (command, done.output, done.exception)
    return done


def run(command):
    return invoke(command).stdout


def later(printed, contrast):
    """The printed command, with the user's own words for those in capitals."""
    command = re.search(r"^Later +(.*)", printed, re.MULTILINE)[1]
    own = {"OUTCOMES": "outcomes.csv", "COL": "y", "K": "1", "FILE": "edges.csv", "A B": contrast}
    own |= {"TREATMENT": "treatment", "SATURATION": "saturation"}
    return re.sub(rf"\b({'|'.join(own)})\b", lambda match: own[match[0]], command)


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"from": ROW, "to": (ROW + 1) % N, "spend": 2}).to_csv("edges.csv", index=False)


def write_units(flags):
    units = UNITS.drop(columns="id") if WHEN in flags else UNITS
    units.to_csv("units.csv", index=False)
    units.assign(y=NOISE).to_csv("outcomes.csv", index=False)
    return "treated:high control:low" if "--group" in flags else "b a"


def test_every_method_is_tried():
    assert set(METHODS) == {name for name, entry in DESIGNS.items() if entry.options}


@pytest.mark.parametrize(("method", "flags"), [(m, x) for m in METHODS for x in METHODS[m]])
def test_the_commands_for_later(method, flags):
    contrast = write_units(flags)
    printed = run(f"assign units.csv --method {method} --seed 1 {flags}")
    analyze = later(printed, contrast)
    assert "Estimate" in run(f"{analyze} --jobs 1 --draws 500")
    if "--bipartite" not in flags:  # which needs no bound
        question = analyze.partition("--design")[2]
        printed = run(f"bound units.csv --jobs 1 --draws 500 --design {question}")
        assert "Estimate" in run(later(printed, contrast))


@pytest.mark.parametrize(
    ("flags", "question"),
    [
        ("--block site", ""),
        ("--group site --shares 0.25,0.5", "--contrast treated:high control:low"),
        (f"--length 2 {WHEN}", "--carryover 1"),
    ],
)
def test_the_command_after_a_bound_without_a_record(flags, question):
    contrast = write_units(flags)
    printed = run(f"bound units.csv --jobs 1 {flags} {question}")
    run(f"assign units.csv --seed 1 {flags}")
    arms = pd.read_csv("units-assignment.csv").filter(["treatment", "saturation"])
    pd.read_csv("outcomes.csv").join(arms).to_csv("outcomes.csv", index=False)
    assert "Estimate" in run(later(printed, contrast))


def test_no_command_is_promised_for_a_design_that_has_no_standard_error():
    write_units("")
    assert "no standard error" in later(run("assign units.csv --method kernel --covariates x"), "")


def test_the_commands_in_the_warning_of_clusters_that_are_too_small():
    units = np.arange(120)
    pd.DataFrame({"id": units}).to_csv("units.csv", index=False)
    ties = {"source": units.repeat(4), "target": (units[:, None] + [1, 2, 3, 4]).ravel() % 120}
    pd.DataFrame(ties).to_csv("edges.csv", index=False)
    warned = invoke("assign units.csv --edges edges.csv --undirected --max-size 1 --seed 1").stderr
    planning, assigning = re.findall(r"^  (optvb .*)", warned, re.MULTILINE)
    assert "serve a global effect poorly" not in invoke(assigning).stderr
    assert "10 graph clusters" in run(
        f"{planning} --method graph-clusters --cluster-count 10 --jobs 1"
    )


def test_the_remedy_for_a_table_that_is_not_the_recorded_one():
    write_units("")
    analyze = later(run("assign units.csv --seed 1"), "")
    edited = pd.read_csv("units-assignment.csv").assign(treatment=ROW % 2)
    edited.to_csv("units-assignment.csv", index=False)
    assert "give --treatment in place of --design" in invoke(analyze).stderr
    edited.assign(y=NOISE).to_csv("outcomes.csv", index=False)
    mended = re.sub(r"--design \S+", "--treatment treatment", analyze)
    assert "is not the assignment" not in invoke(mended).stderr


def test_the_remedy_for_a_guessed_code_page():
    towns = UNITS.assign(y=NOISE, z=ROW % 2, town=np.where(ROW < 8, "Genève", "Zürich"))
    towns.to_csv("outcomes.csv", index=False, encoding="cp1252")
    analyze = "analyze outcomes.csv --outcome y --treatment z --block town"
    assert "name its code page with --encoding." in invoke(analyze).stderr
    assert "code page" not in invoke(f"{analyze} --encoding cp1252").stderr
