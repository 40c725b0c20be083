"""Released analyses keep their numbers, JSON keys and kinds of warning.

`released.json` was written by the release that first gave each case. To add a case, run
`python -m tests.test_optvb.test_released`, which writes only the entries that the file lacks.
"""

import json
import math
import warnings
from contextlib import chdir
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import sparse

import designs
import optvb
from optvb.cli import main

STORED = Path(__file__).with_name("released.json")
TOLERANCE = 1e-4
"""Relative. A solver stops within its own tolerance, at a point that rounding may move."""
NUMBERS = ["estimate", "std_error", "df", "conf_low", "conf_high", "p_value", "p_adjusted"]
NUMBERS += ["p_joint", "units", "dropped", "term", "subgroup", "quantity", "interval", "bound"]
N = 96


def trial():
    """One table with an assignment for each design. NumPy never changes `RandomState`."""
    rng = np.random.RandomState(24)
    unit = np.arange(N)

    def within(groups, arms):
        z = np.empty(len(groups), dtype=int)
        for group in np.unique(groups):
            z[groups == group] = rng.permutation(np.resize(arms, (groups == group).sum()))
        return z

    one = np.zeros(N)
    data = pd.DataFrame({"id": unit, "x": rng.normal(size=N), "w": rng.uniform(1, 3, N)})
    data["block"] = np.repeat(range(4), [12, 18, 30, 36])
    data["pair"] = unit // 2
    data["cluster"] = np.repeat(range(24), [2, 4, 6] * 8)
    data["region"] = data.cluster // 6
    data["village"] = unit // 8
    data["series"], data["period"] = np.divmod(unit, 48)
    data["sex"] = np.where(rng.uniform(size=N) < 0.45, "f", "m")
    data["chance"] = rng.uniform(0.3, 0.7, N).round(2)
    data["keep"] = (unit % 5 > 0).astype(int)
    data["z"] = within(one, [0, 0, 1])
    data["three"] = within(one, [0, 0, 1, 2])
    data["a"], data["b"] = np.divmod(within(one, range(4)), 2)
    data["blocked"] = within(data.block, [1, 0, 0, 1, 0])
    data["paired"] = within(data.pair, [0, 1])
    data["coin"] = (rng.uniform(size=N) < data.chance).astype(int)
    data["sparse"] = (rng.uniform(size=N) < 0.3).astype(int)
    data["clustered"] = within(np.arange(24) // 6, [0, 1])[data.cluster]
    data["runs"] = rng.randint(2, size=N // 3).repeat(3)
    data["level"] = within(np.zeros(12), [0, 1])[data.village]
    low, high = within(data.village, [1, 0, 0, 0]), within(data.village, [1, 1, 1, 0])
    data["staged"] = np.where(data.level, high, low)
    data["y"] = 5 + data.x + 0.3 * data.block + data.z * (1 + data.w) + rng.normal(size=N)
    data["visits"] = rng.uniform(2, 4, N) + 0.3 * data.z
    data["took"] = (rng.uniform(size=N) < 0.1 + 0.7 * data.z).astype(int)
    data["event"] = (data.y + 2 * rng.normal(size=N) > 6).astype(int)
    data["gaps"] = data.y.mask(unit % 11 == 3)
    return data


DATA = trial()
RING = pd.DataFrame({"source": range(N), "target": np.roll(range(N), -1)})
GRAPH = sparse.csr_array(np.roll(np.eye(N), 1, axis=1) + np.roll(np.eye(N), -1, axis=1))
LINKS = pd.DataFrame({"source": np.repeat(range(N), 2), "target": np.arange(2 * N) * 7 % 61})
SELLERS = pd.DataFrame({"id": range(61), "coin": DATA.coin[:61]})
NETWORK = {"treatment": "sparse", "p": 0.3, "edges": RING, "undirected": True}
SPILLOVER = NETWORK | {"contrast": ("indirect", "control")}
CLUSTERS = {"treatment": "clustered", "cluster": "cluster", "block": "region"}
STAGES = {"treatment": "staged", "group": "village", "saturation": "level"}
SWITCHBACK = {"treatment": "runs", "period": "period", "series": "series", "length": 3}
MARKET = {"treatment": "coin", "p": 0.5, "bipartite": True, "edges": LINKS, "assignment": SELLERS}
BLOCKS = {"treatment": "blocked", "block": "block"}
ESTIMATORS = "adjusted lin ols wls greg completely_imputed missing_imputed qmle no_harm opt opt_i"
QUESTIONS = {
    "by": {"by": "sex"},
    "weighted": {"unit_weight": "w"},
    "relative": {"relative": True},
    "ratio": {"denominator": "visits"},
    "missing": {"outcome": "gaps", "missing": "drop"},
}
TABLES = {
    "complete": {},
    "blocked": BLOCKS,
    "paired": {"treatment": "paired", "block": "pair"},
    "bernoulli": {"treatment": "coin", "p": "chance"},
    "horvitz-thompson": {"treatment": "coin", "p": "chance", "estimator": "horvitz_thompson"},
    "difference in means": BLOCKS | {"estimator": "difference_in_means"},
    "exact": {"estimator": "hajek", "variance": "exact", "confidence_level": 0.9},
    "blocked, adjusted": BLOCKS | {"estimator": "adjusted"},
    "logistic": {"outcome": "event", "estimator": "qmle_logistic", "covariates": "x"},
    "clusters": CLUSTERS,
    "clusters, lin": CLUSTERS | {"estimator": "lin", "covariates": "x"},
    "three arms": {"treatment": "three", "joint_test": True, "adjust": "holm"},
    "factorial": {"treatment": ["a", "b"]},
    "two outcomes": {"outcome": ["y", "gaps"], "missing": "drop", "adjust": "bh"},
    "subset": {"subset": "keep"},
    "trace": BLOCKS | {"objective": "trace"},
    "two stages": STAGES | {"contrast": ("treated:1", "control:1")},
    "two stages, by": STAGES | {"contrast": ("control:1", "control:0"), "by": "sex"},
    "switchback": SWITCHBACK | {"carryover": 1},
    "neighbours": SPILLOVER,
    "count": NETWORK | {"exposure": "count", "cuts": [1], "contrast": ("control:1+", "control:0")},
    "global": NETWORK | {"treatment": "coin", "p": 0.5, "exposure": "global"},
    "exposable": SPILLOVER | {"edges": RING[:80], "drop_unexposable": True},
    "marketplace": MARKET,
    "marketplace, by": MARKET | {"by": "sex", "unit_weight": "w"},
    "marketplace, missing": MARKET | QUESTIONS["missing"],
    "compliers": {"take_up": "took"},
    "compliers, relative": {"take_up": "took", "relative": True},
    "weak compliers": {"treatment": "a", "take_up": "took"},
    "lin, by, missing": {"estimator": "lin", "covariates": "x", "by": "sex"} | QUESTIONS["missing"],
    "adjusted, weighted": BLOCKS | {"estimator": "adjusted", "unit_weight": "w"},
    **{name: {"estimator": name, "covariates": ["x", "sex"]} for name in ESTIMATORS.split()},
    **{f"blocked, {name}": BLOCKS | asked for name, asked in QUESTIONS.items()},
    **{f"clusters, {name}": CLUSTERS | asked for name, asked in QUESTIONS.items()},
    **{f"neighbours, {name}": SPILLOVER | QUESTIONS[name] for name in ("by", "missing")},
}


def keys(record, prefix=""):
    """The path to every key of a JSON object."""
    if isinstance(record, list):
        return sorted({path for item in record for path in keys(item, prefix)})
    found = []
    for key, value in record.items() if isinstance(record, dict) else ():
        found += [prefix + key, *keys(value, f"{prefix}{key}.")]
    return sorted(path for path in found if not path.startswith("aronow_samii.certificate."))


def columns(table, names=NUMBERS):
    return {name: table[name].tolist() for name in names if name in table}


def from_table(**options):
    found = optvb.effects(DATA, **{"outcome": "y", "treatment": "z", "n_jobs": 1, **options})
    return columns(found.tidy()) | {"keys": keys(found.to_dict())}


def from_arrays(column, design, **options):
    return columns(optvb.analyze(DATA.y, DATA[column], design, n_jobs=1, **options).tidy())


def compared():
    design = designs.Complete(N, arm_sizes=[48, 24, 24])
    contrasts = [(1, 0), {0: -1, 1: 0.5, 2: 0.5}]
    outcomes = DATA[["y", "visits"]]
    return columns(optvb.compare(outcomes, DATA.three, design, contrasts=contrasts, adjust="holm"))


def simulated(design, levels=(0, 1), **options):
    outcomes = dict(zip(levels, (DATA.y, DATA.y + DATA.w), strict=True))
    table = optvb.simulate(outcomes, design, draws=200, rng=1, n_jobs=1, **options)
    return columns(table, table.columns.drop("design"))


def from_bound(make, **options):
    bound = make(optvb.Problem(designs.from_assignment(DATA.blocked, blocks=DATA.block)))
    return from_table(treatment="blocked", bound=bound, **options)


def marketplace():
    weights = sparse.csr_array((np.full(2 * N, 0.5), (LINKS.source, LINKS.target)))
    result = optvb.erl(DATA.y.to_numpy(), SELLERS.coin.to_numpy(), designs.Bernoulli(61), weights)
    return columns(result.tidy())


def commands(*lines):
    """What the last of some commands prints."""
    with TemporaryDirectory() as folder, chdir(folder):
        DATA.to_csv("data.csv", index=False)
        RING.to_csv("ring.csv", index=False)
        for line in lines:
            run = CliRunner().invoke(main, [*line.split(), "--json"])
            assert run.exit_code == 0, run.output
    record = json.loads(run.stdout)
    return columns(pd.DataFrame(record.get("results", [record]))) | {"keys": keys(record)}


def recorded(method):
    assign = f"assign data.csv --seed 3 --out arms.csv --method {method}"
    return commands(assign, "analyze data.csv --outcome y --design arms.design")


def saved(bound, analyze=""):
    analyze = f"analyze data.csv --outcome y --bound data.bound {analyze}"
    return commands(f"bound data.csv {bound}", analyze)


RING_FLAGS = "--p 0.3 --edges ring.csv --undirected --contrast direct control"
CASES = {
    **{f"effects: {name}": partial(from_table, **options) for name, options in TABLES.items()},
    "effects: design": lambda: from_table(design=designs.Complete(N, 32), by="sex"),
    "effects: Neyman's bound": lambda: from_bound(optvb.neyman),
    "effects: bound, missing": lambda: from_bound(optvb.optimize, **QUESTIONS["missing"]),
    "analyze: complete": lambda: from_arrays("z", designs.Complete(N, 32)),
    "analyze: operator": lambda: from_arrays(
        "z", designs.Complete(N, 32), objective=optvb.Operator(), units=DATA.keep == 1
    ),
    "analyze: greg": lambda: from_arrays(
        "coin", designs.Bernoulli(N, p=DATA.chance), estimator="greg", covariates=DATA[["x"]]
    ),
    "analyze: share": lambda: from_arrays(
        "sparse",
        designs.Bernoulli(N, p=0.3),
        exposure=(share := designs.ShareExposure(GRAPH)),
        contrast=(share.levels[1], share.levels[0]),
    ),
    "compare": compared,
    "erl": marketplace,
    "simulate: blocks": lambda: simulated(
        [designs.Complete(N, 32), designs.Paired(DATA.pair)],
        estimators=["hajek", "horvitz_thompson", "lin", "adjusted"],
        bounds=["auto", "aronow_samii"],
        covariates=DATA[["x"]],
    ),
    "simulate: network": lambda: simulated(
        designs.Bernoulli(N, p=0.3),
        ("control", "direct"),
        exposure=designs.NeighborExposure(GRAPH),
        contrast=("direct", "control"),
    ),
    "command: analyze": lambda: commands(
        "analyze data.csv --outcome y,visits --treatment clustered --cluster cluster --relative"
    ),
    "command: assign": lambda: commands("assign data.csv --seed 3 --block block"),
    "command: bound": lambda: commands("bound data.csv --block block"),
    "command: blocked": lambda: recorded("blocked --block block --leftovers random"),
    "command: pairs": lambda: recorded("optimal-pairs --covariates x"),
    "command: saved": lambda: saved("--treatment z", "--treatment z --by sex"),
    "command: saved lin": lambda: saved(
        "--treatment z --estimator lin --covariates x", "--treatment z"
    ),
    "command: saved network": lambda: saved(RING_FLAGS, "--treatment sparse"),
}


def run(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = CASES[name]()
    advice = [each.message for each in caught if each.category is optvb.OptvbWarning]
    return found | {"warnings": sorted({str(each.kind) for each in advice})}


@pytest.mark.parametrize("name", CASES)
def test_a_released_analysis_is_as_it_was(name):
    expected = json.loads(STORED.read_text(encoding="utf-8"))[name]
    found = run(name)
    assert set(expected.pop("keys", ())) <= set(found.get("keys", ()))
    for key, values in expected.items():
        if any(isinstance(value, float) for value in values):
            values = pytest.approx(values, rel=TOLERANCE, abs=1e-7, nan_ok=True)
        assert found[key] == values, key


def rounded(value):
    return float(f"{value:.8g}") if isinstance(value, float) and math.isfinite(value) else value


if __name__ == "__main__":
    stored = json.loads(STORED.read_text(encoding="utf-8")) if STORED.exists() else {}
    for name in CASES:
        if name not in stored:
            stored[name] = {key: list(map(rounded, values)) for key, values in run(name).items()}
    entries = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in stored.items())
    STORED.write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8")
