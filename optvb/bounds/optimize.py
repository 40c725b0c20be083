"""The route from a problem to a certified bound.

problem → the first reduction that applies → programs → `solvers.methods.search`
        → solutions → the reduction maps them back → the bound is certified

A clustered network has a closed form in hand first, which `contest` weighs against the solver.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from designs.errors import counted, warn
from optvb.advice.bound import BOUND
from optvb.bounds.bound import Bound, require_problem
from optvb.bounds.components import Components
from optvb.bounds.contest import Contest
from optvb.bounds.custom import Whole
from optvb.bounds.evidence import gather
from optvb.bounds.invariant import OneStageInvariant, TwoStageInvariant
from optvb.bounds.merged import ByTwins
from optvb.bounds.objectives import Objective
from optvb.bounds.patches import Patches
from optvb.bounds.plan import Joint
from optvb.bounds.reduced import BySymmetry
from optvb.bounds.reduction import BoundRequest, Reduction, first_reduction
from optvb.matrices import ComponentMatrix
from optvb.problem.problem import Problem
from optvb.solvers.monitor import Monitor, monitored
from optvb.solvers.solution import SLIVER, Proof, Solution, can_replace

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
_EXACT = 1e-6
"""The Frobenius optimum is unique and admissible. This near to it, a bound needs no test."""
_MOST_TRIMS = 4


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
            bound = contest.better_than(reduction, solution) or _certified(reduction, solution)
    if not request.is_frobenius:
        BOUND.review(problem, bound.matrix)
    return bound


def _solved(reduction: Reduction) -> Solution:
    """Run rounds of the reduction's jobs until it has a solution."""
    solution = None
    while solution is None:
        solution = reduction.restore(reduction.workers.map(reduction.jobs(), reduction.count))
    return solution


def _certified(reduction: Reduction, solution: Solution) -> Bound:
    """The bound, verified on the problem as it was given.

    If the solution misses the tolerance, a note and a warning say so.
    """
    request = reduction.request
    bound = Bound.from_matrix(reduction.problem, solution.B, reduction.name)
    admissible = False
    notes = list(solution.notes)
    if reduction.seeks_admissible and request.objective.monotone:
        bound, solution, admissible = _made_admissible(reduction, bound, solution)
        if not admissible:
            notes.append("Its admissibility could not be proved; see check_admissibility.")
    if reduction.seeks_admissible and reduction.proves_gap and reduction.hubs.any():
        overall = solution.proof.gap
        solution = replace(solution, proof=_beside_hubs(reduction, bound, solution.proof))
        if solution.proof.gap > max(overall, request.tolerance):
            notes.append(
                f"The objective is within {overall:.1e} of its minimum, but it hardly sees any but "
                f"{counted(reduction.hubs.sum(), 'outcome')} with an outsize variance. The gap is "
                "therefore that of the other outcomes."
            )
    if shortfall := reduction.shortfall(solution):
        late = reduction.monitor.expired
        cause = "the time limit was reached" if late else "the solver stalled"
        notes.append(f"The tolerance was not met: {cause} with {shortfall}.")
        warn(
            f"The bound is valid, but {cause} with {shortfall}, against a tolerance of "
            f"{request.tolerance:.1e}. {'Allow more time.' if late else reduction.remedy}",
            kind="tolerance_missed",
        )
    bound.known_certificate = replace(
        bound.certificate,
        objective=reduction.objective,
        solver=reduction.solver,
        gap=solution.proof.gap if reduction.proves_gap else None,
        residual=solution.residual,
        admissible=admissible or None,
        notes=(*notes, *bound.certificate.notes),
    )
    return bound


def _made_admissible(
    reduction: Reduction, bound: Bound, solution: Solution
) -> tuple[Bound, Solution, bool]:
    """The bound without the slack that it can spare, and whether it is then admissible.

    The word means what `check_admissibility` means at its default tolerance, whatever the
    solver's. That test is run unless the solver's own proof makes it needless.
    """
    request = reduction.request
    error = solution.proof.error
    # A huge part can hide another from a proof about their sum, but not from the test.
    proved = solution.irreducible and not reduction.hubs.any()
    if proved or (request.is_frobenius and error <= _EXACT):
        return bound, solution, True
    if reduction.monitor.expired or (request.is_frobenius and error > request.tolerance):
        return bound, solution, False
    for trims in range(_MOST_TRIMS + 1):
        # Slack is removed well below the tolerance, so that the verdict is no near thing.
        found = gather(bound, False, Monitor(SLIVER / 4, reduction.monitor.deadline))
        if found.admissible or not found.lower.any() or request.is_frobenius:
            break
        smaller = Bound.from_matrix(bound.problem, found.better(), reduction.name)
        change = request.objective(smaller) - request.objective(bound)
        old = solution.proof
        new = replace(old, surplus=max(old.surplus + change, 0), excess=old.excess + change)
        if trims == _MOST_TRIMS or not can_replace(new, old, request.tolerance):
            break
        bound = smaller
        solution = replace(solution, proof=new)
    return bound, solution, replace(found, tolerance=SLIVER).admissible


def _beside_hubs(reduction: Reduction, bound: Bound, proof: Proof) -> Proof:
    """A proof whose gap is small only if the ordinary outcomes' entries are solved too."""
    if reduction.request.is_frobenius:
        gap = proof.error
    else:
        # The surplus is compared with what the objective would gain from twice their slack.
        B = ComponentMatrix.from_matrix(bound.matrix)
        added = bound.slack.diagonal() * ~reduction.hubs
        parts = zip(B.components, B.layout.stacks, strict=True)
        stacks = [M + added[stack, None] * np.eye(stack.shape[1]) for M, stack in parts]
        doubled = Bound.without_advice(bound.problem, ComponentMatrix(B.layout, stacks), "doubled")
        gain = reduction.request.objective(doubled) - reduction.request.objective(bound)
        gap = max(proof.gap, proof.surplus / max(gain, proof.surplus, 1e-300))
    return Proof(gap, 1.0, 1.0)
