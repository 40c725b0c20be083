"""A stage of a design as a null distribution, and the two kinds of p-value that it gives.

`lean` asks whether a number is larger in one arm than chance allows. `agreement` asks whether the
arms can be guessed from earlier ones. Both are in closed form for a design that states its
structure. Any other design is first taken for the classical one with its blocks and clusters, and
whatever looks unlikely under that is then judged against seeded draws from the design itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit, logsumexp, ndtr, stdtr

from designs.arrays import Floats, Ints
from designs.design import Design
from designs.errors import InputError
from designs.inputs import Groups, joint_codes
from designs.timeline import Timeline
from optvb.problem.experiment import coarsest_clusters

SEED = 8_675_437_921
"""Not a seed that anyone would have drawn their assignment with."""
_STAKES = np.array([1, 0.8, 0.4, 0.2, 0.1, 0.03])
_PURSES = np.array([0.5, 0.1, 0.1, 0.1, 0.1, 0.1])
"""The share of the gambler's first wealth that is played at each stake."""
_MOST_GUESSES = 100_000
_PER_CHANCE = 10
"""With this many members for each distinct chance, the arms' counts at each are taken as given."""
_ENOUGH_EXCEEDING = 3
_FIRST_DRAWS = 32
_DRAWN_CELLS = 30_000_000
_BATCH_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Lottery:
    """One stage, as a way of giving arms to its members: units, clusters or runs."""

    design: Design
    noun: str
    """What a member is called."""
    member: Ints
    """The member that each of the design's units belongs to."""
    units: Ints
    """A unit of each member: its earliest, if there is a timeline."""
    of_arm: Ints
    """For each arm of the design, the arm of this stage."""
    arms: Ints
    """The arm that each member got."""
    stratum: Ints | None
    """Sets of members in which, given the counts, all arrangements of the arms are equally likely.

    Without them, the members are independent, with the `declared` chances.
    """
    declared: Floats | None = None
    """Members by arms: the chances, if they are known and the arms' sizes are not fixed."""
    exact: bool = True
    """Whether the design is just as these fields say. If not, a finding needs draws."""
    is_second: bool = False
    """Whether it randomizes within the groups of a first stage."""

    @cached_property
    def counts(self) -> Ints:
        """Strata by arms: how many members got each."""
        assert self.stratum is not None
        width = self.of_arm.max() + 1
        cells = (self.stratum.max() + 1) * width
        return np.bincount(self.stratum * width + self.arms, minlength=cells).reshape(-1, width)

    @cached_property
    def chances(self) -> Floats:
        """Members by arms: the chances, given the counts in each stratum."""
        if self.stratum is None:
            assert self.declared is not None
            return self.declared
        shares = self.counts / self.counts.sum(axis=1, keepdims=True)
        if len(shares) == 1:
            return np.broadcast_to(shares, (len(self.arms), shares.shape[1]))
        return shares[self.stratum]

    @property
    def telling_arms(self) -> range:
        """The arms to test. Of two, one tells all."""
        count = self.of_arm.max() + 1
        return range(int(count == 2), count)

    def called(self, unit: str) -> str:
        """What a member is called, where that is the word for a unit."""
        return unit if self.noun == "unit" else self.noun

    def surplus(self, arm: int) -> Floats:
        """For each member, whether it got the arm, less its chance of that."""
        return (self.arms == arm) - self.chances[:, arm]

    def of_factor(self, levels: Ints) -> "Lottery":
        """The same for one factor, given its level in each arm."""
        pooling = np.eye(levels.max() + 1)[levels]
        declared = None if self.declared is None else self.declared @ pooling
        return replace(self, of_arm=levels[self.of_arm], arms=levels[self.arms], declared=declared)

    def as_declared(self) -> "Lottery":
        """The same with the `declared` chances, and no counts taken as given."""
        return replace(self, stratum=None)

    def given(self, groups: Ints) -> "Lottery":
        """The same with the arms' counts in each of some groups taken as given."""
        strata = groups if self.stratum is None else joint_codes(self.stratum, groups)
        return replace(self, stratum=joint_codes(strata))

    def lean(self, x: Floats, level: float, *, centre: bool = True) -> tuple[float, int]:
        """The p-value of the sum of `x` over an arm, for the arm where it is least, and that arm.

        `x` has a number for each member. The p-value allows for the number of arms, and it is
        accurate only below `level`: a larger one is the normal approximation.
        """
        if self.stratum is not None:
            # Scaled so that independent draws give the variance that fixed counts do.
            sizes = self.counts.sum(axis=1)
            x = x - (np.bincount(self.stratum, x) / sizes)[self.stratum]
            scaled = x * np.sqrt(sizes / np.maximum(sizes - 1, 1))[self.stratum]
        else:
            scaled = x = x - centre * x.mean()
        tests = len(self.telling_arms)
        found = []
        for arm in self.telling_arms:
            chances = self.chances[:, arm]
            distance = float(x @ self.surplus(arm))
            spread = math.sqrt((chances * (1 - chances)) @ scaled**2)
            clear = abs(distance) > 1e-9 * spread > 0
            found.append((2 * ndtr(-abs(distance) / spread) if clear else 1.0, arm, distance))
        p, arm, distance = min(found)
        if p * tests <= level:
            p = 2 * _tail(scaled * np.sign(distance), self.chances[:, arm], abs(distance))
            sign = np.sign(distance)
            p = self._confirmed(p, lambda arms: sign * ((arms == arm) @ x), level / tests, sides=2)
        return min(float(p) * tests, 1.0), arm

    def agreement(self, order: Ints, guide: Ints, level: float, *, differ: bool = False) -> float:
        """A p-value for how often members have the arm of their guide, or with `differ` another.

        `order` lists some members, and `guide` gives for each the position in it of an earlier
        one, or −1. Neither may depend on the assignment.

        A gambler sees the arms in that order, and stakes a share of their wealth on each guess at
        the design's own odds. By Markov's inequality, one over their final wealth is a p-value. It
        is valid at any size, and errs on the large side.
        """
        order = order[:_MOST_GUESSES]
        guessing = np.flatnonzero(guide[:_MOST_GUESSES] >= 0)
        arms = self.arms[order]
        guess = arms[guide[guessing]]
        odds = self._chances_in_turn(order)[guessing, guess]
        odds = 1 - odds if differ else odds
        right = (arms[guessing] == guess) != differ
        returns = np.divide(right, odds, out=np.ones(len(odds)), where=odds > 0)
        with np.errstate(divide="ignore"):  # whoever stakes everything can lose it
            wealth = np.log1p(np.outer(_STAKES, returns - 1)).sum(axis=1)
        p = math.exp(min(-logsumexp(wealth, b=_PURSES), 0))
        later = order[guessing]
        earlier = order[guide[guessing]]
        return self._confirmed(
            p, lambda arms: ((arms[:, later] == arms[:, earlier]) != differ).sum(axis=1), level
        )

    def _chances_in_turn(self, order: Ints) -> Floats:
        """Each listed member's chances, given the arms of those before it."""
        if self.stratum is None:
            return self.chances[order]
        turn = np.argsort(self.stratum[order], kind="stable")
        stratum = self.stratum[order][turn]
        got = self.arms[order][turn, None] == np.arange(self.counts.shape[1])
        taken = got.cumsum(axis=0) - got
        left = self.counts[stratum] - (taken - taken[np.searchsorted(stratum, stratum)])
        chances = np.empty(left.shape)
        chances[turn] = left / left.sum(axis=1, keepdims=True)
        return chances

    def _confirmed(
        self, p: float, statistic: Callable[[Ints], Floats], level: float, sides: int = 1
    ) -> float:
        """A small p-value of the classical stand-in, or if larger that of the design's own draws.

        Drawing stops once a few statistics reach the observed one (Besag and Clifford, 1991).
        """
        if self.exact or p > level:
            return p
        rng = np.random.default_rng(SEED)
        observed = statistic(self.arms[None])[0]
        wanted = math.ceil(sides * _ENOUGH_EXCEEDING / level)
        most = min(wanted, max(_DRAWN_CELLS // self.design.n, _FIRST_DRAWS))
        drawn = np.empty(0)
        exceeding = 0
        while len(drawn) < most and exceeding < _ENOUGH_EXCEEDING:
            size = min(max(len(drawn), _FIRST_DRAWS), _BATCH_CELLS // self.design.n + 1)
            try:
                batch = self.design.sample(min(size, most - len(drawn)), rng=rng)
            except InputError:  # a saved file holds no sampler, so nothing can be said
                return 1.0
            drawn = np.r_[drawn, statistic(self.of_arm[batch[:, self.units]])]
            exceeding = int(np.sum(drawn >= observed - 1e-9 * abs(observed)))
        if exceeding or len(drawn) == wanted:
            return max(p, sides * (exceeding + 1) / (len(drawn) + 1))
        # The draws that can be afforded are too few to count, so their mean and spread must serve.
        spread = drawn.std(ddof=1) * math.sqrt(1 + 1 / len(drawn))
        distance = (observed - drawn.mean()) / spread if spread else math.inf
        return max(p, sides * float(stdtr(len(drawn) - 1, -distance)))


def stages(design: Design, assignment: Ints, timeline: Timeline | None) -> list[Lottery]:
    """Each stage of the design, with the arms that it gave. A second is given the first."""
    structure = design.structure
    first = structure.first
    second = structure.second
    width = second.width if second else 1
    of_arm = np.arange(design.arms) // width
    everyone = np.arange(design.n)
    member = first.cluster if first else coarsest_clusters(design)
    units = everyone if member is None else _representatives(member, timeline)
    if member is None or not (first or second or (assignment == assignment[units][member]).all()):
        member = units = everyone
    noun = "group" if second else "run" if structure.timeline else "cluster"
    noun = "unit" if design.clusters is None and len(units) == design.n else noun

    stratum: Ints | None
    if first and (first.arm_sizes is not None or first.roundings):
        declared = None
        stratum = first.stratum
    elif first:
        declared = first.probabilities
        stratum = _equal_chances(declared)
    else:
        declared = None if second else design.arm_probabilities
        declared = None if declared is None else declared[units]
        stratum = np.zeros(len(units), np.int64) if declared is None else _equal_chances(declared)
        if design.blocks is not None and stratum is not None:
            stratum = joint_codes(stratum, Groups.parse(design.blocks, "blocks").codes[units])
    arms = of_arm[assignment[units]]
    found = [Lottery(design, noun, member, units, of_arm, arms, stratum, declared, bool(first))]
    if second:
        own = np.arange(design.arms) % width
        within = own, own[assignment], second.groups.codes
        found.append(Lottery(design, "unit", everyone, everyone, *within, is_second=True))
    return found


def in_words(p: float) -> str:
    """A p-value as a message quotes it."""
    return "p-value below 1e-12" if p < 1e-12 else f"p-value {p:.1g}"


def _representatives(member: Ints, timeline: Timeline | None) -> Ints:
    """The first unit of each member, in time if there is a timeline."""
    if member.max() + 1 == len(member):
        return np.argsort(member, kind="stable")
    order = np.arange(len(member)) if timeline is None else np.argsort(timeline.steps)
    first = np.full(member.max() + 1, len(member))
    np.minimum.at(first, member[order], np.arange(len(member)))
    return order[first]


def _equal_chances(chances: Floats) -> Ints | None:
    """The sets of members that have the same chances, if those are large."""
    if not any(map(np.ptp, chances.T[1:])):
        return np.zeros(len(chances), dtype=np.int64)
    codes = joint_codes(*chances.T[1:])
    return codes if (codes.max() + 1) * _PER_CHANCE <= len(codes) else None


def _tail(x: Floats, chances: Floats, distance: float) -> float:
    """The chance that Σ x (z − chances) reaches a distance, for independent indicators z.

    This is the saddlepoint approximation r* of Barndorff-Nielsen (1986), which holds far into the
    tail of skewed sums. Half of the largest step is taken off the distance, for continuity.
    """
    uncertain = (chances > 0) & (chances < 1)
    x = x[uncertain]
    chances = chances[uncertain]
    distance -= max(np.ptp(x), np.abs(x).max()) / 2
    spread = math.sqrt((chances * (1 - chances)) @ x**2)
    if distance <= spread:
        return 0.5
    x = x / spread
    target = distance / spread + x @ chances
    odds = logit(chances)

    def shortfall(tilt: float) -> float:
        return float(target - x @ expit(odds + tilt * x))

    high = distance / spread
    while shortfall(high) > 0 and high < 1e6:
        high *= 2
    tilt = brentq(shortfall, 0, high, rtol=1e-6) if shortfall(high) <= 0 else high
    tilted = expit(odds + tilt * x)
    cumulant = (np.logaddexp(0, odds + tilt * x) + np.log1p(-chances)).sum()
    root = math.sqrt(2 * (tilt * target - cumulant))
    score = tilt * math.sqrt((tilted * (1 - tilted)) @ x**2)
    return float(ndtr(-root - math.log(score / root) / root)) if score > 0 else 0.0
