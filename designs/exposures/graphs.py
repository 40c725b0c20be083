"""Read a graph, in any accepted form, as a sparse adjacency matrix."""

from collections.abc import Iterable
from itertools import chain
from numbers import Integral, Number
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from designs.arrays import Ints
from designs.errors import InputError, counted, listing, warn
from designs.frames import as_pandas
from designs.inputs import as_floats, match_labels
from designs.precision import warn_if_rounded

_ENDS = {"source", "target"}


def as_adjacency(graph: Any) -> tuple[sparse.csr_array, pd.Index | None]:
    """Ones at (i, j) where i is exposed to j, with no self-loops, and the nodes' labels.

    In every form, a tie of weight 0 is none, and any other weight counts as one whole tie.
    """
    labels = None
    table = as_pandas(graph, "graph")
    if is_graph(graph):
        matrix, labels = _from_networkx(as_networkx(graph))
    elif is_edge_table(table):
        matrix, labels = _from_edges(table)
    elif sparse.issparse(graph):
        matrix = graph
    elif isinstance(graph, pd.DataFrame) and graph.shape[0] == graph.shape[1]:
        labels = graph.index
        columns = match_labels(graph.columns, labels, "The adjacency matrix's header")
        matrix = as_floats(graph, "graph")[:, columns]
    else:
        matrix = as_floats(table, "graph")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(
            f"graph has shape {matrix.shape}. Give a networkx graph, a square adjacency matrix, "
            "or a table of edges with the columns source and target."
        )
    entries = sparse.coo_array(matrix)
    if not np.isfinite(entries.data).all():
        raise InputError("The adjacency matrix has missing or infinite entries. Use 0 for no edge.")
    edge = (entries.data != 0) & (entries.row != entries.col)
    adjacency = sparse.csr_array((edge, (entries.row, entries.col)), shape=matrix.shape)
    adjacency.eliminate_zeros()
    adjacency.data = adjacency.data.astype(np.float32)
    return adjacency, labels


def is_edge_table(table: object) -> bool:
    """Whether `table` is a pandas DataFrame with a row for each edge."""
    if not isinstance(table, pd.DataFrame):
        return False
    return set(table.columns) >= _ENDS and "source" not in table.index


def with_isolated(
    adjacency: sparse.csr_array, labels: pd.Index, units: pd.Index
) -> tuple[sparse.csr_array, pd.Index]:
    """The graph on `units`, of which those that `labels` lacks have no ties."""
    everyone = labels.append(units.difference(labels, sort=False))
    order = match_labels(everyone, units, "The table of edges")
    padded = adjacency.copy()
    padded.resize(len(everyone), len(everyone))
    return padded[order][:, order], units


def is_graph(data: object) -> bool:
    """Whether `data` is an object of some library for graphs."""
    return any(hasattr(type(data), member) for member in ("is_directed", "edge_list", "isDirected"))


def as_networkx(graph: Any) -> Any:
    """A graph of networkx or igraph as one of networkx, without its ties of weight 0."""
    if hasattr(graph, "to_networkx") and hasattr(graph, "vs"):
        count = graph.vcount()
        named = "name" in graph.vs.attributes()
        graph = graph.to_networkx(**{"vertex_attr_hashable": "name"} if named else {})
        if len(graph) < count:
            raise InputError("Some vertices of the graph share a name. Give each its unit's id.")
    if not hasattr(graph, "adjacency"):
        raise InputError(
            f"A {type(graph).__name__} cannot be read. Give a graph of networkx or igraph, or a "
            "table of edges with the columns source and target."
        )
    if not any(chain.from_iterable(near.values() for _, near in graph.adjacency())):
        return graph  # no tie has attributes, which is quick to see
    keys = {"keys": True} if graph.is_multigraph() else {}
    empty = [tie[:-1] for tie in graph.edges(data="weight", **keys) if _is_zero(tie[-1])]
    if empty:
        graph = graph.copy()
        graph.remove_edges_from(empty)
    return graph


def _is_zero(weight: object) -> bool:
    return isinstance(weight, Number | np.bool_) and weight == 0


def _from_edges(table: pd.DataFrame) -> tuple[sparse.coo_array, pd.Index]:
    """The units are the ids that occur, in ascending order. A source is exposed to its target."""
    ends = pd.concat([table["source"], table["target"]]).to_numpy()
    codes, ids = pd.factorize(ends, sort=True)
    if (codes < 0).any():
        rows = listing(table.index[(codes < 0).reshape(2, -1).any(axis=0)])
        raise InputError(
            f"The edge table lacks an end in row {rows}. Give both ends of every edge."
        )
    warn_if_rounded(ids, "The edge table")
    sources, targets = codes.reshape(2, -1)
    ties = sources != targets
    if "weight" in table.columns:
        ties &= as_floats(table["weight"], "The edge table's weight column") != 0
    pattern = ties[ties], (sources[ties], targets[ties])
    matrix = sparse.csr_array(pattern, shape=(len(ids), len(ids)))
    if matrix.nnz > 1 and not matrix.multiply(matrix.T).nnz:
        warn(
            f"The edge table has {counted(matrix.nnz, 'edge')}, and none is listed in both "
            "directions. Each is taken to expose its source only. If they are mutual ties, list "
            "each in both directions.",
            kind="ties_listed_once",
        )
    return matrix.tocoo(), pd.Index(ids, tupleize_cols=False).infer_objects()


def _from_networkx(graph: Any) -> tuple[sparse.coo_array, pd.Index]:
    """Streams the edges into arrays; networkx's own converter holds a tuple for each."""
    nodes = list(graph)
    if not (n := len(nodes)):
        raise InputError("The graph has no nodes. Add one node for each unit.")
    # Numbered nodes go in ascending order, in whatever order edges happened to add them.
    numbered = all(issubclass(kind, Integral) for kind in set(map(type, nodes)))
    if numbered:
        nodes.sort()
    are_positions = numbered and (nodes[0], nodes[-1]) == (0, n - 1)
    position = {} if are_positions else dict(zip(nodes, range(n), strict=True))

    def positions(names: Iterable[Any]) -> Ints:
        return np.fromiter(names if are_positions else map(position.__getitem__, names), np.int32)

    degrees = np.fromiter((len(near) for _, near in graph.adjacency()), np.int32, n)
    sources = np.repeat(positions(node for node, _ in graph.adjacency()), degrees)
    targets = positions(chain.from_iterable(near for _, near in graph.adjacency()))
    matrix = sparse.coo_array((np.ones(len(sources), bool), (sources, targets)), shape=(n, n))
    return matrix, pd.Index(np.arange(n) if are_positions else nodes, tupleize_cols=False)
