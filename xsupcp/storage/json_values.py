"""Python values to strict JSON and back, with their types and without pickle.

What JSON lacks is written as ``{"__type__": ..., "value": ...}``. Reading builds only the types
listed here, so a file cannot make it import or run anything.
"""

import datetime as dt
import math
import sys
import warnings
from collections.abc import Callable, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from xsupcp.core.results import Array
from xsupcp.storage.container import check_size

_COLLECTIONS: dict[str, Any] = {"tuple": tuple, "set": set, "frozenset": frozenset}
_CFTIME_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
_LONGEST_RANGE = 10_000  # bounds the memory that a few bytes of JSON can ask for


def encode(value: Any) -> Any:
    """`value` as plain JSON data. Raises TypeError for a type that cannot be rebuilt."""
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, dict) and "__type__" not in value and all(type(k) is str for k in value):
        return {key: encode(item) for key, item in value.items()}
    kind, content = _describe(value)
    return {"__type__": kind, "value": content}


def decode(data: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(data, list):
        return [decode(item) for item in data]
    if isinstance(data, dict) and "__type__" in data:
        return _BUILDERS[data["__type__"]](data["value"])
    if isinstance(data, dict):
        return {key: decode(item) for key, item in data.items()}
    return data


def check_ranges(data: Any, is_attribute: bool = False, is_within_type: bool = False) -> None:
    """Refuse a long range, which loading might expand. One in an attribute is never expanded."""
    if isinstance(data, list):
        for item in data:
            check_ranges(item, is_attribute, is_within_type)
    elif isinstance(data, dict) and "__type__" not in data:
        for key, item in data.items():
            check_ranges(
                item, is_attribute or (key == "attrs" and not is_within_type), is_within_type
            )
    elif isinstance(data, dict) and data["__type__"] != "range":
        # A tuple or set holds a range as it is, but an array would expand it.
        is_collection = data["__type__"] in _COLLECTIONS and isinstance(data["value"], list)
        check_ranges(data["value"], is_attribute and is_collection, True)
    elif isinstance(data, dict) and not is_attribute and range(*data["value"])[_LONGEST_RANGE:]:
        raise ValueError(f"it declares a range of over {_LONGEST_RANGE:,} values")


def sized_dtype(name: str, items: Any) -> np.dtype:
    """The dtype of that name, unless it would pad these items to an enormous size."""
    dtype = np.dtype(name)
    if not isinstance(name, str) or dtype.kind == "V":
        raise ValueError(f"it has the dtype {name!r}, which xsupcp never writes")
    if dtype.kind in "SU":
        check_size(dtype.itemsize * len(items), sum(len(item) + 1 for item in items), "text")
    return dtype


def storable_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """`attrs`, with text in place of what `encode` refuses: metadata must not block a save."""
    result = dict(attrs)
    for key, value in attrs.items():
        try:
            encode(value)
        except TypeError:
            warnings.warn(
                f"The attribute {key!r} holds a {type(value).__name__}, which is saved as text. "
                "Use numbers, strings, dates, arrays, lists or dicts to get the same value back.",
                stacklevel=2,
            )
            result[key] = str(value)
    return result


def _describe(value: Any) -> tuple[str, Any]:
    if isinstance(value, np.generic | np.ndarray):
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return kind, _describe_array(np.asarray(value))
    if value is pd.NaT or value is pd.NA:
        return "missing", str(value)
    if isinstance(value, float):
        return "float", repr(float(value))
    if isinstance(value, complex):
        return "complex", repr(value)
    if isinstance(value, bytes):
        return "bytes", value.hex()
    if isinstance(value, Mapping):
        return "dict", [[encode(key), encode(item)] for key, item in value.items()]
    for kind, collection in _COLLECTIONS.items():
        if isinstance(value, collection):
            return kind, [encode(item) for item in value]
    if isinstance(value, range):
        return "range", [value.start, value.stop, value.step]
    if isinstance(value, Decimal):
        return "decimal", str(value)
    if isinstance(value, Path):
        return "path", str(value)
    if isinstance(value, pd.Interval):
        return "interval", encode([value.left, value.right, value.closed])
    if isinstance(value, pd.Index):
        return "index", encode([value.array, value.name])
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _describe_extension(value)
    return _describe_time(value)


def _describe_array(array: Array) -> list[Any]:
    if array.dtype.kind == "V":
        raise TypeError(f"Cannot save values of dtype {array.dtype}. Convert them to strings.")
    flat = array.ravel().astype(np.int64) if array.dtype.kind in "mM" else array.ravel()
    dtype = "T" if array.dtype.kind == "T" else array.dtype.str
    return [dtype, list(array.shape), encode(flat.tolist())]


def _describe_extension(array: Any) -> tuple[str, Any]:
    if isinstance(array, pd.Categorical):
        return "categorical", encode([array.codes, array.categories, bool(array.ordered)])
    if isinstance(array, pd.arrays.NumpyExtensionArray) and array.dtype.name not in (
        "str",
        "string",
    ):
        return "array", _describe_array(array.to_numpy())
    return "extension", [str(array.dtype), encode(list(array))]


def _describe_time(value: Any) -> tuple[str, Any]:
    if isinstance(value, pd.Timestamp):
        return "timestamp", [encode(value.to_datetime64()), encode(value.tzinfo)]
    if isinstance(value, pd.Timedelta):
        return "duration", encode(value.to_timedelta64())
    if isinstance(value, pd.Period):
        return "period", [int(value.ordinal), value.freqstr]
    if isinstance(value, dt.datetime):
        return "datetime", [
            value.replace(tzinfo=None).isoformat(),
            encode(value.tzinfo),
            value.fold,
        ]
    if isinstance(value, dt.date):
        return "date", value.isoformat()
    if isinstance(value, dt.time):
        return "time", value.isoformat()
    if isinstance(value, dt.timedelta):
        return "timedelta", [value.days, value.seconds, value.microseconds]
    if isinstance(value, dt.timezone):
        return "offset", encode(value.utcoffset(None))
    if isinstance(value, dt.tzinfo) and (zone := getattr(value, "key", getattr(value, "zone", ""))):
        return "zone", zone
    if (cftime := sys.modules.get("cftime")) and isinstance(value, cftime.datetime):
        fields = [getattr(value, name) for name in _CFTIME_FIELDS]
        return "cftime", [fields, value.calendar, bool(value.has_year_zero)]
    raise TypeError(
        f"Cannot save {value!r}, of type {type(value).__name__}. "
        "Use numbers, strings, dates or tuples of those as labels."
    )


def _build_array(content: list[Any]) -> Array:
    shape, items = content[1], decode(content[2])
    dtype = sized_dtype(content[0], items)
    if dtype.kind == "O":
        return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)
    if dtype.kind in "mM":
        return np.array(items, dtype=np.int64).astype(dtype).reshape(shape)
    return np.array(items, dtype=dtype).reshape(shape)


def _build_index(content: list[Any]) -> pd.Index:
    values, name = decode(content)
    return pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)


def _build_timestamp(content: list[Any]) -> pd.Timestamp:
    utc, zone = decode(content)
    stamp = pd.Timestamp(utc)
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)


def _build_cftime(content: list[Any]) -> Any:
    try:
        import cftime
    except ImportError as error:
        raise ImportError(
            'This model has cftime dates, which need the extra: pip install ".[netcdf]"'
        ) from error
    values, calendar, has_year_zero = content
    fields = dict(zip(_CFTIME_FIELDS, values, strict=True))
    # xarray recognises a calendar by its subclass.
    subclass = {
        "standard": cftime.DatetimeGregorian,
        "proleptic_gregorian": cftime.DatetimeProlepticGregorian,
        "julian": cftime.DatetimeJulian,
        "noleap": cftime.DatetimeNoLeap,
        "all_leap": cftime.DatetimeAllLeap,
        "360_day": cftime.Datetime360Day,
    }.get(calendar)
    if subclass is None:
        return cftime.datetime(**fields, calendar=calendar, has_year_zero=has_year_zero)
    return subclass(**fields, has_year_zero=has_year_zero)


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "array": _build_array,
    "bytes": bytes.fromhex,
    "categorical": lambda v: pd.Categorical.from_codes(*decode(v)),
    "cftime": _build_cftime,
    "complex": complex,
    "date": dt.date.fromisoformat,
    "datetime": lambda v: dt.datetime.fromisoformat(v[0]).replace(tzinfo=decode(v[1]), fold=v[2]),
    "decimal": Decimal,
    "dict": lambda v: dict(decode(v)),
    "duration": lambda v: pd.Timedelta(decode(v)),
    "extension": lambda v: pd.array(decode(v[1]), dtype=v[0]),
    "float": float,
    "frozenset": lambda v: frozenset(decode(v)),
    "index": _build_index,
    "interval": lambda v: pd.Interval(*decode(v)),
    "missing": lambda v: pd.NaT if v == "NaT" else pd.NA,
    "offset": lambda v: dt.timezone(decode(v)),
    "path": Path,
    "period": lambda v: pd.Period(ordinal=v[0], freq=v[1]),
    "range": lambda v: range(*v),
    "scalar": lambda v: _build_array(v)[()],
    "set": lambda v: set(decode(v)),
    "time": dt.time.fromisoformat,
    "timedelta": lambda v: dt.timedelta(*v),
    "timestamp": _build_timestamp,
    "tuple": lambda v: tuple(decode(v)),
    "zone": ZoneInfo,
}
