"""Where the labels of a dimension go on an axis, and how the axis names them."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import InputWarning, warn
from xsupcp.core.results import Array
from xsupcp.labels.metadata import own_name
from xsupcp.plot import mpl
from xsupcp.plot.style import TICK_SIZE, plain_text, plain_texts

_LETTER = 0.08  # inches across a letter, at the font sizes in style.py
_LINE = 0.15  # inches for a line of text, likewise
_WIDEST = 40  # inches of axis, which bounds the figure's size
_LONGEST_NAME = 24  # characters of a tick label; a longer one loses its middle
MOST_NAMED = 50  # up to this many categories across a panel all get a name
MOST_ROWS = 80  # the same down a map
_SMALLEST = 0.75  # names shrink to this share of the font size before any is left out
_FEWEST_NUMBERS = 5  # fewer labels like "300" may well be categories, and get no warning
_SYMBOLS = {"degrees_north": "°N", "degrees_east": "°E", "micrometer": "µm", "nanometer": "nm"}
_SPECTRAL_UNITS = {"nm", "um", "µm", "μm", "cm-1", "cm^-1", "1/cm"}
_GAP = 5  # a step this many times the usual one, and those beside it, skips part of a spectrum
_TIME_UNITS = {"days": "1D", "h": "1h", "min": "1min", "s": "1s", "ms": "1ms", "ns": "1ns"}


@dataclass(frozen=True, eq=False)
class Scale:
    """One dimension, laid along an axis."""

    dim: str
    title: str
    units: str
    positions: Array  # rising; datetime64 for dates
    order: Array  # the indices that sort the dimension's entries by position
    names: tuple[str, ...] = ()  # of categories; empty on a continuous scale
    picked: tuple[int, ...] = ()  # the places of a long mode's top features, on its whole scale
    colors: tuple[str, ...] = ()  # of those features' names
    attrs: Mapping[Any, Any] = field(default_factory=dict)  # of a continuous scale's coordinate

    @property
    def is_dates(self) -> bool:
        return self.positions.dtype.kind == "M"

    @property
    def centres(self) -> Array:
        """The positions as matplotlib's numbers."""
        return mpl.date2num(self.positions) if self.is_dates else self.positions

    @property
    def edges(self) -> Array:
        """The borders of a cell around each position, halfway to its neighbours."""
        if self.names:
            return np.arange(len(self.names) + 1) - 0.5
        x = self.centres
        padded = np.r_[2 * x[0] - x[1], x, 2 * x[-1] - x[-2]]
        return (padded[:-1] + padded[1:]) / 2

    @property
    def breaks(self) -> Array:
        """The places of a spectrum that follow bands left out, such as those of water vapour."""
        if self.units not in _SPECTRAL_UNITS or len(self.positions) <= MOST_NAMED or self.names:
            return np.empty(0, int)
        steps = np.diff(self.positions)
        usual = np.maximum(np.maximum(steps[:-2], steps[2:]), np.median(steps))
        return 2 + np.flatnonzero(steps[1:-1] > _GAP * usual)

    @property
    def room_needed(self) -> float:
        """The inches of axis that would show every category's name."""
        return _LINE * len(self.names)

    @property
    def margin(self) -> float:
        """The inches that the longest category's name takes, across the axis."""
        return _LETTER * min(max(map(len, self.names), default=0), _LONGEST_NAME)

    def room(self, least: float, most: float, most_names: int = MOST_NAMED) -> float:
        """The axis's length in inches. It may pass `most` if every name then fits, shrunk."""
        needed = self.room_needed + 0.25
        if self.picked or len(self.names) <= most_names:
            most = max(most, min(_SMALLEST * self.room_needed + 0.3, _WIDEST))
        return float(np.clip(needed, least, most))

    def name(self, i: int) -> str:
        """What the i-th position is called."""
        if self.names:
            return self.names[i]
        if self.is_dates:
            return str(np.datetime_as_string(self.positions[i], unit="auto"))
        nearby = self.positions[max(i - 1, 0) : i + 2]
        return f"{_rounded(nearby)[self.positions[i]]:.15g} {self.units}".strip()

    def mark(self, axis: mpl.Axis, inches: float) -> None:
        """Title an axis of about this length, and give it as many ticks as fit."""
        axis.set_label_text(axis_title(self.title, _SYMBOLS.get(self.units, self.units), inches))
        if self.names:
            self._mark_categories(axis, inches)
        elif self.is_dates:
            _mark_dates(axis, inches)
        else:
            _mark_numbers(axis, inches, self.positions)
        if _is_horizontal(axis) and _has_offset(axis):
            axis.labelpad += 72 * _LINE  # Put the title below the offset.

    def _mark_categories(self, axis: mpl.Axis, inches: float) -> None:
        share = min(inches / self.room_needed, 1)
        step = 1 if self.picked or share >= _SMALLEST else math.ceil(1 / share)
        names = plain_texts(self.names[::step], _LONGEST_NAME)
        if self.picked:
            _check_shared_names(axis, names)
        axis.set_ticks(self.positions[::step], names)
        if step == 1 and share < 1:
            axis.set_tick_params(labelsize=TICK_SIZE * share)
        for label, color in zip(axis.get_ticklabels(), self.colors, strict=False):
            label.set_color(color)
        if _is_horizontal(axis) and (self.margin + _LETTER) * len(names) > inches:
            axis.set_tick_params(labelrotation=90)


def names_in(inches: float) -> int:
    """How many names have room along an axis."""
    return min(int(inches / (_SMALLEST * _LINE)), MOST_NAMED)


def axis_title(title: str, units: str, inches: float) -> str:
    """A title with its units, as plain text in lines of about this length."""
    label = f"{title} ({units})" if units else title
    lines = textwrap.wrap(label, max(16, int(inches / _LETTER) + 4), max_lines=3, placeholder="…")
    return "\n".join(plain_text(line, len(line)) for line in lines)


def quantity(array: xr.DataArray) -> tuple[str, str]:
    """What an array's values are called, and their units."""
    # A raster can have a list of these, one for each band.
    attrs = {k: v for k, v in array.attrs.items() if k in ("long_name", "units") and not np.ndim(v)}
    name = "value" if own_name(array.name) is None else array.name
    return str(attrs.get("long_name", name)), str(attrs.get("units", ""))


def scale_of(array: xr.DataArray, dim: str) -> Scale:
    """Numbers and times keep their spacing. Any other labels are categories, in their order."""
    coordinate = _coordinate(array, dim)
    title = str(coordinate.attrs.get("long_name", coordinate.name))
    index = coordinate.to_index()
    values, units = _as_positions(index)
    units = units or str(coordinate.attrs.get("units", ""))
    if values is not None and len(index) > 1 and index.is_unique and np.isfinite(values).all():
        order = np.argsort(values)
        return Scale(dim, title, units, values[order], order, attrs=coordinate.attrs)
    if _is_numbers_as_text(index):
        warn(
            f"The labels of {dim!r} are numbers held as text, so they are drawn as categories. "
            f"For a curve, convert them before the fit: da.assign_coords({{{dim!r}: numbers}}).",
            InputWarning,
        )
    levels = (_as_names(index.get_level_values(k)) for k in range(index.nlevels))
    names, order = tuple(map(", ".join, zip(*levels, strict=True))), np.arange(len(index))
    return Scale(dim, title, units, order.astype(float), order, names)


def _as_names(index: pd.Index) -> list[str]:
    if index.dtype.kind == "f":
        rounded = _rounded(index.to_numpy(float, na_value=np.nan))
        return [str(rounded.get(x, x)) for x in index]
    return [", ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in index]


def _rounded(values: Array) -> dict[float, float]:
    """Each finite value to three decimals, or to 1% of the gap to its nearest neighbour if finer.

    Unrounded, a third has 16 digits, and so has 0.1 if it was held as a float32. A value of up to
    five decimals, such as a measured mass, was written so and stays.
    """
    distinct = np.unique(values[np.isfinite(values)])
    steps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    gaps = np.minimum(steps[:-1], steps[1:]) if len(distinct) > 1 else abs(distinct)
    rounded = {}
    for x, gap in zip(distinct.tolist(), gaps, strict=True):
        decimals = 5 if round(x, 5) == x else max(3, 2 - math.floor(math.log10(gap)))
        rounded[x] = round(x, decimals) + 0.0  # Adding zero turns -0 into 0.
    return rounded


def _is_numbers_as_text(index: pd.Index) -> bool:
    """Whether labels are like "300", "310", ... Item numbers, which begin near 1, are not."""
    if len(index) < _FEWEST_NUMBERS or not all(isinstance(label, str) for label in index):
        return False
    numbers = pd.to_numeric(index.to_series().str.removesuffix("nm").str.strip(), errors="coerce")
    is_in_order = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
    return bool(is_in_order and numbers.min() >= 100)


def _coordinate(array: xr.DataArray, dim: str) -> xr.DataArray:
    """The dimension's own coordinate, or else the only one along it, or else 0, 1, 2, ..."""
    along = [coordinate for coordinate in array.coords.values() if coordinate.dims == (dim,)]
    return along[0] if dim not in array.coords and len(along) == 1 else array[dim]


def _as_positions(index: pd.Index) -> tuple[Array | None, str]:
    """Labels as numbers or dates, if they are such, and the units that this gave them."""
    if isinstance(index, pd.IntervalIndex):
        return _as_positions(index.mid)
    if isinstance(index, pd.PeriodIndex):
        return _as_positions(index.to_timestamp())
    if isinstance(index, pd.DatetimeIndex):
        # Local times repeat when the clocks go back.
        return (index.tz_convert(None).values, "UTC") if index.tz else (index.values, "")
    if isinstance(index, pd.TimedeltaIndex):
        span = index.max() - index.min()
        unit = next((u for u, one in _TIME_UNITS.items() if span >= 3 * pd.Timedelta(one)), "ns")
        return np.asarray(index / pd.Timedelta(_TIME_UNITS[unit])), unit
    if isinstance(index, xr.CFTimeIndex):
        return xr.DataArray(index, dims="time").dt.decimal_year.values, "year"
    return (index.to_numpy(float, na_value=np.nan) if index.dtype.kind in "iuf" else None), ""


def _is_horizontal(axis: mpl.Axis) -> bool:
    return axis is axis.axes.xaxis


def _check_shared_names(axis: mpl.Axis, names: list[str]) -> None:
    """Refuse to put names on an axis shared with a panel that shows other features."""
    ax = axis.axes
    shared = ax.get_shared_x_axes() if _is_horizontal(axis) else ax.get_shared_y_axes()
    if len(shared.get_siblings(ax)) > 1 and isinstance(axis.get_major_locator(), mpl.FixedLocator):
        present = axis.get_major_formatter().format_ticks(list(axis.get_majorticklocs()))
        if present != names:
            raise ValueError(
                "ax shares an axis with a panel that names other features. Make the Axes without "
                f"share{'x' if _is_horizontal(axis) else 'y'}."
            )


def _has_offset(axis: mpl.Axis) -> bool:
    """Whether the ticks share a year or a power of ten, which is printed at the axis's end."""
    formatter = axis.get_major_formatter()
    formatter.format_ticks(list(axis.get_majorticklocs()))
    return bool(formatter.get_offset())


def _mark_dates(axis: mpl.Axis, inches: float) -> None:
    # With fewer than seven ticks allowed, some spans have no interval that the locator knows.
    locator = mpl.AutoDateLocator(minticks=2, maxticks=max(7, int(inches / 0.6)))
    axis.set_major_locator(locator)
    formatter = mpl.ConciseDateFormatter(locator)
    # Days name their month. The offset would name that of the last tick alone.
    formatter.formats[2] = formatter.zero_formats[2] = "%d %b"
    formatter.offset_formats[2] = "%Y"
    axis.set_major_formatter(formatter)
    if _is_horizontal(axis) and inches < 3.5:
        axis.set_tick_params(labelrotation=90)


def _mark_numbers(axis: mpl.Axis, inches: float, positions: Array) -> None:
    if 1e6 <= abs(positions).max() < 1e8:  # Northings are read in full, not as 4.4795 under 1e6.
        formatter = mpl.ScalarFormatter(useOffset=False)
        formatter.set_scientific(False)
        axis.set_major_formatter(formatter)
    decimals = 1 - math.floor(math.log10(positions[-1] - positions[0]))  # that a tick can need
    digits = max(len(f"{round(x, decimals):.4g}") for x in positions[[0, -1]])
    per_tick = _LETTER * (max(digits, 3) + 2) if _is_horizontal(axis) else 2 * _LINE
    if inches < 2 * per_tick and digits > 4:  # The ends would be long numbers, and not round.
        axis.set_ticks([round(positions[[0, -1]].mean(), decimals - 1)])
        return
    if inches < 2 * per_tick:
        axis.set_ticks(positions[:1] if inches < per_tick else positions[[0, -1]])
        return
    bins = min(int(inches / per_tick), 7)
    whole = bool(np.all(positions == np.round(positions)))
    axis.set_major_locator(mpl.MaxNLocator(bins, steps=[1, 2, 2.5, 5, 10], integer=whole))
