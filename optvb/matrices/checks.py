"""Check the matrices that a user brings."""

from typing import Any

import numpy as np
from scipy import sparse

from designs.errors import InputError
from designs.inputs import as_floats
from optvb.matrices.base import Matrix
from optvb.matrices.components import ComponentMatrix
from optvb.matrices.form import LARGEST_DECOMPOSED, Form
from optvb.matrices.layout import Layout
from optvb.matrices.sparse import SparseMatrix
from optvb.solvers.linalg import is_definite


def as_symmetric(matrix: Any, name: str, order: int | None = None) -> Any:
    """A user's matrix as a dense or CSR array of floats, checked and made exactly symmetric."""
    if isinstance(matrix, SparseMatrix) and matrix.scale is None:
        matrix = matrix.correction
    elif isinstance(matrix, Matrix) and matrix.outer_factor is None:
        matrix = ComponentMatrix.from_matrix(matrix).restricted_to(np.ones(len(matrix), dtype=bool))
    is_sparse = sparse.issparse(matrix)
    matrix = sparse.csr_array(matrix).astype(float) if is_sparse else as_floats(matrix, name)
    side = order or (matrix.shape[0] if matrix.ndim else 0)
    if matrix.shape != (side, side) or not side:
        wanted = f"of order {order}" if order else "with a row for each potential outcome"
        raise InputError(f"{name} has shape {matrix.shape}. Give a square matrix {wanted}.")
    if not np.isfinite(matrix.data if is_sparse else matrix).all():
        raise InputError(f"{name} has missing or infinite entries. Every entry must be a number.")
    asymmetry = abs(matrix - matrix.T)
    if asymmetry.max() > 1e-10 * abs(matrix).max():
        k, j = divmod(int(asymmetry.argmax()), side)
        raise InputError(
            f"{name} is not symmetric: entry ({k}, {j}) is {matrix[k, j]:g}, and entry ({j}, {k}) "
            f"is {matrix[j, k]:g}. Give both triangles."
        )
    return (matrix + matrix.T) / 2


def require_semidefinite(matrix: ComponentMatrix, name: str, remedy: str) -> None:
    """Judged at a unit diagonal, so that one huge entry cannot hide a fault elsewhere."""
    largest = max(matrix.diagonal().max(), np.finfo(float).tiny)
    for blocks in matrix.components:
        diagonal = blocks.diagonal(axis1=1, axis2=2)
        # Entries that are zero but for rounding are judged against the largest of all.
        scale = np.where(diagonal > 1e-14 * largest, diagonal, 1e-4 * largest) ** -0.5
        values = np.linalg.eigvalsh(blocks * scale[:, :, None] * scale[:, None, :])
        if (faulty := values[:, 0] < -1e-10 * np.maximum(values[:, -1], 1)).any():
            lowest = np.linalg.eigvalsh(blocks[faulty]).min()
            raise InputError(
                f"{name} is not positive semidefinite: it has the eigenvalue {lowest:.6g}. {remedy}"
            )


def require_sparse_semidefinite(matrix: sparse.csr_array, name: str, remedy: str) -> bool:
    """The same at any size, and whether the matrix is known to be definite.

    Parts too large to decompose are judged by Lanczos's method, which is evidence and no proof.
    """
    layout = Layout.covering(matrix)
    if layout.largest <= LARGEST_DECOMPOSED:
        blocks = ComponentMatrix.cut_from(matrix, layout)
        require_semidefinite(blocks, name, remedy)
        return all(is_definite(stack) for stack in blocks.components)
    size = np.abs(matrix.diagonal())
    lowest = Form(matrix).scaled(np.where(size > 0, size, size.mean() or 1) ** -0.5).lowest()
    if lowest < -1e-8:
        raise InputError(
            f"{name} is not positive semidefinite: scaled to a unit diagonal, it has an eigenvalue "
            f"of {lowest:.3g} or less. {remedy}"
        )
    return bool(lowest > 0.01)
