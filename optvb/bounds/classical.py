"""The bound of Aronow and Samii (2013, 2017)."""

from typing import Any

import numpy as np

from designs.arrays import Floats
from designs.errors import InputError
from designs.inputs import as_floats
from optvb.bounds.bound import Bound, require_problem
from optvb.matrices import as_symmetric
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
    roots = np.sqrt(_as_weights(weights, len(problem.covariance)))
    return Bound._of(
        problem, problem.covariance._young(problem.unobservable, roots), "Aronow–Samii"
    )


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
