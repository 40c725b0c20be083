"""Tightness, stability and coverage of each objective, on simulated outcomes."""

import warnings

import numpy as np

import designs
import optvb
from benchmarks.common import covariates, network_problem, print_row
from optvb import Entrywise, Frobenius, Operator, Schatten, Targeted, Trace

N, POPULATIONS, DRAWS = 200, 40, 50


def main() -> None:
    problem, X = network_problem(N, estimator="hajek"), covariates(N)
    target = Targeted.from_covariates(X)
    T, F, op = (f.normalized(problem) for f in (target, Frobenius(), Operator()))
    objectives = {
        "`Frobenius()`": Frobenius(),
        "`Trace()`": Trace(),
        "`Schatten(1.5)`": Schatten(1.5),
        "`Schatten(4)`": Schatten(4),
        "`Operator()`": Operator(),
        "`Entrywise(4)`": Entrywise(4),
        "`op + F**2`": op + F**2,
        "target `T`": target,
        "`T + op`": T + op,
        "`T**2 + F**2`": T**2 + F**2,
    }
    bounds = {"Aronow–Samii": optvb.aronow_samii(problem)}
    bounds |= {name: optvb.optimize(problem, objective) for name, objective in objectives.items()}
    header = ["objective", "df", "noise: tightness", "spread", "coverage"]
    print_row([*header, "covariates: tightness", "spread", "coverage"], header=True)
    for name, bound in bounds.items():
        cells = [cell for signal in (0, 1) for cell in measure(bound, signal * X)]
        print_row([name, f"{bound.stability(draws=16, rng=0).df:.0f}", *cells])


def measure(bound: optvb.Bound, X: np.ndarray) -> list[str]:
    """Tightness, spread and coverage, for outcomes linear in X with standard normal errors."""
    rng, ratios, spreads, covered = np.random.default_rng(0), [], [], []
    for _ in range(POPULATIONS):
        y = X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(N)
        theta = np.tile(y - y.mean(), 2)
        value = theta @ bound.matrix @ theta
        ratios.append(value / (theta @ bound.problem.covariance @ theta))
        assignments = designs.Bernoulli(N, 0.2).sample(DRAWS, rng=rng)
        try:
            results = [bound.estimate(y, z) for z in assignments]
        except optvb.InputError:
            continue
        spreads.append(np.std([result.variance for result in results], ddof=1) / value)
        covered += [result.p_value > 0.05 for result in results]
    if len(spreads) < POPULATIONS:
        return [f"{np.mean(ratios):.2f}", "refused", "refused"]
    return [f"{np.mean(ratios):.2f}", f"{np.mean(spreads):.2f}", f"{np.mean(covered):.1%}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", optvb.OptvbWarning)
    main()
