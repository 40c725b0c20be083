"""Turn a solution into a bound and its certificate, judging it on the problem as it was given."""

from dataclasses import replace

import numpy as np

from designs.errors import counted
from optvb.bounds.bound import Bound
from optvb.bounds.evidence import gather
from optvb.bounds.reduction import Reduction
from optvb.errors import warn
from optvb.matrices import ComponentMatrix
from optvb.solvers.monitor import Monitor
from optvb.solvers.solution import SLIVER, Proof, Solution, can_replace

_EXACT = 1e-6
"""The Frobenius optimum is unique and admissible. This near to it, a bound needs no test."""
_MOST_TRIMS = 4


def certify(reduction: Reduction, solution: Solution) -> Bound:
    """The verified bound. If the solution misses the tolerance, a note and a warning say so."""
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
