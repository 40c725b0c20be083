"""Labels of units, blocks and levels, stored so that they come back equal and of the same type."""

import datetime as dt
import json
import math
from collections.abc import Hashable
from decimal import Decimal
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from designs.errors import InputError, show
from optvb.io.saved.records import Fields, Record, Size

_UNITS = ("s", "ms", "us", "ns")
_PLAIN = {str, int, bool, type(None)}


def labels_fields(labels: pd.Index | None) -> Fields | None:
    if labels is None:
        return None
    if isinstance(labels, pd.MultiIndex):
        parts = [labels_fields(labels.get_level_values(k)) for k in range(labels.nlevels)]
        return {"kind": "multi", "parts": parts}
    name = to_json(labels.name)
    numeric = isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "ifb"
    if not (numeric or isinstance(labels, pd.DatetimeIndex) or labels.inferred_type == "string"):
        labels = _index(labels.tolist())  # as loading will type them, so both have one fingerprint
    if isinstance(labels, pd.DatetimeIndex):
        times = {"ticks": labels.asi8, "unit": labels.unit, "zone": _zone_name(labels.tz)}
        return {"kind": "times", "name": name, **times}
    if labels.dtype.kind in "ifb":
        return {"kind": "numbers", "name": name, "values": labels.to_numpy()}
    values = labels.to_numpy(object).tolist()
    text = json.dumps(values if _are_plain(values) else list(map(to_json, values)))
    return {"kind": "values", "name": name, "json": np.frombuffer(text.encode(), np.uint8)}


def read_labels(record: Record, name: str, size: Size) -> pd.Index | None:
    labels = record.optional(name, record.shared, _labels)
    record.require(labels is None or size in (None, len(labels)), name, f"hold {size} labels")
    return labels


def _labels(record: Record) -> pd.Index:
    kind = record.choice("kind", ("numbers", "times", "values", "multi"))
    if kind == "multi":
        return pd.MultiIndex.from_arrays([_labels(part) for part in record.records("parts")])
    if kind == "numbers":
        labels = pd.Index(record.array("values", "ifb", None))
    elif kind == "times":
        ticks, unit = record.array("ticks", "i", None), record.choice("unit", _UNITS)
        labels = _in_zone(pd.DatetimeIndex(ticks.view(f"M8[{unit}]")), record.fields.get("zone"))
    else:
        values = json.loads(record.array("json", "u", None).tobytes())
        record.require(isinstance(values, list), "json", "hold a list")
        labels = _index(values if _are_plain(values) else list(map(from_json, values)))
    return labels.rename(from_json(record.fields.get("name")))


def _are_plain(values: list[Any]) -> bool:
    return set(map(type, values)) <= _PLAIN


def _index(values: list[Any]) -> pd.Index:
    """Of the values' own type if they share one. Otherwise none is converted."""
    if any(issubclass(kind, np.number | np.bool_ | np.str_) for kind in set(map(type, values))):
        values = [from_json(to_json(value)) for value in values]
    alike = len(set(map(type, values))) == 1
    return pd.Index(values, dtype=None if alike else object, tupleize_cols=False)


def to_json(label: Any) -> Any:
    """One label: as itself, or as an object whose one key names its type."""
    if isinstance(label, np.datetime64 | dt.datetime) and not pd.isna(label):
        time = pd.Timestamp(label)
        return {"time": [int(time.asm8.view(np.int64)), time.unit, _zone_name(time.tz)]}
    if isinstance(label, np.timedelta64 | dt.timedelta) and not pd.isna(label):
        return {"duration": pd.Timedelta(label).value}
    label = label.item() if isinstance(label, np.generic) else label
    if type(label) in _PLAIN:
        return label
    if type(label) is float:
        return label if math.isfinite(label) else {"float": str(label)}
    if isinstance(label, tuple):
        return {"tuple": [to_json(part) for part in label]}
    if isinstance(label, pd.Interval):
        return {"interval": [to_json(label.left), to_json(label.right), label.closed]}
    if isinstance(label, pd.Period):
        return {"period": [label.ordinal, label.freqstr]}
    if tag := {dt.date: "date", Decimal: "decimal", UUID: "uuid"}.get(type(label)):
        return {tag: str(label)}
    raise InputError(
        f"The label {show(label)} is a {type(label).__name__}, which a file cannot hold. Label "
        "units, blocks, clusters and levels with text, numbers, dates or tuples of those."
    )


def from_json(value: Any) -> Hashable:
    match value:
        case None | str() | int() | float():
            return value
        case {"time": [int(ticks), unit, zone]} if unit in _UNITS:
            return _in_zone(pd.Timestamp(np.datetime64(ticks, unit)), zone)
        case {"duration": int(nanoseconds)}:
            return pd.Timedelta(nanoseconds)
        case {"float": str(text)}:
            return float(text)
        case {"tuple": list(parts)}:
            return tuple(map(from_json, parts))
        case {"interval": [left, right, str(closed)]}:
            return pd.Interval(from_json(left), from_json(right), closed)
        case {"period": [int(ordinal), str(frequency)]}:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case {"date": str(text)}:
            return dt.date.fromisoformat(text)
        case {"decimal": str(text)}:
            return Decimal(text)
        case {"uuid": str(text)}:
            return UUID(text)
    raise ValueError(f"{value!r:.60} is no label")


def _zone_name(zone: dt.tzinfo | None) -> str | int | None:
    """An IANA name, or seconds ahead of UTC. Any other zone becomes UTC, at the same instants."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return name or int((zone.utcoffset(None) or dt.timedelta()).total_seconds())


def _in_zone(times: Any, zone: Any) -> Any:
    if zone is None:
        return times
    info = ZoneInfo(zone) if isinstance(zone, str) else dt.timezone(dt.timedelta(seconds=zone))
    return times.tz_localize("UTC").tz_convert(info)
