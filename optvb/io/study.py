"""Read a study file: the TOML description of a batch of audits."""

import importlib.util
import re
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

import designs
from designs.errors import InputError, listing, warn
from designs.inputs import as_choice, as_count, as_positive
from designs.sweep import FEWEST_DRAWS
from optvb.admissibility import catalogue
from optvb.catalogue import DESIGNS, EXPOSURES
from optvb.estimators.estimand import as_contrast
from optvb.estimators.linear import as_estimator
from optvb.io.decoding import decode, read_bytes
from optvb.io.spelling import fold, suggestion

_OPTIONS = ("draws", "bandwidth", "max_calls", "tolerance", "time_limit")
_LEAST = {"draws": FEWEST_DRAWS, "max_calls": 1}
# Outside strings: what comes along with text that is copied from a web page, a chat or a document.
_PASTED = re.compile(
    r"""("(?:\\.|[^"\\\n])*"|'[^'\n]*')|[“„]([^“”"\n]*)[”“]|^```\w*$|[\xa0\u200b\u3000]""",
    re.MULTILINE,
)
_TYPES = {name.replace("-", "_"): entry for name, entry in DESIGNS.items() if entry.study}
_SETTINGS = tuple(dict.fromkeys(entry.setting for entry in EXPOSURES.values()))
_GRAPHS: dict[str, Callable[[int], nx.Graph]] = {
    "ring": nx.cycle_graph,
    "path": nx.path_graph,
    "small_world": lambda n: nx.watts_strogatz_graph(n, 4, 0.2, seed=1),
}


class _KeyError(InputError):
    """A mistake that already names its key."""


def read_study(path: Path, encoding: str | None = None) -> dict[str, Any]:
    """The arguments of `audit_batch`, or an error that names the key at fault."""
    text, guessed = decode(read_bytes(path), path, encoding)
    try:
        study = _with_plain_keys(tomllib.loads(_PASTED.sub(_as_typed, text)))
        if guessed and not str(study).isascii():
            warn(
                f"{path} is not UTF-8, and is read as Windows-1252. If its labels come out wrong, "
                "name its code page with --encoding.",
                kind="encoding_guessed",
            )
        return _arguments(study, path.parent)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    except _KeyError as error:
        raise InputError(f"{path}: " + error.message) from None


def _as_typed(found: re.Match[str]) -> str:
    string, in_curly_quotes = found.groups()
    return string or (" " if in_curly_quotes is None else f'"{in_curly_quotes}"')


def _with_plain_keys(value: Any, parent: str = "") -> Any:
    """Keys in lower case, unless they are the user's labels or two would become one."""
    if not isinstance(value, dict):
        return value
    if parent in ("designs", "exposures"):
        return {label: _with_plain_keys(table) for label, table in value.items()}
    folded = list(map(fold, value))
    return {
        fold(key) if folded.count(fold(key)) == 1 else key: _with_plain_keys(item, fold(key))
        for key, item in value.items()
    }


@contextmanager
def _at(key: str) -> Iterator[None]:
    try:
        yield
    except _KeyError:
        raise
    except (ValueError, TypeError, OverflowError) as error:
        raise _KeyError(f"{key}: {error}") from None


def _table(
    value: Any, key: str, allowed: tuple[str, ...] | None = None, required: tuple[str, ...] = ()
) -> dict[str, Any]:
    prefix = f"{key}." if key else ""
    if not isinstance(value, dict):
        raise _KeyError(f"{key} must be a table, as in [{key}].")
    for name in value:
        if allowed is not None and name not in allowed:
            hint = suggestion(name, allowed).strip() or f"The keys are {listing(allowed)}."
            raise _KeyError(f"{prefix}{name} is not a known key. {hint}")
    if missing := [name for name in required if name not in value or value[name] in ([], {})]:
        raise _KeyError(f"{prefix}{missing[0]} is missing or empty. Add it.")
    return value


def _keyword(value: Any) -> Any:
    return fold(value).removesuffix(".") if isinstance(value, str) else value


def _arguments(study: dict[str, Any], folder: Path) -> dict[str, Any]:
    required = ("designs", "variance_estimators")
    _table(study, "", (*required, "exposures", "estimators", "seed", *_OPTIONS), required)
    arguments: dict[str, Any] = {}
    for name in (name for name in (*_OPTIONS, "seed") if name in study):
        with _at(name):
            value: float
            if name == "tolerance":
                value = as_positive(study[name], "It", 1)
            elif name == "time_limit":
                value = as_positive(study[name], "It")
            else:
                value = as_count(study[name], "It", _LEAST.get(name, 0))
            arguments["rng" if name == "seed" else name] = value
    tables = _table(study["designs"], "designs").items()
    arguments["designs"] = {label: _design(table, f"designs.{label}") for label, table in tables}
    if "exposures" in study:
        tables = _table(study["exposures"], "exposures").items()
        arguments["exposures"] = {label: _exposure(t, f"exposures.{label}") for label, t in tables}
    known: dict[str, Callable[[Any], object]] = {
        "estimators": as_estimator,
        "variance_estimators": catalogue.as_name,
    }
    for key in (key for key in known if key in study):
        with _at(key):
            if not isinstance(study[key], list):
                raise TypeError("It must be a list of names.")
            arguments[key] = {}
            for name in study[key]:
                own = isinstance(name, str) and ".py:" in name
                name = name if own else _keyword(name)
                arguments[key][str(name)] = _function(folder, name) if own else name
                if not own:
                    known[key](name)
    return arguments


def _design(table: Any, key: str) -> designs.Design:
    with _at(f"{key}.type"):
        kind = _keyword(_table(table, key, required=("type",))["type"])
        entry = _TYPES[as_choice(kind, "type", tuple(_TYPES))]
    required, optional = (tuple(keys.split()) for keys in str(entry.study).split(";"))
    _table(table, key, ("type", *required, *optional), required)
    with _at(key):
        leading = [_argument(name, table[name], f"{key}.{name}") for name in required]
        keywords = {name: table[name] for name in optional if name in table}
        for name, value in keywords.items():
            if "sizes" in table and np.ndim(value) > (name == "arm_sizes"):
                if len(value) != len(table["sizes"]):
                    raise _KeyError(f"{key}.{name} must have one entry for each of sizes.")
                keywords[name] = dict(enumerate(value, 1))
        return getattr(designs, entry.maker)(*leading, **keywords)


def _argument(name: str, value: Any, key: str) -> Any:
    """A study counts the units of each group, where a design takes a label for each unit."""
    if name == "sizes":
        with _at(key):
            sizes = [as_count(size, "Each size", 1) for size in value]
        return np.repeat(np.arange(1, len(sizes) + 1), sizes)
    if name in ("pairs", "periods"):
        return np.arange(as_count(value, name, 1)).repeat(2 if name == "pairs" else 1)
    return _design(value, key) if name == "design" else value


def _exposure(table: Any, key: str) -> dict[str, Any]:
    _table(table, key, ("type", "graph", "edges", *_SETTINGS, "contrast", "drop_unexposable"))
    if not isinstance(drop := table.get("drop_unexposable", False), bool):
        raise _KeyError(f"{key}.drop_unexposable must be true or false.")
    estimand = {"contrast": table.get("contrast"), "units": "exposable" if drop else None}
    for rivals in (("graph", "edges", "carryover"), _SETTINGS):
        if len(given := [name for name in rivals if name in table]) > 1:
            raise _KeyError(f"{key} has both {given[0]} and {given[1]}. Keep one.")
    over = next((name for name in ("graph", "edges", "carryover") if name in table), None)
    if over is None:
        if given or "type" in table:
            raise _KeyError(f"{key}.{[*given, 'type'][0]} needs a network. Add graph or edges.")
        with _at(f"{key}.contrast"):
            arms = table.get("contrast", [1, 0])
            if not isinstance(arms, list) or len({as_count(arm, "An arm") for arm in arms}) != 2:
                raise InputError("Without a network it must be two arms, as in [2, 0].")
        return estimand
    fitting = tuple(
        name
        for name, entry in EXPOSURES.items()
        if set(given) <= {entry.setting} and (entry.over == "carryover") == (over == "carryover")
    )
    with _at(f"{key}.type"):
        entry = EXPOSURES[as_choice(_keyword(table.get("type", fitting[0])), "type", fitting)]
    keywords = {"lags" if name == "carryover" else name: table[name] for name in given}
    mapping = partial(getattr(designs, entry.maker), **keywords)
    with _at(f"{key}.{entry.setting}"):
        smallest = [[0]] if over != "carryover" else np.arange(as_count(table[over], "It") + 1)
        levels = mapping(smallest).levels
    with _at(f"{key}.contrast"):
        as_contrast(estimand["contrast"], levels, own_arm=False)
    make: Callable[[int], Any] = np.arange
    with _at(f"{key}.{over}"):
        if over == "graph":
            make = _GRAPHS[as_choice(_keyword(table["graph"]), "graph", tuple(_GRAPHS))]
        elif over == "edges":
            edges = [(as_count(i, "A unit"), as_count(j, "A unit")) for i, j in table["edges"]]
            make = partial(_from_edges, edges)
    return estimand | {"exposure": lambda n: mapping(make(n))}


def _from_edges(edges: list[tuple[int, int]], n: int) -> nx.DiGraph:
    graph = nx.empty_graph(n, create_using=nx.DiGraph)
    graph.add_edges_from(edges)
    return graph


def _function(folder: Path, reference: str) -> Callable[..., Any]:
    """The function that "file.py:name" names. The file is run."""
    file, _, name = reference.rpartition(":")
    spec = importlib.util.spec_from_file_location(f"optvb_study_{Path(file).stem}", folder / file)
    assert spec is not None
    assert spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise InputError(f"{file} could not be run ({type(error).__name__}: {error}).") from None
    if not callable(function := getattr(module, name, None)):
        raise InputError(f"{file} has no function {name!r}.")
    return function
