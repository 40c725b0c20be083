"""Solve any built-in objective: choose the solver, repair its answers, and prove their gap."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from designs.arrays import Floats
from designs.memory import require_memory
from optvb.solvers import conic, frobenius
from optvb.solvers.barrier import MOST_PAIRS
from optvb.solvers.capped import capped
from optvb.solvers.interior import interior
from optvb.solvers.linalg import CHEAP_ORDER, blas_threads, is_definite, positive_factor
from optvb.solvers.monitor import Monitor
from optvb.solvers.program import Blocks, Candidate, Linear, Norm, Program, inner
from optvb.solvers.removable import removable
from optvb.solvers.repair import repair, young
from optvb.solvers.splitting import splitting
from optvb.solvers.tighten import tighten

_RIDGE = 1e-9
_SLIVER = 1e-4
_HUB = 100
_OPERATOR = Norm(math.inf)
_SINGULAR = (
    "The target is singular, so the gap is among bounds with at most twice this slack's trace."
)


@dataclass(frozen=True)
class Solution:
    B: Blocks
    V: Blocks | None
    """Factors of the slack, less Young's part, if a solver supplied them."""
    value: float
    lower: float
    residual: float = 0.0
    gap: float = 1.0
    admissible: bool = False
    """Whether no more than a sliver of slack can be removed."""
    note: str | None = None

    def can_replace(self, other: "Solution", tolerance: float) -> bool:
        """Whether this is as near the optimum. A missed tolerance leaves room for rounding."""
        return self.gap <= (tolerance if other.gap <= tolerance else 1.01 * other.gap)


def solve(program: Program, solver: str, monitor: Monitor) -> Solution:
    """The best valid bound that the solver reaches, admissible if the objective is monotone."""
    with blas_threads(max(map(len, program.A))):
        judge, weights = _Judge(program), _fixed_weights(program)
        norms = [atom for atom in program.atoms if isinstance(atom, Norm)]
        # Even a strictly monotone norm can be so flat that its near-optima keep removable slack.
        sharp = any(isinstance(atom, Linear) and atom.definite for atom in program.atoms)
        break_ties = not sharp and not any(norm.entrywise for norm in norms)
        finer = replace(monitor, tolerance=monitor.tolerance * (0.7 if break_ties else 1))
        if weights is not None and not norms:
            solution = _linear(program, weights, solver, finer, judge)
        else:
            solution = judge.best(_candidates(program, weights, solver, finer), finer)
        if monitor.expired or any(norm.entrywise for norm in norms):
            return solution
        return _made_admissible(program, solution, sharp, monitor, judge)


def _made_admissible(
    program: Program, solution: Solution, sharp: bool, monitor: Monitor, judge: "_Judge"
) -> Solution:
    """Remove what slack can go, and claim admissibility only on evidence."""
    variances = np.concatenate([A.diagonal() for A in program.A])
    # Beside a hub, the objective hardly sees the other units, so a small gap says little of them.
    hubs = variances.max() > _HUB * np.median(variances)
    if solution.admissible:
        return solution
    if not (sharp or hubs):
        solution = _tightened(program, solution, monitor, judge)
        if solution.admissible:
            return solution
    elif not hubs and max(map(len, program.A)) > CHEAP_ORDER:
        return replace(solution, admissible=solution.gap <= monitor.tolerance)
    for _ in range(3):
        test = Monitor(_SLIVER, monitor.deadline)
        slacks = list(map(np.subtract, solution.B, program.A))
        found = [
            removable(S, pairs.mask(), False, test)
            for S, pairs in zip(slacks, program.pairs, strict=True)
        ]
        if sum(part.upper for part in found) <= _SLIVER * sum(map(np.trace, slacks)):
            return replace(solution, admissible=True)
        if not any(part.lower for part in found):
            break
        B = [
            repair(A, pairs, part.remaining)[0]
            for A, pairs, part in zip(program.A, program.pairs, found, strict=True)
        ]
        smaller = judge.scored(replace(solution, B=B, V=None, value=judge.value(B)))
        if not smaller.can_replace(solution, monitor.tolerance):
            break
        solution = smaller
    return solution


class _Judge:
    """Values and gaps of valid bounds."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.base = program.combine(program.at_covariance)[0]
        lower = program.combine(program.least)[0]
        B = list(map(young, program.A, program.pairs))
        value = program.combine(program.at_aronow_samii)[0]
        self.floor = max(program.floor * (value - lower), 1e-8 * value, 1e-300)
        self.fallback = self.scored(Solution(B, None, value, lower))

    def value(self, B: Blocks) -> float:
        return self.program.combine(self.program.measure(B))[0]

    def scored(self, solution: Solution) -> Solution:
        surplus = max(solution.value - solution.lower, 0) + 4 * np.finfo(float).eps * self.base
        return replace(solution, gap=float(surplus / max(solution.value - self.base, self.floor)))

    def best(self, candidates: Iterator[Candidate], monitor: Monitor) -> Solution:
        program, best = self.program, self.fallback
        for candidate in () if monitor.expired or best.gap <= monitor.tolerance else candidates:
            B, V, residuals = zip(*map(repair, program.A, program.pairs, candidate.V), strict=True)
            values = program.measure(list(B))
            lower = max(best.lower, program.lower_limit(candidate, values))
            found = Solution(list(B), list(V), program.combine(values)[0], lower, max(residuals))
            best = self.scored(found if found.value <= best.value else replace(best, lower=lower))
            if best.gap <= monitor.tolerance or monitor.expired:
                break
        return best


def _fixed_weights(program: Program) -> Floats | None:
    """The atoms' weights, if the objective is an increasing function of one weighted sum."""
    base = program.at_aronow_samii + np.finfo(float).tiny
    probes = np.random.default_rng(0).uniform(0.5, 2, (2, len(base))) * base
    first, second = (program.combine(probe)[1] for probe in probes)
    if first.min() > 0 and np.allclose(first / first.max(), second / second.max(), 1e-12, 0):
        return first / first.max()
    return None


def _candidates(
    program: Program, weights: Floats | None, solver: str, monitor: Monitor
) -> Iterator[Candidate]:
    orders = sorted(map(len, program.A), reverse=True)
    if solver != "native":
        extra = [n for atom in program.atoms for m in orders for n in conic.cones_for(atom, m)]
        conic.require_room(solver, orders + extra)
        yield from conic.general(solver, program, monitor)
        return
    norms = [atom for atom in program.atoms if isinstance(atom, Norm)]
    linear = {}
    if weights is not None and max(map(len, program.pairs)) <= MOST_PAIRS:
        terms = zip(program.atoms, weights.tolist(), strict=True)
        linear = {atom: weight for atom, weight in terms if isinstance(atom, Linear)}
    cells, systems = (sum(float(n) ** 2 for n in x) for x in (orders, map(len, program.pairs)))
    work = f"Solving for {orders[0]:,} connected potential outcomes under this objective"
    remedy = f"Frobenius() needs the least. {frobenius.SMALLER}"
    if linear and not norms:
        require_memory(130 * cells + 8.0 * max(map(len, program.pairs)) ** 2, work, remedy)
        yield _by_interior(program, linear, monitor)
    elif linear and weights is not None and norms == [_OPERATOR]:
        require_memory(400 * cells + 8 * systems, work, remedy)
        gamma = weights[list(program.atoms).index(_OPERATOR)]
        for V, U, G in capped(program.A, program.target(linear), gamma, program.pairs, monitor):
            yield Candidate(V, U, {_OPERATOR: G}, linear)
    else:
        require_memory((250 + 150 * len(norms)) * cells, work, remedy)
        yield from splitting(program, _frobenius_start(program, monitor), monitor)


def _by_interior(program: Program, weights: dict[Linear, float], monitor: Monitor) -> Candidate:
    """A linear objective falls apart into its blocks, and equal blocks share one solve."""
    solved: dict[bytes, tuple[Floats, Floats]] = {}
    factors, share = [], 1 / len(program.A)
    for k, (pairs, W) in enumerate(zip(program.pairs, program.target(weights), strict=True)):
        a = pairs.of(program.A[k])
        key = b"".join(part.tobytes() for part in (a, pairs.rows, pairs.columns, W))
        if key not in solved:
            solved[key] = interior(a, W, pairs, monitor.part(k * share, share))
        factors.append(solved[key])
    return Candidate([V for V, _ in factors], [U for _, U in factors], {}, weights)


def _frobenius_start(program: Program, monitor: Monitor) -> Blocks:
    rough, blocks = Monitor(1e-3, monitor.deadline), zip(program.A, program.pairs, strict=True)
    return [frobenius.solve(A, pairs.mask(), "native", rough)[0] for A, pairs in blocks]


def _linear(
    program: Program, weights: Floats, solver: str, monitor: Monitor, judge: _Judge
) -> Solution:
    """Merge the atoms into one definite target, adding a faint ridge if they are singular."""
    atoms = [atom for atom in program.atoms if isinstance(atom, Linear)]
    W = program.target(dict(zip(atoms, weights.tolist(), strict=True)))
    unit = max(block.diagonal().max() for block in W) or 1.0
    ridge = 0.0 if all(map(is_definite, W)) else _RIDGE
    finer = replace(monitor, tolerance=monitor.tolerance / 4)

    def with_ridge(ridge: float) -> Solution:
        atom = Linear([block / unit + ridge * np.eye(len(block)) for block in W], definite=True)
        merged = replace(
            program,
            atoms=[atom],
            combine=lambda t: (t[0], np.ones(1)),
            express=sum,
            floor=program.floor if ridge else 0.0,
        )
        return _Judge(merged).best(_candidates(merged, np.ones(1), solver, finer), finer)

    found = with_ridge(ridge)
    values = program.measure(found.B)
    level, slopes = program.combine(values)
    # Removable slack Q would lower the merged objective by at least ridge · tr Q.
    trace = sum(np.trace(B - A) for B, A in zip(found.B, program.A, strict=True))
    admissible = bool(ridge and found.value - found.lower <= _SLIVER * ridge * trace)
    solution = judge.scored(replace(found, value=level, lower=judge.base, admissible=admissible))
    if solution.gap <= monitor.tolerance and ridge:
        return solution
    reached = inner(W, list(map(np.subtract, found.B, program.A)))

    def limited(solution: Solution, limit: float, ridge: float) -> Solution:
        # No valid bound, or with a ridge none of at most twice this trace, has a lower ⟨S, W⟩.
        lowest = unit * (limit - 2 * ridge * trace)
        lower = max(level - slopes.max() * (reached - lowest), solution.lower)
        return judge.scored(replace(solution, lower=lower, note=_SINGULAR if ridge else None))

    solution = limited(solution, found.lower, ridge)
    if ridge and found.gap <= finer.tolerance and solution.gap > monitor.tolerance:
        # The ridge itself used up the tolerance. A fainter one proves more of the same bound.
        solution = limited(solution, with_ridge(ridge / 100).lower, ridge / 100)
    return solution


def _tightened(program: Program, solution: Solution, monitor: Monitor, judge: _Judge) -> Solution:
    """The solution without its removable slack, unless rounding makes that worse."""
    V = solution.V or [positive_factor(B - A) for B, A in zip(solution.B, program.A, strict=True)]
    # Interior points keep slivers of slack in every direction. Cutting them off first is quick,
    # but can cost more than the tolerance allows.
    for sliver in (_SLIVER, _SLIVER**2):
        blocks = zip(program.A, program.pairs, V, strict=True)
        B, residuals, proofs = zip(
            *(tighten(*block, sliver, monitor) for block in blocks), strict=True
        )
        changed = replace(
            solution, B=list(B), V=None, residual=max(residuals), admissible=all(proofs)
        )
        tight = judge.scored(replace(changed, value=judge.value(changed.B)))
        if tight.admissible and tight.can_replace(solution, monitor.tolerance):
            return tight
    return solution
