"""Where a command writes its files, and how it prints for programs."""

import json
import os
from pathlib import Path
from typing import Any

from designs.errors import InputError
from optvb.io.atomic import require_regular
from optvb.tabular.options import TableRequest


def as_json(record: dict[str, Any]) -> str:
    """Strict JSON, so with no NaN or infinity."""
    return json.dumps(record, indent=2, allow_nan=False)


def named_after(source: object, ending: str) -> Path:
    """A name in the current folder."""
    assert isinstance(source, Path)
    return Path(source.stem.removesuffix("-assignment") + ending)


def require_new(request: TableRequest, *paths: Path) -> None:
    """Refuse, before any long work, to write where it would fail or would lose a file."""
    inputs = request.units, request.edges, request.design, request.plan
    taken = [x for x in inputs if isinstance(x, Path)]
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
