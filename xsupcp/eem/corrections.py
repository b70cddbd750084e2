"""Correct and normalize measured EEMs, so that their intensities can be compared."""

from numbers import Real
from typing import Any, Literal

import numpy as np
import xarray as xr

from xsupcp.alerts import InputWarning, listing, warn
from xsupcp.eem import history
from xsupcp.eem.absorbance import inner_filter
from xsupcp.eem.by_sample import factors, match_samples, which
from xsupcp.eem.scatter import RAMAN_WIDTHS, RAYLEIGH_WIDTHS, half_widths, is_clear
from xsupcp.eem.wavelengths import AXES, JITTER, ascending, checked, interpolated, positions

# Lawaetz and Stedmon's (2009) band of water's Raman peak, in nm.
RAMAN_EXCITATION = 350.0
RAMAN_EMISSION = np.arange(371.0, 428, 2)
# An excitation must be within 10 nm of 350. Further off, the lamp's spectrum biases the area.
RAMAN_REACH = 10
# A sample is suspect if it has less than this share of its blank's light, away from scatter.
LEAST_OF_BLANK = 0.5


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
    da: xr.DataArray | xr.Dataset,
    blank: xr.DataArray | None = None,
    absorbance: xr.DataArray | None = None,
    *,
    excitation_correction: xr.DataArray | None = None,
    emission_correction: xr.DataArray | None = None,
    path_length: Any = 1.0,
    baseline: tuple[float, float] | Literal[False] | None = None,
    raman: Any = None,
    dilution: Any = None,
) -> xr.DataArray:
    """Apply spectral correction, blank subtraction, inner filter, Raman units and dilution.

    They come in that order, each only if its input is given. Each is recorded in the attribute
    ``processing``, and is refused if it is there already. Dask data stays lazy.

    Parameters
    ----------
    da : xarray.DataArray or xarray.Dataset
        EEMs from `read`, or a run from `read_run`. A run brings its own blank and absorbance,
        unless others are given. If its blank is subtracted already, that gives only the Raman area.
    blank : xarray.DataArray, optional
        Pure water, on the same grid. One serves for all samples. Several are matched by the names
        in a coordinate ``blank`` of `da`, or else by those of the samples. An `InputWarning` names
        samples that are much weaker than their blank, or lose cells that it lacks.
    absorbance : xarray.DataArray, optional
        Of each sample as it was measured, from `read_spectra`. An `InputWarning` names those that
        absorb too much to be corrected.
    excitation_correction, emission_correction : xarray.DataArray, optional
        Factors to multiply by, from `read_spectra`. The blank gets them too.
    path_length : float, str, or mapping by sample
        Of the absorbance's cuvette, in cm. The fluorescence is taken to be from one of 1 cm.
    baseline : pair of float or False, optional
        A range of wavelengths, such as ``(680, 700)``, whose mean is subtracted from each
        absorbance spectrum. By default, only one that ends below -0.02 per cm is raised to end at
        zero, with an `InputWarning`. False leaves that too.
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
    >>> eem.correct(eem.read_run("survey"), path_length=5, baseline=(680, 700))
    >>> eem.correct(eem.read("scans"), eem.read("water.csv"), eem.read_spectra("absorbance"))
    """
    if isinstance(da, xr.Dataset):
        da, blank, absorbance, raman = _unpacked(da, blank, absorbance, raman)
    da, is_flag = checked(da), isinstance(raman, bool | np.bool_ | None)
    if absorbance is None and baseline is not None:
        raise ValueError("baseline is that of the absorbance, which is not given. Pass both.")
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
        matched = match_samples(da, blank, "blank", is_blank=True)
        _check_blank(da, matched)
        da = history.after(da - matched, da, history.BLANK)
    if absorbance is not None:
        history.check_new(da, history.INNER_FILTER)
        absorbance = _checked_spectra(absorbance, "absorbance")
        by_emission, by_excitation, note = inner_filter(da, absorbance, path_length, baseline)
        da = history.after(da * by_emission * by_excitation, da, history.INNER_FILTER, note)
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


def _unpacked(run: xr.Dataset, blank: Any, absorbance: Any, raman: Any) -> tuple[Any, ...]:
    """The EEMs, blank, absorbance and `raman` of a run, where the caller gave no others."""
    if "eem" not in run.data_vars:
        raise ValueError(
            f"da is a Dataset of {listing(run.data_vars)}, and needs 'eem', as from read_run."
        )
    da, own = run["eem"], run.data_vars.get("blank")
    if blank is None and history.BLANK not in history.steps(da):
        blank = own
    elif blank is None and own is not None and (raman is None or raman is True):
        raman = raman_area(own)
    return da, blank, run.data_vars.get("absorbance") if absorbance is None else absorbance, raman


def _check_blank(da: xr.DataArray, blank: xr.DataArray) -> None:
    """Refuse an empty blank, and warn of one that has gaps or outshines its sample."""
    if blank.chunks is not None:
        return
    is_missing = blank.isnull()
    if (is_empty := is_missing.all(AXES)).any():
        raise ValueError(
            f"blank has no values for {which(da, is_empty)}. Give them a blank, or drop them with "
            "drop_sel(sample=...)."
        )
    widths = half_widths(RAYLEIGH_WIDTHS, RAMAN_WIDTHS)
    clear = xr.Variable(AXES, is_clear(da["emission"].values, da["excitation"].values, widths))
    # Lazy samples are not read to see which cells they have, so only whole scans count.
    is_lost = is_missing & clear & (da.notnull() if da.chunks is None else is_missing.all(AXES[0]))
    if is_lost.any():
        at = is_lost.any([dim for dim in is_lost.dims if dim != "excitation"])
        warn(
            f"The blank of {which(da, is_lost.any(AXES))} lacks cells at the excitation "
            f"{listing(da['excitation'].values[at.values])}, so they are NaN in those "
            "samples too. A fit takes them as missing. To keep them, use another blank.",
            InputWarning,
        )
    if da.chunks is None:
        excess = (blank - da).where(clear)
        light = abs(blank).where(excess.notnull()).sum(AXES)
        if (is_weak := excess.sum(AXES) > (1 - LEAST_OF_BLANK) * light).any():
            warn(
                f"The blank is much brighter than {which(da, is_weak)}, which come out negative. "
                "Check that samples and blanks are not swapped, and that it is not subtracted "
                "already.",
                InputWarning,
            )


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
                f"blank lacks the {axis} {listing(da[axis].values[places < 0])}. Put it "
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
    values = np.full(len(axis), np.nan)
    if spectrum.size:
        values = interpolated(spectrum, "wavelength", axis).values
    if not (values > 0).all():
        raise ValueError(
            f"{name} has no positive factor at {listing(axis.values[~(values > 0)])} nm. "
            "Cut da to the wavelengths that it covers."
        )
    return xr.Variable(axis.dims, values)
