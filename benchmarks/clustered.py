"""Cluster-randomized networks from graph to interval, each in a fresh process.

    python -m benchmarks.clustered [UNITS ...]

The effect is that of treating everyone against treating nobody, with a coin for each cluster of
about 50 units. Memory is the peak of the process and its workers together. Making the graph is not
timed. The last two columns are for independent outcomes with no effect.
"""

import sys
import time
import warnings

import numpy as np

import designs
import optvb
from benchmarks import graphs
from benchmarks.common import in_fresh_process, print_row

KINDS = {"spatial": (graphs.spatial, 1.0), "communities": (graphs.communities, 0.75)}


def analysis(kind, n, estimator="hajek"):
    warnings.simplefilter("ignore", optvb.OptvbWarning)
    make, threshold = KINDS[kind]
    graph, clusters = make(n, 10, n // 50)
    y = np.random.default_rng(2).standard_normal(n)
    start = time.perf_counter()
    design = designs.Clustered(clusters, designs.Bernoulli(len(np.unique(clusters)), 0.5))
    exposure = designs.GlobalExposure(graph, threshold=threshold)
    problem = optvb.Problem(design, exposure=exposure, estimator=estimator)
    bound = optvb.optimize(problem)
    bound.estimate(y, design.sample(rng=1))
    took = time.perf_counter() - start
    # With one outcome under both exposures, the variance also has each unit's two cross terms.
    A = problem.covariance
    true = A.diagonal().sum() + 2 * A[np.arange(n), n + np.arange(n)].sum()
    ratios = [each.matrix.diagonal().sum() / true for each in (bound, optvb.aronow_samii(problem))]
    return took, bound.certificate.solver or bound.display_name, bound.certificate.gap, ratios


def main(sizes):
    analysis("communities", 200)  # compile once, outside the timings
    header = ["network", "units", "estimator", "time", "memory", "solver", "gap"]
    print_row([*header, "bound / variance", "Aronow–Samii / variance"], header=True)
    rows = [("spatial", n, "hajek") for n in sizes or (5_000, 10_000, 30_000, 100_000)]
    if not sizes:
        rows += [("spatial", 100_000, "adjusted"), ("communities", 20_000, "hajek")]
    for kind, n, estimator in rows:
        (took, solver, gap, ratios), peak = in_fresh_process(analysis, kind, n, estimator)
        cells = f"{took:.0f} s", f"{peak / 1e9:.2f} GB", solver, "" if gap is None else f"{gap:.2g}"
        print_row([kind, f"{n:,}", estimator, *cells, *(f"{ratio:.2f}" for ratio in ratios)])


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]])
