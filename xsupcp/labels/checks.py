"""Checks of an array and of its labels, and the wording that their errors share."""

import re
from collections.abc import Callable, Container, Hashable, Iterable
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_N_LISTED = 6

# What may follow a dot in a virtual name, such as "time.season". The last two are of durations.
DATE_PARTS = (
    *("year", "season", "month", "dayofyear", "dayofweek", "hour", "quarter", "day", "weekday"),
    *("minute", "second", "microsecond", "date", "decimal_year", "days_in_month", "is_leap_year"),
    *(f"is_{span}_{end}" for span in ("month", "quarter", "year") for end in ("start", "end")),
    *("days", "seconds"),
)
ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d.*)?)?")  # its day and month cannot be swapped


def listing(items: Iterable[Any]) -> str:
    """The first few items, as a caller would type them."""
    values = list(items)
    shown = ", ".join(
        repr(value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value)
        for value in values[:_N_LISTED]
    )
    if len(values) > _N_LISTED:
        return f"{shown} and {len(values) - _N_LISTED} more"
    return shown or "none"


def check_array(da: xr.DataArray) -> None:
    """Refuse what is not a DataArray of real numbers with at least one cell."""
    if not isinstance(da, xr.DataArray):
        way_out = (
            "Pick one variable, as in ds['name']."
            if isinstance(da, xr.Dataset)
            else "Wrap it, as in xr.DataArray(values, dims=...)."
        )
        raise TypeError(f"da must be an xarray DataArray, not {type(da).__name__}. {way_out}")
    if not isinstance(da.dtype, np.dtype) or da.dtype.kind not in "biuf":
        way_out = (
            "The data are complex: take abs(da) or da.real."
            if da.dtype.kind == "c"
            else "If they are numbers, convert them with da.astype(float)."
        )
        raise TypeError(f"da must hold real numbers, but its dtype is {da.dtype}. {way_out}")
    for dim, size in zip(da.dims, da.shape, strict=True):
        if not isinstance(dim, str):
            raise TypeError(f"The dimension {dim!r} needs a string for a name. Use da.rename.")
        if da.dims.count(dim) > 1:
            raise ValueError(f"da has two dimensions named {dim!r}. Give each its own name.")
        if size != size:
            raise ValueError(
                f"The length of {dim!r} is unknown, as after a Dask selection by a lazy mask. Call "
                "compute_chunk_sizes() on the Dask array before you wrap it in a DataArray."
            )
        if size == 0:
            raise ValueError(
                f"da is empty: the dimension {dim!r} has length 0. Check the selection that made "
                "it; a slice must run in the direction of its coordinate."
            )


def check_dim(da: xr.DataArray, dim: Any, argument: str) -> None:
    """Refuse what does not name one dimension."""
    if not isinstance(dim, str):
        raise TypeError(
            f"{argument} must be the name of one dimension ({listing(da.dims)}), not {dim!r}."
        )
    if dim not in da.dims:
        raise ValueError(
            f"{argument}={dim!r} is not a dimension of da. Choose from {listing(da.dims)}."
        )


def check_unique_labels(da: xr.DataArray, dims: Iterable[Hashable]) -> None:
    """Refuse labels that do not tell the positions along a dimension apart."""
    indexes = da.indexes
    for dim in dims:
        if dim in indexes and not (index := indexes[dim]).is_unique:
            raise ValueError(
                f"The dimension {dim!r} has duplicate labels: "
                f"{listing(index[index.duplicated()].unique())}. Give each position its own "
                f"label, or keep the first of each with da.drop_duplicates({dim!r})."
            )


def check_sample_dims(da: xr.DataArray, given: Any) -> tuple[str, ...]:
    """One name or several, as a tuple of different dimensions that leaves at least one mode."""
    dims = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not dims:
        raise ValueError(f"sample_dim is empty. Choose one or more of {listing(da.dims)}.")
    for dim in dims:
        if not isinstance(dim, str):
            raise TypeError(
                f"sample_dim must be the name of a dimension ({listing(da.dims)}) or a list of "
                f"them, not {given!r}."
            )
        check_dim(da, dim, "sample_dim")
        if dims.count(dim) > 1:
            raise ValueError(f"sample_dim has {dim!r} more than once. Give each dimension once.")
    if len(dims) == da.ndim:
        raise ValueError(
            f"da has no mode to factorize: it has only {listing(dims)}, where the samples are. "
            "Pass an array with at least one more dimension."
        )
    return tuple(map(str, dims))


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
    """What a virtual name takes from the values, by their local time. Missing ones give None."""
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


def as_times(values: Any, subject: str) -> pd.Index:
    """Dates or durations of any type, none missing, as an index. Periods are at their start."""
    if values.dtype.kind in "mM":
        items, examples = values, list(values[:1])
    else:
        items = [v.start_time if isinstance(v, pd.Period) else v for v in values]
        examples = list({(type(v), _is_date(v)): v for v in items}.values())
    try:
        if all(map(_is_date, examples)):
            if values.dtype.kind != "M":
                items = [pd.Timestamp(str(v) if isinstance(v, str) else v) for v in items]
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
