"""Turn what users pass into clean arrays, matching by label wherever there are labels."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Array, Floats, Ints
from designs.errors import InputError, counted, listing, show
from designs.frames import as_array, as_pandas, is_foreign, is_frame
from designs.memory import require_memory
from designs.messages import option
from designs.precision import warn_if_rounded


def as_count(value: Any, name: str, minimum: int = 0) -> int:
    """A whole number of at least `minimum`."""
    whole = isinstance(value, Real) and not isinstance(value, bool)
    whole = whole and abs(value) < sys.float_info.max and float(value).is_integer()
    if not whole or value < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {show(value)}.")
    return int(value)


def as_length(value: Any, name: str, minimum: int = 0) -> int:
    """A count of periods, which must fit in the integers that periods are computed in."""
    if (length := as_count(value, name, minimum)) > 1e18:
        raise InputError(f"{name} is {length:.3g}, more periods than any experiment has. Lower it.")
    return length


def as_draws(value: Any, minimum: int = 1) -> int:
    """A number of random draws, if there is room to keep a few numbers for each."""
    draws = as_count(value, "draws", minimum)
    require_memory(16.0 * draws, f"Making {draws:,.15g} draws", f"Lower {option('draws')}.")
    return draws


def as_positive(value: Any, name: str, most: float = math.inf) -> float:
    """A number above zero."""
    if not isinstance(value, Real) or not 0 < float(value) <= most:
        limit = "" if math.isinf(most) else f" and at most {most:g}"
        raise InputError(f"{name} must be a number above 0{limit}, not {show(value)}.")
    return float(value)


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """One of a few names."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {show(value)}. Choose from {listing(choices)}.")
    return value


def labels_of(values: object) -> pd.Index | None:
    """The unit labels that a Series, DataFrame or mapping carries."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.index
    return pd.Index(list(values), tupleize_cols=False) if isinstance(values, Mapping) else None


def shared_labels(**inputs: pd.Index | None) -> pd.Index | None:
    """The labels of several inputs that have no outside order to follow, so must agree."""
    found = {name: index for name, index in inputs.items() if index is not None}
    first = next(iter(found.values()), None)
    if not all(index.equals(first) for index in found.values()):
        raise InputError(
            f"{' and '.join(found)} are labelled differently or in different orders, and the "
            "design has no unit labels that say which order is meant. Give them one index, with "
            ".reindex(), in the order of the design's units."
        )
    return first


def unit_names(labels: pd.Index | None, positions: Array) -> list[object]:
    """What to call some units in a message: their labels, or else their positions."""
    return list(positions if labels is None else labels[positions])


def match_labels(given: pd.Index, wanted: pd.Index, name: str, noun: str = "unit") -> Ints:
    """The position in `given` of each label in `wanted`; both must hold the same labels."""
    if given.equals(wanted):
        return np.arange(len(wanted))
    remedy = f"Label it by {noun}, or pass a plain array that is already in order."
    for index in (given, wanted):
        if index.has_duplicates:
            repeated = listing(index[index.duplicated()].unique())
            raise InputError(f"{name} cannot be matched: the labels {repeated} repeat. {remedy}")
    positions = given.get_indexer(wanted)
    if (positions < 0).any():
        missing = listing(wanted[positions < 0])
        raise InputError(f"{name} has no entry for {noun} {missing}. {remedy}")
    if len(given) > len(wanted):
        extra = listing(given[~given.isin(wanted)])
        raise InputError(f"{name} has entries for {extra}, which match no {noun}. {remedy}")
    return positions


def as_column(
    values: Any, name: str, n: int | None = None, labels: pd.Index | None = None
) -> Array:
    """One value per unit, reordered to `labels` if `values` carries labels too."""
    given = labels_of(values)
    if isinstance(values, Mapping):
        values = list(values.values())
    if isinstance(values, list | tuple):
        values = pd.Series(values, dtype=None if values else float)  # keeps 1 and "1" apart
    column = as_array(values, name)
    if column.ndim != 1 or not len(column):
        raise InputError(f"{name} must hold one value per unit, but has shape {column.shape}.")
    if given is not None and labels is not None:
        return column[match_labels(given, labels, name)]
    if n is not None and len(column) != n:
        raise InputError(
            f"{name} has {counted(len(column), 'value')}, but there are {counted(n, 'unit')}. "
            "Give one value per unit."
        )
    return column


def in_order(answer: Any, labels: pd.Index | None, name: str) -> Any:
    """What a user's function returned for an array of units, put back in order if it is labelled.

    Without unit labels, an index of the positions 0, ..., n − 1 is followed, and any other is not.
    """
    if (given := labels_of(answer)) is None:
        return answer
    positions = pd.RangeIndex(len(given))
    if labels is None or (given.equals(positions) and not given.isin(labels).all()):
        labels = positions if positions.isin(given).all() else given
    return as_column(answer, name, labels=labels)


def by_arm(values: Any, name: str) -> Any:
    """A Series, mapping or DataFrame over arms, in the order of the arms if those label it."""
    values = pd.Series(values) if isinstance(values, Mapping) else values
    if is_frame(values) and is_foreign(values):  # its columns' names are text, even if numbers
        frame = as_pandas(values, name)
        is_numbered = set(frame) == set(map(str, range(frame.shape[1])))
        values = frame.rename(columns=int) if is_numbered else frame.to_numpy()
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    arms = list(values.axes[-1])
    if set(arms) != set(range(len(arms))):
        raise InputError(
            f"{name} is labelled {listing(arms)}, but arms are numbered 0, 1, ... Label it so, or "
            "pass a plain list or array from arm 0 up."
        )
    return values.to_numpy()[..., np.argsort(arms)]


def as_floats(values: Any, name: str) -> Floats:
    """A fresh array of real numbers, with NaN where a value is missing."""
    try:
        array = as_array(values, name)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        return (np.where(pd.isna(array), np.nan, array) if array.dtype == object else array).astype(
            float
        )
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers only: {error}.") from None


def as_arms(values: Array, name: str, labels: pd.Index | None = None) -> Ints:
    """Arm numbers 0, 1, 2, ... from integers, Booleans or whole floats. Units are the last axis."""
    if values.dtype.kind in "biu" and values.min(initial=0) >= 0:
        return values.astype(np.int64)
    if values.dtype.kind in "biuf":
        numbers = values.astype(float)
    else:
        flat = [float(x) if isinstance(x, Real | np.bool_) else np.nan for x in values.ravel()]
        numbers = np.reshape(flat, values.shape)
    bad = ~np.isfinite(numbers) | (numbers < 0) | (numbers != np.floor(numbers))
    if bad.any():
        where = np.argwhere(bad)[0]
        raise InputError(
            f"{name} has {show(values[tuple(where)])} for unit "
            f"{listing(unit_names(labels, where[-1:]))}. Code each unit's arm as 0 (control), "
            "1 (treated), 2, ..., with none missing."
        )
    return numbers.astype(np.int64)


def joint_codes(*columns: Array) -> Ints:
    """Numbers from 0 up, in order of appearance, that are equal where all columns are."""
    codes = pd.factorize(columns[0], use_na_sentinel=False)[0]
    for column in columns[1:]:
        more, values = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(values) + more)[0] if len(values) > 1 else codes
    return codes


@dataclass(frozen=True)
class Groups:
    """A partition of the units into labelled blocks or clusters."""

    codes: Ints
    """Each unit's group, as a position in `names`."""
    names: pd.Index

    @classmethod
    def parse(cls, values: Any, name: str, labels: pd.Index | None = None) -> "Groups":
        codes, names = pd.factorize(as_column(values, name, labels=labels))
        if names.dtype.kind in "iuf":  # the reader of tables has judged those that are text
            warn_if_rounded(names, name)
        if (codes < 0).any():
            units = unit_names(
                labels_of(values) if labels is None else labels, np.where(codes < 0)[0]
            )
            raise InputError(
                f"{name} is missing for unit {listing(units)}. Give every unit a label."
            )
        return cls(
            codes, pd.Index(list(names) if names.dtype == object else names, tupleize_cols=False)
        )

    @property
    def sizes(self) -> Ints:
        return np.bincount(self.codes)

    @property
    def per_unit(self) -> Array:
        return self.names.to_numpy()[self.codes]

    @property
    def first_members(self) -> Ints:
        first = np.full(len(self.names), len(self.codes))
        np.minimum.at(first, self.codes, np.arange(len(self.codes)))
        return first

    def first_mixed(self, values: Array) -> str | None:
        """The name of the first group in which `values` varies, if there is one."""
        mixed = np.flatnonzero(values != values[self.first_members][self.codes])
        return show(self.names[self.codes[mixed[0]]]) if mixed.size else None

    def count_arms(self, assignment: Ints, arms: int) -> Ints:
        """A table of groups by arms."""
        cells = np.bincount(self.codes * arms + assignment, minlength=len(self.names) * arms)
        return cells.reshape(-1, arms)
