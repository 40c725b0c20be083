"""Any built-in objective as one program, over blocks whose twins are merged where it allows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from designs.arrays import Floats, Ints
from designs.memory import require_memory
from optvb.bounds.objectives import Atom, NormAtom, Objective, Trace
from optvb.bounds.reduction import BoundRequest, Job, Reduction
from optvb.bounds.targeted import Targeted, is_linear
from optvb.matrices import ComponentMatrix, Layout
from optvb.matrices.components import require_room
from optvb.problem.problem import Problem
from optvb.solvers import ties
from optvb.solvers.linalg import unit_for
from optvb.solvers.methods import SMALLER
from optvb.solvers.monitor import Monitor
from optvb.solvers.pairs import Pairs
from optvb.solvers.program import Linear, Norm, Program
from optvb.solvers.solution import Proof, Solution
from optvb.solvers.twins import Twins

_LARGEST_JOINT = 2500
"""A target may tie components together into blocks of up to this order."""
_PACKED_ORDER = 48
GAP_FLOOR = 0.05


class Joint(Reduction):
    """An objective other than the Frobenius norm weighs the components against each other."""

    def __init__(self, problem: Problem, request: BoundRequest, monitor: Monitor) -> None:
        super().__init__(problem, request, monitor)
        require_room(problem.covariance.layout)
        objective = request.objective
        atoms = list(dict.fromkeys(objective.atoms))
        targets = {atom: atom.target_for(problem) for atom in atoms if isinstance(atom, Targeted)}
        layout = own = problem.covariance.layout
        if targets:
            layout = Layout.covering(*(target.ties() for target in targets.values()), within=own)
        self.proves_gap = layout.largest <= max(_LARGEST_JOINT, own.largest)
        self._layout = layout = layout if self.proves_gap else own
        work = f"A program whose largest block has {layout.largest:,} potential outcomes"
        require_memory((60 + 8 * len(atoms)) * layout.cells, work, SMALLER)

        spectral = not targets and objective.monotone
        self._scale = scale = unit_for(problem.covariance.diagonal())
        self._parts: list[tuple[Ints, Twins]] = []
        A, pairs = [], []
        # Small components share a block, which saves the native methods' overhead.
        pack = self.solver == "native"
        for entries in _groups(layout, _PACKED_ORDER if pack else 1):
            block, hidden = (
                M.submatrix(entries) for M in (problem.covariance, problem.unobservable)
            )
            twins = Twins.find(block, hidden) if spectral else Twins.none(hidden)
            if len(twins.kept):
                block, hidden = twins.shrink(block, hidden)
                self._parts.append((entries, twins))
                A.append(block / scale)
                pairs.append(Pairs(hidden))

        def translate(atom: Atom) -> Linear | Norm:
            if isinstance(atom, Targeted):
                W = []
                for entries, twins in self._parts:
                    kept = entries[twins.kept]
                    together = layout.groups[kept, None] == layout.groups[kept]
                    W.append(targets[atom].among(kept) * together)
                return Linear(W, atom.strictly_monotone)
            if atom == Trace():
                return Linear([np.eye(len(block)) for block in A], True, sum(map(np.trace, A)))
            assert isinstance(atom, NormAtom)
            return atom.norm

        # Where the excess over the covariance can all but vanish, a gap needs another yardstick.
        floor = 0.0 if is_linear(objective) and objective.strictly_monotone else GAP_FLOOR
        combine, express = outer_function(objective, atoms, scale)
        translated = list(map(translate, atoms))
        roots = [twins.roots for _, twins in self._parts]
        self._program = Program(
            A, pairs, translated, combine, express, floor, self.solver, roots=roots
        )

    @staticmethod
    def applies(problem: Problem, request: BoundRequest) -> bool:
        return not request.is_custom

    def jobs(self) -> list[Job]:
        hub = self.problem.covariance.diagonal()[self.hubs].min(initial=np.inf) / self._scale
        job = partial(ties.solve, self._program, hub, self.monitor)
        return [job] if self._parts else []

    def restore(self, answers: Iterator[Solution]) -> Solution:
        """The bound stays valid without any entries that a shared block has between components."""
        found = next(answers, Solution([], Proof(0, 0, 0), irreducible=True))  # if nothing varies
        stacks = [np.zeros((*stack.shape, stack.shape[1])) for stack in self._layout.stacks]
        for (entries, twins), small in zip(self._parts, found.B, strict=True):
            block, start = twins.expand(small * self._scale), 0
            while start < len(entries):
                stack, slot, _ = self._layout.addresses[:, entries[start]]
                stop = start + stacks[stack].shape[1]
                stacks[stack][slot], start = block[start:stop, start:stop], stop
        apart = (
            "The target ties together more than can be solved jointly, so the bound is optimal "
            "only among those that keep independent parts apart, to a gap of "
            f"{found.proof.gap:.1e}."
        )
        notes = found.notes if self.proves_gap else (*found.notes, apart)
        return replace(found, B=ComponentMatrix(self._layout, stacks), notes=notes)


def _groups(layout: Layout, order: int) -> Iterator[Ints]:
    for stack in layout.stacks:
        step = max(order // stack.shape[1], 1)
        yield from (stack[start : start + step].ravel() for start in range(0, len(stack), step))


def outer_function(
    objective: Objective, atoms: list[Atom], scale: float
) -> tuple[Callable[[Floats], tuple[float, Floats]], Callable[[Sequence[Any]], Any]]:
    """The objective as a function of its atoms' values on the scaled problem."""

    def combine(values: Floats) -> tuple[float, Floats]:
        rows = dict(zip(atoms, scale * np.c_[values, np.eye(len(atoms))], strict=True))
        jet = objective.fold(rows.__getitem__, lambda x: np.r_[x[0] ** 2, 2 * x[0] * x[1:]])
        return float(jet[0]), jet[1:]

    def express(values: Sequence[Any]) -> Any:
        return expression(objective, {a: scale * v for a, v in zip(atoms, values, strict=True)})

    return combine, express


def expression(objective: Objective, atoms: dict[Atom, Any]) -> Any:
    """The objective in cvxpy, from expressions for its atoms."""
    import cvxpy as cp

    return objective.fold(atoms.__getitem__, cp.square)
