"""What a route to the optimum hands back, before it is checked."""

from dataclasses import dataclass, field
from typing import Any

from optvb.bounds.request import Request
from optvb.solvers.frobenius import Quality


@dataclass
class Outcome:
    matrix: Any
    solver: str
    residual: float
    gap: float | None = None
    admissible: bool = False
    shortfall: str | None = None
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of_frobenius(
        cls, matrix: Any, solver: str, quality: Quality, request: Request
    ) -> "Outcome":
        gap, residual = min(request.magnification * quality.gap, 1.0), quality.residual
        met = max(gap, residual) <= request.tolerance
        shortfall = None if met else f"a gap of {gap:.1e} and a residual of {residual:.1e}"
        return cls(matrix, solver, residual, gap, met, shortfall)
