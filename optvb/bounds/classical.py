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
    """Build the classical bound of Aronow and Samii (2013, 2017), which needs no solver.

    Young's inequality replaces each unobservable product of outcomes by two squares. The result is
    always valid, but under interference it is often wasteful.

    Parameters
    ----------
    problem : Problem
        The problem to bound.
    weights : array_like, optional
        A positive weight for each potential outcome, or the diagonal matrix W of those. Less is
        then added to outcomes of larger weight. Where each outcome is in only one unobservable
        pair, the result minimizes `Targeted(W)`.

    Returns
    -------
    Bound
        The bound, verified like any other.
    """
    require_problem(problem)
    roots = np.sqrt(_as_weights(weights, len(problem.covariance)))
    return Bound.from_matrix(
        problem, problem.covariance.young_bound(problem.unobservable, roots), "Aronow–Samii"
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
