"""Optimize a symmetric problem through its reduced form."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from designs.errors import counted
from designs.messages import Message
from optvb.bounds.objectives import Schatten
from optvb.bounds.plan import GAP_FLOOR, outer_function
from optvb.bounds.reduction import BoundRequest, Job, Reduction
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.problem.problem import Problem
from optvb.solvers.exchangeable.frobenius import NearestOnOrbits
from optvb.solvers.exchangeable.orbits import flat, pieces
from optvb.solvers.exchangeable.program import ReducedProgram
from optvb.solvers.exchangeable.projection import Constraints
from optvb.solvers.linalg import unit_for
from optvb.solvers.methods import search
from optvb.solvers.monitor import Monitor
from optvb.solvers.program import Norm
from optvb.solvers.solution import Proof, Solution


class BySymmetry(Reduction):
    """If swapping like units changes neither A nor Ω, some optimum has the same symmetry."""

    def __init__(self, problem: Problem, request: BoundRequest, monitor: Monitor) -> None:
        super().__init__(problem, request, monitor)
        self.solver = "native"
        self._scale, self._pieces = split(problem)

    @staticmethod
    def applies(problem: Problem, request: BoundRequest) -> bool:
        spectral = all(isinstance(atom, Schatten) for atom in request.objective.atoms)
        native = request.solver in ("auto", "native", "patches") and not request.is_custom
        symmetric = isinstance(problem.covariance, ExchangeableMatrix)
        return symmetric and native and (spectral or request.is_frobenius)

    def jobs(self) -> list[Job]:
        if self.request.is_frobenius:
            return [partial(search, NearestOnOrbits(piece), self.monitor) for piece in self._pieces]
        atoms = list(dict.fromkeys(self.request.objective.atoms))
        norms = [atom.norm for atom in atoms if isinstance(atom, Schatten)]
        combine, express = outer_function(self.request.objective, atoms, self._scale)
        is_trace = norms == [Norm(1)]
        A = [piece.A for piece in self._pieces]
        floor = 0.0 if is_trace else GAP_FLOOR
        program = ReducedProgram(A, [], norms, combine, express, floor, "native", self._pieces)
        return [partial(search, program, self.monitor.finer(1 if is_trace else 0.7))]

    def restore(self, answers: Iterator[Solution]) -> Solution:
        found, *others = answers
        if self.request.is_frobenius:
            parts = [found, *others]
            proof = Proof.total([part.proof for part in parts])
            proof = proof.magnified(self.request.objective.polynomial_degree / 2)
            found = Solution([part.B for part in parts], proof, proof.local)
        A = self.problem.covariance
        assert isinstance(A, ExchangeableMatrix)
        problems = counted(len(A.symmetry.widths), "problem")
        order = A.symmetry.widths.max() * A.symmetry.levels
        note = Message(
            f"Symmetry among like units reduced it exactly to {problems} of order at most "
            f"{order:,}.",
            kind="symmetry",
        )
        return replace(found, B=A.with_values(self._scale * flat(found.B)), notes=(note,))


def split(problem: Problem) -> tuple[float, list[Constraints]]:
    """A unit of variance, and in that unit the pieces of a problem that has symmetry."""
    A = problem.covariance
    assert isinstance(A, ExchangeableMatrix)
    scale = unit_for(A.stored_values)
    parts = pieces(A.symmetry.orbits, A.stored_values / scale, A.aligned(problem.unobservable))
    return scale, [Constraints(*part) for part in parts]
