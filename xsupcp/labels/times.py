"""Dates and durations of any type, and the virtual names of their parts, such as "time.season"."""

import re
from collections.abc import Callable, Container
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import listing

# What may follow a dot in a virtual name, such as "time.season". The last two are of durations.
DATE_PARTS = (
    *("year", "season", "month", "dayofyear", "dayofweek", "hour", "quarter", "day", "weekday"),
    *("minute", "second", "microsecond", "date", "decimal_year", "days_in_month", "is_leap_year"),
    *(f"is_{span}_{end}" for span in ("month", "quarter", "year") for end in ("start", "end")),
    *("days", "seconds"),
)
ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d.*)?)?")  # its day and month cannot be swapped


def coordinate(da: xr.DataArray | xr.Dataset, name: str, argument: str) -> xr.Variable:
    """The coordinate that the caller named in `argument`, or a part of one: "time.season"."""
    if (source := source_of(name, da.coords)) is None:
        is_part = str(name).rpartition(".")[0] in da.coords
        raise ValueError(
            f"{argument}: {name!r} is not a coordinate of da, which has {listing(da.coords)}. "
            "Correct the name, or attach the values with da.assign_coords."
            + (f" The parts of a date are {', '.join(DATE_PARTS)}." if is_part else "")
        )
    variable = da.coords.variables[source]
    if source == name:
        return variable
    # An index keeps the time zone.
    values = variable.to_index() if variable.ndim == 1 else variable.to_numpy().ravel()
    parts = date_part(values, name, lambda dates: as_times(dates, f"{argument}: {source!r}"))
    return xr.Variable(variable.dims, parts.reshape(variable.shape))


def source_of(name: str, known: Container[Any]) -> str | None:
    """Which of `known` gives the values of `name`: itself, or "time" for "time.season"."""
    if name in known:
        return name
    source, _, part = str(name).rpartition(".")
    return source if part in DATE_PARTS and source in known else None


def date_part(values: Any, name: str, read: Callable[[Any], pd.Index]) -> np.ndarray:
    """The part that `name` asks for, such as the season, in local time. Missing dates give None."""
    source, _, part = name.rpartition(".")
    present = ~np.asarray(pd.isna(values))
    parts = np.full(len(values), None)
    if not present.any():
        return parts
    times = read(values[present])
    local = times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times
    try:
        found = getattr(xr.DataArray(local.to_numpy()).dt, part).to_numpy()
    except AttributeError:
        raise ValueError(
            f"{name!r} cannot be computed: {source!r} holds {listing(times[:1])}, which has no "
            f"{part!r}. Name another part, or compute it first."
        ) from None
    parts[present] = found
    return found if present.all() else parts


def as_times(values: Any, subject: str, mixed_zones: bool = False) -> pd.Index:
    """Dates or durations of any type, none missing, as an index. Periods are at their start.

    With `mixed_zones`, each date may have a time zone of its own, and they may come back in UTC.
    """
    if values.dtype.kind in "mM":
        items, examples = values, list(values[:1])
    else:
        items = [v.start_time if isinstance(v, pd.Period) else v for v in values]
        examples = list({(type(v), _is_date(v)): v for v in items}.values())
    try:
        if all(map(_is_date, examples)):
            if values.dtype.kind != "M":
                items = [pd.Timestamp(str(v) if isinstance(v, str) else v) for v in items]
                if mixed_zones and all(item.tzinfo for item in items):
                    items = [item.tz_convert("UTC") for item in items]
            return pd.DatetimeIndex(items)
        if all(isinstance(value, timedelta | np.timedelta64) for value in examples):
            return pd.TimedeltaIndex(items)
        if all(hasattr(value, "calendar") for value in examples):
            return xr.CFTimeIndex(items)
    except (OverflowError, TypeError, ValueError) as error:
        raise ValueError(
            f"{subject} cannot be read as times of one kind ({error}). Convert it, as with "
            "pd.to_datetime(values, utc=True)."
        ) from None
    raise TypeError(
        f"{subject} must hold dates or durations of one kind, but holds {listing(examples)}. "
        "Convert it with pd.to_datetime or pd.to_timedelta, or write dates like '2021-03-01'."
    )


def _is_date(value: Any) -> bool:
    if isinstance(value, str):
        return bool(ISO_DATE.fullmatch(value))
    return isinstance(value, date | np.datetime64)
