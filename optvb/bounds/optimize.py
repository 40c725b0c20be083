"""Choose the best valid bound, one connected component at a time."""

import hashlib
from collections.abc import Iterator
from numbers import Real

import numpy as np

from designs.arrays import Bools, Floats
from designs.errors import InputError, show
from designs.inputs import as_choice
from designs.progress import progress_bar
from optvb.bounds.bound import Bound, require_problem, require_room
from optvb.bounds.objectives import Frobenius
from optvb.errors import warn
from optvb.problem.problem import Problem
from optvb.solvers.frobenius import SOLVERS, Quality, solve

_OVERHEAD_ORDER = 100


def optimize(
    problem: Problem,
    objective: Frobenius | None = None,
    *,
    solver: str = "auto",
    tolerance: float = 1e-6,
    progress: bool = True,
) -> Bound:
    """The valid bound that minimizes an objective, with a proof of how near the optimum it is.

    Args:
        problem: The problem to bound.
        objective: The default is `Frobenius()`.
        solver: "auto" or "native"; or "scs" or "clarabel", through cvxpy, for small problems.
        tolerance: The gap to prove. If a solver falls short, the bound is still valid, and a
            warning gives the gap.
        progress: Whether long work shows a progress bar.
    """
    require_problem(problem)
    solver = check_options(objective, solver, tolerance)
    layout = problem.covariance._layout
    require_room(layout)
    stacks, qualities = [], []
    cost = [max(stack.shape[1], _OVERHEAD_ORDER) ** 3 for stack in layout.stacks]
    total = sum(work * len(stack) for work, stack in zip(cost, layout.stacks, strict=True))
    with progress_bar(total, "optimizing", progress) as bar:
        for A, omega, work in zip(
            problem.covariance._blocks, problem.unobservable._blocks, cost, strict=True
        ):
            B = np.empty_like(A)
            for equal in _equal_blocks(A, omega):

                def report(
                    share: float, start: float = bar.n, work: int = work * len(equal)
                ) -> None:
                    bar.update(max(start + share * work - bar.n, 0))

                B[equal], quality = solve(A[equal[0]], omega[equal[0]], solver, tolerance, report)
                qualities += [quality] * len(equal)
                report(1.0)
            stacks.append(B)
    quality = Quality.total(qualities)
    proved = {"solver": solver, "gap": quality.gap, "residual": quality.residual}
    bound = Bound._of_blocks(problem, stacks, "Frobenius-optimal", **proved)
    _review(quality, solver, tolerance)
    return bound


def check_options(objective: object, solver: str, tolerance: float) -> str:
    """The name of the solver to run, once the options are known to be sound."""
    if objective is not None and not isinstance(objective, Frobenius):
        raise TypeError(f"objective must be an objective such as Frobenius(), not {objective!r}.")
    if not isinstance(tolerance, Real) or not 0 < tolerance < 1:
        raise InputError(f"tolerance must lie between 0 and 1, not {show(tolerance)}.")
    return "native" if as_choice(solver, "solver", ("auto", *SOLVERS)) == "auto" else solver


def _equal_blocks(A: Floats, unobservable: Bools) -> Iterator[list[int]]:
    """Groups of identical blocks in a stack, which share one solve."""
    groups: dict[bytes, list[int]] = {}
    for number in range(len(A)):
        data = b"" if len(A) == 1 else A[number].tobytes() + unobservable[number].tobytes()
        groups.setdefault(hashlib.sha256(data).digest(), []).append(number)
    yield from groups.values()


def _review(quality: Quality, solver: str, tolerance: float) -> None:
    if max(quality.gap, quality.residual) <= tolerance:
        return
    remedy = (
        "That happens when variances span more digits than a float holds, as with units that are "
        "almost never exposed: leave those out with units=, or accept a larger tolerance."
        if solver == "native"
        else 'solver="auto" is usually more accurate.'
    )
    warn(
        f"The bound is valid, but may be larger than necessary: the solver reached a gap of "
        f"{quality.gap:.1e} and a residual of {quality.residual:.1e}, against a tolerance of "
        f"{tolerance:.1e}. {remedy}"
    )
