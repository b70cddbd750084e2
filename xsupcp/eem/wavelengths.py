"""Grids of wavelengths: checking them, telling them apart, and going from one to another."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import InputWarning, listing, warn
from xsupcp.core.results import Array
from xsupcp.eem import history

Spectrum = tuple[Array, Array]  # wavelengths, and values

AXES = ("emission", "excitation")
# Monochromators repeat a position to about this, in nm.
JITTER = 0.1
# Beyond this many nm from the diagonal, there is no Rayleigh scatter.
CLEAR_OF_SCATTER = 25
# To show which axis is emission, one side of the diagonal must be 3 times as bright as the other.
CONTRAST = 3


def checked(da: Any, name: str = "da", warn_if_swapped: bool = True) -> xr.DataArray:
    """Check that `da` holds EEMs, and return them as floats, with ascending wavelengths."""
    if not isinstance(da, xr.DataArray):
        raise TypeError(f"{name} must be a DataArray of EEMs, not a {type(da).__name__}.")
    for axis in AXES:
        if axis not in da.dims:
            raise ValueError(
                f"{name} has the dimensions {listing(da.dims)}, and needs {axis!r}. Use rename."
            )
        da = ascending(da, axis, name)
    if da.dtype.kind in "biu":  # Differences of a detector's counts would wrap around.
        da = da.astype(np.result_type(da.dtype, np.float32))
    if warn_if_swapped:
        values = None
        if da.chunks is None and da.size:  # A lazy array is judged by its wavelengths alone.
            some = da.isel({dim: slice(8) for dim in da.dims if dim not in AXES})
            values = some.transpose(..., *AXES).values
        if looks_swapped(da["emission"].values, da["excitation"].values, values):
            warn(
                f"The axes of {name} look swapped: its emission is mostly at shorter wavelengths "
                "than its excitation. Read it with the other rows=, or rename the two dimensions.",
                InputWarning,
            )
    return da


def ascending(da: xr.DataArray, dim: str, name: str) -> xr.DataArray:
    """The array, sorted along a dimension whose labels must be distinct wavelengths."""
    if dim not in da.indexes:
        raise ValueError(f"{name} has no wavelengths along {dim!r}. Assign them, in nm.")
    values = np.asarray(pd.to_numeric(da.indexes[dim], errors="coerce"), dtype=float)
    if not (values.size and (values >= 100).all() and len(set(values)) == len(values)):
        raise ValueError(
            f"The labels of {dim!r} in {name} must be distinct wavelengths in nm, not "
            f"{listing(da.indexes[dim])}."
        )
    if da[dim].dtype.kind not in "iuf":
        da = da.assign_coords({dim: (dim, values, da[dim].attrs)})
    return da if (np.diff(values) > 0).all() else da.sortby(dim)


def signal_is_swapped(emission: Array, excitation: Array, values: Array) -> bool | None:
    """Whether the signal lies below the diagonal. None if unclear."""
    shift, size = emission[:, None] - excitation, np.nan_to_num(np.abs(values))
    sides = [size[..., sign * shift > CLEAR_OF_SCATTER] for sign in (1, -1)]
    if min(side.size for side in sides) <= 0.02 * size.size:
        return None
    # A quantile, since a lamp line or a spike could dominate a mean.
    above, below = (np.quantile(side, 0.8) for side in sides)
    return bool(below > above) if max(above, below) > CONTRAST * min(above, below) else None


def looks_swapped(emission: Array, excitation: Array, values: Array | None) -> bool | None:
    """Whether the axes are swapped, judged by the signal or else the ranges. None if unclear."""
    by_signal = None if values is None else signal_is_swapped(emission, excitation, values)
    if by_signal is not None:
        return by_signal
    gaps = [emission.min() - excitation.min(), emission.max() - excitation.max()]
    if min(gaps) >= -JITTER and max(gaps) > CLEAR_OF_SCATTER:
        return False
    return True if max(gaps) <= JITTER and min(gaps) < -CLEAR_OF_SCATTER else None


def positions(grid: Array, wavelengths: Array) -> Array:
    """Where each wavelength is on an ascending grid, or -1."""
    return pd.Index(grid, float).get_indexer(pd.Index(wavelengths, float), "nearest", None, JITTER)


def is_same(grid: Array, other: Array) -> bool:
    return grid.shape == other.shape and bool((np.abs(grid - other) <= JITTER).all())


def merged(grids: Sequence[Array]) -> Array:
    """The union of the grids, ascending."""
    whole = np.sort(grids[0])
    for grid in grids[1:]:
        if not is_same(whole, grid):
            whole = np.sort(np.r_[whole, grid[positions(whole, grid) < 0]])
    return whole


def stacked(spectra: Sequence[Spectrum], grid: Array) -> Array:
    """A row for each spectrum, on a grid that has all their wavelengths. The rest is NaN."""
    rows = np.full((len(spectra), len(grid)), np.nan)
    for row, (wavelengths, values) in zip(rows, spectra, strict=True):
        row[positions(grid, wavelengths)] = values
    return rows


def interpolated(da: xr.DataArray, dim: str, wavelengths: Any) -> xr.DataArray:
    """Interpolate linearly, with NaN beyond the ends. Lazy on Dask data, and exact on the grid."""
    grid, new = da[dim].values.astype(float), np.asarray(wavelengths, dtype=float)
    place = np.interp(new, grid, np.arange(len(grid)))
    low, high, attrs = np.floor(place).astype(int), np.ceil(place).astype(int), da[dim].attrs
    weight = np.where((new < grid[0] - JITTER) | (new > grid[-1] + JITTER), np.nan, place - low)
    da = da.drop_vars([name for name, each in da.coords.items() if dim in each.dims])
    result = da.isel({dim: low})
    if weight.any():
        step = (da.variable.isel({dim: high}) - result.variable) * xr.Variable(dim, weight)
        result = result.copy(data=(result.variable + step).data)
    return result.assign_coords({dim: (dim, new, attrs)})


def align(
    eems: Iterable[xr.DataArray], emission: Any = None, excitation: Any = None
) -> xr.DataArray:
    """Put EEMs from several grids on one, by linear interpolation.

    Interpolation smears scatter, so subtract blanks first. Dask data stays lazy.

    Parameters
    ----------
    eems : iterable of xarray.DataArray
        Each with a ``sample`` dimension, and all processed alike.
    emission, excitation : array-like, optional
        The wavelengths to take. By default those of the coarsest grid that all of them cover. An
        EEM is NaN beyond its own.

    Returns
    -------
    xarray.DataArray
        All the samples, in order.
    """
    listed = [eems] if isinstance(eems, xr.DataArray) else list(eems)
    if not (arrays := [checked(each, f"eems[{k}]") for k, each in enumerate(listed)]):
        raise ValueError("eems is empty. Pass a list of arrays, as read gives them.")
    if any("sample" not in each.coords for each in arrays):
        raise ValueError("Each of eems needs a coordinate 'sample' that names its samples.")
    if len(steps := {tuple(history.steps(each)) for each in arrays}) > 1:
        raise ValueError(
            f"eems have been through different steps: {sorted(steps)}. Treat all alike."
        )
    for axis, given in zip(AXES, (emission, excitation), strict=True):
        grid = _coarsest([each[axis].values for each in arrays], axis) if given is None else given
        labelled = xr.DataArray(np.asarray(grid), {axis: grid}, axis)
        grid = ascending(labelled, axis, axis)[axis].values
        arrays = [
            each.assign_coords({axis: (axis, grid, each[axis].attrs)})
            if is_same(each[axis].values, grid)
            else interpolated(each, axis, grid)
            for each in arrays
        ]
    options: dict[str, Any] = {"coords": "different", "compat": "equals", "join": "exact"}
    result = xr.concat(arrays, "sample", combine_attrs="drop_conflicts", **options)
    if (names := result.indexes["sample"]).has_duplicates:
        raise ValueError(f"Several of eems have a sample {listing(names[names.duplicated()])}.")
    return result.assign_attrs({k: v for k, v in arrays[0].attrs.items() if k == history.ATTRIBUTE})


def _coarsest(grids: list[Array], axis: str) -> Array:
    """The grid with the fewest points in the range that all cover, cut to that range."""
    low, high = max(grid[0] for grid in grids) - JITTER, min(grid[-1] for grid in grids) + JITTER
    shared = [part for grid in grids if len(part := grid[(grid >= low) & (grid <= high)]) > 1]
    if not shared:
        raise ValueError(f"eems share no range of {axis}. Pass the wavelengths as {axis}=.")
    return min(shared, key=len)
