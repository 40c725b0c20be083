"""What an edge file means: its source is exposed to its target's treatment."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from designs.arrays import Floats, Ints
from designs.bipartite.weights import Weights, require_edges
from designs.errors import InputError, counted, listing
from designs.exposures.graphs import as_networkx
from designs.messages import as_flag, option
from optvb.errors import warn
from optvb.io.columns import find_ids
from optvb.io.frames import frame_grid
from optvb.io.spelling import as_index, fold, plain
from optvb.io.table import Table

ENDS = ("source", "target")


class Edges(Table):
    """A table whose rows are edges, with its ends named source and target."""

    directed: bool | None = None
    """Whether a row exposes only its source. None if that is assumed, and nobody has said so."""


def as_edges(table: Table, source: str, target: str, *, undirected: bool) -> Edges:
    """The edges of a table, from the columns that hold their ends."""
    remedy = (
        f"Head them source and target, or name them with {as_flag('source')} and "
        f"{as_flag('target')}: a source is exposed to its target."
    )
    if len(table.rows) > len(ENDS) and len(table.names) - len(table.rows) in (0, 1):
        remedy += " If this is an adjacency matrix, list its ties instead, with a row for each."
    ends = {table.position_of(source, f" {remedy}"): "source"}
    ends[table.position_of(target, f" {remedy}")] = "target"
    if len(ends) == 1:
        raise InputError(f"{as_flag('source')} and {as_flag('target')} must name two columns.")
    others = ["" if fold(name) in ENDS else name for name in table.grid.header]
    header = [ends.get(position, name) for position, name in enumerate(others)]
    edges = Edges(replace(table.grid, header=header), table.decimal)
    edges.directed = False if undirected else getattr(table, "directed", None)
    return edges


def graph_table(graph: Any) -> Edges:
    """The edges of a graph of networkx or igraph, whose nodes are the units' ids."""
    graph = as_networkx(graph)
    ends = pd.DataFrame(list(graph.edges()), columns=list(ENDS), dtype=object)
    edges = Edges(frame_grid(ends, "The graph"))
    edges.directed = bool(graph.is_directed())
    return edges


def read_network(edges: Table, ids: pd.Index) -> sparse.csr_array:
    """The adjacency matrix, in the order of `ids`."""
    remedy = "Add the unit, or remove the edge."
    try:
        source, target = (find_ids(edges, end, ids, "the unit file", remedy) for end in ENDS)
    except InputError:
        _refuse_shifted(edges, ids)
        raise
    if edges.has("weight"):
        with suppress(InputError):  # words such as "strong" are no weights of 0
            tied = edges.numbers("weight") != 0
            source = source[tied]
            target = target[tied]
    proper = source != target
    pattern = np.ones(proper.sum(), dtype=bool), (source[proper], target[proper])
    adjacency = sparse.csr_array(pattern, shape=(len(ids), len(ids)))
    loops, repeats = int((~proper).sum()), int(proper.sum()) - adjacency.nnz
    if loops or repeats:
        warn(
            f"{edges.place} has {counted(loops, 'self-loop')} and "
            f"{counted(repeats, 'repeated edge')}, which change no unit's exposure.",
            kind="edges_ignored",
        )
    if edges.has("weight"):
        warn(
            f"{edges.place} has a column 'weight', but in a network every row is one whole edge, "
            "or none if its weight is 0.",
            kind="weights_ignored",
        )
    directed = edges.directed if isinstance(edges, Edges) else True
    if directed is None and adjacency.nnz > 1 and not adjacency.multiply(adjacency.T).nnz:
        warn(
            f"{edges.place} has {counted(adjacency.nnz, 'edge')}, and none is listed in both "
            "directions. Each is taken to expose its source only. If they are mutual ties that "
            f"are listed once, give {option('undirected', True)}.",
            kind="ties_listed_once",
        )
    return sparse.csr_array(adjacency + adjacency.T) if directed is False else adjacency


def _refuse_shifted(edges: Table, ids: pd.Index) -> None:
    """Name the cause if the edges count their units from another start than the units do."""
    ends = pd.concat([edges.text(end) for end in ENDS]).unique()
    named, known = (pd.to_numeric(pd.Series(x, dtype=object), errors="coerce") for x in (ends, ids))
    if named.isna().any() or known.isna().any() or named.isin(known).all():
        return
    for shift in (1, -1):
        # One stray edge beyond the last unit is no sign of a shift, unless the first is missed too.
        missed = known.max() if shift == 1 else known.min()
        if (named + shift).isin(known).all() and missed not in set(named):
            raise InputError(
                f"{edges.place} has ids from {named.min():.0f} to {named.max():.0f}, and the units "
                f"run from {known.min():.0f} to {known.max():.0f}, so the ids look shifted by one. "
                f"If so, {'add 1 to' if shift == 1 else 'subtract 1 from'} both ends of every "
                "edge. Otherwise add the missing unit, or remove its edges."
            ) from None


def read_weights(
    edges: Table, column: str | None, measured: pd.Index | None, treated: pd.Index | None
) -> Weights:
    """A bipartite graph. A side whose ids are not given has those of the file, sorted."""
    sides = zip(ENDS, (measured, treated), ("the unit file", "the assigned units"), strict=True)
    (rows, sources), (columns, targets) = (_side(edges, *side) for side in sides)
    values = _weights(edges, column)
    matrix = sparse.csr_array((values, (rows, columns)), shape=(len(sources), len(targets)))
    if repeats := len(values) - matrix.nnz:
        warn(
            f"{edges.place} has {counted(repeats, 'repeated edge')}, whose weights are added up.",
            kind="edges_added",
        )
    require_edges(list(sources[matrix.sum(axis=1) == 0]))
    return replace(Weights.parse(matrix), outcome_labels=sources, diversion_labels=targets)


def read_end(edges: Table, end: str) -> tuple[Ints, pd.Index]:
    """The position of each edge's end among the ids, which are sorted."""
    codes, ids = pd.factorize(edges.text(end), sort=True)
    keys = plain(pd.Series(ids)).str.lower()
    if (alike := keys.duplicated()).any():
        twins = ids[(keys == keys[alike.idxmax()]).to_numpy(bool)]
        warn(
            f"{edges.place} has the {end}s {listing(twins)}, which are taken as different units. "
            "If they are one, spell it in one way.",
            kind="similar_ids",
        )
    return codes, as_index(ids)


def _side(edges: Table, end: str, ids: pd.Index | None, whose: str) -> tuple[Ints, pd.Index]:
    if ids is None:
        return read_end(edges, end)
    remedy = "A source is a unit that is measured, and a target one that is treated."
    return find_ids(edges, end, ids, whose, remedy), ids


def _weights(edges: Table, column: str | None) -> Floats:
    if column is None and not edges.has("weight"):
        if others := [name for name in edges.names if fold(name) not in ENDS]:
            warn(
                f"{edges.place} has no column 'weight', so its edges count equally. If "
                f"{listing(others)} holds weights, name it with {as_flag('weight')}.",
                kind="unweighted_edges",
            )
        return np.ones(len(edges.rows))
    values = edges.numbers(column or "weight")
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        row = edges.rows[bad.argmax()]
        source, target = (edges.text(end)[row] for end in ENDS)
        raise InputError(
            f"{edges.where(row)}: the weight from {source!r} to {target!r} is negative, infinite "
            f"or missing ({counted(int(bad.sum()), 'such edge')}). Give a number of 0 or more."
        )
    return values
