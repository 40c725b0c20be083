"""From a file to its bytes, and from those to text."""

import codecs
import gzip
import os
import re
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from designs.errors import InputError, TooLargeError
from designs.memory import available_memory
from optvb.io import limits

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# From the surrogate that stands for a byte outside UTF-8, to that byte's letter in Windows-1252.
_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
ASK_FOR_ENCODING = "Save it as UTF-8, or name its code page, as in --encoding cp1251."
_PACKED: dict[bytes, tuple[str, Callable[[Any], Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9]1AY&SY": ("bzip2", lambda file: import_module("bz2").open(file)),
    rb"\xfd7zXZ\0": ("xz", lambda file: import_module("lzma").open(file)),
    rb"\x28\xb5\x2f\xfd": ("Zstandard", lambda file: pa.CompressedInputStream(file, "zstd")),
    rb"\x04\x22\x4d\x18": ("LZ4", lambda file: pa.CompressedInputStream(file, "lz4")),
}
"""How each kind of packed file begins. Some builds of Python lack the modules bz2 and lzma."""
_CHUNK = 1 << 24
_COPIES = 4
"""How many times its size a file takes in memory while it is read."""


def read_bytes(path: Path) -> bytes:
    """The content of a file, unpacked if it is packed."""
    try:
        with path.open("rb") as file:
            limits.require_within(path, size=os.fstat(file.fileno()).st_size)
            for start, (kind, unpack) in _PACKED.items():
                if re.match(start, file.peek(10)):
                    return _unpacked(file, unpack, path, kind)
            return _whole(file, path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None


def _unpacked(file: IO[bytes], unpack: Callable[[Any], Any], path: Path, kind: str) -> bytes:
    try:
        with unpack(file) as stream:
            return _whole(stream, path)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each kind has errors of its own
        raise InputError(f"{path} is a damaged {kind} file ({error}). Copy it again.") from None


def _whole(stream: IO[bytes], path: Path) -> bytes:
    """All of a stream, which is refused as soon as it passes a limit or the memory."""
    chunks: list[bytes] = []
    size = lines = 0
    room = np.inf
    while chunk := stream.read(_CHUNK):
        if size == _CHUNK:
            room = available_memory() / _COPIES
        size += len(chunk)
        if b"\0" not in chunk:  # in a binary format, a line is not a row
            lines += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
        limits.require_within(path, size=size, rows=lines - 1)
        if size > room:
            raise TooLargeError(
                f"{path} is too large: the limit is {limits.MOST_BYTES / 1e9:g} GB, uncompressed, "
                f"and {room / 1e9:.1f} GB with the memory that is free. {limits.SMALLER}"
            )
        chunks.append(chunk)
    return b"".join(chunks)


def recoded(text: str, place: str, code_page: str | None) -> str:
    """Text that a library took for Latin-1, in the code page that it really has."""
    return text if text.isascii() else _from_code_page(text.encode("latin-1"), place, code_page)


def decode(data: bytes, path: Path, code_page: str | None = None) -> tuple[str, bool]:
    """The text, with \\n for every line end, and whether its code page is a guess.

    `code_page` is for data that is not Unicode. The guess is Windows-1252, under which labels
    stay distinct even where it is wrong.
    """
    guessed = False
    try:
        text = data.decode(_wide_encoding(data) or "utf-8")
    except UnicodeDecodeError as error:
        if error.encoding != "utf-8":
            raise InputError(
                f"{path} begins as {error.encoding} text but is damaged at byte {error.start:,}. "
                "Save it again."
            ) from None
        guessed = code_page is None
        text = _from_code_page(data.removeprefix(codecs.BOM_UTF8), path, code_page)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n"), guessed


def _wide_encoding(data: bytes) -> str | None:
    if marked := [name for mark, name in _MARKS.items() if data.startswith(mark)]:
        return marked[0]
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    even, odd = data[0:200:2], data[1:200:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def _from_code_page(data: bytes, path: Path | str, code_page: str | None) -> str:
    if code_page is None:
        return data.decode("utf-8", "surrogateescape").translate(_WESTERN)
    try:
        return data.decode(code_page)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        where = f"{path}, line {line}" if b"\n" in data else path
        raise InputError(f"{where}: this is not {code_page} text. {ASK_FOR_ENCODING}") from None
    except (LookupError, ValueError):
        raise InputError(f"{code_page!r} is not a known encoding. {ASK_FOR_ENCODING}") from None
