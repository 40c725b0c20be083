"""Closed-form moments under interference, listed only for the pairs that are near each other."""

import numpy as np
import pandas as pd
from scipy import sparse

from designs.arrays import Bools, Floats, Ints, one_hot
from designs.errors import TooLargeError, listing
from designs.exposures.distant import Distant
from designs.exposures.probabilities import LocalProbabilities
from designs.inputs import joint_codes, unit_names
from designs.memory import require_memory
from designs.messages import option
from optvb.matrices import Layout, Matrix
from optvb.matrices.base import CHUNK_CELLS
from optvb.matrices.csr import positions
from optvb.matrices.sparse import SCATTERED, Pattern, SparseMatrix
from optvb.matrices.twins import Merging, TwinMatrix
from optvb.problem import dense

ALWAYS_DENSE = 600
"""A problem whose connected parts are no larger than this, and few, is held whole."""
CROWDED = 128
"""A stratum that more events than this depend on is handled by formula, not by listing."""
FEWEST_MERGED = 600
"""With more outcomes than this, twins are merged before any matrix is built."""
_WORTH_MERGING = 0.95
_DENSE_CELLS = 2e7
_DENSE_SHARE = 0.25
_BYTES_PER_PAIR = 64.0
_MOST_KIND_PAIRS = 2e9
_HUB = 1000


def matrices(
    u: Floats,
    p: Floats,
    events: Ints,
    probabilities: LocalProbabilities,
    labels: pd.Index | None = None,
) -> tuple[Matrix, Matrix]:
    """A and π, for weights u on events of probability p."""
    classes = probabilities.twins(events) if len(events) > FEWEST_MERGED else None
    if classes is not None:
        # Twins must have one weight too. That of inverse probability differs only by rounding.
        typical = u[np.unique(classes, return_index=True)[1]][classes]
        classes = joint_codes(classes, np.where(np.abs(u - typical) <= 1e-9 * np.abs(u), 0, u))
    if classes is None or classes.max() >= _WORTH_MERGING * len(events):
        return _listed(u, p, events, probabilities, labels)
    # Each class is represented by the twin that depends on the fewest clusters.
    order = np.argsort(np.diff(probabilities.touched(events).indptr), kind="stable")
    kept = order[np.unique(classes[order], return_index=True)[1]]
    weights = u[kept] * np.sqrt(np.bincount(classes))
    A, joint = _listed(weights, p[kept], events[kept], probabilities, labels)
    merging = Merging(classes, A.layout)
    return TwinMatrix(merging, A), TwinMatrix(merging, joint, scaled=False)


def _listed(
    u: Floats, p: Floats, events: Ints, probabilities: LocalProbabilities, labels: pd.Index | None
) -> tuple[Matrix, Matrix]:
    """The matrices of distinct events: dense where that is small, and otherwise sparse."""
    layout = Layout(probabilities.components(events))
    if layout.largest <= ALWAYS_DENSE and layout.cells <= _DENSE_CELLS:
        return dense.matrices(u, p, events, probabilities)
    touched, stratum = probabilities.touched(events), probabilities.strata.stratum
    large, distant = _large_strata(probabilities, events, touched)
    groups = np.where(large[stratum], len(large) + np.arange(len(stratum)), stratum)
    shared = sparse.csr_array(touched @ one_hot(groups), dtype=bool)
    transposed = sparse.csr_array(shared.T)
    sample = shared[:: max(len(events) // 200, 1)]
    pairs = (sample @ transposed).nnz * len(events) / sample.shape[0]
    if pairs > _DENSE_SHARE * layout.cells and layout.cells <= 20 * _DENSE_CELLS:
        return dense.matrices(u, p, events, probabilities)
    work = f"Listing about {pairs:,.0f} pairs of dependent outcomes"
    require_memory(_BYTES_PER_PAIR * pairs, work, _remedy(probabilities, touched, labels))

    pattern = Pattern.of(shared @ transposed, layout, distant)
    rows, columns = positions(pattern.places)
    A, joint = np.empty(len(rows)), np.empty(len(rows))
    for start in range(0, len(rows), CHUNK_CELLS):
        part = slice(start, start + CHUNK_CELLS)
        k, j = rows[part], columns[part]
        joint[part] = probabilities.pairs(events[k, None], events[j, None]).ravel()
        A[part] = (joint[part] - p[k] * p[j]) * (u[k] * u[j])
    return SparseMatrix(pattern, A, u * p), SparseMatrix(pattern, joint, p, offset=1.0)


def _large_strata(
    probabilities: LocalProbabilities, events: Ints, touched: sparse.csr_array
) -> tuple[Bools, Distant | None]:
    """The strata whose pairs follow a formula, and that formula."""
    strata = probabilities.strata
    none = np.zeros(strata.stratum.max() + 1, dtype=bool)
    if strata.arm_sizes is None:
        return none, None
    demands = sparse.csr_array((touched != 0) @ one_hot(strata.stratum))
    most = demands.max(axis=0).toarray().ravel()
    # No two events may empty an urn between them, since Ω must lie among the listed pairs.
    ample = (strata.arm_sizes == 0) | (strata.arm_sizes >= np.c_[2 * most, np.full(len(most), 4)])
    large = ample.all(axis=1) & (np.bincount(demands.indices, minlength=len(none)) > CROWDED)
    distant = probabilities.distant(events, large) if large.any() else None
    if distant is None:
        return none, None
    kinds = len(distant.terms)
    if distant.cells(np.arange(kinds)) > _MOST_KIND_PAIRS:
        raise TooLargeError(
            f"This problem has {kinds:,} kinds of neighbourhood that depend on each other, which "
            f"is more than {_MOST_KIND_PAIRS:.0e} pairs. {SCATTERED}"
        )
    return large, distant


def _remedy(
    probabilities: LocalProbabilities, touched: sparse.csr_array, labels: pd.Index | None
) -> str:
    cluster = probabilities.strata.cluster
    followers = np.bincount(touched.indices, minlength=cluster.max() + 1)[cluster]
    hubs = np.flatnonzero(followers > max(_HUB, 10 * np.median(followers)))
    if not hubs.size:
        return (
            "Neighbourhoods, clusters or blocks are too large for a network of this size. Keep "
            f"only the closest ties in the graph, or cover fewer units with {option('units')}."
        )
    hubs = hubs[np.argsort(-followers[hubs], kind="stable")]
    return (
        f"The cause is hubs: up to {followers.max():,} outcomes depend on the treatment of unit "
        f"{listing(unit_names(labels, hubs))}. Remove the edges to such units if their treatment "
        f"hardly matters to any one follower, or leave their followers out with {option('units')}."
    )
