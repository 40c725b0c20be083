"""Speed of every kind of objective on the benchmark network. Exits 1 on a missed target.

    python -m benchmarks.objectives [200 | 1000]

At n = 200 the peer is the same program in cvxpy with SCS, stopped once it has taken the target's
multiple of our time. At n = 1,000 the unit is one `numpy.linalg.eigh` of order 2,000.
"""

import resource
import sys
import time
import warnings

import cvxpy as cp
import numpy as np

import optvb
from benchmarks.common import covariates, eigh_seconds, network_problem, print_row
from optvb import Frobenius, Operator, Schatten, Targeted, Trace

TARGETS = {
    "trace": (5, 100),
    "covariate target": (100, 150),
    "target² + Frobenius²": (20, 60),
    "operator + Frobenius²": (4, 400),
    "target + operator": (4, 400),
    "Schatten 4": (1, 400),
}


def ours(problem: optvb.Problem, name: str) -> tuple[float, float]:
    """Time and gap. Terms are normalized, and weigh the same."""
    target = Targeted.from_covariates(covariates(len(problem.index) // 2))
    T, F, op = (f.normalized(problem) for f in (target, Frobenius(), Operator()))
    objectives = [Trace(), target, T**2 + F**2, op + F**2, T + op, Schatten(4)]
    start = time.perf_counter()
    bound = optvb.optimize(problem, objectives[list(TARGETS).index(name)])
    return time.perf_counter() - start, bound.certificate.gap or 0.0


def peer(problem: optvb.Problem, name: str, limit: float) -> bool:
    """Whether SCS finished within the limit. For Schatten 4 it solves Frobenius."""
    scale = np.abs(problem.covariance).max()
    A, young = problem.covariance / scale, optvb.aronow_samii(problem).matrix / scale
    X = covariates(len(A) // 2)
    W = np.kron(np.eye(2), X @ X.T + np.eye(len(X)))
    S = cp.Variable(A.shape, PSD=True)
    B, target = A + S, cp.sum(cp.multiply(W, S))
    T, F2 = target / np.vdot(W, young - A), cp.sum_squares(B) / np.sum(young**2)
    op = cp.lambda_max(B) / np.linalg.norm(young, 2)
    goals = [cp.trace(S), target, cp.square(T) + F2, op + F2, T + op, cp.sum_squares(B)]
    constraints = [B[np.nonzero(np.triu(problem.unobservable))] == 0]
    program = cp.Problem(cp.Minimize(goals[list(TARGETS).index(name)]), constraints)
    program.solve(cp.SCS, eps=1e-5 if "operator" in name else 1e-6, time_limit_secs=limit)
    return program.status == cp.OPTIMAL


def small() -> bool:
    print_row(["objective, n = 200", "time", "gap", "peer", "times faster", "target"], header=True)
    problem, met = network_problem(200), True
    for name, (wanted, _) in TARGETS.items():
        taken, gap = sorted(ours(problem, name) for _ in range(3))[1]
        start = time.perf_counter()
        finished = peer(problem, name, max(1.05 * wanted * taken, 20))
        theirs, over = time.perf_counter() - start, "" if finished else "over "
        row = [
            f"{taken:.2f} s",
            f"{gap:.0e}",
            f"{over}{theirs:.0f} s",
            f"{over}{theirs / taken:.0f}",
        ]
        print_row([name, *row, wanted])
        met &= theirs >= wanted * taken
    return met


def large() -> bool:
    print_row(["objective, n = 1,000", "time", "gap", "in `eigh`s", "target"], header=True)
    problem, met = network_problem(1000), True
    for name, (_, allowed) in TARGETS.items():
        before = eigh_seconds(2000)
        taken, gap = ours(problem, name)
        ratio = 2 * taken / (before + eigh_seconds(2000))
        print_row([name, f"{taken:.0f} s", f"{gap:.0e}", f"{ratio:.0f}", allowed])
        met &= ratio <= allowed
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(f"\nPeak memory: {peak / 1e9:.1f} GB; the target is 4.")
    return met and peak <= 4e9


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(cannot be estimated well|may be inaccurate)")
    runs = {"200": small, "1000": large}
    met = [runs[size]() for size in sys.argv[1:] or runs]
    sys.exit(0 if all(met) else 1)
