"""Remove Rayleigh and Raman scatter, which CP cannot fit as a product of two spectra."""

import re
from numbers import Real
from typing import Any, Literal

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.eem import history
from xsupcp.eem.wavelengths import AXES, checked

# Half-widths in nm of the first and the second order, which suit slits of about 5 nm.
RAYLEIGH_WIDTHS = (15.0, 15.0)
RAMAN_WIDTHS = (10.0, 10.0)
# The wavenumber of water's O–H stretch: 3,400 per cm, here per nm.
RAMAN_SHIFT = 3400e-7

Width = float | tuple[float, float]  # on both sides of a line, or below it and above it
Widths = float | tuple[Width, Width]  # for both orders, or the first and the second


def remove_scatter(
    da: xr.DataArray,
    *,
    rayleigh: Widths = RAYLEIGH_WIDTHS,
    raman: Widths = RAMAN_WIDTHS,
    interpolate: bool = False,
    below: Literal["zero", "missing", "keep"] = "zero",
) -> xr.DataArray:
    """Cut out the Rayleigh and Raman bands of both orders. Dask data stays lazy.

    Parameters
    ----------
    da : xarray.DataArray
    rayleigh, raman : float or pair
        How far each band reaches on either side of its line, in nm of emission. A pair is for the
        first order and the second, and each of those may be a pair ``(below, above)``, as in
        ``rayleigh=((10, 20), 15)``. Zero leaves a band in.
    interpolate : bool
        Fill the bands with straight lines along emission, and not with NaN. At the end of a scan,
        where a band has values on one side only, they stay NaN.
    below : {"zero", "missing", "keep"}
        For emission below the first Rayleigh band, where nothing can fluoresce. Zeros keep the
        fitted spectra near zero there. Without them, a component can grow in the missing corner.

    Returns
    -------
    xarray.DataArray

    See Also
    --------
    plot_samples : Shows the bands on the data, to choose their widths by.
    """
    da = checked(da)
    history.check_new(da, history.SCATTER)
    if not (isinstance(below, str) and below in ("zero", "missing", "keep")):
        raise ValueError(f"below must be 'zero', 'missing' or 'keep', not {below!r}.")
    if not isinstance(interpolate, bool | np.bool_):
        raise TypeError(f"interpolate must be True or False, not {interpolate!r}.")
    emission, excitation = (da[axis].values.astype(float) for axis in AXES)
    widths = half_widths(rayleigh, raman)
    is_cut = xr.Variable(AXES, band_mask(emission, excitation, widths))
    result = da.astype(np.result_type(da.dtype, np.float32)).where(~is_cut)
    if below != "keep":
        is_below = xr.Variable(AXES, emission[:, None] < excitation - widths[0, 0])
        # A sample that was not measured at all must not gain cells.
        filler = xr.zeros_like(result.isel(emission=0, excitation=0, drop=True))
        filler = filler.where(da.notnull().any(AXES) & (below == "zero"))
        result = result.where(~is_below, filler)
    if interpolate:
        result = _interpolated(result, is_cut, np.full(len(excitation), np.nan))
    shown = [f"{low:g}" if low == high else f"-{low:g}/+{high:g}" for low, high in widths]
    details = "Rayleigh {} and {} nm, Raman {} and {} nm".format(*shown)
    details += f", {'interpolated' if interpolate else 'missing'}, {below} below"
    return history.after(result, da, history.SCATTER, details)


def from_zero(da: xr.DataArray) -> xr.DataArray:
    """Interpolate scans that start within the first bands, from the zero that longer ones have.

    That serves a named peak. A fit does better with those cells missing.
    """
    pattern = r"Rayleigh -?([\d.]+).*? Raman (?:-[\d.]+/\+)?([\d.]+) .*? interpolated, zero below"
    if not (found := re.search(pattern, str(da.attrs.get(history.ATTRIBUTE, "")))):
        return da
    emission, excitation = (da[axis].values.astype(float) for axis in AXES)
    edge, end = excitation - float(found[1]), lines(excitation)[2] + float(found[2])
    is_first = xr.Variable(AXES, (emission[:, None] <= end) & (emission[0] >= edge))
    return da.where(da.notnull(), _interpolated(da, is_first, edge))


def lines(excitation: Array) -> Array:
    """The emission of each scatter line: Rayleigh of first and second order, then Raman."""
    raman = 1 / (1 / excitation - RAMAN_SHIFT)
    return np.array([excitation, 2 * excitation, raman, 2 * raman])


def half_widths(rayleigh: Any, raman: Any) -> Array:
    """How far the bands reach below and above the four `lines`, (4, 2)."""

    def pair(given: Any) -> list[Any]:
        return list(given) if isinstance(given, tuple | list) else [given] * 2

    found = []
    for name, given in (("rayleigh", rayleigh), ("raman", raman)):
        orders = [pair(order) for order in pair(given)]
        if [len(sides) for sides in orders] != [2, 2] or not all(
            isinstance(w, Real) and not isinstance(w, bool) and 0 <= float(w) < np.inf
            for sides in orders
            for w in sides
        ):
            raise ValueError(
                f"{name} must be a width in nm from 0, or a pair for the two orders, each a width "
                f"or (below, above), not {given!r}."
            )
        found += orders
    return np.array(found, dtype=float)


def band_mask(emission: Array, excitation: Array, widths: Array) -> Array:
    """A mask of the cells within any band, (emission, excitation)."""
    shifts, (below, above) = emission[:, None, None] - lines(excitation).T, widths.T
    return np.asarray(((-below <= shifts) & (shifts <= above) & (below + above > 0)).any(axis=-1))


def is_clear(emission: Array, excitation: Array, widths: Array) -> Array:
    """A mask of the cells that can hold fluorescence and no scatter."""
    return ~band_mask(emission, excitation, widths) & (emission[:, None] > excitation)


def _interpolated(da: xr.DataArray, is_cut: xr.Variable, zero_at: Array) -> xr.DataArray:
    return xr.apply_ufunc(
        _interpolate_bands,
        da,
        is_cut,
        xr.Variable("excitation", zero_at),
        kwargs={"emission": da["emission"].values.astype(float)},
        input_core_dims=[["emission"], ["emission"], []],
        output_core_dims=[["emission"]],
        dask="parallelized",
        output_dtypes=[da.dtype],
        dask_gufunc_kwargs={"allow_rechunk": True},
        keep_attrs=True,
    )


def _interpolate_bands(values: Array, is_cut: Array, zero_at: Array, emission: Array) -> Array:
    """Straight lines across the cut cells, between the nearest values along the last axis.

    A cell with no value before it has a zero at `zero_at`, unless that is NaN.
    """
    index, is_known = np.arange(len(emission)), ~np.isnan(values)
    before = np.maximum.accumulate(np.where(is_known, index, 0), axis=-1)
    after = np.minimum.accumulate(np.where(is_known, index, index[-1])[..., ::-1], -1)[..., ::-1]
    low, high = (np.take_along_axis(values, ends, axis=-1) for ends in (before, after))
    is_first = np.logical_and.accumulate(~is_known, axis=-1)
    low = np.where(is_first, 0, low)
    start = np.where(is_first, zero_at[..., None], emission[before])
    span = emission[after] - start
    line = low + (high - low) * (emission - start) / np.where(span > 0, span, 1)
    return np.where(is_cut, line, values).astype(values.dtype)
