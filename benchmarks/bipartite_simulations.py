"""Error, coverage and width of plain and adjusted ERL, in the simulations of Harshaw et al.

    python -m benchmarks.bipartite_simulations [DRAWS]

Exits 1 unless the suggested penalty at least halves Bernoulli's error in every simulation.
"""

import sys
from collections.abc import Callable

import numpy as np
from scipy import sparse

import designs
from benchmarks.common import print_row
from benchmarks.league.marketplace import Marketplace
from benchmarks.marketplace import marketplace
from designs.bipartite.weights import Weights

PENALTIES = (0.25, 1.0)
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
    """For each response, the RMSE, coverage and mean width of plain ERL, then of "adjusted"."""
    contest = Marketplace("", design, {}, {}, weights=W)
    rng = np.random.default_rng(2)
    assignments = [design.sample(rng=rng) for _ in range(draws)]
    table: dict[str, list[float]] = {name: [] for name in responses(W.shape[0])}
    for method in (contest.erl(), contest.adjusted_erl()):
        for name, respond in responses(W.shape[0]).items():
            effects, halves = np.array([method(respond(W @ z), z) for z in assignments]).T
            errors = effects - np.mean(respond(1) - respond(0))
            coverage = np.mean(np.abs(errors) <= halves)
            table[name] += [np.sqrt(np.mean(errors**2)), coverage, 2 * halves.mean()]
    return table


def main(draws: int) -> bool:
    W = Weights.parse(marketplace(400, 40_000, 120_000, community=10)).matrix
    chosen = designs.ExposureDesign(W, phi="auto", rng=0)
    print(chosen.phi_table.to_string(float_format="{:.3g}".format), end="\n\n")
    suggested = f"φ = {chosen.phi:.3g}, suggested"
    candidates = {"Bernoulli": designs.Bernoulli(W.shape[1]), suggested: chosen}
    candidates |= {f"φ = {phi:g}": designs.ExposureDesign(W, phi=phi, rng=0) for phi in PENALTIES}
    tables = {label: simulate(design, W, draws) for label, design in candidates.items()}
    figures = ["error", "coverage", "width"]
    print_row(["response", "design", *figures, *(f"adjusted: {x}" for x in figures)], header=True)
    formats = ["{:.3g}", "{:.1%}", "{:.3g}"] * 2
    for name in tables[suggested]:
        for label, table in tables.items():
            print_row([name, label, *map(str.format, formats, table[name])])
    return all(
        row[0] <= tables["Bernoulli"][name][0] / 2 for name, row in tables[suggested].items()
    )


if __name__ == "__main__":
    sys.exit(0 if main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000) else 1)
