"""The bound of Neyman (1923)."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from designs.arrays import Floats, Ints
from designs.errors import InputError, listing
from designs.messages import option
from optvb.bounds.bound import Bound, require_problem
from optvb.matrices import ComponentMatrix, Matrix
from optvb.matrices.components import require_room
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.problem.problem import Problem


def neyman(problem: Problem) -> Bound:
    """Build the bound of Neyman (1923): each arm's variance over its size, block by block.

    Parameters
    ----------
    problem : Problem
        One with complete or blocked randomization and no interference. Each block needs at least
        two units in each contrasted arm.

    Returns
    -------
    Bound
        The bound, verified like any other.
    """
    require_problem(problem)
    experiment = problem.experiment_or_none
    instead = "Use optimize(problem), which gives a valid bound for any design."
    strata = experiment and experiment.design.structure.classical
    if (
        not (experiment and strata)
        or strata.arm_sizes is None
        or experiment.clusters is not None
        or experiment.exposure.interferes
    ):
        raise InputError(
            "Neyman's bound needs complete or blocked randomization of single units, without "
            f"interference. {instead}"
        )
    estimand = experiment.estimand
    stratum = strata.stratum[strata.cluster[estimand.units]]
    sizes = strata.arm_sizes.sum(axis=1)
    used = np.bincount(stratum, minlength=len(sizes))
    small = (strata.arm_sizes[:, estimand.levels] < 2).any(axis=1)
    for faulty, need in (
        (small, "at least two units in each contrasted arm"),
        (used != sizes, f"{option('units')} to keep or leave out all units"),
    ):
        if (faulty := faulty & (used > 0)).any():
            blocks = experiment.design.blocks
            members = faulty[strata.stratum[strata.cluster]]
            where = "" if blocks is None else f" of block {listing(pd.unique(blocks[members]))}"
            raise InputError(f"Neyman's bound needs {need}{where}. {instead}")

    if experiment.estimator.is_weighted_means:
        weights = experiment.estimator.limiting_weights(estimand)
    else:  # a function that amounts to Horvitz–Thompson; any other fails verification
        weights = estimand.coefficients[:, None] / estimand.probabilities / len(stratum)
    size = sizes[stratum]
    scale = np.zeros((len(experiment.levels), len(stratum)))
    scale[: len(weights)] = weights**2 * estimand.probabilities * size / (size - 1)
    cell = (np.arange(len(scale))[:, None] * len(sizes) + stratum).ravel()
    size = np.tile(size, len(scale))

    def entries(rows: Ints, columns: Ints) -> Floats:
        centring = (rows == columns) - (cell[rows] == cell[columns]) / size[rows]
        return scale.ravel()[rows] * centring

    return Bound.from_matrix(problem, stored_like(problem.covariance, entries), "Neyman")


def stored_like(A: Matrix, entries: Callable[[Ints, Ints], Floats]) -> Matrix:
    """The matrix with these entries inside the blocks, stored as A is."""
    if isinstance(A, ExchangeableMatrix):
        return A.with_values(entries(*A.symmetry.examples()))
    require_room(A.layout)
    stacks = [entries(stack[:, :, None], stack[:, None, :]) for stack in A.layout.stacks]
    return ComponentMatrix(A.layout, stacks)
