"""Read the fill values and valid range with which an array's attributes mark missing cells."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.alerts import InputWarning, warn
from xsupcp.blocks.dense import blanked, dense
from xsupcp.blocks.lazy import is_only_loaded
from xsupcp.core.results import Array

# Attributes that give a fill value in CF, GDAL, rasterio, ENVI, CDF and GPM. Names are compared in
# lower case and without punctuation.
_NAMES = {
    *("fillvalue", "fillval", "missingvalue", "codemissingvalue", "dataignorevalue"),
    *("nodata", "nodatavalue", "nodatavalues", "nodataval", "nodatavals", "gdalnodata"),
}
# xarray's decoding applies and removes these two. The other markers stay, in packed units.
_DECODED = ("_FillValue", "missing_value")
_RANGES = ("valid_range", "valid_min", "valid_max")
# The attributes that unpack stored values, with their defaults.
PACKING = {"scale_factor": 1, "add_offset": 0}


@dataclass(frozen=True)
class Markers:
    """The values that mark a missing cell, in the units that the array is in."""

    fills: tuple[Any, ...] = ()
    near: float = 0.0  # the tolerance for matching a fill, since unpacking rounds
    low: float = -np.inf
    high: float = np.inf

    def __bool__(self) -> bool:
        return bool(self.fills) or self.low > -np.inf or self.high < np.inf

    def found_in(self, values: Array) -> Any:
        """A mask of the marked values, or False."""
        marked: Any = False
        if values.dtype.kind == "b":
            return marked
        with np.errstate(over="ignore"):
            for fill in _cast_fills(self.fills, values.dtype):
                marked = marked | (abs(values - fill) <= self.near if self.near else values == fill)
            # These are Python floats, which NumPy rounds to the precision of the values.
            if self.low > -np.inf:
                marked = marked | (values < self.low)
            if self.high < np.inf:
                marked = marked | (values > self.high)
        return marked


def is_marker(name: Hashable) -> bool:
    """Whether an attribute of this name declares values that are missing."""
    return re.sub(r"[\W_]", "", str(name)).lower() in _NAMES


def markers_of(da: xr.DataArray, values: Any) -> Markers:
    """The markers that apply to every band of `da`. `values` is its data without pint units."""
    near = _packing_step(da) / 2 if _is_unpacked(da) else 0.0
    fills, (low, high) = Markers(_fills(da), near), _valid_range(da)
    valid = Markers(low=low, high=high)
    if valid and (values.dtype.kind != "f" or _is_still_valid(da, values, fills, valid)):
        return replace(fills, low=low, high=high)
    return fills


def fills_by_band(da: xr.DataArray) -> xr.Variable | None:
    """rasterio's fill value for each band, if they are not all the same."""
    fills = _numbers(da.attrs.get("nodatavals"))
    if len(np.unique(fills)) < 2:
        return None
    if da.sizes.get("band") != len(fills):
        raise ValueError(
            f"da has nodatavals={da.attrs['nodatavals']}, one for each band, but no dimension "
            "'band' of that length. Set the attribute to the values for the bands that it has."
        )
    return xr.Variable("band", fills.astype(da.dtype) if da.dtype.kind == "f" else fills)


def declared_dtype(attrs: Mapping[Any, Any], dtype: np.dtype) -> np.dtype:
    """The dtype after `_Unsigned` is applied: netCDF 3 stores unsigned integers as signed."""
    kind = {"true": "u", "false": "i"}.get(str(attrs.get("_Unsigned")).lower())
    return np.dtype(f"{kind}{dtype.itemsize}") if kind and dtype.kind in "iu" else dtype


def _fills(da: xr.DataArray) -> tuple[Any, ...]:
    declared = {name: _stored(da, value) for name, value in da.attrs.items() if is_marker(name)}
    if fills_by_band(da) is not None:
        del declared["nodatavals"]
    # Next to a _FillValue, fill_value is only Zarr's or NumPy's default, and may be real data.
    if np.isfinite(_numbers(da.attrs.get("_FillValue", da.encoding.get("_FillValue")))).any():
        declared.pop("fill_value", None)
    if _is_unpacked(da):
        scale, offset = _packing(da.encoding)
        declared |= {k: v * scale + offset for k, v in declared.items() if k not in _DECODED}
    return tuple(dict.fromkeys(fill for each in declared.values() for fill in each if fill == fill))


def _is_still_valid(da: xr.DataArray, values: Any, fills: Markers, valid: Markers) -> bool:
    """Whether to apply a valid range to floats: only if they seem unchanged since they were read.

    Arithmetic can keep the attribute, so a range in kelvin would mask all values in Celsius.
    """
    is_read = "dtype" in da.encoding  # Arithmetic drops the encoding, unless it is done in place.
    if da.chunks is not None:
        if not is_read or is_only_loaded(values):
            return is_read
        which = "Some values of da may"
    else:
        values = blanked(*dense(values))
        present = ~(np.isnan(values) | fills.found_in(values))
        count = np.count_nonzero(valid.found_in(values) & present)
        if not count or (is_read and 2 * count < np.count_nonzero(present)):
            return bool(count)
        which = f"{count:,} values of da"
    warn(
        f"{which} lie outside its valid_range (or valid_min and valid_max) of {valid.low:g} to "
        f"{valid.high:g}. They are used as data, since da seems to have changed since it was "
        "read. Mask them with da.where, or delete the attribute if it no longer holds.",
        InputWarning,
    )
    return False


def _valid_range(da: xr.DataArray) -> tuple[float, float]:
    both, low, high = (_stored(da, da.attrs.get(name)) for name in _RANGES)
    if len(both) == 2:
        low, high = both[:1], both[1:]
    ends = np.array([low[0] if len(low) else -np.inf, high[0] if len(high) else np.inf], float)
    if not ends[0] < ends[1]:  # An empty or reversed range is ignored.
        return -np.inf, np.inf
    # CF gives the range in packed units. But a float range on integer data is in unpacked units.
    step = _packing_step(da)
    is_packed = not step or all(end.dtype.kind in "iu" for end in (*low[:1], *high[:1]))
    if _is_unpacked(da):
        if is_packed and step and 0 <= 256 ** _stored_dtype(da).itemsize - np.ptp(ends) <= 3:
            # A range that spans the integer type excludes nothing. Unpacking it could mask real
            # values, if several files with different packings were concatenated.
            return -np.inf, np.inf
        scale, offset = _packing(da.encoding)
        ends = np.sort(ends * scale + offset) if is_packed else ends
        ends += step / 2 * np.array([-1, 1])
    elif not is_packed and (packing := _packing(da.attrs)) != (1, 0):
        ends = np.sort((ends - packing[1]) / packing[0]).round()
    return float(ends[0]), float(ends[1])


def _packing(source: Mapping[Any, Any]) -> tuple[float, float]:
    scale, offset = ([*_numbers(source.get(name)), usual][0] for name, usual in PACKING.items())
    return float(scale), float(offset)


def _is_unpacked(da: xr.DataArray) -> bool:
    """Whether a reader unpacked the values. An encoding set by hand names no source file."""
    is_read = any(key in da.encoding for key in ("source", "preferred_chunks", "original_shape"))
    return is_read and da.dtype.kind == "f" and _packing(da.encoding) != (1, 0)


def _packing_step(da: xr.DataArray) -> float:
    """The distance between the values that were stored as integers. For floats it is 0."""
    scale = _packing(da.encoding)[0] if _is_unpacked(da) else 1.0
    return abs(scale) if _stored_dtype(da).kind in "iu" else 0.0


def _stored_dtype(da: xr.DataArray) -> np.dtype:
    return np.dtype(da.encoding.get("dtype", da.dtype)) if _is_unpacked(da) else da.dtype


def _stored(da: xr.DataArray, declared: Any) -> Array:
    """The numbers in an attribute, with the sign that the stored integers are meant to have."""
    numbers, stored = _numbers(declared), np.dtype(da.encoding.get("dtype", da.dtype))
    meant = declared_dtype(da.encoding | da.attrs, stored)
    return numbers.astype(meant) if meant != stored and numbers.dtype.kind in "iu" else numbers


def _numbers(declared: Any) -> Array:
    """The numbers in an attribute, which may be text. A part that is not a number gives NaN."""
    if isinstance(declared, bytes):
        declared = declared.decode(errors="replace")
    if isinstance(declared, str):
        declared = re.findall(r"[^\s,;()\[\]{}]+", declared)
    parts = np.ravel(np.array(() if declared is None else declared, dtype=object))
    return np.array([_number(part) for part in parts])


def _number(part: Any) -> int | float:
    for kind in (int, float):
        try:
            return part if isinstance(part, float) else kind(str(part))
        except ValueError:
            pass
    return np.nan


def _cast_fills(fills: tuple[Any, ...], dtype: np.dtype) -> list[Any]:
    """The fills cast to this dtype, and also by way of float32, in case the data was stored so."""
    if dtype.kind != "f":
        return list(fills)
    singles = [single for fill in fills if np.isclose(single := np.float32(fill), fill, atol=0)]
    return list(dict.fromkeys(map(dtype.type, [*fills, *singles])))
