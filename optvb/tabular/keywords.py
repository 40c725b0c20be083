"""The table of options as the keywords of a Python function, such as `effects` or `plan`."""

import inspect
import os
import textwrap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from designs.design import Design
from designs.errors import InputError, show
from designs.frames import is_frame
from designs.messages import Explained, Message, option
from optvb.bounds.bound import Bound
from optvb.errors import collected_advice, require_known, warn
from optvb.io.edges import graph_table
from optvb.io.registration import Registration
from optvb.io.table import Table
from optvb.tabular import values
from optvb.tabular.options import OPTIONS, TableRequest
from optvb.tabular.wording import as_keywords, keywords_of

_FILES: dict[str, Any] = {"design": Design, "bound": Bound}
"""The options that take an object in place of its file."""
_NAMED = ("exposure", "estimator", "objective", "scheduler")
"""The options that take an object in place of its name."""
_WITHOUT_FLAGS = ("constraints", "progress")
_INDEX = "index"
"""The name under which an unnamed pandas index is a column."""
_FIRST_CELLS = 20


@contextmanager
def in_keywords(command: str) -> Iterator[None]:
    """Reword the errors and advice from within, for a user of the command's Python function."""
    try:
        with collected_advice() as advice:
            yield
    except Explained as error:
        error.args = (as_keywords(error.message, command),)
        raise
    finally:
        _pass_on(advice, command)


def _pass_on(advice: list[Message], command: str) -> None:
    """No advice is given twice, nor again for the baseline."""
    given: list[str] = []
    for message in advice:
        if not message.endswith(tuple(given)):
            given.append(message)
            warn(as_keywords(message, command), kind=message.kind)


def as_request(command: str, data: Any, keywords: Mapping[str, Any]) -> TableRequest:
    """The request of a call.

    A keyword at its default counts as left out, unless it is `id` or may depart from a plan.
    """
    names = {keyword: name for name, keyword in keywords_of(command).items()} | {
        "client": "scheduler"
    }
    require_known(
        "effects" if command == "analyze" else command, keywords, [*names, *_WITHOUT_FLAGS]
    )
    given = {key: _with_flat_names(data, x) for key, x in keywords.items() if x is not None}
    chosen = {name: given.pop(name) for name in _WITHOUT_FLAGS if name in given}
    parsed = {
        names[keyword]: _parsed(names[keyword], keyword, value) for keyword, value in given.items()
    }
    chosen |= {
        name: value
        for name, value in parsed.items()
        if value != _default(name, command) or name == "id" or "plan" in parsed
    }
    if command == "analyze" and not {"outcome", "plan"} & set(chosen):
        raise InputError(f"The outcome is missing. Give {option('outcome', 'COL')}.")
    if isinstance(data, pd.DataFrame):
        data = _with_index(data, chosen, command)
    is_path = isinstance(data, str | os.PathLike)
    units = _read("data", values.FILE, data) if is_path else Table.from_frame(data)
    return TableRequest(frozenset(chosen), units, **chosen)


def _default(name: str, command: str) -> Any:
    return 0 if name == "seed" else OPTIONS[name].default_for(command)


def _parsed(name: str, keyword: str, value: Any) -> Any:
    """A keyword's value, checked and in the form that a request holds."""
    kind = OPTIONS[name].value
    if kind is values.FILE:
        return _source(name, value)
    if name in _NAMED and not isinstance(value, str):
        return value
    if name == "seed" and isinstance(value, np.random.Generator):
        return int(value.integers(2**32))
    if kind is values.CONTRASTS:
        return _contrasts(value)
    is_switch = isinstance(value, bool | np.bool_)
    if kind is values.SWITCH and not is_switch:
        raise InputError(f"{keyword} must be True or False, not {show(value)}.")
    is_listed = "list" in kind.python and isinstance(value, list | tuple | pd.Index)
    items = list(value) if is_listed else [value]
    if not all(map(pd.api.types.is_scalar, items)) or (is_switch and kind.metavar in ("N", "X")):
        remedy = " Add it to the data as a column, and give its name." * ("str" in kind.python)
        raise InputError(f"{keyword} must be {kind.python}, not {type(value).__name__}.{remedy}")
    if kind in (values.COLUMNS, values.COLUMN_LIST):
        return tuple(map(str, items))
    if kind is values.NAMES:
        return values.split(map(str, items))
    value = ",".join(map(str, items)) if "list" in kind.python else value
    return (
        OPTIONS[name].default
        if isinstance(value, str) and not value
        else _read(keyword, kind, value)
    )


def _read(keyword: str, kind: values.Value, value: Any) -> Any:
    try:
        return kind.read(value)
    except ValueError as error:
        raise InputError(f"{keyword} cannot be used: {error}") from None


def _contrasts(value: Any) -> tuple[Any, ...]:
    """From a pair of levels, a weight for each level, or a list of those."""
    is_listed = isinstance(value, list | tuple) and not any(map(np.isscalar, value))
    given = [dict(x) if isinstance(x, pd.Series) else x for x in (value if is_listed else [value])]
    if not all(
        isinstance(x, Mapping) or (isinstance(x, list | tuple) and len(x) == 2) for x in given
    ):
        raise InputError(
            f"contrast is {show(value)}. Give a pair (a, b) for the effect of a minus b, a mapping "
            "from level to weight, or a list of those."
        )
    return tuple(given)


def _source(name: str, value: Any) -> Any:
    """A file, or what would have been read from it."""
    if isinstance(value, str | os.PathLike):
        return _read(name, values.FILE, value)
    if name == "plan":
        if not isinstance(getattr(value, "registration", None), Registration):
            raise TypeError(
                f"plan must be a Plan or the path of a file, not {type(value).__name__}."
            )
        return values.Held(value.registration, "the given plan")
    if name in _FILES:
        if not isinstance(value, _FILES[name]):
            raise TypeError(
                f"{name} must be a {_FILES[name].__name__} or the path of a file, not "
                f"{type(value).__name__}."
            )
        return values.Held(value, f"the given {name}")
    if name == "edges" and not is_frame(value) and hasattr(value, "is_directed"):
        return graph_table(value)
    return Table.from_frame(value, f"The table of {'edges' if name == 'edges' else 'assignments'}")


def _with_index(data: pd.DataFrame, chosen: dict[str, Any], command: str) -> pd.DataFrame:
    """The frame with its index as a column, where that says who the rows are.

    The index becomes the option `id` if a design, bound or exposure is labelled by it, or if ids
    are needed and there is no column of them. A plan needs them to know its rows again.
    """
    if data.index.nlevels > 1 or (data.index.name is None and _INDEX in data):
        return data
    named = data.rename_axis(_INDEX) if data.index.name is None else data
    if "plan" in chosen:  # which knows whether its ids were the index
        return named
    is_kept = command == "plan" and _index_names_units(data, chosen)
    if "id" not in chosen and (is_kept or _index_identifies(data, chosen)):
        chosen["id"] = str(named.index.name)
        _warn_of_other_ids(data)
        return named
    return data if data.index.is_unique else named


def _warn_of_other_ids(data: pd.DataFrame) -> None:
    """Sorting or merging numbers a frame's rows afresh, while a column keeps the units' own ids."""
    index = data.index
    if index.name is not None or index.dtype.kind not in "iu" or not index.is_unique:
        return
    for name, column in data.items():
        # The first few cells rule out nearly every column.
        first = _as_numbers(column.iloc[:_FIRST_CELLS])
        if not (first.is_unique and (first.isin(index) | (first - 1).isin(index)).all()):
            continue
        ids = _as_numbers(column)
        shift = int(ids.min() == index.min() + 1)  # a graph counts from 0, and people from 1
        ids -= shift
        if ids.is_unique and ids.isin(index).all() and (ids != index).any():
            from_zero = f"data['id'] = data[{name!r}].astype(int) - 1"
            code = from_zero if shift else f"data.set_index({name!r})"
            warn(
                f"The rows are matched to the units by the data's index, but the column {name!r} "
                "numbers them in another order. If it holds the units' ids, the rows are "
                f"mismatched and the result is wrong: use {code}. If the index "
                "is right, give it a name, with data.rename_axis('id').",
                kind="rows_by_position",
            )
            return


def _as_numbers(column: pd.Series) -> pd.Index:
    """NaN where a cell is no number."""
    return pd.Index(pd.to_numeric(column.astype(str), errors="coerce").astype(float))


def _with_flat_names(data: Any, value: Any) -> Any:
    """A keyword's value, where a tuple that names one column under a MultiIndex is its text."""
    if not (isinstance(data, pd.DataFrame) and data.columns.nlevels > 1):
        return value
    if isinstance(value, list):
        return [_with_flat_names(data, item) for item in value]
    return str(value) if isinstance(value, tuple) and value in list(data.columns) else value


def _index_names_units(data: pd.DataFrame, chosen: dict[str, Any]) -> bool:
    """Whether the index is more than the rows' numbers, and nothing else tells the rows apart."""
    is_numbering = data.index.name is None and data.index.dtype.kind in "iu"
    has_others = "period" in chosen or any(str(name).lower() == "id" for name in data)
    return data.index.is_unique and not (is_numbering or has_others)


def _index_identifies(data: pd.DataFrame, chosen: dict[str, Any]) -> bool:
    has_ids = any(str(name).lower() == "id" for name in data)
    held = chosen.get("design") or chosen.get("bound")
    labels = getattr(chosen.get("exposure"), "labels", None)
    if isinstance(held, values.Held):
        labelled = held.value
        if isinstance(labelled, Bound):  # its labels may be those of its network
            experiment = labelled.problem.experiment_or_none
            labelled = experiment and experiment.estimand
        labels = labels if labelled is None or labelled.labels is None else labelled.labels
    elif held is not None:
        return False
    if labels is None:
        return not has_ids and "edges" in chosen
    if not has_ids or not data.index.isin(labels).all():
        return not has_ids
    ids = data[next(name for name in data if str(name).lower() == "id")]
    if ids.isin(labels).all() and (ids.to_numpy() != data.index.to_numpy()).any():
        raise InputError(
            f"The labels of {held or 'the given exposure'} fit both the data's index and its "
            f"column 'id', in different orders. Name the one that is meant with {option('id')}."
        )
    return True


def publish_keywords(function: Callable[..., Any], command: str, *described: str) -> None:
    """Show every option in the signature and the docstring, from the table of options.

    The function's own docstring has the options that are `described`.
    """
    parameters = [inspect.Parameter("data", inspect.Parameter.POSITIONAL_OR_KEYWORD)]
    lines = ["Other Parameters", "----------------"]
    for name, keyword in keywords_of(command).items():
        row = OPTIONS[name]
        default = None if _default(name, command) == () else _default(name, command)
        parameters += [inspect.Parameter(keyword, inspect.Parameter.KEYWORD_ONLY, default=default)]
        if name not in described:
            is_object = name in _FILES or name == "plan"
            kind = f"{name.title()} or path" if is_object else row.value.python
            usual = "optional" if default is None else f"default {default!r}"
            text = textwrap.wrap(as_keywords(row.help_for(command), command), 92)
            lines += [f"{keyword} : {kind}, {usual}", *(f"    {line}" for line in text)]
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    section = "\n".join([*lines, "", "Examples\n"])
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("Examples\n", section)
