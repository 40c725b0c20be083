"""Optimize a symmetric problem through its reduced form."""

from designs.errors import counted
from optvb.bounds.outcome import Outcome
from optvb.bounds.request import Request
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.matrices.symmetry import Symmetry
from optvb.problem.problem import Problem
from optvb.solvers.exchangeable import frobenius
from optvb.solvers.exchangeable.orbits import flat, pieces
from optvb.solvers.exchangeable.projection import Constraints
from optvb.solvers.frobenius import Quality
from optvb.solvers.linalg import blas_threads, unit_for
from optvb.solvers.monitor import Monitor


def solve(problem: Problem, request: Request, monitor: Monitor) -> Outcome | None:
    """The optimum, or None if no reduction applies."""
    A = problem.covariance
    if not isinstance(A, ExchangeableMatrix) or request.built_in_solver != "native":
        return None
    if not request.is_frobenius:
        return None
    symmetry, scale = A._symmetry, unit_for(A._values)
    parts = pieces(symmetry.orbits, A._values / scale, A._beside(problem.unobservable))
    with blas_threads(symmetry.widths.max() * symmetry.levels):
        B, qualities = zip(
            *(frobenius.solve(Constraints(*part), monitor) for part in parts), strict=True
        )
    quality = Quality.total(qualities)
    gap = min(max(request.objective._degree / 2, 1) * quality.gap, 1.0)
    met = max(gap, quality.residual) <= request.tolerance
    shortfall = None if met else f"a gap of {gap:.1e} and a residual of {quality.residual:.1e}"
    return Outcome(
        A._with(flat(B) * scale), "native", quality.residual, gap, met, shortfall, [_note(symmetry)]
    )


def _note(symmetry: Symmetry) -> str:
    problems = counted(len(symmetry.widths), "problem")
    order = symmetry.widths.max() * symmetry.levels
    return f"Symmetry among like units reduced it exactly to {problems} of order at most {order:,}."
