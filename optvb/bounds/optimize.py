"""The route from a problem to a certified bound.

problem → the first reduction that applies → programs → `solvers.methods.search`
        → solutions → the reduction maps them back → `certify`

A clustered network has a closed form in hand first, which `contest` weighs against the solver.
"""

from collections.abc import Callable
from typing import Any

from optvb.advice.bound import BOUND
from optvb.bounds.blocked import OneStageInvariant
from optvb.bounds.bound import Bound, require_problem
from optvb.bounds.certify import certify
from optvb.bounds.components import Components
from optvb.bounds.contest import Contest
from optvb.bounds.custom import Whole
from optvb.bounds.grouped import TwoStageInvariant
from optvb.bounds.merged import ByTwins
from optvb.bounds.objectives import Objective
from optvb.bounds.patches import Patches
from optvb.bounds.plan import Joint
from optvb.bounds.reduced import BySymmetry
from optvb.bounds.reduction import Reduction, first_reduction
from optvb.bounds.request import BoundRequest
from optvb.problem.problem import Problem
from optvb.solvers.monitor import monitored
from optvb.solvers.solution import Solution

REDUCTIONS: tuple[type[Reduction], ...] = (
    OneStageInvariant,
    TwoStageInvariant,
    BySymmetry,
    ByTwins,
    Patches,
    Components,
    Joint,
    Whole,
)
"""In order of preference."""


def optimize(
    problem: Problem,
    objective: Objective | None = None,
    *,
    constraints: Callable[[Any, Any], Any] | None = None,
    solver: str = "auto",
    tolerance: float | None = None,
    time_limit: float | None = None,
    progress: bool = True,
    n_jobs: int | None = None,
    client: Any = None,
) -> Bound:
    """The valid bound that minimizes an objective, with a proof of how near the optimum it is.

    Parameters
    ----------
    problem : Problem
        The problem to bound.
    objective : Objective, optional
        What to minimize. The default, "auto", is `Frobenius()` with two exceptions. In a blocked
        design without interference it is the bound that ignores a constant added to a block, and
        likewise to a group for a direct effect in two stages.
        Outcomes with a huge variance, as a network's hubs have, keep Aronow–Samii's slack.
    constraints : callable, optional
        `constraints(B, S)` returns cvxpy constraints on the bound and its slack.
    solver : {"auto", "native", "patches", "scs", "clarabel"}
        "native" is exact. "patches" is for large networks: it improves on Aronow–Samii's bound one
        neighbourhood at a time. "auto" takes patches past 5,000 connected potential outcomes.
        "scs" and "clarabel" go through cvxpy, for small problems. On a clustered network, "auto"
        returns a closed form where that is better than a solve that falls short, and in place of
        patches where the clusters are large.
    tolerance : float, optional
        The gap to prove: by default 1e-6 for Frobenius and linear objectives, and 1e-4 for the
        rest. If a solver falls short, the bound is still valid, and a warning says so.
    time_limit : float, optional
        Seconds after which the solver finishes its step and returns its best bound.
    progress : bool
        Whether long work shows a progress bar.
    n_jobs : int, optional
        The number of worker processes for patches and independent parts. By default all cores
        are used for long work.
    client : dask.distributed.Client or str, optional
        A Dask client, or a scheduler's address, to use in place of local cores.

    Returns
    -------
    Bound
        A bound that has been verified. Its `certificate` says what was proved about it.

    Examples
    --------
    >>> import designs, optvb
    >>> bound = optvb.optimize(optvb.Problem(designs.Complete(20, 7)))
    >>> bound.certificate.valid, bound.certificate.admissible
    (True, True)
    """
    require_problem(problem)
    request = BoundRequest.parse(
        objective, constraints, solver, tolerance, time_limit, n_jobs, client
    )
    with monitored("optimizing", request.tolerance, time_limit, progress) as monitor:
        contest = Contest(problem, request)
        bound = contest.unopposed()
        if bound is None:
            reduction = first_reduction(REDUCTIONS, problem, request, monitor)
            solution = _solved(reduction)
            bound = contest.better_than(reduction, solution) or certify(reduction, solution)
    if not request.is_frobenius:
        BOUND.review(problem, bound.matrix)
    return bound


def _solved(reduction: Reduction) -> Solution:
    """Run rounds of the reduction's jobs until it has a solution."""
    solution = None
    while solution is None:
        solution = reduction.restore(reduction.workers.map(reduction.jobs(), reduction.count))
    return solution
