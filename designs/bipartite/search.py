"""The local search for a clustering of the diversion units. `moves.py` defines its terms."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from designs.arrays import Floats, Ints
from designs.bipartite import moves
from designs.bipartite.columns import compact_columns, pool_columns, renumbered
from designs.memory import require_memory
from designs.progress import progress_bar

_PARTNERS = 4
_BATCH = 2**13
_SLOTS_PER_EDGE = 3
"""In one sweep an edge fills at most two slots: one for the cluster it leaves, one for the next."""
_BYTES_PER_EDGE = 200
_SLOW = 1e-2
"""A sweep that adds less than this share to the gain so far is followed by merges."""
_SETTLED = 1e-4
"""One that adds less than this share, merges included, is fruitless."""


class Level:
    """Nodes that move as wholes, with what a sweep over them needs.

    Args:
        matrix: Outcome units by nodes, with an edge in every column.
        counts: Nodes by their numbers of diversion units and of edges.
    """

    def __init__(self, matrix: sparse.csr_array, counts: Floats) -> None:
        self.matrix, self.size = matrix, matrix.shape[1]
        self.rows, self.columns = moves.edges_of(matrix), moves.edges_of(matrix.tocsc())
        self.loads = np.column_stack([matrix.sum(axis=0), counts])
        # NumPy, unlike Numba, asks for huge pages, which make scattered reads cheaper.
        self.wedges = moves.Wedges(np.empty(matrix.nnz), np.empty_like(self.rows.ends))
        moves.fill_wedges(self.rows, self.wedges)
        starts = _SLOTS_PER_EDGE * self.rows.starts
        totals, slots = np.empty((2 * self.size, 3)), np.empty((starts[-1], 2))
        self.clusters = moves.Clusters(np.arange(self.size, dtype=np.int32), totals, starts, slots)

    def sweep(
        self, phi: float, caps: Floats, rng: np.random.Generator, batch: int = _BATCH
    ) -> Iterator[float]:
        """Offer every node one move, and yield the gain of each batch of nodes."""
        moves.tally(self.rows, self.loads, self.clusters)
        for first in range(0, self.size, batch):
            uniform = rng.random((min(batch, self.size - first), _PARTNERS, 2))
            partners = moves.draw_partners(self.rows, self.columns, self.wedges, first, uniform)
            yield moves.move_nodes(
                self.columns, self.loads, self.clusters, first, partners, phi, caps
            )
        self.clusters.of[:] = renumbered(self.clusters.of)[0]

    def contracted(self) -> "Level":
        """The level whose nodes are this one's clusters, so that its moves are merges."""
        of = self.clusters.of
        counts = np.column_stack([np.bincount(of, load) for load in self.loads.T[1:]])
        return Level(pool_columns(self.matrix, of, len(counts)), counts)


@dataclass(frozen=True)
class Search:
    """The settings of a search."""

    caps: Floats
    """The most diversion units, and the most edges, that a cluster may have."""
    max_sweeps: int
    seed: int
    progress: bool

    def run(self, matrix: sparse.csr_array, phi: float) -> tuple[Ints, Floats]:
        """Clusters numbered from 0, and the objective over p(1 − p) before and after each sweep."""
        work = f"Clustering a graph with {matrix.nnz:,} edges"
        require_memory(_BYTES_PER_EDGE * matrix.nnz, work, "Drop the lightest edges.")
        rng = np.random.default_rng(self.seed)
        # Units are visited by outcome unit, in a shuffled order, so that they share its tables.
        visited, order = compact_columns(matrix[rng.permutation(matrix.shape[0])])
        level = Level(visited, np.column_stack([np.ones(len(order)), np.bincount(visited.indices)]))
        history = self._climb(level, phi, rng)
        clusters = len(order) + np.arange(matrix.shape[1])  # a unit with no edge stays alone
        clusters[order] = level.clusters.of
        return renumbered(clusters)[0], np.array(history)

    def _climb(self, level: Level, phi: float, rng: np.random.Generator) -> list[float]:
        squares, masses = np.sum(level.rows.weights**2), np.sum(level.loads[:, 0] ** 2)
        history = [(1 + phi) * squares - phi * masses]
        # On a small graph one sweep makes too few proposals to show that none would gain.
        fruitless, patience = 0, min(1 + 2000 // level.size, 10)
        with progress_bar(1, f"Clustering, phi = {phi:.3g}", self.progress) as bar:
            while len(history) <= self.max_sweeps and fruitless < patience:
                gain = sum(level.sweep(phi, self.caps, rng))
                so_far = history[-1] + gain - history[0]
                if gain <= _SLOW * so_far:
                    gain += self._merge(level, phi, rng)
                fruitless = fruitless + 1 if gain <= _SETTLED * so_far else 0
                history.append(history[-1] + gain)
                # Gains shrink about geometrically, so their logarithm tracks the time that is left.
                settled = math.log(gain / max(so_far, gain), _SETTLED) if gain else 1
                bar.update(min(max(settled, len(history) / self.max_sweeps, bar.n), 1) - bar.n)
        return history

    def _merge(self, level: Level, phi: float, rng: np.random.Generator) -> float:
        """Let whole clusters move, which frees those that no single move would join."""
        coarse = level.contracted()
        gain = sum(coarse.sweep(phi, self.caps, rng))
        level.clusters.of[:] = coarse.clusters.of[level.clusters.of]
        return gain
