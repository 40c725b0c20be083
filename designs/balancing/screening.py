"""Rejection sampling from two-armed complete, blocked and paired designs, compiled.

Their arms have fixed total weights, so the difference in means is linear in who is treated. A
candidate then costs one partial shuffle and one sum, and only the survivors are written out.
"""

from typing import NamedTuple

import numpy as np

from designs.arrays import Floats, Ints
from designs.balancing.compiling import vectorized
from designs.structure import Strata


class Screen(NamedTuple):
    """An assignment's imbalance is ‖origin + Σ shifts[i]‖², over its treated units i."""

    origin: Floats
    shifts: Floats
    members: Ints
    """The units, block by block."""
    arm_sizes: Ints


def screen_for(strata: Strata, features: Floats, weights: Floats) -> Screen:
    assert strata.arm_sizes is not None
    shares = weights / np.count_nonzero(weights, axis=0)
    scaled = features * np.sqrt(strata.arm_sizes.sum(axis=0).prod() / len(features))
    shifts = np.ascontiguousarray(scaled * shares.sum(axis=1, keepdims=True))
    members = np.argsort(strata.stratum[strata.cluster], kind="stable")
    return Screen(-shares[:, 0] @ scaled, shifts, members, strata.arm_sizes)


@vectorized
def survivors(screen: Screen, draws: int, limit: float, rng: np.random.Generator) -> Ints:
    """Those of `draws` independent assignments whose imbalance is at most `limit`."""
    members, shifts, gap = screen.members.copy(), screen.shifts, screen.origin.copy()
    treated = np.empty(screen.arm_sizes[:, 1].sum(), np.int64)
    kept, found = np.empty((draws, len(members)), np.int64), 0
    for _ in range(draws):
        start = count = 0
        for block in range(len(screen.arm_sizes)):
            end = start + screen.arm_sizes[block, 0] + screen.arm_sizes[block, 1]
            for i in range(start, start + screen.arm_sizes[block, 1]):
                j = i + int(rng.random() * (end - i))
                members[i], members[j] = members[j], members[i]
                treated[count] = members[i]
                count += 1
            start = end
        gap[:] = screen.origin
        for unit in treated:
            for a in range(len(gap)):
                gap[a] += shifts[unit, a]
        if np.sum(gap**2) <= limit:
            kept[found] = 0
            kept[found][treated] = 1
            found += 1
    return kept[:found]
