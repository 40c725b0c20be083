"""Large trials of four kinds, from design to interval: `python -m benchmarks.trials`.

Each figure is from a fresh process, whose peak memory includes Python itself. The unit of time is
one `eigh` of order 2,000.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import designs
import optvb
from benchmarks.common import eigh_seconds, in_fresh_process, print_row

INDIA = Path(__file__).parents[2] / "shared" / "data" / "india_rsby" / "units.csv"


def two_stages(contrast: tuple[int, int], missed: float = 0.0) -> None:
    """5,000 groups of 100 to 300 units. A share `missed` of the units get the other treatment."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(5000), rng.integers(100, 301, 5000))
    design = designs.TwoStage(groups, designs.Complete(5000), [0.4, 0.8])
    z = design.sample(rng=rng)
    if missed:
        z ^= rng.random(len(z)) < missed
        design = designs.TwoStage.from_assignment(z, groups)
    y = z + rng.normal(size=5000)[groups] + rng.normal(size=len(z))
    optvb.analyze(y, z, design, contrast=contrast, progress=False)


def a_year_of_hours(estimator: str) -> None:
    """20 series, with runs of 4 and a carryover of 2."""
    hours = pd.date_range("2023-01-01", periods=8760, freq="h").repeat(20)
    series = np.tile(np.arange(20), 8760)
    design = designs.switchback(hours, 4, series=series)
    exposure = designs.CarryoverExposure(hours, 2, series=series)
    z = design.sample(rng=0)
    y = z + np.random.default_rng(1).normal(size=len(z))
    optvb.analyze(y, z, design, exposure=exposure, estimator=estimator, progress=False)


def triples(estimator: str, covariates: int = 0) -> None:
    """300,000 units in sets of three, each with one treated."""
    rng, blocks = np.random.default_rng(0), np.arange(300_000) // 3
    design, x = designs.Blocked(blocks, 1), rng.normal(size=(len(blocks), covariates))
    z = design.sample(rng=rng)
    y = z + rng.normal(size=100_000)[blocks] + x.sum(axis=1) + rng.normal(size=len(z))
    given = x if covariates else None
    optvb.analyze(y, z, design, estimator=estimator, covariates=given, progress=False)


def subgroups() -> None:
    """A million rows, and the relative effect in each of five countries."""
    rng = np.random.default_rng(0)
    n = 1_000_000
    data = pd.DataFrame({"user": np.arange(n), "z": rng.integers(2, size=n)})
    data["country"] = rng.choice(list("ABCDE"), n)
    data["y"] = rng.lognormal(size=n)
    optvb.effects(data, outcome="y", treatment="z", by="country", relative=True)


def india() -> None:
    """The trial of Imai, Jiang and Malani (2021), from its file."""
    contrasts = [("treated:1", "treated:0"), ("treated:1", "control:1")]
    columns = {"treatment": "treatment", "group": "village", "saturation": "high"}
    with warnings.catch_warnings(action="ignore", category=optvb.OptvbWarning):
        optvb.effects(INDIA, outcome="expenditure", contrast=contrasts, **columns)


WORK: dict[str, Callable[[], None]] = {
    "two stages, spillover": partial(two_stages, (3, 1)),
    "two stages, direct": partial(two_stages, (3, 2)),
    "two stages with missed shares, spillover": partial(two_stages, (3, 1), 0.0015),
    "two stages with missed shares, direct": partial(two_stages, (3, 2), 0.0015),
    "switchback, hajek": partial(a_year_of_hours, "hajek"),
    "switchback, adjusted": partial(a_year_of_hours, "adjusted"),
    "300,000 units in triples, hajek": partial(triples, "hajek"),
    "300,000 units in triples, adjusted": partial(triples, "adjusted"),
    "300,000 units in triples, adjusted for two covariates": partial(triples, "adjusted", 2),
    "1,000,000 rows, by and relative": subgroups,
}
if INDIA.exists():
    WORK["India's 418 villages, two contrasts"] = india


def measure(name: str) -> float:
    start = time.perf_counter()
    WORK[name]()
    return time.perf_counter() - start


def main(word: str = "") -> None:
    """Time the rows whose names have this word."""
    unit = eigh_seconds(2000)
    print_row(["work", "time", "in `eigh`s", "memory"], True)
    for name in (name for name in WORK if word in name):
        seconds, peak = in_fresh_process(measure, name)
        print_row([name, f"{seconds:.1f} s", f"{seconds / unit:.0f}", f"{peak / 1e9:.1f} GB"])


if __name__ == "__main__":
    main(*sys.argv[1:])
