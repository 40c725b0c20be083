"""The verdict on a bound."""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np

from designs.errors import counted
from designs.inputs import as_positive
from optvb.admissibility.faults import faults
from optvb.admissibility.report import Report
from optvb.bounds.bound import Bound
from optvb.bounds.evidence import gather
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.solvers.monitor import Monitor, monitored
from optvb.solvers.solution import SLIVER

TOLERANCE = SLIVER


def check_admissibility(
    bound: Bound,
    *,
    early_stop: bool = False,
    tolerance: float = TOLERANCE,
    time_limit: float | None = None,
    progress: bool = True,
) -> Report:
    """Test whether a bound is valid, and whether another valid bound is smaller for all outcomes.

    To test a variance estimator that is given as a function or by name, use `audit`.

    Parameters
    ----------
    bound : Bound
        Any bound. Wrap a matrix in `Bound(problem, matrix)`.
    early_stop : bool, default False
        Whether to stop at the first proof of inadmissibility, before the most slack that can be
        removed is known.
    tolerance : float, default 1e-4
        The share of the slack's trace that may be removable in an admissible bound.
    time_limit : float, optional
        The seconds after which to report what is known.
    progress : bool, default True
        Whether long work shows a progress bar.

    Returns
    -------
    Report
        The verdict, with evidence that can be checked without the library.

    Examples
    --------
    >>> import designs, optvb
    >>> problem = optvb.Problem(designs.Paired(["a", "a", "b", "b", "c", "c"]))
    >>> optvb.check_admissibility(optvb.aronow_samii(problem)).verdict
    'inadmissible'
    >>> optvb.check_admissibility(optvb.optimize(problem)).verdict
    'admissible'
    """
    if not isinstance(bound, Bound):
        raise TypeError("Expected a Bound. Wrap a matrix in Bound(problem, matrix).")
    tolerance = as_positive(tolerance, "tolerance", 1)
    if time_limit is not None:
        as_positive(time_limit, "time_limit")
    with monitored("testing admissibility", tolerance, time_limit, progress) as monitor:
        return verdict_on(bound, early_stop, monitor)


def verdict_on(bound: Bound, early_stop: bool, monitor: Monitor) -> Report:
    """The report on a bound, at the monitor's tolerance."""
    if not bound.certificate.valid:
        return invalidity(bound, monitor.tolerance)
    return _examine(bound, early_stop, monitor)


def invalidity(bound: Bound, tolerance: float) -> Report:
    """The report on an invalid bound: the pairs that it must not use, and where it falls short."""
    found, A, B = faults(bound), bound.problem.covariance, bound.matrix
    pairs = list(zip(*(bound.problem.index[ends] for ends in found.pairs), strict=True))
    reasons, witness, ratio = [], found.witness, None
    if pairs:
        reasons.append(f"It uses {counted(found.count, 'unobservable pair')}, such as {pairs[0]}.")
    if witness is not None:
        witness /= np.abs(witness).max()
        value, variance = float(witness @ B @ witness), float(witness @ A @ witness)
        ratio = value / variance if variance > 0 else -math.inf
        reasons.append(
            f"At the witness outcomes it is {value:.4g}, and the variance {variance:.4g}."
        )
    return Report(
        verdict="invalid",
        reason=" ".join(reasons),
        bound=bound,
        basis=bound.certificate.basis,
        tolerance=tolerance,
        witness=witness,
        witness_ratio=ratio,
        unobservable_pairs=pairs or None,
    )


def _examine(bound: Bound, early_stop: bool, monitor: Monitor) -> Report:
    started, found = time.monotonic(), gather(bound, early_stop, monitor)
    lower, upper = float(found.lower.sum()), float(found.upper.sum())
    total = found.total
    allowed, upper = monitor.tolerance * total, max(upper, lower)
    report = partial(
        Report,
        bound=bound,
        basis=bound.certificate.basis,
        tolerance=monitor.tolerance,
        excess=lower,
        excess_limit=upper,
        dual=found.dual,
    )
    if found.admissible:
        reason = f"At most {upper / total:.1e} of its slack's trace can be removed."
        return report(verdict="admissible", reason=reason, target=found.target())
    if found.exceeds(found.lower):
        settled = upper - lower <= 2 * allowed
        reason = (
            f"{'' if settled else 'At least '}{100 * lower / total:.3g}% of its slack's trace "
            f"can be removed (α {'=' if settled else '≥'} {lower:.4g}) at no cost in validity."
        )
        dominating = Bound.from_matrix(bound.problem, found.better(), "dominating")
        if settled and gather(dominating, True, Monitor(SLIVER, monitor.deadline)).admissible:
            dominating.known_certificate = replace(dominating.certificate, admissible=True)
        return report(verdict="inadmissible", reason=reason, dominating=dominating)
    spent = time.monotonic() - started
    remedy = (
        f"The time limit ended the test after {spent:.1f} s; allow about {_seconds(bound):.0f} s."
        if monitor.expired
        else "The solver can go no further; a larger tolerance may settle it."
    )
    shares = f"{lower / total:.1e} and {upper / total:.1e}"
    reason = f"It is valid. Between {shares} of its slack's trace can be removed."
    return report(verdict="inconclusive", reason=f"{reason} {remedy}")


def _seconds(bound: Bound) -> float:
    """A generous 100 eigendecompositions of each part, scaled from a small timed one."""
    start = time.perf_counter()
    np.linalg.eigh(np.random.default_rng(0).standard_normal((300, 300)))
    if isinstance(B := bound.matrix, ExchangeableMatrix):
        orders = B.symmetry.widths * B.symmetry.levels
    else:
        orders = np.bincount(B.layout.groups)
    work = np.sum((np.maximum(orders, 10) / 300) ** 3)
    return max(100 * work * (time.perf_counter() - start), 1.0)
