"""Show a table's columns to the checks of its assignment, in `advice.assignment`."""

import datetime
import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from designs.arrays import Ints
from designs.errors import InputError, collected_advice
from designs.inputs import match_labels
from optvb.advice.assignment import review
from optvb.advice.assignment.facts import Facts, LazyColumn
from optvb.io.spelling import fold
from optvb.io.table import Table
from optvb.tabular import sources
from optvb.tabular.factorial import Factorial
from optvb.tabular.options import TableRequest

_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d\d|\d\d? \w{3,9},? \d{4}|\w{3,9} \d\d?,? \d{4}")


def review_table(
    request: TableRequest,
    table: Table,
    ids: pd.Index,
    seen: Facts,
    factorial: Factorial | None = None,
    labels: pd.Index | None = None,
) -> None:
    """Check the assignment, given what is `seen` without the table. `ids` are those of its rows.

    `labels` are those of the units, if the design has none of its own.
    """
    labels = seen.design.labels if labels is None else labels
    rows = np.arange(len(ids)) if labels is None else match_labels(ids, labels, "The table")
    treatments = sources.column_names(table, request.treatment) if request.treatment else []
    later = (
        *request.outcome,
        *treatments,
        request.saturation,
        request.take_up,
        request.denominator,
    )
    changed = {fold(name) for name in later if name}
    names = list(dict.fromkeys(table.names))
    if request.frequency is not None:
        # These describe the rows, whose units share an arm because they were counted by arm.
        names = [x for x in names if fold(x) not in (fold(request.frequency), fold(request.id))]
    columns = [_column(table, name, rows) for name in names]
    review(
        replace(
            seen,
            columns=[column for column in columns if fold(column.name) not in changed],
            outcomes=[column for column in columns if fold(column.name) in changed],
            timeline=seen.timeline or seen.design.structure.timeline,
            factors=factorial.levels if factorial else {},
            options={name: getattr(request, name, None) for name in request.given},
            place=table.place,
            noun=table.noun,
            rows=rows if request.frequency is None else None,  # counted units have no order
            is_recorded=isinstance(request.design, Path),
        )
    )


def _column(table: Table, name: str, rows: Ints) -> LazyColumn:
    first = None
    with suppress(OverflowError, ValueError):  # a date that Python cannot hold, in an unused column
        first = table.values(name, rows[:1]).iloc[0]
    is_date = isinstance(first, datetime.date | np.datetime64 | pd.Period)
    return LazyColumn(
        name,
        lambda units: table.values(name, rows[units]),
        lambda units: table.codes(name, rows[units]),
        partial(_times, table, name, rows),
        is_date or (isinstance(first, str) and bool(_DATE.match(first))),
    )


def _times(table: Table, name: str, rows: Ints) -> pd.Index | None:
    """A column's dates or numbers, if it has one in every row."""
    with collected_advice():  # the user has not asked for this column to be read
        for read in (table.periods, table.numbers):
            with suppress(InputError):
                times = pd.Index(read(name))[rows]
                return None if times.hasnans else times
    return None
