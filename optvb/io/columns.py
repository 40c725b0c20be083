"""What the columns of a unit file mean."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from designs.arrays import Bools, Ints
from designs.errors import InputError, counted, listing
from designs.messages import as_flag
from optvb.advice.values import ARMS
from optvb.errors import warn
from optvb.io.spelling import TEXT, as_index, fold, plain, positions
from optvb.io.table import Table

_CONTROL = {"0", "false", "f", "no", "n", "control", "untreated", "placebo"}
_TREATED = {"1", "true", "t", "yes", "y", "treated", "treatment", "treat", "intervention"}
_MANY_CATEGORIES = 50


@dataclass(frozen=True)
class Arms:
    """A treatment column."""

    codes: Ints
    names: list[str]
    binary: bool
    """Whether the names plainly mean control and treated, which are then arms 0 and 1."""


def read_ids(units: Table, column: str) -> pd.Index:
    """The units' ids, kept as text."""
    units.require(column, f"Name the column of ids with {as_flag('id')}, or add one.")
    ids = units.text(column)
    if len(ids.unique()) < len(ids):
        row = ids.duplicated().idxmax()
        earlier = (ids == ids[row]).idxmax()
        raise InputError(
            f"{units.where(row)}: the id {ids[row]!r} is also on {units.noun} {earlier}. "
            "Give each unit one row and its own id."
        )
    return as_index(ids)


def find_ids(table: Table, column: str, ids: pd.Index, whose: str, remedy: str) -> Ints:
    """The position in `ids` of the id in each row. `whose` says where those come from."""
    names, known = table.text(column), pd.Series(ids.astype(str), dtype=TEXT)
    found = positions(names, known)
    if (inexact := found < 0).any():
        keys = plain(known).str.lower()
        keys = keys.mask(keys.duplicated(keep=False))
        found[inexact] = positions(plain(names[inexact]).str.lower(), keys)
    if (unknown := names[found < 0]).size:
        name = unknown.iloc[0]
        padded = known[known.str.lstrip("0") == name.lstrip("0")]
        if padded.size:
            remedy = (
                f"There is {padded.iloc[0]!r}. If a spreadsheet has dropped leading zeros, restore "
                "them, and keep the column as text."
            )
        raise InputError(
            f"{table.where(unknown.index[0])}: the {column} {name!r} is not an id in {whose} "
            f"({counted(len(unknown), f'such {table.noun}')} in all). {remedy}"
        )
    if inexact.any():
        first = inexact.argmax()
        warn(
            f"{table.where(names.index[first])}: the {column} {names.iloc[first]!r} is read as "
            f"{known[found[first]]!r} ({counted(int(inexact.sum()), 'such cell')}).",
            kind="respelt",
        )
    return found


def match_ids(units: Table, column: str, ids: pd.Index, whose: str) -> pd.Index:
    """The entry of `ids` that each row stands for. Every one must have exactly one row."""
    read_ids(units, column)
    found = find_ids(units, column, ids, whose, "Check that the files belong together.")
    rows = np.bincount(found, minlength=len(ids))
    if (rows != 1).any():
        fault, names = (
            ("several rows", ids[rows > 1]) if rows.max() > 1 else ("no row", ids[rows == 0])
        )
        raise InputError(
            f"{units.place} has {fault} for {counted(len(names), 'unit')} of {whose}: "
            f"{listing(names)}. Give each one row, even if its outcome is missing."
        )
    return ids[found]


def read_arms(units: Table, column: str) -> Arms:
    labels = units.text(column)
    if units.has_value_labels(column) or _treated(labels) is None:
        labels = units.labels(column)
    # Stata's value labels may mean nothing to us, while the codes behind them are 0 and 1.
    for spelling in (labels, units.text(column)):
        if (treated := _treated(spelling)) is not None:
            names = [
                next(iter(labels[~treated]), "control"),
                next(iter(labels[treated]), "treated"),
            ]
            if starts_with_control(names):
                ARMS.review(str(column), names)
                return Arms(treated.to_numpy(np.int64), names, True)
    codes, names = pd.factorize(labels, sort=True)
    return Arms(codes, list(names), False)


def find_arms(units: Table, column: str, names: Sequence[str], whose: str) -> Ints:
    """Each unit's position among arms that are known. 0/1 and yes/no stand for each other."""
    arms, known = read_arms(units, column), pd.Series(names, dtype=TEXT)
    found = positions(
        *(plain(each).str.lower() for each in (pd.Series(arms.names, dtype=TEXT), known))
    )
    if (found[arms.codes] >= 0).all():
        return found[arms.codes]
    if arms.binary and (treated := _treated(known)) is not None:
        return np.argsort(treated.to_numpy())[arms.codes]
    row = np.argmax(found[arms.codes] < 0)
    raise InputError(
        f"{units.where(units.rows[row])}: {column!r} is {arms.names[arms.codes[row]]!r}, but the "
        f"arms of {whose} are {listing(names)}. Recode it."
    )


def starts_with_control(names: Sequence[str]) -> bool:
    """False if the names plainly put treatment first, or control later."""
    first, *others = (fold(name) for name in names)
    return len(names) > 2 or not (first in _TREATED - {"1"} or others[0] in _CONTROL)


def read_mask(units: Table, column: str) -> Bools:
    values = units.numbers(column)
    if (bad := ~np.isin(values, (0, 1))).any() or not values.any():
        raise InputError(
            f"{units.where(units.rows[bad.argmax()])}: {column!r} must be 1/0, true/false or "
            "yes/no in every row, and true in some. Recode it."
        )
    return values == 1


def _treated(labels: pd.Series) -> pd.Series | None:
    """Who is treated, if one label plainly means treated and the other control."""
    codes, distinct = pd.factorize(labels)
    keys = plain(pd.Series(distinct)).str.lower().str.replace(r",0+$", "", regex=True)
    found = set(keys)
    if found - _TREATED - _CONTROL or len(found & _TREATED) > 1 or len(found & _CONTROL) > 1:
        return None
    return pd.Series(keys.isin(_TREATED).to_numpy(bool)[codes], labels.index)


def read_covariates(
    units: Table, names: Sequence[str], categorical: Sequence[str], ids: pd.Index
) -> pd.DataFrame:
    """Numbers, or labels where a column has no number or is listed in `categorical`."""
    columns = {}
    for name in dict.fromkeys([*names, *categorical]):
        if name not in categorical and not units.is_categorical(name):
            remedy = f" If the column holds categories, give {as_flag('categorical', name)}."
            columns[name] = units.numbers(name, remedy)
            continue
        labels = units.labels(name, complete=False)
        count = labels.nunique()
        if name not in categorical and count > max(_MANY_CATEGORIES, len(ids) / 2):
            raise InputError(
                f"{units.place}: {name!r} is text with {count:,} values in {len(ids):,} rows. "
                f"Recode it as numbers, or give {as_flag('categorical', name)} if each is a "
                "category."
            )
        columns[name] = labels.to_numpy(object, na_value=None)
    return pd.DataFrame(columns, ids)
