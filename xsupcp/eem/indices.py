"""The indices and named peaks of dissolved organic matter."""

import numpy as np
import xarray as xr

from xsupcp.alerts import InputWarning, listing, warn
from xsupcp.eem import history
from xsupcp.eem.scatter import from_zero
from xsupcp.eem.wavelengths import AXES, JITTER, checked, interpolated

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

    def scan(name: str, excitation: int, first: int, last: int) -> xr.DataArray:
        part = da
        for axis, at in (("excitation", [excitation]), ("emission", range(first, last + 1))):
            grid = da[axis].values
            if at[0] < grid[0] - JITTER or at[-1] > grid[-1] + JITTER:
                outside.add(name)
            part = interpolated(part, axis, at)
        return part

    blue, green = (470, 520) if corrected_fi else (450, 500)
    fi, hix = f"emission {blue} over {green}", "H / (H + L)" if bounded_hix else "H / L"
    # The excitation, the emissions that are summed above and below the line, and the definition.
    ratios = {
        "fi": (370, (blue, blue), (green, green), f"fluorescence index: {fi}"),
        "bix": (310, (380, 380), (430, 430), "biological index: emission 380 over 430"),
        "hix": (254, (435, 480), (300, 345), f"humification index: {hix}"),
    }
    found = {}
    for name, (excitation, *ranges, text) in ratios.items():
        above, below = (scan(name, excitation, *each).sum(AXES, skipna=False) for each in ranges)
        if name == "hix" and bounded_hix:
            below = below + above
        found[name] = above / below.where(below != 0)
        found[name].attrs = {"long_name": f"{text}, at excitation {excitation}"}
    size = da.coords.get(history.SIZE, 1)
    for name, (excitation, first, last, kind) in PEAKS.items():
        found[name] = scan(name, excitation, first, last).max(AXES, skipna=False) * size
        emission = f"{first}" if first == last else f"{first} to {last}"
        text = f"{kind} peak: emission {emission}, at excitation {excitation}"
        found[name].attrs = {"long_name": text} | history.units(da, da.attrs)

    if outside:
        warn(
            f"da lacks the wavelengths for {listing(sorted(outside))}, which are NaN.", InputWarning
        )
    read = [name for name in found if name not in outside and da.chunks is None]
    if gaps := [name for name in read if found[name].isnull().any()]:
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
    return xr.Dataset(found)
