"""What `optimize` minimizes."""

from dataclasses import dataclass

import numpy as np

from optvb.bounds.bound import Bound


@dataclass(frozen=True)
class Frobenius:
    """The Frobenius norm of B, the default objective.

    It is strictly monotone, so its optimum is admissible. It also limits the mean squared error
    of the bound's estimate (Harshaw 2021, Proposition 3.13).
    """

    def __call__(self, bound: Bound) -> float:
        """The objective's value at a bound."""
        if not isinstance(bound, Bound):
            raise TypeError("An objective takes a Bound. Wrap a matrix in Bound(problem, matrix).")
        return float(np.linalg.norm([np.linalg.norm(stack) for stack in bound.matrix._blocks]))
