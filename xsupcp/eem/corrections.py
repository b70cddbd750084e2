"""Correct and normalize measured EEMs, so that their intensities can be compared."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.alerts import InputWarning, warn
from xsupcp.eem import history
from xsupcp.eem.by_sample import factors, match_samples
from xsupcp.eem.wavelengths import AXES, JITTER, ascending, checked, interpolated, positions
from xsupcp.labels.checks import listing

# Lawaetz and Stedmon's (2009) band of water's Raman peak, in nm.
RAMAN_EXCITATION = 350.0
RAMAN_EMISSION = np.arange(371.0, 428, 2)
# An excitation must be within 10 nm of 350. Further off, the lamp's spectrum biases the area.
RAMAN_REACH = 10
# Beyond this sum of two absorbances per cm, the correction errs by 5% (Kothawala et al. 2013).
MOST_ABSORBANCE = 1.5
# An absorbance that ends below this, per cm, is extended as a constant, which errs by 2% at most.
NEGLIGIBLE = 0.02


def raman_area(blank: xr.DataArray) -> xr.DataArray:
    """The area of water's Raman peak at an excitation of 350 nm, over emission 371 to 427 nm.

    If 350 nm was not measured, it is interpolated between the areas at the excitations on either
    side, each over the same Raman shifts.

    Parameters
    ----------
    blank : xarray.DataArray
        EEMs of pure water, with their scatter.

    Returns
    -------
    xarray.DataArray
        One for each blank.
    """
    blank = checked(blank, "blank", warn_if_swapped=False)
    if done := {history.BLANK, history.SCATTER} & set(history.steps(blank)):
        raise ValueError(f"blank has had {listing(sorted(done))}, which takes its Raman peak away.")
    grid, emission = blank["excitation"].values.astype(float), blank["emission"].values
    place = np.interp(RAMAN_EXCITATION, grid, np.arange(len(grid)))
    low, areas = int(place), []
    for index, weight in [(low, 1 - place % 1), (low + 1, place % 1)][: 1 + (place > low)]:
        window = 1 / (1 / RAMAN_EMISSION - 1 / RAMAN_EXCITATION + 1 / grid[index])
        is_covered = emission[0] - JITTER <= window[0] and window[-1] <= emission[-1] + JITTER
        if not (is_covered and np.abs(grid - RAMAN_EXCITATION).min() <= RAMAN_REACH):
            raise ValueError(
                f"blank does not cover the Raman peak: emission 371 to 427 nm, at an excitation "
                f"within {RAMAN_REACH} nm of 350. Pass correct an area as raman=, or raman=False."
            )
        peak = interpolated(blank.isel(excitation=index, drop=True), "emission", window)
        areas.append(weight * peak.integrate("emission"))
    area = sum(areas[1:], areas[0]).rename("raman_area").drop_attrs(deep=False)
    if area.chunks is None and not (area > 0).all():
        raise ValueError(
            "blank has no Raman peak at an excitation of 350 nm: it is missing or not positive "
            "there. Pass correct an area as raman=, or raman=False."
        )
    return area


def correct(
    da: xr.DataArray,
    blank: xr.DataArray | None = None,
    absorbance: xr.DataArray | None = None,
    *,
    excitation_correction: xr.DataArray | None = None,
    emission_correction: xr.DataArray | None = None,
    path_length: Any = 1.0,
    raman: Any = None,
    dilution: Any = None,
) -> xr.DataArray:
    """Apply spectral correction, blank subtraction, inner filter, Raman units and dilution.

    They come in that order, each only if its input is given. Each is recorded in the attribute
    ``processing``, and is refused if it is there already. Dask data stays lazy.

    Parameters
    ----------
    da : xarray.DataArray
        EEMs, as `read` gives them.
    blank : xarray.DataArray, optional
        Pure water, on the same grid. One serves for all samples. Several are matched by the names
        in a coordinate ``blank`` of `da`, or else by those of the samples.
    absorbance : xarray.DataArray, optional
        Of each sample as it was measured, from `read_spectra`. An `InputWarning` names those that
        absorb too much to be corrected.
    excitation_correction, emission_correction : xarray.DataArray, optional
        Factors to multiply by, from `read_spectra`. The blank gets them too.
    path_length : float, str, or mapping by sample
        Of the absorbance's cuvette, in cm. The fluorescence is taken to be from one of 1 cm.
    raman : bool, float, str, or mapping by sample, optional
        The Raman area to divide by. By default that of the blank, if there is one. False keeps the
        instrument's units.
    dilution : float, str, or mapping by sample, optional
        The factor by which each sample was diluted: 10 for one part in ten. A string names a
        coordinate, and a mapping may be a dict, a Series or a DataArray.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> eem.correct(eem.read("scans"), eem.read("water.csv"), eem.read_spectra("absorbance"))
    """
    da, is_flag = checked(da), isinstance(raman, bool | np.bool_ | None)
    if absorbance is None and not (isinstance(path_length, Real) and path_length == 1):
        raise ValueError("path_length is that of the absorbance, which is not given. Pass both.")
    if is_flag and raman and blank is None:
        raise ValueError("raman=True needs a blank. Pass one, or pass the area as raman=.")
    spectra = dict(zip(AXES, (emission_correction, excitation_correction), strict=True))
    if given := {axis: each for axis, each in spectra.items() if each is not None}:
        history.check_new(da, history.SPECTRAL)
    elif blank is None and absorbance is None and dilution is None and is_flag:
        raise ValueError("There is nothing to correct with. Pass a blank, absorbance or dilution.")
    if blank is not None:
        blank = _blank_on_grid(da, checked(blank, "blank", warn_if_swapped=False))

    for axis, spectrum in given.items():
        factor = _spectral_factor(spectrum, da[axis], f"{axis}_correction")
        da = da.copy(data=(da.variable * factor).data)
        if blank is not None and history.SPECTRAL not in history.steps(blank):
            blank = blank.copy(data=(blank.variable * factor).data)
    if given:
        da = history.after(da, da, history.SPECTRAL, " and ".join(given))
    if blank is not None:
        had_spectral = [history.SPECTRAL in history.steps(each) for each in (da, blank)]
        if not given and had_spectral[0] != had_spectral[1]:
            raise ValueError(
                "Only one of da and blank has had spectral correction. Give it to both."
            )
        da = history.after(da - match_samples(da, blank, "blank", is_blank=True), da, history.BLANK)
    if absorbance is not None:
        history.check_new(da, history.INNER_FILTER)
        by_emission, by_excitation = _inner_filter(da, absorbance, path_length)
        da = history.after(da * by_emission * by_excitation, da, history.INNER_FILTER)
    if not is_flag or (blank is not None and (raman is None or raman)):
        history.check_new(da, history.RAMAN)
        areas = raman_area(blank) if is_flag and blank is not None else raman
        da = history.after(da / factors(da, areas, "raman", is_blank=True), da, history.RAMAN)
        da.attrs["units"] = "RU"
    if dilution is not None:
        history.check_new(da, history.DILUTION)
        da = history.after(da * factors(da, dilution, "dilution"), da, history.DILUTION)
    return da


def normalize(da: xr.DataArray) -> xr.DataArray:
    """Divide each EEM by the root mean square of its cells, so that all count alike in a fit.

    Remove the scatter first. The divisors stay in the coordinate ``normalized_by``, through which
    `fmax` and `indices` undo this. Dask data stays lazy.

    Parameters
    ----------
    da : xarray.DataArray

    Returns
    -------
    xarray.DataArray
    """
    da = checked(da)
    history.check_new(da, history.NORMALIZATION)
    squares = (da.astype(float) ** 2).sum(AXES) / da.count(AXES).clip(min=1)
    size = (squares.where(squares > 0, 1) ** 0.5).variable  # An empty sample stays as it is.
    result = history.after(da.copy(data=(da.variable / size).data), da, history.NORMALIZATION)
    size.attrs = {"units": result.attrs.pop("units")} if "units" in da.attrs else {}
    return result.assign_coords({history.SIZE: size})


def _blank_on_grid(da: xr.DataArray, blank: xr.DataArray) -> xr.DataArray:
    """The blank on the grid of the samples, if it can still be subtracted from them."""
    history.check_new(da, history.BLANK, "For Raman units alone, pass raman=raman_area(blank).")
    for name, array in (("da", da), ("blank", blank)):
        if late := [step for step in history.steps(array) if step != history.SPECTRAL]:
            raise ValueError(
                f"{name} has had {listing(late)}, but the blank must come before that."
            )
    for axis in AXES:
        if ((places := positions(blank[axis].values, da[axis].values)) < 0).any():
            raise ValueError(
                f"blank lacks the {axis} {listing(da[axis].values[places < 0].tolist())}. Put it "
                "on the samples' grid with align([blank], da.emission, da.excitation)."
            )
        blank = blank.isel({axis: places}).assign_coords({axis: da[axis].variable})
    return blank


def _checked_spectra(given: Any, name: str) -> xr.DataArray:
    if not (isinstance(given, xr.DataArray) and set(given.dims) - {"sample"} == {"wavelength"}):
        raise TypeError(f"{name} must be a DataArray along 'wavelength', as from read_spectra.")
    return ascending(given, "wavelength", name).compute()


def _spectral_factor(spectrum: xr.DataArray, axis: xr.DataArray, name: str) -> xr.Variable:
    spectrum = _checked_spectra(spectrum, name)
    if spectrum.sizes.get("sample", 1) != 1:
        raise ValueError(f"{name} holds {spectrum.sizes['sample']} spectra. Select one.")
    spectrum = spectrum.isel(sample=0, missing_dims="ignore").dropna("wavelength")
    values = (
        interpolated(spectrum, "wavelength", axis).values if spectrum.size else np.nan * axis.values
    )
    if not (values > 0).all():
        raise ValueError(
            f"{name} has no positive factor at {listing(axis.values[~(values > 0)].tolist())} nm. "
            "Cut da to the wavelengths that it covers."
        )
    return xr.Variable(axis.dims, values)


def _inner_filter(da: xr.DataArray, absorbance: Any, path_length: Any) -> list[xr.DataArray]:
    """The factor 10^(A / 2) at each emission, and at each excitation."""
    from scipy.interpolate import CubicSpline

    spectra = match_samples(da, _checked_spectra(absorbance, "absorbance"), "absorbance")
    spectra = (spectra / factors(da, path_length, "path_length")).transpose(..., "wavelength")
    grid, wanted = spectra["wavelength"].values, np.r_[da["emission"], da["excitation"]]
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
    parts = np.split(found, [da.sizes["emission"]], axis=1)
    is_lit = da["emission"].values[:, None] >= da["excitation"].values
    total = np.array([(a[:, None] + b)[is_lit].max(initial=0) for a, b in zip(*parts, strict=True)])
    if (is_dark := total > MOST_ABSORBANCE).any():
        names = (
            listing(da["sample"].values[is_dark].tolist())
            if spectra.ndim == 2 and "sample" in da.indexes
            else "the samples"
        )
        warn(
            f"The absorbance of {names} is too high for the inner filter correction. At "
            f"excitation and emission together it is {total.max():.2g} per cm, of at most "
            f"{MOST_ABSORBANCE}. Dilute and measure again, or cut off the short wavelengths.",
            InputWarning,
        )
    return [
        xr.DataArray(
            10 ** (part.reshape(*spectra.shape[:-1], -1) / 2), dims=(*spectra.dims[:-1], axis)
        )
        for axis, part in zip(AXES, parts, strict=True)
    ]
