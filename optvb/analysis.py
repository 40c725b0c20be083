"""The three steps in one call."""

from typing import Any

from designs.design import Design
from optvb.bounds.objectives import Frobenius
from optvb.bounds.optimize import check_options, optimize
from optvb.inference.observation import observe
from optvb.inference.result import Result, as_confidence_level
from optvb.problem.problem import Problem


def analyze(
    outcome: Any,
    assignment: Any,
    design: Design,
    *,
    objective: Frobenius | None = None,
    solver: str = "auto",
    tolerance: float = 1e-6,
    confidence_level: float = 0.95,
    progress: bool = True,
    **options: Any,
) -> Result:
    """Build the problem, optimize its bound, and estimate the effect.

    The options are those of `Problem`, `optimize` and `Bound.estimate`. For several outcomes,
    take the steps one by one and reuse the bound.
    """
    as_confidence_level(confidence_level)
    check_options(objective, solver, tolerance)
    problem = Problem(design, progress=progress, **options)
    # Bad data should not have to wait for the solver.
    observe(problem, outcome, assignment, problem.covariance)
    bound = optimize(problem, objective, solver=solver, tolerance=tolerance, progress=progress)
    return bound.estimate(outcome, assignment, confidence_level=confidence_level)
