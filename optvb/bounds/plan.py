"""Translate a problem and a built-in objective into the solvers' terms, and the answer back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from designs.arrays import Floats, Ints
from designs.memory import require_memory
from optvb.bounds.objectives import Atom, NormAtom, Objective, Trace
from optvb.bounds.targeted import Targeted, is_linear
from optvb.matrices import BlockMatrix, Layout
from optvb.problem.problem import Problem
from optvb.solvers.frobenius import SMALLER
from optvb.solvers.linalg import unit_for
from optvb.solvers.pairs import Pairs
from optvb.solvers.program import Blocks, Linear, Norm, Program
from optvb.solvers.twins import Twins

_LARGEST_JOINT = 2500
"""A target may tie components together into blocks of up to this order."""
_PACKED_ORDER = 48
GAP_FLOOR = 0.05


@dataclass(frozen=True)
class Plan:
    program: Program
    layout: Layout
    """The blocks of the answer."""
    joint: bool
    """Whether the program is the whole problem, or keeps apart components that a target ties."""
    parts: list[tuple[Ints, Twins]]
    scale: float

    @classmethod
    def make(cls, problem: Problem, objective: Objective, pack: bool) -> "Plan":
        """With `pack`, small components share a block, which saves the native solvers' overhead."""
        atoms = list(dict.fromkeys(objective._atoms))
        targets = {atom: atom._for(problem) for atom in atoms if isinstance(atom, Targeted)}
        layout = own = problem.covariance._layout
        if targets:
            layout = Layout.covering(*(target.ties() for target in targets.values()), within=own)
        joint = layout.largest <= max(_LARGEST_JOINT, own.largest)
        layout = layout if joint else own
        work = f"A program whose largest block has {layout.largest:,} potential outcomes"
        require_memory((60 + 8 * len(atoms)) * layout.cells, work, SMALLER)

        spectral = not targets and objective.monotone
        scale = unit_for(problem.covariance.diagonal())
        parts, A, pairs = [], [], []
        for entries in _groups(layout, _PACKED_ORDER if pack else 1):
            block, hidden = (M._dense(entries) for M in (problem.covariance, problem.unobservable))
            twins = Twins.find(block, hidden) if spectral else Twins.none(hidden)
            if len(twins.kept):
                block, hidden = twins.shrink(block, hidden)
                parts.append((entries, twins))
                A.append(block / scale)
                pairs.append(Pairs(hidden))

        def translate(atom: Atom) -> Linear | Norm:
            if isinstance(atom, Targeted):
                W = []
                for entries, twins in parts:
                    kept = entries[twins.kept]
                    together = layout.groups[kept, None] == layout.groups[kept]
                    W.append(targets[atom].among(kept) * together)
                return Linear(W, atom.strictly_monotone)
            if atom == Trace():
                return Linear([np.eye(len(block)) for block in A], True, sum(map(np.trace, A)))
            assert isinstance(atom, NormAtom)
            return atom._norm

        # Where the excess over the covariance can all but vanish, a gap needs another yardstick.
        floor = 0.0 if is_linear(objective) and objective.strictly_monotone else GAP_FLOOR
        combine, express = outer_function(objective, atoms, scale)
        program = Program(A, pairs, list(map(translate, atoms)), combine, express, floor)
        return cls(program, layout, joint, parts, scale)

    def matrix(self, B: Blocks) -> BlockMatrix:
        """The solvers' blocks as the bound's. It stays valid without entries between components."""
        stacks = [np.zeros((*stack.shape, stack.shape[1])) for stack in self.layout.stacks]
        for (entries, twins), small in zip(self.parts, B, strict=True):
            block, start = twins.expand(small * self.scale), 0
            while start < len(entries):
                stack, slot, _ = self.layout.addresses[:, entries[start]]
                stop = start + stacks[stack].shape[1]
                stacks[stack][slot], start = block[start:stop, start:stop], stop
        return BlockMatrix(self.layout, stacks)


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
        jet = objective._fold(rows.__getitem__, lambda x: np.r_[x[0] ** 2, 2 * x[0] * x[1:]])
        return float(jet[0]), jet[1:]

    def express(values: Sequence[Any]) -> Any:
        return expression(objective, {a: scale * v for a, v in zip(atoms, values, strict=True)})

    return combine, express


def expression(objective: Objective, atoms: dict[Atom, Any]) -> Any:
    """The objective in cvxpy, from expressions for its atoms."""
    import cvxpy as cp

    return objective._fold(atoms.__getitem__, cp.square)
