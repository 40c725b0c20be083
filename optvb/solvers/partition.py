"""Cut the pairs of Ω into patches that are small and share few entries."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from designs.arrays import Floats, Ints

PATCH_ORDER = 220
"""About how many entries have their home in one patch."""
_LARGEST_PATCH = 500
_CROWDED = 20
"""More pairs than this for each entry mark a solid block of Ω, as a large cluster has."""


def partition(rows: Ints, columns: Ints, heft: Floats) -> list[Ints]:
    """Groups of pairs. A pair goes with its heavier entry, whose pairs gain most from sharing."""
    if not len(rows):
        return []
    owner = np.where(heft[rows] >= heft[columns], rows, columns)
    order = np.argsort(owner, kind="stable")
    groups = groups_of(order, neighborhoods(rows, columns, PATCH_ORDER)[owner[order]])
    return [small for group in groups for small in _halved(group, rows, columns)]


def groups_of(items: Ints, labels: Ints) -> list[Ints]:
    """The items that have each label, in their order."""
    order = np.argsort(labels, kind="stable")
    return np.split(items[order], np.flatnonzero(np.diff(labels[order])) + 1) if len(items) else []


def neighborhoods(rows: Ints, columns: Ints, size: int) -> Ints:
    """A part for each entry, by cutting the graph of Ω into parts of about this size."""
    used, ends = np.unique(np.r_[rows, columns], return_inverse=True)
    parts = np.zeros(used[-1] + 1, np.int64)
    if len(used) > size:
        edges = np.ones(len(ends), bool), (ends, np.roll(ends, len(rows)))
        parts[used] = _cut(sparse.csr_array(edges, (len(used),) * 2), size)
    return parts


def _cut(graph: sparse.csr_array, size: int) -> Ints:
    """By METIS where it is installed, and otherwise by merging neighbours."""
    # These load numba, which small problems do without.
    from designs.cutting import metis_parts
    from optvb.solvers.merging import merged_parts

    parts = metis_parts(graph, -(-graph.shape[0] // size))
    if parts is None:
        return merged_parts(graph, size * 5 // 4)  # few parts reach their limit
    return parts


def _halved(group: Ints, rows: Ints, columns: Ints) -> Iterator[Ints]:
    sides = rows[group], columns[group]
    distinct = [np.unique(side) for side in sides]
    if (order := len(np.union1d(*distinct))) <= _LARGEST_PATCH:
        yield group
        return
    if len(group) > _CROWDED * order:  # square tiles, since cutting by owner would end in stars
        group = group[np.argsort(sides[len(distinct[0]) < len(distinct[1])], kind="stable")]
    for half in np.array_split(group, 2):
        yield from _halved(half, rows, columns)
