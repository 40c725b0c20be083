"""Which units' exposures are one and the same event, decided by logic alone.

Under cluster randomization an exposure is a function of the arms of a few clusters. Two units are
*twins* at a level if that function is the same: the same clusters matter, with the same truth
table. How many neighbours a unit has in each cluster need not agree.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from designs.arrays import Bools, Ints, one_hot
from designs.exposures.rules import Rules
from designs.inputs import joint_codes
from designs.structure import Strata

_LONGEST_TABLE = 512
"""A unit whose clusters can be assigned in more ways than this is given no twin."""
_CHUNK_ROWS = 2**12


def twin_events(
    adjacency: sparse.csr_array,
    strata: Strata,
    rules_for: Callable[[int, Ints], Rules],
    events: Ints,
) -> Ints:
    """A number for each event, from 0 up in order of appearance, that only twins share."""
    if np.bincount(strata.cluster).max() == 1:
        return np.arange(len(events))
    arms = strata.probabilities.shape[1]
    membership = one_hot(strata.cluster, len(strata.stratum))
    # As in `tallying`: twice the neighbours in a cluster, plus one if the unit itself is there.
    ties = sparse.csr_array(2 * (adjacency @ membership) + membership, dtype=np.int64)
    ties.sort_indices()
    level, unit = np.divmod(events, len(strata.cluster))
    widths = np.diff(ties.indptr)[unit]
    widest = min(int(np.log(_LONGEST_TABLE + 0.5) / np.log(arms)), widths.max())
    table = -1 - np.arange(len(events))
    clusters = np.full((len(events), widest), -1, np.int32)
    known: dict[bytes, int] = {}
    for width in np.unique(widths[widths <= widest]):
        chosen = np.flatnonzero(widths == width)
        at = ties.indptr[unit[chosen], None] + np.arange(width)
        case = joint_codes(level[chosen], *ties.data[at].T)
        first = np.unique(case, return_index=True)[1]
        numbers, matters = [], []
        for part in np.split(first, range(_CHUNK_ROWS, len(first), _CHUNK_ROWS)):
            truth = _truth_tables(ties.data[at[part]], level[chosen[part]], arms, rules_for)
            shortened, relevant = _without_idle_clusters(truth, arms, width)
            numbers += [known.setdefault(bytes(row).rstrip(b"\0"), len(known)) for row in shortened]
            matters.append(relevant)
        table[chosen] = np.array(numbers)[case]
        clusters[chosen, :width] = np.where(np.vstack(matters)[case], ties.indices[at], -1)
    clusters.sort(axis=1)
    return joint_codes(level, table, *clusters.T)


def _assignments(arms: int, width: int) -> Ints:
    """Every way to assign some clusters, one a column. The first cluster changes fastest."""
    return np.arange(arms**width) // arms ** np.arange(width)[:, None] % arms


def _truth_tables(
    ties: Ints, level: Ints, arms: int, rules_for: Callable[[int, Ints], Rules]
) -> Bools:
    """For each row of ties, whether each assignment of its clusters gives that row's level."""
    assignments = _assignments(arms, ties.shape[1])
    neighbors = ties // 2
    own = (ties % 2) @ assignments
    rules = rules_for(arms, neighbors.sum(axis=1))
    counts = [neighbors @ tally[assignments] for tally in rules.tallies]
    truth = np.zeros(own.shape, dtype=bool)
    for rule in np.flatnonzero(np.isin(rules.level, level)):
        fits = rules.own[rule][own] & (level == rules.level[rule])[:, None]
        for count, low, high in zip(counts, rules.low[rule], rules.high[rule], strict=True):
            fits &= (low[:, None] <= count) & (count <= high[:, None])
        truth |= fits
    return truth


def _without_idle_clusters(truth: Bools, arms: int, width: int) -> tuple[Ints, Bools]:
    """The tables over only the clusters that can change them, as packed bits; and which do."""
    relevant = np.empty((len(truth), width), dtype=bool)
    for cluster in range(width):
        by_arm = truth.reshape(len(truth), -1, arms, arms**cluster)
        relevant[:, cluster] = (by_arm != by_arm[:, :, :1]).any(axis=(1, 2, 3))
    places = relevant * arms ** np.maximum(relevant.cumsum(axis=1) - 1, 0)
    shortened = np.zeros_like(truth)
    np.put_along_axis(shortened, places @ _assignments(arms, width), truth, axis=1)
    return np.packbits(shortened, axis=1), relevant
