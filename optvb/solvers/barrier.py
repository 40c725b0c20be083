"""What the interior-point methods share: the Newton system on Ω, and steps that stay definite."""

from itertools import product

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dsymv, dtrsv
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from designs.arrays import Floats
from optvb.solvers.pairs import Pairs

MAX_ITERATIONS = 80
MOST_PAIRS = 12_000
"""The largest Newton system that the interior-point methods factor."""
_LANCZOS_ORDER = 150
_CHUNK_CELLS = 2**16


def factored_schur(terms: list[tuple[Floats, Floats]], pairs: Pairs) -> Floats:
    """The Cholesky factor of the map from Y to the sum of sym(LYR) over `terms`, both on Ω."""
    k, j, size = pairs.rows, pairs.columns, len(pairs)
    system = np.empty((size, size))
    step = max(1, _CHUNK_CELLS // size)
    for jitter in (1e-14, 1e-11, 1e-8):
        for start in range(0, size, step):
            part, rest = slice(start, start + step), slice(start, None)
            total = np.zeros_like(system[part, rest])
            for (L, R), (ours, other) in product(terms, ((k, j), (j, k))):
                left, right = L[ours[part]], R[other[part]]
                total += left.take(k[rest], axis=1) * right.take(j[rest], axis=1)
                total += left.take(j[rest], axis=1) * right.take(k[rest], axis=1)
            system[part, rest] = total / 2
        system[np.diag_indices(size)] *= 1 + jitter
        factor, failed = dpotrf(system.T, lower=True, overwrite_a=True, clean=False)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("the Newton system is singular")


def reach(root: Floats, direction: Floats) -> float:
    """About how far LLᵀ can move in a direction and stay positive semidefinite."""
    order, lowest = len(root), None
    if order > _LANCZOS_ORDER:
        root = np.asfortranarray(root)

        def apply(x: Floats) -> Floats:
            moved = dsymv(1.0, direction.T, dtrsv(root, x, lower=True, trans=1))
            return dtrsv(root, moved, lower=True) - x  # shifted, as the tolerance is relative

        operator = LinearOperator((order, order), apply, dtype=float)
        start = np.random.default_rng(0).standard_normal(order)
        try:
            lowest = 1 + eigsh(operator, 1, which="SA", tol=3e-3, v0=start, ncv=14)[0][0]
        except ArpackError:
            lowest = None
    if lowest is None:
        half = scipy.linalg.solve_triangular(root, direction, lower=True)
        lowest = np.linalg.eigvalsh(scipy.linalg.solve_triangular(root, half.T, lower=True))[0]
    return float(1 / max(-lowest, 1e-3))


def advance(
    matrices: list[Floats], directions: list[Floats], length: float
) -> list[tuple[Floats, Floats]]:
    """The matrices after one common step, shortened until all are definite, and their factors."""
    for _ in range(20):
        moved = [matrix + length * step for matrix, step in zip(matrices, directions, strict=True)]
        try:
            return [(matrix, scipy.linalg.cholesky(matrix.T, lower=True)) for matrix in moved]
        except (np.linalg.LinAlgError, ValueError):  # not definite, or not finite
            length *= 0.7
    raise np.linalg.LinAlgError("no step stays definite")


def inverted(root: Floats) -> Floats:
    lower = dpotri(root, lower=True)[0]
    return np.ascontiguousarray(lower + np.tril(lower, -1).T)


def centring(before: float, predicted: float, length: float) -> float:
    """Mehrotra's share of the duality gap to aim for, after a predictor step of some length."""
    if before <= 0:
        raise np.linalg.LinAlgError("the duality gap is lost in rounding")
    return min(max(predicted / before, 0.0) ** max(1.0, 3 * length**2), 1.0)
