"""How well a bound can be estimated, judged from the design alone."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from designs.arrays import Array, Floats, Ints
from designs.memory import require_memory
from designs.messages import option
from designs.sweep import Sweep
from optvb.matrices import ComponentMatrix, Matrix
from optvb.problem.experiment import Experiment
from optvb.problem.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Stability:
    """Diagnostics of the unbiased estimate of a bound."""

    df: float
    """Its effective degrees of freedom for independent outcomes. Below about 10 it is erratic."""
    design_factor: float
    """The largest eigenvalue of the covariance of 1[k and l observed] / π_kl, over B's support."""
    mse_limit: float
    """`design_factor` · ‖B‖F² · max_outcome⁴, which its mean squared error cannot exceed."""
    draws: int | None
    """The assignments simulated for `design_factor`, which tend to overstate it; or None."""


def design_factor(problem: Problem, B: Matrix, sweep: Sweep) -> float:
    """‖Cov(R)‖ of Harshaw (2021), Proposition 3.13, by Lanczos's method on the assignments."""
    conditional = problem.provenance.undefined_probability > 0
    rows = sweep.draws or sweep.design.support_size
    require_memory(
        24.0 * rows * len(B) + 250 * B.layout.cells,
        "The limit on the mean squared error",
        f"Use fewer {option('draws')}, or a smaller version of the design.",
    )
    batches = list(sweep.map(partial(_observed, problem.experiment, conditional), "stability"))
    seen = np.vstack([flags for (flags, _), _ in batches]).astype(float)
    chances = np.concatenate([weights * defined for (_, defined), weights in batches])
    chances /= chances.sum()
    joint = ComponentMatrix.cut_from(problem.joint, B.layout).components
    inverse = [
        (b != 0) / np.where(p > 0, p, np.inf) for b, p in zip(B.components, joint, strict=True)
    ]
    flags = [seen[:, stack].transpose(1, 0, 2) for stack in B.layout.stacks]
    cuts = np.cumsum([stack.size for stack in inverse])

    def apply(x: Floats) -> Floats:
        scores = np.zeros(len(seen))
        for part, weights, o in zip(np.split(x.ravel(), cuts[:-1]), inverse, flags, strict=True):
            scores += np.vecdot(o @ (part.reshape(weights.shape) * weights), o).sum(axis=0)
        scores = chances * (scores - chances @ scores)
        parts = ((o.mT * scores) @ o * weights for weights, o in zip(inverse, flags, strict=True))
        return np.concatenate([part.ravel() for part in parts])

    start = apply(np.random.default_rng(0).standard_normal(cuts[-1]))
    if len(start) == 1 or not start.any():
        return float(apply(np.ones(len(start))).max())
    operator = LinearOperator((len(start),) * 2, apply, dtype=float)
    return float(eigsh(operator, 1, which="LA", tol=1e-6, v0=start)[0][0])


def _observed(experiment: Experiment, conditional: bool, assignments: Ints) -> tuple[Array, Array]:
    """Which stacked outcomes each assignment shows, and whether the problem counts it."""
    exposures = experiment.exposures(assignments)
    defined: Array = np.ones(len(assignments), dtype=bool)
    if conditional:
        defined = ~np.isnan(experiment.weights(assignments, exposures).sum(axis=1))
    return np.hstack([exposures == level for level in experiment.levels]), defined
