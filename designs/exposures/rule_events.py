"""Compiled loops over events and pairs of events, which hand each distinct case to `tallying`."""

from typing import Any, NamedTuple

import numpy as np

from designs.arrays import Floats, Ints
from designs.compiling import compiled, inner
from designs.exposures.probabilities import TINY
from designs.exposures.rules import Rules
from designs.exposures.tallying import Urns, chance

_MOST_REMEMBERED = 2**19


class RuleModel(NamedTuple):
    """A classical design and a mapping, as flat arrays."""

    starts: Ints
    clusters: Ints
    ties: Ints
    """Unit i has `ties[starts[i]:starts[i + 1]]` to those `clusters`, sorted by urn and tie."""
    stratum: Ints
    urn: Ints
    """Of each cluster. Independent clusters with the same chances share an urn."""
    kind: Ints
    """Units of one kind have the same ties to the same urns."""
    degree: Ints
    """Each unit's position on the last axis of the rules' limits."""
    masks: Ints
    """For each level, the bits of a tie that it depends on."""
    first_rule: Ints
    """Level a has the rules from `first_rule[a]` up to `first_rule[a + 1]`."""


@compiled
def singles(model: RuleModel, urns: Urns, rules: Rules, units: Ints, budget: Floats) -> Floats:
    """Levels by the given units: the probabilities. It stops at the first NaN."""
    chances, chosen = np.zeros((len(model.masks), len(units))), np.empty((1, 2), np.int64)
    nothing_shared = np.zeros(len(model.urn), np.int64)
    for u, unit in enumerate(units):
        steps = np.zeros((model.starts[unit + 1] - model.starts[unit], 3), np.int64)
        for level in range(len(model.masks)):
            count = _add_private(model, level, unit, 0, nothing_shared, steps, 0)
            for rule in range(model.first_rule[level], model.first_rule[level + 1]):
                chosen[0, 0], chosen[0, 1] = rule, model.degree[unit]
                chances[level, u] += chance(urns, rules, chosen, steps[:count], budget)
            if np.isnan(chances[level, u]):
                return chances
    return chances


@inner
def _add_private(
    model: RuleModel, level: int, unit: int, side: int, shared: Ints, steps: Ints, count: int
) -> int:
    """Write steps from row `count` on for the clusters that only this event depends on."""
    for at in range(model.starts[unit], model.starts[unit + 1]):
        cluster, tie = model.clusters[at], model.ties[at] & model.masks[level]
        if tie and not shared[cluster]:
            steps[count, 0], steps[count, 1 + side] = model.urn[cluster], tie
            count += 1
    return count


@inner
def _by_urn(steps: Ints) -> Ints:
    """Each urn's draws together, own clusters first; urns of the first event alone go first."""
    keys = np.empty(len(steps), np.int64)
    for step in range(len(steps)):
        keys[step] = 2 * steps[step, 0] + 1 - ((steps[step, 1] | steps[step, 2]) & 1)
    order = np.argsort(keys, kind="mergesort")
    ordered, count = np.empty_like(steps), 0
    for wanted in (1, 3, 2):
        start = sides = 0
        for end in range(1, len(steps) + 1):
            step = order[end - 1]
            sides |= (steps[step, 1] > 0) + 2 * (steps[step, 2] > 0)
            if end == len(steps) or steps[order[end], 0] != steps[step, 0]:
                for at in range(start, end if sides == wanted else start):
                    for column in range(3):
                        ordered[count, column] = steps[order[at], column]
                    count += 1
                start, sides = end, 0
    return ordered


@inner
def _both(
    model: RuleModel,
    urns: Urns,
    rules: Rules,
    events: tuple[int, ...],
    common: Ints,
    shared: Ints,
    budget: Floats,
) -> float:
    """`common` has a row (cluster, tie, tie) for each cluster that both events depend on.

    Finishing with the first unit's clusters before starting on the second's keeps states few.
    """
    a, i, b, j = events
    size = model.starts[i + 1] - model.starts[i] + model.starts[j + 1] - model.starts[j]
    steps = np.zeros((size, 3), np.int64)
    for row in range(len(common)):
        shared[common[row, 0]] = 1
    count = _add_private(model, a, i, 0, shared, steps, 0)
    for row in range(len(common)):
        steps[count, 0] = model.urn[common[row, 0]]
        steps[count, 1], steps[count, 2] = common[row, 1], common[row, 2]
        count += 1
    steps = steps[: _add_private(model, b, j, 1, shared, steps, count)]
    for row in range(len(common)):
        shared[common[row, 0]] = 0
    if urns.run_out:
        steps = _by_urn(steps)
    total, chosen = 0.0, np.empty((2, 2), np.int64)
    chosen[0, 1], chosen[1, 1] = model.degree[i], model.degree[j]
    for left in range(model.first_rule[a], model.first_rule[a + 1]):
        for right in range(model.first_rule[b], model.first_rule[b + 1]):
            chosen[0, 0], chosen[1, 0] = left, right
            total += chance(urns, rules, chosen, steps, budget)
    return total


@compiled(inline="always")
def _in_common(model: RuleModel, events: tuple[int, ...], scratch: Ints, common: Ints) -> int:
    """Fill the first rows of `common`, and return their number. `scratch` is left at zero."""
    a, i, b, j = events
    starts, clusters, ties, count = model.starts, model.clusters, model.ties, 0
    for at in range(starts[i], starts[i + 1]):
        scratch[clusters[at]] = ties[at] & model.masks[a]
    for at in range(starts[j], starts[j + 1]):
        cluster, tie = clusters[at], ties[at] & model.masks[b]
        if tie and scratch[cluster]:
            common[count, 0], common[count, 1], common[count, 2] = cluster, scratch[cluster], tie
            count += 1
    for at in range(starts[i], starts[i + 1]):
        scratch[clusters[at]] = 0
    return count


@compiled(nogil=True)
def pairs(
    model: RuleModel,
    urns: Urns,
    rules: Rules,
    first: Floats,
    rows: Ints,
    columns: Ints,
    budget: Floats,
) -> Floats:
    """Joint probabilities. Events that share no stratum get exactly the product of `first`.

    The others depend only on the two levels, the two kinds of unit and the ties in common. Those
    spell a path in the tree `cases`, whose nodes remember their answers.
    """
    n, starts, clusters, ties = len(model.kind), model.starts, model.clusters, model.ties
    stratum, kind, masks = model.stratum, model.kind, model.masks
    touched_by, scratch = np.full(len(stratum), -1), np.zeros(len(stratum), np.int64)
    common = np.empty((len(stratum), 3), np.int64)
    cases, answers = {(0, 0, 0, 0): 0}, [np.nan]
    joint = np.empty((rows.shape[0], rows.shape[1], columns.shape[1]))
    for m, r in np.ndindex(rows.shape):
        a, i = divmod(rows[m, r], n)
        for at in range(starts[i], starts[i + 1]):
            if ties[at] & masks[a]:
                touched_by[stratum[clusters[at]]] = rows[m, r]
        for c in range(columns.shape[1]):
            b, j = divmod(columns[m, c], n)
            p, q, dependent = first[i, a], first[j, b], False
            for at in range(starts[j], starts[j + 1]):
                if ties[at] & masks[b]:
                    dependent |= touched_by[stratum[clusters[at]]] == rows[m, r]
            if i == j or p == 0 or q == 0:
                joint[m, r, c] = p if i == j and a == b else 0.0
                continue
            if not dependent:
                joint[m, r, c] = max(p * q, TINY)
                continue
            if len(answers) > _MOST_REMEMBERED:
                cases, answers = {(0, 0, 0, 0): 0}, [np.nan]
            # In a fixed order, so that the matrix is symmetric to the last bit.
            events = (a, i, b, j) if (a, kind[i], i) < (b, kind[j], j) else (b, j, a, i)
            count = _in_common(model, events, scratch, common)
            key: Any = (-1 - events[0], kind[events[1]], events[2], kind[events[3]])
            for row in range(count + 1):
                node = cases.setdefault(key, len(answers))
                if node == len(answers):
                    answers.append(np.nan)
                if row < count:
                    key = (node, model.urn[common[row, 0]], common[row, 1], common[row, 2])
            if np.isnan(answers[node]):
                answers[node] = _both(model, urns, rules, events, common[:count], scratch, budget)
            joint[m, r, c] = answers[node]
    return joint
