"""The test of conservativeness that every bound takes, whoever made it."""

import numpy as np

from designs.arrays import Floats
from optvb.solvers.linalg import blas_threads

SLACK_TOLERANCE = 1e-9


def scales(A: Floats, B: Floats) -> Floats:
    """diag(B)^−½ for stacks of blocks, so that one huge entry cannot hide faults in the others."""
    diagonal = np.maximum(A.diagonal(axis1=1, axis2=2), B.diagonal(axis1=1, axis2=2))
    smallest = diagonal[diagonal > 0].min(initial=np.inf)
    return np.where(diagonal > 0, diagonal, smallest if np.isfinite(smallest) else 1.0) ** -0.5


def negative_eigenvalue(A: Floats, B: Floats) -> float | None:
    """The lowest eigenvalue of the scaled slacks of a stack, if it is below the tolerance."""
    factors = scales(A, B)
    S = B - A
    S *= factors[:, :, None]
    S *= factors[:, None, :]
    entries = np.arange(S.shape[1])
    S[:, entries, entries] += SLACK_TOLERANCE
    with blas_threads(len(entries)):
        try:
            # LAPACK need not stop at a NaN, but any NaN reaches the factor's diagonal.
            proved = np.isfinite(np.linalg.cholesky(S)[:, entries, entries]).all()
            return None if proved else float("nan")
        except np.linalg.LinAlgError:
            return float(np.linalg.eigvalsh(S).min()) - SLACK_TOLERANCE
