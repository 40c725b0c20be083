"""The three steps in one call."""

from collections.abc import Callable
from functools import partial
from typing import Any

from designs.design import Design
from optvb.bounds.bound import Bound
from optvb.bounds.objectives import Objective
from optvb.bounds.optimize import optimize
from optvb.bounds.request import Request
from optvb.inference.observation import observe
from optvb.inference.result import Result, as_confidence_level
from optvb.problem.problem import Problem

_SOLVING: dict[str, Any] = {
    "objective": None,
    "constraints": None,
    "solver": "auto",
    "tolerance": None,
    "time_limit": None,
}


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

    The options are those of `Problem`, `optimize` and `Bound.estimate`. For several outcomes or
    contrasts, see `compare`.
    """
    as_confidence_level(confidence_level)
    problem, solve = prepare(
        design,
        objective=objective,
        constraints=constraints,
        solver=solver,
        tolerance=tolerance,
        time_limit=time_limit,
        progress=progress,
        **options,
    )
    # Bad data should not have to wait for the solver.
    observe(problem, outcome, assignment, problem.covariance)
    return solve().estimate(outcome, assignment, confidence_level=confidence_level)


def prepare(design: Design, **options: Any) -> tuple[Problem, Callable[[], Bound]]:
    """The problem and the call that optimizes it, with each option sent where it belongs."""
    solving = {name: options.pop(name, default) for name, default in _SOLVING.items()}
    Request.parse(*solving.values())
    problem = Problem(design, **options)
    running = {name: options[name] for name in ("progress", "n_jobs", "client") if name in options}
    return problem, partial(optimize, problem, **solving, **running)
