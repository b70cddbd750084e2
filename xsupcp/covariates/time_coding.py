"""Code dates and durations as numbers: days, counted for dates from the earliest in the fit."""

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.core.results import Array
from xsupcp.labels.times import ISO_DATE, as_times
from xsupcp.labels.zones import DAY, is_zone_text, zone_from_text, zone_to_text

# Fixed, so that a coefficient's name and meaning do not depend on the span of the samples.
UNIT = "days"

_DATETIME64 = "proleptic_gregorian"  # NumPy's calendar
_MIXABLE = (_DATETIME64, "standard")  # these give each day the same ordinal
_CALENDARS = (*_MIXABLE, "julian", "noleap", "all_leap", "360_day", "tai")
_ORDINAL_OF_1970 = 2_440_588  # cftime's toordinal() of 1970-01-01
# Text with a unit or a colon. pandas would read a bare number as nanoseconds.
_DURATION = re.compile(r".*\d.*[A-Za-z:].*")


@dataclass(frozen=True)
class TimeCoding:
    """How one covariate's dates or durations become days."""

    calendar: str | None  # None for durations
    origin: int = 0  # seconds since 1970
    zone: str | None = None  # from zone_to_text. Older models saved "" for an unnamed zone.

    @classmethod
    def of(cls, name: str, column: Any) -> "TimeCoding":
        """Take the calendar and time zone from a column that has no missing values."""
        times = _times(name, column)
        return cls(_calendar(times), zone=zone_to_text(times.tz) if _has_zone(times) else None)

    def days(self, name: str, column: Any) -> Array:
        whole, fraction = _seconds(self.read(name, column))
        return (whole - self.origin + fraction) / DAY

    def read(self, name: str, column: Any) -> pd.Index:
        """The values in this calendar and time zone."""
        times = _times(name, self._parse_text(name, column), mixed_zones=bool(self.zone))
        calendar = _calendar(times)
        if calendar != self.calendar and not {calendar, self.calendar} <= set(_MIXABLE):
            way_out = ", as with convert_calendar" if calendar and self.calendar else ""
            raise TypeError(
                f"The covariate {name!r} held {_kind(self.calendar)} when the model was fitted, "
                f"but now holds {_kind(calendar)}. Convert it{way_out}."
            )
        # A datetime64 may be local time, or UTC if .values or xarray's isel dropped its zone.
        if self.zone not in (None, "UTC") and isinstance(column[0], np.datetime64):
            raise TypeError(
                f"The covariate {name!r} had a time zone when the model was fitted, but now has "
                "none. Give it one with tz_localize, or write the dates as text. xarray drops the "
                "zone of a lone date: select with a list, as in da.isel(time=[3])."
            )
        return self._in_zone(name, times)

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"unit": UNIT}

    @classmethod
    def from_json(cls, stored: Any) -> "TimeCoding":
        match stored:
            case {
                "calendar": str() | None as calendar,
                "origin": int(origin),
                "zone": str() | None as zone,
                "unit": unit,
            } if (
                unit == UNIT
                and (calendar in _CALENDARS if calendar is not None else origin == 0)
                and abs(origin) < 2**62
                and (zone is None or (calendar == _DATETIME64 and (not zone or is_zone_text(zone))))
            ):
                return cls(calendar, origin, zone)
        raise ValueError("its coding of dates is not valid")

    def _parse_text(self, name: str, column: Any) -> Any:
        """Parse text, if the model had durations or cftime dates. `as_times` parses other dates."""
        if self.calendar == _DATETIME64 or column.dtype.kind not in "OUT":
            return column

        def parse(text: str) -> Any:
            if self.calendar is None:
                return pd.Timedelta(text) if _DURATION.fullmatch(text) else text
            if not ISO_DATE.fullmatch(text):
                return text
            return xr.date_range(text, periods=1, calendar=self.calendar, use_cftime=True)[0]

        try:
            return np.array([parse(str(v)) if isinstance(v, str) else v for v in column], object)
        except ValueError as error:
            raise ValueError(
                f"The covariate {name!r} must hold {_kind(self.calendar)}, but: {error}. Correct "
                "the text."
            ) from None

    def _in_zone(self, name: str, times: Any) -> Any:
        """Convert to the model's zone. Dates without a zone are taken as local to it."""
        has_zone = _has_zone(times)
        if has_zone == (self.zone is not None) and not self.zone:
            return times
        if self.zone is None:
            raise TypeError(
                f"The covariate {name!r} has a time zone, but had none when the model was fitted. "
                "Convert it to the zone that was meant then, and drop that with tz_localize(None)."
            )
        try:
            if self.zone:
                zone = zone_from_text(self.zone)
                return times.tz_convert(zone) if has_zone else times.tz_localize(zone)
        except Exception:  # A repeated or skipped hour. The class depends on pandas' version.
            pass
        raise ValueError(
            f"The covariate {name!r} had a time zone when the model was fitted, and "
            f"{listing(map(str, times))} cannot all be placed in it. Give them theirs with "
            "tz_localize."
        )


def learn_time_codings(columns: Mapping[str, Any]) -> dict[str, TimeCoding]:
    """A coding for each column of times. Dates share an origin, so that they can be subtracted."""
    names = [name for name, column in columns.items() if _holds_times(column)]
    codings = {name: TimeCoding.of(name, columns[name]) for name in names}
    dates = {name: coding for name, coding in codings.items() if coding.calendar}
    kinds = {(c.calendar in _MIXABLE or c.calendar, c.zone is None) for c in dates.values()}
    if len(kinds) > 1:
        raise TypeError(
            f"The covariates {listing(dates)} are in one expression, but differ in their calendar "
            "or in having a time zone. Convert them to one kind."
        )
    first = min((int(_seconds(_times(name, columns[name]))[0].min()) for name in dates), default=0)
    return codings | {name: replace(coding, origin=first) for name, coding in dates.items()}


def _holds_times(column: Any) -> bool:
    """Text and pd.Categorical never count as times, even if they spell dates."""
    if isinstance(column, pd.Categorical) or not len(column):
        return False
    types = date | timedelta | np.datetime64 | np.timedelta64 | pd.Period
    return isinstance(column[0], types) or hasattr(column[0], "calendar")


def _times(name: str, column: Any, mixed_zones: bool = False) -> Any:
    return as_times(column, f"The covariate {name!r}", mixed_zones)


def _calendar(times: Any) -> str | None:
    if isinstance(times, pd.TimedeltaIndex):
        return None
    return _DATETIME64 if isinstance(times, pd.DatetimeIndex) else times[0].calendar


def _kind(calendar: str | None) -> str:
    return f"dates of the {calendar} calendar" if calendar else "durations"


def _has_zone(times: Any) -> bool:
    return getattr(times, "tz", None) is not None


def _seconds(times: Any) -> tuple[Array, Array]:
    """Whole seconds since 1970, and the fraction: one float64 would round nanoseconds away."""
    if isinstance(times, xr.CFTimeIndex):
        days = np.array([time.toordinal() for time in times], np.int64) - _ORDINAL_OF_1970
        whole = DAY * days + 3600 * times.hour + 60 * times.minute + times.second
        return whole, times.microsecond / 1e6
    per_second = 1000 ** ("s", "ms", "us", "ns").index(times.unit)
    values = times.tz_convert(None) if _has_zone(times) else times
    whole, rest = np.divmod(values.to_numpy().view(np.int64), per_second)
    return whole, rest / per_second
