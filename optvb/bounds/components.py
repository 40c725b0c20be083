"""The Frobenius bound, one connected component at a time."""

import hashlib
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from designs.arrays import Array, Bools, Floats
from designs.workers import Workers
from optvb.matrices import BlockMatrix
from optvb.problem.problem import Problem
from optvb.solvers.frobenius import Quality, solve
from optvb.solvers.monitor import Monitor

_OVERHEAD_ORDER = 100
_DOMINANT = 0.25


def frobenius_bound(
    problem: Problem, solver: str, monitor: Monitor, workers: Workers
) -> tuple[BlockMatrix, Quality]:
    A, omega = problem.covariance._blocks, problem.unobservable._blocks
    parts = [(k, equal) for k in range(len(A)) for equal in equal_blocks(A[k], omega[k])]
    costs = np.array([float(max(A[k].shape[1], _OVERHEAD_ORDER)) ** 3 for k, _ in parts])
    shares = costs / costs.sum()
    # One part that is most of the work is better off with every core, and with a progress bar.
    if workers == Workers() and shares.max() > _DOMINANT:
        workers = Workers(n_jobs=1)

    def jobs() -> Iterator[Callable[[], tuple[Floats, Quality]]]:
        for (k, equal), done, share in zip(parts, np.cumsum(shares), shares, strict=True):
            watch = monitor.part(done - share, share) if workers == Workers(n_jobs=1) else None
            block = A[k][equal[0]], omega[k][equal[0]], solver
            yield (
                partial(solve, *block, watch)
                if watch
                else partial(_solve_apart, *block, monitor.tolerance, monitor.remaining)
            )

    stacks, qualities = [np.empty_like(stack) for stack in A], []
    solved = workers.map(jobs(), len(parts))
    for (k, equal), done, (B, quality) in zip(parts, np.cumsum(shares), solved, strict=True):
        stacks[k][equal] = B
        qualities += [quality] * len(equal)
        monitor.report(done)
    return BlockMatrix(problem.covariance._layout, stacks), Quality.total(qualities)


def _solve_apart(
    A: Floats, unobservable: Bools, solver: str, tolerance: float, seconds: float
) -> tuple[Floats, Quality]:
    return solve(A, unobservable, solver, Monitor.lasting(tolerance, seconds))


def equal_blocks(*stacks: Array) -> Iterator[list[int]]:
    """Groups of blocks that are identical in all these stacks, and so share one solve."""
    groups: dict[bytes, list[int]] = {}
    for number in range(count := len(stacks[0])):
        data = b"".join(stack[number].tobytes() for stack in stacks if count > 1)
        groups.setdefault(hashlib.sha256(data).digest(), []).append(number)
    yield from groups.values()
