"""The indices and named peaks of dissolved organic matter."""

from typing import Any

import numpy as np
import xarray as xr

from xsupcp.alerts import InputWarning, warn
from xsupcp.eem import history
from xsupcp.eem.scatter import from_zero
from xsupcp.eem.wavelengths import AXES, JITTER, checked, interpolated
from xsupcp.labels.checks import listing

# Coble's (1996) peaks: the excitation, the first and last emission to search, and the kind.
PEAKS = {
    "b": (275, 310, 310, "tyrosine-like"),
    "t": (275, 340, 340, "tryptophan-like"),
    "a": (260, 380, 460, "humic-like"),
    "m": (312, 380, 420, "marine humic-like"),
    "c": (350, 420, 480, "humic-like"),
}


def indices(
    da: xr.DataArray, *, corrected_fi: bool = False, bounded_hix: bool = False
) -> xr.Dataset:
    """The fluorescence, biological and humification indices, and Coble's peaks.

    Values between wavelengths are interpolated linearly. One that needs a missing cell, or a
    wavelength that was not measured, is NaN, with an `InputWarning`. Dask data stays lazy, and
    warns only of the wavelengths. After ``remove_scatter(interpolate=True)``, a scan that starts
    within the first bands is taken to rise from zero at their lower edge, as longer ones do.

    Parameters
    ----------
    da : xarray.DataArray
    corrected_fi : bool
        Take ``fi`` as emission 470 over 520, as is usual for spectrally corrected EEMs (Cory et al.
        2010), and not as 450 over 500 (McKnight et al. 2001). Both are at an excitation of 370.
    bounded_hix : bool
        Take ``hix`` as H / (H + L) (Ohno 2002), and not as H / L (Zsolnay et al. 1999). H and L are
        the sums over emission 435 to 480 and 300 to 345, at an excitation of 254.

    Returns
    -------
    xarray.Dataset
        ``fi``, ``bix``, ``hix``, and the peaks ``b``, ``t``, ``a``, ``m`` and ``c``, by sample.
        The peaks have any `normalize` undone. Each variable's attributes give its definition.
    """
    da, outside = from_zero(checked(da)), set()
    for name, switch in (("corrected_fi", corrected_fi), ("bounded_hix", bounded_hix)):
        if not isinstance(switch, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {switch!r}.")
    size: Any = da.coords.get(history.SIZE, 1)
    units = {k: v for k, v in getattr(size, "attrs", da.attrs).items() if k == "units"}

    def scan(name: str, excitation: int, first: int, last: int | None = None) -> xr.DataArray:
        part = da
        for axis, at in (
            ("excitation", [excitation]),
            ("emission", range(first, (last or first) + 1)),
        ):
            grid = da[axis].values
            if at[0] < grid[0] - JITTER or at[-1] > grid[-1] + JITTER:
                outside.add(name)
            part = interpolated(part, axis, at)
        return part

    def total(*where: Any) -> xr.DataArray:
        return scan(*where).sum(AXES, skipna=False)

    def ratio(above: xr.DataArray, below: xr.DataArray) -> xr.DataArray:
        return above / below.where(below != 0)

    blue, green = (470, 520) if corrected_fi else (450, 500)
    high, low = total("hix", 254, 435, 480), total("hix", 254, 300, 345)
    found = {
        "fi": (
            ratio(total("fi", 370, blue), total("fi", 370, green)),
            f"fluorescence index: emission {blue} over {green}, at excitation 370",
        ),
        "bix": (
            ratio(total("bix", 310, 380), total("bix", 310, 430)),
            "biological index: emission 380 over 430, at excitation 310",
        ),
        "hix": (
            ratio(high, low + high if bounded_hix else low),
            f"humification index: {'H / (H + L)' if bounded_hix else 'H / L'}, at excitation 254",
        ),
    }
    for name, (excitation, first, last, kind) in PEAKS.items():
        peak = scan(name, excitation, first, last).max(AXES, skipna=False) * size
        emission = f"{first}" if first == last else f"{first} to {last}"
        found[name] = peak, f"{kind} peak: emission {emission}, at excitation {excitation}"
    table = xr.Dataset({name: values for name, (values, _) in found.items()})
    for name, (_, text) in found.items():
        table[name].attrs = {"long_name": text} | (units if name in PEAKS else {})

    if outside:
        warn(
            f"da lacks the wavelengths for {listing(sorted(outside))}, which are NaN.", InputWarning
        )
    if da.chunks is None and (
        gaps := [k for k in found if k not in outside and table[k].isnull().any()]
    ):
        advice = "If scatter took them, use remove_scatter(interpolate=True)."
        if "interpolated" in da.attrs.get(history.ATTRIBUTE, ""):
            advice = (
                "They were not measured, or lie in a scatter band at the end of a scan, with no "
                "value beyond it to interpolate from. Narrower bands may free them."
            )
        warn(
            f"Some samples lack cells that {listing(gaps)} need, which are NaN. {advice}",
            InputWarning,
        )
    return table
