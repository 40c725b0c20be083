"""The checked options of `optimize`, and what every reduction does with them.

A reduction turns a problem into smaller programs, and their answers back.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from designs.arrays import Bools
from designs.errors import InputError, counted
from designs.inputs import as_choice, as_positive
from designs.messages import Message, option
from designs.workers import Workers
from optvb.bounds.objectives import Convex, Frobenius, Objective
from optvb.bounds.targeted import is_linear
from optvb.matrices import Matrix
from optvb.problem.problem import Problem
from optvb.solvers import conic
from optvb.solvers.hubs import HUB, find_hubs
from optvb.solvers.monitor import Monitor
from optvb.solvers.solution import Proof, Solution

Job = Callable[[], Any]
_STALLED = (
    "That happens when terms or variances span too many digits, as with units that are almost "
    f"never exposed: leave those out with {option('units')}, or accept a larger tolerance."
)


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


class Reduction(ABC):
    """One way to the optimum. `optimize` takes the first that applies."""

    count = 1
    """About how many jobs there are."""
    workers = Workers(n_jobs=1)
    """Where they run."""
    proves_gap = True
    """Whether the solution's proof is about the whole problem."""
    seeks_admissible = True
    """Whether the answer should be admissible, so that slack which it can spare is removed."""

    def __init__(self, problem: Problem, request: BoundRequest, monitor: Monitor) -> None:
        self.problem = problem
        self.request = request
        self.monitor = monitor
        self.solver = "native" if request.solver == "auto" else request.solver
        self.objective = repr(request.objective)
        self.name = "Frobenius-optimal" if request.is_frobenius else "optimized"
        self.remedy = (
            _STALLED if self.solver == "native" else "Another solver may be more accurate."
        )
        """What to do if the solver stalls."""

    @classmethod
    def attempt(cls, problem: Problem, request: BoundRequest, monitor: Monitor) -> Self | None:
        """This reduction of the problem, or None if it does not apply."""
        return cls(problem, request, monitor) if cls.applies(problem, request) else None

    @staticmethod
    @abstractmethod
    def applies(problem: Problem, request: BoundRequest) -> bool:
        """Whether this reduction can serve the request."""

    @abstractmethod
    def jobs(self) -> Iterable[Job]:
        """The smaller programs, each ready to be solved in any process."""

    @abstractmethod
    def restore(self, answers: Iterator[Any]) -> Solution | None:
        """The solution of the problem itself, or None to ask for another round of jobs."""

    @cached_property
    def hubs(self) -> Bools:
        """The outcomes whose variance dwarfs the others'. Without interference they do no harm."""
        A = self.problem.covariance
        variances = A.diagonal() / self.problem.multiplicity
        even = variances.max() <= HUB * variances[variances > 0].min(initial=np.inf)
        if even or (self.problem.exposure and not self.problem.exposure.interferes):
            return np.zeros(len(A), dtype=bool)
        rows, columns = self.problem.unobservable.unobservable_pairs()
        matter = A.entries_at(rows, columns) != 0
        return find_hubs(variances, rows[matter], columns[matter])

    def shortfall(self, solution: Solution) -> str | None:
        """How the solution misses the tolerance, if it does."""
        if solution.proof.error <= self.request.tolerance:
            return None
        residual = f" and a residual of {solution.residual:.1e}" * self.request.is_frobenius
        return f"a gap of {solution.proof.gap:.1e}{residual}"


class ClosedForm(Reduction):
    """A default bound that minimizes a weighted trace by a formula, with no program to solve."""

    bound_name: str
    solution: Solution

    @classmethod
    def attempt(cls, problem: Problem, request: BoundRequest, monitor: Monitor) -> Self | None:
        """Only working the formula out shows whether it suits, so its result is kept."""
        reduction = super().attempt(problem, request, monitor)
        if reduction is None or (found := cls.formula(problem)) is None:
            return None
        B, note = found
        reduction.objective = "the weighted trace"
        reduction.name = cls.bound_name
        reduction.solution = Solution(B, Proof(0.0, 0.0, 0.0), irreducible=True, notes=(note,))
        return reduction

    @staticmethod
    def applies(problem: Problem, request: BoundRequest) -> bool:
        return request.is_default

    @staticmethod
    @abstractmethod
    def formula(problem: Problem) -> tuple[Matrix, Message] | None:
        """The bound and a note on it, or None for a problem that the formula does not suit."""

    def jobs(self) -> list[Job]:
        return []

    def restore(self, answers: Iterator[Any]) -> Solution:
        return self.solution


def first_reduction(
    kinds: Iterable[type[Reduction]], problem: Problem, request: BoundRequest, monitor: Monitor
) -> Reduction:
    """The first of these reductions that applies."""
    return next(filter(None, (kind.attempt(problem, request, monitor) for kind in kinds)))


def left_alone(hubs: Bools) -> Message:
    """The note on a bound that has not optimized these hubs."""
    return Message(
        f"The slack of {counted(hubs.sum(), 'outcome')} with an outsize variance was not "
        "optimized, since that would only move it onto their neighbours.",
        kind="hubs",
    )
