"""Named fields, each checked as it is read, and the fixed tables of what a record may be."""

import json
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from designs.arrays import Array, Bools, Floats, Ints
from designs.errors import InputError, listing

T = TypeVar("T")
Fields: TypeAlias = dict[str, Any]
Size: TypeAlias = int | None
"""The length of an axis, or None for any."""


@dataclass(frozen=True)
class Record:
    """Part of a file's content. A field that is not as asked for raises a ValueError."""

    fields: Fields
    place: str = "content"
    _built: dict[tuple[object, str], Any] = field(default_factory=dict)

    def require(self, holds: object, name: str, rule: str) -> None:
        if not holds:
            raise ValueError(f"{self.place}.{name} must {rule}")

    def get(self, name: str, *types: type) -> Any:
        """The value, which is of exactly one of these types."""
        value = self.fields.get(name)
        self.require(type(value) in types, name, f"be of type {types[0].__name__}")
        return value

    def optional(self, name: str, read: Callable[..., T], *rules: Any) -> T | None:
        """`read(name, *rules)`, or None for a null."""
        return None if self.fields.get(name) is None else read(name, *rules)

    def count(self, name: str, least: int = 0) -> int:
        self.require((value := self.get(name, int)) >= least, name, f"be at least {least}")
        return value

    def number(self, name: str, low: float = -np.inf, high: float = np.inf) -> float:
        value = float(self.get(name, float, int))
        self.require(low <= value <= high, name, f"be from {low:g} to {high:g}")
        return value

    def choice(self, name: str, choices: Collection[str]) -> str:
        value = self.get(name, str)
        self.require(value in choices, name, f"be one of {listing(choices, len(choices))}")
        return value

    def items(self, name: str, *types: type) -> list[Any]:
        values = self.get(name, list)
        rule = f"list values of type {types[0].__name__}"
        self.require(all(type(value) in types for value in values), name, rule)
        return values

    def record(self, name: str) -> "Record":
        return Record(self.get(name, dict), f"{self.place}.{name}", self._built)

    def records(self, name: str) -> list["Record"]:
        parts = enumerate(self.items(name, dict))
        return [Record(fields, f"{self.place}.{name}[{k}]", self._built) for k, fields in parts]

    def shared(self, name: str, build: Callable[["Record"], T]) -> T:
        """What `build` makes of a record: one object for all equal records of the file."""
        record = self.record(name)
        key = build, json.dumps(record.fields, default=id)
        if key not in self._built:
            self._built[key] = build(record)
        return self._built[key]

    def array(self, name: str, kinds: str, *shape: Size) -> Array:
        """An array whose type is of one of these NumPy kinds."""
        array = self.get(name, np.ndarray)
        self.require(array.dtype.kind in kinds, name, f"not hold values of type {array.dtype}")
        fits = all(want in (None, size) for want, size in zip(shape, array.shape, strict=False))
        rule = f"have shape {shape}, not {array.shape}".replace("None", "any")
        self.require(fits and array.ndim == len(shape), name, rule)
        return array

    def bools(self, name: str, *shape: Size) -> Bools:
        return self.array(name, "b", *shape)

    def floats(self, name: str, *shape: Size) -> Floats:
        array = self.array(name, "f", *shape)
        self.require(np.isfinite(array).all(), name, "be finite")
        return array

    def chances(self, name: str, *shape: Size) -> Floats:
        array = self.floats(name, *shape)
        self.require(((array >= 0) & (array <= 1 + 1e-9)).all(), name, "hold probabilities")
        return array

    def indices(self, name: str, below: int, *shape: Size) -> Ints:
        array = self.array(name, "i", *shape)
        inside = not array.size or (array.min() >= 0 and array.max() < below)
        self.require(inside, name, f"be from 0 to {below - 1}")
        return array

    def codes(self, name: str, size: Size) -> Ints:
        """Numbers of groups, from 0 up and with none left out."""
        codes = self.indices(name, len(self.array(name, "i", size)), size)
        self.require(len(codes) and np.bincount(codes).all(), name, "leave no number out")
        return codes

    def csr(self, name: str, rows: Size = None, columns: Size = None) -> sparse.csr_array:
        """A sparse matrix. One without values is true at each listed entry."""
        record = self.record(name)
        width = record.count("width")
        record.require(columns in (None, width), "width", f"be {columns}")
        indices = record.indices("columns", width, None)
        lengths = record.indices("lengths", len(indices) + 1, rows)
        record.require(lengths.sum() == len(indices), "lengths", "sum to the number of entries")
        values = record.optional("values", record.floats, len(indices))
        dtype = np.int32 if max(width, len(indices), len(lengths)) < 2**31 - 1 else np.int64
        matrix = sparse.csr_array(
            (
                np.ones(len(indices), bool) if values is None else values,
                indices.astype(dtype),
                np.r_[0, np.cumsum(lengths)].astype(dtype),
            ),
            shape=(len(lengths), width),
        )
        record.require(matrix.has_canonical_format, "columns", "ascend within each row")
        return matrix


def csr_fields(matrix: sparse.csr_array, *, values: bool = True) -> Fields:
    """What `Record.csr` reads."""
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    return {
        "width": int(matrix.shape[1]),
        "lengths": np.diff(matrix.indptr),
        "columns": matrix.indices,
        "values": matrix.data.astype(float, copy=False) if values else None,
    }


class Kind(NamedTuple):
    """How one class is stored. Files hold the name, which outlives any refactoring."""

    name: str
    cls: type
    fields: Callable[..., Fields]
    build: Callable[..., Any]


class Kinds:
    """All that a file can ask for in one place: it picks a row, and never names code."""

    def __init__(self, noun: str, *kinds: Kind) -> None:
        self._noun = noun
        self.by_class = {kind.cls: kind for kind in kinds}
        self.by_name = {kind.name: kind for kind in kinds}

    def fields(self, value: object, *context: Any) -> Fields:
        if (kind := self.by_class.get(type(value))) is None:
            raise InputError(
                f"The {self._noun} is a {type(value).__name__}, which a file cannot hold, as files "
                "hold no code. Use one of the library's own, or give yours as a function."
            )
        return {"kind": kind.name, **kind.fields(value, *context)}

    def build(self, record: Record, *context: Any) -> Any:
        return self.by_name[record.choice("kind", self.by_name)].build(record, *context)
