"""The sweep's cells, summed up as the tables of docs/calibration.md."""

import json
from pathlib import Path

import pandas as pd

from benchmarks.common import markdown_table, with_tables
from benchmarks.sweep.cells import JUDGED, MAIN
from benchmarks.sweep.coverage import LEAST_COVERAGE

RESULTS = Path(__file__).with_name("results.json")
PAGE = Path(__file__).parents[2] / "docs" / "calibration.md"

Table = list[list[str]]
"""The headings, and then the rows."""

_COVERAGE = ["cells", "warned", "coverage", "lowest"]


def tables(cells: pd.DataFrame, planned: int) -> dict[str, Table]:
    """From a row for each cell, with its name's parts and its figures, of so many planned."""
    cells = cells.assign(family=cells.population.str.split("-").str[0])
    answered = cells[cells.verdict != "refused"]
    judged = answered[answered.family.isin(JUDGED)]
    biases = answered[answered.family == "bias"]
    return {
        "totals": _totals(cells, judged, planned),
        "experiments": _by_experiment(judged, biases),
        "estimators": _by_estimator(judged, biases),
        "questions": [["question", *_COVERAGE], *_by(judged, "question")],
        "failures": _failures(judged),
        "outcomes": _by_family(answered),
        "alarms": _alarms(judged),
    }


def filled(page: str, found: dict[str, Table]) -> str:
    """The page with these tables in their marked places."""
    return with_tables(page, {name: markdown_table(x[0], x[1:]) for name, x in found.items()})


def write(found: dict[str, Table] | None) -> None:
    """Save the tables if there are any, and rebuild the page from the saved ones."""
    if found is not None:
        parts = [
            f'"{name}": [\n' + ",\n".join(json.dumps(row) for row in table) + "\n]"
            for name, table in found.items()
        ]
        RESULTS.write_text("{\n" + ",\n".join(parts) + "\n}\n")
    page = filled(PAGE.read_text(encoding="utf-8"), json.loads(RESULTS.read_text()))
    PAGE.write_text(page, encoding="utf-8")


def _percent(share: float) -> str:
    return "" if pd.isna(share) else f"{100 * share:.1f}"


def _coverage(cells: pd.DataFrame) -> list[str]:
    """The columns that `_COVERAGE` names."""
    quiet = cells[cells.verdict != "warned"]
    counts = [f"{len(cells):,}", f"{len(cells) - len(quiet):,}"]
    if quiet.empty:
        return [*counts, "", ""]
    lowest = _percent((1 - quiet.quiet_misses / quiet.quiet).min())
    pooled = _percent(1 - quiet.quiet_misses.sum() / quiet.quiet.sum())
    return [*counts, pooled, f"**{lowest}**" if (quiet.verdict == "fails").any() else lowest]


def _by(judged: pd.DataFrame, part: str) -> Table:
    return [[f"`{name}`", *_coverage(own)] for name, own in judged.groupby(part, sort=False)]


def _totals(cells: pd.DataFrame, judged: pd.DataFrame, planned: int) -> Table:
    verdicts = judged.verdict.value_counts()
    counts = [len(judged), *(verdicts.get(x, 0) for x in ("warned", "covers", "doubtful", "fails"))]
    return [
        [
            "cells run",
            "judged",
            "warned",
            "cover",
            "doubtful",
            "fail",
            "assignments",
            "CPU minutes",
        ],
        [
            f"{len(cells):,} of {planned:,}",
            *(f"{count:,}" for count in counts),
            f"{cells.draws.sum():,.0f}",
            f"{cells.seconds.sum() / 60:.0f}",
        ],
    ]


def _growing(biases: pd.DataFrame) -> str:
    """The greatest of the worst biases at each size."""
    worst = biases.groupby("growth", sort=False).worst_bias.max()
    return ", ".join(f"{max(ratio, 0) + 0:.2f}" for ratio in worst)


def _by_experiment(judged: pd.DataFrame, biases: pd.DataFrame) -> Table:
    rows = [["experiment", "units", *_COVERAGE, "bias of the default", "of `adjusted`"]]
    for name, cells in judged.groupby("experiment", sort=False):
        own = biases[biases.experiment == name]
        worst = [own[own.estimator.isin(names)] for names in (("hajek", "erl"), ("adjusted",))]
        units = f"{own.units.min():,} to {own.units.max():,}"
        rows.append([f"`{name}`", units, *_coverage(cells), *map(_growing, worst)])
    return rows


def _by_estimator(judged: pd.DataFrame, biases: pd.DataFrame) -> Table:
    unwarned = biases[biases.warnings == ""]
    return [
        ["estimator", *_COVERAGE, "bias"],
        *(
            [*row, _growing(unwarned[unwarned.estimator == row[0].strip("`")])]
            for row in _by(judged, "estimator")
        ),
    ]


def _failures(judged: pd.DataFrame) -> Table:
    rows = [["cell", "coverage", "quiet intervals"]]
    for cell in judged[judged.verdict == "fails"].itertuples():
        name = "/".join(
            [cell.experiment, cell.growth, cell.estimator, cell.question, cell.population]
        )
        rows.append(
            [f"`{name}`", _percent(1 - cell.quiet_misses / cell.quiet), f"{cell.quiet:,.0f}"]
        )
    return rows if len(rows) > 1 else [*rows, ["none", "", ""]]


def _by_family(answered: pd.DataFrame) -> Table:
    rows = [["outcomes", "cells", "warned", "coverage", "lowest", "silent misses", "most"]]
    for family in ("rare", "skewed"):
        cells = answered[answered.family == family]
        draws = cells.draws.sum()
        shares = [
            1 - cells.quiet.sum() / draws,
            1 - cells.misses.sum() / draws,
            (1 - cells.misses / cells.draws).min(),
            cells.quiet_misses.sum() / draws,
            (cells.quiet_misses / cells.draws).max(),
        ]
        rows.append([family, str(len(cells)), *map(_percent, shares)])
    return rows


def _alarms(judged: pd.DataFrame) -> Table:
    """Warnings in the cells that would cover without them."""
    cells = judged[(judged.family == "normal") & (judged.question == "effect")]
    cells = cells[cells.estimator.isin(MAIN) & (cells.probes > 0)]
    cells = cells[cells.misses <= (1 - LEAST_COVERAGE) * cells.draws]
    rows = [["estimator", "cells", "false alarms", "most often"]]
    for name, own in cells.groupby("estimator", sort=False):
        rates = own.alarms / own.probes
        kinds = own.warnings[rates > 0].str.split().explode()
        commonest = kinds[kinds != "few_df"].value_counts().index[:1]
        rows.append(
            [
                f"`{name}`",
                str(len(own)),
                _percent(rates.mean()),
                "".join(f"`{x}`" for x in commonest),
            ]
        )
    return rows
