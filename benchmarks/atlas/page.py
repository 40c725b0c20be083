"""The tables of the atlas's page. The words around them are written by hand."""

import math
from typing import Any

import pandas as pd

from benchmarks.atlas.cases import SECTIONS, Row
from benchmarks.atlas.published import FINDINGS
from benchmarks.common import markdown_table, with_tables

_HEADINGS = {
    "paired": "paired",
    "blocked_neyman": "stratified",
    "network_hac": "HAC",
    "network_hac_positive": "HAC, positive part",
}


def filled(page: str, table: pd.DataFrame) -> str:
    """The page, with each marked table drawn from these audits."""
    tables = {name: _section(rows, table) for name, rows in SECTIONS.items()}
    tables["published"] = _published(table)
    return with_tables(page, tables)


def _section(rows: list[Row], table: pd.DataFrame) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row.estimators))
    cells = {(c.design, c.size, c.variance_estimator): _cell(c) for c in table.itertuples()}
    lines = [
        [row.label * (size == row.sizes[0]), f"{size:,}"]
        + [cells.get((row.label, size, name), "") for name in names]
        for row in rows
        for size in row.sizes
    ]
    return markdown_table(
        ["design", "n", *(_HEADINGS.get(name, name.upper()) for name in names)], lines
    )


def _cell(cell: Any) -> str:
    verdict = "**invalid**" if cell.verdict == "invalid" else cell.verdict
    digits = 5 if cell.verdict == "invalid" and cell.worst_ratio > 0.9994 else 3
    worst = f"{cell.worst_ratio:.{digits}f}"
    if cell.basis == "simulated":
        low = math.floor(100 * cell.worst_ratio_low) / 100
        high = math.ceil(100 * cell.worst_ratio_high) / 100
        worst = f"{low:.2f} to {high:.2f}{'†' * cell.heavy_draws}"
    return f"{verdict}<br>{worst} ({cell.ordinary_ratio:.2f})".replace("-", "−")


def _published(table: pd.DataFrame) -> str:
    rows = [
        [f.source, f.claim, str(len(f.cells(table))), "yes" if f.agrees(table) else "**no**"]
        for f in FINDINGS
    ]
    return markdown_table(["source", "finding", "cells", "agree"], rows)
