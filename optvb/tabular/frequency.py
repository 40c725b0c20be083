"""A table whose rows each stand for several units, as a table with a row for each unit."""

import numpy as np
import pandas as pd

from designs.arrays import Floats
from designs.errors import InputError, counted
from designs.memory import require_memory
from designs.messages import option
from optvb.errors import collected_advice, warn
from optvb.io.spelling import fold
from optvb.io.table import Table
from optvb.tabular import sources
from optvb.tabular.options import TableRequest

_OF_SINGLE_UNITS = {
    "id": "an id names one unit",
    "edges": "a tie joins two single units",
    "bipartite": "an edge joins two single units",
    "period": "each row of a switchback is one period",
    "length": "each row of a switchback is one period",
    "carryover": "each row of a switchback is one period",
    "exposure": "an exposure mapping is for single units",
    "design": "a design lists its units one by one",
    "bound": "a bound lists its units one by one",
    "plan": "a plan lists its units one by one",
}
"""The options that need each row to be one unit, and why."""
_BYTES_PER_UNIT = 700
_BYTES_PER_CELL = 24
"""The peak of a plain analysis, and what each column adds to it."""
_MANY = 5
"""Randomization seldom puts this many units with one outcome in one arm, and none in another."""


def require_counts_allowed(request: TableRequest) -> None:
    """Refuse `frequency` beside an option that tells the units of one row apart."""
    if request.frequency is None:
        return
    for name, reason in _OF_SINGLE_UNITS.items():
        if name in request.given:
            raise InputError(
                f"{option('frequency')} makes a row stand for several units, which cannot go with "
                f"{option(name)}: {reason}. Give each unit a row of its own, and leave out "
                f"{option('frequency')}. If the column says how much each row's effect counts, "
                f"give it as {option('unit_weight', request.frequency)}."
            )


def expanded(request: TableRequest, table: Table) -> Table:
    """The table with each row as many times as its count says. A count of 0 removes the row."""
    if (name := request.frequency) is None:
        return table
    _require_one_role(request, table, name)
    counts = table.numbers(name)
    is_count = np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts))
    if not is_count.all():
        first = int(is_count.argmin())
        count = counts[first]
        remedy = "Give each row its number of units, or 0 if it has none."
        if 0 < count < np.inf:
            remedy = (
                f"If the column holds weights, give {option('unit_weight', name)} in place of "
                f"{option('frequency')}."
            )
        raise InputError(
            f"{table.where(table.rows[first])}: {name!r} is "
            f"{'missing' if np.isnan(count) else f'{count:.10g}'}, which is not a count of units "
            f"({counted(int((~is_count).sum()), 'such cell')}). {remedy}"
        )
    if not counts.any():
        raise InputError(
            f"{table.place}: {name!r} is 0 in every {table.noun}, so there are no units. Check "
            f"that {option('frequency')} names the column of counts."
        )
    with np.errstate(over="ignore"):
        total = float(counts.sum())
    require_memory(
        total * (_BYTES_PER_UNIT + _BYTES_PER_CELL * len(table.names)),
        f"The analysis of the {total:,.15g} units that {name!r} counts",
        "Check the counts, or use a larger machine.",
    )
    _review_outcomes(request, table, counts)
    return table.repeated(counts.astype(np.int64))


def _review_outcomes(request: TableRequest, table: Table, counts: Floats) -> None:
    """A value that many units share would turn up in other rows too. A row's mean would not."""
    for name in sources.outcome_columns(request, table):
        try:
            with collected_advice():
                values = pd.Series(table.numbers(name)).where(counts > 0)
        except InputError:  # the analysis reads the column again, and refuses it if it must
            continue
        is_alone = values.notna() & ~values.duplicated(keep=False) & (counts >= _MANY)
        if counts[is_alone].sum() > counts[values.notna()].sum() / 2:
            warn(
                f"The outcome {name!r} looks like each row's mean or total: most units are in rows "
                f"whose value no other row has. {option('frequency')} takes it for the value of "
                "every unit of its row, so the standard error misses how those units differ. List "
                "each outcome with its own count. If whole rows were assigned and these are their "
                f"means, give {option('unit_weight', request.frequency)} in place of "
                f"{option('frequency')}.",
                kind="outcomes_are_means",
            )


def _require_one_role(request: TableRequest, table: Table, name: str) -> None:
    """A count describes a row, and says nothing about any of its units."""
    for role in ("outcome", "treatment", "unit_weight", "denominator", "take_up"):
        named = getattr(request, role)
        text = named if isinstance(named, str) else ",".join(named or ())
        if text and fold(name) in map(fold, sources.column_names(table, text)):
            raise InputError(
                f"{name!r} is both {option('frequency')} and {option(role)}. With "
                f"{option('frequency')}, every other column holds the value that each of the "
                "row's units has. Name it only once."
            )
