"""Rayleigh and Raman scatter, which are not products of two spectra and so must go before a fit."""

from numbers import Real
from typing import Any, Literal

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.eem import history
from xsupcp.eem.grids import AXES, checked

# Half-widths in nm of the first and the second order, which suit slits of about 5 nm.
RAYLEIGH, RAMAN = (15.0, 15.0), (10.0, 10.0)
# Of water's O–H stretch, per nm: 3,400 per cm.
RAMAN_SHIFT = 3400e-7

Widths = float | tuple[float, float]


def remove_scatter(
    da: xr.DataArray,
    *,
    rayleigh: Widths = RAYLEIGH,
    raman: Widths = RAMAN,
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
        where there is nothing to reach for, they stay NaN.
    below : {"zero", "missing", "keep"}
        For emission below the first Rayleigh band, where nothing can fluoresce. Zeros hold the
        spectra down there. Without them, a component can grow unseen in the missing corner.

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
    is_cut = xr.Variable(AXES, in_bands(emission, excitation, widths))
    result = da.astype(np.result_type(da.dtype, np.float32)).where(~is_cut)
    if below != "keep":
        is_below = xr.Variable(AXES, emission[:, None] < centres[0] - widths[0])
        # A sample that was not measured at all must not gain cells.
        filler = xr.zeros_like(result.isel(emission=0, excitation=0, drop=True))
        filler = filler.where(da.notnull().any(AXES) & (below == "zero"))
        result = result.where(~is_below, filler)
    if interpolate:
        result = xr.apply_ufunc(
            _bridged,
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
    """The emission of Rayleigh scatter of the first and second order, and then of Raman's."""
    raman = 1 / (1 / excitation - RAMAN_SHIFT)
    return np.array([excitation, 2 * excitation, raman, 2 * raman])


def half_widths(rayleigh: Any, raman: Any) -> Array:
    """Those of the four `lines`."""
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


def in_bands(emission: Array, excitation: Array, widths: Array) -> Array:
    """A mask of the cells within any band, (emission, excitation)."""
    distances = np.abs(emission[:, None, None] - lines(excitation).T)
    return np.asarray(((distances <= widths) & (widths > 0)).any(axis=-1))


def _bridged(values: Array, is_cut: Array, emission: Array) -> Array:
    """Straight lines across the cut cells, between the nearest values along the last axis."""
    index, is_known = np.arange(len(emission)), ~np.isnan(values)
    before = np.maximum.accumulate(np.where(is_known, index, 0), axis=-1)
    after = np.minimum.accumulate(np.where(is_known, index, index[-1])[..., ::-1], -1)[..., ::-1]
    low, high = (np.take_along_axis(values, ends, axis=-1) for ends in (before, after))
    span = emission[after] - emission[before]
    line = low + (high - low) * (emission - emission[before]) / np.where(span > 0, span, 1)
    return np.where(is_cut, line, values).astype(values.dtype)
