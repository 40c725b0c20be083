"""Look through a table's columns for clusters that the user has not declared."""

import numpy as np
import pandas as pd

from designs.arrays import Ints
from designs.errors import counted
from designs.inputs import Groups
from designs.messages import option
from optvb.advice.data import move_together
from optvb.errors import warn
from optvb.io.spelling import fold
from optvb.io.table import Table
from optvb.tabular.options import TableRequest

_FIRST_LOOK = 2000
"""Most columns are ruled out by this many rows."""
_MANY_MIXED = 0.25


def review_rows(
    request: TableRequest, table: Table, arms: Ints, clusters: pd.Series | None
) -> None:
    """Warn of a column whose groups got their arms together, if no declared cluster explains it."""
    assigned = np.arange(len(arms))
    if clusters is not None:
        assigned = Groups.parse(clusters, "clusters").first_members
    found = {}
    outcomes = set(map(fold, request.outcome))  # treatment itself can tie their values to an arm
    for name in dict.fromkeys(name for name in table.names if fold(name) not in outcomes):
        head = assigned[:_FIRST_LOOK]
        if len(head) < len(assigned) and _often_mixed(table.codes(name, head), arms[head]):
            continue
        groups = table.codes(name, assigned)
        if move_together(groups, arms[assigned]):
            found[name] = int(groups.max()) + 1
    if not found:
        return
    name = min(found, key=found.__getitem__)
    noun = table.noun if clusters is None else "cluster"
    warn(
        f"{table.place} has {counted(len(assigned), noun)} but only {found[name]:,} values of "
        f"{name!r}, and {noun}s with the same value share their arm. Each {noun} is taken as "
        f"assigned on its own, so the standard error may be far too small. If those groups were "
        f"assigned whole, give {option('cluster', name)}.",
        kind="repeated_rows",
    )


def _often_mixed(groups: Ints, arms: Ints) -> bool:
    """Whether many rows have another arm than the first of their group."""
    rows = pd.Series(arms[groups >= 0]).groupby(groups[groups >= 0])
    differing = (rows.transform("first") != arms[groups >= 0]).sum()
    return bool(differing > 20 + _MANY_MIXED * (np.count_nonzero(groups >= 0) - rows.ngroups))
