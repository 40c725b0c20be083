"""A verdict, with its evidence."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from designs.arrays import Floats
from optvb.bounds.bound import Bound
from optvb.display.card import Card, Displayed
from optvb.matrices import BlockMatrix, Matrix
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.solvers.exchangeable.orbits import pieces
from optvb.solvers.verify import scales

_NULL = 1e-9


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Report(Displayed):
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
    dual: Matrix | None = None
    """Y, zero off Ω. With S = VVᵀ, α is at most tr((Vᵀ(I − Y)V)₊)."""
    dominating: Bound | None = None
    """A valid bound that is nowhere larger; admissible too, unless the test stopped early."""
    target: Matrix | None = None
    """A positive definite W for which the bound minimizes ⟨S, W⟩."""
    witness: Floats | None = None
    """Potential outcomes θ at which the bound is below the variance."""
    witness_ratio: float | None = None
    """The bound over the variance at the witness."""
    unobservable_pairs: list[tuple[Hashable, Hashable]] | None = None
    """The pairs that the bound uses but no assignment shows, as entries of `problem.index`. On a
    large problem with symmetry, one pair stands for all that are like it."""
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
        ranges = [_extreme_ratios(A, B) for A, B in _scaled_stacks(self.bound) if len(A)]
        return min(low for low, _ in ranges), max(high for _, high in ranges)

    def _card(self) -> Card:
        fields = {"reason": self.reason}
        if self.bound is not None:
            fields["bound over variance"] = (
                f"typically {self.typical_ratio:.3g}, at worst {self.worst_ratio:.3g}, at most "
                f"{self.highest_ratio:.3g}"
            )
            fields["matrices"] = self.basis
        return Card(f"Verdict: {self.verdict}", fields)


def _scaled_stacks(bound: Bound) -> Iterator[tuple[Floats, Floats]]:
    """Stacks of the blocks of A and B, scaled alike to a diagonal of about one."""
    A, B = bound.problem.covariance, bound.matrix
    if isinstance(B, ExchangeableMatrix):
        for piece, a, b in pieces(B._symmetry.orbits, B._beside(A), B._values):
            factors = piece.scales(a, b) ** -0.5
            yield from zip(piece.scaled(a, factors), piece.scaled(b, factors), strict=True)
        return
    for a, b in zip(BlockMatrix._cut(A, B._layout)._blocks, B._blocks, strict=True):
        factors = scales(a, b)
        scaling = factors[:, :, None] * factors[:, None, :]
        yield a * scaling, b * scaling


def _extreme_ratios(A: Floats, B: Floats) -> tuple[float, float]:
    """The range of θᵀBθ / θᵀAθ in a stack, where θ may also move freely in the null space of A."""
    values, vectors = np.linalg.eigh(A)
    nullities = (values <= _NULL * np.maximum(values[:, -1:], 1)).sum(axis=1)
    low, high = math.inf, -math.inf
    for nullity in np.unique(nullities):
        these = nullities == nullity
        b, (outside, inside) = B[these], np.split(vectors[these], [nullity], axis=2)
        inside = inside / np.sqrt(values[these, None, nullity:])
        free, directions = np.linalg.eigh(outside.mT @ b @ outside)
        across, curved = inside.mT @ b @ outside @ directions, np.abs(free[:, None]) > _NULL
        if np.abs(across * ~curved).max(initial=0) > math.sqrt(_NULL):
            return -math.inf, math.inf
        softened = across / np.where(curved, free[:, None], np.inf) @ across.mT
        ratios = np.linalg.eigvalsh(inside.mT @ b @ inside - softened)
        low = -math.inf if (free < -_NULL).any() else float(ratios.min(initial=low))
        high = math.inf if (free > _NULL).any() else float(ratios.max(initial=high))
    return low, high
