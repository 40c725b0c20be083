"""Divide a network into a given number of clusters, with few ties between them."""

import heapq
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from designs.arrays import Ints
from designs.compiling import compiled
from designs.cutting import grown_parts, metis_parts
from designs.errors import InputError, counted
from designs.exposures.graphs import as_adjacency, is_edge_table
from designs.frames import as_pandas
from designs.inputs import as_count

_SMALLEST_FOR_METIS = 8
"""With fewer units for each cluster, METIS leaves many clusters empty and prints complaints."""
_HEADROOM = 1.5
"""How far above the mean size a cluster may grow. Few clusters reach their limit."""
_MOST_SWEEPS = 10


def graph_clusters(graph: Any, count: int, *, rng: Any = None) -> pd.Series | Ints:
    """Divide a network into clusters of similar sizes, with few ties between them.

    When whole clusters are assigned, many units share their arm with all of their neighbours,
    which is what a global effect needs. Fewer clusters cut fewer ties, but leave fewer degrees of
    freedom. `optvb.plan` chooses their number.

    Parameters
    ----------
    graph : networkx graph, adjacency matrix or table of edges
        The network, in any form that `NeighborExposure` takes. It need not be connected. The
        directions and weights of ties are ignored. A table of edges lists only the units that have
        a tie, so give a graph or a matrix if some have none.
    count : int
        The number of clusters. None of them is empty.
    rng : int or numpy.random.Generator, optional
        The seed of the search.

    Returns
    -------
    Series or ndarray
        Each unit's cluster, from 0 to `count` − 1. It is a Series if the graph labels its units.

    Notes
    -----
    The clusters are those of METIS (Karypis and Kumar 1998). Where METIS is not installed, as on
    Windows and ARM Linux, and for clusters of fewer than 8 units on average, they come from
    merging neighbours. So the same seed can give other clusters on another platform: keep the
    clusters themselves, and not only the seed. Either way, units then move to the cluster that
    holds most of their neighbours, as far as the sizes allow.

    Examples
    --------
    >>> import designs, networkx as nx
    >>> clusters = designs.graph_clusters(nx.ring_of_cliques(3, 4), 3, rng=0)
    >>> clusters.tolist()
    [0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2]
    >>> design = designs.Clustered(clusters, designs.Bernoulli(3, 0.5))
    """
    count = as_count(count, "count", 1)
    ties, labels = _mutual_ties(graph)
    n = ties.shape[0]
    if count > n:
        raise InputError(
            f"{counted(n, 'unit')} cannot fill {counted(count, 'cluster')}. Ask for at most {n:,}."
        )
    parts = _numbered(_cut(ties, count, np.random.default_rng(rng)))
    found = parts.max() + 1
    if found > count:
        parts = _joined(ties, parts, count)
    elif found < count:
        parts = _divided(ties, parts, count)
    _move_to_neighbors(ties.indptr.astype(np.int64), ties.indices.astype(np.int64), parts)
    clusters = _numbered(parts)
    return clusters if labels is None else pd.Series(clusters, labels, name="cluster")


def _mutual_ties(graph: Any) -> tuple[sparse.csr_array, pd.Index | None]:
    """A symmetric adjacency matrix, and the units' labels."""
    table = as_pandas(graph, "graph")
    if is_edge_table(table):  # listing a tie once is no mistake here, and needs no warning
        backwards = table.rename(columns={"source": "target", "target": "source"})
        graph = pd.concat([table, backwards])
    adjacency, labels = as_adjacency(graph)
    ties = adjacency.maximum(adjacency.T).tocsr()
    ties.sort_indices()
    return ties, labels


def _numbered(parts: Ints) -> Ints:
    """The same parts, numbered from 0 in the order of their first units."""
    return pd.factorize(parts)[0].astype(np.int64)


def _cut(ties: sparse.csr_array, count: int, rng: np.random.Generator) -> Ints:
    """About `count` parts."""
    n = ties.shape[0]
    if count == 1:
        return np.zeros(n, np.int64)
    # Both methods break ties by position, so the seed acts through the order of the units.
    order = rng.permutation(n)
    shuffled = ties[order][:, order]
    parts = metis_parts(shuffled, count) if n >= _SMALLEST_FOR_METIS * count else None
    if parts is None:
        parts = grown_parts(shuffled, int(_HEADROOM * n / count))
    return parts[np.argsort(order)]


def _joined(ties: sparse.csr_array, parts: Ints, count: int) -> Ints:
    """Join the smallest part to another, until `count` are left.

    It joins the part with which its ties are densest, among those that have room for it. If there
    is none, it joins the next smallest.
    """
    sizes = np.bincount(parts).tolist()
    largest = 2 * len(parts) / count
    links = _links(ties, parts)
    queue = [(size, part) for part, size in enumerate(sizes)]
    heapq.heapify(queue)

    def smallest() -> int:
        while True:
            size, part = heapq.heappop(queue)
            if size == sizes[part]:  # otherwise the part has since grown, or joined another
                return part

    moves = []
    for _ in range(len(sizes) - count):
        part = smallest()
        density = {
            other: number / sizes[other]
            for other, number in links[part].items()
            if sizes[other] + sizes[part] <= largest
        }
        host = max(density, key=density.__getitem__) if density else smallest()
        for other, number in links[part].items():
            del links[other][part]
            if other != host:
                links[host][other] = links[other][host] = links[host].get(other, 0) + number
        sizes[host] += sizes[part]
        sizes[part] = 0
        heapq.heappush(queue, (sizes[host], host))
        moves.append((part, host))
    final = np.arange(len(sizes))
    for part, host in reversed(moves):
        final[part] = final[host]
    return final[parts]


def _links(ties: sparse.csr_array, parts: Ints) -> list[dict[int, float]]:
    """For each part, its number of ties with each other part."""
    first, second = (parts[ends] for ends in ties.nonzero())
    apart = first != second
    shape = (parts.max() + 1,) * 2
    between = sparse.csr_array((np.ones(apart.sum()), (first[apart], second[apart])), shape).tolil()
    return [dict(zip(*row, strict=True)) for row in zip(between.rows, between.data, strict=True)]


def _divided(ties: sparse.csr_array, parts: Ints, count: int) -> Ints:
    """Divide the largest parts evenly, until there are `count`."""
    sizes = np.bincount(parts)
    pieces = np.ones(len(sizes), np.int64)
    queue = [(-float(size), part) for part, size in enumerate(sizes)]
    heapq.heapify(queue)
    for _ in range(count - len(sizes)):
        _, part = heapq.heappop(queue)
        pieces[part] += 1
        heapq.heappush(queue, (-sizes[part] / pieces[part], part))
    # This order keeps neighbours close together, so that cutting across it cuts few ties.
    order = reverse_cuthill_mckee(ties, symmetric_mode=True)
    place = np.empty(len(parts), np.int64)
    place[order] = pd.Series(parts[order]).groupby(parts[order]).cumcount().to_numpy()
    first_piece = np.cumsum(pieces) - pieces
    return first_piece[parts] + place * pieces[parts] // sizes[parts]


@compiled
def _move_to_neighbors(starts: Ints, neighbors: Ints, parts: Ints) -> None:
    """Move each unit to the part that holds most of its neighbours, in place.

    No part grows past its limit or shrinks below half of the mean size, so none becomes empty.
    """
    sizes = np.bincount(parts)
    mean = len(parts) / np.count_nonzero(sizes)
    votes = np.zeros(len(sizes), np.int64)
    for _ in range(_MOST_SWEEPS):
        moved = False
        for unit in range(len(parts)):
            own = parts[unit]
            if sizes[own] - 1 < mean / 2:
                continue
            for tie in range(starts[unit], starts[unit + 1]):
                votes[parts[neighbors[tie]]] += 1
            best = own
            for tie in range(starts[unit], starts[unit + 1]):
                part = parts[neighbors[tie]]
                if votes[part] > votes[best] and sizes[part] + 1 <= _HEADROOM * mean:
                    best = part
            for tie in range(starts[unit], starts[unit + 1]):
                votes[parts[neighbors[tie]]] = 0
            if best != own:
                parts[unit] = best
                sizes[own] -= 1
                sizes[best] += 1
                moved = True
        if not moved:
            break
