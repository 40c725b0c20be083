"""Closed-form moments, with each independent part held whole."""

import numpy as np

from designs.arrays import Floats, Ints
from designs.exposures.probabilities import ExposureProbabilities
from designs.memory import require_memory
from designs.messages import option
from optvb.matrices import ComponentMatrix, Layout, Matrix
from optvb.matrices.base import CHUNK_CELLS


def matrices(
    u: Floats, p: Floats, events: Ints, probabilities: ExposureProbabilities
) -> tuple[Matrix, Matrix]:
    """A and π, for weights u on events of probability p."""
    layout = Layout(probabilities.components(events))
    require_memory(
        18.0 * layout.cells,
        f"This problem, whose largest connected part has {layout.largest:,} potential outcomes,",
        "Declare blocks if the design has them, which splits it, or cover fewer units with "
        f"{option('units')}.",
    )
    covariances, joints = [], []
    for stack in layout.stacks:
        A, joint = (np.empty((*stack.shape, stack.shape[1])) for _ in range(2))
        step = max(1, CHUNK_CELLS // stack.size)
        for start in range(0, stack.shape[1], step):
            part = slice(start, start + step)
            joint[:, part] = probabilities.pairs(events[stack[:, part]], events[stack])
            rows, columns = stack[:, part, None], stack[:, None, :]
            A[:, part] = (joint[:, part] - p[rows] * p[columns]) * (u[rows] * u[columns])
        covariances.append(A)
        joints.append(joint)
    return ComponentMatrix(layout, covariances), ComponentMatrix(layout, joints, p)
