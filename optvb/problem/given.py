"""Check the matrices that a user brings."""

from typing import Any

import numpy as np
from scipy import sparse

from designs.errors import InputError
from designs.memory import require_memory
from optvb.matrices import ComponentMatrix, Layout, Matrix, as_symmetric, require_semidefinite
from optvb.matrices.checks import require_sparse_semidefinite
from optvb.matrices.form import LARGEST_DECOMPOSED
from optvb.matrices.sparse import SparseMatrix

_ROUNDING = 1e-10


def parse(covariance: Any, unobservable: Any, joint: Any) -> tuple[Matrix, Matrix, Matrix | None]:
    """A, Ω and the joint probabilities, or an error if no valid bound can exist for them."""
    A = as_symmetric(covariance, "covariance")
    omega = as_symmetric(unobservable, "unobservable", A.shape[0])
    if (omega != 0).sum() != (omega == 1).sum():
        raise InputError("unobservable must be a Boolean matrix, True for each unobservable pair.")
    layout = Layout.covering(A, omega)
    remedy = "Pass Cov(v) itself; if it was simulated, take all its entries from the same draws."
    if sparse.issparse(A) and layout.largest > LARGEST_DECOMPOSED and joint is None:
        require_sparse_semidefinite(A, "covariance", remedy)
        A, omega = (SparseMatrix.from_matrix(M, layout) for M in (A, sparse.csr_array(omega != 0)))
    else:
        work = f"A problem whose largest connected part has order {layout.largest:,}"
        require_memory(40.0 * layout.cells, work, "Give sparse matrices, and leave out joint.")
        A, omega = ComponentMatrix.cut_from(A, layout), ComponentMatrix.cut_from(omega != 0, layout)
        require_semidefinite(A, "covariance", remedy)
    if (hidden := np.flatnonzero(omega.diagonal() & (A.diagonal() > 0))).size:
        raise InputError(
            f"Entry {hidden[0]} has variance but is never observed, since unobservable is True on "
            "its diagonal, so no valid bound exists. Set the diagonal to False, or drop the entry."
        )
    return A, omega, None if joint is None else _joint(joint, omega)


def _joint(joint: Any, unobservable: Matrix) -> ComponentMatrix:
    whole = Layout(np.zeros(len(unobservable), dtype=np.int64))
    matrix = ComponentMatrix.cut_from(as_symmetric(joint, "joint", whole.order), whole)
    values = matrix.components[0][0]
    if values.min() < 0 or values.max() > 1 + _ROUNDING:
        raise InputError("joint must hold probabilities, each between 0 and 1.")
    if (missed := np.argwhere((values == 0) & ~np.asarray(unobservable))).size:
        raise InputError(
            f"joint is 0 at {tuple(missed[0].tolist())}, which unobservable does not mark. Mark "
            "every pair of probability 0."
        )
    return matrix
