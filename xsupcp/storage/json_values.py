"""Python values to strict JSON and back, with their types and without pickle.

What JSON lacks is written as ``{"__type__": ..., "value": ...}``. Reading builds only the types
listed here, so a file cannot make it import or run anything.
"""

import datetime as dt
import math
import sys
from collections.abc import Callable, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from xsupcp.alerts import warn
from xsupcp.core.results import Array
from xsupcp.storage.consistency import check_size

_COLLECTIONS = ("tuple", "set", "frozenset")
_TEXT_DTYPES = ("str", "string")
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
    if isinstance(value, ExtensionArray) and not isinstance(value, pd.Categorical):
        value = _rebuildable(value)
    name = _kind_of(value)
    return {"__type__": name, "value": encode(_KINDS[name].parts(value))}


def decode(data: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(data, list):
        return [decode(item) for item in data]
    if isinstance(data, dict) and "__type__" in data:
        return _KINDS[data["__type__"]].build(decode(data["value"]))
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
    elif isinstance(data, dict) and range(*data["value"])[_LONGEST_RANGE:] and not is_attribute:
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
    result = {}
    for key, value in attrs.items():
        if not _is_storable(value):
            warn(
                f"The attribute {key!r} holds a {type(value).__name__}, which is saved as text. "
                "Use numbers, strings, dates, arrays, lists or dicts to get the same value back.",
                UserWarning,
            )
            value = str(value)
        result[key] = value
    return result


def _is_storable(attribute: Any) -> bool:
    try:
        check_ranges(encode(attribute), is_attribute=True)
    except Exception:  # An attribute may be anything, even a list that holds itself.
        return False
    return True


def _rebuildable(value: Any) -> Any:
    """A pandas array in a form that its dtype's name rebuilds: no more of the dtype is saved."""
    if isinstance(value.dtype, pd.DatetimeTZDtype):
        # The name of a fixed offset may be unknown, or belong to a zone that has summer time.
        value = value.tz_convert(decode(encode(value.dtype.tz)))
    if isinstance(value, pd.arrays.NumpyExtensionArray) and value.dtype.name not in _TEXT_DTYPES:
        return value.to_numpy()
    try:
        pd.api.types.pandas_dtype(str(value.dtype))
    except (NotImplementedError, TypeError, ValueError):  # Arrow's decimals and categories
        return np.fromiter(value, object, len(value))
    return value


def _kind_of(value: Any) -> str:
    for name, kind in _KINDS.items():
        if isinstance(value, kind.types):
            return name
    if isinstance(value, dt.tzinfo) and _zone_name(value):
        return "zone"
    if isinstance(value, dt.tzinfo) and value.utcoffset(None) is not None:
        return "offset"
    if (cftime := sys.modules.get("cftime")) and isinstance(value, cftime.datetime):
        return "cftime"
    raise TypeError(
        f"Cannot save {value!r}, of type {type(value).__name__}. "
        "Use numbers, strings, dates or tuples of those as labels."
    )


def _zone_name(zone: dt.tzinfo) -> str | None:
    return getattr(zone, "key", getattr(zone, "zone", None))  # zoneinfo's, or pytz's


def _array_parts(value: Any) -> list[Any]:
    array = np.asarray(value)
    if array.dtype.char in "VgG":  # Python has no type for records or long doubles.
        raise TypeError(f"Cannot save values of dtype {array.dtype}. Convert them to strings.")
    flat = array.ravel().astype(np.int64) if array.dtype.kind in "mM" else array.ravel()
    return ["T" if array.dtype.kind == "T" else array.dtype.str, list(array.shape), flat.tolist()]


def _build_array(name: str, shape: list[int], items: list[Any]) -> Array:
    dtype = sized_dtype(name, items)
    if dtype.kind == "O":
        return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)
    if dtype.kind in "mM":
        return np.array(items, dtype=np.int64).astype(dtype).reshape(shape)
    return np.array(items, dtype=dtype).reshape(shape)


def _build_timestamp(utc: np.datetime64, zone: dt.tzinfo | None) -> pd.Timestamp:
    stamp = pd.Timestamp(utc)
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)


def _build_cftime(values: list[int], calendar: str, has_year_zero: bool) -> Any:
    try:
        import cftime
    except ImportError as error:
        raise ImportError(
            'This model has cftime dates, which need the extra: pip install ".[netcdf]"'
        ) from error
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


class _Kind(NamedTuple):
    types: Any  # for `isinstance`
    parts: Callable[[Any], Any]  # takes a value apart into simpler ones, which are encoded in turn
    build: Callable[[Any], Any]  # puts those together again


# By the name in the file. A subclass comes before its base class.
_KINDS = {
    "array": _Kind(np.ndarray, _array_parts, lambda p: _build_array(*p)),
    "scalar": _Kind(np.generic, _array_parts, lambda p: _build_array(*p)[()]),
    "missing": _Kind((type(pd.NaT), type(pd.NA)), str, lambda p: pd.NaT if p == "NaT" else pd.NA),
    "float": _Kind(float, lambda v: repr(float(v)), float),
    "complex": _Kind(complex, repr, complex),
    "bytes": _Kind(bytes, bytes.hex, bytes.fromhex),
    "dict": _Kind(Mapping, lambda v: [list(item) for item in v.items()], dict),
    "tuple": _Kind(tuple, list, tuple),
    "set": _Kind(set, list, set),
    "frozenset": _Kind(frozenset, list, frozenset),
    "range": _Kind(range, lambda v: [v.start, v.stop, v.step], lambda p: range(*p)),
    "decimal": _Kind(Decimal, str, Decimal),
    "path": _Kind(Path, str, Path),
    "interval": _Kind(
        pd.Interval, lambda v: [v.left, v.right, v.closed], lambda p: pd.Interval(*p)
    ),
    "index": _Kind(
        pd.Index,
        lambda v: [v.array, v.name],
        lambda p: pd.Index(p[0], dtype=p[0].dtype, name=p[1], tupleize_cols=False),
    ),
    "categorical": _Kind(
        pd.Categorical,
        lambda v: [v.codes, v.categories, bool(v.ordered)],
        lambda p: pd.Categorical.from_codes(*p),
    ),
    "extension": _Kind(
        ExtensionArray,
        lambda v: [str(v.dtype), list(v)],
        lambda p: pd.array(p[1], dtype=p[0]),
    ),
    "timestamp": _Kind(
        pd.Timestamp, lambda v: [v.to_datetime64(), v.tzinfo], lambda p: _build_timestamp(*p)
    ),
    "duration": _Kind(pd.Timedelta, pd.Timedelta.to_timedelta64, pd.Timedelta),
    "period": _Kind(
        pd.Period,
        lambda v: [int(v.ordinal), v.freqstr],
        lambda p: pd.Period(ordinal=p[0], freq=p[1]),
    ),
    "datetime": _Kind(
        dt.datetime,
        lambda v: [v.replace(tzinfo=None).isoformat(), v.tzinfo, v.fold],
        lambda p: dt.datetime.fromisoformat(p[0]).replace(tzinfo=p[1], fold=p[2]),
    ),
    "date": _Kind(dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": _Kind(dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "timedelta": _Kind(
        dt.timedelta, lambda v: [v.days, v.seconds, v.microseconds], lambda p: dt.timedelta(*p)
    ),
    "offset": _Kind(dt.timezone, lambda v: v.utcoffset(None), dt.timezone),
    # The libraries of these two may not be installed, so `_kind_of` recognises them.
    "zone": _Kind((), _zone_name, ZoneInfo),
    "cftime": _Kind(
        (),
        lambda v: [[getattr(v, n) for n in _CFTIME_FIELDS], v.calendar, bool(v.has_year_zero)],
        lambda p: _build_cftime(*p),
    ),
}
