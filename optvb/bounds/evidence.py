"""Limits on a bound's removable slack, from its dense blocks or from its reduced form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from designs.arrays import Floats
from designs.memory import require_memory
from optvb.bounds.bound import Bound
from optvb.bounds.components import equal_components
from optvb.bounds.reduced import split
from optvb.matrices import ComponentMatrix, Matrix
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.solvers.exchangeable import removable as reduced
from optvb.solvers.exchangeable.orbits import flat, pieces
from optvb.solvers.exchangeable.projection import each_piece
from optvb.solvers.linalg import blas_threads
from optvb.solvers.monitor import Monitor
from optvb.solvers.pairs import Pairs
from optvb.solvers.removable import Removable, removable, target_for
from optvb.solvers.repair import repair
from optvb.solvers.verify import SLACK_TOLERANCE


@dataclass(frozen=True)
class Evidence:
    """What the test of admissibility found. α is the most that can be removed from tr S."""

    lower: Floats
    upper: Floats
    """For each group of equal parts, limits on their α."""
    scale: Floats
    """What it is judged against, so that a huge part cannot hide the others."""
    total: float
    """The trace of the whole slack."""
    tolerance: float
    dual: Matrix
    target: Callable[[], Matrix]
    better: Callable[[], Matrix]
    """The bound less the slack that `lower` counts."""

    @property
    def admissible(self) -> bool:
        """Whether α is proved to be within the tolerance, in every part and in all together."""
        return not self.exceeds(np.maximum(self.upper, self.lower))

    def exceeds(self, alpha: Floats) -> bool:
        """Whether the tolerance rules out so much removable slack."""
        in_a_part = (alpha > self.tolerance * self.scale).any()
        return bool(in_a_part or alpha.sum() > self.tolerance * self.total)


def gather(bound: Bound, early_stop: bool, monitor: Monitor) -> Evidence:
    """Test a valid bound, at the monitor's tolerance."""
    total = max(float(bound.slack.diagonal().sum()), float(np.finfo(float).tiny))
    evidence = partial(Evidence, total=total, tolerance=monitor.tolerance)
    if isinstance(bound.matrix, ExchangeableMatrix):
        return evidence(**_by_symmetry(bound, bound.matrix, early_stop, monitor))
    return evidence(**_by_blocks(bound, early_stop, monitor))


def _scale(slack_trace: Any, variance_trace: Any) -> Floats:
    return np.maximum(slack_trace, 0.01 * variance_trace)


def _by_symmetry(
    bound: Bound, B: ExchangeableMatrix, early_stop: bool, monitor: Monitor
) -> dict[str, Any]:
    unit, constraints = split(bound.problem)
    entries = [part for _, part in pieces(B.symmetry.orbits, B.stored_values / unit)]
    parts = [
        (piece, b, reduced.removable(piece, b, early_stop, watcher))
        for (piece, watcher), b in zip(each_piece(constraints, monitor), entries, strict=True)
    ]
    traces = (_scale(c.orbits.traces(b - c.A), c.orbits.traces(c.A)) for c, b, _ in parts)
    return {
        "lower": unit * flat(found.lower for _, _, found in parts),
        "upper": unit * flat(found.upper for _, _, found in parts),
        "scale": unit * flat(traces),
        "dual": B.with_values(flat(c.entries(found.y) for c, _, found in parts)),
        "target": lambda: B.with_values(flat(reduced.target_for(c, b, f.y) for c, b, f in parts)),
        "better": lambda: B.with_values(unit * flat(c.repair(f.remaining)[0] for c, _, f in parts)),
    }


def _by_blocks(bound: Bound, early_stop: bool, monitor: Monitor) -> dict[str, Any]:
    layout = bound.matrix.layout
    work = f"Testing a bound whose largest connected part has {layout.largest:,} potential outcomes"
    require_memory(32 * layout.cells + 110.0 * layout.largest**2, work, "Test a smaller design.")
    A, slack, omega = (
        ComponentMatrix.cut_from(M, layout)
        for M in (bound.problem.covariance, bound.slack, bound.problem.unobservable)
    )
    parts: list[tuple[int, list[int], Removable]] = []
    limits, done = [], 0.0
    for number, (a, S, hidden) in enumerate(
        zip(A.components, slack.components, omega.components, strict=True)
    ):
        real = S.trace(axis1=1, axis2=2) > SLACK_TOLERANCE * a.trace(axis1=1, axis2=2)
        S = S * real[:, None, None]
        for equal in equal_components(a, S, hidden):
            k, share = equal[0], len(equal) * S[0].size / layout.cells
            found = removable(S[k], hidden[k], early_stop, monitor.part(done, share))
            scale = _scale(S[k].trace(), a[k].trace())
            limits.append(len(equal) * np.array([found.lower, found.upper, scale]))
            parts.append((number, equal, found))
            done += share

    def assemble(make: Any) -> ComponentMatrix:
        stacks = [np.empty_like(stack) for stack in slack.components]
        for number, equal, finding in parts:
            with blas_threads(stacks[number].shape[1]):
                a, S, hidden = (M.components[number][equal[0]] for M in (A, slack, omega))
                stacks[number][equal] = make(a, S, Pairs(hidden), finding)
        return ComponentMatrix(layout, stacks)

    lower, upper, scales = np.transpose(limits)
    return {
        "lower": lower,
        "upper": upper,
        "scale": scales,
        "dual": assemble(lambda a, S, pairs, f: pairs.matrix(f.y)),
        "target": lambda: assemble(lambda a, S, pairs, f: target_for(S, pairs, f.y)),
        "better": lambda: assemble(
            lambda a, S, pairs, f: (
                repair(a, pairs, f.remaining)[0] if f.lower else (a + S) * ~pairs.mask()
            )
        ),
    }
