import json
import os
import re
from collections import Counter
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import designs
import optvb
from optvb.cli import main

ROOT = Path(__file__).resolve().parents[3]
DESIGNS = {"complete": designs.Complete(8, 3), "pairs": designs.Paired(np.arange(8) // 2)}


def test_every_case_is_a_row_whatever_the_number_of_workers():
    one, two = (optvb.audit_batch(DESIGNS, ["hc0", "paired"], n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two)
    assert one.verdict.tolist() == ["invalid", "error", "invalid", "admissible"]
    assert "blocks or pairs" in one.reason[1]


def test_an_interrupted_batch_resumes_without_redoing_or_losing_a_case(tmp_path):
    path, calls, stop = tmp_path / "checkpoint", Counter(), [True]

    def variance(y, z):
        calls[len(z)] += 1
        if calls[8] > 10 and stop[0]:
            raise KeyboardInterrupt
        return np.var(y)

    def run(**options):
        sizes = {f"n = {n}": designs.Complete(n) for n in (4, 6, 8, 10)}
        return optvb.audit_batch(sizes, [variance], n_jobs=1, **options)

    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path)
    path.write_bytes(path.read_bytes() + b'["torn", {"des')
    stop[0] = False
    calls.clear()
    resumed = run(checkpoint=path)
    assert {n for n, count in calls.items() if count > 10} == {8, 10}
    assert not path.exists()
    pd.testing.assert_frame_equal(resumed, run())


def test_a_changed_function_is_not_resumed(tmp_path):
    calls = Counter()

    def neyman(y, z, factor):
        return factor * sum(y[z == a].var(ddof=1) / (z == a).sum() for a in (0, 1))

    def interrupt(y, z):
        calls["any"] += 1
        if calls["any"] > 10:
            raise KeyboardInterrupt
        return 0.0

    run = partial(
        optvb.audit_batch, {"d": DESIGNS["complete"]}, checkpoint=tmp_path / "c", n_jobs=1
    )
    with pytest.raises(KeyboardInterrupt):
        run({"mine": partial(neyman, factor=1), "stop": interrupt})
    assert run({"mine": partial(neyman, factor=0.5)}).verdict[0] == "invalid"


def test_another_file_is_never_taken_for_a_checkpoint(tmp_path):
    (path := tmp_path / "data.csv").write_text("id,y\n1,2\n")
    with pytest.raises(optvb.InputError, match="checkpoint"):
        optvb.audit_batch(DESIGNS, ["hc0"], checkpoint=path)
    assert path.read_text() == "id,y\n1,2\n"


def test_labels_stay_text(tmp_path):
    labels = ["=1+1", "<script>alert(1)</script> $\\bad{$"]
    table = optvb.audit_batch(dict(zip(labels, DESIGNS.values(), strict=True)), ["hc2"], n_jobs=1)
    for kind in ("csv", "json", "html"):
        optvb.write_audits(table, tmp_path / f"a.{kind}")
    assert pd.read_csv(tmp_path / "a.csv").design.tolist() == ["'=1+1", labels[1]]
    assert [row["design"] for row in json.loads((tmp_path / "a.json").read_text())] == labels
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script" in page
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 2


STUDY = """
variance_estimators = ["hc2", "mine.py:neyman"]
[designs.small]
type = "complete"
n = 8
m = 3
"""
MINE = "def neyman(y, z):\n    return sum(y[z == a].var(ddof=1) / (z == a).sum() for a in (0, 1))\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MINE)

    def run(study, flags="--jobs 1"):
        (tmp_path / "study.toml").write_text(study)
        return CliRunner().invoke(main, f"audit study.toml {flags}")

    return run


def test_the_flag_fails_only_on_an_invalid_estimator(run):
    assert run(STUDY, "--fail-on-invalid --jobs 2").exit_code == 0
    assert pd.read_csv("study-audit/audit.csv").verdict.tolist() == ["admissible"] * 2
    assert run(STUDY.replace("hc2", "hc0")).exit_code == 0
    assert run(STUDY.replace("hc2", "hc0"), "--fail-on-invalid --jobs 1").exit_code == 1


def test_exposures_cross_the_designs(run):
    study = STUDY.replace('"hc2", "mine.py:neyman"', '"aronow_samii"') + (
        '[exposures.none]\n[exposures.ring]\ngraph = "ring"\ncontrast = ["direct", "control"]\n'
        '[exposures.tie]\nedges = [[0, 1]]\ncontrast = ["direct", "control"]\n'
    )
    assert run(study).exit_code == 0
    assert pd.read_csv("study-audit/audit.csv").verdict.tolist() == [
        "admissible",
        "inadmissible",
        "inadmissible",
    ]


RUNS = designs.switchback(np.arange(10), 2, p=0.4)
STAGES = designs.TwoStage(np.arange(24) // 4, designs.Complete(6, 2), [0.25, 0.5])


@pytest.mark.parametrize(
    ("design", "exposure", "problem"),
    [
        (
            'type = "two_stage"\nsizes = [4, 4, 4, 4, 4, 4]\nshares = [0.25, 0.5]\n'
            'design = {type = "complete", n = 6, m = 2}',
            "contrast = [2, 0]",
            partial(optvb.Problem, STAGES, contrast=(2, 0)),
        ),
        (
            'type = "switchback"\nperiods = 10\nlength = 2\np = 0.4',
            "carryover = 1",
            partial(optvb.Problem, RUNS, exposure=designs.CarryoverExposure(np.arange(10), 1)),
        ),
        (
            'type = "switchback"\nperiods = 10\nlength = 2\np = 0.4',
            'graph = "path"\nthreshold = 1',
            partial(
                optvb.Problem,
                RUNS,
                exposure=designs.GlobalExposure(nx.path_graph(10)),
            ),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The effect estimate or its variance estimate is undefined")
def test_a_study_takes_trials_with_interference(run, design, exposure, problem):
    study = f'variance_estimators = ["cr0"]\n[designs.one]\n{design}\n[exposures.one]\n{exposure}'
    assert run(study).exit_code == 0
    (row,) = pd.read_csv("study-audit/audit.csv").itertuples()
    assert row.worst_ratio == pytest.approx(optvb.audit(problem(), "cr0").worst_ratio)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("n = 8", "n = ", "not valid TOML.*line 5"),
        ("n = 8", "", "designs.small.n is missing"),
        ("m = 3", "m = 9", "designs.small: m is 9"),
        ("m = 3", "arm_size = [5, 3]", "designs.small.arm_size.*'arm_sizes'"),
        ('"complete"', '"total"', "designs.small.type"),
        ("hc2", "hc9", "variance_estimators.*'hc9'"),
        (":neyman", ":other", "variance_estimators.*no function 'other'"),
        ("mine.py", "gone.py", "variance_estimators.*gone.py"),
        ("variance_estimators", "variance_estimator", "Did you mean"),
        ("[designs.small]", "seed = -1\n[designs.small]", "seed"),
        ("[designs.small]", "draws = 0\n[designs.small]", "draws"),
        ("m = 3", '[exposures.x]\ncontrast = ["a", "b"]', "exposures.x.contrast"),
        ('"hc2", "mine.py:neyman"', '"paired"', "No case could be audited"),
        ("m = 3", '[exposures.x]\ngraph = "ring"', "exposures.x.contrast"),
        ("m = 3", "[exposures.x]\nthreshold = 1", "exposures.x.threshold needs a network"),
        ("m = 3", '[exposures.x]\ngraph = "ring"\ncarryover = 1', "both graph and carryover"),
        ('"complete"\nn = 8\nm = 3', '"switchback"\nperiods = 8', "designs.small.length"),
        ('"complete"\nn = 8\nm = 3', '"blocked"\nsizes = [4, 4]\nm = [1]', "designs.small.m"),
    ],
)
def test_a_mistake_in_the_study_is_named_with_its_key(run, old, new, message):
    result = run(STUDY.replace(old, new))
    assert result.exit_code == 2
    assert re.search(message, result.stderr)


def test_the_manual_shows_the_example_studys_verdicts(run):
    assert run((ROOT / "examples" / "study.toml").read_text()).exit_code == 0
    table = pd.read_csv("study-audit/audit.csv").replace("error", "–")
    assert len(table) >= 100
    manual = (ROOT / "docs" / "audits.md").read_text(encoding="utf-8")
    for name, rows in table.groupby("variance_estimator"):
        assert f"| `{name}` | {' | '.join(rows.verdict)} |" in manual


def test_no_failure_of_one_function_loses_another_row():
    def exits(y, z):
        raise SystemExit(3)

    def crashes(y, z):
        os._exit(1)

    cases = {"exits": exits, "crashes": crashes, "nan": lambda y, z: np.nan, "hc2": "hc2"}
    table = optvb.audit_batch({"d": DESIGNS["complete"]}, cases, n_jobs=2)
    assert table.verdict.tolist() == ["error", "error", "error", "admissible"]
    for reason, cause in zip(table.reason, ["SystemExit", "died", "NaN"], strict=False):
        assert cause in reason


def test_the_limits_are_in_the_csv_file(run):
    sizes = list(range(1, 25))
    study = STUDY.replace('"hc2", "mine.py:neyman"]', '"cr0"]\ndraws = 3000\ntime_limit = 600') + (
        f'[designs.large]\ntype = "clustered"\nsizes = {sizes}\n'
        'design = { type = "complete", n = 24 }\n'
    )
    assert run(study).exit_code == 0
    exact, simulated = pd.read_csv("study-audit/audit.csv").itertuples()
    assert exact.worst_ratio_low == exact.worst_ratio == exact.worst_ratio_high
    assert simulated.worst_ratio_low < simulated.worst_ratio <= simulated.worst_ratio_high
