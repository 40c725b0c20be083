"""Error, coverage and width of ERL, in the three simulations of Harshaw et al. (2021).

    python -m benchmarks.bipartite_simulations [DRAWS]

Exits 1 unless the suggested penalty at least halves Bernoulli's error in every simulation.
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import ndtri

import designs
from benchmarks.common import print_row
from benchmarks.marketplace import marketplace
from designs.bipartite.weights import Weights
from designs.sweep import Sweep
from optvb.bipartite.moments import exposure_moments
from optvb.bipartite.variance import estimates

PENALTIES = (0.001, 0.0625, 0.25, 1.0)
Response = Callable[[np.ndarray], np.ndarray]


def responses(n: int) -> dict[str, Response]:
    """The paper's outcomes as functions of the exposures. Their parameters are drawn once."""
    rng = np.random.default_rng(1)

    def normal(mean: float, variance: float) -> np.ndarray:
        return rng.normal(mean, variance**0.5, n)

    a1, b1, a2, b2 = normal(-1, 3 / 8), normal(2, 1), normal(2, 3 / 8), normal(0, 1 / 2)
    a3 = normal(0, 1 / 8)
    return {
        "positive": lambda x: a1 + b1 * x,
        "zero": lambda x: a2 + b2 * x,
        "nonlinear": lambda x: a3 + 4 * x * (x - 1),
    }


def simulate(design: designs.Design, W: sparse.csr_array, draws: int) -> dict[str, list[float]]:
    """RMSE, coverage, mean width and share of negative variances: `erl`, with its moments kept."""
    plan = partial(Sweep.plan, events=0, draws=None, rng=0, n_jobs=1, progress=False)
    moments = exposure_moments(design, W, None, plan)
    blocks = [block() for block in moments.blocks]
    rng = np.random.default_rng(2)
    exposures = [W @ design.sample(rng=rng) for _ in range(draws)]
    table = {}
    for name, respond in responses(W.shape[0]).items():
        found = [estimates(respond(x), x, moments, blocks) for x in exposures]
        errors = np.array([one.effect for one in found]) - np.mean(respond(1) - respond(0))
        radii = ndtri(0.975) * np.sqrt([one.usable_variance for one in found])
        table[name] = [
            np.sqrt(np.mean(errors**2)),
            np.mean(np.abs(errors) <= radii),
            2 * radii.mean(),
            np.mean([one.variance < 0 for one in found]),
        ]
    return table


def main(draws: int) -> bool:
    W = Weights.parse(marketplace(400, 40_000, 120_000, community=10)).matrix
    chosen = designs.ExposureDesign(W, phi="auto", rng=0)
    print(chosen.phi_table.to_string(float_format="{:.3g}".format), end="\n\n")
    suggested = f"φ = {chosen.phi:.3g}, suggested"
    candidates = {"Bernoulli": designs.Bernoulli(W.shape[1]), suggested: chosen}
    candidates |= {f"φ = {phi:g}": designs.ExposureDesign(W, phi=phi, rng=0) for phi in PENALTIES}
    tables = {label: simulate(design, W, draws) for label, design in candidates.items()}
    print_row(["simulation", "design", "RMSE", "coverage", "width", "negative"], header=True)
    for name in tables[suggested]:
        for label, table in tables.items():
            rmse, coverage, width, negative = table[name]
            cells = [f"{rmse:.3g}", f"{coverage:.1%}", f"{width:.3g}", f"{negative:.1%}"]
            print_row([name, label, *cells])
    return all(
        row[0] <= tables["Bernoulli"][name][0] / 2 for name, row in tables[suggested].items()
    )


if __name__ == "__main__":
    sys.exit(0 if main(int(sys.argv[1]) if len(sys.argv) > 1 else 2000) else 1)
