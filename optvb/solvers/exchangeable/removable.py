"""How much slack a bound can spare, kind by kind. `solvers.removable` states the program."""

from dataclasses import dataclass

import numpy as np

from designs.arrays import Bools, Floats
from optvb.solvers.exchangeable.orbits import compose, eigh
from optvb.solvers.exchangeable.projection import Constraints, Projection
from optvb.solvers.exchangeable.trace import ACCEPTABLE, descend
from optvb.solvers.monitor import Monitor
from optvb.solvers.program import BlockDiagonal
from optvb.solvers.verify import SLACK_TOLERANCE

_SLIVER = 1e-6


@dataclass
class RemovableByKind:
    lower: Floats
    upper: Floats
    """For each kind, limits on α over all its strata."""
    allowed: Floats
    """The α that the tolerance allows it."""
    remaining: Floats
    """The entries of the slack that is left once `lower` has been removed."""
    y: Floats
    """The Y that proves `upper`."""

    @property
    def settled(self) -> Bools:
        return self.upper - self.lower <= self.allowed


def removable(
    constraints: Constraints, B: Floats, early_stop: bool, monitor: Monitor
) -> RemovableByKind:
    """Limits on α that are within the tolerance times tr S, or that only decide whether α is."""
    orbits, A = constraints.orbits, constraints.A
    traces, variances = orbits.traces(B - A), orbits.traces(A)
    traces *= traces > SLACK_TOLERANCE * variances
    whole, main = _factors(constraints, B, traces)
    found = RemovableByKind(
        0 * traces, traces, monitor.tolerance * traces, B - A, np.zeros(len(constraints.a))
    )
    movable = [V @ V.mT for V in main]
    fixed = B - A - orbits.entries(movable)
    identity = [np.broadcast_to(np.eye(V.shape[1]), V.shape) for V in main]
    start = Projection(constraints, identity, main, 1.0, -constraints.gather(movable))
    for point, y in () if monitor.expired else descend(start, monitor):
        _try_dual(found, constraints, whole, y)
        remaining = fixed + point.slack
        lower = orbits.traces(B - A - remaining)
        better = (point.errors <= ACCEPTABLE) & (lower > found.lower)
        found.lower = np.where(better, lower, found.lower)
        found.remaining = np.where(better[orbits.kind_of(orbits.rows)], remaining, found.remaining)
        spare = found.lower > found.allowed
        if ((found.upper <= found.allowed) | spare & (early_stop | found.settled)).all():
            break
    return found


def _factors(
    constraints: Constraints, B: Floats, traces: Floats
) -> tuple[BlockDiagonal, BlockDiagonal]:
    """V with S = VVᵀ, and V without the slivers that rounding and repair leave."""
    orbits, A = constraints.orbits, constraints.A
    roots = np.sqrt(orbits.scales(A, B))
    share = np.divide(traces, orbits.traces(B), out=np.full(len(traces), np.inf), where=traces > 0)
    whole, main = [], []
    parts = orbits.scaled(B - A, 1 / roots), orbits.members, orbits.by_cone(_SLIVER * share)
    for S, rows, sliver in zip(*parts, strict=True):
        values, vectors = eigh(S)
        whole.append(roots[rows][:, :, None] * vectors * np.sqrt(np.maximum(values, 0))[:, None])
        main.append(whole[-1] * (values[:, None] > sliver))
    return whole, main


def _try_dual(
    found: RemovableByKind, constraints: Constraints, V: BlockDiagonal, y: Floats
) -> None:
    """Adopt the best multiple of Y, for each kind whose upper limit that improves."""
    terms = [(v.mT @ v, v.mT @ Y @ v) for v, Y in zip(V, constraints.matrix(y), strict=True)]
    for scale in (1.0, 1.01, 2.0):
        spectra = (eigh(gram - scale * pressed)[0] for gram, pressed in terms)
        upper = constraints.orbits.total(np.maximum(values, 0) for values in spectra)
        found.y = np.where((upper < found.upper)[constraints.kind], scale * y, found.y)
        found.upper = np.minimum(upper, found.upper)


def target_for(constraints: Constraints, B: Floats, y: Floats) -> Floats:
    """The entries of a definite W = Y + tP for which B is optimal, as in `solvers.removable`."""
    orbits = constraints.orbits
    main = _factors(constraints, B, orbits.traces(B - constraints.A))[1]
    return orbits.entries(map(_target, main, constraints.matrix(y)))


def _target(V: Floats, Y: Floats) -> Floats:
    margins, directions = eigh(V.mT @ Y @ V - V.mT @ V / 2)
    spanning = V @ directions * (margins > 0)[:, None]
    spanning /= np.linalg.norm(spanning, axis=1, keepdims=True) + 1e-300
    values, basis = eigh(spanning @ spanning.mT)
    inside, turned = values > 1e-10, basis.mT @ Y @ basis
    rows, columns = inside[:, :, None], inside[:, None, :]
    across = turned * (rows & ~columns)
    solved = np.linalg.solve(np.where(rows & columns, turned, np.eye(V.shape[1])), across)
    needed = eigh(across.mT @ solved - turned * ~(rows | columns))[0].max(axis=1, initial=0)
    return Y + compose((2 * needed[:, None] + 1) * ~inside, basis)
