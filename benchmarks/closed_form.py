"""The closed form for clustered networks: `python -m benchmarks.closed_form [PART ...]`.

| part | measures |
| --- | --- |
| lastfm | the whole analysis of a global effect on the LastFM Asia network, and its bound |
| coverage | the coverage of its 95% interval |
| patches | the closed form against patches, as unobservable pairs grow denser |

The first two read ../shared/data/lastfm_asia, or the folder that OPTVB_LASTFM names. Times are
seconds of CPU.
"""

import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

import designs
import optvb
from optvb.bounds.overlaps import closed_form_bound, pairs_per_outcome

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data" / "lastfm_asia"
LASTFM = Path(os.environ.get("OPTVB_LASTFM", SHARED))
CLUSTERINGS = ("Louvain", "graph clusters")
DRAWS = 200


def network():
    edges = pd.read_csv(LASTFM / "edges.csv")
    graph = nx.empty_graph(edges["source"].max() + 1)
    graph.add_edges_from(edges.itertuples(index=False))
    return graph


def clustering(graph, name):
    if name == "graph clusters":
        return designs.graph_clusters(graph, 100, rng=0)
    found = nx.community.louvain_communities(graph, resolution=5, seed=0)
    return pd.Series({unit: k for k, units in enumerate(found) for unit in units}).sort_index()


def independent(clusters):
    return designs.Clustered(clusters, designs.Bernoulli(clusters.max() + 1, 0.5))


def problem_for(clusters, exposure, contrast=("treated", "control"), estimator="hajek"):
    return optvb.Problem(
        independent(clusters),
        exposure=exposure,
        contrast=contrast,
        estimator=estimator,
        units="exposable",
        min_probability=0.01,
    )


def root_trace(matrix):
    return float(np.sqrt(matrix.diagonal().sum()))


def analyse(clusters, estimator):
    """The CPU time and the peak memory of one analysis, in a process of its own."""
    import resource

    warnings.simplefilter("ignore")
    start = time.process_time()
    z = independent(clusters).sample(rng=1)
    y = z + np.random.default_rng(2).standard_normal(len(z))
    table = pd.DataFrame({"id": clusters.index, "cluster": clusters.to_numpy(), "z": z, "y": y})
    result = optvb.effects(
        table,
        outcome="y",
        treatment="z",
        cluster="cluster",
        p=0.5,
        edges=pd.read_csv(LASTFM / "edges.csv"),
        exposure="global",
        estimator=estimator,
        min_probability=0.01,
        n_jobs=1,
    )
    unit = 1e9 if sys.platform == "darwin" else 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    return time.process_time() - start, peak, result.std_error


def lastfm():
    graph = network()
    for name in CLUSTERINGS:
        clusters = clustering(graph, name)
        problem = problem_for(clusters, designs.GlobalExposure(graph))
        bound = optvb.optimize(problem)
        print(
            f"{name}: {clusters.max() + 1} clusters, {problem.units.mean():.1%} covered. √trace: "
            f"A {root_trace(problem.covariance):.4f}, {bound.display_name} "
            f"{root_trace(bound.matrix):.4f}, "
            f"Aronow–Samii {root_trace(optvb.aronow_samii(problem).matrix):.3f}"
        )
        for estimator in ("hajek", "adjusted"):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                took, peak, error = pool.submit(analyse, clusters, estimator).result()
            print(f"  {estimator}: {took:.0f} s, {peak:.2f} GB, std. error {error:.4f}", flush=True)


def populations(graph, clusters):
    """Each unit's outcome if everyone is treated, and if nobody is."""
    rng = np.random.default_rng(0)
    n = len(graph)
    noise = rng.standard_normal(n)
    country = pd.read_csv(LASTFM / "units.csv")["country_code"].to_numpy()
    degree = np.log([graph.degree[unit] for unit in range(n)])
    shared = rng.standard_normal(clusters.max() + 1)[clusters]
    level = noise + rng.standard_normal(country.max() + 1)[country]
    return {
        "independent, constant effect": (noise + 1, noise),
        "alike in clusters": (noise + shared + 1, noise + shared),
        "alike in countries, effect by degree": (level + degree, level),
    }


def coverage():
    graph = network()
    clusters = clustering(graph, "graph clusters")
    exposure = designs.GlobalExposure(graph)
    for estimator in ("hajek", "adjusted"):
        bound = optvb.optimize(problem_for(clusters, exposure, estimator=estimator))
        for name, (treated, control) in populations(graph, clusters).items():
            outcomes = {"treated": treated, "control": control}
            table = optvb.simulate(outcomes, bound, draws=DRAWS, rng=1, n_jobs=1)
            row = table.iloc[0]
            print(
                f"{estimator}, {name}: covers {row['coverage']:.1%} ± {row['coverage_se']:.1%}, "
                f"variance {row['variance']:.4f}, mean estimate of it {row['mean_variance']:.4f}",
                flush=True,
            )


def patches():
    small_world = nx.watts_strogatz_graph(700, 4, 0.15, seed=0)
    hubs = nx.barabasi_albert_graph(400, 2, seed=0)
    cases = [(small_world, count, 1.0) for count in (350, 150, 40)]
    for graph, count, threshold in [*cases, (hubs, 40, 1.0), (hubs, 40, 0.7)]:
        clusters = designs.graph_clusters(graph, count, rng=0)
        problem = problem_for(clusters, designs.GlobalExposure(graph, threshold=threshold))
        closed = closed_form_bound(problem)
        patched = optvb.optimize(problem, solver="patches", n_jobs=1)
        print(
            f"{len(graph)} units, {count} clusters, threshold {threshold}: "
            f"{pairs_per_outcome(problem):.0f} pairs for each outcome, and the closed form has "
            f"{optvb.Frobenius()(closed) / optvb.Frobenius()(patched):.2f} of the patches' norm",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"lastfm": lastfm, "coverage": coverage, "patches": patches}
    for part in sys.argv[1:] or parts:
        parts[part]()
