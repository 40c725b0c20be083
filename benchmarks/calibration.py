"""Coverage of the default 95% interval and how often it warns: the tables of docs/calibration.md.

    python -m benchmarks.calibration [TABLE ...] [--data FOLDER]

FOLDER holds the published data sets, as for `benchmarks.league`. Without it, the design of Cai, de
Janvry and Sadoulet (2015) is left out. Exits 1 if more than 5% of a cell's assignments miss a rare
event's effect with no warning, or more than 3% of ordinary experiments warn.
"""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy import stats

import designs
import optvb
from benchmarks.common import names_and_data, network, print_row, require_known
from designs.arrays import Floats, Ints
from optvb.errors import collected_advice
from optvb.inference.result import critical_value
from optvb.planning.trials import Trials

SIZES, DRAWS, WARNING_DRAWS = (30, 100, 300), 2000, 5000
MOST_SILENT, MOST_WARNED = 0.05, 0.03
LEAST_COVERAGE, LEAST_DF = 0.935, 20
KINDS = ("constant", "heterogeneous", "skewed", "binary", "by cluster", "by network")
RARE = ("rare", "very rare")
HARDER = (*RARE, "skewed effect", "very skewed", "smooth")
ADJUSTED = ("ols", "lin", "wls", "greg", "completely_imputed", "no_harm", "opt_i", "opt")
DIRECT = ("direct", "control")


@dataclass
class Setting:
    """A design, with the groups and the graph along which outcomes may be alike."""

    name: str
    design: designs.Design
    groups: Ints
    graph: nx.Graph
    options: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def bound(self) -> optvb.Bound:
        return optvb.optimize(optvb.Problem(self.design, **self.options), progress=False)


def cluster_sizes(count: int, rng: np.random.Generator) -> Ints:
    return np.ceil(rng.lognormal(0.8, 0.7, count)).astype(int)


def labels_of_sizes(sizes: Ints, n: int) -> Ints:
    return np.repeat(np.arange(len(sizes)), sizes)[:n]


def settings(n: int) -> Iterator[Setting]:
    graph, units = network(n), np.arange(n)
    yield Setting("complete", designs.Complete(n, n // 3), units // 5, graph)
    yield Setting("paired", designs.Paired(units // 2), units // 2, graph)
    blocks = labels_of_sizes(np.tile([2, 3, 5, 10, 30], n), n)
    treated = dict(enumerate(np.maximum(2 * np.bincount(blocks) // 5, 1)))
    yield Setting("mixed blocks", designs.Blocked(blocks, treated), blocks, graph)
    sizes = cluster_sizes(n, np.random.default_rng(n))
    count = (clusters := labels_of_sizes(sizes, n)).max() + 1
    design = designs.Clustered(clusters, designs.Complete(count, 2 * count // 5))
    yield Setting("unequal clusters", design, clusters, graph)
    options = {"exposure": designs.NeighborExposure(graph), "contrast": DIRECT}
    yield Setting("network", designs.Bernoulli(n, 0.2), units // 5, graph, options)


def read_cai(folder: str | Path) -> tuple[pd.DataFrame, nx.DiGraph]:
    units, graph = pd.read_csv(Path(folder, "units.csv"), index_col="id"), nx.DiGraph()
    graph.add_nodes_from(units.index)
    graph.add_edges_from(pd.read_csv(Path(folder, "edges.csv"))[["source", "target"]].to_numpy())
    return units, graph


def cai_component(units: pd.DataFrame, whole: nx.DiGraph, n: int) -> Setting:
    """The component nearest to n in size, with as many treated in each village as there were."""
    members = min(nx.weakly_connected_components(whole), key=lambda part: abs(len(part) - n))
    units, graph = units.loc[sorted(members)], nx.DiGraph()
    graph.add_nodes_from(units.index)
    graph.add_edges_from(whole.subgraph(members).edges)
    design = designs.from_assignment(units.treatment, blocks=units.address)
    options = {"exposure": designs.NeighborExposure(graph), "contrast": DIRECT}
    villages = pd.factorize(units.address)[0]
    return Setting("Cai", design, villages, graph, options | {"units": "exposable"})


def blurred(y: Floats, graph: nx.Graph, steps: int) -> Floats:
    """Averaged with the neighbours' values so many times, and scaled back to unit variance."""
    step = nx.to_scipy_sparse_array(graph, weight=None)
    for _ in range(steps):
        y = (y + step @ y) / (1 + step.sum(axis=1))
    return y / y.std()


def outcomes(kind: str, setting: Setting, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The first and the second potential outcome of each unit."""
    y, other = rng.standard_normal((2, setting.design.n))
    shifted = {
        "constant": y,
        "skewed": np.exp(y),
        "by cluster": (y + other[setting.groups]) / np.sqrt(2),
    }
    if kind in ("by network", "smooth"):
        shifted[kind] = blurred(y, setting.graph, 20 if kind == "smooth" else 2)
    rank = stats.norm.cdf(y)
    return {
        **{name: (values + 0.5, values) for name, values in shifted.items()},
        "heterogeneous": (1 + 1.5 * y + 0.5 * other, y),
        "binary": (rank < 0.4, rank < 0.3),
        "rare": (rank < 0.15, rank < 0.05),
        "very rare": (rank < 0.03, rank < 0.01),
        "very skewed": (1.5 * np.exp(2 * y), np.exp(2 * y)),
        "skewed effect": (1.5 * np.exp(y), np.exp(y)),
    }[kind]


def simulated(bound: optvb.Bound, both: Any, draws: int, rng: np.random.Generator) -> pd.Series:
    potential = dict(zip(bound.problem.contrast, both, strict=True))
    return optvb.simulate(potential, bound, draws=draws, rng=rng, n_jobs=1).iloc[0]


def shown(cell: pd.Series) -> str:
    """In brackets if the interval typically warns of few df, and else bold if it falls short."""
    figure = f"{100 * cell.coverage:.1f}"
    if cell.df < LEAST_DF:
        return f"({figure})"
    return figure if cell.coverage >= LEAST_COVERAGE else f"**{figure}**"


def coverage(all_settings: list[Setting]) -> None:
    """Each cell is one population, randomized anew in every draw."""
    print_row(["design", "n", "df", *KINDS], header=True)
    for number, setting in enumerate(all_settings):
        rng = np.random.default_rng(number)
        cells = [simulated(setting.bound, outcomes(k, setting, rng), DRAWS, rng) for k in KINDS]
        print_row([setting.name, setting.design.n, f"{cells[0].df:.0f}", *map(shown, cells)])


def adjusted(n: int = 200) -> None:
    """Four covariates, of which two matter, in a model that is wrong."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 4))
    y = X @ [1, 0.5, 0, 0] + 0.4 * X[:, 0] ** 2 + rng.standard_normal(n)
    both = np.array([y + 0.5 + 0.5 * X[:, 1], y])
    logistic = [f"{method}_logistic" for method in ("qmle", "no_harm", "opt_i", "opt")]
    columns = {}
    for setting in settings(n):
        cells, options = {}, {"covariates": X, "rng": 0, "n_jobs": 1, **setting.options}
        for values, names in ((both, ADJUSTED), (both > 1, logistic)):
            potential = dict(zip(options.get("contrast", (1, 0)), values, strict=True))
            table = optvb.simulate(
                potential, setting.design, estimators=["hajek", *names], **options
            )
            for _, row in table[1:].iterrows():
                cells[row.estimator] = f"{shown(row)}, {row.variance / table.variance[0]:.2f}"
        columns[setting.name] = cells
    print_row(["estimator", *columns], header=True)
    for name, cells in pd.DataFrame(columns).iterrows():
        print_row([f"`{name}`", *cells])


def advice_on(setting: Setting, both: Floats, z: Ints) -> set[str]:
    """The kinds of warning that the analysis of one assignment gives."""
    with collected_advice() as advice:
        setting.bound.estimate(np.where(z, *both), z)
    return {message.kind for message in advice}


def misses(setting: Setting, both: Floats, assignments: Ints) -> tuple[float, float]:
    """The shares of the intervals that miss the effect, and that do so with no warning."""
    bound = setting.bound
    theta = both[:, bound.problem.experiment.estimand.units]
    effects, _, variances, df = Trials(bound.problem, bound, theta.ravel())(assignments).T
    errors = np.abs(effects - np.mean(theta[0] - theta[1]))
    missed = errors > critical_value(df, 0.95) * np.sqrt(variances) + 1e-12
    silent = sum(not advice_on(setting, both, z) for z in assignments[missed])
    defined = np.count_nonzero(~np.isnan(variances))
    return missed.sum() / defined, silent / defined


def harder(all_settings: list[Setting]) -> bool:
    """Each cell is one population. It has the coverage, then the misses with no warning."""
    print_row(["design", "n", *HARDER], header=True)
    worst = 0.0
    for number, setting in enumerate(all_settings):
        rng = np.random.default_rng(number)
        assignments, cells = setting.design.sample(WARNING_DRAWS, rng=rng), []
        for kind in HARDER:
            both = np.array(outcomes(kind, setting, rng), dtype=float)
            missed, silent = misses(setting, both, assignments[: None if kind in RARE else DRAWS])
            cells.append(f"{100 - 100 * missed:.1f}, {100 * silent:.1f}")
            worst = max(worst, silent * (kind in RARE))
        print_row([setting.name, setting.design.n, *cells])
    return worst <= MOST_SILENT


def quiet(all_settings: list[Setting]) -> bool:
    """Every draw has a new population, of each ordinary kind in turn.

    Few degrees of freedom belong to the design, whatever the outcomes, so they are counted apart.
    """
    kinds = [kind for kind in KINDS if kind != "skewed"]
    chosen = [each for each in all_settings if each.design.n >= 100 and each.name != "Cai"]
    print_row(["design", "n", "few degrees of freedom", "any other warning"], header=True)
    rng, shares = np.random.default_rng(0), []
    for setting in chosen:
        rows = []
        for number, z in enumerate(setting.design.sample(WARNING_DRAWS // len(chosen), rng=rng)):
            both = np.array(outcomes(kinds[number % len(kinds)], setting, rng), dtype=float)
            given = advice_on(setting, both, z)
            rows.append(["few_df" in given, bool(given - {"few_df"})])
        shares.append(np.mean(rows, axis=0))
        print_row([setting.name, setting.design.n, *(f"{share:.1%}" for share in shares[-1])])
    print_row(["all", "", *(f"{share:.1%}" for share in np.mean(shares, axis=0))])
    return np.mean(shares, axis=0)[1] <= MOST_WARNED


def main() -> bool:
    names, data = names_and_data(__doc__)
    all_settings = [setting for row in zip(*map(settings, SIZES), strict=True) for setting in row]
    if data:
        cai = read_cai(data / "cai_insurance")
        all_settings += [cai_component(*cai, n) for n in SIZES]
    tables = {table.__name__: table for table in (coverage, harder, quiet)}
    tables["adjusted"] = lambda _: adjusted()
    require_known(names, tables)
    verdicts = []
    for name in names or tables:
        verdicts.append(tables[name](all_settings))
        print()
    return False not in verdicts


if __name__ == "__main__":
    warnings.simplefilter("ignore", optvb.OptvbWarning)
    sys.exit(0 if main() else 1)
