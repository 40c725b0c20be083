"""The periods and series of a switchback, as the columns of a table give them."""

import numpy as np
import pandas as pd

from designs.arrays import Ints
from designs.errors import InputError, counted, listing
from designs.messages import option
from designs.timeline import Timeline
from optvb.io.columns import match_ids, read_ids
from optvb.io.table import Table
from optvb.tabular import sources
from optvb.tabular.options import TableRequest


def columns(request: TableRequest, table: Table) -> tuple[pd.Series, pd.Series | None]:
    """Each row's period and series, under the name that a message gives to the row."""
    if request.period is None:
        raise InputError(f"A switchback needs each row's period. Give {option('period', 'COL')}.")
    rows = f"{table.noun} " + pd.Index(table.rows).astype(str)
    periods = table.periods(request.period).set_axis(rows)
    if request.series is None:
        return periods, None
    return periods, sources.groups(table, request.series).set_axis(rows)


def timeline_of(request: TableRequest, table: Table) -> Timeline:
    """When each row of the table was observed."""
    return Timeline.parse(*columns(request, table))[0]


def ids_of(request: TableRequest, table: Table) -> pd.Index:
    """The rows' ids. The series and period serve as one in a table that has none."""
    if request.period is not None and "id" not in request.given and not table.has(request.id):
        return timeline_of(request, table).names()
    return read_ids(table, request.id)


def matched_ids(
    request: TableRequest,
    table: Table,
    column: str,
    ids: pd.Index,
    whose: str,
    timeline: Timeline | None,
) -> pd.Index:
    """As `match_ids`, but by the series and period where those are named and were saved."""
    if timeline is None or request.period is None:
        if timeline is not None:
            table.require(column, f"Add it, or match the rows by {option('period', 'COL')}.")
        return match_ids(table, column, ids, whose)
    return ids[_positions(request, table, timeline, whose)]


def _positions(request: TableRequest, table: Table, timeline: Timeline, whose: str) -> Ints:
    """For each row of the table, the row of a saved timeline with its series and period."""
    own = timeline_of(request, table)
    found = timeline.rows_of(own)
    if (unknown := np.flatnonzero(found < 0)).size:
        raise InputError(
            f"{table.where(table.rows[unknown[0]])}: {own.name(unknown[0])} is not in {whose}, "
            f"which has, for example, {timeline.name(0)}. Check that the files belong together."
        )
    if (absent := np.setdiff1d(np.arange(len(timeline.steps)), found)).size:
        raise InputError(
            f"{table.place} has no row for {counted(len(absent), 'period')} of {whose}: "
            f"{listing(timeline.names(absent))}. Give each one row, even if its outcome is missing."
        )
    return found
