"""A verdict, with its evidence."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from designs.arrays import Floats
from optvb.bounds.bound import Bound
from optvb.matrices import BlockMatrix
from optvb.solvers.verify import scales

_NULL = 1e-9


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Report:
    """What `check_admissibility` or `audit` found. Evidence that does not apply is None."""

    verdict: str
    """"admissible", "inadmissible", "invalid" or "inconclusive"."""
    reason: str
    """The evidence in words."""
    bound: Bound | None
    """What was judged. Its problem holds the covariance that it was judged against."""
    basis: str
    """Whether the matrices are "exact", "simulated" or "linearized"."""
    tolerance: float
    """The share of the slack's trace that may be removable in an admissible bound."""
    excess: float | None = None
    """α: the trace of the slack that `dominating` removes. A lower limit after an early stop."""
    excess_limit: float | None = None
    """An upper limit on α, which `dual` proves."""
    dual: BlockMatrix | None = None
    """Y, zero off Ω. With S = VVᵀ, α is at most tr((Vᵀ(I − Y)V)₊)."""
    dominating: Bound | None = None
    """A valid bound that is nowhere larger; admissible too, unless the test stopped early."""
    target: BlockMatrix | None = None
    """A positive definite W for which the bound minimizes ⟨S, W⟩."""
    witness: Floats | None = None
    """Potential outcomes θ at which the bound is below the variance."""
    witness_ratio: float | None = None
    """The bound over the variance at the witness."""
    unobservable_pairs: list[tuple[Hashable, Hashable]] | None = None
    """The pairs that the bound uses but no assignment shows, as entries of `problem.index`."""
    draws_needed: int | None = None
    """About how many simulated assignments would settle an inconclusive audit."""

    @property
    def typical_ratio(self) -> float | None:
        """tr B / tr A: mean bound over mean variance, for independent outcomes of one variance."""
        if self.bound is None:
            return None
        variance = float(self.bound.problem.covariance.diagonal().sum())
        return float(self.bound.matrix.diagonal().sum()) / variance if variance else math.inf

    @property
    def worst_ratio(self) -> float | None:
        """The least ratio of bound to variance over all outcomes. Below 1, it is invalid."""
        return self._ratios[0]

    @property
    def highest_ratio(self) -> float | None:
        """The greatest such ratio; infinite if the bound is positive where the variance is zero."""
        return self._ratios[1]

    @cached_property
    def _ratios(self) -> tuple[float, float] | tuple[None, None]:
        if self.bound is None:
            return None, None
        B = self.bound.matrix
        ranges = []
        for stacks in zip(
            BlockMatrix._cut(self.bound.problem.covariance, B._layout)._blocks,
            B._blocks,
            strict=True,
        ):
            for a, b, factors in zip(*stacks, scales(*stacks), strict=True):
                scaling = np.outer(factors, factors)
                ranges.append(_extreme_ratios(a * scaling, b * scaling))
        return min(low for low, _ in ranges), max(high for _, high in ranges)

    def __repr__(self) -> str:
        text = f"{self.verdict}: {self.reason}"
        if self.bound is not None:
            text += (
                f"\nThe ratio of bound to variance is typically {self.typical_ratio:.3g}, at worst "
                f"{self.worst_ratio:.3g} and at most {self.highest_ratio:.3g}. The matrices are "
                f"{self.basis}."
            )
        return text


def _extreme_ratios(A: Floats, B: Floats) -> tuple[float, float]:
    """The range of θᵀBθ / θᵀAθ, where θ may also move freely in the null space of A."""
    values, vectors = np.linalg.eigh(A)
    varies = values > _NULL * max(values[-1], 1)
    inside, outside = vectors[:, varies] / np.sqrt(values[varies]), vectors[:, ~varies]
    free, directions = np.linalg.eigh(outside.T @ B @ outside)
    across, curved = inside.T @ B @ outside @ directions, np.abs(free) > _NULL
    if np.abs(across[:, ~curved]).max(initial=0) > math.sqrt(_NULL):
        return -math.inf, math.inf
    ratios = np.linalg.eigvalsh(
        inside.T @ B @ inside - across[:, curved] / free[curved] @ across[:, curved].T
    )
    return (
        -math.inf if (free < -_NULL).any() else float(ratios.min(initial=math.inf)),
        math.inf if (free > _NULL).any() else float(ratios.max(initial=-math.inf)),
    )
