"""The least and the greatest ratio of a bound to the variance, over all outcomes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from designs.arrays import Floats, Ints
from optvb.bounds.bound import Bound
from optvb.matrices import ComponentMatrix
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.solvers.exchangeable.orbits import pieces
from optvb.solvers.linalg import blas_threads
from optvb.solvers.verify import scales

_NULL = 1e-9

Lift = Callable[[Ints, Floats], Floats]
"""From the rows of a block and a vector on them, to the potential outcomes that it stands for."""


@dataclass(frozen=True)
class Ratios:
    """The range of θᵀBθ / θᵀAθ."""

    low: float
    high: float
    worst: Floats | None
    """Outcomes at which the ratio is `low`, if that is finite."""


def extreme_ratios(bound: Bound) -> Ratios:
    low = math.inf
    high = -math.inf
    worst = None
    for A, B, rows, factors, lift in _scaled_stacks(bound):
        if not len(A):
            continue
        with blas_threads(A.shape[1]):
            found, block = _in_stack(A, B)
        high = max(high, found.high)
        if found.low < low:
            low = found.low
            worst = None if found.worst is None else lift(rows[block], found.worst * factors[block])
    return Ratios(low, high, None if worst is None else worst / np.abs(worst).max())


def _scaled_stacks(bound: Bound) -> Iterator[tuple[Floats, Floats, Ints, Floats, Lift]]:
    """Stacks of the blocks of A and B, with their rows scaled alike to a diagonal of about one."""
    A = bound.problem.covariance
    B = bound.matrix
    if isinstance(B, ExchangeableMatrix):
        start = 0
        for piece, a, b in pieces(B.symmetry.orbits, B.aligned(A), B.stored_values):
            factors = piece.scales(a, b) ** -0.5
            stacks = piece.scaled(a, factors), piece.scaled(b, factors), piece.members
            for number, (one, other, rows) in enumerate(zip(*stacks, strict=True)):
                yield one, other, start + rows, factors[rows], partial(B.symmetry.lift, number)
            start += len(factors)
        return

    def lift(rows: Ints, vector: Floats) -> Floats:
        return np.bincount(rows, vector, len(B))

    blocks = ComponentMatrix.cut_from(A, B.layout).components
    for a, b, rows in zip(blocks, B.components, B.layout.stacks, strict=True):
        factors = scales(a, b)
        scaling = factors[:, :, None] * factors[:, None, :]
        yield a * scaling, b * scaling, rows, factors, lift


def _in_stack(A: Floats, B: Floats) -> tuple[Ratios, int]:
    """The range in a stack, and its worst block. θ may move freely in the null space of A."""
    values, vectors = np.linalg.eigh(A)
    nullities = (values <= _NULL * np.maximum(values[:, -1:], 1)).sum(axis=1)
    low = math.inf
    high = -math.inf
    worst = None
    block = 0
    for nullity in np.unique(nullities):
        these = np.flatnonzero(nullities == nullity)
        b = B[these]
        outside, inside = np.split(vectors[these], [nullity], axis=2)
        inside = inside / np.sqrt(values[these, None, nullity:])
        free, directions = np.linalg.eigh(outside.mT @ b @ outside)
        outside = outside @ directions
        across = inside.mT @ b @ outside
        curved = np.abs(free[:, None]) > _NULL
        if np.abs(across * ~curved).max(initial=0) > math.sqrt(_NULL):
            return Ratios(-math.inf, math.inf, None), 0
        # For each direction with variance, the move without variance that lowers the bound most.
        moves = across / np.where(curved, free[:, None], np.inf)
        ratios, at = np.linalg.eigh(inside.mT @ b @ inside - moves @ across.mT)
        high = math.inf if (free > _NULL).any() else float(ratios.max(initial=high))
        if (free < -_NULL).any():
            low = -math.inf
            worst = None
        elif ratios.min(initial=low) < low:
            k = ratios[:, 0].argmin()
            low = float(ratios[k, 0])
            block = int(these[k])
            worst = inside[k] @ at[k, :, 0] - outside[k] @ (at[k, :, 0] @ moves[k])
    return Ratios(low, high, worst), block
