"""An array as a member of an archive: a .npy file in one fixed form, named by its SHA-256."""

import hashlib
import math
import re
import zlib
from dataclasses import dataclass
from functools import cached_property
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile

import numpy as np

from designs.arrays import Array

_MAGIC = b"\x93NUMPY\x01\x00"
_HEADER = re.compile(
    rb"\{'descr': '(\|b1|\|u1|\|i1|<i2|<i4|<i8|<f8)', 'fortran_order': (True|False), "
    rb"'shape': \(([\d, ]*)\), \} *\n"
)
_CHUNK_BYTES = 2**24
_SAMPLE_BYTES = 2**16
_WORTHWHILE = 4
"""Deflating pays only for what shrinks this many times. It is slowest on what hardly shrinks."""


@dataclass(frozen=True)
class Packed:
    """The bytes of a .npy file."""

    header: bytes
    data: Array

    @classmethod
    def of(cls, array: Array) -> "Packed":
        # The order in memory is kept, since it decides how sums are rounded.
        fortran = array.flags.f_contiguous and not array.flags.c_contiguous
        flat = array.ravel("F" if fortran else "C").astype(_stored_type(array), copy=False)
        form = f"'descr': '{flat.dtype.str}', 'fortran_order': {fortran}, 'shape': {array.shape}"
        text = f"{{{form}, }}"
        text += " " * (-(len(text) + 11) % 64) + "\n"
        return cls(_MAGIC + len(text).to_bytes(2, "little") + text.encode(), flat.view(np.uint8))

    @classmethod
    def read(cls, archive: ZipFile, digest: str) -> "Packed":
        """The member with this digest, or a ValueError."""
        info = archive.getinfo(member_name(digest))
        with archive.open(info) as member:
            header = member.read(len(_MAGIC) + 2)
            header += member.read(int.from_bytes(header[-2:], "little"))
            data = np.zeros(info.file_size - len(header), np.uint8)
            for start in range(0, len(data), _CHUNK_BYTES):
                data[start : start + _CHUNK_BYTES] = np.frombuffer(member.read(_CHUNK_BYTES), "u1")
        if (packed := cls(header, data)).digest != digest:
            raise ValueError("an array does not match its checksum")
        return packed

    def unpack(self) -> Array:
        """The array. Signed integers come back with 64 bits."""
        found = _HEADER.fullmatch(self.header, len(_MAGIC) + 2)
        if not (found and self.header.startswith(_MAGIC)):
            raise ValueError("an array is not one of plain numbers")
        dtype, shape = np.dtype(found[1].decode()), tuple(map(int, re.findall(rb"\d+", found[3])))
        if math.prod(shape) * dtype.itemsize != len(self.data):
            raise ValueError("an array does not have the size that it declares")
        flat = self.data != 0 if dtype.kind == "b" else self.data.view(dtype)
        flat = flat.astype({"i": np.int64, "f": np.float64}.get(dtype.kind, dtype), copy=False)
        return flat.reshape(shape, order="F" if found[2] == b"True" else "C")

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(self.header)
        digest.update(self.data.data)
        return digest.hexdigest()

    def write(self, archive: ZipFile) -> None:
        sample = self.data[max(len(self.data) - _SAMPLE_BYTES, 0) // 2 :][:_SAMPLE_BYTES]
        shrinks = _WORTHWHILE * len(zlib.compress(sample.data, 1)) < len(sample)
        archive.compression = ZIP_DEFLATED if shrinks else ZIP_STORED
        with archive.open(member_name(self.digest), "w", force_zip64=True) as member:
            member.write(self.header)
            for start in range(0, len(self.data), _CHUNK_BYTES):
                member.write(self.data[start : start + _CHUNK_BYTES].data)


def member_name(digest: str) -> str:
    return f"arrays/{digest}.npy"


def _stored_type(array: Array) -> str:
    """It depends on the values alone, and not on the platform's integers. Bytes stay bytes."""
    if array.dtype.kind == "i":
        reach = max(int(array.max(initial=0)), -1 - int(array.min(initial=0)))
        return next(f"<i{size}" for size in (1, 2, 4, 8) if reach < 2 ** (8 * size - 1))
    if array.dtype.kind == "f":
        return "<f8"
    if array.dtype not in (np.dtype(bool), np.dtype(np.uint8)):
        raise TypeError(f"An array of type {array.dtype} cannot be stored.")
    return array.dtype.str
