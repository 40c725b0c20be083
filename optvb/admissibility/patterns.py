"""A classical design's assignments, with one standing for all that differ only by swaps.

A stratum's *state* is a table of how many clusters of each type get each arm. A *pattern* says how
many strata of each kind are in each state. Under Bernoulli assignment each cluster is a stratum,
so a pattern is just the count in each arm.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from designs.arrays import Floats, Ints
from designs.structure import Strata
from optvb.admissibility.symmetry import DesignSymmetry

_NEGLIGIBLE = 1e-22
"""All patterns that are less likely than this add up to less than a rounding error."""
_MOST_CELLS = 2**23


class _TooManyError(Exception):
    """The patterns are too many to list."""


@dataclass(frozen=True)
class _Kind:
    """The ways to assign all strata of one kind."""

    clusters: Ints
    """Strata by their clusters, which are in order of type."""
    states: Ints
    """States by types by arms."""
    counts: Ints | None
    """Ways by states: how many strata are in each. For a single stratum, the ways are states."""
    chances: Floats

    def arms(self, ways: Ints) -> Ints:
        """Ways by strata by clusters."""
        state = ways[:, None]
        if self.counts is not None:
            every_state = np.tile(np.arange(len(self.states)), len(ways))
            state = every_state.repeat(self.counts[ways].ravel())
        tables = self.states[state.ravel()]
        every_arm = np.broadcast_to(np.arange(tables.shape[-1]), tables.shape)
        return every_arm.ravel().repeat(tables.ravel()).reshape(len(ways), *self.clusters.shape)


@dataclass(frozen=True)
class Patterns:
    """One assignment of each pattern, built when it is asked for, and the patterns' chances."""

    symmetry: DesignSymmetry
    kinds: list[_Kind]
    ways: Ints
    """Patterns by kinds."""
    chances: Floats

    def __getitem__(self, span: slice) -> Ints:
        ways = self.ways[span]
        arms = np.empty((len(ways), self.symmetry.cluster.max() + 1), dtype=np.int64)
        for kind, way in zip(self.kinds, ways.T, strict=True):
            arms[:, kind.clusters] = kind.arms(way)
        return self.symmetry.assign(arms)


def list_patterns(symmetry: DesignSymmetry, most: int) -> Patterns | None:
    """The patterns, or None if the design is not classical or they number more than `most`."""
    if symmetry.strata is None:
        return None
    members = np.unique(symmetry.cluster, return_index=True)[1]
    types = symmetry.type[members]
    kind_of = symmetry.kind[members]
    order = np.lexsort((types, symmetry.stratum[members], kind_of))
    kinds = []
    ways = _Ways(most)
    try:
        for clusters in np.split(order, np.flatnonzero(np.diff(kind_of[order])) + 1):
            kinds.append(_kind(symmetry.strata, clusters, types, most))
            parent, way = ways.branch(0, len(kinds[-1].chances) - 1)
            ways.extend(parent, way, kinds[-1].chances[way])
    except _TooManyError:
        return None
    return Patterns(symmetry, kinds, ways.rows, ways.chances)


class _Ways:
    """The joint distribution of some counts, built up one count at a time."""

    def __init__(self, most: int) -> None:
        self.most = most
        self.rows: Ints = np.empty((1, 0), dtype=np.int64)
        self.chances: Floats = np.ones(1)

    def branch(self, low: Ints | int, high: Ints | int) -> tuple[Ints, Ints]:
        """Each row's position, beside each value from `low` to `high` of the next count."""
        sizes = np.broadcast_to(high - low + 1, len(self.rows))
        if sizes.sum() > _MOST_CELLS:
            raise _TooManyError
        parent = np.arange(len(sizes)).repeat(sizes)
        return parent, np.arange(len(parent)) - (np.cumsum(sizes) - sizes - low)[parent]

    def extend(self, parent: Ints, values: Ints, conditional: Floats) -> None:
        chances = self.chances[parent] * conditional
        kept = np.flatnonzero(chances > _NEGLIGIBLE)
        if len(kept) > self.most or len(kept) * self.rows.shape[1] > _MOST_CELLS:
            raise _TooManyError
        self.rows = np.column_stack([self.rows[parent[kept]], values[kept]])
        self.chances = chances[kept]


def _kind(strata: Strata, clusters: Ints, types: Ints, most: int) -> _Kind:
    stratum = strata.stratum[clusters]
    clusters = clusters.reshape(-1, np.count_nonzero(stratum == stratum[0]))
    if strata.arm_sizes is None:
        chances = strata.probabilities[clusters[0, 0]]
        states = np.eye(len(chances), dtype=np.int64)[chances > 0, None]
        chances = chances[chances > 0]
    else:
        counts = np.unique(types[clusters[0]], return_counts=True)[1]
        tables = _tables(counts, strata.arm_sizes[stratum[0]], most)
        states = tables.rows.reshape(len(tables.rows), len(counts), -1)
        chances = tables.chances
    if len(clusters) == 1:
        return _Kind(clusters, states, None, chances)
    shared_out = _multinomial(len(clusters), chances, most)
    return _Kind(clusters, states, shared_out.rows, shared_out.chances)


def _tables(counts: Ints, arm_sizes: Ints, most: int) -> _Ways:
    """Tables of types by arms with these margins. Each cell in turn is hypergeometric."""
    ways = _Ways(most)
    arms = len(arm_sizes)
    for row, arm in product(range(len(counts)), range(arms)):
        earlier = ways.rows[:, : row * arms].reshape(len(ways.rows), row, arms)
        places = arm_sizes - earlier.sum(axis=1)
        here = places[:, arm]
        later = places[:, arm + 1 :].sum(axis=1)
        waiting = counts[row] - ways.rows[:, row * arms :].sum(axis=1)
        parent, taken = ways.branch((waiting - later).clip(0), np.minimum(waiting, here))
        log_chances = (
            _log_choose(here[parent], taken)
            + _log_choose(later[parent], waiting[parent] - taken)
            - _log_choose(here + later, waiting)[parent]
        )
        ways.extend(parent, taken, np.exp(log_chances))
    return ways


def _multinomial(total: int, chances: Floats, most: int) -> _Ways:
    """How many of some independent strata are in each state. Each count in turn is binomial."""
    if len(chances) ** 2 > 2 * most:
        raise _TooManyError
    ways = _Ways(most)
    for share in chances / np.cumsum(chances[::-1])[::-1]:
        waiting = total - ways.rows.sum(axis=1)
        parent, taken = ways.branch(waiting if share == 1 else 0, waiting)
        log_chances = (
            _log_choose(waiting[parent], taken)
            + xlogy(taken, share)
            + xlog1py(waiting[parent] - taken, -share)
        )
        ways.extend(parent, taken, np.exp(log_chances))
    return ways


def _log_choose(n: Ints, k: Ints) -> Floats:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
