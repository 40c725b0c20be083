"""The Frobenius bound, one connected component at a time, with its twins merged."""

import hashlib
from collections.abc import Iterator
from functools import partial

import numpy as np

from designs.arrays import Array
from designs.workers import Workers
from optvb.bounds.reduction import BoundRequest, Job, Reduction, left_alone
from optvb.matrices import ComponentMatrix
from optvb.matrices.components import require_room
from optvb.problem.problem import Problem
from optvb.solvers.frobenius import Nearest
from optvb.solvers.hubs import WithoutHubs
from optvb.solvers.methods import search
from optvb.solvers.monitor import Monitor
from optvb.solvers.solution import Proof, Solution
from optvb.solvers.twins import Twins

_OVERHEAD_ORDER = 100
_DOMINANT = 0.25


class Components(Reduction):
    """Where the graph of A and Ω falls apart, so does the Frobenius optimum."""

    def __init__(self, problem: Problem, request: BoundRequest, monitor: Monitor) -> None:
        super().__init__(problem, request, monitor)
        require_room(problem.covariance.layout)
        A = problem.covariance.components
        omega = problem.unobservable.components
        self._parts = [
            (k, equal) for k in range(len(A)) for equal in equal_components(A[k], omega[k])
        ]
        self._steps: list[list[Twins | WithoutHubs]] = []
        if request.is_default and self.hubs.any():
            self.seeks_admissible = False
            self.objective = "Frobenius() over the outcomes beside the hubs"
            self.name = "hub-robust"
        orders = np.array([A[k].shape[1] for k, _ in self._parts], float)
        self._costs = np.maximum(orders, _OVERHEAD_ORDER) ** 3
        self.count = len(self._parts)
        # One part that is most of the work is better off with every core, and with a progress bar.
        if request.workers != Workers() or self._costs.max() <= _DOMINANT * self._costs.sum():
            self.workers = request.workers

    @staticmethod
    def applies(problem: Problem, request: BoundRequest) -> bool:
        return request.is_frobenius

    def jobs(self) -> Iterator[Job]:
        # The tolerance is halved, since the components' floors add up.
        monitor = self.monitor.finer(1 / max(self.request.objective.polynomial_degree, 2))
        ends = np.cumsum(self._costs)
        for (k, equal), end, cost in zip(self._parts, ends, self._costs, strict=True):
            A = self.problem.covariance.components[k][equal[0]]
            hidden = self.problem.unobservable.components[k][equal[0]]
            hubs = self.hubs[self.problem.covariance.layout.stacks[k][equal[0]]]
            steps: list[Twins | WithoutHubs] = []
            if hubs.any() and self.request.is_default:
                steps.append(without := WithoutHubs.of(A, hidden, hubs))
                A, hidden = without.shrink(hidden)
            twins = Twins.find(A, hidden)
            self._steps.append([twins, *steps])
            program = Nearest(*twins.shrink(A, hidden), self.solver, hubs.any() and not steps)
            yield partial(search, program, monitor.part(end - cost, cost, ends[-1]))

    def restore(self, answers: Iterator[Solution]) -> Solution:
        covariance = self.problem.covariance
        stacks = [np.empty_like(stack) for stack in covariance.components]
        progress = np.cumsum(self._costs) / self._costs.sum()
        proofs = []
        residual = 0.0
        for number, ((k, equal), found) in enumerate(zip(self._parts, answers, strict=True)):
            B = found.B
            for step in self._steps[number]:
                B = step.expand(B)
            stacks[k][equal] = B
            proofs += [found.proof] * len(equal)
            residual = max(residual, found.residual)
            self.monitor.report(progress[number])
        proof = Proof.total(proofs).magnified(self.request.objective.polynomial_degree / 2)
        unproved = "The bound is therefore not known to be admissible."
        notes = () if self.seeks_admissible else (left_alone(self.hubs) + f" {unproved}",)
        return Solution(ComponentMatrix(covariance.layout, stacks), proof, residual, notes=notes)


def equal_components(*stacks: Array) -> Iterator[list[int]]:
    """Groups of blocks that are identical in all these stacks, and so share one solve."""
    groups: dict[bytes, list[int]] = {}
    for number in range(count := len(stacks[0])):
        data = b"".join(stack[number].tobytes() for stack in stacks if count > 1)
        groups.setdefault(hashlib.sha256(data).digest(), []).append(number)
    yield from groups.values()
