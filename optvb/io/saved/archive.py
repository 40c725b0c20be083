"""The container: a ZIP file with a JSON manifest and plain arrays, under one fingerprint.

Content is a tree of dicts, lists, text, numbers, Booleans, None and numeric arrays. Tuples come
back as lists, and the keys of a dict in sorted order.
"""

import hashlib
import json
import math
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, TypeVar
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile, ZipInfo

import numpy as np

import optvb
from designs.arrays import Array
from designs.errors import InputError, TooLargeError
from designs.memory import require_memory
from optvb.io.atomic import replacing
from optvb.io.saved.arrays import Packed, member_name
from optvb.io.saved.records import Fields, Record

T = TypeVar("T")

VERSION = 1
_MANIFEST = "manifest.json"
_SIGNATURE = b'"format": "optvb"'
_HEAD_BYTES = 128
_RESTORE = "Use an intact copy of the file."
_DAMAGE = (ValueError, TypeError, LookupError, ArithmeticError, RecursionError)
_ZIP_DAMAGE = (BadZipFile, zlib.error, EOFError, OSError, RuntimeError)


@dataclass(frozen=True)
class Archive:
    """Content that is ready to be written."""

    body: Fields
    """What the fingerprint covers, with a digest in place of each array."""
    arrays: dict[str, Packed]

    @classmethod
    def of(cls, kind: str, content: Fields) -> "Archive":
        packed: dict[int, Packed] = {}
        body = {"version": VERSION, "kind": kind, "content": _flattened(content, packed)}
        return cls(body, {array.digest: array for array in packed.values()})

    @property
    def fingerprint(self) -> str:
        return _fingerprint(self.body)

    def write(self, path: str | os.PathLike[str], build: Callable[[Record], object]) -> None:
        """Whole or not at all, and only if `build` could read it: later may be too late."""
        try:
            build(Record(_restored(self.body["content"], self.arrays.__getitem__, {})))
        except TooLargeError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"This {self.body['kind']} is not saved, as it could not be loaded again: {error}. "
                "Build it anew, without changing its parts."
            ) from None
        head = {"format": "optvb", "fingerprint": self.fingerprint, "optvb": optvb.__version__}
        with replacing(Path(path)) as stream, ZipFile(stream, "w", compresslevel=1) as archive:
            archive.writestr(ZipInfo(_MANIFEST), json.dumps(head | self.body, indent=1))
            for array in self.arrays.values():
                array.write(archive)


def read(path: str | os.PathLike[str], kind: str, build: Callable[[Record], T]) -> tuple[T, str]:
    """What `build` makes of a file's verified content, and the file's fingerprint."""
    try:
        with Path(path).open("rb") as stream:
            content, fingerprint = _unpack(stream, path, kind)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    with malformed(path, kind):
        return build(Record(content)), fingerprint


@contextmanager
def malformed(path: object, kind: str) -> Iterator[None]:
    """Blame the file for a failure within, where its verified content is put to use."""
    try:
        yield
    except TooLargeError:
        raise
    except (*_DAMAGE, AttributeError) as error:
        raise InputError(
            f"{path} is not a well-formed {kind}: {str(error).rstrip('.')}. It was altered, or "
            f"written by another program. {_RESTORE}"
        ) from None


def kind_of(path: str | os.PathLike[str]) -> object:
    """What a file says that it holds, or None if it cannot say. Only `read` verifies it."""
    with suppress(*_DAMAGE, *_ZIP_DAMAGE), ZipFile(Path(path)) as archive:
        return _manifest(archive, path)["kind"]
    return None


def _unpack(stream: BinaryIO, path: object, kind: str) -> tuple[Any, str]:
    head = stream.read(_HEAD_BYTES)
    try:
        with ZipFile(stream) as archive:
            manifest = _manifest(archive, path)
            if isinstance(manifest, dict) and manifest.get("format") == "optvb":
                _require_readable(manifest, path, kind)
                return _content(archive, manifest), manifest["fingerprint"]
            cause = "its manifest is missing or is not optvb's"
    except InputError:
        raise
    except _DAMAGE + _ZIP_DAMAGE as error:
        cause = str(error).rstrip(".") if type(error) is ValueError else "it cannot be unpacked"
        head = head if isinstance(error, BadZipFile) else _SIGNATURE
    if _SIGNATURE in head or (len(head) < _HEAD_BYTES and b"PK".startswith(head[:2])):
        raise InputError(f"{path} is damaged, truncated or altered: {cause}. {_RESTORE}")
    raise InputError(f"{path} is not a {kind} that optvb saved. Check the path.")


def _manifest(archive: ZipFile, path: object) -> Any:
    members = archive.infolist()
    if _MANIFEST not in archive.namelist():
        return None
    if any(member.compress_type not in (ZIP_STORED, ZIP_DEFLATED) for member in members):
        raise ValueError("it is compressed in an unknown way")
    size = sum(member.file_size for member in members)
    require_memory(2.0 * size, f"Opening {path}", "Use a larger machine, if the file is intact.")
    return json.loads(archive.read(_MANIFEST))


def _require_readable(manifest: Fields, path: object, kind: str) -> None:
    version = manifest["version"]
    if type(version) is not int or version < 1:
        raise ValueError("it has no version")
    if version > VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than this release of optvb can "
            f"read (up to {VERSION}). Upgrade with: pip install --upgrade optvb"
        )
    body = {key: manifest[key] for key in ("version", "kind", "content")}
    if _fingerprint(body) != manifest["fingerprint"]:
        raise ValueError("its content does not match its fingerprint")
    if manifest["kind"] != kind:
        raise InputError(f"{path} holds a {manifest['kind']}, not a {kind}. Check the path.")


def _content(archive: ZipFile, manifest: Fields) -> Any:
    arrays: dict[str, Array] = {}
    content = _restored(manifest["content"], partial(Packed.read, archive), arrays)
    files = [name for name in archive.namelist() if not name.endswith("/")]
    if sorted(files) != sorted([_MANIFEST, *map(member_name, arrays)]):
        raise ValueError("it has members that its manifest does not list")
    return content


def _fingerprint(body: Fields) -> str:
    text = json.dumps(body, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def _flattened(value: Any, packed: dict[int, Packed]) -> Any:
    """Content as strict JSON. Its arrays go into `packed`, by identity."""
    if isinstance(value, np.ndarray):
        if id(value) not in packed:
            packed[id(value)] = Packed.of(value)
        return {"$array": packed[id(value)].digest}
    if isinstance(value, dict):
        if not all(isinstance(key, str) and key not in ("$array", "$number") for key in value):
            raise TypeError(f"The keys {list(value)} cannot be stored.")
        return {key: _flattened(value[key], packed) for key in sorted(value)}
    if isinstance(value, list | tuple):
        return [_flattened(item, packed) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    finite = not isinstance(value, float) or math.isfinite(value)
    return value if finite else {"$number": str(value)}


def _restored(value: Any, find: Callable[[str], Packed], arrays: dict[str, Array]) -> Any:
    """The reverse. Each array is unpacked once, into `arrays`."""
    if isinstance(value, list):
        return [_restored(item, find, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        if (digest := value["$array"]) not in arrays:
            arrays[digest] = find(digest).unpack()
        return arrays[digest]
    if "$number" in value:
        return float(value["$number"])
    return {key: _restored(value[key], find, arrays) for key in sorted(value)}
