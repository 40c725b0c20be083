"""Compiled searches for the even splits u in {−1, 1}ⁿ of least uᵀKu."""

import numpy as np

from designs.arrays import Floats, Ints
from designs.balancing.compiling import compiled, vectorized


@vectorized
def branch_and_bound(F: Floats, count: int, tolerance: float) -> Ints:
    """The `count` best splits with u[0] = 1, for K = FFᵀ, or all if there are fewer.

    Units are signed in order. Each entry of Fᵀu can still move by at most the sum of the remaining
    rows' sizes, which limits ‖Fᵀu‖² from below: tightly, if F is a Cholesky factor upside down.
    """
    n, rank = F.shape
    room, sums = np.zeros((n + 1, rank)), np.zeros((n + 1, rank))
    for i in range(n - 1, -1, -1):
        room[i] = room[i + 1] + np.abs(F[i])
    best, values = np.zeros((count, n), np.int64), np.full(count, np.inf)
    u, excess = np.zeros(n, np.int64), np.zeros(n + 1, np.int64)
    worst, i = 0, 0
    while i >= 0:
        if u[i] == -1 or (i == 0 and u[i] == 1):
            u[i] = 0
            i -= 1
            continue
        u[i] = 1 if u[i] == 0 else -1
        excess[i + 1] = excess[i] + u[i]
        if abs(excess[i + 1]) > n - 1 - i + n % 2:
            continue
        lower, sign = 0.0, float(u[i])
        for a in range(rank):
            sums[i + 1, a] = total = sums[i, a] + sign * F[i, a]
            lower += max(abs(total) - room[i + 1, a], 0.0) ** 2
        if lower >= values[worst] - tolerance:
            continue
        if i < n - 1:
            i += 1
        else:
            best[worst], values[worst] = u, lower
            worst = int(values.argmax())
    return best[np.isfinite(values)]


@compiled
def local_search(K: Floats, u: Ints, kicks: Ints, tolerance: float) -> None:
    """Improve u in place: swap units while that helps, then kick, repeat, and keep the best.

    Each row of `kicks` holds pairs of positions in the two arms, to swap regardless.
    """
    plus, minus, g = np.flatnonzero(u > 0), np.flatnonzero(u < 0), np.zeros(len(u))
    for i in range(len(u)):
        g += u[i] * K[i]
    diagonal, lowest = np.diag(K).copy(), np.inf
    kept = plus.copy(), minus.copy(), g.copy()
    for kick in kicks:
        for a, b in kick:
            _swap(K, g, plus, minus, a, b)
        _descend(K, diagonal, g, plus, minus, tolerance)
        value = g[plus].sum() - g[minus].sum()
        if value < lowest:
            lowest, kept = value, (plus.copy(), minus.copy(), g.copy())
        plus[:], minus[:], g[:] = kept
    u[plus], u[minus] = 1, -1


@compiled
def _descend(
    K: Floats, diagonal: Floats, g: Floats, plus: Ints, minus: Ints, tolerance: float
) -> None:
    """Give each unit of one arm its best swap in turn, until none has one. Here g = Ku."""
    a = idle = 0
    while idle < len(plus):
        i = plus[a]
        row, partner = K[i], -1
        least = g[i] - diagonal[i] - tolerance
        for b in range(len(minus)):
            j = np.uint64(minus[b])  # unsigned, which spares the test for a negative index
            cost = diagonal[j] + g[j] - 2 * row[j]
            if cost < least:
                partner, least = b, cost
        if partner >= 0:
            _swap(K, g, plus, minus, a, partner)
        a, idle = (a + 1) % len(plus), 0 if partner >= 0 else idle + 1


@compiled
def _swap(K: Floats, g: Floats, plus: Ints, minus: Ints, a: int, b: int) -> None:
    leaving, entering = K[plus[a]], K[minus[b]]
    for i in range(len(g)):
        g[i] += 2 * (entering[i] - leaving[i])
    plus[a], minus[b] = minus[b], plus[a]
