"""When a clustered network gets its closed form, and when it gets the solver's bound.

A solve that meets its tolerance is always kept. One that falls short is kept unless the closed
form is better by the objective. Patches are not started where they would lose, and that is judged
by the problem's size and never by the clock, so that the choice is the same on every machine.
"""

from designs.messages import option
from optvb.bounds.bound import Bound
from optvb.bounds.merged import ByTwins, fits_merged
from optvb.bounds.overlaps import closed_form_bound, pairs_per_outcome
from optvb.bounds.patches import Patches
from optvb.bounds.reduction import BoundRequest, Reduction
from optvb.errors import warn
from optvb.matrices.twins import TwinMatrix
from optvb.problem.problem import Problem
from optvb.solvers.solution import Solution

_SOLID = 30
"""With more unobservable pairs than this for each outcome, a cluster's pairs form a solid block.
Patches cut it into tiles that each need slack of their own: see `benchmarks.closed_form`."""
_TIED = 1e-9


class Contest:
    """The closed form of a problem, if it has one, against what the solver would give.

    A user who names a solver or brings constraints gets the solver's bound.
    """

    def __init__(self, problem: Problem, request: BoundRequest) -> None:
        self._problem = problem
        self._request = request
        is_open = request.solver == "auto" and not request.is_custom
        self._closed = closed_form_bound(problem) if is_open else None

    def unopposed(self) -> Bound | None:
        """The closed form, if a solve is not worth starting."""
        problem = self._problem
        if self._closed is None or not (is_global_effect(problem) and self._needs_patches()):
            return None
        if pairs_per_outcome(problem) <= _SOLID:
            return None
        if self._request.asked_tolerance:
            self._warn("the problem is too large to solve", f"Omit {option('tolerance')}.")
        return self._closed

    def better_than(self, reduction: Reduction, solution: Solution) -> Bound | None:
        """The closed form, if the solution falls short of its tolerance and is the worse bound."""
        is_optimal = reduction.proves_gap and solution.proof.error <= self._request.tolerance
        if self._closed is None or is_optimal:
            return None
        solved = Bound.from_matrix(self._problem, solution.B, reduction.name)
        ours, theirs = (self._request.objective(bound) for bound in (self._closed, solved))
        if abs(ours - theirs) <= _TIED * abs(theirs):  # a hub's variance can hide all else
            ours, theirs = (bound.slack.diagonal().sum() for bound in (self._closed, solved))
        if not ours < theirs:
            return None
        if reduction.shortfall(solution):
            if reduction.monitor.expired:
                self._warn("the time limit was reached", "Allow more time.")
            else:
                self._warn("the solver stalled", reduction.remedy)
        return self._closed

    def _needs_patches(self) -> bool:
        A = self._problem.covariance
        if isinstance(A, TwinMatrix) and ByTwins.applies(self._problem, self._request):
            return self._request.suits_patches and not fits_merged(A)
        return Patches.applies(self._problem, self._request)

    def _warn(self, cause: str, remedy: str) -> None:
        warn(
            f"The bound is valid, but {cause}, so it is a closed form with no proven gap, against "
            f"a tolerance of {self._request.tolerance:.1e}. {remedy}",
            kind="tolerance_missed",
        )


def is_global_effect(problem: Problem) -> bool:
    """Whether the closed form suits the contrast. For others, patches can be better."""
    is_global = problem.exposure is not None and problem.exposure.is_global
    return is_global and set(problem.contrast or ()) == {"treated", "control"}
