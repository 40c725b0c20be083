"""From a file to its bytes, and from those to text."""

import codecs
import gzip
import zlib
from pathlib import Path

from designs.errors import InputError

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


def read_bytes(path: Path) -> bytes:
    """The content of a file, unpacked if it is gzipped."""
    try:
        data = path.read_bytes()
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Copy it again.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None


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


def _from_code_page(data: bytes, path: Path, code_page: str | None) -> str:
    if code_page is None:
        return data.decode("utf-8", "surrogateescape").translate(_WESTERN)
    try:
        return data.decode(code_page)
    except LookupError:
        raise InputError(f"{code_page!r} is not a known encoding. {ASK_FOR_ENCODING}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: this is not {code_page} text. {ASK_FOR_ENCODING}"
        ) from None
