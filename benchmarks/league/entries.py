"""The designs of the league. To add a row, list a function that returns a `Contest`."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import orth
from scipy.signal import lfilter

import designs
import optvb
from benchmarks.common import network
from benchmarks.league import rivals
from benchmarks.league.contest import Contest, Outcomes
from benchmarks.league.marketplace import Marketplace
from benchmarks.marketplace import marketplace
from designs.arrays import Floats, Ints
from designs.bipartite.weights import Weights
from designs.exposures.mappings import OwnArm

_FEWER = 500
"""The assignments for optvb's own methods in the designs of a thousand units or more."""


def normal(*shape: int, seed: int = 0) -> Floats:
    return np.random.default_rng([seed, *shape]).standard_normal(shape)


def four_kinds(signal: Floats) -> dict[str, Outcomes]:
    """Outcomes of which half the variance is a signal: what the design knows, or might."""
    signal = (signal - signal.mean()) / signal.std()
    y = signal + normal(len(signal), seed=1)
    skewed = np.exp(y / np.sqrt(2))
    return {
        "constant": (y + 0.5, y),
        "varying": (y + 0.5 + signal, y),
        "skewed": (1.5 * skewed, skewed),
        "binary": (y > 0.35, y > 0.75),
    }


def by_group(groups: Ints) -> Floats:
    return normal(groups.max() + 1, seed=2)[groups]


def sides(exposure: Any, first: Any, second: Any) -> Callable[[Ints], Floats]:
    """1 for the units at the first level, 0 for those at the second, and NaN for the rest."""
    values = np.array([{first: 1, second: 0}.get(level, np.nan) for level in exposure.levels])
    return lambda z: values[exposure.level_codes(z[None])[0]]


def unequal_clusters(count: int) -> Ints:
    return np.repeat(np.arange(count), np.ceil(8 * np.exp(normal(count) / 2)).astype(int))


def complete() -> Contest:
    against = {"HC2": rivals.hc2(np.ones(100))}
    return Contest(
        "complete, 35 of 100", designs.Complete(100, 35), against, four_kinds(normal(100))
    )


def complete_with_covariates() -> Contest:
    x = normal(100, 3)
    against = {"Lin, HC2": rivals.lin(x), "OLS, HC2": rivals.hc2(np.c_[np.ones(100), x])}
    design, outcomes = designs.Complete(100, 35), four_kinds(x.sum(axis=1))
    return Contest("the same, 3 covariates", design, against, outcomes, covariates=x)


def small_sets() -> Contest:
    blocks = np.repeat(np.arange(36), np.tile([2, 3, 5], 12))
    against = {
        "Pashley–Miratrix": rivals.pashley_miratrix(blocks),
        "fixed effects, HC2": rivals.hc2(rivals.indicators(blocks)),
    }
    outcomes = four_kinds(by_group(blocks))
    return Contest("36 sets, one treated", designs.Blocked(blocks, 1), against, outcomes)


def large_blocks() -> Contest:
    blocks = np.arange(120) // 10
    design = designs.Blocked(blocks, {k: (3, 5, 7)[k % 3] for k in range(12)})
    against = {
        "Neyman": rivals.neyman(blocks),
        "fixed effects, HC2": rivals.hc2(rivals.indicators(blocks)),
    }
    return Contest("12 blocks of 10", design, against, four_kinds(by_group(blocks)))


def blocks_with_covariates() -> Contest:
    blocks, x = np.arange(120) // 4, normal(120, 2)
    against = {"fixed effects, HC2": rivals.hc2(np.c_[rivals.indicators(blocks), x])}
    outcomes = four_kinds(by_group(blocks) + x.sum(axis=1))
    return Contest(
        "30 blocks, 2 covariates", designs.Blocked(blocks), against, outcomes, covariates=x
    )


def matched_pairs() -> Contest:
    design = designs.optimal_pairs(x := normal(100, 2))
    pairs = design.blocks
    against = {"paired t": rivals.pashley_miratrix(pairs), "Fogarty": rivals.fogarty(pairs, x)}
    return Contest("50 matched pairs", design, against, four_kinds(x.sum(axis=1)))


def among_clusters(name: str, labels: Ints) -> Contest:
    design = designs.Clustered(labels, designs.Complete(30, 12))
    against = {"CR2": rivals.cr2(design), "CR1": rivals.clustered(labels, lambda z: 1.0 * z)}
    return Contest(name, design, against, four_kinds(by_group(labels)))


def clusters() -> Contest:
    return among_clusters("30 unequal clusters", unequal_clusters(30))


def dominant_cluster() -> Contest:
    labels = unequal_clusters(30)
    return among_clusters("one holds a quarter", np.r_[np.zeros(len(labels) // 3, int), labels])


def paired_clusters() -> Contest:
    labels = unequal_clusters(30)
    design = designs.Clustered(labels, designs.Paired(np.arange(30) // 2))
    against = {"Imai–King–Nall": rivals.imai_king_nall(labels // 2)}
    outcomes = four_kinds(2 * by_group(labels // 2) + by_group(labels))
    return Contest("15 pairs of clusters", design, against, outcomes)


def walk() -> Contest:
    x = normal(100, 3)
    design = designs.GSW(x, phi=0.1)
    return Contest(
        "Gram–Schmidt Walk", design, {"Lin, HC2": rivals.lin(x)}, four_kinds(x.sum(axis=1))
    )


def rerandomization() -> Contest:
    x = normal(100, 3)
    design = designs.Rerandomized(designs.Complete(100, 30), x, rng=0)
    return Contest(
        "rerandomization", design, {"Lin, HC2": rivals.lin(x)}, four_kinds(x.sum(axis=1))
    )


def on_network(name: str, design: Any, graph: Any, outcomes: Any, **options: Any) -> Contest:
    options = {"exposure": designs.NeighborExposure(graph), **options}
    problem = optvb.Problem(design, **options)
    against = {
        "network HAC": rivals.network_hac(problem, "network_hac"),
        "HAC, positive part": rivals.network_hac(problem, "network_hac_positive"),
    }
    return Contest(name, design, against, outcomes, options, against_aronow_samii=True)


def small_world() -> Contest:
    step = nx.to_numpy_array(graph := network(200)) + np.eye(200)
    outcomes = four_kinds(step @ step @ normal(200))
    design = designs.Bernoulli(200, 0.2)
    return on_network("small world", design, graph, outcomes, contrast=("direct", "control"))


TRIMMED = {"contrast": ("indirect", "control"), "units": "exposable", "min_probability": 0.01}


def hubs() -> Contest:
    graph = nx.barabasi_albert_graph(300, 2, seed=1)
    outcomes = four_kinds(np.log([graph.degree[unit] for unit in range(300)]))
    return on_network("network with hubs", designs.Bernoulli(300, 0.2), graph, outcomes, **TRIMMED)


def in_two_stages(name: str, design: Any, groups: Ints, outcomes: Any, arms: tuple) -> Contest:
    side = sides(OwnArm(range(4)), *arms)
    against = {"CR1 by group": rivals.clustered(groups, side)}
    if arms[0] // 2 == arms[1] // 2:  # within a saturation, the groups' levels can be taken out
        against["fixed effects, CR1"] = rivals.within_groups(groups, side)
    return Contest(name, design, against, outcomes, {"contrast": arms}, against_aronow_samii=True)


def two_stages(name: str, arms: tuple[int, int]) -> Contest:
    groups = np.repeat(np.arange(40), np.tile([7, 10, 13, 20], 10))
    design = designs.TwoStage(groups, designs.Complete(40), [0.3, 0.7])
    return in_two_stages(name, design, groups, four_kinds(by_group(groups)), arms)


def spillover() -> Contest:
    return two_stages("two stages, spillover", (2, 0))


def direct_effect() -> Contest:
    return two_stages("two stages, direct", (3, 2))


def switchback() -> Contest:
    """20 days of hours, in runs of 4, with a carryover of 2."""
    hours = np.arange(480)
    periods = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h")
    exposure = designs.CarryoverExposure(periods, 2)
    side, day = sides(exposure, "treated", "control"), hours * np.pi / 12
    terms = np.c_[np.ones(480), hours / 480, np.sin(day), np.cos(day)]
    against = {
        "CR1 by run": rivals.clustered(hours // 4, side),
        "Newey–West": rivals.newey_west(8, side, terms[:, :1]),
        "CR1 by run, time terms": rivals.clustered(hours // 4, side, terms),
        "Newey–West, time terms": rivals.newey_west(8, side, terms),
    }
    mild, strong = (lfilter([np.sqrt(1 - r**2)], [1, -r], normal(480)) for r in (0.5, 0.8))
    timed = mild + terms @ [0, 2, 1.2, 0.6]
    skewed = np.exp(timed / timed.std())
    outcomes = {
        "autocorrelation 0.5": (mild + 0.5, mild),
        "autocorrelation 0.8": (strong + 0.5, strong),
        "cycle and trend": (timed + 0.5, timed),
        "the same, skewed": (1.5 * skewed, skewed),
    }
    design, options = designs.switchback(periods, 4), {"exposure": exposure}
    return Contest("switchback", design, against, outcomes, options, against_aronow_samii=True)


def clustered_network() -> Contest:
    """500 units on a map, in 100 square districts. Ties cross the districts' borders."""
    place = np.random.default_rng(0).random((500, 2))
    graph = nx.random_geometric_graph(500, 0.04, pos=dict(enumerate(place)))
    districts = pd.factorize((10 * place).astype(int) @ [10, 1])[0]
    design = designs.Clustered(districts, designs.Bernoulli(districts.max() + 1))
    step = nx.to_numpy_array(graph) + np.eye(500)
    outcomes = four_kinds(step @ (step @ normal(500) / step.sum(axis=1)) / step.sum(axis=1))
    exposure = designs.GlobalExposure(graph)
    contest = on_network("clustered network", design, graph, outcomes, exposure=exposure)
    side = sides(exposure, "treated", "control")
    contest.rivals["CR1 by cluster"] = rivals.clustered(districts, side)
    return contest


def market() -> Contest:
    weights = Weights.parse(marketplace(200, 2000, 6000, community=5)).matrix
    design = designs.ExposureDesign(weights, phi="auto", rng=0, progress=False)
    communities = np.arange(200) // 5
    against = {
        "OLS, HC2": rivals.hc2(np.ones(200)),
        "OLS, CR1": rivals.clustered(communities, lambda x: x),
    }
    outcomes = four_kinds(by_group(communities))
    return Marketplace("marketplace", design, against, outcomes, weights=weights)


def shapes(known: Floats) -> dict[str, Floats]:
    """Three ways to rise with something that the design knows, each with a variance of one."""
    rising = {"log": np.log(known), "root": np.sqrt(known), "step": known > np.quantile(known, 0.7)}
    return {name: (level - level.mean()) / level.std() for name, level in rising.items()}


def sized_clusters(count: int, least: int, most: int) -> tuple[Ints, Floats]:
    """Each unit's cluster, and that cluster's size."""
    sizes = np.random.default_rng(count).integers(least, most + 1, count)
    return np.repeat(np.arange(count), sizes), np.repeat(1.0 * sizes, sizes)


def by_size(blocks: Ints, sizes: Floats) -> dict[str, Outcomes]:
    y = 2 * by_group(blocks) + normal(len(blocks))
    return {
        "effect by size": (y + 0.15 * sizes, y),
        "level by size": (y + 0.15 * sizes + 0.5, y + 0.15 * sizes),
    }


def blocks_of_clusters(count: int) -> Contest:
    labels, sizes = sized_clusters(4 * count, 2, 20)
    blocks, side = labels // 4, sides(OwnArm(range(2)), 1, 0)
    design = designs.Clustered(labels, designs.Blocked(np.arange(4 * count) // 4))
    against = {
        "CR1 by block": rivals.clustered(blocks, side),
        "fixed effects, CR1": rivals.within_groups(blocks, side),
    }
    name = f"{count} blocks of 4 clusters"
    return Contest(
        name, design, against, by_size(blocks, sizes), knowledge=sizes, most_draws=_FEWER
    )


def few_blocks_of_clusters() -> Contest:
    return blocks_of_clusters(25)


def more_blocks_of_clusters() -> Contest:
    return blocks_of_clusters(100)


def many_blocks_of_clusters() -> Contest:
    return blocks_of_clusters(400)


def clusters_by_size() -> Contest:
    labels, sizes = sized_clusters(60, 5, 29)
    design = designs.Clustered(labels, designs.Complete(60))
    controls = np.c_[np.ones(len(sizes)), sizes]
    against = {"CR1, with size": rivals.clustered(labels, lambda z: 1.0 * z, controls)}
    noise = by_group(labels) / 4 + normal(len(labels))
    levels = {"linear": sizes / sizes.std(), **shapes(sizes)}
    outcomes = {f"{name} level": (noise + x + 0.5, noise + x) for name, x in levels.items()}
    return Contest(
        "60 clusters, by size", design, against, outcomes, knowledge=sizes, most_draws=_FEWER
    )


def two_stages_in_blocks() -> Contest:
    """60 blocks of 4 groups, and the total effect."""
    groups, sizes = sized_clusters(240, 4, 20)
    design = designs.TwoStage(groups, designs.Blocked(np.arange(240) // 4), [0.3, 0.7])
    blocks, side = groups // 4, sides(OwnArm(range(4)), 3, 0)
    against = {
        "CR1 by block": rivals.clustered(blocks, side),
        "fixed effects, CR1": rivals.within_groups(blocks, side),
    }
    outcomes, options = by_size(blocks, sizes), {"contrast": (3, 0)}
    return Contest(
        "two stages in blocks",
        design,
        against,
        outcomes,
        options,
        knowledge=sizes,
        most_draws=_FEWER,
    )


def growing_spillover() -> Contest:
    graph = nx.barabasi_albert_graph(400, 2, seed=1)
    degrees = np.array([graph.degree[unit] for unit in range(400)], dtype=float)
    levels = {name: 1.3 * x + normal(400) for name, x in shapes(degrees).items()}
    outcomes = {f"{name} level": (y + degrees / 4, y) for name, y in levels.items()}
    design = designs.Bernoulli(400, 0.1)
    contest = on_network("hubs, spillover by degree", design, graph, outcomes, **TRIMMED)
    return replace(contest, knowledge=np.c_[degrees, np.log(degrees)])


def in_cities(name: str, hours: Ints, cities: Ints, outcomes: Any, knowledge: Any) -> Contest:
    """Hourly series in runs of 4, with a carryover of 1. `knowledge` is a table of numbers."""
    periods = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h")
    design = designs.switchback(periods, 4, series=cities)
    exposure = designs.CarryoverExposure(periods, 1, series=cities)
    controls = orth(np.c_[rivals.indicators(cities), knowledge])
    runs, side = pd.factorize(design.clusters)[0], sides(exposure, "treated", "control")
    against = {"CR1 by run, time terms": rivals.clustered(runs, side, controls)}
    return Contest(
        name,
        design,
        against,
        outcomes,
        {"exposure": exposure},
        knowledge=knowledge,
        most_draws=_FEWER,
    )


def common_shocks() -> Contest:
    """8 cities for 5 days. A shock hits all of them, for a run or with an autocorrelation."""
    cities, hours = np.divmod(np.arange(8 * 120), 120)
    drifting = lfilter([0.6], [1, -0.8], normal(120))
    shocks = {"by run": by_group(hours // 4), "drifting": drifting[hours]}
    levels = {name: 2.5 * x + by_group(cities) + normal(960) for name, x in shocks.items()}
    outcomes = {name: (y + 0.5, y) for name, y in levels.items()}
    runs = rivals.indicators(hours // 4)[:, 1:]
    return in_cities("8 series, common shocks", hours, cities, outcomes, runs)


def own_cycles() -> Contest:
    """6 cities for a week. The largest is 20 times the smallest, and each peaks at its own hour."""
    cities, hours = np.divmod(np.arange(6 * 168), 168)
    size, day = 20 ** (cities / 5), hours * np.pi / 12
    cycle = size * (3 + np.sin(day + cities))
    even, growing = cycle + normal(1008), cycle + np.sqrt(size) * normal(1008) / 2
    outcomes = {"constant": (even + 0.5, even), "all by size": (growing + size / 10, growing)}
    own = rivals.indicators(cities)
    cycles = np.c_[own * np.sin(day)[:, None], own * np.cos(day)[:, None]]
    return in_cities("6 unequal cities, own cycles", hours, cities, outcomes, cycles)


def market_by_degree() -> Contest:
    """400 customers buy 1 to 12 of 600 items, of which a tenth are treated."""
    rng = np.random.default_rng(0)
    degrees = rng.integers(1, 13, 400)
    items = np.concatenate([rng.choice(600, degree, replace=False) for degree in degrees])
    edges = rng.exponential(size=len(items)), (np.repeat(np.arange(400), degrees), items)
    weights = Weights.parse(sparse.coo_array(edges, shape=(400, 600))).matrix
    against = {"OLS with degree, HC2": rivals.hc2(np.c_[np.ones(400), degrees, np.log(degrees)])}
    y, step = 2 * shapes(degrees)["log"] + normal(400), shapes(degrees)["step"]
    outcomes = {"level by degree": (y + 0.5, y), "effect by degree": (y + 0.5 + 2 * step, y)}
    design = designs.Bernoulli(600, 0.1)
    return Marketplace("marketplace, by degree", design, against, outcomes, weights=weights)


SIMULATED = (
    *(complete, complete_with_covariates, small_sets, large_blocks, blocks_with_covariates),
    *(matched_pairs, clusters, dominant_cluster, paired_clusters, walk, rerandomization),
    *(small_world, hubs, clustered_network, spillover, direct_effect, switchback, market),
    *(few_blocks_of_clusters, more_blocks_of_clusters, many_blocks_of_clusters, clusters_by_size),
    *(two_stages_in_blocks, growing_spillover, common_shocks, own_cycles, market_by_degree),
)


def read(folder: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(folder / name / "units.csv")


def read_graph(folder: Path, name: str) -> nx.DiGraph:
    """With the units as nodes, numbered in their order."""
    position = {unit: k for k, unit in enumerate(read(folder, name).id)}
    edges = pd.read_csv(folder / name / "edges.csv")
    graph = nx.empty_graph(len(position), nx.DiGraph)
    graph.add_edges_from(zip(edges.source.map(position), edges.target.map(position), strict=True))
    return graph


def no_effect(column: pd.Series) -> dict[str, Outcomes]:
    """Real outcomes stand for both potential outcomes."""
    return {"real": (column.to_numpy(float),) * 2}


def nsw(folder: Path) -> Contest:
    units = read(folder, "nsw")
    x = units[["age", "educ", "re74", "re75"]].to_numpy(float)
    against = {"HC2": rivals.hc2(np.ones(len(x))), "Lin, HC2": rivals.lin(x)}
    design = designs.from_assignment(units.treatment.to_numpy())
    return Contest("NSW earnings", design, against, no_effect(units.outcome), covariates=x)


def star(folder: Path) -> Contest:
    units = read(folder, "star_kindergarten").query("block <= 12 and treatment != 'regular+aide'")
    blocks = pd.factorize(units.block)[0]
    design = designs.from_assignment((units.treatment == "small").to_numpy(), blocks=blocks)
    against = {
        "Neyman": rivals.neyman(blocks),
        "fixed effects, HC2": rivals.hc2(rivals.indicators(blocks)),
    }
    return Contest("STAR, 12 schools", design, against, no_effect(units.outcome))


def awards(folder: Path) -> Contest:
    units = read(folder, "achievement_awards")
    blocks, labels = (pd.factorize(units[name])[0] for name in ("block", "cluster"))
    design = designs.from_assignment(units.treatment.to_numpy(), blocks=blocks, clusters=labels)
    against = {"Imai–King–Nall": rivals.imai_king_nall(blocks)}
    return Contest("Achievement Awards", design, against, no_effect(units.outcome))


def india(folder: Path) -> Contest:
    """The first 100 villages, and the spillover on the treated."""
    units = read(folder, "india_rsby").query("village <= 100")
    groups = pd.factorize(units.village)[0]
    design = designs.TwoStage(groups, designs.Complete(groups.max() + 1), [0.4, 0.8])
    outcomes = no_effect(units.expenditure)
    return in_two_stages("India, 100 villages", design, groups, outcomes, (3, 1))


def cai(folder: Path) -> Contest:
    units, graph = read(folder, "cai_insurance"), read_graph(folder, "cai_insurance")
    members = sorted(min(nx.weakly_connected_components(graph), key=lambda x: abs(len(x) - 300)))
    units, graph = units.iloc[members], nx.to_scipy_sparse_array(graph, members)
    design = designs.from_assignment(units.treatment.to_numpy(), blocks=units.address.to_numpy())
    return on_network("Cai, one component", design, graph, no_effect(units.outcome), **TRIMMED)


def airports(folder: Path) -> Contest:
    graph, control = read_graph(folder, "airports"), airports_control(folder)
    outcomes = {"its own": (1.25 * control, control)}
    return on_network("airports", designs.Complete(755, 151), graph, outcomes, **TRIMMED)


PUBLISHED = (nsw, star, awards, india, cai, airports)
"""Published experiments, assigned anew by their own designs."""


def airports_control(folder: Path) -> Floats:
    """The control outcomes, which the source multiplied by a factor for each exposure."""
    units = read(folder, "airports")
    got = designs.NeighborExposure(read_graph(folder, "airports"), levels=4)(
        units.treatment.to_numpy()
    )
    factors = {"both": 2, "isolated": 1.5, "indirect": 1.25, "control": 1}
    return units.y.to_numpy() / [factors[level] for level in got]
