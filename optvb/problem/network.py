"""Closed-form moments under interference."""

from designs.arrays import Floats, Ints
from designs.exposures.probabilities import ExposureProbabilities
from optvb.matrices import Matrix
from optvb.problem import dense


def matrices(
    u: Floats, p: Floats, events: Ints, probabilities: ExposureProbabilities
) -> tuple[Matrix, Matrix]:
    """A and π, for weights u on events of probability p."""
    return dense.matrices(u, p, events, probabilities)
