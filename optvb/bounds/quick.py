"""A good valid bound in little time, for judging a design before it is chosen."""

import numpy as np

from designs.messages import Message, in_python
from optvb.bounds.bound import Bound
from optvb.bounds.contest import is_global_effect
from optvb.bounds.optimize import optimize
from optvb.bounds.overlaps import closed_form_bound
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.matrices.twins import TwinMatrix
from optvb.problem.problem import Problem

SCREENED_ORDER = 600
"""Among many designs, the default bound may cost as much as one connected part of this order."""
AWAITED_ORDER = 1500
"""The same for a single design, where it takes a few seconds."""
QUICK_NOTE = Message(
    "The standard error and the degrees of freedom are those of a quick bound. The analysis may "
    f"report a somewhat smaller error. For its own figures, pass {in_python('optimize(problem)')}."
)


def is_quick_to_optimize(problem: Problem, order: int = SCREENED_ORDER) -> bool:
    """Whether the default bound has a formula, or costs no more than one part of this order."""
    A = problem.covariance
    if isinstance(A, ExchangeableMatrix) or not problem.experiment.exposure.interferes:
        return True
    layout = A.of_classes.layout if isinstance(A, TwinMatrix) else A.layout
    return bool(np.sum(np.bincount(layout.groups).astype(float) ** 3) <= order**3)


def quick_bound(
    problem: Problem,
    order: int = SCREENED_ORDER,
    *,
    progress: bool = True,
    n_jobs: int | None = None,
) -> Bound:
    """The default bound if that is quick, and otherwise a closed form or patches."""
    if is_quick_to_optimize(problem, order):
        return optimize(problem, progress=progress, n_jobs=n_jobs)
    closed = closed_form_bound(problem) if is_global_effect(problem) else None
    return closed or optimize(problem, solver="patches", progress=progress, n_jobs=n_jobs)
