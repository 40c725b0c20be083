"""How often the search for codes raises a false alarm, and how often it finds a planted code.

    python -m benchmarks.codes [FOLDER ...]

It reads every numeric column of the CSV files in examples/ and in the folders, whole and in random
parts, and simulates columns that are honest but awkward.
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from optvb.advice.codes import likely_codes

SIZES = (30, 100, 1000, 10_000)
REPEATS = 100
HONEST = {
    "normal, rounded": lambda r, n: r.normal(r.uniform(0, 90), r.uniform(1, 30), n).round(),
    "log-normal, rounded": lambda r, n: r.lognormal(r.uniform(0, 5), r.uniform(0.5, 2), n).round(),
    "Pareto, rounded": lambda r, n: (r.pareto(r.uniform(0.8, 3), n) * r.uniform(1, 30)).round(),
    "counts": lambda r, n: r.negative_binomial(r.uniform(0.1, 2), r.uniform(0.1, 0.8), n),
    "zero-inflated": lambda r, n: (r.random(n) < 0.1) * r.lognormal(3, 1.2, n).round(),
    "top-coded at 99": lambda r, n: r.lognormal(r.uniform(2, 4), 1, n).round().clip(max=99),
    "top-coded at 9": lambda r, n: r.negative_binomial(1, r.uniform(0.2, 0.6), n).clip(max=9),
    "heaped, top-coded": lambda r, n: (10 * r.lognormal(1, 0.8, n).round()).clip(max=99),
    "percentages": lambda r, n: (100 * r.beta(*r.uniform(0.2, 3, 2), n)).round(),
    "changes": lambda r, n: r.poisson(r.uniform(1, 9), n) - r.poisson(r.uniform(0.1, 3), n),
    "prices": lambda r, n: r.choice([0, 9, 29, 99], n, p=[0.7, 0.15, 0.1, 0.05]),
}
PLANTED = {
    "99 among 1 to 5": (99, lambda r, n: r.integers(1, 6, n)),
    "9 among 1 to 5": (9, lambda r, n: r.integers(1, 6, n)),
    "9 among 0 and 1": (9, lambda r, n: r.integers(0, 2, n)),
    "-9 among 0 to 10": (-9, lambda r, n: r.integers(0, 11, n)),
    "-1 among ages": (-1, lambda r, n: r.integers(18, 90, n)),
    "999 among ages": (999, lambda r, n: r.integers(18, 90, n)),
    "-999 among z-scores": (-999, lambda r, n: r.normal(size=n)),
    "-99 among incomes": (-99, lambda r, n: r.lognormal(9, 1, n).round()),
    "9999 among incomes": (9999, lambda r, n: r.lognormal(9, 1, n).round()),
}


def alarms(make, rng):
    """The share of columns of each size in which a code is suspected."""
    found = ([len(likely_codes(make(rng, n) * 1.0)) > 0 for _ in range(REPEATS)] for n in SIZES)
    return [np.mean(each) for each in found]


def with_code(code, make):
    """The code takes the place of 3% of the values."""
    return lambda r, n: np.where(np.arange(n) < round(0.03 * n), code, make(r, n))


def real_columns(folders, rng):
    tally = Counter()
    for path in sorted(path for folder in folders for path in Path(folder).rglob("*.csv*")):
        for name, column in pd.read_csv(path, low_memory=False).select_dtypes("number").items():
            values = column.dropna().to_numpy(float)
            tally["columns"] += 1
            if len(codes := likely_codes(values)):
                tally["alarms"] += 1
                print(f"{path.parent.name}/{path.name}: {name} has {codes}")
                continue
            for size in (size for size in SIZES[:3] * 10 if size < len(values)):
                tally["parts"] += 1
                tally["alarms in parts"] += len(likely_codes(rng.choice(values, size, False))) > 0
    return dict(tally)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    print(real_columns([Path(__file__).parents[1] / "examples", *sys.argv[1:]], rng))
    planted = {name: with_code(*each) for name, each in PLANTED.items()}
    for columns in (HONEST, planted):
        table = pd.DataFrame({name: alarms(make, rng) for name, make in columns.items()}, SIZES).T
        print(table, f"mean {table.to_numpy().mean():.2%}", sep="\n")
