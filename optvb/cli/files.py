"""The files that a request names."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import optvb
from designs.errors import InputError
from optvb.cli.options import split
from optvb.cli.request import Request
from optvb.io.atomic import require_regular
from optvb.io.columns import read_covariates
from optvb.io.edges import ENDS
from optvb.io.table import Table

_MARKS = {"point": ".", "comma": ",", None: None}


def open_table(request: Request, path: Path, expected: Sequence[str], sheet: str | None) -> Table:
    decimal = _MARKS[request.decimal]
    return Table.read(path, expected, encoding=request.encoding, decimal=decimal, sheet=sheet)


def open_units(request: Request) -> Table:
    assert request.units is not None
    single = [request.id, request.treatment, request.block, request.cluster, request.subset]
    several = [*request.covariates, *request.categorical, *request.outcome, *split(request.outcome)]
    return open_table(request, request.units, [*filter(None, single), *several], request.sheet)


def open_edges(request: Request) -> Table:
    if request.edges is None:
        raise InputError("This design needs its graph. Give --edges FILE.")
    edges = open_table(request, request.edges, ENDS, request.edge_sheet)
    for end in ENDS:
        edges.require(end, "Head them source and target: a source is exposed to its target.")
    return edges


def outcome_columns(request: Request, table: Table) -> tuple[str, ...]:
    """The names in --outcome, unless a column has the whole of it, commas and all, as its name."""
    (text,) = request.outcome
    return (text,) if table.has(text) else tuple(dict.fromkeys(split([text]) or [text]))


def outcomes(request: Request, table: Table, ids: pd.Index) -> list[pd.Series]:
    return [pd.Series(table.numbers(name), ids, name=name) for name in request.outcome]


def covariates(request: Request, table: Table, ids: pd.Index) -> pd.DataFrame | None:
    if not (request.covariates or request.categorical):
        request.refuse(["fill_missing"], "there are no --covariates")
        return None
    found = read_covariates(table, request.covariates, request.categorical, ids)
    return optvb.fill_missing(found) if request.fill_missing else found


def named_after(source: Path | None, ending: str) -> Path:
    """A name in the current folder."""
    assert source is not None
    return Path(source.stem.removesuffix("-assignment") + ending)


def require_new(request: Request, *paths: Path) -> None:
    """Refuse, before any long work, to write where it would fail or would lose a file."""
    taken = [path for path in (request.units, request.edges, request.design) if path]
    for path in paths:
        require_regular(path)
        if any(_is_same(path, other) for other in taken):
            raise InputError(f"{path} is in use by this command already. Choose another name.")
        if os.path.exists(path) and not request.force:
            raise InputError(f"{path} exists. Choose another name, or replace it with --force.")
        if not os.path.isdir(path.parent):
            raise InputError(f"There is no folder {path.parent}. Make it, or choose another.")
        taken.append(path)


def _is_same(path: Path, other: Path) -> bool:
    try:
        return path.samefile(other)
    except OSError:
        return os.path.realpath(path) == os.path.realpath(other)
