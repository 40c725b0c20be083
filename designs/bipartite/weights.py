"""Read a bipartite graph, in any accepted form, as a sparse matrix whose rows sum to one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from designs.arrays import Floats, Ints
from designs.errors import InputError, counted, listing
from designs.exposures.graphs import is_graph
from designs.frames import as_pandas, is_foreign
from designs.inputs import as_floats, unit_names
from designs.precision import warn_if_rounded

_FORMS = (
    "Give a matrix of outcome units by diversion units, or a data frame of edges with the columns "
    "source (the outcome unit), target (the diversion unit) and, optionally, weight."
)


@dataclass(frozen=True)
class Weights:
    """How much each diversion unit's treatment counts in each outcome unit's exposure."""

    matrix: sparse.csr_array
    """Outcome units by diversion units, with no stored zero."""
    outcome_labels: pd.Index | None
    diversion_labels: pd.Index | None
    from_edges: bool = False
    """Whether the order of the labels is ours, not the user's."""

    @classmethod
    def parse(cls, weights: Any) -> "Weights":
        if isinstance(weights, Weights):
            return weights
        table = as_pandas(weights, "weights")
        is_table = isinstance(table, pd.DataFrame)
        from_edges = is_table and any(name in table.columns for name in ("source", "target"))
        entries, rows, columns = _from_edges(table) if from_edges else _from_matrix(table)
        if is_foreign(weights) and not from_edges:  # its rows and columns count by position
            rows = columns = None
        _require_nonnegative(entries, rows, columns)
        return cls(_normalized(entries, rows), rows, columns, from_edges)


def _from_edges(table: pd.DataFrame) -> tuple[sparse.coo_array, pd.Index, pd.Index]:
    if not {"source", "target"} <= set(table.columns) or table.columns.has_duplicates:
        raise InputError(f"The edge table has the columns {listing(table.columns)}. {_FORMS}")
    if not len(table):
        raise InputError("The edge table has no rows. Give every outcome unit at least one edge.")
    (row, rows), (column, columns) = _ids(table["source"]), _ids(table["target"])
    shape = (len(rows), len(columns))
    return sparse.coo_array((_edge_weights(table), (row, column)), shape=shape), rows, columns


def _ids(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Codes and sorted ids, so that the order of the edges changes nothing."""
    codes, ids = pd.factorize(column)
    if (codes < 0).any():
        raise InputError(
            f"The edge table has no {column.name} in row {listing(column.index[codes < 0])}. "
            "Give both ends of every edge."
        )
    warn_if_rounded(np.asarray(ids), f"The edge table's {column.name}")
    ranks, ids = pd.factorize(np.asarray(ids), sort=True)
    return ranks.astype(np.int32)[codes], pd.Index(ids, tupleize_cols=False).infer_objects()


def _edge_weights(table: pd.DataFrame) -> Floats:
    if "weight" in table.columns:
        return as_floats(table["weight"], "The edge table's weight column")
    if len(unread := table.drop(columns=["source", "target"]).select_dtypes("number").columns):
        raise InputError(
            f"The edge table has no column named weight, but has numbers in {listing(unread)}. "
            "Rename the column that holds the weights, or drop these to weight all edges equally."
        )
    return np.ones(len(table))


def _from_matrix(weights: Any) -> tuple[sparse.coo_array, pd.Index | None, pd.Index | None]:
    rows = columns = None
    if isinstance(weights, pd.DataFrame):
        _require_no_edge_table(weights)
        rows, columns = weights.index, weights.columns
        for index, side in ((rows, "outcome"), (columns, "diversion")):
            if index.has_duplicates:
                repeated = listing(index[index.duplicated()].unique())
                raise InputError(f"weights repeats {side} unit {repeated}. List each unit once.")
        if weights.size and all(isinstance(kind, pd.SparseDtype) for kind in weights.dtypes):
            weights = _stored_entries(weights)
    if is_graph(weights):
        raise InputError(f"weights is a network; ExposureDesign.from_graph takes those. {_FORMS}")
    if not sparse.issparse(weights):
        try:
            weights = as_floats(weights, "weights")
        except InputError as error:
            raise InputError(f"{error} {_FORMS}") from None
    if weights.ndim != 2 or 0 in weights.shape:
        raise InputError(f"weights has shape {weights.shape}. {_FORMS}")
    entries = sparse.coo_array(weights)
    values = as_floats(entries.data, "weights")
    return sparse.coo_array((values, entries.coords), shape=entries.shape), rows, columns


def _require_no_edge_table(table: pd.DataFrame) -> None:
    """With numbers for ids, edges under other column names would pass for a narrow matrix."""
    if table.shape[1] not in (2, 3) or table.columns.inferred_type != "string":
        return
    ends = [table.iloc[:, 0], table.iloc[:, 1]]
    like_ids = all(end.dtype.kind in "iu" for end in ends) and max(map(pd.Series.nunique, ends)) > 4
    if "weight" in table.columns or like_ids:
        raise InputError(
            f"weights has the columns {listing(table.columns)}, so it looks like a table of edges. "
            "Name them source (the outcome unit), target (the diversion unit) and weight. If it is "
            "a matrix, give it as floats, with no column named weight."
        )


def _stored_entries(table: pd.DataFrame) -> Any:
    """A sparse DataFrame as a sparse matrix, if what it leaves out means that there is no edge."""
    absent = all(pd.isna(kind.fill_value) or not kind.fill_value for kind in set(table.dtypes))
    return table.fillna(0).sparse.to_coo() if absent else table


def _require_nonnegative(
    entries: sparse.coo_array, rows: pd.Index | None, columns: pd.Index | None
) -> None:
    faults = {"missing or infinite": ~np.isfinite(entries.data), "negative": entries.data < 0}
    for fault, bad in faults.items():
        if bad.any():
            ends = (
                pd.Index(unit_names(labels, side[bad]), tupleize_cols=False).tolist()
                for labels, side in ((rows, entries.row), (columns, entries.col))
            )
            raise InputError(
                f"The weight is {fault} on {counted(bad.sum(), 'edge')}, as (outcome unit, "
                f"diversion unit): {listing(zip(*ends, strict=True))}. Give positive weights, and "
                "0 for no edge."
            )


def _normalized(entries: sparse.coo_array, rows: pd.Index | None) -> sparse.csr_array:
    matrix = entries.tocsr()  # repeated edges add up
    totals = matrix.sum(axis=1)
    require_edges(unit_names(rows, np.flatnonzero(totals == 0)))
    if not np.isfinite(totals).all():
        raise InputError("The weights are too large to add up. Rescale them.")
    matrix.data /= np.repeat(totals, np.diff(matrix.indptr))
    matrix.eliminate_zeros()
    return matrix


def require_edges(edgeless: list[object]) -> None:
    """Refuse outcome units that have no edge, if there are any."""
    if edgeless:
        raise InputError(
            f"Outcome unit {listing(edgeless)} has no edge of positive weight, so it has no "
            "exposure. Add its edges, or leave it out, which changes the estimand."
        )
