"""How much slack a bound can spare: TEST-ADMISSIBILITY (Harshaw 2021, section 3.4), reduced.

With S = VVᵀ, α is the largest tr(VMVᵀ) over 0 ⪯ M ⪯ I with VMVᵀ zero on Ω. Such an M gives a lower
limit, and any Y on Ω gives the upper limit tr((Vᵀ(I − Y)V)₊).
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from designs.arrays import Bools, Floats
from optvb.solvers.box import DualPoint, descend
from optvb.solvers.linalg import blas_threads, eigh, unit_for
from optvb.solvers.monitor import Monitor
from optvb.solvers.pairs import Pairs

_SLIVER = 1e-6
_ROUNDS = 14
_SETTLED, _ACCEPTABLE = 1e-10, 1e-8


@dataclass(frozen=True)
class Removable:
    lower: float
    upper: float
    remaining: Floats
    """A factor of the slack that is left once `lower` has been removed."""
    y: Floats
    """The Y that proves `upper`."""


def removable(S: Floats, unobservable: Bools, early_stop: bool, monitor: Monitor) -> Removable:
    """Limits on α that are within the tolerance times tr S, or that only decide whether α is."""
    unit, pairs = unit_for(S.diagonal()), Pairs(unobservable)
    with blas_threads(len(S)):
        values, vectors = eigh(S / unit)
        V = np.ascontiguousarray(vectors[:, values > 0] * np.sqrt(values[values > 0]))
        allowed = monitor.tolerance * float(np.vdot(V, V))
        slivers = int((values[values > 0] <= _SLIVER * values[-1]).sum())
        found = Removable(0.0, float(np.vdot(V, V)), V, np.zeros(len(pairs)))
        if V.size:
            found = _by_independent_sets(found, V, slivers, unobservable)
            if found.lower <= allowed:
                found = _by_definite_dual(found, V, slivers, pairs, monitor)
            # Slivers slow the search, but a proof that ignores them can fail on them.
            for ignored in dict.fromkeys(
                [slivers, int((values[values > 0] <= _SLIVER**2 * values[-1]).sum())]
            ):
                if not _is_settled(found, allowed, early_stop):
                    found = _by_proximal_steps(
                        found, V, ignored, pairs, allowed, early_stop, monitor
                    )
    return Removable(
        unit * found.lower, unit * found.upper, np.sqrt(unit) * found.remaining, found.y
    )


def _is_settled(found: Removable, allowed: float, early_stop: bool) -> bool:
    precise = early_stop or found.upper - found.lower <= allowed
    return found.upper <= allowed or (found.lower > allowed and precise)


def _with_dual(
    found: Removable, V: Floats, pairs: Pairs, y: Floats, scales: list[float]
) -> Removable:
    """The finding with the best multiple of Y, if that improves its upper limit."""
    gram, pressed = V.T @ V, V.T @ pairs.times(y, V)
    for scale in scales:
        values = np.linalg.eigvalsh(gram - scale * pressed)
        if (upper := float(values[values > 0].sum())) < found.upper:
            found = replace(found, upper=upper, y=scale * y)
    return found


def _by_independent_sets(
    found: Removable, V: Floats, slivers: int, unobservable: Bools
) -> Removable:
    """Slack that lives on entries with no unobservable pair among them can simply go."""
    main = V[:, slivers:]
    for order in (range(len(V)), reversed(range(len(V)))):
        blocked = unobservable.diagonal().copy()
        for k in order:
            if not blocked[k]:
                blocked |= unobservable[k]
        values, vectors = eigh(main[blocked].T @ main[blocked])
        free = values <= 1e-14 * np.vdot(main[:, -1], main[:, -1])
        removed = float(np.sum((main @ vectors[:, free]) ** 2))
        main = main @ vectors[:, ~free] if free.any() else main
        found = replace(found, lower=found.lower + removed, remaining=np.c_[V[:, :slivers], main])
        if not main.size:
            break
    return found


def _by_definite_dual(
    found: Removable, V: Floats, slivers: int, pairs: Pairs, monitor: Monitor
) -> Removable:
    """Only the range of S decides admissibility, and an orthonormal basis is best conditioned."""
    basis = np.ascontiguousarray(V[:, slivers:] / np.linalg.norm(V[:, slivers:], axis=0))
    point = DualPoint(basis, pairs, np.zeros(len(pairs)))
    point = descend(point, lambda point: point.values[0] > 0.2, 60, monitor)
    if point.values[0] <= 1e-9:
        return found
    return _with_dual(found, V, pairs, point.y, [1.05 / point.values[0], 2 / point.values[0]])


def _by_proximal_steps(
    found: Removable,
    V: Floats,
    slivers: int,
    pairs: Pairs,
    allowed: float,
    early_stop: bool,
    monitor: Monitor,
) -> Removable:
    """Minimize tr(VNVᵀ) by ever longer proximal steps, each a projection."""
    main = np.ascontiguousarray(V[:, slivers:])
    cost = np.square(main).sum(axis=0)
    N, y, length = np.eye(len(cost)) / 2, np.zeros(len(pairs)), 1 / cost.mean()
    for number in range(_ROUNDS):
        start = DualPoint(main, pairs, length * y, N - length * np.diag(cost))
        rough = max(1e-2 / 3**number, 1e-6)
        point = descend(start, lambda point, goal=rough: point.error <= goal, 12, monitor)  # type: ignore[misc]
        N, y = point.root @ point.root.T, point.y / length
        found = _with_dual(found, V, pairs, y, [1.0, 1.01, 2.0])
        promised = float(cost @ (1 - N.diagonal()))
        monitor.approach((found.upper - promised) / cost.sum(), monitor.tolerance)
        enough = early_stop and promised > 2 * allowed
        if enough or found.upper - promised <= allowed / 2 or number == _ROUNDS - 1:
            point = descend(point, lambda point: point.error <= _SETTLED, 40, monitor)
            lower = float(np.square(point.P).sum(axis=0) @ point.removed)
            if point.error <= _ACCEPTABLE and lower > found.lower:
                remaining = np.c_[V[:, :slivers], main @ point.root]
                found = replace(found, lower=lower, remaining=remaining)
        if _is_settled(found, allowed, early_stop) or monitor.expired:
            break
        length *= 3
    return found


def target_for(S: Floats, pairs: Pairs, y: Floats) -> Floats:
    """A definite W = Y + tP for which S is optimal, where P projects off the range of S.

    W − Y is then a dual slack that is complementary to S. Slivers of S, on which Y need not be
    positive, count as outside its range.
    """
    values, vectors = eigh(S / unit_for(S.diagonal()))
    kept = values > _SLIVER * max(values[-1], 0)
    V, Y = vectors[:, kept] * np.sqrt(values[kept]), pairs.matrix(y)
    margins, directions = eigh(V.T @ Y @ V - V.T @ V / 2)
    rank = int((margins > 0).sum())
    basis = scipy.linalg.qr(V @ directions[:, margins > 0])[0] if rank else np.eye(len(S))
    inside, outside = basis[:, :rank], basis[:, rank:]
    across = inside.T @ Y @ outside
    needed = across.T @ np.linalg.solve(inside.T @ Y @ inside, across) - outside.T @ Y @ outside
    W = Y + (2 * np.linalg.eigvalsh(needed).max(initial=0) + 1) * outside @ outside.T
    return (W + W.T) / 2
