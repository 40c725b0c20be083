"""Tightness and coverage of the default interval, on simulated outcomes."""

import warnings

import networkx as nx
import numpy as np
from scipy import stats

import designs
import optvb
from benchmarks.common import network, network_problem, print_row
from designs.arrays import Floats, Ints

POPULATIONS, DRAWS = 40, 100


def networks(n: int = 200) -> None:
    """Each population has its own outcomes, with a constant effect, and is randomized anew."""
    header = [
        "contrast",
        "outcomes",
        "optimal: ratio",
        "coverage",
        "Aronow–Samii: ratio",
        "coverage",
    ]
    print_row(header, header=True)
    blur = np.linalg.matrix_power(nx.to_numpy_array(network(n)) + np.eye(n), 2)
    blur /= np.linalg.norm(blur, axis=1, keepdims=True)
    for first in ("direct", "indirect"):
        problem = network_problem(n, estimator="hajek", contrast=(first, "control"))
        bounds = optvb.optimize(problem), optvb.aronow_samii(problem)
        for name, mixing in (("independent", np.eye(n)), ("alike among neighbours", blur)):
            rng, rows = np.random.default_rng(0), []
            for _ in range(POPULATIONS):
                y = mixing @ rng.standard_normal(n)
                for z in designs.Bernoulli(n, 0.2).sample(DRAWS, rng=rng):
                    results = [bound.estimate(y, z) for bound in bounds]
                    rows.append([[r.estimate**2, r.variance, r.p_value > 0.05] for r in results])
            means = np.mean(rows, axis=0)
            cells = [cell for t, v, c in means for cell in (f"{v / t:.2f}", f"{c:.1%}")]
            print_row([f"{first} − control", name, *cells])


def cr2_half_width(means: Floats, sizes: Ints, z: Ints) -> float:
    """CR2 with Bell and McCaffrey's degrees of freedom, for a difference in means."""
    same = z[:, None] == z
    share = sizes / (same @ sizes)
    residual = np.eye(len(z)) - same * share
    K = residual.T @ np.diag(share**2 / (1 - share)) @ residual
    scaled = K / np.sqrt(np.outer(sizes, sizes))
    df = np.trace(scaled) ** 2 / np.sum(scaled**2)
    return float(stats.t.isf(0.025, df) * np.sqrt(means @ K @ means))


def clusters() -> None:
    header = ["clusters", "largest", "correlation within", "coverage", "CR2's", "width over CR2's"]
    print_row(header, header=True)
    for count, dominant in ((30, False), (30, True), (100, True)):
        rng = np.random.default_rng(count)
        sizes = np.ceil(rng.lognormal(0.8, 0.7, count)).astype(int)
        if dominant:
            sizes[0] = sizes[1:].sum() // 3
        labels, inner = np.repeat(np.arange(count), sizes), designs.Complete(count, 2 * count // 5)
        bound = optvb.optimize(optvb.Problem(designs.Clustered(labels, inner)))
        for within in (1.0, 0.1):
            rows = []
            for z in inner.sample(POPULATIONS * DRAWS, rng=rng):
                y = np.sqrt(within) * rng.standard_normal(count)[labels]
                y += np.sqrt(1 - within) * rng.standard_normal(len(labels))
                result = bound.estimate(y, z[labels])
                ours = result.conf_int()[1] - result.estimate
                theirs = cr2_half_width(np.bincount(labels, y) / sizes, sizes, z)
                rows.append(
                    [abs(result.estimate) < ours, abs(result.estimate) < theirs, ours, theirs]
                )
            covered, by_cr2, ours, theirs = np.mean(rows, axis=0)
            figures = f"{covered:.1%}", f"{by_cr2:.1%}", f"{ours / theirs:.2f}"
            print_row([count, f"{sizes.max() / sizes.sum():.0%} of units", within, *figures])


if __name__ == "__main__":
    warnings.simplefilter("ignore", optvb.OptvbWarning)
    networks()
    print()
    clusters()
