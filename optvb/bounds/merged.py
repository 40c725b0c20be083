"""Optimize over the distinct events of a clustered network, in place of its units."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from optvb.bounds.components import Components
from optvb.bounds.cover import fits_exact
from optvb.bounds.objectives import Schatten
from optvb.bounds.patches import Patches
from optvb.bounds.plan import Joint
from optvb.bounds.reduction import BoundRequest, Job, Reduction, first_reduction
from optvb.matrices.twins import TwinMatrix
from optvb.problem.problem import Problem
from optvb.solvers.monitor import Monitor
from optvb.solvers.solution import Solution

_LARGEST_EXACT = 1500
"""A network too large to solve whole is still solved exactly if it has so few distinct events."""


class ByTwins(Reduction):
    """Averaging a bound over twins keeps it valid and lowers every norm of its eigenvalues.

    So some optimum treats twins alike, and another reduction finds it over their classes.
    """

    def __init__(self, problem: Problem, request: BoundRequest, monitor: Monitor) -> None:
        super().__init__(problem, request, monitor)
        A = problem.covariance
        assert isinstance(A, TwinMatrix)
        self._merging = A.merging
        inner = merged(problem)
        if request.solver == "auto" and request.suits_patches and not fits_merged(A):
            request = replace(request, solver="patches")
        self._inner = first_reduction((Patches, Components, Joint), inner, request, monitor)
        for name in ("count", "workers", "seeks_admissible", "proves_gap", "solver", "remedy"):
            setattr(self, name, getattr(self._inner, name))
        self.objective, self.name = self._inner.objective, self._inner.name
        if self.seeks_admissible:
            self.hubs = self._inner.hubs[self._merging.classes]

    @staticmethod
    def applies(problem: Problem, request: BoundRequest) -> bool:
        spectral = all(isinstance(atom, Schatten) for atom in request.objective.atoms)
        has_twins = isinstance(problem.unobservable, TwinMatrix)
        return has_twins and not request.is_custom and (spectral or request.is_frobenius)

    def jobs(self) -> Iterable[Job]:
        return self._inner.jobs()

    def restore(self, answers: Iterator[Any]) -> Solution | None:
        found = self._inner.restore(answers)
        return found and replace(found, B=TwinMatrix(self._merging, found.B))

    def shortfall(self, solution: Solution) -> str | None:
        return self._inner.shortfall(solution)


def fits_merged(A: TwinMatrix) -> bool:
    """Whether a problem with twins is small enough to be solved exactly."""
    inner = A.of_classes.layout
    return fits_exact(A.layout) or (inner.largest <= _LARGEST_EXACT and fits_exact(inner))


def merged(problem: Problem) -> Problem:
    """The problem over the classes of twins."""
    A = problem.covariance
    assert isinstance(A, TwinMatrix)
    inner = Problem.__new__(Problem)
    inner.covariance, inner.unobservable = A.aligned(A, problem.unobservable)
    inner.joint = inner.experiment_or_none = None
    inner.provenance = problem.provenance
    inner.multiplicity = A.merging.sizes
    return inner
