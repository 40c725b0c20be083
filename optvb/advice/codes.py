"""Find the codes for "no answer" among a column's quantities, such as 99 among scores of 1 to 5.

A value is suspected only if it looks like a code, and the other values give no reason to expect it.
There are three kinds of evidence: it lies beyond their tail, it is negative where nothing else is,
or it is a lone heap among them. `python -m benchmarks.codes` measures the false alarms.
"""

import numpy as np

from designs.arrays import Floats, Ints

_POWERS = 10.0 ** np.arange(2, 11)
_NINES = _POWERS - 1
_LARGE = np.concatenate(
    [
        (_POWERS[:, None] - np.arange(1, 5)).ravel(),  # 96 to 99, 996 to 999, ...
        (_NINES[:, None] / 9 * [6, 7, 8]).ravel(),  # 66, 77, 88, 666, ...
        (_NINES[1:, None] / [10, 100]).ravel(),  # 99.9, 999.99, ...
        [255, 32_767, 65_535, 2**31 - 1, 2**32 - 1, 2.0**63, 2.0**64],  # the largest of a type
    ]
)
_LARGE = _LARGE[_LARGE > 10]
_PLAIN = np.concatenate([_LARGE, -_LARGE, -_POWERS, [-9, -8, -7, -128, -32_768, -(2**31)]])
"""Codes that an honest column seldom ends on."""
_SMALL = np.array([7, 8, 9, -1, -2, -3, -4, -5, -6])
"""Codes that it often ends on, which need more evidence."""
_HEAPS = np.concatenate([_NINES, -_NINES, [-9]])

_UNLIKELY = 0.1
_VERY_UNLIKELY = 0.01
_GAP = 0.25
"""A code that lies closer to the others than this share of their range would do little harm."""
_TAIL = 20
"""The weight of a tail is judged from so many values."""
_MOST_CODES = 6
_FEWEST = 8
_SAMPLE = 20_000


def likely_codes(values: Floats) -> Floats:
    """The distinct values that are more likely codes than quantities. NaN is ignored."""
    if not (finite := np.isfinite(values)).all():
        values = values[finite]
    if len(values) < _FEWEST:
        return np.empty(0)
    if len(values) > _SAMPLE:  # sorting is slow, so a sample with both ends is searched first
        sample = np.r_[values[:: -(-len(values) // _SAMPLE)], values.min(), values.max()]
        if not len(_search(sample)):
            return np.empty(0)
    return _search(values)


def wrapped_bits(values: Floats) -> int | None:
    """The width of an unsigned type, if negative numbers seem to have wrapped around in it.

    The values then lie near both ends of the type's range, and never between.
    """
    top = np.fmax.reduce(values, initial=0)
    for bits in (8, 16, 32):
        limit = 2**bits
        if limit - max(1, limit / 1000) <= top < limit:
            known = values[np.isfinite(values)]
            is_high = known > limit * 3 / 4
            is_low = (known >= 0) & (known < limit / 4)
            is_split = is_low.any() and (is_low | is_high).all() and not (known % 1).any()
            return bits if is_split and np.ptp(known[is_high]) else None
    return None


def _search(values: Floats) -> Floats:
    distinct, counts = np.unique(values, return_counts=True)
    found = [_heaps(distinct, counts)]
    if _is_among(distinct[[0, -1]], np.r_[_PLAIN, _SMALL]).any():
        # Codes at one end stretch the range, and so can hide those at the other.
        for sign in (1, -1, 1):
            left = ~np.isin(distinct, np.concatenate(found))
            found.append(_beyond_tail(distinct[left], counts[left], sign))
            if sign == -1:
                found.append(_only_negatives(distinct[left], counts[left]))
    codes = np.unique(np.concatenate(found))
    return codes[codes < 0] if _are_prices(distinct, counts, codes) else codes


def _is_among(values: Floats, codes: Floats) -> np.ndarray:
    """Also as 32 bits store them."""
    return np.isin(values, np.r_[codes, codes[codes % 1 != 0].astype(np.float32)])


def _beyond_tail(distinct: Floats, counts: Ints, sign: int) -> Floats:
    """The codes at the upper end, or at the lower, that a gap parts from the other values."""
    distinct = distinct[::sign]
    counts = counts[::sign]
    found = np.empty(0)
    for start in range(len(distinct) - 1, max(len(distinct) - 1 - _MOST_CODES, 1), -1):
        codes = distinct[start:]
        if not _is_among(codes, np.r_[_PLAIN, _SMALL]).all() or (sign * codes < 0).any():
            break
        number = counts[start:].sum()
        chance = _chance_of_gap(sign * distinct[: start + 1], counts[:start], number)
        if _is_among(codes[:1], _PLAIN).all():
            span = abs(distinct[start - 1] - distinct[0])
            is_apart = chance < _UNLIKELY and abs(codes[0] - distinct[start - 1]) > _GAP * span
        else:  # a scale such as −2, −1, 1, 2 may leave out its middle
            is_apart = chance < _VERY_UNLIKELY and number > 1 and distinct[0] != -distinct[-1]
        found = codes if is_apart else found
    return found


def _chance_of_gap(distinct: Floats, counts: Ints, number: int) -> float:
    """The chance that `number` values past the others would all reach as far as the last one.

    The others' tail is taken as Pareto's, the heaviest in common use, with Hill's estimate of its
    index and that estimate's error. They may be rounded as coarsely as their last step suggests,
    and the last value may stand for all that are larger.
    """
    step = distinct[-2] - distinct[-3]
    heights = distinct - distinct[0] + min(step, distinct[1] - distinct[0])
    gap = np.log(heights[-1] / (heights[-2] + step))
    if gap <= 0:
        return 1.0
    # Zeros, or whatever else the column starts from, say nothing about its tail.
    size = min(np.clip(counts[-1], _TAIL, 5 * _TAIL), max(counts[1:].sum() - 1, 1))
    last = slice(-size - 1, None)
    top = np.repeat(heights[:-1][last], np.minimum(counts[last], size + 1))[last]
    excess = np.log((top[1:] + step / 2) / top[0]).sum() + number * np.log(heights[-1] / top[0])
    return float((1 + number * gap / excess) ** -size)


def _only_negatives(distinct: Floats, counts: Ints) -> Floats:
    """Negative codes in a column whose values are otherwise never negative."""
    negative = distinct < 0
    codes = distinct[negative]
    others = distinct[~negative]
    if not len(codes) or len(others) < 2 or not _is_among(codes, np.r_[_PLAIN, _SMALL]).all():
        return np.empty(0)
    if codes[-1] <= -7 and others[0] - codes[-1] >= np.ptp(others) / 2:
        return codes
    is_common = counts[negative].sum() >= 3
    # A scale that starts at 1 or ends on 10 or 100 does not reach below zero.
    is_scale = others[0] == 1 or (others[-1] in (10, 100) and counts[-1] >= 3 and len(codes) == 1)
    if is_common and is_scale and len(codes) < min(len(others) / 2, 4) and not (others % 1).any():
        return codes
    if len(others) < 10:
        return np.empty(0)
    # Whole numbers that thin out as they pass zero are a tail, and no codes.
    starts_at_zero = counts[distinct == 0].sum() > max(2 * counts[negative].sum(), counts.sum() / 5)
    reaches_zero = np.isin([0, 1], distinct).any() and not starts_at_zero
    if is_common and not reaches_zero:
        return codes
    return codes[codes < -10]


def _heaps(distinct: Floats, counts: Ints) -> Floats:
    """Codes within the range of the other values, but far more common than any near them."""
    found = []
    for position in np.flatnonzero(np.isin(distinct, _HEAPS) & (counts >= _FEWEST)):
        below = counts[max(position - _TAIL, 0) : position]
        above = counts[position + 1 : position + 1 + _TAIL]
        near = np.r_[below, above]
        is_inside = min(len(below), len(above)) >= 3 and len(near) >= _TAIL
        if is_inside and counts[position] >= 5 * near.max():
            found.append(distinct[position])
    return np.array(found)


def _are_prices(distinct: Floats, counts: Ints, codes: Floats) -> bool:
    """Whether the other positive values mostly end in 9 too, as 19, 49 and 9.99 do."""
    others = (distinct > 0) & ~np.isin(distinct, codes)
    if not len(codes) or not others.any():
        return False
    cents = np.round(100 * distinct[others])
    like_prices = (cents % 1000 == 900) | (cents % 100 == 99) | (cents % 100 == 90)
    return bool(counts[others][like_prices].sum() >= counts[others].sum() / 2)
