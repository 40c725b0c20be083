"""What a route to the optimum hands back, before it is checked."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Outcome:
    matrix: Any
    solver: str
    residual: float
    gap: float | None = None
    admissible: bool = False
    shortfall: str | None = None
    notes: list[str] = field(default_factory=list)
