"""The inner filter correction, from absorbance."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.alerts import InputWarning, warn
from xsupcp.core.results import Array
from xsupcp.eem.by_sample import factors, match_samples, which
from xsupcp.eem.wavelengths import AXES, JITTER

# Beyond this sum of two absorbances per cm, the correction errs by 5% (Kothawala et al. 2013).
MOST_ABSORBANCE = 1.5
# An absorbance that ends below this, per cm, is extended as a constant, which errs by 2% at most.
NEGLIGIBLE = 0.02
# No spectrophotometer measures an absorbance this high.
IMPOSSIBLE = 10
# The nm at a spectrum's long end, where it is nearest to zero, that show an offset.
TAIL = 20


def inner_filter(
    da: xr.DataArray, absorbance: xr.DataArray, path_length: Any, baseline: Any
) -> tuple[xr.DataArray, xr.DataArray, str]:
    """The factor 10^(A / 2) at each emission and at each excitation, and a note of the baseline."""
    spectra = match_samples(da, absorbance, "absorbance")
    if (is_empty := spectra.isnull().all("wavelength")).any():
        raise ValueError(
            f"absorbance has no values for {which(da, is_empty)}. Give them a spectrum, or drop "
            "them with drop_sel(sample=...)."
        )
    if (is_percent := spectra.median("wavelength") > IMPOSSIBLE).any():
        raise ValueError(
            f"The absorbance of {which(da, is_percent)} is mostly above {IMPOSSIBLE}. If it is "
            "transmittance in percent, pass 2 - np.log10 of it. If it is per m, divide it."
        )
    spectra = (spectra / factors(da, path_length, "path_length")).transpose(..., "wavelength")
    spectra, note = _levelled(da, spectra, baseline)
    found = _at(spectra, np.r_[da["emission"], da["excitation"]])
    parts = np.split(found, [da.sizes["emission"]], axis=1)
    _warn_if_out_of_range(da, parts)
    by_emission, by_excitation = (
        xr.DataArray(
            10 ** (part.reshape(*spectra.shape[:-1], -1) / 2), dims=(*spectra.dims[:-1], axis)
        )
        for axis, part in zip(AXES, parts, strict=True)
    )
    return by_emission, by_excitation, note


def _levelled(da: xr.DataArray, spectra: xr.DataArray, baseline: Any) -> tuple[xr.DataArray, str]:
    """The spectra less their baseline."""
    grid = spectra["wavelength"]
    if baseline is False:
        return spectra, ""
    if baseline is None:
        end = grid.where(spectra.notnull()).max("wavelength")
        level = spectra.where(grid >= end - TAIL).mean("wavelength")
        if not (is_low := level < -NEGLIGIBLE).any():
            return spectra, ""
        warn(
            f"The absorbance of {which(da, is_low)} ends below zero, at {float(level.min()):.2g} "
            f"per cm, so the mean of its last {TAIL} nm is subtracted. Choose a range with "
            "baseline=, or pass baseline=False.",
            InputWarning,
        )
        return spectra - level.where(is_low, 0), "negative ends raised to zero"
    ends = [baseline.start, baseline.stop] if isinstance(baseline, slice) else baseline
    is_pair = isinstance(ends, tuple | list | np.ndarray) and np.shape(ends) == (2,)
    if not (is_pair and all(isinstance(end, Real) for end in ends)):
        raise ValueError(f"baseline must be two wavelengths, such as (680, 700), not {baseline!r}.")
    low, high = sorted(ends)
    inside = spectra.where((grid >= low - JITTER) & (grid <= high + JITTER))
    if (is_outside := inside.isnull().all("wavelength")).any():
        raise ValueError(
            f"baseline is {low:g} to {high:g} nm, where the absorbance of {which(da, is_outside)} "
            "was not measured. Choose a range that it covers."
        )
    return spectra - inside.mean("wavelength"), f"baseline {low:g} to {high:g} nm"


def _at(spectra: xr.DataArray, wanted: Array) -> Array:
    """A row for each spectrum, by cubic splines."""
    from scipy.interpolate import CubicSpline

    grid = spectra["wavelength"].values
    rows, shortest = spectra.values.reshape(-1, len(grid)), np.inf
    found = np.empty((len(rows), len(wanted)))
    for row, values in zip(found, rows, strict=True):
        x, y = grid[np.isfinite(values)], values[np.isfinite(values)]
        is_short = len(x) > 1 and wanted.max() > x[-1] + JITTER
        if len(x) < 2 or wanted.min() < x[0] - JITTER or (is_short and abs(y[-1]) > NEGLIGIBLE):
            covered = f"{x[0]:g} to {x[-1]:g} nm" if len(x) else "nothing"
            raise ValueError(
                f"absorbance covers {covered}, but da needs {wanted.min():g} to {wanted.max():g} "
                "nm. Cut da to the wavelengths that it covers."
            )
        row[:], shortest = CubicSpline(x, y)(wanted.clip(x[0], x[-1])), min(shortest, x[-1])
    if wanted.max() > shortest + JITTER:
        warn(
            f"absorbance ends at {shortest:g} nm, where it is below {NEGLIGIBLE} per cm. That "
            "value stands for all longer wavelengths.",
            InputWarning,
        )
    return found


def _warn_if_out_of_range(da: xr.DataArray, parts: list[Array]) -> None:
    is_lit = da["emission"].values[:, None] >= da["excitation"].values
    totals = ((a[:, None] + b)[is_lit] for a, b in zip(*parts, strict=True))
    low, high = np.array([(each.min(initial=0), each.max(initial=0)) for each in totals]).T
    if (is_dark := high > MOST_ABSORBANCE).any():
        advice = "Dilute and measure again, or cut off the short wavelengths."
        if (parts[0][is_dark, -1] > parts[1][is_dark, 0]).all():
            advice += " It rises with wavelength: if it is transmittance, pass -np.log10 of it."
        warn(
            f"The absorbance of {which(da, is_dark)} is too high for the inner filter correction. "
            f"At excitation and emission together it is {high.max():.2g} per cm, of at most "
            f"{MOST_ABSORBANCE}. {advice}",
            InputWarning,
        )
    if (is_negative := low < -NEGLIGIBLE).any():
        warn(
            f"The absorbance of {which(da, is_negative)} is negative, which makes the EEMs up to "
            f"{1 - 10 ** (low.min() / 2):.0%} too weak. Check its reference, or pass baseline= a "
            "range where nothing absorbs.",
            InputWarning,
        )
