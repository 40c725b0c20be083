"""Compiled loops of the local search: wedge sampling, and moves judged by their exact gain.

A node is a diversion unit, or a group of them that moves as one. With w_j the weights of node j,
u_C their sum over cluster C, and s_j and s_C the totals of those vectors, the objective is a
multiple of Σ_C (1 + φ)‖u_C‖² − φ s_C². Moving j from A to B adds 2(a_B − a_{A∖j}) to that, where
a_C = (1 + φ) w_j·u_C − φ s_j s_C is its affinity to C. So a move costs the node's degree.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from designs.arrays import Floats, Ints
from designs.compiling import compiled

_VACANT = -1
_ROUNDING = 1e-11
"""A gain below this share of the terms that it is a difference of is no gain."""


class Compressed(NamedTuple):
    """Compressed rows or columns: those of k are `starts[k]` up to `starts[k + 1]`."""

    starts: Ints
    ends: Ints
    weights: Floats


def edges_of(matrix: sparse.csr_array | sparse.csc_array) -> Compressed:
    """A compressed matrix in the types that the loops are compiled for."""
    ends = matrix.indices.astype(np.int32, copy=False)
    return Compressed(matrix.indptr.astype(np.int64), ends, matrix.data)


class Wedges(NamedTuple):
    """Tables for drawing a node of an outcome unit in proportion to its weight."""

    cumulative: Floats
    guide: Ints
    """Where the search of `cumulative` starts, for each of as many equal slices as edges."""


class Clusters(NamedTuple):
    """A clustering and its totals. The entries u_C are in one hash table per outcome unit."""

    of: Ints
    """The cluster of each node."""
    totals: Floats
    """Clusters by s_C, diversion units and edges."""
    starts: Ints
    slots: Floats
    """Rows of a cluster and its weight, side by side so that a look-up reads one cache line."""


@compiled
def fill_wedges(rows: Compressed, wedges: Wedges) -> None:
    cumulative, guide = wedges
    for unit in range(len(rows.starts) - 1):
        start, stop = rows.starts[unit], rows.starts[unit + 1]
        cumulative[start:stop] = np.cumsum(rows.weights[start:stop])
        cumulative[stop - 1] = 1.0
        edge = start
        for piece in range(stop - start):
            while cumulative[edge] <= piece / (stop - start):
                edge += 1
            guide[start + piece] = edge


@compiled
def draw_partners(
    rows: Compressed, columns: Compressed, wedges: Wedges, first: int, uniform: Floats
) -> Ints:
    """For nodes j from `first` on, one node i per row of `uniform[j]`, with chance ∝ (WᵀW)_ij."""
    partners = np.empty(uniform.shape[:2], np.int64)
    for offset in range(len(uniform)):
        start, stop = columns.starts[first + offset], columns.starts[first + offset + 1]
        total = columns.weights[start:stop].sum()
        for trial in range(uniform.shape[1]):
            edge, rest = start, uniform[offset, trial, 0] * total
            while edge < stop - 1 and rest >= columns.weights[edge]:
                rest -= columns.weights[edge]
                edge += 1
            low, high = rows.starts[columns.ends[edge]], rows.starts[columns.ends[edge] + 1]
            partners[offset, trial] = low + int(uniform[offset, trial, 1] * (high - low))
    # The scattered reads have loops of their own, in which the processor can overlap them.
    for offset, trial in np.ndindex(partners.shape):
        partners[offset, trial] = wedges.guide[partners[offset, trial]]
    for offset, trial in np.ndindex(partners.shape):
        edge = partners[offset, trial]
        while wedges.cumulative[edge] < uniform[offset, trial, 1]:
            edge += 1
        partners[offset, trial] = rows.ends[edge]
    return partners


@compiled(inline="always")
def _slot(starts: Ints, slots: Floats, unit: int, cluster: int) -> int:
    """The slot that holds the cluster's weight for an outcome unit, or the vacancy for it."""
    start, stop = starts[unit], starts[unit + 1]
    slot = start + ((((cluster * 2654435761) & 0xFFFFFFFF) * (stop - start)) >> 32)
    while slots[slot, 0] != cluster and slots[slot, 0] != _VACANT:
        slot = slot + 1 if slot + 1 < stop else start
    return slot


@compiled
def tally(rows: Compressed, loads: Floats, clusters: Clusters) -> None:
    """Recompute the totals and tables, which clears rounding error and the slots of past moves."""
    of, totals, starts, slots = clusters
    totals[:] = 0.0
    for node in range(len(of)):
        for kind in range(3):
            totals[of[node], kind] += loads[node, kind]
    for unit in range(len(starts) - 1):
        for slot in range(starts[unit], starts[unit + 1]):
            slots[slot, 0], slots[slot, 1] = _VACANT, 0.0
        for edge in range(rows.starts[unit], rows.starts[unit + 1]):
            cluster = of[rows.ends[edge]]
            slot = _slot(starts, slots, unit, cluster)
            slots[slot, 0] = cluster
            slots[slot, 1] += rows.weights[edge]


@compiled
def move_nodes(
    columns: Compressed,
    loads: Floats,
    clusters: Clusters,
    first: int,
    partners: Ints,
    phi: float,
    caps: Floats,
) -> float:
    """Move each node from `first` on to the best of its partners' clusters, or to one of its own.

    Returns the gain. The clusters must be numbered below the count of nodes, since the rest are
    kept for nodes that leave alone, and a node may be visited only once after each `tally`.
    """
    of, totals, starts, slots = clusters
    gained = 0.0
    for offset in range(len(partners)):
        node = first + offset
        edges = range(columns.starts[node], columns.starts[node + 1])
        home, mass = np.int64(of[node]), loads[node, 0]
        overlap = 0.0
        for edge in edges:
            weight = columns.weights[edge]
            overlap += weight * (slots[_slot(starts, slots, columns.ends[edge], home), 1] - weight)
        staying = (1 + phi) * overlap - phi * mass * (totals[home, 0] - mass)
        best, affinity = np.int64(len(of) + node), 0.0
        for trial in range(partners.shape[1]):
            other = np.int64(of[partners[offset, trial]])
            if other in (home, best):
                continue
            if totals[other, 1] + loads[node, 1] > caps[0]:
                continue
            if totals[other, 2] + loads[node, 2] > caps[1]:
                continue
            overlap = 0.0
            for edge in edges:
                slot = _slot(starts, slots, columns.ends[edge], other)
                overlap += columns.weights[edge] * slots[slot, 1]
            offer = (1 + phi) * overlap - phi * mass * totals[other, 0]
            if offer > affinity:
                best, affinity = other, offer
        if affinity - staying <= _ROUNDING * (1 + phi) * mass * (totals[home, 0] + totals[best, 0]):
            continue
        gained += 2 * (affinity - staying)
        of[node] = best
        for cluster, sign in ((home, -1.0), (best, 1.0)):
            for kind in range(3):
                totals[cluster, kind] += sign * loads[node, kind]
            for edge in edges:
                slot = _slot(starts, slots, columns.ends[edge], cluster)
                slots[slot, 0] = cluster
                slots[slot, 1] += sign * columns.weights[edge]
    return gained
