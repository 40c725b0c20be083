"""The test of conservativeness that every bound takes, whoever made it."""

import numpy as np
from scipy.linalg.lapack import dpotrf

from designs.arrays import Floats
from optvb.solvers.linalg import blas_threads
from optvb.solvers.twins import leaders

SLACK_TOLERANCE = 1e-9
_LARGE_ORDER = 500


def scales(A: Floats, B: Floats) -> Floats:
    """diag(B)^−½ for stacks of blocks, so that one huge entry cannot hide faults in the others."""
    diagonal = np.maximum(A.diagonal(axis1=1, axis2=2), B.diagonal(axis1=1, axis2=2))
    smallest = diagonal[diagonal > 0].min(initial=np.inf)
    return np.where(diagonal > 0, diagonal, smallest if np.isfinite(smallest) else 1.0) ** -0.5


def negative_eigenvalue(A: Floats, B: Floats) -> float | None:
    """The lowest eigenvalue of the scaled slacks of a stack, if it is below the tolerance."""
    factors, S = scales(A, B), B - A
    with blas_threads(S.shape[1]):
        if S.shape[1] > _LARGE_ORDER:
            proved = all(map(_passes_alone, S, factors))
        else:
            proved = _passes_together(S, factors)
        if proved:
            return None
        return float(np.linalg.eigvalsh((B - A) * factors[:, :, None] * factors[:, None, :]).min())


def _passes_together(S: Floats, factors: Floats) -> bool:
    shifted = S * factors[:, :, None] * factors[:, None, :] + SLACK_TOLERANCE * np.eye(S.shape[1])
    try:
        return bool(np.isfinite(np.linalg.cholesky(shifted)).all())
    except np.linalg.LinAlgError:
        return False


def _passes_alone(S: Floats, factors: Floats) -> bool:
    """The same test for one large block, which it destroys, with two exact shortcuts."""
    others = np.array([np.abs(row).sum() for row in S]) - np.abs(S.diagonal())
    if (S.diagonal() + SLACK_TOLERANCE / factors**2 >= others).all():
        return True  # Gershgorin's discs suffice, as for Aronow–Samii's slack
    kept, classes = np.unique(leaders(S), return_inverse=True)
    if len(kept) < len(S):  # identical rows add only zero eigenvalues
        S, factors = S[np.ix_(kept, kept)], np.sqrt(np.bincount(classes, factors**2))
    S *= factors[:, None]
    S *= factors
    S[np.diag_indices_from(S)] += SLACK_TOLERANCE
    factor, failed = dpotrf(S.T, lower=True, overwrite_a=True, clean=False)
    # LAPACK need not stop at a NaN, but any NaN reaches the factor's diagonal.
    return not failed and bool(np.isfinite(factor.diagonal()).all())
