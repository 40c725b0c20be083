"""Closed-form moments without interference, with one value for all pairs that are alike."""

import numpy as np

from designs.arrays import Floats, Ints
from designs.errors import TooLargeError
from designs.exposures.probabilities import Exchangeability, ExposureProbabilities
from designs.memory import require_memory
from designs.messages import option
from optvb.matrices import ComponentMatrix, Matrix
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.matrices.symmetry import Symmetry
from optvb.problem import dense

_DENSE_ORDER = 128
"""Up to this order a problem is quick as it stands."""
_FEW_TYPES = 50
_ORBIT_BYTES = 300.0


def matrices(
    u: Floats, p: Floats, events: Ints, probabilities: ExposureProbabilities
) -> tuple[Matrix, Matrix]:
    """A and π, for weights u on events of probability p."""

    def covariance(rows: Ints, columns: Ints) -> Floats:
        return probabilities.covariance(events[rows], events[columns]) * (u[rows] * u[columns])

    alike = probabilities.exchangeability
    if alike is None:
        return dense.matrices(u, p, events, probabilities)
    symmetry = _among_clusters(u, p, events, alike) if len(events) > _DENSE_ORDER else None
    if symmetry is None or not (alike.split or _is_worthwhile(symmetry)):
        A, joint = _unreduced(u, p, events, probabilities)
        if alike.split:  # π − pp is not positive semidefinite if the first stage was simulated
            layout = joint.layout
            A = ComponentMatrix(
                layout, [covariance(x[:, :, None], x[:, None]) for x in layout.stacks]
            )
        return A, joint
    _require_room(symmetry)
    rows, columns = symmetry.examples()
    chances = probabilities.together(events[rows], events[columns])
    A = ExchangeableMatrix(symmetry, covariance(rows, columns))
    return A, ExchangeableMatrix(symmetry, chances, p)


def _among_clusters(u: Floats, p: Floats, events: Ints, alike: Exchangeability) -> Symmetry | None:
    """Which covered units are alike, or None if their weights differ within a cluster."""
    level, unit = np.divmod(events, len(alike.cluster))
    cluster = alike.cluster[unit[level == level[0]]]
    covered = np.bincount(cluster, minlength=len(alike.stratum)) > 0
    cluster = (np.cumsum(covered) - 1)[cluster]
    weights = []
    for by_unit in np.r_[u, p].reshape(-1, len(cluster)):
        weights.append(np.empty(covered.sum()))
        weights[-1][cluster] = by_unit
        if (weights[-1][cluster] != by_unit).any():
            return None
    traits = [*weights, *(trait[covered] for trait in alike.traits)]
    return Symmetry.find(
        len(u) // len(cluster), cluster, alike.stratum[covered], traits, alike.split
    )


def _is_worthwhile(symmetry: Symmetry) -> bool:
    """Whether the types are few, beside the units of the largest stratum."""
    largest = np.bincount(symmetry.stratum[symmetry.cluster]).max()
    return bool(symmetry.widths.max() <= max(_FEW_TYPES, largest / 4))


def _require_room(symmetry: Symmetry) -> None:
    cells = np.sum((symmetry.widths * float(symmetry.levels)) ** 2)
    work = f"This problem, with {len(symmetry.kind):,} different types of unit or cluster,"
    require_memory(
        _ORBIT_BYTES * cells, work, f"Cover fewer units with {option('units')}, or fewer arms."
    )


def _unreduced(
    u: Floats, p: Floats, events: Ints, probabilities: ExposureProbabilities
) -> tuple[Matrix, Matrix]:
    """A and π as dense blocks."""
    try:
        return dense.matrices(u, p, events, probabilities)
    except TooLargeError:
        raise TooLargeError(
            "The estimator's weights differ from unit to unit, as an unweighted regression's do "
            f"under unequal probabilities. The {len(u):,} potential outcomes then need dense "
            f"matrices, which do not fit in memory. Use {option('estimator', 'greg')} or "
            f"{option('estimator', 'hajek')}, which work at any size."
        ) from None
