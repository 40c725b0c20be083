"""Speed of the admissibility test on the benchmark network. Exits 1 on a missed target."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np

import optvb
from benchmarks.common import eigh_seconds, network_problem, print_row, seconds


def peer(bound: optvb.Bound) -> None:
    """The program as printed, in SCS."""
    S = bound.slack / np.abs(bound.problem.covariance).max()
    other = cp.Variable(S.shape, PSD=True)
    hidden = np.nonzero(np.triu(bound.problem.unobservable))
    constraints = [other[hidden] == S[hidden], S - other >> 0]
    cp.Problem(cp.Maximize(cp.trace(S - other)), constraints).solve(
        cp.SCS, eps=1e-6, time_limit_secs=60
    )


def timed(bound: optvb.Bound, early_stop: bool, verdict: str, repeats: int) -> float:
    def run() -> None:
        assert optvb.check_admissibility(bound, early_stop=early_stop).verdict == verdict

    return seconds(run, repeats)


def main() -> bool:
    print_row(["work", "time", "peer", "ratio", "target"], header=True)
    met, problem = True, network_problem(200)
    young, optimal = optvb.aronow_samii(problem), optvb.optimize(problem)
    peers = {young: seconds(lambda: peer(young)), optimal: seconds(lambda: peer(optimal))}
    for work, bound, early_stop, wanted in [
        ("α of Aronow–Samii", young, False, 5),
        ("its verdict, stopping early", young, True, 50),
        ("certifying the Frobenius bound", optimal, False, 50),
    ]:
        ours = timed(bound, early_stop, "inadmissible" if bound is young else "admissible", 3)
        ratio = f"{peers[bound] / ours:.0f} times faster"
        print_row(
            [
                f"{work}, n = 200",
                f"{ours:.2f} s",
                f"SCS, {peers[bound]:.0f} s",
                ratio,
                f"at least {wanted}",
            ]
        )
        met &= peers[bound] >= wanted * ours

    problem, unit = network_problem(1000), eigh_seconds(2000)
    for work, bound, verdict in [
        ("verdict on Aronow–Samii, stopping early", optvb.aronow_samii(problem), "inadmissible"),
        ("certifying the Frobenius bound", optvb.optimize(problem), "admissible"),
    ]:
        ours = timed(bound, True, verdict, 1)
        yardstick = f"`eigh` of order 2,000, {unit:.2f} s"
        print_row(
            [f"{work}, n = 1,000", f"{ours:.1f} s", yardstick, f"{ours / unit:.0f}", "at most 60"]
        )
        met &= ours <= 60 * unit

    with tempfile.TemporaryDirectory() as folder:
        study = Path(__file__).parents[1] / "examples" / "study.toml"
        command = [sys.executable, "-m", "optvb", "audit", str(study), "--out", folder]
        ours = seconds(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL))
    print_row(["the example study, whole command", f"{ours:.0f} s", "", "", "under 60 s"])
    return met and ours < 60


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    sys.exit(0 if main() else 1)
