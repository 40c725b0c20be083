"""Complete, blocked and paired randomization, whose arm sizes are fixed, or rounded at random."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import cached_property, update_wrapper
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln, logsumexp

from designs.arrays import Floats, Ints
from designs.classical.support import arrangements, product, size_from_log
from designs.design import Design
from designs.errors import InputError, counted, listing, show
from designs.inputs import Groups, as_count, as_floats, by_arm, joint_codes, labels_of
from designs.known import Known, Levels, balanced
from designs.messages import option
from designs.structure import Roundings, Strata, Structure

_FINEST = 10**9
"""A share is read as the nearest fraction with no larger denominator, so that 0.1 is a tenth."""


class FixedSizes(Design):
    """Every arrangement with the given arm sizes in each block is equally likely."""

    matched_on: Floats | None = None
    """The scaled covariates, if the blocks were made from them."""

    def __init__(self, groups: Groups, arm_sizes: Ints, labels: pd.Index | None) -> None:
        super().__init__(len(groups.codes), arm_sizes.shape[1], labels)
        self.grouped_units = groups
        self.arm_sizes_by_block = arm_sizes

    @property
    def support_size(self) -> float:
        sizes = self.arm_sizes_by_block
        return size_from_log(
            (gammaln(sizes.sum(axis=1) + 1) - gammaln(sizes + 1).sum(axis=1)).sum()
        )

    def _draw(self, size: int, rng: np.random.Generator) -> Ints:
        blocks = len(self.arm_sizes_by_block)
        by_block = np.repeat(np.tile(np.arange(self.arms), blocks), self.arm_sizes_by_block.ravel())
        if blocks == 1:
            return rng.permuted(np.tile(by_block, (size, 1)), axis=1)
        return self.shuffled(np.broadcast_to(by_block, (size, self.n)), rng)

    def shuffled(self, by_block: Ints, rng: np.random.Generator) -> Ints:
        """Rows of arms that are listed block by block, dealt at random to each block's units."""
        # One sort shuffles every block: the random part of a key never reaches the next block.
        order = np.argsort(self.grouped_units.codes + 0.5 * rng.random(by_block.shape), axis=1)
        assignments = np.empty(by_block.shape, dtype=np.int64)
        np.put_along_axis(assignments, order, by_block, axis=1)
        return assignments

    def _enumerate(self) -> tuple[Ints, Floats]:
        members = np.split(
            np.argsort(self.grouped_units.codes), np.cumsum(self.grouped_units.sizes)[:-1]
        )
        options = [arrangements(sizes) for sizes in self.arm_sizes_by_block.tolist()]
        chances = [np.full(len(rows), 1 / len(rows)) for rows in options]
        return product(zip(members, options, chances, strict=True), int(self.support_size), self.n)

    def why_impossible(self, assignment: Ints, noun: str, labels: pd.Index | None) -> str | None:
        found = self.grouped_units.count_arms(assignment, self.arms)
        wrong = np.flatnonzero((found != self.arm_sizes_by_block).any(axis=1))
        if not wrong.size:
            return None
        block = wrong[0]
        where = "it" if self.blocks is None else f"block {show(self.grouped_units.names[block])}"
        return (
            f"{where} has {_sizes_in_words(found[block], noun)}, where the design has "
            f"{_sizes_in_words(self.arm_sizes_by_block[block], noun)}"
        )

    @cached_property
    def structure(self) -> Structure:
        shares = self.arm_sizes_by_block / self.arm_sizes_by_block.sum(axis=1, keepdims=True)
        codes = self.grouped_units.codes
        strata = Strata(np.arange(self.n), codes, shares[codes], self.arm_sizes_by_block)
        return Structure(strata, is_from_counts=self.matched_on is None)

    def known_covariates(self) -> Known:
        known: Known = []
        if self.blocks is not None:
            noun = "pairs" if (self.grouped_units.sizes == 2).all() else "blocks"
            known.append(Levels(self.grouped_units.codes, noun, self.arm_sizes_by_block))
        if self.matched_on is not None:
            known.append(balanced(self.matched_on, "the matching"))
        return known

    @property
    def is_exchangeable(self) -> bool:
        return len(self.arm_sizes_by_block) == 1

    def _describe(self, noun: str) -> str:
        within = f" within {counted(len(self.arm_sizes_by_block), 'block')}"
        return (
            f"complete randomization of {counted(self.n, noun)}"
            f"{'' if self.blocks is None else within}, "
            f"{_sizes_in_words(self.arm_sizes_by_block.sum(axis=0), noun)}"
        )


class Complete(FixedSizes):
    """Complete randomization: the arms' sizes are fixed, and every such split is equally likely.

    Parameters
    ----------
    n : int
        The number of units.
    m : int, optional
        The number of treated units. The default is half of `n`, rounded down.
    arm_sizes : list of int, optional
        In place of `m`, the size of each arm from arm 0 up. The sizes must sum to `n`.

    Examples
    --------
    >>> import designs
    >>> int(designs.Complete(10, 3).sample(rng=1).sum())
    3
    >>> print(designs.Complete(60, arm_sizes=[30, 20, 10]))
    complete randomization of 60 units, arms of 30, 20, 10
    """

    def __init__(self, n: int, m: int | None = None, *, arm_sizes: Any = None) -> None:
        n = as_count(n, "n", 1)
        groups = Groups(np.zeros(n, dtype=np.int64), pd.RangeIndex(1))
        super().__init__(groups, np.array([_arm_sizes(n, m, arm_sizes, "the design")]), None)


class Blocked(FixedSizes):
    """Blocked, or stratified, randomization: each block is completely randomized on its own.

    Parameters
    ----------
    blocks : array_like, Series or mapping
        Each unit's block. A Series or mapping labels the units.
    m : int or mapping, optional
        The number of treated units in a block. Give one number for all blocks, or a mapping from
        each block to its number. The default is half of each block, rounded down.
    arm_sizes : list of int or mapping, optional
        In place of `m`, the size of each arm from arm 0 up. Give one list for all blocks, or a
        mapping from each block to its list.
    shares : list of float, optional
        In place of both, the relative size of each arm from arm 0 up, such as [0.9, 0.1] or [2, 1,
        1]. Where the shares do not divide a block, the arms' sizes are rounded up or down at
        random, independently in each block. Every unit therefore has exactly the stated
        probabilities.

    Examples
    --------
    >>> import designs
    >>> blocks = ["a", "a", "a", "b", "b"]
    >>> designs.Blocked(blocks).arm_probabilities[:, 1].round(2).tolist()
    [0.33, 0.33, 0.33, 0.5, 0.5]
    >>> designs.Blocked(blocks, shares=[1, 1]).arm_probabilities[:, 1].tolist()
    [0.5, 0.5, 0.5, 0.5, 0.5]
    """

    def __init__(
        self, blocks: Any, m: Any = None, *, arm_sizes: Any = None, shares: Any = None
    ) -> None:
        if shares is not None:
            raise TypeError("Only Blocked itself takes shares, and not a subclass of it.")
        groups = Groups.parse(blocks, "blocks")
        sizes = groups.sizes
        treated = _for_each_block(m, "m", groups.names, depth=0)
        arms = _for_each_block(arm_sizes, "arm_sizes", groups.names, depth=1)
        alike = _alike(sizes, treated, arms)
        rows = [
            _arm_sizes(int(sizes[k]), treated[k], arms[k], f"block {show(groups.names[k])}")
            for k in np.unique(alike, return_index=True)[1]
        ]
        if len({len(row) for row in rows}) > 1:
            raise InputError(
                "arm_sizes lists different numbers of arms for different blocks. List every arm "
                "for every block, with 0 where a block has none."
            )
        super().__init__(groups, np.array(rows)[alike], labels_of(blocks))
        self.blocks = groups.per_unit

    def __new__(cls, *arguments: Any, shares: Any = None, **options: Any) -> "Blocked":
        return super().__new__(BlockedShares if cls is Blocked and shares is not None else cls)

    update_wrapper(__new__, __init__, assigned=())  # so that help() shows the real parameters


class Paired(FixedSizes):
    """A matched-pair design: a fair coin decides which unit of each pair is treated.

    Parameters
    ----------
    pairs : array_like, Series or mapping
        Each unit's pair, so that every value occurs exactly twice. A Series or mapping labels the
        units. To form pairs from covariates, use `optimal_pairs`.

    Examples
    --------
    >>> import designs
    >>> print(designs.Paired(["a", "a", "b", "b"]))
    2 pairs of units, one of each treated
    """

    def __init__(self, pairs: Any) -> None:
        groups = Groups.parse(pairs, "pairs")
        if (groups.sizes != 2).any():
            raise InputError(
                f"Pair {listing(groups.names[groups.sizes != 2])} does not have exactly two "
                "units. Give one label per unit, each label twice; for other sizes use "
                f"{option('method', 'blocked', python='Blocked')}."
            )
        super().__init__(groups, np.ones((len(groups.names), 2), dtype=np.int64), labels_of(pairs))
        self.blocks = groups.per_unit

    def _describe(self, noun: str) -> str:
        return f"{counted(self.n // 2, 'pair')} of {noun}s, one of each treated"


def _for_each_block(value: Any, name: str, blocks: pd.Index, depth: int) -> Sequence[Any]:
    """Spread an option over the blocks. One block's value has `depth` dimensions."""
    if isinstance(value, pd.DataFrame):
        if value.index.equals(blocks):
            return by_arm(value, name)
        value = dict(zip(value.index, by_arm(value, name), strict=True))
    if isinstance(value, Mapping | pd.Series):
        table, names = dict(value.items()), blocks.tolist()
        if missing := [block for block in names if table.get(block) is None]:
            raise InputError(
                f"{name} has no entry for block {listing(missing)}; its keys are {listing(table)}. "
                "Give one entry for every block label."
            )
        # An unused category has a count of zero; other stray keys suggest one row per unit.
        known = set(names)
        stray = isinstance(value, pd.Series) and any(
            key not in known and np.nansum(x) > 0 for key, x in table.items()
        )
        if stray or len(table) < len(value):
            raise InputError(
                f"{name} has entries that repeat or match no block. Give one per block, indexed by "
                "block label, not one per unit."
            )
        return [table[block] for block in names]
    if np.asarray(value, dtype=object).ndim > depth:
        raise InputError(
            f"A list for {name} does not say which block each entry belongs to. Give a mapping "
            "from block label, or one value for all blocks."
        )
    return [value] * len(blocks)


def _alike(sizes: Ints, *options: Sequence[Any]) -> Ints:
    """Codes, in order of appearance, that blocks share if their sizes and options are equal."""
    columns = [sizes]
    for values in options:
        if all(value is values[0] for value in values):
            continue
        try:
            numbers = np.asarray(values)
        except ValueError:  # lists of different lengths
            numbers = np.array(None)
        if numbers.dtype.kind not in "iuf":
            return np.arange(len(sizes))
        columns += list(numbers.reshape(len(sizes), -1).T)
    return joint_codes(*columns)


def _arm_sizes(size: int, m: Any, arm_sizes: Any, owner: str) -> list[int]:
    if arm_sizes is None:
        if m is None and size == 1:
            raise InputError(
                f"There is only one unit in {owner}, so half cannot be treated. Use Bernoulli, or "
                "group it with other units."
            )
        treated = size // 2 if m is None else as_count(m, f"m for {owner}")
        if treated > size:
            raise InputError(
                f"{option('m', python='m')} is {treated}, but {owner} has only "
                f"{counted(size, 'unit')}. Treat at most that."
            )
        return [size - treated, treated]
    if m is not None:
        raise InputError("Give either m or arm_sizes, not both.")
    arm_sizes = by_arm(arm_sizes, f"arm_sizes for {owner}")
    if np.ndim(arm_sizes) != 1 or len(arm_sizes) < 2:
        raise InputError(f"arm_sizes for {owner} must list at least two sizes, from arm 0 up.")
    sizes = [as_count(count, f"Each arm size for {owner}") for count in arm_sizes]
    if sum(sizes) != size:
        raise InputError(
            f"arm_sizes {sizes} sum to {sum(sizes)}, but {owner} has {counted(size, 'unit')}. "
            "List the size of every arm, control included."
        )
    return sizes


def _sizes_in_words(sizes: Ints, noun: str) -> str:
    if len(sizes) == 2:
        return counted(sizes[1], f"treated {noun}")
    return "arms of " + ", ".join(f"{size:,}" for size in sizes)


class BlockedShares(Blocked):
    """What `Blocked(blocks, shares=...)` makes. Its `arm_sizes_by_block` are each arm's fewest."""

    def __init__(
        self, blocks: Any, m: Any = None, *, arm_sizes: Any = None, shares: Any = None
    ) -> None:
        if m is not None or arm_sizes is not None:
            raise InputError("Give only one of m, arm_sizes and shares.")
        self.set_up(Groups.parse(blocks, "blocks"), _as_shares(shares), labels_of(blocks))

    def set_up(self, groups: Groups, shares: Floats, labels: Any) -> None:
        fractions = [Fraction(share).limit_denominator(_FINEST) for share in shares / shares.sum()]
        fractions = [share / sum(fractions) for share in fractions]
        # Blocks of one size are of one kind, and share their roundings.
        sizes, self._kind = np.unique(groups.sizes, return_inverse=True)
        self._roundings = [Roundings.of(int(size), fractions) for size in sizes]
        self.given_shares = shares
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
        counts = np.empty((size, *self.arm_sizes_by_block.shape), dtype=np.int64)
        for kind, each in enumerate(self._roundings):
            blocks = self._kind == kind
            chosen = rng.choice(len(each.chances), (size, blocks.sum()), p=each.chances)
            counts[:, blocks] = each.sizes[chosen]
        arms = np.broadcast_to(np.arange(self.arms), counts.shape)
        return self.shuffled(np.repeat(arms.ravel(), counts.ravel()).reshape(size, self.n), rng)

    def _enumerate(self) -> tuple[Ints, Floats]:
        listed = []
        for each in self._roundings:
            parts = [arrangements(sizes) for sizes in each.sizes.tolist()]
            counts = np.array(list(map(len, parts)))
            listed.append((np.vstack(parts), np.repeat(each.chances / counts, counts)))
        members = np.split(
            np.argsort(self.grouped_units.codes), np.cumsum(self.grouped_units.sizes)[:-1]
        )
        options, chances = zip(*(listed[kind] for kind in self._kind), strict=True)
        return product(zip(members, options, chances, strict=True), int(self.support_size), self.n)

    def why_impossible(self, assignment: Ints, noun: str, labels: Any) -> str | None:
        found = self.grouped_units.count_arms(assignment, self.arms)
        for kind, each in enumerate(self._roundings):
            blocks = np.flatnonzero(self._kind == kind)
            possible = (found[blocks, None] == each.sizes).all(axis=2).any(axis=1)
            if not np.all(possible):
                block = blocks[np.argmin(possible)]
                allowed = " or ".join(map(str, each.sizes.tolist()))
                return (
                    f"block {show(self.grouped_units.names[block])} has arms of "
                    f"{found[block].tolist()}, where the design has {allowed}"
                )
        return None

    @cached_property
    def structure(self) -> Structure:
        if not self._has_leftovers:
            return Structure(super().structure.first)
        units = np.arange(self.n)
        chances = self.arm_probabilities
        return Structure(Strata(units, self.grouped_units.codes, chances, None, self._roundings))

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
