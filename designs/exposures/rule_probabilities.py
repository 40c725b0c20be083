"""Exact probabilities of rule-based exposures under the classical designs."""

from collections.abc import Callable, Hashable

import numpy as np
from scipy import sparse

from designs.arrays import Array, Bools, Floats, Ints, one_hot
from designs.exposures import rule_events
from designs.exposures.distant import Distant
from designs.exposures.probabilities import LocalProbabilities
from designs.exposures.rules import NO_LIMIT, Rules
from designs.exposures.tallying import Urns
from designs.structure import Strata

_MOST_STATES = 2000
"""What one unit's count may hold at once. A pair's can need about the square of that."""
_VISITS_PER_PAIR = 1000
"""An average number of states beyond which simulating is several times faster."""
_VISITS_IN_ALL = 1e9
"""About a minute's work, which exact answers are worth however fast a simulation is."""
_TRIAL_ROWS, _TRIAL_COLUMNS = 8, 1000

_OWN, _NEIGHBORS = 1, ~1
"""The bits of a tie, as `tallying` defines it."""


class RuleProbabilities(LocalProbabilities):
    """The counting is in `tallying`. `first` holds NaN if it needed too many states."""

    def __init__(
        self,
        strata: Strata,
        levels: tuple[Hashable, ...],
        adjacency: sparse.csr_array,
        rules_for: Callable[[int, Ints], Rules],
    ) -> None:
        """`rules_for(arms, degrees)` gives the rules for units with those degrees."""
        self.levels, self.strata = levels, strata
        self.network_rules = adjacency, rules_for
        self._urns, urn = _urns(strata)
        degrees, degree = np.unique(np.diff(adjacency.indptr), return_inverse=True)
        self._rules = _for_each_degree(rules_for(strata.probabilities.shape[1], degrees), degrees)
        starts, clusters, ties = _ties(adjacency, strata, urn)
        kind, examples = _kinds(starts, urn[clusters] * (ties.max() + 1) + ties)
        first_rule = np.searchsorted(self._rules.level, np.arange(len(self.levels) + 1))
        masks = np.bitwise_or.reduceat(_masks(self._rules), first_rule[:-1])
        fields = starts, clusters, ties, strata.stratum, urn, kind, degree, masks, first_rule
        self._model = rule_events.RuleModel(*map(_compact, fields))
        budget = np.array([_MOST_STATES, np.inf])
        chances = rule_events.singles(self._model, self._urns, self._rules, examples, budget)
        self.first = np.ascontiguousarray(np.minimum(chances, 1).T[kind])

    def pairs(self, rows: Ints, columns: Ints, most_visits: float = np.inf) -> Floats:
        events, budget = (_compact(rows), _compact(columns)), np.array([np.inf, most_visits])
        return rule_events.pairs(self._model, self._urns, self._rules, self.first, *events, budget)

    def is_quick(self) -> bool:
        """Whether all pairs of two levels are worth counting, judged by a trial of a few rows."""
        n, levels = self.first.shape
        offsets = n * _spread(levels, _TRIAL_ROWS)[:, None]
        rows = offsets + _spread(n, _TRIAL_ROWS)[:, None]
        columns = offsets + _spread(n, min(n, _TRIAL_COLUMNS))
        allowed = columns.size * max(_VISITS_PER_PAIR, _VISITS_IN_ALL / (2 * n) ** 2)
        return not np.isnan(self.pairs(rows, columns, allowed)).any()

    def touched(self, events: Ints) -> sparse.csr_array:
        model = self._model
        level, unit = np.divmod(events, len(self.first))
        shape = len(self.first), len(model.stratum)
        touched = sparse.csr_array((model.ties, model.clusters, model.starts), shape=shape)[unit]
        sizes = np.diff(touched.indptr)
        # A lone tie is to the unit's own cluster. It stays, so that every event meets itself.
        touched.data &= np.repeat(np.where(sizes == 1, _OWN, model.masks[level]), sizes)
        touched.eliminate_zeros()
        return touched.astype(bool).astype(float)

    def distant(self, events: Ints, large: Bools) -> Distant | None:
        """There is a formula if each event is that a unit and all its neighbours are in one arm."""
        rules, sizes = self._rules, self.strata.arm_sizes
        assert sizes is not None
        level, unit = np.divmod(events, len(self.first))
        rule = self._model.first_rule[level]
        simple = (np.diff(self._model.first_rule)[level] == 1) & (rules.own[rule].sum(axis=1) == 1)
        if sizes.shape[1] != 2 or not simple.all():
            return None
        arm = rules.own[rule].argmax(axis=1)
        low, high = (limit[rule, :, self._model.degree[unit]] for limit in (rules.low, rules.high))
        degree = np.diff(self.network_rules[0].indptr)[unit, None]
        own, other = rules.tallies.T[arm], rules.tallies.T[1 - arm]
        unanimous = (own & ~other & (low >= degree)) | (other & ~own & (high == 0)) | (degree == 0)
        if not unanimous.any(axis=1).all():
            return None
        tickets = self.touched(events) @ one_hot(self.strata.stratum)
        control, treated = (
            sparse.diags_array(1.0 * (arm == a)) @ tickets @ sparse.diags_array(1.0 * large)
            for a in (0, 1)
        )
        shares = np.tile([0.0, 1.0], (len(events), 1))
        return Distant.of(sparse.vstack([control] * 2), sparse.vstack([treated] * 2), shares, sizes)


def _spread(size: int, count: int) -> Ints:
    """Evenly spaced positions."""
    return (2 * np.arange(count) + 1) * size // (2 * count)


def _compact(values: Ints) -> Ints:
    """One type and layout, so that the loops are compiled once."""
    return np.require(values, np.int64, ["C", "W"])


def _urns(strata: Strata) -> tuple[Urns, Ints]:
    """The urns, and the one that each cluster draws from."""
    if strata.arm_sizes is not None:
        return Urns(np.array(strata.arm_sizes, float, order="C"), True), strata.stratum
    urn, examples = _distinct_rows(strata.probabilities)
    return Urns(np.array(strata.probabilities[examples], float, order="C"), False), urn


def _for_each_degree(rules: Rules, degrees: Ints) -> Rules:
    """The rules as the compiled code takes them, with limits spelt out for every degree."""
    shape = (*rules.low.shape[:2], len(degrees))
    low, high = (_compact(np.broadcast_to(x, shape)) for x in (rules.low, rules.high))
    own, tallies = (np.array(x, order="C") for x in (rules.own, rules.tallies))
    return Rules(_compact(rules.level), own, tallies, low, high)


def _masks(rules: Rules) -> Ints:
    """For each rule, the bits of a tie that it depends on."""
    looks_around = ((rules.low > 0) | (rules.high < NO_LIMIT)).any(axis=(1, 2))
    return np.where(looks_around, _NEIGHBORS | _OWN * ~rules.own.all(axis=1), _OWN)


def _ties(adjacency: sparse.csr_array, strata: Strata, urn: Ints) -> tuple[Ints, Ints, Ints]:
    """The `starts`, `clusters` and `ties` of a `RuleModel`."""
    membership = one_hot(strata.cluster, len(strata.stratum))
    matrix = 2 * (adjacency @ membership) + membership
    matrix.sort_indices()
    unit = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    ties = matrix.data.astype(np.int64)
    order = np.lexsort((ties, unit * len(urn) + urn[matrix.indices]))
    return matrix.indptr, matrix.indices[order], ties[order]


def _kinds(starts: Ints, values: Ints) -> tuple[Ints, Ints]:
    """`_distinct_rows` for rows of unequal lengths."""
    lengths = np.diff(starts)
    kind, examples = np.empty(len(lengths), np.int64), np.empty(0, np.int64)
    for length in np.unique(lengths):
        rows = np.flatnonzero(lengths == length)
        codes, firsts = _distinct_rows(values[starts[rows, None] + np.arange(length)])
        kind[rows] = len(examples) + codes
        examples = np.r_[examples, rows[firsts]]
    return kind, examples


def _distinct_rows(table: Array) -> tuple[Ints, Ints]:
    """A number for each row, the same for equal rows, and the first row that has each number."""
    as_bytes = np.ascontiguousarray(table).view(f"V{table[0].nbytes}").ravel()
    _, firsts, codes = np.unique(as_bytes, return_index=True, return_inverse=True)
    return codes, firsts
