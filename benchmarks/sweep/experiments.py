"""The experiments of the sweep. A new design joins with one decorated function.

The function takes two factors. `more` multiplies the number of blocks, clusters or series, and
`larger` multiplies their size. It returns the design, and all that the design knows of its units.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse

import designs
from benchmarks.marketplace import marketplace
from designs.arrays import Floats, Ints

GROWTHS = {"base": (0, 0), "more": (1, 0), "larger": (0, 1)}
"""The powers of the growth factor that give `more` and `larger`."""
TRIMMED = {"units": "exposable", "min_probability": 0.01}
"""What the manual recommends for a network with hubs."""


@dataclass(frozen=True)
class Experiment:
    """A design, an effect, and what the outcomes of its units may depend on."""

    design: designs.Design
    numbers: dict[str, Floats] = field(default_factory=dict)
    """Quantities such as a unit's degree. The sweep adds covariates and chances of exposure."""
    groups: dict[str, Ints] = field(default_factory=dict)
    """Memberships such as a unit's block, numbered from 0."""
    options: dict[str, Any] = field(default_factory=dict)
    """The options of `optvb.Problem`, such as `exposure` and `contrast`."""
    links: sparse.csr_array | None = None
    """In a marketplace, the weights of `optvb.erl`, with rows that sum to one."""
    simulated: bool = False
    """Whether the covariance has no closed form. The sweep then sets the number of draws."""

    @property
    def n(self) -> int:
        """The number of units that have an outcome."""
        return self.design.n if self.links is None else self.links.shape[0]


@dataclass(frozen=True)
class Row:
    """An experiment at any size."""

    build: Callable[[int, int], Experiment]
    growths: tuple[str, ...]
    is_market: bool = False

    def at(self, growth: str, factor: int) -> Experiment:
        return self.build(*(factor**power for power in GROWTHS[growth]))


EXPERIMENTS: dict[str, Row] = {}


def grouped(build: Callable[[int, int], Experiment]) -> Callable[[int, int], Experiment]:
    """List an experiment that can have more groups, or larger ones."""
    EXPERIMENTS[build.__name__] = Row(build, tuple(GROWTHS))
    return build


def ungrouped(build: Callable[[int], Experiment]) -> Callable[[int], Experiment]:
    """List an experiment that can only have more units."""
    EXPERIMENTS[build.__name__] = Row(lambda more, _: build(more), ("base", "more"))
    return build


def market(build: Callable[[int, int], Experiment]) -> Callable[[int, int], Experiment]:
    """List a marketplace, which can have more communities, or larger ones."""
    EXPERIMENTS[build.__name__] = Row(build, tuple(GROWTHS), is_market=True)
    return build


def covariates(n: int) -> Floats:
    """Two for each unit: one normal and one uniform. Designs that balance are given these."""
    rng = np.random.default_rng([1, n])
    return np.c_[rng.standard_normal(n), rng.uniform(-2, 2, n)]


def members(sizes: Any) -> Ints:
    """Each unit's group, for consecutive groups of these sizes."""
    return np.repeat(np.arange(len(sizes)), sizes)


def unequal_sizes(count: int, smallest: int, largest: int) -> Ints:
    return np.random.default_rng([2, count]).integers(smallest, largest + 1, count)


def with_sizes(design: designs.Design, groups: dict[str, Ints], **options: Any) -> Experiment:
    """An experiment whose design knows some groups, and so their sizes."""
    sizes = {f"{name} size": 1.0 * np.bincount(codes)[codes] for name, codes in groups.items()}
    return Experiment(design, sizes, groups, options)


# Single units


@ungrouped
def complete(more: int) -> Experiment:
    return Experiment(designs.Complete(90 * more, 30 * more))


@ungrouped
def three_arms(more: int) -> Experiment:
    design = designs.Complete(120 * more, arm_sizes=[50 * more, 40 * more, 30 * more])
    return Experiment(design, options={"contrast": (2, 0)})


@ungrouped
def unequal_coins(more: int) -> Experiment:
    chances = np.random.default_rng(3).uniform(0.15, 0.7, 120 * more)
    return Experiment(designs.Bernoulli(len(chances), chances))


@ungrouped
def pairs(more: int) -> Experiment:
    pair = np.arange(80 * more) // 2
    return with_sizes(designs.Paired(pair), {"pair": pair})


@grouped
def blocks(more: int, larger: int) -> Experiment:
    """Small and large blocks, with different shares treated."""
    sizes = larger * np.tile([2, 3, 5, 10, 20], 3 * more)
    treated = larger * np.tile([1, 1, 3, 3, 10], 3 * more)
    block = members(sizes)
    return with_sizes(designs.Blocked(block, dict(enumerate(treated))), {"block": block})


@grouped
def leftovers(more: int, larger: int) -> Experiment:
    """Blocks that the arms' shares do not divide."""
    block = members(unequal_sizes(20 * more, 3 * larger, 8 * larger))
    return with_sizes(designs.Blocked(block, shares=[0.6, 0.4]), {"block": block})


# Clusters


@grouped
def clusters(more: int, larger: int) -> Experiment:
    cluster = members(unequal_sizes(50 * more, larger, 6 * larger))
    design = designs.Clustered(cluster, designs.Complete(50 * more, 20 * more))
    return with_sizes(design, {"cluster": cluster})


@grouped
def skewed_clusters(more: int, larger: int) -> Experiment:
    """Clusters of lognormal sizes, each with a coin of its own."""
    sizes = np.ceil(larger * np.random.default_rng(4).lognormal(0.5, 0.8, 70 * more)).astype(int)
    cluster = members(sizes)
    design = designs.Clustered(cluster, designs.Bernoulli(len(sizes)))
    return with_sizes(design, {"cluster": cluster})


def _clusters_in_blocks(count: int, each: int, treated: int, larger: int = 1) -> Experiment:
    cluster = members(unequal_sizes(count * each, larger, 6 * larger))
    block = np.arange(count * each) // each
    design = designs.Clustered(cluster, designs.Blocked(block, treated))
    return with_sizes(design, {"cluster": cluster, "block": block[cluster]})


@grouped
def paired_clusters(more: int, larger: int) -> Experiment:
    return _clusters_in_blocks(34 * more, 2, 1, larger)


@grouped
def blocked_clusters(more: int, larger: int) -> Experiment:
    return _clusters_in_blocks(14 * more, 4 * larger, 2 * larger)


@grouped
def lopsided_clusters(more: int, larger: int) -> Experiment:
    """Blocks in which a third of the clusters are treated."""
    return _clusters_in_blocks(22 * more, 3 * larger, larger)


# Two stages


def _two_stages(more: int, larger: int, contrast: tuple[int, int], in_blocks: bool) -> Experiment:
    count = 56 * more
    group = members(unequal_sizes(count, 3 * larger, 6 * larger))
    block = np.arange(count) // 4
    first = designs.Blocked(block, 2) if in_blocks else designs.Complete(count)
    known = {"group": group, "block": block[group]} if in_blocks else {"group": group}
    return with_sizes(designs.TwoStage(group, first, [0.3, 0.7]), known, contrast=contrast)


@grouped
def two_stage_direct(more: int, larger: int) -> Experiment:
    return _two_stages(more, larger, (3, 2), in_blocks=False)


@grouped
def two_stage_spillover(more: int, larger: int) -> Experiment:
    return _two_stages(more, larger, (2, 0), in_blocks=False)


@grouped
def two_stage_blocked(more: int, larger: int) -> Experiment:
    return _two_stages(more, larger, (3, 0), in_blocks=True)


# Designs that balance covariates


@ungrouped
def matched_pairs(more: int) -> Experiment:
    design = designs.optimal_pairs(covariates(80 * more))
    return with_sizes(design, {"pair": pd.factorize(design.blocks)[0]})


@grouped
def covariate_blocks(more: int, larger: int) -> Experiment:
    design = designs.covariate_blocks(covariates(80 * more * larger), size=4 * larger)
    return with_sizes(design, {"block": pd.factorize(design.blocks)[0]})


@ungrouped
def walk(more: int) -> Experiment:
    return Experiment(designs.GSW(covariates(50 * more)), simulated=True)


@ungrouped
def rerandomized(more: int) -> Experiment:
    plain = designs.Complete(60 * more, 24 * more)
    design = designs.Rerandomized(plain, covariates(plain.n), acceptance=0.2, rng=0)
    return Experiment(design, simulated=True)


@ungrouped
def kernel_allocation(more: int) -> Experiment:
    return Experiment(designs.KernelAllocation(covariates(40 * more), rng=0))


# Networks


def _on_network(
    design: designs.Design, graph: nx.Graph, groups: dict[str, Ints], **options: Any
) -> Experiment:
    experiment = with_sizes(design, groups, **options)
    experiment.numbers["degree"] = np.array([graph.degree[unit] for unit in range(design.n)], float)
    return experiment


def _small_worlds(count: int, size: int) -> tuple[nx.Graph, Ints]:
    """Villages with no ties between them, and each unit's village."""
    villages = [nx.watts_strogatz_graph(size, 4, 0.3, seed=seed) for seed in range(count)]
    return nx.disjoint_union_all(villages), members([size] * count)


@grouped
def small_world(more: int, larger: int) -> Experiment:
    graph, village = _small_worlds(3 * more, 50 * larger)
    options = {"exposure": designs.NeighborExposure(graph), "contrast": ("direct", "control")}
    return _on_network(designs.Bernoulli(len(graph), 0.2), graph, {"village": village}, **options)


@grouped
def blocked_network(more: int, larger: int) -> Experiment:
    graph, village = _small_worlds(6 * more, 25 * larger)
    options = {"exposure": designs.NeighborExposure(graph), "contrast": ("indirect", "control")}
    design = designs.Blocked(village, 5 * larger)
    return _on_network(design, graph, {"village": village}, **options, **TRIMMED)


@grouped
def hubs(more: int, larger: int) -> Experiment:
    parts = [nx.barabasi_albert_graph(250 * larger, 2, seed=seed) for seed in range(more)]
    graph = nx.disjoint_union_all(parts)
    options = {"exposure": designs.NeighborExposure(graph), "contrast": ("indirect", "control")}
    return _on_network(designs.Bernoulli(len(graph), 0.1), graph, {}, **options, **TRIMMED)


def _sparse_network(more: int) -> nx.Graph:
    """Villages of 50 units, who have three neighbours on average."""
    villages = [nx.gnm_random_graph(50, 75, seed=seed) for seed in range(4 * more)]
    return nx.disjoint_union_all(villages)


@ungrouped
def neighbour_counts(more: int) -> Experiment:
    graph = _sparse_network(more)
    options = {"exposure": designs.CountExposure(graph), "contrast": ("control:1", "control:0")}
    return _on_network(designs.Bernoulli(len(graph), 0.25), graph, {}, **options, **TRIMMED)


@ungrouped
def neighbour_shares(more: int) -> Experiment:
    graph = _sparse_network(more)
    contrast = ("control:50-100%", "control:0-50%")
    options = {"exposure": designs.ShareExposure(graph), "contrast": contrast}
    return _on_network(designs.Bernoulli(len(graph), 0.4), graph, {}, **options, **TRIMMED)


@ungrouped
def crossed_arms(more: int) -> Experiment:
    graph = _sparse_network(more)
    exposure = designs.CrossedExposure(graph, ["control", "cash", "advice"])
    design = designs.Bernoulli(len(graph), arm_probabilities=[0.7, 0.22, 0.08])
    options = {"exposure": exposure, "contrast": ("control:cash", "control:none")}
    return _on_network(design, graph, {}, **options, **TRIMMED)


@grouped
def clustered_network(more: int, larger: int) -> Experiment:
    """Units around a ring, in districts of unequal sizes. Ties cross the districts' borders."""
    district = members(unequal_sizes(70 * more, 2 * larger, 4 * larger))
    graph = nx.watts_strogatz_graph(len(district), 2, 0.1, seed=0)
    design = designs.Clustered(district, designs.Bernoulli(70 * more))
    exposure = designs.GlobalExposure(graph)
    return _on_network(design, graph, {"district": district}, exposure=exposure)


# Switchbacks


def _switchback(count: int, hours: int, lags: int) -> Experiment:
    series, hour = np.divmod(np.arange(count * hours), hours)
    periods = pd.Timestamp("2024-01-01") + pd.to_timedelta(hour, "h")
    design = designs.switchback(periods, 3, series=series)
    numbers = {"period": 1.0 + hour, "daylight": 1 - np.cos(hour * np.pi / 12)}
    groups = {"series": series, "run": hour // 3}
    exposure = designs.CarryoverExposure(periods, lags, series=series)
    return Experiment(design, numbers, groups, {"exposure": exposure})


@ungrouped
def one_switchback(more: int) -> Experiment:
    return _switchback(1, 192 * more, lags=1)


@grouped
def switchbacks(more: int, larger: int) -> Experiment:
    return _switchback(4 * more, 48 * larger, lags=1)


# Marketplaces


def _links(more: int, larger: int) -> sparse.csr_array:
    customers = 150 * more * larger
    graph = marketplace(customers, 3 * customers, 6 * customers, community=3 * larger)
    graph = graph[graph.sum(axis=1) > 0]
    return sparse.csr_array(graph / graph.sum(axis=1)[:, None])


def _market(design: designs.Design, links: sparse.csr_array) -> Experiment:
    return Experiment(design, {"degree": 1.0 * np.diff(links.indptr)}, links=links)


@market
def market_coins(more: int, larger: int) -> Experiment:
    links = _links(more, larger)
    return _market(designs.Bernoulli(links.shape[1], 0.4), links)


@market
def market_rare_coins(more: int, larger: int) -> Experiment:
    links = _links(2 * more, larger)
    return _market(designs.Bernoulli(links.shape[1], 0.1), links)


@market
def market_clusters(more: int, larger: int) -> Experiment:
    links = _links(more, larger)
    return _market(designs.ExposureDesign(links, phi="auto", rng=0, progress=False), links)
