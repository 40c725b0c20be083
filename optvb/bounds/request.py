"""The options of `optimize`, checked once."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from designs.errors import InputError
from designs.inputs import as_choice, as_positive
from designs.messages import option
from designs.workers import Workers
from optvb.bounds.objectives import Convex, Frobenius, Objective
from optvb.bounds.targeted import is_linear
from optvb.solvers import conic


@dataclass(frozen=True)
class BoundRequest:
    """Options of `optimize` that are known to be sound."""

    objective: Objective
    constraints: Callable[[Any, Any], Any] | None
    solver: str
    tolerance: float
    asked_tolerance: bool
    workers: Workers
    is_default: bool
    """Whether the choice of objective is left to the library."""

    @classmethod
    def parse(
        cls,
        objective: Any,
        constraints: Any,
        solver: str,
        tolerance: Any,
        time_limit: Any,
        n_jobs: Any = None,
        client: Any = None,
    ) -> "BoundRequest":
        unchosen = objective is None or (isinstance(objective, str) and objective == "auto")
        objective = Frobenius() if unchosen else objective
        if not isinstance(objective, Objective):
            raise TypeError(
                f"objective must be an objective such as Frobenius(), not {objective!r}."
            )
        if not objective.atoms:
            raise InputError(
                "Every term of the objective has weight 0. Give one a positive weight."
            )
        if constraints is not None and not callable(constraints):
            raise TypeError("constraints must be a function, as in lambda B, S: [B >= 0].")
        for value, name, high in (
            (tolerance, "tolerance", 1),
            (time_limit, "time_limit", math.inf),
        ):
            if value is not None:
                as_positive(value, name, high)
        solver = as_choice(solver, "solver", ("auto", "native", "patches", *conic.SETTINGS))
        workers = Workers(n_jobs, client)
        is_default = unchosen and constraints is None
        request = cls(
            objective, constraints, solver, 1e-4, tolerance is not None, workers, is_default
        )
        if solver == "patches" and not request.suits_patches:
            raise InputError(
                "Patches take Frobenius, Trace and Targeted, with their sums and squares, and no "
                f"constraints. Choose among those, or use {option('solver', 'auto')} on a smaller "
                "problem."
            )
        if request.is_custom and solver == "native":
            raise InputError(
                f"Your own objective or constraints need cvxpy. Use {option('solver', 'auto')}."
            )
        exacting = request.is_frobenius or (
            is_linear(objective) and objective.polynomial_degree == 1
        )
        return replace(request, tolerance=tolerance or (1e-6 if exacting else 1e-4))

    @property
    def is_custom(self) -> bool:
        own = any(isinstance(atom, Convex) for atom in self.objective.atoms)
        return own or self.constraints is not None

    @property
    def is_frobenius(self) -> bool:
        return not self.is_custom and set(self.objective.atoms) == {Frobenius()}

    @property
    def suits_patches(self) -> bool:
        atoms = self.objective.atoms
        return not self.is_custom and all(atom == Frobenius() or is_linear(atom) for atom in atoms)
