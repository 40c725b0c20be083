"""The Frobenius bound, one connected component at a time."""

import hashlib
from collections.abc import Iterator

import numpy as np

from designs.arrays import Array
from optvb.matrices import BlockMatrix
from optvb.problem.problem import Problem
from optvb.solvers.frobenius import Quality, solve
from optvb.solvers.monitor import Monitor

_OVERHEAD_ORDER = 100


def frobenius_bound(problem: Problem, solver: str, monitor: Monitor) -> tuple[BlockMatrix, Quality]:
    layout = problem.covariance._layout
    costs = [float(max(stack.shape[1], _OVERHEAD_ORDER)) ** 3 for stack in layout.stacks]
    total = sum(cost * len(stack) for cost, stack in zip(costs, layout.stacks, strict=True))
    stacks, qualities, done = [], [], 0.0
    for A, omega, cost in zip(
        problem.covariance._blocks, problem.unobservable._blocks, costs, strict=True
    ):
        stacks.append(np.empty_like(A))
        for equal in equal_blocks(A, omega):
            share = cost * len(equal) / total
            stacks[-1][equal], quality = solve(
                A[equal[0]], omega[equal[0]], solver, monitor.part(done, share)
            )
            qualities += [quality] * len(equal)
            done += share
            monitor.report(done)
    return BlockMatrix(layout, stacks), Quality.total(qualities)


def equal_blocks(*stacks: Array) -> Iterator[list[int]]:
    """Groups of blocks that are identical in all these stacks, and so share one solve."""
    groups: dict[bytes, list[int]] = {}
    for number in range(count := len(stacks[0])):
        data = b"".join(stack[number].tobytes() for stack in stacks if count > 1)
        groups.setdefault(hashlib.sha256(data).digest(), []).append(number)
    yield from groups.values()
