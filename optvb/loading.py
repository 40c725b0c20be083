"""`load` opens a saved bound or a saved plan."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from designs.arrays import Ints
from designs.errors import InputError
from designs.exposures.mappings import CustomExposure
from designs.messages import option
from optvb.bounds.bound import load_bound
from optvb.io.saved.archive import kind_of, malformed
from optvb.io.saved.experiments import give_back_exposure

if TYPE_CHECKING:
    from optvb.tabular.planning.result import Plan


def load(
    path: str | os.PathLike[str],
    *,
    exposure: CustomExposure | Callable[[Ints], Any] | None = None,
    estimator: Callable[[Ints], Any] | None = None,
) -> Any:
    """Read a bound or a plan that `save`, `optvb bound` or `optvb plan` wrote.

    A file holds no code. If it was made with a function of yours, give that back here, and it is
    checked against answers in the file. Without it the file loads, but cannot estimate.

    Parameters
    ----------
    path : str or path
        The file.
    exposure : designs.CustomExposure or callable, optional
        The custom exposure mapping that the problem or the plan had, or its function.
    estimator : callable, optional
        The function that the problem had as its estimator.

    Returns
    -------
    Bound or Plan
        Whichever the file holds, checked against its fingerprint. A bound is verified again.
    """
    if kind_of(path) != "plan":
        return load_bound(path, exposure=exposure, estimator=estimator)
    if estimator is not None:
        raise InputError(
            f"Leave out {option('estimator')}: {path} is a plan, which names its estimator."
        )
    plan = _load_plan(path)
    if exposure is not None:
        for analysis in plan.registration.analyses:
            give_back_exposure(analysis.exposure, exposure)
    return plan


def _load_plan(path: str | os.PathLike[str]) -> "Plan":
    # A bound should not have to wait for the readers of tables.
    from optvb.io.registration import Registration
    from optvb.tabular.planning.result import Plan

    registration = Registration.load(path)
    with malformed(path, "plan"):
        plan = Plan(registration)
        repr(plan)  # which reads the prediction, so that a flaw in that shows here
        plan.to_dict()
    return plan
