"""`optvb analyze` for a data frame: the table of options as the keywords of a Python function."""

import inspect
import os
import textwrap
from collections.abc import Mapping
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
from optvb.io.table import Table
from optvb.tabular import values
from optvb.tabular.analysis import analyze_table
from optvb.tabular.options import OPTIONS, TableRequest
from optvb.tabular.report import Effects
from optvb.tabular.wording import KEYWORDS, as_keywords

_FILES: dict[str, Any] = {"design": Design, "bound": Bound}
"""The options that take an object in place of its file."""
_NAMED = ("exposure", "estimator", "objective", "scheduler")
"""The options that take an object in place of its name."""
_WITHOUT_FLAGS = ("constraints", "progress")
_INDEX = "index"
"""The name under which an unnamed pandas index is a column."""


def effects(data: Any, *, outcome: Any, treatment: Any = None, **options: Any) -> Effects:
    """Estimate the effects of a randomized experiment from its table.

    This is `optvb analyze` for a data frame, with the same checks, advice and numbers. Unless `p`,
    `design` or `bound` says otherwise, the design is taken to be complete randomization with the
    observed arm sizes, within `block` and over `cluster` where those are given.

    Parameters
    ----------
    data : data frame or path
        A pandas, Polars or Arrow table with a row for each unit, or a file that holds one.
    outcome : str or list of str
        The columns of outcomes.
    treatment : str
        The column of assigned arms. A `design` file makes it needless.
    **options
        Each flag of `optvb analyze`, with underscores: `block="school"`, `cluster="class"`,
        `contrast=("small", "regular")`, and so on. `--seed` is `rng` and `--jobs` is `n_jobs`.
        `edges` also takes a data frame or a NetworkX graph, and `contrast` a mapping from level to
        weight. `design`, `bound`, `exposure`, `estimator` and `objective` also take objects.
        `constraints`, `progress` and `client` are as in `optimize`.

    Returns
    -------
    Effects
        It prints as the command does, and its `tidy()` has a row for each estimate.

    Examples
    --------
    >>> import pandas as pd
    >>> import optvb
    >>> data = pd.DataFrame({"treated": [0, 1] * 30, "score": [1, 4, 2, 3, 3, 5] * 10})
    >>> found = optvb.effects(data, outcome="score", treatment="treated")
    >>> round(found.estimate, 3), round(found.std_error, 3)
    (2.0, 0.214)
    """
    try:
        with collected_advice() as advice:
            given = {"outcome": outcome, "treatment": treatment, **options}
            return Effects(analyze_table(_as_request(data, given)))
    except Explained as error:
        error.args = (as_keywords(error.message),)
        raise
    finally:
        _pass_on(advice)


def _pass_on(advice: list[Message]) -> None:
    """Warn in the keywords of `effects`. No advice is given twice, nor again for the baseline."""
    given: list[str] = []
    for message in advice:
        if not message.endswith(tuple(given)):
            given.append(message)
            warn(as_keywords(message), kind=message.kind)


def _as_request(data: Any, keywords: Mapping[str, Any]) -> TableRequest:
    """The request of a call. A keyword at its default counts as left out, except for `id`."""
    names = {keyword: name for name, keyword in KEYWORDS.items()} | {"client": "scheduler"}
    require_known("effects", keywords, [*names, *_WITHOUT_FLAGS])
    given = {keyword: value for keyword, value in keywords.items() if value is not None}
    chosen = {name: given.pop(name) for name in _WITHOUT_FLAGS if name in given}
    parsed = {names[keyword]: _parsed(names[keyword], value) for keyword, value in given.items()}
    chosen |= {
        name: value for name, value in parsed.items() if value != _default(name) or name == "id"
    }
    if "outcome" not in chosen:
        raise InputError(f"The outcome is missing. Give {option('outcome', 'COL')}.")
    if isinstance(data, pd.DataFrame):
        data = _with_index(data, chosen)
    is_path = isinstance(data, str | os.PathLike)
    units = _read("data", values.FILE, data) if is_path else Table.from_frame(data)
    return TableRequest(frozenset(chosen), units, **chosen)


def _default(name: str) -> Any:
    return 0 if name == "seed" else OPTIONS[name].default


def _parsed(name: str, value: Any) -> Any:
    """A keyword's value, checked and in the form that a request holds."""
    kind = OPTIONS[name].value
    keyword = KEYWORDS[name]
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
    value = ",".join(map(str, items)) if "list" in kind.python else value
    return _default(name) if isinstance(value, str) and not value else _read(keyword, kind, value)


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


def _with_index(data: pd.DataFrame, chosen: dict[str, Any]) -> pd.DataFrame:
    """The frame with its index as a column, where that says who the rows are.

    The index becomes the option `id` if a design, bound or exposure is labelled by it, or if ids
    are needed and there is no column of them.
    """
    if data.index.nlevels > 1 or (data.index.name is None and _INDEX in data):
        return data
    named = data.rename_axis(_INDEX) if data.index.name is None else data
    if "id" not in chosen and _index_identifies(data, chosen):
        chosen["id"] = str(named.index.name)
        return named
    return data if data.index.is_unique else named


def _index_identifies(data: pd.DataFrame, chosen: dict[str, Any]) -> bool:
    has_ids = any(str(name).lower() == "id" for name in data)
    held = chosen.get("design") or chosen.get("bound")
    labels = getattr(chosen.get("exposure"), "labels", None)
    if isinstance(held, values.Held):
        design = held.value.problem.design if isinstance(held.value, Bound) else held.value
        labels = labels if design is None or design.labels is None else design.labels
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


def _publish_keywords() -> None:
    """Show every option in the signature and the docstring, from the table of options."""
    parameters = [inspect.Parameter("data", inspect.Parameter.POSITIONAL_OR_KEYWORD)]
    lines = ["Other Parameters", "----------------"]
    for name, keyword in KEYWORDS.items():
        row = OPTIONS[name]
        default = None if _default(name) == () else _default(name)
        shown = inspect.Parameter.empty if name == "outcome" else default
        parameters += [inspect.Parameter(keyword, inspect.Parameter.KEYWORD_ONLY, default=shown)]
        if name not in ("outcome", "treatment"):
            kind = f"{_FILES[name].__name__} or path" if name in _FILES else row.value.python
            usual = "optional" if default is None else f"default {default!r}"
            text = textwrap.wrap(as_keywords(row.help_for("analyze")), 92)
            lines += [f"{keyword} : {kind}, {usual}", *(f"    {line}" for line in text)]
    effects.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    section = "\n".join([*lines, "", "Examples\n"])
    effects.__doc__ = inspect.cleandoc(effects.__doc__ or "").replace("Examples\n", section)


_publish_keywords()
