"""assign, bound and analyze together, against the same steps in Python."""

import json
import re
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import designs
import optvb
from optvb.cli import main
from optvb.io.record import DesignRecord
from optvb.io.saved.designs import save_design

ROOT = Path(__file__).resolve().parents[3]
N = 48
RNG = np.random.default_rng(3)
IDS = [f"{i:03}" for i in range(N)]
UNITS = pd.DataFrame(
    {
        "y": RNG.normal(size=N),
        "x": RNG.normal(size=N),
        "kind": np.array(["a", "b", "c"])[np.arange(N) % 3],
        "site": np.repeat(["east", "west"], [16, 32]),
        "pair": (np.arange(N) // 2).astype(str),
        "school": [f"s{i // 4:02}" for i in range(N)],
        "z": designs.Complete(N, 18).sample(rng=1),
    },
    pd.Index(IDS, name="id"),
)
X = UNITS[["x", "kind"]]
GRAPH = nx.relabel_nodes(nx.cycle_graph(N).to_directed(), dict(enumerate(IDS)))
PURCHASES = pd.DataFrame(
    {
        "source": np.repeat(IDS, 4),
        "target": [f"item{(2 * i + k) % 96:02}" for i in range(N) for k in range(4)],
        "weight": RNG.integers(1, 5, 4 * N),
    }
)
NETWORK = "--edges edges.csv --contrast direct control"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    UNITS.to_csv("units.csv")
    UNITS.sample(frac=1, random_state=0).to_csv("shuffled.csv")
    nx.to_pandas_edgelist(GRAPH).to_csv("edges.csv", index=False)
    PURCHASES.to_csv("purchases.csv", index=False)


def run(command):
    result = CliRunner().invoke(main, f"{command} --json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def refusal(command):
    result = CliRunner().invoke(main, command)
    assert (result.exit_code, result.stdout) == (2, "")
    return result.stderr


def written(name="a.csv"):
    return pd.read_csv(name, dtype={"id": str}, index_col="id")


def assert_reports(report, result):
    assert (report["estimate"], report["std_error"]) == pytest.approx(
        (result.estimate, result.std_error)
    )


def search():
    return np.random.default_rng([5, 1])


SCHOOL_MEANS = UNITS[["x"]].groupby(UNITS.school).mean()
DESIGNS = {
    "": lambda: designs.Complete(N),
    "--treated 10": lambda: designs.Complete(N, 10),
    "--shares 2,2,1": lambda: designs.Complete(N, arm_sizes=[19, 19, 10]),
    "--p 0.3": lambda: designs.Bernoulli(N, 0.3),
    "--method bernoulli --shares 2,1,1": lambda: designs.Bernoulli(
        N, arm_probabilities=[0.5, 0.25, 0.25]
    ),
    "--block site --shares 3:1": lambda: designs.Blocked(UNITS.site, {"east": 4, "west": 8}),
    "--method paired --block pair": lambda: designs.Paired(UNITS.pair),
    "--cluster school --block site --treated 2": lambda: designs.Clustered(
        UNITS.school, designs.Blocked(UNITS.site.groupby(UNITS.school).first(), 2)
    ),
    "--method gsw --covariates x,kind --phi 0.2 --p 0.4": lambda: designs.GSW(X, phi=0.2, p=0.4),
    "--method gsw --covariates x --cluster school --balanced": lambda: designs.Clustered(
        UNITS.school, designs.GSW(SCHOOL_MEANS, balanced=True)
    ),
    "--method kernel --covariates x,kind --strategy uniform": lambda: designs.KernelAllocation(
        X, strategy="uniform", rng=search()
    ),
    "--method optimal-pairs --covariates x,kind": lambda: designs.optimal_pairs(X),
    "--method covariate-blocks --covariates x,kind --block-size 6": lambda: (
        designs.covariate_blocks(X, size=6)
    ),
    "--method rerandomized --covariates x,kind --block site --acceptance 0.3": lambda: (
        designs.Rerandomized(designs.Blocked(UNITS.site), X, acceptance=0.3, rng=search())
    ),
    "--edges edges.csv --max-size 3": lambda: designs.ExposureDesign.from_graph(
        GRAPH, max_size=3, rng=search()
    ),
}


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
@pytest.mark.parametrize("flags", DESIGNS)
def test_every_design_is_drawn_drawn_again_and_analysed_as_in_python(flags):
    design = DESIGNS[flags]()
    z = pd.Series(design.sample(rng=5), IDS)
    drawn = run(f"assign units.csv {flags} --seed 5 --out a.csv")
    assert written().treatment.to_dict() == z.to_dict()

    again = CliRunner().invoke(main, "assign shuffled.csv --design a.design --out b.csv")
    assert drawn["fingerprint"] in again.stdout
    assert "recorded assignment" not in again.stderr
    assert Path("b.csv").read_bytes() == Path("a.csv").read_bytes()

    report = run("analyze shuffled.csv --outcome y --design a.design --contrast 1 0 --draws 1500")
    assert_reports(report, optvb.analyze(UNITS.y, z, design, contrast=(1, 0), draws=1500, rng=0))


def test_without_a_seed_one_is_chosen_and_a_new_seed_gets_a_new_record():
    first, second = (run(f"assign units.csv --out {name}.csv")["seed"] for name in "ab")
    assert first != second
    run(f"assign --design b.design --seed {first} --out c.csv")
    assert Path("c.design").read_bytes() == Path("a.design").read_bytes()


def test_the_balance_table_has_each_arms_means():
    flags = "assign units.csv --arms old,new,both --covariates x,kind --seed 1 --force --out a.csv"
    balance = run(flags)["balance"]
    means = UNITS.x.groupby(written().treatment).mean()
    assert list(balance) == ["x", "kind=a", "kind=b", "kind=c"]
    assert balance["x"]["mean"] == pytest.approx(means.to_dict())
    gap = (means["both"] - means["old"]) / UNITS.x.std()
    assert balance["x"]["std_difference"]["both"] == pytest.approx(gap)
    assert re.search(rf"\nx .* {gap:.3f}\n", CliRunner().invoke(main, flags).stdout)


def test_awkward_ids_stay_text_and_match_again():
    ids = ["=1+1", "@x", "Zoë", "a,b", *IDS[4:]]
    UNITS.set_axis(pd.Index(ids, name="id")).to_csv("units.csv")
    run("assign units.csv --out a.csv")
    assert list(written().index[:5]) == ["'=1+1", "'@x", "Zoë", "a,b", "004"]
    written().assign(y=UNITS.y.to_numpy()).to_csv("later.csv")
    assert run("analyze later.csv --outcome y --treatment treatment --design a.design") == run(
        "analyze units.csv --outcome y --design a.design"
    )


def test_rows_without_ids_are_numbered_and_a_block_of_one_is_flagged():
    Path("plain.csv").write_text("site\na\na\nb\n")
    warnings = CliRunner().invoke(main, "assign plain.csv --block site --out a.csv").stderr
    assert re.search("ids 1, 2, .*\n.*1 unit can never get arm '1'.*'3'", warnings)
    assert list(written().index) == ["1", "2", "3"]


@pytest.mark.parametrize("command", ["assign units.csv --out a.csv", "bound units.csv --out a.csv"])
def test_no_file_is_replaced_unasked(command):
    Path("a.csv").write_text("mine")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert "--force" in refusal(command)
    assert "in use" in refusal(f"{command} --out ./units.csv --force")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    run(f"{command} --force")
    assert Path("a.csv").read_bytes() != b"mine"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--record edges.csv", "edges.csv exists"),
        ("--out a.csv --record a.csv", "in use"),
        ("--out none/a.csv", "no folder none"),
        ("--out ''", "not an ordinary file"),
        (f"--out {'a' * 300}.csv", "cannot be written"),
        ("--out a.xlsx", "written as CSV"),
        ("--method gsw", "Give --covariates"),
        ("--method paired", "Give --block"),
        ("--method paired --block site", "for other sizes use --method blocked"),
        ("--treated 99", "--treated is 99"),
        ("--phi 0.3", "Leave out --phi: the complete design"),
        ("--method gsw --covariates x --block site", "Leave out --block"),
        ("--method gsw --covariates x --phi 2", "phi"),
        ("--method gsw --covariates x --phi auto", "phi"),
        ("--method gsw --covariates x --arms a,b,c", "2 different names"),
        ("--method complete --edges edges.csv", "Leave out --edges"),
        ("--method exposure", "Give --edges"),
        ("--method optimal-pairs --covariates x --caliper 1e-4", "--pool-leftover"),
        ("--arms treated,control", "control arm first"),
        ("--shares 1,0", "positive number"),
        ("--shares 1,1 --treated 3", "Leave out --treated"),
        ("--cluster school --block kind", "more than one block"),
    ],
)
def test_a_bad_assign_writes_nothing(flags, message):
    before = set(Path().iterdir())
    assert message in refusal(f"assign units.csv {flags}")
    assert set(Path().iterdir()) == before


def test_a_record_that_is_damaged_or_does_not_fit_is_refused():
    run("assign units.csv --seed 2 --out a.csv")
    data, analyze = Path("a.design").read_bytes(), "analyze units.csv --outcome y --design"
    for content in (data[:-30], data.replace(b'"seed": 2', b'"seed": 3')):
        Path("b.design").write_bytes(content)
        assert "truncated or altered" in refusal(f"{analyze} b.design")
    save_design("b.design", designs.Complete(N), {})
    assert "not a record" in refusal(f"{analyze} b.design")
    assert re.search(r"line \d+.*a.design drew", refusal(f"{analyze} a.design --treatment z"))
    assert "Leave out --block" in refusal(f"{analyze} a.design --block site")
    UNITS.drop("007").to_csv("units.csv")
    assert "no row for 1 unit of a.design: '007'" in refusal(f"{analyze} a.design")
    UNITS.rename({"007": "700"}).to_csv("units.csv")
    assert "line 9: the id '700'" in refusal(f"{analyze} a.design")


def test_rows_are_matched_by_the_recorded_id_column_and_not_by_one_that_looks_alike():
    UNITS.assign(pupil=IDS[::-1]).to_csv("units.csv")
    run("assign units.csv --id pupil --seed 2 --out a.csv")
    run("bound units.csv --design a.design --estimator lin --covariates x")
    z = pd.read_csv("a.csv").treatment.to_numpy()
    UNITS.assign(pupil=IDS[::-1], z=z).to_csv("later.csv")
    expected = optvb.analyze(UNITS.y, z, designs.Complete(N), estimator="lin", covariates=UNITS.x)
    for flags in ("--design a.design --estimator lin --covariates x", "--bound units.bound"):
        assert_reports(run(f"analyze later.csv --outcome y --treatment z {flags}"), expected)
        assert "no column 'pupil'" in refusal(f"analyze shuffled.csv --outcome y {flags}")
    again = run("assign units.csv --design a.design --covariates x --out b.csv")
    assert again["balance"]["x"]["mean"]["1"] == pytest.approx(UNITS.x[z == 1].mean())


def test_the_arms_of_another_draw_are_noticed_without_being_named():
    for name, seed in (("a", 1), ("b", 2)):
        run(f"assign units.csv --seed {seed} --out {name}.csv")
    written().join(UNITS.y).to_csv("later.csv")
    analyze = "analyze later.csv --outcome y --design"
    assert CliRunner().invoke(main, f"{analyze} a.design").stderr == ""
    assert "b.design drew" in CliRunner().invoke(main, f"{analyze} b.design").stderr


def test_the_recorded_assignment_wins_if_the_seed_no_longer_gives_it():
    run("assign units.csv --seed 2 --out a.csv")
    record, _ = DesignRecord.load(Path("a.design"))
    DesignRecord(**vars(record) | {"seed": 3}).save(Path("a.design"))
    again = CliRunner().invoke(main, "assign --design a.design --out b.csv")
    assert "does not give the recorded" in again.stderr
    assert written("b.csv").equals(written())


@pytest.mark.parametrize(
    "flags",
    [
        f"--p 0.4 {NETWORK}",
        "--block site --estimator greg --covariates x,kind",
        "--estimator horvitz_thompson --objective operator",
    ],
)
def test_a_saved_bound_gives_the_same_analysis_in_any_order_of_rows(flags):
    saved = run(f"bound units.csv --treatment z {flags}")
    UNITS[::-1][["y", "z"]].replace({"z": {0: "no", 1: "yes"}}).to_csv("later.csv")
    report = run("analyze later.csv --outcome y --treatment z --bound units.bound")
    direct = run(f"analyze units.csv --outcome y --treatment z {flags}")
    for key in ("estimate", "std_error", "df", "term", "estimator"):
        assert report[key] == pytest.approx(direct[key])
    assert report["fingerprint"] == saved["fingerprint"] == optvb.load("units.bound").fingerprint


def test_a_bound_is_chosen_before_or_after_the_draw_and_only_fits_its_design():
    plan, question = "--block site --arms c,a,b", "--contrast b c"
    run(f"bound units.csv {plan} {question} --out before.bound")
    run(f"assign units.csv {plan} --out a.csv")
    run(f"bound shuffled.csv --design a.design {question} --out after.bound")
    written().join(UNITS.y).to_csv("later.csv")
    expected = run(f"analyze later.csv --outcome y --treatment treatment --block block {question}")
    for rest in ("before.bound --treatment treatment", "after.bound --design a.design"):
        report = run(f"analyze later.csv --outcome y --bound {rest}")
        assert report["std_error"] == pytest.approx(expected["std_error"])
        assert report["estimate"] == pytest.approx(expected["estimate"])

    run("assign units.csv --arms c,a,b --out other.csv")
    analyze = "analyze units.csv --outcome y --bound before.bound"
    assert "another design" in refusal(f"{analyze} --design other.design")
    assert "cannot produce" in refusal(f"{analyze} --treatment kind")
    assert "arms of before.bound are 'c', 'a', 'b'" in refusal(f"{analyze} --treatment z")
    assert "Leave out --estimator" in refusal(f"{analyze} --treatment z --estimator lin")
    assert "--treatment COL" in refusal(analyze)
    assert "holds a design" in refusal(f"{analyze} --bound a.design")


@pytest.mark.parametrize("labelled", [True, False])
def test_a_bound_from_python_is_matched_by_label_or_else_by_position(labelled):
    data = UNITS.reset_index(drop=True).rename_axis("id")
    z = data.z if labelled else data.z.to_numpy()
    bound = optvb.optimize(optvb.Problem(designs.from_assignment(z)))
    bound.save("own.bound")
    (data[::-1] if labelled else data).to_csv("later.csv")
    command = "analyze later.csv --outcome y --treatment z --bound own.bound"
    assert_reports(run(command), bound.estimate(data.y, z))
    assert ("has no ids" in CliRunner().invoke(main, command).stderr) != labelled


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
def test_a_bipartite_experiment_from_its_edge_file():
    design = designs.ExposureDesign(PURCHASES, phi=0.5, p=0.4, rng=search())
    z = pd.Series(design.sample(rng=5), design.labels)
    run("assign --edges purchases.csv --bipartite --phi 0.5 --p 0.4 --seed 5 --out a.csv")
    assert written().treatment.to_dict() == z.to_dict()
    analyze = "analyze shuffled.csv --outcome y --edges purchases.csv"
    declared = "--bipartite --assignment a.csv --treatment treatment --cluster cluster --p 0.4"
    for flags in ("--design a.design", declared):
        assert_reports(run(f"{analyze} {flags}"), optvb.erl(UNITS.y, z, design, PURCHASES))
    assert "linear response" in CliRunner().invoke(main, f"{analyze} {declared}").stdout
    assert len(run(f"{analyze} {declared} --outcome x,y")["results"]) == 2


@pytest.mark.parametrize("method", ["exposure", "bernoulli"])
def test_items_without_an_edge_are_assigned_too(method):
    items = ["new", *PURCHASES.target.unique()]
    pd.DataFrame({"id": items}).to_csv("items.csv", index=False)
    run(f"assign items.csv --edges purchases.csv --bipartite --method {method} --out a.csv")
    assert list(written().index) == items
    report = run("analyze units.csv --outcome y --edges purchases.csv --design a.design")
    assert sum(report["counts"].values()) == len(items)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        (PURCHASES.replace({"weight": {4: -1}}), r"line \d+: the weight from '0\d\d' to 'item"),
        (PURCHASES.replace({"source": {"001": "x"}}), "line 6: the source 'x'"),
        (PURCHASES.replace({"target": {"item00": "x"}}), "line 2: the target 'x'"),
        (PURCHASES[4:], "'000' has no edge"),
    ],
)
def test_a_bad_bipartite_edge_is_named(edges, message):
    run("assign --edges purchases.csv --bipartite --method bernoulli --out a.csv")
    edges.to_csv("bad.csv", index=False)
    analyze = "analyze units.csv --outcome y --edges bad.csv --design a.design"
    assert re.search(message, refusal(analyze))


def test_files_of_version_1_keep_working():
    """Never write these files again: they stand for those that users have."""
    shutil.copytree(Path(__file__).parents[1] / "saved" / "commands_v1", ".", dirs_exist_ok=True)
    trial = pd.read_csv(
        ROOT / "examples" / "simulated_trial.csv", dtype={"id": str}, index_col="id"
    )
    trial[::-1].assign(arm=trial.treatment.map({0: "usual", 1: "tutor"})).to_csv("trial.csv")
    drawn = run("assign --design trial.design --out a.csv")
    assert (drawn["seed"], drawn["fingerprint"][:16]) == (1, "6e69311d98474270")
    assert (written().treatment == "tutor").equals(trial.treatment == 1)
    design = designs.Blocked(trial.school)
    expected = optvb.analyze(trial.score, trial.treatment, design, objective=optvb.Frobenius())
    for flags in (
        "--design trial.design --objective frobenius",
        "--bound trial.bound --treatment arm",
    ):
        report = run(f"analyze trial.csv --outcome score {flags}")
        assert_reports(report, expected)
        assert report["term"] == "tutor - usual"


def test_the_manual_lists_every_flag():
    pages = [(ROOT / "docs" / name).read_text("utf-8") for name in ("command-line.md", "files.md")]
    flags = {
        f
        for name in ("assign", "bound", "analyze")
        for p in main.commands[name].params
        for f in p.opts
    }
    assert flags - {"units"} <= set(re.findall(r"--[a-z-]+", "".join(pages)))
