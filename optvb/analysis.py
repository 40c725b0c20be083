"""The three steps in one call."""

from collections.abc import Callable
from typing import Any

from designs.design import Design
from optvb.bounds.objectives import Objective
from optvb.bounds.optimize import optimize
from optvb.bounds.request import Request
from optvb.inference.observation import observe
from optvb.inference.result import Result, as_confidence_level
from optvb.problem.problem import Problem


def analyze(
    outcome: Any,
    assignment: Any,
    design: Design,
    *,
    objective: Objective | None = None,
    constraints: Callable[[Any, Any], Any] | None = None,
    solver: str = "auto",
    tolerance: float | None = None,
    time_limit: float | None = None,
    confidence_level: float = 0.95,
    progress: bool = True,
    **options: Any,
) -> Result:
    """Build the problem, optimize its bound, and estimate the effect.

    The options are those of `Problem`, `optimize` and `Bound.estimate`. For several outcomes,
    take the steps one by one and reuse the bound.
    """
    as_confidence_level(confidence_level)
    Request.parse(objective, constraints, solver, tolerance, time_limit)
    problem = Problem(design, progress=progress, **options)
    # Bad data should not have to wait for the solver.
    observe(problem, outcome, assignment, problem.covariance)
    bound = optimize(
        problem,
        objective,
        constraints=constraints,
        solver=solver,
        tolerance=tolerance,
        time_limit=time_limit,
        progress=progress,
    )
    return bound.estimate(outcome, assignment, confidence_level=confidence_level)
