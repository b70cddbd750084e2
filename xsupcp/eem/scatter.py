"""Remove Rayleigh and Raman scatter, which CP cannot fit as a product of two spectra."""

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

Widths = float | tuple[float, float]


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
    rayleigh, raman : float or pair of float
        How far each band reaches on either side of its line, in nm of emission. A pair is for the
        first order and the second. Zero leaves a band in.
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
    centres, widths = lines(excitation), half_widths(rayleigh, raman)
    is_cut = xr.Variable(AXES, band_mask(emission, excitation, widths))
    result = da.astype(np.result_type(da.dtype, np.float32)).where(~is_cut)
    if below != "keep":
        is_below = xr.Variable(AXES, emission[:, None] < centres[0] - widths[0])
        # A sample that was not measured at all must not gain cells.
        filler = xr.zeros_like(result.isel(emission=0, excitation=0, drop=True))
        filler = filler.where(da.notnull().any(AXES) & (below == "zero"))
        result = result.where(~is_below, filler)
    if interpolate:
        result = xr.apply_ufunc(
            _interpolate_bands,
            result,
            is_cut,
            kwargs={"emission": emission},
            input_core_dims=[["emission"]] * 2,
            output_core_dims=[["emission"]],
            dask="parallelized",
            output_dtypes=[result.dtype],
            dask_gufunc_kwargs={"allow_rechunk": True},
            keep_attrs=True,
        )
    details = "Rayleigh {:g} and {:g} nm, Raman {:g} and {:g} nm".format(*widths)
    details += f", {'interpolated' if interpolate else 'missing'}, {below} below"
    return history.after(result, da, history.SCATTER, details)


def lines(excitation: Array) -> Array:
    """The emission of each scatter line: Rayleigh of first and second order, then Raman."""
    raman = 1 / (1 / excitation - RAMAN_SHIFT)
    return np.array([excitation, 2 * excitation, raman, 2 * raman])


def half_widths(rayleigh: Any, raman: Any) -> Array:
    """The half-widths of the bands around the four `lines`."""
    found = []
    for name, given in (("rayleigh", rayleigh), ("raman", raman)):
        pair = list(given) if isinstance(given, tuple | list) else [given] * 2
        are_numbers = all(isinstance(w, Real) and not isinstance(w, bool) for w in pair)
        if not (len(pair) == 2 and are_numbers and all(0 <= w < np.inf for w in pair)):
            raise ValueError(
                f"{name} must be a width in nm from 0, or a pair of them, not {given!r}."
            )
        found += pair
    return np.array(found, dtype=float)


def band_mask(emission: Array, excitation: Array, widths: Array) -> Array:
    """A mask of the cells within any band, (emission, excitation)."""
    distances = np.abs(emission[:, None, None] - lines(excitation).T)
    return np.asarray(((distances <= widths) & (widths > 0)).any(axis=-1))


def _interpolate_bands(values: Array, is_cut: Array, emission: Array) -> Array:
    """Straight lines across the cut cells, between the nearest values along the last axis."""
    index, is_known = np.arange(len(emission)), ~np.isnan(values)
    before = np.maximum.accumulate(np.where(is_known, index, 0), axis=-1)
    after = np.minimum.accumulate(np.where(is_known, index, index[-1])[..., ::-1], -1)[..., ::-1]
    low, high = (np.take_along_axis(values, ends, axis=-1) for ends in (before, after))
    span = emission[after] - emission[before]
    line = low + (high - low) * (emission - emission[before]) / np.where(span > 0, span, 1)
    return np.where(is_cut, line, values).astype(values.dtype)
