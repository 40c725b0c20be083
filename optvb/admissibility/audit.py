"""The verdict on a variance estimator, against the exact variance of the problem's estimator."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from designs.arrays import Floats, Ints, Seed
from designs.inputs import as_count, as_draws, as_positive
from designs.sweep import FEWEST_DRAWS, seed_number, with_seed
from optvb.admissibility import catalogue
from optvb.admissibility.blackbox import BlackBox
from optvb.admissibility.catalogue.sample import AuditSetting
from optvb.admissibility.check import TOLERANCE
from optvb.admissibility.forms import Named
from optvb.admissibility.report import Report
from optvb.admissibility.routes import Auditor
from optvb.bounds.bound import require_problem
from optvb.errors import warn
from optvb.problem.problem import Problem
from optvb.solvers.monitor import monitored

VarianceEstimator = str | Callable[[Floats, Ints], Any]

_OFTEN_UNDEFINED = 0.05


def audit(
    problem: Problem,
    variance_estimator: VarianceEstimator,
    *,
    early_stop: bool = False,
    tolerance: float = TOLERANCE,
    bandwidth: int = 2,
    max_calls: int = 200_000,
    draws: int | None = None,
    time_limit: float | None = None,
    rng: Seed = None,
    progress: bool = True,
) -> Report:
    """Whether a variance estimator is conservative under a design, and whether it is wasteful.

    The audit is exact if the design has enough symmetry, or few enough assignments to list.
    Otherwise it simulates, and gives confidence limits on how small the estimator can be.

    Parameters
    ----------
    problem : Problem
        The design, exposures and effect estimator. Its exact variance is used even if the problem
        is linearized.
    variance_estimator : str or callable
        A name from the catalogue, such as "hc2" or "cr2"; or a function `(outcome, assignment)`
        that returns a variance estimate and is quadratic in the outcomes.
    early_stop : bool
        Whether to stop at the first proof of inadmissibility.
    tolerance : float
        The share of the slack's trace that may be removable in an admissible bound.
    bandwidth : int
        For network HAC, the longest path along which units count as dependent.
    max_calls : int
        About how often a function may be called to read its quadratic form.
    draws : int, optional
        The number of assignments, where they must be simulated. As many fresh ones then test the
        result. The default is 100,000, and fewer for a large problem or a function.
    time_limit : float, optional
        Seconds after which to report the limits reached so far. The audit simulates if an exact
        answer would take longer.
    rng : int or Generator, optional
        The seed of the simulation.
    progress : bool
        Whether long work shows a progress bar.

    Returns
    -------
    Report
        The verdict, its evidence, and the worst ratio of mean estimate to variance.

    Examples
    --------
    >>> import numpy as np, designs, optvb
    >>> design = designs.Clustered(np.arange(180) // 5, designs.Complete(36, 18))
    >>> report = optvb.audit(optvb.Problem(design), "cr0")
    >>> report.verdict, round(report.worst_ratio, 3)
    ('invalid', 0.944)
    """
    require_problem(problem)
    tolerance = as_positive(tolerance, "tolerance", 1)
    max_calls = as_count(max_calls, "max_calls", 1)
    if draws is not None:
        draws = as_draws(draws, FEWEST_DRAWS)
    if time_limit is not None:
        time_limit = as_positive(time_limit, "time_limit")
    experiment = problem.experiment
    if not experiment.estimator.linear:
        problem.with_exact_covariance()  # refuses, since such an estimator has no exact variance
    setting = AuditSetting(experiment, bandwidth=bandwidth)
    rng = with_seed(rng)
    with monitored("auditing", tolerance, time_limit, progress) as monitor:
        auditor = Auditor(
            problem=problem,
            setting=setting,
            early_stop=early_stop,
            max_calls=max_calls,
            draws=draws,
            rng=np.random.default_rng(rng),
            seed=seed_number(rng),
            monitor=monitor,
            progress=progress,
        )
        if callable(variance_estimator):
            report = auditor.of_function(BlackBox(variance_estimator, setting))
        elif (name := catalogue.as_name(variance_estimator)) in catalogue.BY_BOUND:
            report = auditor.of_bound(name)
        else:
            report = auditor.of_formula(Named(name, setting))
    return _with_condition(report)


def _with_condition(report: Report) -> Report:
    """Say how likely the assignments are that the audit had to leave out."""
    left_out = report.bound.certificate.undefined_probability if report.bound else 0.0
    if not left_out:
        return report
    if left_out > _OFTEN_UNDEFINED:
        warn(
            f"The effect estimate or its variance estimate is undefined with probability "
            f"{left_out:.3g}, and the audit speaks only of the other assignments. A design that "
            "fixes the size of each arm avoids that.",
            kind="often_undefined",
        )
    note = f" Assignments of probability {left_out:.3g}, with no estimate, are left out."
    return replace(report, reason=report.reason + note)
