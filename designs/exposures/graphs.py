"""Read a graph, in any accepted form, as a sparse adjacency matrix."""

from collections.abc import Iterable
from itertools import chain
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from designs.arrays import Ints
from designs.errors import InputError
from designs.inputs import as_floats, match_labels


def as_adjacency(graph: Any) -> tuple[sparse.csr_array, pd.Index | None]:
    """Ones at (i, j) where i is exposed to j, with no self-loops, and the nodes' labels."""
    labels = None
    if hasattr(graph, "adj") and hasattr(graph, "is_directed"):
        matrix, labels = _from_networkx(graph)
    elif sparse.issparse(graph):
        matrix = graph
    elif isinstance(graph, pd.DataFrame) and graph.shape[0] == graph.shape[1]:
        labels = graph.index
        columns = match_labels(graph.columns, labels, "The adjacency matrix's header")
        matrix = as_floats(graph, "graph")[:, columns]
    else:
        matrix = as_floats(graph, "graph")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(
            f"graph has shape {matrix.shape}. Give a networkx graph or a square adjacency matrix; "
            "for a table of edges, use networkx.from_pandas_edgelist and add the isolated units."
        )
    entries = sparse.coo_array(matrix)
    if not np.isfinite(entries.data).all():
        raise InputError("The adjacency matrix has missing or infinite entries. Use 0 for no edge.")
    edge = (entries.data != 0) & (entries.row != entries.col)
    adjacency = sparse.csr_array((edge, (entries.row, entries.col)), shape=matrix.shape)
    adjacency.eliminate_zeros()
    adjacency.data = adjacency.data.astype(np.float32)
    return adjacency, labels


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
