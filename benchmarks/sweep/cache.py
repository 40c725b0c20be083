"""The figures of the cells that have been run, so that a run can be stopped and taken up again."""

import hashlib
import json
from dataclasses import astuple
from pathlib import Path

from benchmarks.sweep.cells import Cell, Effort

ROOT = Path(__file__).parents[2]


class Cache:
    """A file with a line for each cell. A line counts only for the code that wrote it."""

    def __init__(self, path: Path, effort: Effort, any_code: bool) -> None:
        self._path = path
        self._stamp = {"effort": list(astuple(effort)), "code": _fingerprint()}
        lines = map(json.loads, path.read_text().splitlines()) if path.exists() else []
        self._figures = {
            line["cell"]: line["figures"]
            for line in lines
            if line["effort"] == self._stamp["effort"]
            and (any_code or line["code"] == self._stamp["code"])
        }

    def get(self, cell: Cell) -> dict[str, object] | None:
        return self._figures.get(str(cell))

    def put(self, cell: Cell, figures: dict[str, object]) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a") as file:
            print(json.dumps({"cell": str(cell), **self._stamp, "figures": figures}), file=file)


def _fingerprint() -> str:
    digest = hashlib.sha256()
    for package in ("designs", "optvb", "benchmarks/sweep"):
        for path in sorted((ROOT / package).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
