"""A bound by formula for a clustered network, whose unobservable pairs come in solid blocks.

Two units whose neighbourhoods touch a common cluster are never seen in opposite exposures. Write C
for −A on such pairs, with a row for each outcome under one exposure and a column for each under
the other. With the singular value decomposition C = UΣWᵀ, the slack

    [[UΣUᵀ, C], [Cᵀ, WΣWᵀ]]

is positive semidefinite and cancels A on those pairs, and no slack with that corner C has a smaller
trace. It is formed for one cluster at a time, and a pair that shares m clusters gives each a share
1/m of its entry. So the bound is about as sparse as A, and each decomposition is small.

Nothing here assumes a particular design, exposure or estimator. Whatever pairs of Ω are left, such
as those within one exposure, get Young's slack, and the result is verified like any other bound.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from designs.arrays import Floats, Ints, one_hot
from optvb.bounds.bound import Bound
from optvb.matrices import Matrix
from optvb.matrices.patched import PatchedMatrix
from optvb.matrices.pieces import Piece
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.matrices.twins import TwinMatrix
from optvb.problem.problem import Problem
from optvb.solvers.linalg import blas_threads

_REGION_ORDER = 300
"""Small clusters are taken together until they touch about this many outcomes."""
_LARGEST_REGION = 8000
_MOST_CELLS = 1e9
_NEGLIGIBLE = 1e-13
"""A smaller share of the largest squared singular value is rounding error."""
_NOTE = (
    "It comes from a formula for clustered networks. It was not optimized, and is not known to be "
    "admissible."
)


def closed_form_bound(problem: Problem) -> Bound | None:
    """The verified bound, or None if the problem is no clustered network, or is too large."""
    if not _is_clustered_network(problem):
        return None
    A, omega = _over_classes(problem)
    covariance = problem.covariance
    merging = covariance.merging if isinstance(covariance, TwinMatrix) else None
    outcomes = np.arange(len(A)) if merging is None else merging.first
    level, position = np.divmod(outcomes, len(problem.experiment.estimand.units))
    touched = _touched_clusters(problem)[position]
    # An outcome without variance has nothing to cancel, and may not be used if it is never seen.
    varies = sparse.diags_array((A.diagonal() > 0).astype(float))
    regions = _regions(sparse.csr_array(varies @ touched))
    orders = regions.sum(axis=0)
    if orders.max() > _LARGEST_REGION or orders @ orders > _MOST_CELLS:
        return None
    with blas_threads(int(orders.max())):
        pieces = list(_pieces(A, omega, regions, level))
    B: Matrix = PatchedMatrix.completing(A, omega, pieces, np.ones(len(A)))
    if merging is not None:
        B = TwinMatrix(merging, B)
    return Bound.from_matrix(problem, B, "closed-form", notes=(_NOTE,))


def pairs_per_outcome(problem: Problem) -> float:
    """The mean number of outcomes that one is never seen with, where twins count as one."""
    omega = _over_classes(problem)[1]
    return 2 * len(omega.unobservable_pairs()[0]) / len(omega)


def _is_clustered_network(problem: Problem) -> bool:
    experiment = problem.experiment_or_none
    if experiment is None or isinstance(problem.covariance, ExchangeableMatrix):
        return False
    exposure = experiment.exposure
    on_network = exposure.adjacency is not None and exposure.timeline is None
    # With `min_joint`, Ω can tell twins apart.
    alike = isinstance(problem.covariance, TwinMatrix) == isinstance(
        problem.unobservable, TwinMatrix
    )
    return on_network and alike and experiment.clusters is not None


def _over_classes(problem: Problem) -> tuple[Matrix, Matrix]:
    """A and Ω, with twins merged if the problem has any."""
    A, omega = problem.covariance, problem.unobservable
    if isinstance(A, TwinMatrix) and isinstance(omega, TwinMatrix):
        return A.of_classes, omega.of_classes
    return A, omega


def _touched_clusters(problem: Problem) -> sparse.csr_array:
    """Covered units by clusters: nonzero where the unit or a neighbour is in the cluster."""
    experiment = problem.experiment
    assert experiment.clusters is not None
    membership = one_hot(experiment.clusters)
    touched = sparse.csr_array(membership + experiment.exposure.adjacency @ membership)
    return touched[experiment.estimand.units]


def _regions(touched: sparse.csr_array) -> sparse.csr_array:
    """Outcomes by regions, with ones. A region is a cluster, or some small ones that lie close."""
    order = reverse_cuthill_mckee(sparse.csr_array(touched.T @ touched), symmetric_mode=True)
    sizes = (touched != 0).sum(axis=0)
    region = np.empty(len(sizes), np.int64)
    count = filled = 0
    for cluster in order:
        if filled and filled + sizes[cluster] > _REGION_ORDER:
            count += 1
            filled = 0
        region[cluster] = count
        filled += sizes[cluster]
    return sparse.csr_array((touched @ one_hot(region)) != 0, dtype=float)


def _pieces(A: Matrix, omega: Matrix, regions: sparse.csr_array, level: Ints) -> Iterator[Piece]:
    """A piece of slack for each region and each two exposures."""
    by_region = regions.tocsc()
    for entries in np.split(by_region.indices.astype(np.int64), by_region.indptr[1:-1]):
        if not len(entries):
            continue
        own = regions[entries]
        shared = (own @ own.T).toarray()
        hidden = -A.submatrix(entries) * omega.submatrix(entries) / shared
        sides = [np.flatnonzero(level[entries] == each) for each in np.unique(level[entries])]
        for rows, columns in combinations(sides, 2):
            C = hidden[np.ix_(rows, columns)]
            if C.any():
                yield Piece(entries[np.r_[rows, columns]], _factor(C))


def _factor(C: Floats) -> Floats:
    """V = [UΣ^½; WΣ^½], whose VVᵀ is the slack. The eigenvectors of CᵀC cost less than an SVD."""
    scale = np.abs(C).max()
    C = C / scale
    squares, W = np.linalg.eigh(C.T @ C)
    kept = squares > _NEGLIGIBLE * squares[-1]
    roots = squares[kept] ** 0.25
    return np.sqrt(scale) * np.vstack([C @ W[:, kept] / roots, W[:, kept] * roots])
