"""Exposure by a unit's own arm, crossed with its neighbours' arms.

A rule is read into a *box*: a row of lower limits and a row of upper limits. The first columns say
whether the unit itself is in each arm (0 or 1), and the others hold the tallies of its neighbours.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, combinations, product
from typing import Any

import numpy as np

from designs.arrays import Bools, Ints
from designs.errors import InputError, listing, show
from designs.exposures.ruled import RuleExposure
from designs.exposures.rules import NO_LIMIT, Rules
from designs.inputs import as_choice, as_count

_OWN, _OTHER = "own", "other"
_MOST_ARMS_CROSSED = 6
_RULE = 'A rule is a mapping such as {"own": "a", "b": 0, "c": "2+"}'


class CrossedExposure(RuleExposure):
    """Exposure with several arms, by a unit's own arm and by its neighbours' arms.

    By default a level names the unit's own arm, and then the arms other than arm 0 that occur among
    its neighbours. For the arms a, b and c, the levels are "a:none", "a:b", "a:c", "a:b+c",
    "b:none" and so on.

    Parameters
    ----------
    graph : networkx graph or adjacency matrix
        The network, as for `NeighborExposure`.
    arms : sequence of str, or int
        The names of the arms from arm 0 up, or the number of arms.
    rules : mapping, optional
        Your own levels. It maps each level's name to a rule, or to a list of alternative rules. The
        rule `{"own": "a", "b": 0, "c": "2+"}` fits a unit that is in arm a, and has no neighbour in
        b and at least two in c. A count is written as 2, "2+" or "1-3", and the key "a+b" pools two
        arms. Whatever a rule leaves out may take any value. No unit may fit two levels, and a unit
        that fits none gets the level "other".

    Attributes
    ----------
    arms : tuple of str
        The names of the arms.
    rules : dict
        The list of rules for each level.

    Examples
    --------
    >>> import designs, networkx as nx
    >>> exposure = designs.CrossedExposure(nx.path_graph(3), ["control", "cash", "advice"])
    >>> exposure([1, 0, 2]).tolist()
    ['cash:none', 'control:cash+advice', 'advice:none']
    """

    summary = "own and neighbours' arms"

    def __init__(self, graph: Any, arms: Any, *, rules: Mapping[str, Any] | None = None) -> None:
        self.arms = _as_names(arms)
        self.rules = _as_rules(_full_crossing(self.arms) if rules is None else rules)
        space = _Space(self.arms, self.rules)
        space.require_exclusive()
        regions = {name: space.union(boxes) for name, boxes in space.boxes.items()}
        if rest := space.outside(space.whole, chain(*space.boxes.values())):
            if _OTHER in regions:
                raise InputError(
                    f'The level "{_OTHER}" is kept for units that fit no rule. Rename yours, or '
                    "leave it out."
                )
            regions[_OTHER] = rest
        self.levels = tuple(regions)
        level = np.repeat(np.arange(len(regions)), [len(boxes) for boxes in regions.values()])
        low, high = np.concatenate(list(regions.values())).transpose(1, 0, 2)
        k = len(self.arms)
        own = high[:, :k] > 0
        self._table = Rules(level, own, space.tallies, low[:, k:, None], high[:, k:, None])
        super().__init__(graph)

    def rules_for(self, arms: int, degrees: Ints) -> Rules:
        return self._table

    def require_arms(self, arms: int, other: str) -> None:
        if arms > len(self.arms) or (other == "design" and arms < len(self.arms)):
            raise InputError(
                f"The {other} has {arms} arms, but the exposure mapping has {len(self.arms)}: "
                f"{listing(self.arms)}. Name each arm of the design, from arm 0 up."
            )


def _as_names(arms: Any) -> tuple[str, ...]:
    if isinstance(arms, set | frozenset | Mapping):
        raise InputError("arms must be in order. List their names from arm 0 up.")
    if isinstance(arms, str) or not isinstance(arms, Iterable):
        arms = range(as_count(arms, "arms, unless it is a list of names,", 2))
    names = tuple(str(name).strip() for name in arms)
    if len(set(names)) < max(len(names), 2) or any(x == _OWN or "+" in x for x in names):
        raise InputError(
            f"arms is {listing(names)}. Give two or more distinct names, none of them "
            f'"{_OWN}" and none with a "+".'
        )
    return names


def _full_crossing(arms: tuple[str, ...]) -> dict[str, Any]:
    if len(arms) > _MOST_ARMS_CROSSED or "none" in arms[1:]:
        raise InputError(
            f"The default levels need at most {_MOST_ARMS_CROSSED} arms, of which only the first "
            'may be named "none". Define the levels that matter with rules=.'
        )
    return {
        f"{own}:{'+'.join(present) or 'none'}": {_OWN: own}
        | {arm: "1+" if arm in present else 0 for arm in arms[1:]}
        for own in arms
        for size in range(len(arms))
        for present in combinations(arms[1:], size)
    }


def _as_rules(rules: Any) -> dict[str, list[dict[str, str]]]:
    """A copy in one form: each level has a list of rules, and all names and counts are strings."""
    if not isinstance(rules, Mapping) or not rules or not all(isinstance(x, str) for x in rules):
        raise InputError(f"rules must map each level's name, a string, to its rule. {_RULE}.")
    plain = {}
    for name, given in rules.items():
        options = given if isinstance(given, list | tuple) and given else [given]
        if not all(isinstance(rule, Mapping) for rule in options):
            raise InputError(f"The rule for {show(name)} is {show(given)}. {_RULE}.")
        plain[name] = [{str(key): str(value) for key, value in rule.items()} for rule in options]
    return plain


def _limits(count: str) -> tuple[int, int]:
    if found := re.fullmatch(r"(\d{1,9})(?:(\+)|-(\d{1,9}))?", count):
        low, high = int(found[1]), NO_LIMIT if found[2] else int(found[3] or found[1])
        if low <= high:
            return low, high
    raise InputError(f'A rule has the count {count!r}. Write a count as 2, "2+" or "1-3".')


class _Space:
    """Some rules as boxes, and which units fall in two of them or in none."""

    def __init__(self, arms: tuple[str, ...], rules: dict[str, list[dict[str, str]]]) -> None:
        self.arms = arms
        keys = [key for rule in chain(*rules.values()) for key in rule if key != _OWN]
        pools = sorted(set(map(self._pool, keys)))
        self.tallies: Bools = np.array(pools, dtype=bool).reshape(-1, len(arms))
        highest = [1] * len(arms) + [NO_LIMIT] * len(pools)
        self.whole = np.array([[0] * len(highest), highest])
        self.boxes = {name: [self._box(rule, pools) for rule in rules[name]] for name in rules}

    def _pool(self, names: str) -> tuple[bool, ...]:
        chosen = [as_choice(name.strip(), "arm", self.arms) for name in names.split("+")]
        return tuple(arm in chosen for arm in self.arms)

    def _box(self, rule: dict[str, str], pools: list[tuple[bool, ...]]) -> Ints:
        box = self.whole.copy()
        for key, value in rule.items():
            if key == _OWN:
                box[1, : len(self.arms)] = self._pool(value)
            else:
                column, (low, high) = len(self.arms) + pools.index(self._pool(key)), _limits(value)
                box[:, column] = max(box[0, column], low), min(box[1, column], high)
        if not self._example(box):
            raise InputError(f"No unit can fit the rule {rule}. Correct its counts.")
        return box

    def require_exclusive(self) -> None:
        for a, b in combinations(self.boxes, 2):
            for first, second in product(self.boxes[a], self.boxes[b]):
                if unit := self._example(_overlap(first, second)):
                    raise InputError(f"{unit} fits both {a!r} and {b!r}. Narrow one of the rules.")

    def union(self, boxes: list[Ints]) -> list[Ints]:
        """Disjoint boxes that hold the same units."""
        return [part for at, box in enumerate(boxes) for part in self.outside(box, boxes[:at])]

    def outside(self, region: Ints, boxes: Iterable[Ints]) -> list[Ints]:
        """Disjoint boxes that hold the units of `region` that are in none of `boxes`."""
        rest = [region]
        for box in boxes:
            rest = [piece for part in rest for piece in self._without(part, box)]
        return [part for part in rest if self._example(part)]

    def _without(self, part: Ints, box: Ints) -> Iterator[Ints]:
        inside, k = _overlap(part, box), len(self.arms)
        if self._is_empty(inside):
            yield part
            return
        other_arms, part = part.copy(), part.copy()
        other_arms[1, :k] -= inside[1, :k]
        part[1, :k] = inside[1, :k]
        pieces = [other_arms]
        for column in range(k, part.shape[1]):
            below, above = part.copy(), part.copy()
            below[1, column], above[0, column] = inside[0, column] - 1, inside[1, column] + 1
            part[:, column] = inside[:, column]
            pieces += [below, above]
        yield from (piece for piece in pieces if not self._is_empty(piece))

    def _is_empty(self, box: Ints) -> bool:
        return bool((box[0] > box[1]).any() or not box[1, : len(self.arms)].any())

    def _example(self, box: Ints) -> str | None:
        """A unit in the box, in words. Tallies that share arms can rule out a box that has room."""
        if self._is_empty(box):
            return None
        from scipy.optimize import milp

        k = len(self.arms)
        limits = (self.tallies, box[0, k:], np.where(box[1, k:] < NO_LIMIT, box[1, k:], np.inf))
        counts = milp(np.ones(k), integrality=1, constraints=limits).x
        if counts is None:
            return None
        near = [f"{x:.0f} in {arm!r}" for x, arm in zip(counts, self.arms, strict=True) if x > 0.5]
        company = f"whose neighbours are {', '.join(near)}" if near else "without neighbours"
        return f"A unit in arm {self.arms[box[1, :k].argmax()]!r} {company}"


def _overlap(first: Ints, second: Ints) -> Ints:
    return np.array([np.maximum(first[0], second[0]), np.minimum(first[1], second[1])])
