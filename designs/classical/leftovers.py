"""Blocks in which every unit has the same chances, whether or not the shares divide the block."""

from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from designs.arrays import Floats, Ints
from designs.classical.fixed import Blocked, FixedSizes
from designs.classical.support import arrangements, product, size_from_log
from designs.errors import InputError, counted, show
from designs.inputs import Groups, as_floats, by_arm, labels_of
from designs.structure import Roundings, Strata, Structure

_FINEST = 10**9
"""A share is read as the nearest fraction with no larger denominator, so that 0.1 is a tenth."""


class BlockedShares(Blocked):
    """What `Blocked(blocks, shares=...)` makes. Its `_arm_sizes` are each arm's fewest."""

    def __init__(
        self, blocks: Any, m: Any = None, *, arm_sizes: Any = None, shares: Any = None
    ) -> None:
        if m is not None or arm_sizes is not None:
            raise InputError("Give only one of m, arm_sizes and shares.")
        self._set_up(Groups.parse(blocks, "blocks"), _as_shares(shares), labels_of(blocks))

    def _set_up(self, groups: Groups, shares: Floats, labels: Any) -> None:
        fractions = [Fraction(share).limit_denominator(_FINEST) for share in shares / shares.sum()]
        fractions = [share / sum(fractions) for share in fractions]
        # Blocks of one size are of one kind, and share their roundings.
        sizes, self._kind = np.unique(groups.sizes, return_inverse=True)
        self._roundings = [Roundings.of(int(size), fractions) for size in sizes]
        self._given_shares = shares
        self._shares = np.array(list(map(float, fractions)))
        fewest = np.array([each.sizes.min(axis=0) for each in self._roundings])
        FixedSizes.__init__(self, groups, fewest[self._kind], labels)
        self.blocks = groups.per_unit

    @property
    def arm_probabilities(self) -> Floats:
        return np.tile(self._shares, (self.n, 1))

    @property
    def support_size(self) -> float:
        logs = np.array([logsumexp(each.log_counts) for each in self._roundings])
        return size_from_log(logs[self._kind].sum())

    @property
    def _has_leftovers(self) -> bool:
        return any(len(each.chances) > 1 for each in self._roundings)

    def _draw(self, size: int, rng: np.random.Generator) -> Ints:
        if not self._has_leftovers:
            return super()._draw(size, rng)
        counts = np.empty((size, *self._arm_sizes.shape), dtype=np.int64)
        for kind, each in enumerate(self._roundings):
            blocks = self._kind == kind
            chosen = rng.choice(len(each.chances), (size, blocks.sum()), p=each.chances)
            counts[:, blocks] = each.sizes[chosen]
        arms = np.broadcast_to(np.arange(self.arms), counts.shape)
        return self._shuffled(np.repeat(arms.ravel(), counts.ravel()).reshape(size, self.n), rng)

    def _enumerate(self) -> tuple[Ints, Floats]:
        listed = []
        for each in self._roundings:
            parts = [arrangements(sizes) for sizes in each.sizes.tolist()]
            counts = np.array(list(map(len, parts)))
            listed.append((np.vstack(parts), np.repeat(each.chances / counts, counts)))
        members = np.split(np.argsort(self._groups.codes), np.cumsum(self._groups.sizes)[:-1])
        options, chances = zip(*(listed[kind] for kind in self._kind), strict=True)
        return product(zip(members, options, chances, strict=True), int(self.support_size), self.n)

    def why_impossible(self, assignment: Ints, noun: str, labels: Any) -> str | None:
        found = self._groups.count_arms(assignment, self.arms)
        for kind, each in enumerate(self._roundings):
            blocks = np.flatnonzero(self._kind == kind)
            possible = (found[blocks, None] == each.sizes).all(axis=2).any(axis=1)
            if not np.all(possible):
                block = blocks[np.argmin(possible)]
                allowed = " or ".join(map(str, each.sizes.tolist()))
                return (
                    f"block {show(self._groups.names[block])} has arms of "
                    f"{found[block].tolist()}, where the design has {allowed}"
                )
        return None

    @cached_property
    def structure(self) -> Structure:
        if not self._has_leftovers:
            return super().structure
        units = np.arange(self.n)
        chances = self.arm_probabilities
        return Structure(Strata(units, self._groups.codes, chances, None, self._roundings))

    def _describe(self, noun: str) -> str:
        shares = ", ".join(f"{share:.4g}" for share in self._shares)
        return (
            f"randomization of {counted(self.n, noun)} within {counted(len(self._kind), 'block')}, "
            f"in shares of {shares}, with leftover {noun}s drawn at random"
        )


def _as_shares(shares: Any) -> Floats:
    values = as_floats(by_arm(shares, "shares"), "shares")
    usable = values.ndim == 1 and len(values) > 1 and np.isfinite(values).all()
    if not usable or values.min() * _FINEST <= np.abs(values).sum():
        raise InputError(
            f"shares is {show(shares)}. Give a positive number for each arm, from arm 0 up, such "
            "as [0.9, 0.1] or [2, 1, 1]."
        )
    return values
