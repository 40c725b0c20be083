"""The verdict on a bound."""

import math
import time
from functools import partial
from typing import Any

import numpy as np

from designs.errors import counted
from designs.inputs import as_positive
from designs.memory import require_memory
from optvb.admissibility.report import Report
from optvb.bounds.bound import Bound
from optvb.bounds.components import equal_blocks
from optvb.matrices import BlockMatrix
from optvb.solvers.linalg import blas_threads
from optvb.solvers.monitor import Monitor, monitored
from optvb.solvers.pairs import Pairs
from optvb.solvers.removable import Finding, removable, target_for
from optvb.solvers.repair import repair
from optvb.solvers.verify import SLACK_TOLERANCE, scales

TOLERANCE = 1e-4


def check_admissibility(
    bound: Bound,
    *,
    early_stop: bool = False,
    tolerance: float = TOLERANCE,
    time_limit: float | None = None,
    progress: bool = True,
) -> Report:
    """Whether a bound is valid for its problem, and whether another is smaller for all outcomes.

    Args:
        bound: Any bound. Wrap a matrix in `Bound(problem, matrix)`.
        early_stop: Whether to stop at the first proof of inadmissibility, before α is known.
        tolerance: The share of the slack's trace that may be removable in an admissible bound.
        time_limit: Seconds after which to report what is known.
        progress: Whether long work shows a progress bar.
    """
    if not isinstance(bound, Bound):
        raise TypeError("Expected a Bound. Wrap a matrix in Bound(problem, matrix).")
    tolerance = as_positive(tolerance, "tolerance", 1)
    if time_limit is not None:
        as_positive(time_limit, "time_limit")
    if not bound.certificate.valid:
        return invalidity(bound, tolerance)
    layout = bound.matrix._layout
    work = f"Testing a bound whose largest connected part has {layout.largest:,} potential outcomes"
    require_memory(32 * layout.cells + 110.0 * layout.largest**2, work, "Test a smaller design.")
    with monitored("testing admissibility", tolerance, time_limit, progress) as monitor:
        return _examine(bound, early_stop, monitor)


def invalidity(bound: Bound, tolerance: float) -> Report:
    """The report on an invalid bound: the pairs that it must not use, and where it falls short."""
    problem, B = bound.problem, bound.matrix
    A, omega = (BlockMatrix._cut(M, B._layout) for M in (problem.covariance, problem.unobservable))
    pairs, lowest, witness = [], -SLACK_TOLERANCE, None
    for stack, a, b, hidden in zip(
        B._layout.stacks, A._blocks, B._blocks, omega._blocks, strict=True
    ):
        block, k, j = np.nonzero(np.triu(hidden & (b != 0)))
        pairs += list(
            zip(problem.index[stack[block, k]], problem.index[stack[block, j]], strict=True)
        )
        factors = scales(a, b)
        values, vectors = np.linalg.eigh((b - a) * factors[:, :, None] * factors[:, None, :])
        worst = values[:, 0].argmin()
        if values[worst, 0] < lowest:
            lowest, witness = values[worst, 0], np.zeros(len(B))
            witness[stack[worst]] = vectors[worst, :, 0] * factors[worst]
    reasons, ratio = [], None
    if pairs:
        reasons.append(f"It uses {counted(len(pairs), 'unobservable pair')}, such as {pairs[0]}.")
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
    started, slack, layout = time.monotonic(), bound.slack, bound.matrix._layout
    A, omega = (
        BlockMatrix._cut(M, layout) for M in (bound.problem.covariance, bound.problem.unobservable)
    )
    parts: list[tuple[int, list[int], Finding]] = []
    done, spare, doubtful = 0.0, False, False
    for number, (a, S, hidden) in enumerate(
        zip(A._blocks, slack._blocks, omega._blocks, strict=True)
    ):
        S = (
            S
            * (S.trace(axis1=1, axis2=2) > SLACK_TOLERANCE * a.trace(axis1=1, axis2=2))[
                :, None, None
            ]
        )
        for equal in equal_blocks(a, S, hidden):
            share = len(equal) * S[0].size / layout.cells
            finding = removable(
                S[equal[0]], hidden[equal[0]], early_stop, monitor.part(done, share)
            )
            # Each part is judged on its own scale too, so that a huge one cannot hide the others.
            own = monitor.tolerance * max(S[equal[0]].trace(), 0.01 * a[equal[0]].trace())
            spare, doubtful = spare or finding.lower > own, doubtful or finding.upper > own
            parts.append((number, equal, finding))
            done += share

    def assemble(make: Any) -> BlockMatrix:
        stacks = [np.empty_like(stack) for stack in slack._blocks]
        for number, equal, finding in parts:
            with blas_threads(stacks[number].shape[1]):
                a, S, hidden = (M._blocks[number][equal[0]] for M in (A, slack, omega))
                stacks[number][equal] = make(a, S, Pairs(hidden), finding)
        return BlockMatrix(layout, stacks)

    lower, upper = (
        sum(len(equal) * getattr(f, side) for _, equal, f in parts) for side in ("lower", "upper")
    )
    total = max(float(slack.diagonal().sum()), np.finfo(float).tiny)
    allowed, upper = monitor.tolerance * total, max(upper, lower)
    report = partial(
        Report,
        bound=bound,
        basis=bound.certificate.basis,
        tolerance=monitor.tolerance,
        excess=lower,
        excess_limit=upper,
        dual=assemble(lambda a, S, pairs, finding: pairs.matrix(finding.y)),
    )
    if upper <= allowed and not doubtful:
        reason = f"At most {upper / total:.1e} of its slack's trace can be removed."
        target = assemble(lambda a, S, pairs, finding: target_for(S, pairs, finding.y))
        return report(verdict="admissible", reason=reason, target=target)
    if lower > allowed or spare:
        settled = upper - lower <= 2 * allowed
        better = assemble(
            lambda a, S, pairs, f: repair(a, pairs, f.remaining)[0] if f.lower else a + S
        )
        reason = (
            f"{'' if settled else 'At least '}{100 * lower / total:.3g}% of its slack's trace "
            f"can be removed (α {'=' if settled else '≥'} {lower:.4g}) at no cost in validity."
        )
        dominating = Bound._of(bound.problem, better, "dominating", admissible=settled or None)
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
    work = sum(len(stack) * (stack.shape[1] / 300) ** 3 for stack in bound.matrix._layout.stacks)
    return max(100 * work * (time.perf_counter() - start), 1.0)
