"""Cut a graph into parts with few ties between them: by METIS, or by merging neighbours.

METIS has wheels only on some platforms, and merging stands in for it on the others.
"""

import numpy as np
from scipy import sparse

from designs.arrays import Ints
from designs.compiling import compiled

_GROWTH = 1.5


def metis_parts(graph: sparse.csr_array, count: int) -> Ints | None:
    """A part for each vertex of a symmetric graph, or None where METIS is not installed.

    The `count` parts have about equal sizes, but some may be empty.
    """
    try:
        import pymetis
    except ImportError:
        return None
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    return np.asarray(pymetis.part_graph(count, adjacency, options=pymetis.Options(seed=0))[1])


def grown_parts(graph: sparse.csr_array, largest: int) -> Ints:
    """A part for each vertex of a symmetric graph, with at most `largest` vertices in a part.

    Every vertex starts as a part. In each round the parts with the densest ties between them
    merge, up to a size that grows from round to round.
    """
    parts = np.arange(graph.shape[0])
    sizes = np.ones(len(parts), np.int64)
    ties = sparse.triu(graph, 1, "coo").astype(float)
    limit = 1
    while limit < largest:
        limit = min(int(_GROWTH * limit) + 1, largest)
        density = ties.data / (sizes[ties.row] * sizes[ties.col])
        order = np.argsort(-density, kind="stable")
        first, second = (ends[order].astype(np.int64) for ends in ties.coords)
        _, merged = np.unique(_merge(first, second, sizes.copy(), limit), return_inverse=True)
        parts = merged[parts]
        sizes = np.bincount(parts)
        ties = _between(merged[ties.row], merged[ties.col], ties, len(sizes))
    return parts


def _between(first: Ints, second: Ints, ties: sparse.coo_array, count: int) -> sparse.coo_array:
    """The total weight of the ties between each two parts."""
    apart = first != second
    ends = np.minimum(first, second)[apart], np.maximum(first, second)[apart]
    return sparse.csr_array((ties.data[apart], ends), (count, count)).tocoo()


@compiled
def _merge(first: Ints, second: Ints, sizes: Ints, limit: int) -> Ints:
    """Merge along each tie in turn, if the result is within the limit. Returns each leader."""
    leader = np.arange(len(sizes))
    for tie in range(len(first)):
        kept = _leader_of(first[tie], leader)
        joining = _leader_of(second[tie], leader)
        if kept != joining and sizes[kept] + sizes[joining] <= limit:
            leader[joining] = kept
            sizes[kept] += sizes[joining]
    for part in range(len(sizes)):
        leader[part] = _leader_of(part, leader)
    return leader


@compiled
def _leader_of(part: int, leader: Ints) -> int:
    while leader[part] != part:
        leader[part] = leader[leader[part]]
        part = leader[part]
    return part
