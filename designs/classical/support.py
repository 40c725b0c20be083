"""List the assignments of designs that are made of independent parts."""

import math
from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from designs.arrays import Floats, Ints

_ASTRONOMICAL = math.log(1e300)


def size_from_log(log_size: float) -> float:
    """A count of assignments from its logarithm; exact for any count that could be listed."""
    return math.inf if log_size > _ASTRONOMICAL else float(round(math.exp(log_size)))


def arrangements(arm_sizes: Sequence[int]) -> Ints:
    """Every way to give each arm its number of units, one a row."""
    n, arm = sum(arm_sizes), len(arm_sizes) - 1
    if arm == 0:
        return np.zeros((1, n), dtype=np.int64)
    others = arrangements(arm_sizes[:-1])
    chosen = np.array(list(combinations(range(n), arm_sizes[-1])), dtype=np.int64)
    free = np.ones((len(chosen), n), dtype=bool)
    np.put_along_axis(free, chosen, False, axis=1)
    rows = np.full((len(chosen) * len(others), n), arm)
    rows[np.repeat(free, len(others), axis=0)] = np.tile(others.ravel(), len(chosen))
    return rows


def product(parts: Iterable[tuple[Ints, Ints, Floats]], size: int, n: int) -> tuple[Ints, Floats]:
    """Cross independent parts, each given as (its units, its assignments, their probabilities)."""
    assignments, probabilities = np.empty((size, n), dtype=np.int64), np.ones(size)
    rest = np.arange(size)
    for units, options, chances in parts:
        rest, choice = np.divmod(rest, len(options))
        assignments[:, units] = options[choice]
        probabilities *= chances[choice]
    return assignments, probabilities
