"""The checkpoint of a batch: a header, then one line of JSON for each finished case."""

import json
import os
from pathlib import Path
from typing import Any, Self

from designs.errors import InputError

_HEADER = b'{"optvb_checkpoint": 1}\n'


class Journal:
    """Deletes its file when the batch ends well. Without a path it only keeps the rows."""

    def __init__(self, path: str | Path | None) -> None:
        self._path = None if path is None else Path(path)
        self.rows: dict[str, dict[str, Any]] = {}

    def __enter__(self) -> Self:
        if self._path is None:
            return self
        try:
            data = self._path.read_bytes() if self._path.exists() else b""
            if not (data.startswith(_HEADER) or _HEADER.startswith(data)):
                raise ValueError("it is some other file, or from a newer release")
            whole = data[: data.rfind(b"\n") + 1]  # an interruption may have torn the last line
            self.rows = dict(json.loads(line) for line in whole.splitlines()[1:])
            with self._path.open("ab") as file:
                file.truncate(len(whole))
                file.write(b"" if whole else _HEADER)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"{self._path} cannot serve as a checkpoint: {error}. Choose another path."
            ) from None
        return self

    def record(self, key: str, row: dict[str, Any]) -> None:
        self.rows[key] = row
        if self._path is not None:
            with self._path.open("ab") as file:
                file.write(json.dumps([key, row]).encode() + b"\n")
                file.flush()
                os.fsync(file.fileno())

    def __exit__(self, kind: object, *details: object) -> None:
        if kind is None and self._path is not None:
            self._path.unlink(missing_ok=True)
