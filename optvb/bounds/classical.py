"""The bounds of Aronow and Samii (2013, 2017) and of Neyman (1923)."""

from typing import Any

import numpy as np

from designs.arrays import Floats
from designs.classical.fixed import FixedSizes
from designs.errors import InputError, listing
from designs.exposures.mappings import OwnArm
from designs.inputs import as_floats
from optvb.bounds.bound import Bound, require_problem, require_room
from optvb.estimators.linear import WeightedMeans
from optvb.matrices import BlockMatrix, as_symmetric
from optvb.problem.problem import Problem


def aronow_samii(problem: Problem, *, weights: Any = None) -> Bound:
    """Young's inequality on each unobservable product. Always valid, but often wasteful.

    Args:
        problem: The problem to bound.
        weights: The positive diagonal of a target W, or that diagonal matrix. Less is then added to
            outcomes of larger weight. Where each outcome is in one unobservable pair, as without
            interference under Bernoulli assignment, the result minimizes ⟨S, W⟩.
    """
    require_problem(problem)
    layout = problem.covariance._layout
    require_room(layout)
    roots = np.sqrt(_as_weights(weights, layout.order))
    stacks = []
    for stack, A, omega in zip(
        layout.stacks, problem.covariance._blocks, problem.unobservable._blocks, strict=True
    ):
        B, entries = np.where(omega, 0.0, A), np.arange(A.shape[1])
        hidden = np.abs(A - B)
        hidden[:, entries, entries] = 0
        B[:, entries, entries] += (hidden @ roots[stack, None])[:, :, 0] / roots[stack]
        stacks.append(B)
    return Bound._of(problem, BlockMatrix(layout, stacks), "Aronow–Samii")


def _as_weights(weights: Any, order: int) -> Floats:
    if weights is None:
        return np.ones(order)
    if np.ndim(weights) == 2:
        W = as_symmetric(weights, "weights", order)
        if (W != 0).sum() > np.count_nonzero(weights := W.diagonal()):
            raise InputError("weights must be diagonal. For any other W, optimize Targeted(W).")
    values = as_floats(weights, "weights")
    if values.shape != (order,) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(
            f"weights must be {order:,} positive numbers, as problem.index lists them."
        )
    return values


def neyman(problem: Problem) -> Bound:
    """The sum of each arm's variance over its size, block by block.

    It needs complete or blocked randomization without interference, and at least two units of
    each block in each contrasted arm.
    """
    require_problem(problem)
    experiment = problem._experiment
    instead = "Use optimize(problem), which gives a valid bound for any design."
    if not (
        experiment
        and isinstance(design := experiment.design, FixedSizes)
        and isinstance(experiment.exposure, OwnArm)
    ):
        raise InputError(
            "Neyman's bound needs complete or blocked randomization of single units, without "
            f"interference. {instead}"
        )
    groups, estimand = design._groups, experiment.estimand
    block = groups.codes[estimand.units]
    used = np.bincount(block, minlength=len(groups.names))
    small = (design._arm_sizes[:, estimand.levels] < 2).any(axis=1)
    for faulty, need in (
        (small, "at least two units in each contrasted arm"),
        (used != groups.sizes, "units= to keep or leave out all units"),
    ):
        if (faulty := faulty & (used > 0)).any():
            where = "" if design.blocks is None else f" of block {listing(groups.names[faulty])}"
            raise InputError(f"Neyman's bound needs {need}{where}. {instead}")

    if isinstance(experiment.estimator, WeightedMeans):
        weights = experiment.estimator.limiting_weights(estimand)
    else:  # a function that amounts to Horvitz–Thompson; any other fails verification
        weights = estimand.coefficients[:, None] / estimand.probabilities / len(block)
    size = groups.sizes[block]
    scale = np.zeros((len(experiment.levels), len(block)))
    scale[: len(weights)] = weights**2 * estimand.probabilities * size / (size - 1)
    cell = (np.arange(len(scale))[:, None] * len(groups.names) + block).ravel()
    size = np.tile(size, len(scale))

    require_room(problem.covariance._layout)
    stacks = []
    for stack in problem.covariance._layout.stacks:
        rows, columns = stack[:, :, None], stack[:, None, :]
        centring = (rows == columns) - (cell[rows] == cell[columns]) / size[rows]
        stacks.append(scale.ravel()[rows] * centring)
    return Bound._of(problem, BlockMatrix(problem.covariance._layout, stacks), "Neyman")
