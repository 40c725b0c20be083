"""Compiled loops for the exact probabilities of neighbour exposures.

Each stratum is an urn of control and treatment tickets: counts that run out under complete
randomization, chances that do not under Bernoulli. An exposure fixes the arms of a few clusters,
and its probability is the product of the chances of drawing those tickets one after another.
"Some neighbour is treated" is a sum over which neighbour is the first one treated. No term is
negative, so a result is zero exactly when the event is impossible.
"""

from typing import NamedTuple

import numpy as np

from designs.arrays import Floats, Ints
from designs.compiling import compiled, inner
from designs.exposures.probabilities import TINY
from designs.exposures.rules import ANY, NONE, SOME

_FREE = -1
_SAFE_DIFFERENCE = 1e-3


class Model(NamedTuple):
    """A classical design and a network, as flat arrays."""

    own: Ints
    """The cluster of each unit."""
    starts: Ints
    neighbors: Ints
    """The clusters that expose unit i are `neighbors[starts[i]:starts[i + 1]]`."""
    stratum: Ints
    urn: Floats
    """Strata by arms."""
    depletion: float
    """What a draw takes out of the urn: 1 or 0."""
    arms: Ints
    rules: Ints
    """For each level, the entries of `neighbors.RULES`."""


class _Draws(NamedTuple):
    """The tickets drawn so far, with a trail for putting them back. `trail[0]` is its length."""

    arm: Ints
    trail: Ints
    urn: Floats
    stratum: Ints
    depletion: float


def _start(model: Model) -> _Draws:
    """Arrays are made here in Python, since numba is slow to compile their constructors."""
    clusters = len(model.stratum)
    arm, trail = np.full(clusters, _FREE), np.zeros(clusters + 1, np.int64)
    return _Draws(arm, trail, model.urn.copy(), model.stratum, model.depletion)


@inner
def _times(p: float, q: float) -> float:
    return max(p * q, TINY) if p > 0 and q > 0 else 0.0


@inner
def _draw(draws: _Draws, cluster: int, arm: int) -> float:
    """Give a cluster an arm, and return the chance of that given the draws so far."""
    if draws.arm[cluster] != _FREE:
        return 1.0 if draws.arm[cluster] == arm else 0.0
    stratum = draws.stratum[cluster]
    tickets = draws.urn[stratum, arm]
    if tickets == 0:
        return 0.0
    chance = tickets / (draws.urn[stratum, 0] + draws.urn[stratum, 1])
    draws.arm[cluster] = arm
    draws.urn[stratum, arm] -= draws.depletion
    draws.trail[0] += 1
    draws.trail[draws.trail[0]] = cluster
    return chance


@inner
def _put_back(draws: _Draws, keep: int) -> None:
    while draws.trail[0] > keep:
        cluster = draws.trail[draws.trail[0]]
        draws.urn[draws.stratum[cluster], draws.arm[cluster]] += draws.depletion
        draws.arm[cluster] = _FREE
        draws.trail[0] -= 1


@inner
def _none_treated(draws: _Draws, clusters: Ints) -> float:
    chance = 1.0
    for cluster in clusters:
        chance = _times(chance, _draw(draws, cluster, 0))
    return chance


@inner
def _some_treated(draws: _Draws, clusters: Ints) -> float:
    before, total, none_yet = draws.trail[0], 0.0, 1.0
    for cluster in clusters:
        here = draws.trail[0]
        total += _times(none_yet, _draw(draws, cluster, 1))
        _put_back(draws, here)
        none_yet = _times(none_yet, _draw(draws, cluster, 0))
    _put_back(draws, before)
    return total


@inner
def _some_of_each_treated(draws: _Draws, left: Ints, right: Ints) -> float:
    before = draws.trail[0]
    right_alone = _some_treated(draws, right)
    none_left = _none_treated(draws, left)
    difference = right_alone - none_left * _some_treated(draws, right)
    _put_back(draws, before)
    if difference > _SAFE_DIFFERENCE * right_alone:
        return difference
    # The difference has cancelled, so take the quadratic sum that has no negative term.
    total, none_yet = 0.0, 1.0
    for cluster in left:
        here = draws.trail[0]
        first = _times(none_yet, _draw(draws, cluster, 1))
        total += _times(first, _some_treated(draws, right))
        _put_back(draws, here)
        none_yet = _times(none_yet, _draw(draws, cluster, 0))
    return total


@inner
def _both(model: Model, draws: _Draws, first: int, second: int) -> float:
    a, i = divmod(first, len(model.own))
    b, j = divmod(second, len(model.own))
    left = model.neighbors[model.starts[i] : model.starts[i + 1]]
    right = model.neighbors[model.starts[j] : model.starts[j + 1]]
    chance = _draw(draws, model.own[i], model.arms[a])
    chance = _times(chance, _draw(draws, model.own[j], model.arms[b]))
    if model.rules[a] == NONE:
        chance = _times(chance, _none_treated(draws, left))
    if model.rules[b] == NONE:
        chance = _times(chance, _none_treated(draws, right))
    if model.rules[a] == SOME and model.rules[b] == SOME and i != j:
        chance = _times(chance, _some_of_each_treated(draws, left, right))
    elif model.rules[a] == SOME:
        chance = _times(chance, _some_treated(draws, left))
    elif model.rules[b] == SOME:
        chance = _times(chance, _some_treated(draws, right))
    _put_back(draws, 0)
    return chance


def singles(model: Model) -> Floats:
    """The probability of every event, which is that of the event and itself."""
    events = np.arange(len(model.rules) * len(model.own), dtype=np.int64)[:, None].copy()
    return pairs(model, np.zeros(len(events)), events, events).ravel()


def pairs(model: Model, chances: Floats, rows: Ints, columns: Ints) -> Floats:
    """Joint probabilities. Events that share no stratum get exactly the product of `chances`."""
    joint = np.empty((*rows.shape, columns.shape[1]))
    _fill(joint, model, _start(model), np.full(len(model.urn), -1), chances, rows, columns)
    return joint


@compiled(nogil=True)
def _fill(
    joint: Floats,
    model: Model,
    draws: _Draws,
    touched_by: Ints,
    chances: Floats,
    rows: Ints,
    columns: Ints,
) -> None:
    n = len(model.own)
    own, starts, neighbors, stratum = model.own, model.starts, model.neighbors, model.stratum
    for m in range(rows.shape[0]):
        for r in range(rows.shape[1]):
            first = rows[m, r]
            a, i = divmod(first, n)
            touched_by[stratum[own[i]]] = first
            if model.rules[a] != ANY:
                for at in range(starts[i], starts[i + 1]):
                    touched_by[stratum[neighbors[at]]] = first
            for c in range(columns.shape[1]):
                second = columns[m, c]
                b, j = divmod(second, n)
                dependent = touched_by[stratum[own[j]]] == first
                if model.rules[b] != ANY:
                    for at in range(starts[j], starts[j + 1]):
                        dependent |= touched_by[stratum[neighbors[at]]] == first
                if dependent:  # in a fixed order, so that the matrix is symmetric to the last bit
                    joint[m, r, c] = _both(model, draws, min(first, second), max(first, second))
                else:
                    joint[m, r, c] = _times(chances[first], chances[second])
