"""Limits on the intervals' widths beside a rival's, each over 5,000 assignments.

    python -m benchmarks.widths [GROUP ...] [--data FOLDER]

FOLDER holds the real data sets, as for `benchmarks.league`. Exits 1 unless every ratio is within
its limit, and every coverage is at least 94% or the rival's, up to two Monte Carlo standard errors.
"""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np

import designs
import optvb
from benchmarks.bipartite_simulations import responses
from benchmarks.common import names_and_data, print_row, require_known
from benchmarks.league import entries, rivals
from benchmarks.league.contest import ARONOW_SAMII, Contest
from benchmarks.league.entries import by_group, normal
from benchmarks.league.marketplace import Marketplace
from benchmarks.marketplace import marketplace
from designs.bipartite.weights import Weights

DRAWS = 5000
TRUE = "the true variance"


class Limit(NamedTuple):
    contest: Contest
    ours: str
    rival: str
    ratio: float
    coverage: float = 0.94
    width: str = "width"


def in_blocks() -> Iterator[Limit]:
    for name, sizes in {"40 triples": [3] * 40, "36 sets of 2 to 10": [*range(2, 11)] * 4}.items():
        blocks = np.repeat(np.arange(len(sizes)), sizes)
        y = 3 * by_group(blocks) + normal(len(blocks))
        against = {"Pashley–Miratrix": rivals.pashley_miratrix(blocks)}
        contest = Contest(name, designs.Blocked(blocks, 1), against, {"block sd 3": (y + 1, y)})
        yield Limit(contest, "default", *against, 1.02)
    for count, size, treated in ((30, 4, 2), (12, 10, 7), (10, 20, 10)):
        blocks, y = np.arange(count * size) // size, normal(count * size)
        outcomes = {"effect sd 2": (y + 2 * by_group(blocks), y)}
        design, against = designs.Blocked(blocks, treated), {"Neyman": rivals.neyman(blocks)}
        contest = Contest(f"{count} of {treated}:{size - treated}", design, against, outcomes)
        yield Limit(contest, "default", *against, 1.03)


def with_covariates() -> Iterator[Limit]:
    for count, size, treated in ((30, 2, 1), (30, 3, 1), (20, 4, 2), (12, 10, 7)):
        blocks, x = np.arange(count * size) // size, normal(count * size, 2)
        y = 3 * by_group(blocks) + x.sum(axis=1) + normal(count * size, seed=1)
        against = {"fixed effects, HC2": rivals.hc2(np.c_[rivals.indicators(blocks), x])}
        name, design = f"{count} of {treated}:{size - treated}", designs.Blocked(blocks, treated)
        contest = Contest(name, design, against, {"2 covariates": (y + 1, y)}, covariates=x)
        yield Limit(contest, "adjusted", *against, 1.05)


def paired_clusters() -> Iterator[Limit]:
    for count in (10, 15, 30):
        labels = entries.unequal_clusters(2 * count)
        design = designs.Clustered(labels, designs.Paired(np.arange(2 * count) // 2))
        y = by_group(labels // 2) + normal(len(labels))
        shared = y + by_group(labels) / 2
        outcomes = {"pair sd 1": (y + 1, y), "and cluster sd 0.5": (shared + 1, shared)}
        against = {"Imai–King–Nall": rivals.imai_king_nall(labels // 2)}
        contest = Contest(f"{count} pairs of clusters", design, against, outcomes)
        yield Limit(contest, "adjusted", *against, 1.05)


def balanced() -> Iterator[Limit]:
    x = normal(100, 4)
    y = 1.5 * x.sum(axis=1) + normal(100, seed=1)
    against, outcomes = {"Lin, HC2": rivals.lin(x)}, {"R² = 0.9": (y + 1 + x[:, 0], y)}
    for name, design in {
        "walk": designs.GSW(x, phi=0.1),
        "walk, p = 0.3": designs.GSW(x, phi=0.5, p=0.3),
        "rerandomization, 30 treated": designs.Rerandomized(designs.Complete(100, 30), x, rng=0),
    }.items():
        yield Limit(Contest(name, design, against, outcomes), "adjusted", *against, 1.05)


def by_degree(name: str, design: designs.Design, graph: nx.Graph, **more: tuple) -> Limit:
    degree = np.array([len(graph[unit]) for unit in range(design.n)])
    y = degree / 4 + normal(design.n)
    options = {"exposure": designs.NeighborExposure(graph), **entries.TRIMMED}
    contest = Contest(name, design, {}, {"rising with degree": (y + 1, y), **more}, options)
    return Limit(contest, "adjusted", "default", 1.0, coverage=0.93)


def on_networks(folder: Path | None) -> Iterator[Limit]:
    graph = nx.random_geometric_graph(300, 0.09, seed=1)
    yield by_degree("geometric graph", designs.Bernoulli(300, 0.2), graph)
    if folder is None:
        return
    design, graph = designs.Complete(755, 151), entries.read_graph(folder, "airports")
    control, y = entries.airports_control(folder), normal(755)
    yield by_degree("airports", design, graph, own=(1.25 * control, control))
    options = entries.TRIMMED | {"exposure": designs.NeighborExposure(graph), "min_probability": 0}
    outcomes = {"independent": (y + 1, y)}
    contest = Contest("airports, hubs in", design, {}, outcomes, options, against_aronow_samii=True)
    yield Limit(contest, "default", ARONOW_SAMII, 1.0, width="median_width")


def switchbacks() -> Iterator[Limit]:
    contest = entries.switchback()
    # Where the true variance gives over 0.85 of Aronow–Samii's width, no valid bound gives less.
    beyond_reach = {"default": ["autocorrelation 0.8", "cycle and trend"]}
    beyond_reach["adjusted"] = ["autocorrelation 0.8"]
    for ours, kinds in beyond_reach.items():
        rest = {kind: y for kind, y in contest.outcomes.items() if kind not in kinds}
        yield Limit(replace(contest, outcomes=rest), ours, ARONOW_SAMII, 0.85)
        smooth = {kind: contest.outcomes[kind] for kind in kinds}
        yield Limit(replace(contest, outcomes=smooth), ours, TRUE, 1.1)


def markets() -> Iterator[Limit]:
    weights = Weights.parse(marketplace(400, 40_000, 120_000, community=10)).matrix
    linear = {name: responses(400)[name] for name in ("positive", "zero")}
    outcomes = {name: (respond(1), respond(0)) for name, respond in linear.items()}
    outcomes["level 10"] = (11 + normal(400), 10 + normal(400))
    for name, phi in {"φ = 1/32": 1 / 32, "φ = 1/4": 1 / 4}.items():
        design = designs.ExposureDesign(weights, phi=phi, rng=0, progress=False)
        contest = Marketplace(f"marketplace, {name}", design, {}, outcomes, weights=weights)
        yield Limit(contest, "adjusted", TRUE, 1.3)


def holds(limit: Limit) -> bool:
    """Print a row for each kind of outcome."""
    verdicts = []
    table = limit.contest.run(DRAWS, only={limit.ours, limit.rival})
    for kind, rows in table.set_index("method").groupby("outcomes", sort=False):
        ours = rows.loc[limit.ours]
        width, coverage = 2 * 1.96 * ours.error, 0.95
        if limit.rival != TRUE:
            width, coverage = rows.loc[limit.rival, [limit.width, "coverage"]]
        # A rival whose own width is the limit does not excuse a lower coverage.
        least = limit.coverage if limit.rival == "default" else min(limit.coverage, coverage)
        ratio = ours[limit.width] / width
        verdicts.append(ratio <= limit.ratio and ours.coverage >= least - 2 * (0.05 / DRAWS) ** 0.5)
        figures = [f"{ratio:.3f}", limit.ratio, f"{ours.coverage:.1%}", f"{coverage:.1%}"]
        names = [limit.contest.name, kind, limit.ours, limit.rival]
        print_row([*names, *figures, "" if verdicts[-1] else "missed"])
    return all(verdicts)


def main() -> bool:
    names, data = names_and_data(__doc__)
    groups = {
        "blocks": in_blocks(),
        "covariates": with_covariates(),
        "clusters": paired_clusters(),
        "balanced": balanced(),
        "networks": on_networks(data),
        "switchbacks": switchbacks(),
        "markets": markets(),
    }
    require_known(names, groups)
    header = ["design", "outcomes", "ours", "rival", "ratio", "limit", "coverage", "rival's", ""]
    print_row(header, header=True)
    verdicts = [holds(limit) for name in names or groups for limit in groups[name]]
    return all(verdicts)


if __name__ == "__main__":
    warnings.simplefilter("ignore", optvb.OptvbWarning)
    sys.exit(0 if main() else 1)
