"""A good valid bound in little time, for judging a design before it is chosen."""

import numpy as np

from optvb.bounds.bound import Bound
from optvb.bounds.optimize import optimize
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.matrices.twins import TwinMatrix
from optvb.problem.problem import Problem

_QUICK_ORDER = 600
"""The default bound is found if it costs no more than one connected part of this order."""


def is_quick_to_optimize(problem: Problem) -> bool:
    """Whether `quick_bound` gives the default bound itself."""
    A = problem.covariance
    if isinstance(A, ExchangeableMatrix) or not problem.experiment.exposure.interferes:
        return True
    layout = A.of_classes.layout if isinstance(A, TwinMatrix) else A.layout
    return bool(np.sum(np.bincount(layout.groups).astype(float) ** 3) <= _QUICK_ORDER**3)


def quick_bound(problem: Problem, *, progress: bool = True, n_jobs: int | None = None) -> Bound:
    """The default bound where a formula or a small program gives it, and otherwise patches."""
    solver = "auto" if is_quick_to_optimize(problem) else "patches"
    return optimize(problem, solver=solver, progress=progress, n_jobs=n_jobs)
