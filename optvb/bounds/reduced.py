"""Optimize a symmetric problem through its reduced form."""

from optvb.bounds.outcome import Outcome
from optvb.bounds.request import Request
from optvb.problem.problem import Problem
from optvb.solvers.monitor import Monitor


def solve(problem: Problem, request: Request, monitor: Monitor) -> Outcome | None:
    """The optimum, or None if no reduction applies."""
    return None
