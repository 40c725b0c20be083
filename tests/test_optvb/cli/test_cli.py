import json
import re
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import designs
import optvb
from optvb.cli import main
from optvb.estimators.linear import ESTIMATORS
from optvb.estimators.model import WorkingModel

N = 60
RNG = np.random.default_rng(0)
BLOCKS = np.arange(N) % 3
UNITS = pd.DataFrame(
    {
        "id": [f"{i:03}" for i in range(N)],
        "y": RNG.normal(size=N).round(3),
        "z": designs.Blocked(BLOCKS, {0: 4, 1: 6, 2: 7}).sample(rng=RNG),
        "block": BLOCKS,
        "arm": np.array(["small", "regular", "aide"])[np.arange(N) // 4 % 3],
        "school": np.arange(N) // 4,
        "funded": np.where(np.arange(N) // 4 % 3 == 0, "Yes", "No"),
    }
)
GRAPH = nx.gnm_random_graph(N, 90, seed=1, directed=True)
EDGES = "source,target\n" + "".join(f"{i:03},{j:03}\n" for i, j in GRAPH.edges)
CSV = UNITS.to_csv(index=False, lineterminator="\n")
NETWORK = "--edges edges.csv --contrast direct control"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(flags="", units=CSV, edges=EDGES):
        for name, content in (("units.csv", units), ("edges.csv", edges)):
            (tmp_path / name).write_bytes(
                content if isinstance(content, bytes) else content.encode()
            )
        return CliRunner().invoke(main, f"analyze units.csv --outcome y --treatment z {flags}")

    return run


def neighbors(levels=3, contrast=("direct", "control")):
    return {"exposure": designs.NeighborExposure(GRAPH, levels=levels), "contrast": contrast}


THIRDS = np.arange(N) // 4 % 3


@pytest.mark.parametrize(
    ("flags", "z", "design", "options"),
    [
        ("", UNITS.z, designs.Complete(N, 17), {}),
        ("--contrast 0 1", UNITS.z, designs.Complete(N, 17), {"contrast": (0, 1)}),
        ("--confidence-level 0.9", UNITS.z, designs.Complete(N, 17), {"confidence_level": 0.9}),
        (
            "--p 0.3 --estimator horvitz_thompson",
            UNITS.z,
            designs.Bernoulli(N, 0.3),
            {"estimator": "horvitz_thompson"},
        ),
        (
            f"--block block {NETWORK}",
            UNITS.z,
            designs.Blocked(BLOCKS, {0: 4, 1: 6, 2: 7}),
            neighbors(),
        ),
        (
            "--p 0.3 --edges edges.csv --contrast isolated control",
            UNITS.z,
            designs.Bernoulli(N, 0.3),
            neighbors(4, ("isolated", "control")),
        ),
        (
            f"--p 0.3 {NETWORK} --objective operator --estimator horvitz_thompson",
            UNITS.z,
            designs.Bernoulli(N, 0.3),
            neighbors() | {"objective": optvb.Operator(), "estimator": "horvitz_thompson"},
        ),
        (
            "--p 0.3 --edges edges.csv --exposure count --cuts 1 --contrast treated:0 control:0",
            UNITS.z,
            designs.Bernoulli(N, 0.3),
            neighbors(4, ("isolated", "control")),
        ),
        ("--subset funded", UNITS.z, designs.Complete(N, 17), {"units": THIRDS == 0}),
        (
            "--treatment arm --contrast small aide",
            THIRDS,
            designs.Complete(N, arm_sizes=[20] * 3),
            {"contrast": (0, 2)},
        ),
        (
            "--treatment funded --cluster school",
            THIRDS == 0,
            designs.Clustered(UNITS.school, designs.Complete(15, 5)),
            {},
        ),
        (
            "--treatment funded --cluster school --p 0.4",
            THIRDS == 0,
            designs.Clustered(UNITS.school, designs.Bernoulli(15, 0.4)),
            {},
        ),
    ],
)
def test_the_command_equals_the_api(run, flags, z, design, options):
    report = json.loads(run(f"{flags} --json").stdout)
    expected = optvb.analyze(UNITS.y, z, design, **options).tidy().iloc[0]
    for name in ("estimate", "std_error", "conf_low", "conf_high", "p_value"):
        assert report[name] == pytest.approx(expected[name])
    assert report["df"] == (None if np.isinf(expected["df"]) else pytest.approx(expected["df"]))


ADJUSTING = [name for name, each in ESTIMATORS.items() if isinstance(each, WorkingModel)]


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
@pytest.mark.parametrize("estimator", ADJUSTING)
def test_every_estimator_adjusts_as_in_the_api(run, estimator):
    data = UNITS.assign(y=UNITS.y > 0, age=np.where(np.arange(N) % 7, np.arange(N) % 11, np.nan))
    flags = f"--estimator {estimator} --covariates age,arm --categorical block --fill-missing"
    report = json.loads(run(f"{flags} --json", data.to_csv(index=False)).stdout)
    covariates = optvb.fill_missing(data[["age", "arm", "block"]].astype({"block": str}))
    design = designs.Complete(N, 17)
    expected = optvb.analyze(data.y, data.z, design, estimator=estimator, covariates=covariates)
    assert report["estimate"] == pytest.approx(expected.estimate)
    assert report["std_error"] == pytest.approx(expected.std_error)
    assert estimator.removesuffix("_logistic") in CliRunner().invoke(main, "analyze -h").stdout


def test_several_outcomes_and_contrasts_make_one_adjusted_table(run):
    flags = "--treatment arm --outcome y,z --contrast small aide --contrast regular aide"
    rows = pd.DataFrame(json.loads(run(f"{flags} --adjust holm --json").stdout)["results"])
    design = designs.Complete(N, arm_sizes=[20] * 3)
    expected = optvb.compare(
        UNITS[["y", "z"]], THIRDS, design, contrasts=[(0, 2), (1, 2)], adjust="holm"
    )
    figures = ["estimate", "std_error", "p_adjusted", "conf_low_adjusted", "conf_high_adjusted"]
    np.testing.assert_allclose(rows[figures], expected[figures])
    assert list(rows.term + ", " + rows.outcome)[1:3] == ["small - aide, z", "regular - aide, y"]
    for adjust in ("", "--adjust bh", "--adjust holm"):
        assert len(re.findall(r"^\w+ - aide +[yz] ", run(f"{flags} {adjust}").stdout, re.M)) == 4


def test_the_advice_about_a_hub_names_a_flag_that_works(run):
    edges = EDGES + "".join(f"000,{j:03}\n" for j in range(1, 40))
    advice = run(f"--p 0.3 {NETWORK}", edges=edges).stderr
    assert "=" not in advice
    remedy = re.search(r"--min-probability [\d.e-]*\d", advice)[0]
    report = json.loads(run(f"--p 0.3 {NETWORK} {remedy} --json", edges=edges).stdout)
    assert report["left_out"] == ["000"]


def test_patches_give_the_same_bound_here_and_on_a_scheduler(run):
    distributed = pytest.importorskip("distributed")
    flags = f"--p 0.3 {NETWORK} --solver patches --time-limit 600 --json"
    here = json.loads(run(f"{flags} --jobs 1").stdout)
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "n_workers": 1}
    with distributed.LocalCluster(**options, dashboard_address="127.0.0.1:0") as cluster:
        there = json.loads(run(f"{flags} --scheduler {cluster.scheduler_address}").stdout)
        tasks = cluster.scheduler.n_tasks
        Path("s.toml").write_text(
            'variance_estimators = ["hc2"]\n[designs.a]\ntype = "paired"\npairs = 3'
        )
        audited = CliRunner().invoke(main, f"audit s.toml --scheduler {cluster.scheduler_address}")
        assert audited.exit_code == 0
        assert 0 < tasks < cluster.scheduler.n_tasks
    assert there == here
    assert here["certificate"]["solver"] == "patches"


def test_the_text_says_what_was_assumed_and_certified(run):
    text = " ".join(run(f"--block block {NETWORK}").stdout.split())
    for part in (
        "within 3 blocks",
        "assumed",
        "direct: 17",
        "Aronow–Samii",
        "proven gap",
        "linearized",
    ):
        assert part in text


def test_an_ordinary_trial_gets_a_short_report_that_names_its_covariates(run):
    units = pd.concat([UNITS] * 3).drop(columns="id").to_csv(index=False)
    result = run("--estimator lin --covariates school,arm", units)
    assert "Covariates 'school', 'arm=regular', 'arm=small'\n" in result.stdout
    assert len(result.stdout.partition("Certified")[2].splitlines()) == 4
    assert result.stderr == ""
    assert "Covariates none" in run("--estimator lin").stdout


def test_advice_is_given_once_and_leaves_the_users_words_alone(run):
    few = run(f"{NETWORK} --subset funded").stderr
    assert (few.count("Few effective"), few.count("Python's optvb.simulate")) == (1, 1)
    assert (
        "'block=2'"
        in run(
            "--estimator lin --covariates x --categorical block", UNITS.assign(x=BLOCKS).to_csv()
        ).stderr
    )
    Path("seed=1").mkdir()
    Path("seed=1", "e.csv").touch()
    assert "Error: seed=1" in run("--edges seed=1/e.csv").stderr


def test_a_flag_that_overrides_itself_is_reported(run):
    assert "Only the last --treatment counts" in run("--treatment arm --treatment=z").stderr
    assert "write --outcome A,B" in run("--outcome y").stderr
    assert run("--covariates block --covariates school --estimator lin").stderr == ""


def test_unexposable_units_are_named_and_dropped_only_on_request(run):
    units = CSV + "".join(f"x{i},1,0,9,small,99,No\n" for i in range(2))
    refused = run("--block block", units)
    assert refused.exit_code == 2
    assert re.search("'x0', 'x1'.*block '9'.*--drop-unexposable", refused.stderr)
    report = json.loads(run("--block block --drop-unexposable --json", units).stdout)
    assert report["left_out"] == ["x0", "x1"]
    assert report["estimate"] == pytest.approx(
        json.loads(run("--block block --json").stdout)["estimate"]
    )


@pytest.mark.parametrize(
    "units",
    [
        CSV.encode("utf-8-sig"),
        CSV.replace(",", "\t").encode("utf-16"),
        CSV.replace(",", ";").replace("\n", "\r\n"),
        "\n" + CSV.replace(",", " , ") + ",,,,,,\n\n",
        UNITS.assign(z=UNITS.z == 1).to_csv(index=False),
        UNITS[::-1].to_csv(index=False),
        UNITS.assign(z=[f"{z:.{i % 2}f}" for i, z in enumerate(UNITS.z)]).to_csv(index=False),
        UNITS.assign(note='two\nlines, "quoted"').to_csv(index=False),
    ],
    ids=["mark", "utf-16", "semicolons", "spaces", "booleans", "reversed", "decimals", "notes"],
)
def test_other_spellings_of_a_file_give_the_same_result(run, units):
    plain, other = (json.loads(run(f"{NETWORK} --json", text).stdout) for text in (CSV, units))
    assert other["std_error"] == pytest.approx(plain["std_error"])


def test_an_unlikely_probability_is_flagged_and_true_counts_as_one(run):
    assert "17 of 60" in run("--p 0.02").stderr
    assert json.loads(run("--outcome funded --treatment funded --json").stdout)[
        "estimate"
    ] == pytest.approx(1)


def test_rows_that_repeat_an_id_are_flagged_unless_they_are_clustered(run):
    twice = CSV + CSV.partition("\n")[2]
    flagged = run("", twice)
    assert flagged.exit_code == 0
    assert "line 62: the id '000' is also on line 2" in flagged.stderr
    assert run("--cluster id", twice).stderr == ""


def test_the_weights_of_a_network_are_not_ignored_in_silence(run):
    weighted = EDGES.replace("\n", ",0\n").replace("target,0", "target,weight")
    assert "column 'weight'" in run(NETWORK, edges=weighted).stderr


def test_loops_and_repeats_are_reported_on_standard_error(run):
    result = run(f"{NETWORK} --json", edges=EDGES + "005,005\n" + EDGES.splitlines()[1])
    assert "1 self-loop and 1 repeated edge" in result.stderr
    assert result.stdout == run(f"{NETWORK} --json").stdout


@pytest.mark.parametrize(
    ("flags", "files", "message"),
    [
        ("--block Blok", {}, "Did you mean 'block'"),
        ("--treatment arm", {}, "--contrast.*'aide', 'regular', 'small'"),
        ("--treatment arm --contrast small big", {}, "'regular'"),
        ("--treatment arm --p 0.3", {}, "--p needs"),
        ("--treatment y", {}, "--contrast"),
        ("--contrast direct control", {}, "need --edges"),
        ("--edges edges.csv", {}, "--contrast"),
        ("--edges edges.csv --contrast direct both", {}, "made up of"),
        ("--p 0.3 --block block", {}, "--p declares"),
        ("--p 3", {}, "--p"),
        ("--estimator lim", {}, "'lin'"),
        ("--covariates block", {}, "--estimator greg"),
        ("--estimator lin --covariates Y", {}, "'Y' is an outcome"),
        ("--estimator lin --covariates arm", {"units": CSV + "060,1,1,0,,0,No\n"}, "--fill-miss"),
        ("--subset block", {}, "line 4: 'block' must be 1/0"),
        ("--subset z", {}, "'z' is an outcome or the treatment"),
        ("--min-joint 2", {}, "--min-joint must"),
        ("--cuts 1", {}, "Leave out --cuts"),
        ("--outcome y,block", {"units": CSV + "060,,1,0,a,0,No\n"}, r"\[outcome y\]"),
        ("--cluster school", {}, "inside cluster '1'"),
        ("--outcome arm", {}, "line 2: 'arm' is 'small'"),
        ("", {"units": ""}, "no data"),
        ("", {"units": CSV + "060,,1,0,a,0,No\n"}, "needs: '060'"),
        ("", {"units": CSV + "060,1,,0,a,0,No\n"}, "line 62: 'z' is missing"),
        (NETWORK, {"units": CSV + "007,1,1,0,a,0,No\n"}, "line 62.*'007'.*line 9"),
        ("", {"units": CSV.replace(",Yes", ',"Yes', 1)}, "line 2.*quotation"),
        ("", {"units": CSV.replace(",Yes", ',"', 2)}, "line 2.*over other rows"),
        ("--block block", {"units": CSV + "060,1,1,0.0,a,0,No\n"}, "'0.0', and elsewhere '0'"),
        ("", {"units": CSV + "060,1,5,1,0,a,0,No\n"}, "line 62: 8 fields"),
        ("", {"units": CSV.replace("arm", "y", 1)}, "several columns"),
        ("--block arm", {"units": CSV.replace("aide", "помощь").encode("cp1251")}, "UTF-8"),
        (NETWORK, {"edges": EDGES + "001,7\n"}, "edges.csv, line 92: the target '7'"),
        (NETWORK, {"edges": "from,to\n001,002\n"}, "no column 'source'.*Head them"),
        (NETWORK, {"units": CSV.replace("id", "pupil", 1)}, "no column 'id'.*--id"),
    ],
)
def test_bad_input_exits_with_status_2_and_a_message(run, flags, files, message):
    result = run(flags, **files)
    assert (result.exit_code, result.stdout) == (2, "")
    assert re.search(message, result.stderr)


def test_the_demo_shows_a_bound_between_the_truth_and_aronow_samii():
    result = CliRunner().invoke(main, "demo")
    rows = re.findall(
        r"^(?:True variance|Frobenius-optimal|Aronow–Samii) +(0\.\d{5}) ", result.stdout, re.M
    )
    truth, optimal, young = map(float, rows)
    assert truth < optimal < 0.7 * young
    assert "simulated outcomes" in result.stdout


def test_heavy_libraries_load_only_when_needed_and_the_library_is_silent():
    code = """
import sys, designs
designs.check_design(designs.Complete(4))
assert "optvb" not in sys.modules
import optvb
optvb.analyze(range(60), [0, 1] * 30, designs.Complete(60))
assert not {"cvxpy", "numba", "networkx", "joblib"} & set(sys.modules)
"""
    finished = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=False
    )
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "", "")
