"""Where an invalid bound goes wrong: the unobservable pairs that it uses, and a witness."""

from dataclasses import dataclass

import numpy as np

from designs.arrays import Floats, Ints
from optvb.bounds.bound import Bound
from optvb.matrices import ComponentMatrix
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.solvers.exchangeable.orbits import eigh, pieces
from optvb.solvers.verify import SLACK_TOLERANCE, scales

_QUICK_CELLS = 1e5
_LISTED_CELLS = 1e7


@dataclass(frozen=True)
class Faults:
    count: int
    pairs: Ints
    """The two ends of each pair, or of one from each orbit if the problem is large."""
    witness: Floats | None


def faults(bound: Bound) -> Faults:
    B = bound.matrix
    if isinstance(B, ExchangeableMatrix) and B.layout.cells > _QUICK_CELLS:
        found = _by_symmetry(bound, B)
        if not found.count or B.layout.cells > _LISTED_CELLS:
            return found
    return _by_blocks(bound)


def _by_blocks(bound: Bound) -> Faults:
    problem, B = bound.problem, bound.matrix
    A, omega = (
        ComponentMatrix.cut_from(M, B.layout) for M in (problem.covariance, problem.unobservable)
    )
    pairs, lowest, witness = [], -SLACK_TOLERANCE, None
    for stack, a, b, hidden in zip(
        B.layout.stacks, A.components, B.components, omega.components, strict=True
    ):
        block, k, j = np.nonzero(np.triu(hidden & (b != 0)))
        pairs.append([stack[block, k], stack[block, j]])
        factors = scales(a, b)
        values, vectors = np.linalg.eigh((b - a) * factors[:, :, None] * factors[:, None, :])
        worst = values[:, 0].argmin()
        if values[worst, 0] < lowest:
            lowest, witness = values[worst, 0], np.zeros(len(B))
            witness[stack[worst]] = vectors[worst, :, 0] * factors[worst]
    ends = np.hstack(pairs)
    return Faults(ends.shape[1], ends, witness)


def _by_symmetry(bound: Bound, B: ExchangeableMatrix) -> Faults:
    symmetry, A = B.symmetry, B.aligned(bound.problem.covariance)
    used = B.aligned(bound.problem.unobservable) & (B.stored_values != 0)
    ends = np.unique(np.sort(np.array(symmetry.examples())[:, used], axis=0), axis=1)
    lowest, worst, start = -SLACK_TOLERANCE, None, 0
    for piece, a, b in pieces(symmetry.orbits, A, B.stored_values):
        factors = piece.scales(a, b) ** -0.5
        for stack, (S, rows) in enumerate(
            zip(piece.scaled(b - a, factors), piece.members, strict=True)
        ):
            values, vectors = eigh(S)
            if values.min(initial=0) < lowest:
                block, k = np.unravel_index(values.argmin(), values.shape)
                lowest = values[block, k]
                worst = stack, start + rows[block], vectors[block, :, k] * factors[rows[block]]
        start += len(factors)
    witness = None if worst is None else symmetry.lift(*worst)
    return Faults(round(B.value_counts @ used / 2), ends, witness)
