"""The moments of linear exposures under a design: in closed form, enumerated or simulated."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from designs.arrays import Floats, Ints
from designs.bipartite.columns import compact_columns, pool_columns
from designs.bipartite.covariance import Covariance
from designs.bipartite.moves import Compressed, edges_of
from designs.compiling import compiled
from designs.design import Design
from designs.errors import InputError, listing
from designs.inputs import unit_names
from designs.memory import require_memory
from designs.messages import option
from designs.structure import Strata
from designs.sweep import Sweep

_PAIRS_AT_ONCE = 2**19
_DRAWS_IN_CACHE = 512
_CONSTANT = 1e-20
"""The variance that rounding error alone can give to an exposure."""


class Marginals(NamedTuple):
    """The mean and variance of each exposure."""

    mean: Floats
    variance: Floats


class PairBlock(NamedTuple):
    """Some pairs i ≤ j, with the moments of their standardized exposures a and b."""

    first: Ints
    second: Ints
    moments: Floats
    """The rows E[ab], E[a²b], E[ab²] and E[a²b²]."""


@dataclass(frozen=True)
class PairMoments:
    """What plain ERL needs to know of the exposures' distribution."""

    marginals: Marginals
    """Exact wherever the design is classical."""
    standardization: Marginals
    """Those that the pairs' moments belong to: from the same draws, if those are simulated."""
    blocks: list[Callable[[], PairBlock]]
    """The pairs whose exposures may be dependent, made a block at a time to bound the memory."""
    method: str
    draws: int | None = None
    seed: int | None = None


@dataclass(frozen=True)
class Spread:
    """The exposures' first and second moments, which are all that the adjusted estimator needs."""

    marginals: Marginals
    covariance: Covariance
    weights: sparse.csr_array
    """Outcome units by diversion units."""
    method: str = "closed_form"
    draws: int | None = None
    seed: int | None = None
    clusters: tuple[sparse.csr_array, Strata] | None = None
    """The weights on the clusters and how those are assigned, if `realized` needs them."""

    def realized(self, assignment: Ints) -> Covariance:
        """The covariance, with each cluster's squared deviation from its chance as its variance.

        The rarer arm then counts for more, as it does in the estimate. That matters where the
        arms' outcomes vary differently. At chances of one half it changes nothing.
        """
        if self.clusters is None:
            return self.covariance
        pooled, strata = self.clusters
        p = strata.probabilities[:, 1]
        treated = np.zeros(len(p))
        treated[strata.cluster] = assignment
        return _of_deviations(pooled, strata, (treated - p) ** 2)


def exposure_moments(
    design: Design,
    weights: sparse.csr_array,
    labels: pd.Index | None,
    plan: Callable[[Design], Sweep],
) -> PairMoments:
    """The moments, or an error that names the outcome units whose exposure is constant."""
    design, weights = _of_clusters(design, weights)
    if (strata := design.structure.classical) is None:
        return _by_sweep(plan(design), weights, labels)
    pooled, marginals = _classical(weights, strata, labels)
    if strata.arm_sizes is None:
        return _in_closed_form(pooled, strata.probabilities[:, 1], marginals)
    ties = pool_columns(pooled, strata.stratum, len(strata.arm_sizes))
    return _by_sweep(plan(design), weights, labels, ties, marginals)


def exposure_spread(
    design: Design,
    weights: sparse.csr_array,
    labels: pd.Index | None,
    plan: Callable[[Design], Sweep],
) -> Spread:
    """Likewise, and in closed form for every classical design."""
    if (strata := design.structure.classical) is None:
        design, pooled = _of_clusters(design, weights)
        sweep = plan(design)
        values, chances, marginals = _centred(sweep, pooled, labels)
        values *= np.sqrt(chances)
        covariance = Covariance(values, np.ones(len(chances)))
        method = "simulation" if sweep.draws else "enumeration"
        return Spread(marginals, covariance, weights, method, sweep.draws, sweep.rng)
    pooled, marginals = _classical(weights, strata, labels)
    covariance = _of_deviations(pooled, strata, strata.probabilities.prod(axis=1))
    is_even = np.isin(strata.probabilities, (0, 0.5, 1)).all()
    return Spread(marginals, covariance, weights, clusters=None if is_even else (pooled, strata))


def _of_deviations(pooled: sparse.csr_array, strata: Strata, squares: Floats) -> Covariance:
    """The form Σ_k squares_k R_k², where R_k is the sum of a vector over the edges of cluster k.

    Fixed counts take each stratum's mean out of the R_k, which costs it a degree of freedom.
    """
    if strata.arm_sizes is None:
        return Covariance(sparse.csr_array(pooled * np.sqrt(squares)), np.ones(len(squares)))
    sizes = strata.arm_sizes.sum(axis=1)
    squares = squares * (sizes / np.maximum(sizes - 1, 1))[strata.stratum]
    totals = np.bincount(strata.stratum, squares, len(sizes))[strata.stratum]

    def by_stratum(factors: Floats) -> sparse.csr_array:
        return pool_columns(sparse.csr_array(pooled * factors), strata.stratum, len(sizes))

    # Centring at the weighted mean is one column less, and moving to the plain mean one more.
    shares = squares / np.where(totals > 0, totals, 1)
    gaps = shares - 1 / sizes[strata.stratum]
    gaps[np.abs(gaps) < 1e-12 * shares] = 0
    means = by_stratum(shares * np.sqrt(totals))
    moves = by_stratum(gaps * np.sqrt(totals))
    factor = sparse.csr_array(sparse.hstack([pooled * np.sqrt(squares), means, moves]))
    return Covariance(factor, np.repeat([1.0, -1.0, 1.0], [len(squares), len(sizes), len(sizes)]))


def _of_clusters(design: Design, weights: sparse.csr_array) -> tuple[Design, sparse.csr_array]:
    """The design over the clusters, so that a draw costs those and not their members."""
    while grouping := design.structure.grouping:
        weights = pool_columns(weights, grouping.groups.codes, grouping.design.n)
        design = grouping.design
    return design, weights


def _classical(
    weights: sparse.csr_array, strata: Strata, labels: pd.Index | None
) -> tuple[sparse.csr_array, Marginals]:
    """The weights on the clusters whose arm is random, and the exact marginals."""
    p = strata.probabilities[:, 1]
    pooled = pool_columns(weights, strata.cluster, len(p))
    mean = pooled @ p
    pooled.data *= (p * (1 - p) > 0)[pooled.indices]  # a cluster whose arm is certain ties nobody
    pooled.eliminate_zeros()
    marginals = Marginals(mean, _classical_variance(pooled, strata))
    _require_variation(marginals, labels, "under this design")
    return pooled, marginals


def _classical_variance(pooled: sparse.csr_array, strata: Strata) -> Floats:
    spread = strata.probabilities.prod(axis=1)
    if strata.arm_sizes is None:
        return pooled.power(2) @ spread
    sizes = strata.arm_sizes.sum(axis=1)
    scale = strata.arm_sizes.prod(axis=1) / np.maximum(sizes * (sizes - 1), 1)
    squares = pooled.power(2) @ scale[strata.stratum]
    totals = pool_columns(pooled, strata.stratum, len(sizes))
    variance = squares - totals.power(2) @ (scale / sizes)
    return np.where(variance > 1e-10 * squares, variance, 0.0)


def _require_variation(marginals: Marginals, labels: pd.Index | None, where: str) -> None:
    if (constant := np.flatnonzero(marginals.variance <= _CONSTANT)).size:
        raise InputError(
            f"The exposure of outcome unit {listing(unit_names(labels, constant))} is constant "
            f"{where}, so its effect cannot be estimated. Use a design under which it varies, or "
            "leave the unit out, which changes the estimand."
        )


def _row_blocks(ties: sparse.csr_array) -> Iterator[tuple[int, int, int]]:
    """Ranges of outcome units, each with a limit on the number of pairs that start in it."""
    n = ties.shape[0]
    reach = np.add.reduceat(np.bincount(ties.indices)[ties.indices], ties.indptr[:-1])
    before = np.r_[0, np.cumsum(np.minimum(reach, n - np.arange(n)))]
    cuts = np.unique(before[:-1] // _PAIRS_AT_ONCE, return_index=True)[1]
    for start, stop in pairwise([*cuts.tolist(), n]):
        yield start, stop, int(before[stop] - before[start])


def _in_closed_form(pooled: sparse.csr_array, p: Floats, marginals: Marginals) -> PairMoments:
    """Under independent clusters, joint cumulants are sums over the clusters that a pair shares."""
    scaled, clusters = compact_columns(pooled)
    scaled.data = scaled.data * np.repeat(marginals.variance**-0.5, np.diff(scaled.indptr))
    p = p[clusters]
    spread = p * (1 - p)
    cumulants = np.column_stack([spread, spread * (1 - 2 * p), spread * (1 - 6 * spread)])
    rows, columns = edges_of(scaled), edges_of(scaled.tocsc())

    def pairs(start: int, stop: int, room: int) -> PairBlock:
        first, second, moments = _over_clusters(rows, columns, cumulants, start, stop, room)
        moments[3] += 1 + 2 * moments[0] ** 2  # the one cumulant that is not yet a moment
        return PairBlock(first, second, moments)

    blocks: list[Callable[[], PairBlock]] = [
        partial(pairs, *block) for block in _row_blocks(scaled)
    ]
    return PairMoments(marginals, marginals, blocks, "closed_form")


def _by_sweep(
    sweep: Sweep,
    weights: sparse.csr_array,
    labels: pd.Index | None,
    ties: sparse.csr_array | None = None,
    exact: Marginals | None = None,
) -> PairMoments:
    """From listed or simulated assignments. Units sharing no column of `ties` are independent."""
    values, chances, found = _centred(sweep, weights, labels)
    values /= np.sqrt(found.variance)[:, None]
    ties = sparse.csr_array(np.ones((len(values), 1))) if ties is None else ties

    def pairs(start: int, stop: int) -> PairBlock:
        tied = sparse.triu(ties[start:stop] @ ties.T, start)
        first, second = tied.row.astype(np.int64) + start, tied.col.astype(np.int64)
        return PairBlock(first, second, _over_draws(values, chances, first, second))

    blocks: list[Callable[[], PairBlock]] = [
        partial(pairs, *block[:2]) for block in _row_blocks(ties)
    ]
    method = "simulation" if sweep.draws else "enumeration"
    return PairMoments(exact or found, found, blocks, method, sweep.draws, sweep.rng)


def _centred(
    sweep: Sweep, weights: sparse.csr_array, labels: pd.Index | None
) -> tuple[Floats, Floats, Marginals]:
    """The exposures less their means, the assignments' probabilities, and the marginals."""
    values, chances = _tabulate(sweep, weights)
    origin = values[:, 0].copy()  # so that a constant exposure has no rounding error to add up
    values -= origin[:, None]
    shift = values @ chances
    values -= shift[:, None]
    found = Marginals(origin + shift, np.einsum("ij,ij,j->i", values, values, chances))
    where = f"in {sweep.draws:,} draws of this design" if sweep.draws else "under this design"
    _require_variation(found, labels, where)
    return values, chances, found


def _tabulate(sweep: Sweep, weights: sparse.csr_array) -> tuple[Floats, Floats]:
    """Exposures, as outcome units by assignments, and the assignments' probabilities."""
    n, count = weights.shape[0], int(sweep.draws or sweep.design.support_size)
    work = f"Tabulating {n:,} exposures under {count:,} assignments"
    require_memory(
        8.0 * n * count, work, f"Ask for fewer {option('draws')}, or use independent clusters."
    )
    values, chances = np.empty((n, count)), np.empty(count)
    done = 0
    for batch, weight in sweep.map(partial(_exposures, weights), "Exposure moments"):
        values[:, done : done + len(weight)], chances[done : done + len(weight)] = batch, weight
        done += len(weight)
    return values, chances / chances.sum()


def _exposures(weights: sparse.csr_array, assignments: Ints) -> Floats:
    return weights @ assignments.T.astype(float, order="C")


@compiled
def _over_clusters(
    rows: Compressed, columns: Compressed, cumulants: Floats, start: int, stop: int, room: int
) -> tuple[Ints, Ints, Floats]:
    """The pairs i ≤ j that share a cluster, for i from `start` to `stop`, and joint cumulants.

    Args:
        rows: The weights of each outcome unit by cluster.
        columns: The same by column, with units in ascending order.
        cumulants: Clusters by the second, third and fourth cumulants of their treatment.
        start: The first i.
        stop: One more than the last i.
        room: At least the number of pairs.
    """
    first, second, sums = np.empty(room, np.int64), np.empty(room, np.int64), np.empty((4, room))
    totals, seen_by = np.zeros((len(rows.starts) - 1, 4)), np.full(len(rows.starts) - 1, -1)
    starts, ends, weights = columns
    count = 0
    for i in range(start, stop):
        own = count
        for edge in range(rows.starts[i], rows.starts[i + 1]):
            cluster, a = rows.ends[edge], rows.weights[edge]
            ab, abb = a * cumulants[cluster, 0], a * cumulants[cluster, 1]
            aab, aabb = a * abb, a * a * cumulants[cluster, 2]
            for other in range(starts[cluster + 1] - 1, starts[cluster] - 1, -1):
                if ends[np.uint64(other)] < i:
                    break
                # Unsigned indices spare a test for negative ones.
                j, b = np.uint64(ends[np.uint64(other)]), weights[np.uint64(other)]
                if seen_by[j] != i:
                    second[count], seen_by[j] = j, i
                    count += 1
                totals[j, 0] += ab * b
                totals[j, 1] += aab * b
                totals[j, 2] += abb * b * b
                totals[j, 3] += aabb * b * b
        for pair in range(own, count):
            first[pair] = i
            for kind in range(4):
                sums[kind, pair], totals[second[pair], kind] = totals[second[pair], kind], 0.0
    return first[:count], second[:count], sums[:, :count].copy()


@compiled(fastmath={"reassoc", "contract"})
def _over_draws(values: Floats, chances: Floats, first: Ints, second: Ints) -> Floats:
    """The moments of the listed pairs of rows of `values`, whose columns have these chances."""
    sums = np.zeros((4, len(first)))
    for start in range(0, len(chances), _DRAWS_IN_CACHE):
        stop = start + _DRAWS_IN_CACHE
        chance = chances[start:stop]
        for pair in range(len(first)):
            a, b = values[first[pair], start:stop], values[second[pair], start:stop]
            ab = aab = abb = aabb = 0.0
            for draw in range(len(chance)):
                term = chance[draw] * a[draw] * b[draw]
                ab += term
                aab += term * a[draw]
                abb += term * b[draw]
                aabb += term * a[draw] * b[draw]
            for kind, value in enumerate((ab, aab, abb, aabb)):
                sums[kind, pair] += value
    return sums
