"""The tables that a request names, and the columns, periods and ids that it takes from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from designs.arrays import Floats, Ints
from designs.covariates import Covariates
from designs.errors import InputError, collected_advice, counted, listing
from designs.inputs import Groups, joint_codes
from designs.messages import option
from designs.timeline import Timeline
from optvb.estimators.missing import fill_missing
from optvb.io.columns import match_ids, read_covariates, read_ids
from optvb.io.edges import ENDS, as_edges
from optvb.io.spelling import TEXT, fold
from optvb.io.table import Table
from optvb.tabular.options import OPTIONS, TableRequest
from optvb.tabular.values import CHANCE, COLUMN, CROSSED, FACTORS, split

_DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}
_NAMING = (COLUMN, CROSSED, FACTORS, CHANCE)
"""The kinds of option that name columns in one text."""


@dataclass(frozen=True)
class Subjects:
    """What a design assigns. Each column is indexed by `ids`."""

    ids: pd.Index
    blocks: pd.Series | None = None
    clusters: pd.Series | None = None
    covariates: pd.DataFrame | None = None
    table: Table | None = None
    """The subjects' rows, for a design that reads columns of its own."""
    edges: Table | None = None
    chances: pd.Series | None = None
    """Each subject's own chance of treatment."""

    @classmethod
    def read(cls, request: TableRequest, table: Table, ids: pd.Index) -> "Subjects":
        blocks, clusters = (
            None if column is None else groups(table, column).set_axis(ids)
            for column in (request.block, request.cluster)
        )
        if blocks is not None:
            _require_nested(request, table, blocks)
        chances = None
        if isinstance(request.p, str):
            chances = pd.Series(_chances(table, request.p), ids)
        return cls(ids, blocks, clusters, table=table, chances=chances)

    def as_clusters(self) -> "Subjects":
        """One subject for each cluster, with its units' mean covariates."""
        groups = Groups.parse(self.clusters, option("cluster"))
        blocks = covariates = chances = None
        if self.blocks is not None:
            blocks = self.blocks.iloc[groups.first_members].set_axis(groups.names)
        if self.covariates is not None:
            table = Covariates.parse(self.covariates)
            means = pd.DataFrame(table.values, columns=table.names).groupby(groups.codes).mean()
            covariates = means.set_axis(groups.names)
        if self.chances is not None:
            if mixed := groups.first_mixed(self.chances.to_numpy()):
                raise InputError(
                    f"The column of {option('p')} varies inside cluster {mixed}. Give every unit "
                    "its cluster's chance of treatment."
                )
            chances = self.chances.iloc[groups.first_members].set_axis(groups.names)
        return Subjects(groups.names, blocks, None, covariates, chances=chances)


def _require_nested(request: TableRequest, table: Table, blocks: pd.Series) -> None:
    """Each cluster, and each group of two stages, must lie within one block."""
    for role, text in request.arguments("cluster", "group").items():
        if not text:
            continue
        with collected_advice():  # it is given when the design reads this column
            found = Groups.parse(groups(table, text), option(role))
        if mixed := found.first_mixed(pd.factorize(blocks)[0]):
            raise InputError(
                f"{role.title()} {mixed} lies in more than one block: the labels of {text!r} "
                f"repeat across the blocks of {request.block!r}. If they start again in each "
                f"block, combine the columns with {option(role, f'{request.block},{text}')}. "
                "Otherwise correct them."
            )


def open_table(
    request: TableRequest, source: Path | Table, expected: Sequence[str], sheet: str | None
) -> Table:
    """The `expected` column names tell a file's header from a title above it."""
    if isinstance(source, Table):
        return source
    decimal = _DECIMAL_MARKS[request.decimal]
    return Table.read(source, expected, encoding=request.encoding, decimal=decimal, sheet=sheet)


def open_units(request: TableRequest) -> Table:
    """The table with a row for each unit, once the options for reading it make sense."""
    assert request.units is not None
    if request.edges is None:
        request.refuse([*ENDS, "undirected"], f"there are no {option('edges')}")
    _review_periods(request)
    naming = (name for name, row in OPTIONS.items() if row.value in _NAMING and name not in ENDS)
    texts = [text for name in naming if isinstance(text := getattr(request, name), str)]
    texts += [*request.covariates, *request.categorical, *request.outcome]
    return open_table(request, request.units, [*texts, *split(texts)], request.sheet)


def _review_periods(request: TableRequest) -> None:
    """Periods are of use only to runs, to a carryover, or to find rows in a saved file."""
    if request.period is None:
        request.refuse(["series"], f"it needs {option('period')}")
    elif request.given.isdisjoint(["length", "carryover", "design", "bound", "plan", "method"]):
        raise InputError(
            f"{option('period')} needs {option('length', 'L')}, the number of periods that share "
            f"a coin, or {option('carryover', 'K')}, the number that a treatment lasts beyond its "
            "own."
        )


def open_edges(request: TableRequest) -> Table:
    """The edges, with their ends named source and target, and both ways if they are undirected."""
    if request.edges is None:
        raise InputError(f"This design needs its graph. Give {option('edges', 'FILE')}.")
    if request.bipartite:
        request.refuse(["undirected"], "a bipartite edge joins a measured unit to a treated one")
    ends = request.source, request.target
    table = open_table(request, request.edges, ends, request.edge_sheet)
    return as_edges(table, *ends, undirected=request.undirected)


def column_names(table: Table, text: str) -> list[str]:
    """The columns that a list with commas names. A column that has commas in its name wins."""
    parts = text.split(",")
    names = []
    while parts:
        runs = range(len(parts), 1, -1)
        length = next((k for k in runs if table.has(",".join(parts[:k]).strip())), 1)
        names.append(",".join(parts[:length]).strip())
        parts = parts[length:]
    return list(dict.fromkeys(filter(None, names))) or [text]


def groups(table: Table, text: str, *, complete: bool = True, titled: bool = False) -> pd.Series:
    """Each row's label in a column, or the combination of its labels in several.

    A missing label is an error, or else NA. A `titled` combination names its columns.
    """
    titles = column_names(table, text)
    columns = [table.labels(name, complete=complete) for name in titles]
    if len(columns) == 1:
        return columns[0]
    codes = joint_codes(*columns)
    first = np.unique(codes, return_index=True)[1]
    combinations = list(zip(*(column.iloc[first] for column in columns), strict=True))
    prefixes = [f"{title}=" * titled for title in titles]
    names = [", ".join(map("{}{}".format, prefixes, labels)) for labels in combinations]
    if len(set(names)) < len(names):  # the labels have commas of their own
        names = list(map(str, combinations))
    known = np.all([column.notna() for column in columns], axis=0)
    return pd.Series(pd.array(names, dtype=TEXT)[codes], table.rows).where(known)


def subgroups(table: Table, text: str) -> pd.Series:
    """Each row's subgroup, or NA. If a column has an order of its own, so have the subgroups."""
    labels = groups(table, text, complete=False, titled=True)
    orders = {name: table.ordered_labels(name) for name in column_names(table, text)}
    if not any(orders.values()):
        return labels
    firsts = labels.notna() & ~labels.duplicated()
    keys = []
    for name, order in orders.items():
        with collected_advice():  # it has just been given
            own = table.labels(name, complete=False)[firsts]
        keys.append(
            pd.Index(order).unique().get_indexer(own) if order else pd.factorize(own, sort=True)[0]
        )
    in_order = labels[firsts].iloc[np.lexsort(keys[::-1])]
    return labels.astype(pd.CategoricalDtype(in_order, ordered=True))


def require_earlier(request: TableRequest, table: Table, columns: list[str], role: str) -> None:
    """Refuse columns that treatment can have changed, as far as the request shows that."""
    treatments = column_names(table, request.treatment) if request.treatment else []
    later = {fold(name) for name in (*request.outcome, *treatments, request.take_up) if name}
    if both := [name for name in columns if fold(name) in later]:
        raise InputError(
            f"{listing(both)} is an outcome or the treatment, so it cannot {role}. Use only what "
            "was fixed before the assignment."
        )


def outcome_columns(request: TableRequest, table: Table) -> tuple[str, ...]:
    """The names of the outcomes."""
    return tuple(column_names(table, ",".join(request.outcome)))


def covariates(request: TableRequest, table: Table, ids: pd.Index) -> pd.DataFrame | None:
    """The covariates that the request names, by id, or None if it names none."""
    if not (request.covariates or request.categorical):
        request.refuse(["fill_missing"], f"there are no {option('covariates')}")
        return None
    found = read_covariates(table, request.covariates, request.categorical, ids)
    return fill_missing(found) if request.fill_missing else found


def complete_covariates(request: TableRequest, table: Table, ids: pd.Index) -> pd.DataFrame | None:
    """The same for a design to balance, so a missing value is an error."""
    if (found := covariates(request, table, ids)) is not None:
        Covariates.parse(found, remedy=f"Fill it in, or give {option('fill_missing', True)}.")
    return found


def _chances(table: Table, column: str) -> Floats:
    table.require(column, f"{option('p')} takes a probability, or a column of them.")
    chances = table.numbers(column)
    if (bad := ~((chances >= 0) & (chances <= 1))).any():
        raise InputError(
            f"{table.where(table.rows[bad.argmax()])}: {column!r} is missing or not a probability "
            f"({counted(int(bad.sum()), 'such cell')}). Give each unit's chance of treatment, "
            "from 0 to 1."
        )
    return chances


def not_binary(name: str, arms: list[str]) -> InputError:
    """The error for an option that needs to know which arm is the treated one."""
    return InputError(
        f"{option(name)} needs a treatment that is coded 0/1, true/false, yes/no or "
        f"treated/control, but the arms are {listing(arms)}. Recode it."
    )


def periods_and_series(request: TableRequest, table: Table) -> tuple[pd.Series, pd.Series | None]:
    """Each row's period and series, under the name that a message gives to the row."""
    if request.period is None:
        raise InputError(f"A switchback needs each row's period. Give {option('period', 'COL')}.")
    rows = f"{table.noun} " + pd.Index(table.rows).astype(str)
    periods = table.periods(request.period).set_axis(rows)
    if request.series is None:
        return periods, None
    return periods, groups(table, request.series).set_axis(rows)


def timeline_of(request: TableRequest, table: Table) -> Timeline:
    """When each row of the table was observed."""
    return Timeline.parse(*periods_and_series(request, table))[0]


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
    return ids[_rows_in_timeline(request, table, timeline, whose)]


def _rows_in_timeline(request: TableRequest, table: Table, timeline: Timeline, whose: str) -> Ints:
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
