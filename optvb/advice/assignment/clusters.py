"""Look for a column, or a pair of columns, whose groups were assigned whole.

Each member is compared with another of its group. The groups' *mixing* is the number of those pairs
whose arms differ, over the number that the design expects. It is near 1 for most columns and near 0
for clusters, so a random sample of the members rules out nearly every column.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from designs.arrays import Floats, Ints
from designs.errors import counted
from designs.inputs import joint_codes
from designs.messages import in_python, option
from optvb.advice import Advice
from optvb.advice.assignment.facts import Facts, LazyColumn
from optvb.advice.assignment.lottery import SEED, Lottery, in_words

_MOST_MIXING = 0.25
"""That of clusters in which about one member in 15 has strayed to another arm."""
_FIRST_LOOK = 8
"""Times the root of the members: enough to hold both members of about 32 clusters of two."""
_SMALLEST_LOOK = 2000
_FEWEST_PAIRS = 8
"""With fewer in a sample, too few members share a group to matter to the standard error."""
_GROWTH = 8
_MOST_PAIRS = 30
"""Of all pairs of columns, this many of the most promising are tested."""
_MOST_ARMS = 5
_MATCHES = 256
_MANY_ALIKE = 20
_MOSTLY = 0.7
_PREDICTIVE = 0.85
"""Numbers that rank members of two arms this well may be an outcome with a large effect."""
_ARM_WORDS = {"arm", "treatment", "treat", "treated", "variant", "condition", "dose", "dosage"}
_AMOUNT_WORDS = {"price", "cost", "paid", "spend", "spent", "revenue", "amount", "discount", "fee"}
_PLACE_WORDS = {"id", "zone", "center", "centre", "area", "region"}


@dataclass(frozen=True, eq=False)
class Look:
    """Some members in random order, and the groups that one or two columns put them in."""

    stage: Lottery
    columns: tuple[LazyColumn, ...]
    members: Ints
    groups: Ints
    """Each one's group, or −1 for none."""

    @classmethod
    def at(cls, stage: Lottery, columns: tuple[LazyColumn, ...], members: Ints) -> "Look":
        codes = [column.codes(stage.units[members]) for column in columns]
        return cls(stage, columns, members, _crossed(*codes))

    @cached_property
    def chain(self) -> tuple[Ints, Ints]:
        """The members group by group, and the positions of those that follow one of their own."""
        small = self.groups.astype(np.int16) if self.groups.max() < 2**15 else self.groups
        order = np.argsort(small, kind="stable")
        groups = self.groups[order]
        return order, np.flatnonzero((groups[1:] == groups[:-1]) & (groups[1:] >= 0)) + 1

    @cached_property
    def arms(self) -> Ints:
        return self.stage.arms[self.members]

    @cached_property
    def mixed(self) -> tuple[int, float]:
        """How many pairs differ in their arms, and how many are expected to."""
        order, follows = self.chain
        later = order[follows]
        guess = self.arms[order[follows - 1]]
        expected = len(later) - self.stage.chances[self.members[later], guess].sum()
        return int(np.count_nonzero(self.arms[later] != guess)), float(expected)

    def is_pure(self, *, possibly: bool = False) -> bool:
        """Whether the groups are hardly mixed, or `possibly` so for all that a sample can tell."""
        differing, expected = self.mixed
        allowed = _MOST_MIXING * expected
        if possibly:
            return len(self.chain[1]) >= _FEWEST_PAIRS and differing <= allowed + 2 * allowed**0.5
        return expected > 0 and differing <= allowed

    @cached_property
    def tallies(self) -> Ints:
        """Groups by arms: the number of members."""
        grouped = self.groups >= 0
        width = self.stage.of_arm.max() + 1
        groups = joint_codes(self.groups[grouped])
        cells = np.bincount(
            groups * width + self.arms[grouped], minlength=(groups.max() + 1) * width
        )
        return cells.reshape(-1, width)

    def p_value(self, stage: Lottery, level: float) -> float:
        order, follows = self.chain
        guide = np.full(len(order), -1)
        guide[follows] = follows - 1
        involved = np.union1d(follows - 1, follows)
        guide = np.where(guide >= 0, np.searchsorted(involved, guide), -1)[involved]
        return stage.agreement(self.members[order[involved]], guide, level)


def undeclared_clusters(facts: Facts, stage: Lottery, level: float) -> Advice:
    """The members of each group nearly all share their arm, or their level of one factor."""
    columns = [column for column in facts.columns if not _names_an_arm(column)]
    if not columns:
        return
    count = len(stage.arms)
    size = min(max(int(_FIRST_LOOK * math.sqrt(count)), _SMALLEST_LOOK), count)
    sample = np.random.default_rng(SEED).choice(count, size, replace=False)
    units = stage.units[sample]
    for name, times in facts.entry_times.items():
        if times.dtype.kind == "M" and not times[units].is_normalized:
            columns.append(LazyColumn.days_of(name, times))
    codes = [column.codes(units) for column in columns]

    def search(view: Lottery, share: float) -> tuple[Look, float] | None:
        pairs = zip(columns, codes, strict=True)
        return _best(facts, [Look(view, (column,), sample, x) for column, x in pairs], share)

    if facts.factors:
        share = level / len(facts.factors)
        hits = {name: search(stage.of_factor(x), share) for name, x in facts.factors.items()}
        found = {name: hit for name, hit in hits.items() if hit}
        # If the same groups hold for every factor, they are clusters of the whole design.
        if len(found) == len(hits) and len({hit[0].columns for hit in found.values()}) == 1:
            look, p = next(iter(found.values()))
            yield _message(facts, replace(look, stage=stage), p)
        else:
            yield from (_message(facts, *hit, factor=name) for name, hit in found.items())
        return
    # One of several arms may have gone to whole groups, as a pure control does.
    arms = np.arange(facts.design.arms)
    has_few_arms = 2 < len(arms) <= _MOST_ARMS and not facts.design.structure.second
    if hit := search(stage, level / (1 + has_few_arms)):
        yield _message(facts, *hit)
        return
    for arm in arms if has_few_arms else ():
        if hit := search(stage.of_factor(1 * (arms == arm)), level / 2 / len(arms)):
            yield _message(facts, *hit, arm=facts.state(int(arm), len(arms)))
            return


def _names_an_arm(column: LazyColumn) -> bool:
    """Whether its name, such as site_arm or variant_id, says that it was made from the arm."""
    words = [word for word in column.words if word not in ("id", "code", "name", "label")]
    return bool(words) and (words[-1] in _ARM_WORDS or words[0] == "arm")


def _best(facts: Facts, singles: list[Look], level: float) -> tuple[Look, float] | None:
    """The clusters that fit best, and their p-value. They are the least mixed, then the fewest."""
    count = len(singles)
    found = [_followed_up(facts, look, singles, level / 2 / count) for look in singles]
    if not any(hit and not hit[0].mixed[0] for hit in found):
        # Any column would share the arm once it was crossed with a recoding of the arm.
        parts = [
            look for look, hit in zip(singles, found, strict=True) if hit or not look.is_pure()
        ]
        for look in _promising_pairs(parts):
            found.append(_followed_up(facts, look, singles, level / count / (count - 1)))
    return min(
        filter(None, found),
        key=lambda hit: (hit[0].mixed[0], len(hit[0].columns), len(hit[0].tallies)),
        default=None,
    )


def _followed_up(
    facts: Facts, look: Look, singles: list[Look], level: float
) -> tuple[Look, float] | None:
    """Look at ever more members, until the groups are ruled out or all have been seen."""
    stage = look.stage
    count = len(stage.arms)
    while look.is_pure(possibly=len(look.members) < count):
        is_clear = len(look.members) == count or look.mixed[1] >= _FEWEST_PAIRS
        if is_clear and _follows_from_treatment(facts, look, singles):
            return None
        if len(look.members) < count:
            size = min(_GROWTH * len(look.members), count)
            members = np.random.default_rng([SEED, size]).choice(count, size, replace=False)
            look = Look.at(stage, look.columns, members)
            continue
        p = look.p_value(stage, level)
        # A pair of columns must explain more than either does alone.
        for column in look.columns if len(look.columns) > 1 and p <= level else ():
            given = replace(stage, stratum=joint_codes(column.codes(stage.units)))
            if look.p_value(given, 0) > math.sqrt(level):
                return None
        return (look, p) if p <= level and _holds_members_whole(look) else None
    return None


def _promising_pairs(singles: list[Look]) -> Iterator[Look]:
    """The pairs of columns that most deserve a test, found without crossing all of them.

    If A × B are clusters, then members that share A but not their arm never share B.
    """
    singles = [x for x in singles if 2 * len(x.chain[1]) >= len(x.members) and x.groups.max() > 0]
    if len(singles) < 2:
        return
    table = np.stack([look.groups.astype(np.int16) for look in singles], axis=1)
    scores = np.zeros((len(singles), len(singles)))
    for score, look in zip(scores, singles, strict=True):
        order, follows = look.chain
        same_arm = look.arms[order[follows]] == look.arms[order[follows - 1]]
        kinds = follows[same_arm], follows[~same_arm]
        if not (size := min(*map(len, kinds), _MATCHES)):
            continue
        chosen = (kind[np.arange(size) * len(kind) // size] for kind in kinds)
        alike, unlike = ((table[order[k]] == table[order[k - 1]]).sum(axis=0) for k in chosen)
        score[:] = (alike - 2 * unlike) / np.sqrt(alike + unlike + 1)
    firsts, seconds = np.triu_indices(len(singles), 1)
    for best in np.argsort(-(scores + scores.T)[firsts, seconds], kind="stable")[:_MOST_PAIRS]:
        a = singles[firsts[best]]
        b = singles[seconds[best]]
        yield Look(a.stage, a.columns + b.columns, a.members, _crossed(a.groups, b.groups))


def _crossed(first: Ints, second: Ints | None = None) -> Ints:
    if second is None:
        return first
    return np.where((first < 0) | (second < 0), -1, first * (second.max() + 1) + second)


def _follows_from_treatment(facts: Facts, look: Look, singles: list[Look]) -> bool:
    """Whether groups that share their arm look like a consequence of it, and not like its cause."""
    per_arm = np.sort(np.bincount(look.tallies.argmax(axis=1), minlength=2))
    # A recoding has few values for an arm, and take-up or a dose has only one for the controls.
    if per_arm[-2] < (2 if per_arm.sum() >= 8 else 3):
        return True
    units = look.stage.units[look.members]
    if any(_is_recoding(column.codes(units), facts, units) for column in look.columns):
        return True
    if len(look.columns) == 2:
        if all(column.holds_dates for column in look.columns):
            return True  # the time between them is an outcome
        first, second = (joint_codes(column.codes(units), look.arms) for column in look.columns)
        if np.array_equal(first, second):
            return True  # each is the other, shifted by the treatment
    return any(_is_measurement(column, look, singles) for column in look.columns)


def _is_recoding(codes: Ints, facts: Facts, units: Ints) -> bool:
    """Whether a column is mostly the arm in other words, or varies only in some of the arms."""
    arms = facts.assignment[units]
    width = facts.design.arms
    table = np.bincount((codes + 1) * width + arms, minlength=(codes.max() + 2) * width)
    table = table.reshape(-1, width)[1:]
    is_one_sided = ((table > 0).sum(axis=0) == 1) & (table.sum(axis=0) >= _MANY_ALIKE)
    if is_one_sided.any() and len(table) > 3 and table.sum(axis=1).max() > table.sum() / 4:
        return True
    share = table.max(axis=0).sum() / table.sum()
    return bool(share == 1 or (len(table) <= width + 1 and share > _MOSTLY))


def _is_measurement(column: LazyColumn, look: Look, singles: list[Look]) -> bool:
    """Whether a column holds quantities that treatment may have changed, rather than labels."""
    values = column.values(look.stage.units[look.members[:_SMALLEST_LOOK]])[
        look.groups[:_SMALLEST_LOOK] >= 0
    ]
    if column.holds_dates or isinstance(values.dtype, pd.CategoricalDtype):
        return False
    numbers = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    if not np.isfinite(numbers).all():
        return False
    if not _AMOUNT_WORDS.isdisjoint(column.words) and column.words[-1] not in _PLACE_WORDS:
        return True
    is_whole = (numbers == np.round(numbers)).all()
    if not is_whole and (len(look.columns) > 1 or _is_derived(column, singles)):
        return True
    ranking = _ranking(numbers, look.arms[:_SMALLEST_LOOK][look.groups[:_SMALLEST_LOOK] >= 0])
    if len(look.columns) > 1 or ranking < _PREDICTIVE:
        return False
    # Clusters may have been numbered arm by arm, but then the arms' numbers do not overlap.
    distinct, sizes = np.unique(numbers, return_counts=True)
    is_numbering = np.ptp(distinct) < len(distinct) or 8 * sizes.min() >= sizes.max()
    return not (is_whole and ranking == 1 and is_numbering)


def _is_derived(column: LazyColumn, singles: list[Look]) -> bool:
    """Whether it follows from the arm and another column, as a discounted price does."""
    own = next(look.groups for look in singles if look.columns == (column,))
    for other in singles:
        if len(other.chain[1]) and not other.is_pure():
            cells = joint_codes(other.groups, other.arms)
            if joint_codes(cells, own).max() == cells.max():
                return True
    return False


def _ranking(numbers: Floats, arms: Ints) -> float:
    """How often the numbers put members of the two largest arms in one order, from ½ to 1."""
    first, second = np.argsort(np.bincount(arms, minlength=2))[-2:]
    others = np.sort(numbers[arms == second])
    ends = [np.searchsorted(others, numbers[arms == first], side) for side in ("left", "right")]
    share = np.sum(ends) / max(2 * len(others) * len(ends[0]), 1)
    return float(max(share, 1 - share))


def _holds_members_whole(look: Look) -> bool:
    """Whether every declared cluster lies in one group. A run of a switchback need not."""
    stage = look.stage
    if stage.noun in ("unit", "run"):
        return True
    everyone = np.arange(stage.design.n)
    codes = _crossed(*(column.codes(everyone) for column in look.columns))
    return bool(joint_codes(stage.member, codes).max() < len(stage.arms))


def _message(facts: Facts, look: Look, p: float, factor: str = "", arm: str = "") -> str:
    """The groups share their arm, or their level of a `factor`, or whether they are in an `arm`."""
    noun = look.stage.called(facts.noun)
    titles = " and ".join(column.origin or repr(column.name) for column in look.columns)
    one = "value" if len(look.columns) == 1 else "combination"
    shared = f"their level of {factor!r}" if factor else "their arm"
    steps = [f"add a column DAY with {x.origin}" for x in look.columns if x.origin]
    if arm:
        shared = f"whether they are {arm}"
        steps.append(f"add a column COL that is 1 {arm} and 0 elsewhere")
    if blank := np.count_nonzero(look.groups < 0):
        steps.append(f"give each of the {counted(int(blank), noun)} without a {one} one of its own")
    if strays := look.tallies.sum() - look.tallies.max(axis=1).sum():
        steps.append(f"give the {counted(strays, noun)} that strayed the arm of their group")
    steps.append(_remedy(facts, look, "COL" if arm else factor))
    return (
        f"{facts.place} has {counted(len(look.stage.arms), noun)} but only "
        f"{counted(len(look.tallies), one)} of {titles}, and {noun}s with the same {one} "
        f"{'nearly all ' * bool(strays)}share {shared} ({in_words(p)}). Each {noun} is taken as "
        "assigned on its own, so the standard error may be far too small. If those groups were "
        f"assigned whole, {', and '.join(steps)}."
    )


def _remedy(facts: Facts, look: Look, factor: str) -> str:
    stage = look.stage
    names = ",".join(column.name for column in look.columns)
    if stage.is_second:
        return f"combine the {facts.noun}s of each into one, with their mean outcome"
    if facts.options is None:
        code = "designs.from_assignment(assignment, clusters=labels)"
        return f"declare them as clusters, as in {in_python(code)}"
    if stage.noun == "group":
        return f"give {option('group', names)}{facts.instead_of()}"
    replaced = ["contrast"] if factor else []
    if stage.stratum is not None and "block" in facts.options:
        spans = joint_codes(look.groups, stage.stratum[look.members]).max() >= len(look.tallies)
        replaced += ["block"] * bool(spans)
    declared = option("cluster", names) + facts.instead_of(*replaced)
    if not factor:
        return f"give {declared}"
    return f"analyse that comparison apart, with {option('treatment', factor)} and {declared}"
