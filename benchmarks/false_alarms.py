"""How often the checks of the assignment warn in sound experiments, and what they cost.

    python -m benchmarks.false_alarms [alarms] [cost] [--data ../shared/data]

`alarms` draws each table's assignment again and again from its declared design, and runs the checks
alone. Every draw also gets columns that follow from it: a copy, take-up, a dose and an outcome.
`cost` compares the checks' processor time with that of the rest of `effects`, at a million rows.
"""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import optvb
from benchmarks.common import names_and_data
from optvb.advice import assignment
from optvb.advice.assignment.facts import Facts, LazyColumn
from optvb.bounds import bound
from optvb.errors import collected_advice
from optvb.tabular import analysis, review

DRAWS = 300
ROWS = 1_000_000
EXAMPLES = Path(__file__).parent.parent / "examples"
HOURS = {"period": "hour", "series": "city", "length": 4, "carryover": 1}
SPILLOVER = {"contrast": ("treated:high", "treated:low")}

SHIPPED: dict[str, dict[str, Any]] = {
    "farms": {"outcome": "harvest", "treatment": "subsidy", "cluster": "district", "p": 0.5},
    "homes": {"outcome": "spending", "treatment": "insured", "group": "village"}
    | {"saturation": "coverage", **SPILLOVER},
    "hours": {"outcome": "revenue", "treatment": "surge", **HOURS},
    "people": {"outcome": "usage", "treatment": "offer", "p": 0.2},
    "trial": {"outcome": "score", "block": "school", "by": "language"}
    | {"covariates": "age,pretest"},
}
SHARED: dict[str, dict[str, Any]] = {
    "achievement_awards": {"block": "block", "cluster": "cluster", "by": "school_type"}
    | {"covariates": "female,siblings,immigrant,father_ed,mother_ed,lagscore"},
    "airports": {"outcome": "y", "p": 0.2},
    "beijing_dorms": {"outcome": "turnout", "cluster": "room", "take_up": "contact"},
    "cai_insurance": {"treatment": "delay,intensive", "subset": "default"}
    | {"covariates": "age,agpop,ricearea_2010,literacy,risk_averse,disaster_prob"},
    "contact_tracing": {"p": 0.5, "by": "stratum", "unit_weight": "cases"},
    "darwin_maize": {"block": "block", "by": "pot"},
    "ghana_observers": {"outcome": "growth", "p": 0.09, "by": "block"}
    | {"covariates": "registered_2004"},
    "india_rsby": {"outcome": "expenditure", "group": "village", "saturation": "high"}
    | {"by": "district", "contrast": ("treated:1", "treated:0")},
    "npk": {"treatment": "treatment,P,K", "block": "block"},
    "nsw": {"by": "nodegree", "covariates": "age,educ,black,hisp,marr,re74,re75"},
    "star_kindergarten": {"block": "block", "by": "ethnicity", "contrast": None}
    | {"covariates": "female,birth,free_lunch"},
    "uganda_forest": {"unit_weight": "area_km2", "covariates": "forest_2012,longitude,latitude"},
    "yates_oats": {"treatment": "variety,nitrogen", "block": "block"},
}


class Captured(Exception):
    """Ends an analysis as soon as its facts are known."""


def facts_of(table: pd.DataFrame, options: dict[str, Any]) -> Facts:
    """What `effects` would show to the checks."""
    options = {"outcome": "outcome", "treatment": "treatment"} | options
    if "covariates" in options:
        columns = options["covariates"].split(",")
        options |= {"covariates": columns, "estimator": "adjusted", "fill_missing": True}
    stop = mock.patch.object(review, "review", side_effect=Captured)
    with stop as spy, collected_advice(), suppress(Captured):
        optvb.effects(table, **options)
    return spy.call_args.args[0]


def consequences(z: np.ndarray, rng: np.random.Generator) -> list[LazyColumn]:
    columns = {
        "copy": z,
        "took_up": z * (rng.random(len(z)) < 0.9),
        "sessions": (z > 0) * rng.poisson(5, len(z)),
        "second_outcome": np.round(rng.normal(z, 1), 1),
    }
    return [LazyColumn.of(name, pd.Index(values)) for name, values in columns.items()]


def tables(data: Path | None) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    for name, options in SHIPPED.items():
        yield name, pd.read_csv(EXAMPLES / f"simulated_{name}.csv"), options
    for name, options in SHARED.items() if data else ():
        table = pd.read_csv(Path(str(data), name, "units.csv"))
        if name == "star_kindergarten":
            options = options | {"contrast": tuple(table.treatment.unique()[:2])}
        yield name, table, options


def alarms(data: Path | None) -> None:
    print(f"| table | rows | columns | alarms in {DRAWS:,} draws | kinds |\n" + "| --- " * 5 + "|")
    rng = np.random.default_rng(0)
    totals = []
    for name, table, options in tables(data):
        facts = facts_of(table, options)
        kinds: Counter[str] = Counter()
        totals.append(0)
        for _ in range(DRAWS):
            z = facts.design.sample(rng=rng)
            columns = [*facts.columns, *consequences(z, rng)]
            with collected_advice() as advice:
                assignment.review(replace(facts, assignment=z, columns=columns))
            kinds.update({message.kind for message in advice})
            totals[-1] += bool(advice)
        cells = name, f"{len(table):,}", table.shape[1], totals[-1], dict(kinds) or ""
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    print(f"\nIn all {np.mean(totals) / DRAWS:.2%}, and at most {max(totals) / DRAWS:.1%}.")


def large_table(others: int) -> pd.DataFrame:
    """An A/B test with a time of entry, and other columns of five kinds in turn."""
    rng = np.random.default_rng(0)
    entered = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(2**21, size=ROWS), "s")
    kinds = (
        lambda: rng.random(ROWS, dtype=np.float32),
        lambda: rng.integers(2, size=ROWS, dtype=np.int8),
        lambda: pd.Categorical.from_codes(rng.integers(12, size=ROWS), list("abcdefghijkl")),
        lambda: rng.integers(5000, size=ROWS, dtype=np.int16),
        lambda: rng.lognormal(3, 1, ROWS).round(2).astype(np.float32),
    )
    columns = {f"x{k}": kinds[k % len(kinds)]() for k in range(others)}
    z = rng.integers(2, size=ROWS)
    own = {"id": np.arange(ROWS), "entered": entered, "z": z, "y": rng.normal(size=ROWS)}
    return pd.DataFrame(own | columns)


def cost() -> None:
    print("| columns | options | checks (s) | the rest (s) | added |\n" + "| --- " * 5 + "|")
    spent = []

    def timed(module: Any, name: str) -> Any:
        function = getattr(module, name)

        def run(*arguments: Any) -> Any:
            start = time.process_time()
            found = function(*arguments)
            spent.append(time.process_time() - start)
            return found

        return mock.patch.object(module, name, run)

    adjusted = {"covariates": ["x0", "x1", "x4"], "estimator": "lin"}
    for others, options in ((6, {}), (6, {"p": 0.5}), (6, {"by": "x2"}), (6, adjusted), (196, {})):
        table = large_table(others)
        times = []
        for _ in range(3):
            spent.clear()
            start = time.process_time()
            with (
                timed(analysis, "facts_of"),
                timed(analysis, "review_table"),
                timed(bound, "review_problem"),
            ):
                optvb.effects(table, outcome="y", treatment="z", n_jobs=1, **options)
            times.append((sum(spent), time.process_time() - start - sum(spent)))
        own, rest = np.median(times, axis=0)
        cells = table.shape[1], " ".join(options), f"{own:.2f}", f"{rest:.2f}", f"{own / rest:.0%}"
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    names, folder = names_and_data(__doc__)
    if "alarms" in names or not names:
        alarms(folder)
    if "cost" in names or not names:
        cost()
