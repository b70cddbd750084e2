"""Public data sets as labelled arrays, each with its covariates as coordinates."""

from pathlib import Path

import numpy as np
import scipy.io
import xarray as xr

AMINO_ACIDS = ["Trp", "Tyr", "Phe"]
FLUOROPHORES = ["hydroquinone", "tryptophan", "phenylalanine", "dopa"]
COVERS = {"corn": (2, 3, 4), "soybean": (10, 11, 12), "grass or trees": (5, 6, 7, 14)}


def amino(path: Path) -> xr.DataArray:
    """Fluorescence of five mixtures of `AMINO_ACIDS`: claus.mat, Rasmus Bro's N-way Toolbox."""
    file = scipy.io.loadmat(str(path), squeeze_me=True)
    coords = {"sample": np.arange(1, 6), **_wavelengths(file["EmAx"], file["ExAx"])}
    for name, values in zip(AMINO_ACIDS, file["y"].T, strict=True):
        coords[name] = ("sample", values, {"units": "mol/L"})
    return _intensity(file["X"], coords)


def dorrit(path: Path) -> xr.DataArray:
    """Fluorescence of 27 mixtures of `FLUOROPHORES`: dorrit.mat, from the same toolbox.

    The noisy wavelengths are cut off, and the bands of Rayleigh scatter are NaN.
    """
    file = scipy.io.loadmat(str(path), squeeze_me=True, struct_as_record=False)
    coords = {"sample": np.arange(1, 28), **_wavelengths(range(200, 751), range(200, 316, 5))}
    for name, values in zip(FLUOROPHORES, file["Y"].data.T, strict=True):
        coords[name] = ("sample", values.astype(float))
    da = _intensity(file["EEM"].data, coords)
    da = da.sel(emission=slice(260, 480), excitation=slice(240, None))
    first_order = da.emission <= da.excitation + 15
    second_order = abs(da.emission - 2 * da.excitation) <= 15
    return da.copy(data=np.where(first_order | second_order, np.nan, da))


def faces(folder: Path) -> xr.DataArray:
    """Ten photographs of each of 40 values of ``subject``, by Olivetti Research Laboratory."""
    subjects = np.repeat([f"s{number}" for number in range(1, 41)], 10)
    files = [folder / subject / f"{i % 10 + 1}.pgm" for i, subject in enumerate(subjects)]
    # A binary PGM file ends with its pixels, a byte each.
    pixels = [np.frombuffer(file.read_bytes()[-112 * 92 :], np.uint8) for file in files]
    coords = {
        "sample": np.arange(1, 401),
        "subject": ("sample", subjects),
        "y": ("y", np.arange(112), {"units": "pixel"}),
        "x": ("x", np.arange(92), {"units": "pixel"}),
    }
    images = np.reshape(pixels, (400, 112, 92))
    return xr.DataArray(images, coords, ("sample", "y", "x"), name="grey_level")


def serology() -> xr.DataArray:
    """COVID-19 antibody profiles with each ``severity``: Zohar et al. 2020, via TensorLy."""
    from tensorly.datasets import load_covid19_serology

    data = load_covid19_serology()
    severity, antigens, receptors = data.ticks
    coords = {
        "sample": np.arange(1, len(severity) + 1),
        "severity": ("sample", np.array(severity, str)),
        "antigen": antigens,
        "receptor": receptors,
    }
    return xr.DataArray(data.tensor, coords, ("sample", "antigen", "receptor"), name="binding")


def indian_pines() -> xr.DataArray:
    """An airborne hyperspectral scene of farmland: Baumgardner et al. 2015, via TensorLy.

    ``cover`` pools the survey's classes, and is blank for any other pixel. A ``field`` is a
    connected patch of one of its classes.
    """
    from scipy import ndimage
    from tensorly.datasets import load_indian_pines

    data = load_indian_pines()
    classes, wavelengths = data.ticks
    cover, field = np.full(classes.shape, "", "U16"), np.zeros(classes.shape, int)
    for name, numbers in COVERS.items():
        for number in numbers:
            patches, inside = ndimage.label(classes == number)[0], classes == number
            cover[inside], field[inside] = name, field.max() + patches[inside]
    coords = {
        "y": ("y", np.arange(145), {"units": "pixel"}),
        "x": ("x", np.arange(145), {"units": "pixel"}),
        "wavelength": ("wavelength", wavelengths, {"units": "nm"}),
        "cover": (("y", "x"), cover),
        "field": (("y", "x"), field),
    }
    scene = xr.DataArray(data.tensor, coords, ("y", "x", "wavelength"), name="signal")
    return scene.sortby("wavelength")  # The ranges of the four spectrometers overlap.


def kinetic() -> xr.DataArray:
    """Fluorescence over time, NaN where missing: Nikolajsen et al. 2003, via TensorLy."""
    from tensorly.datasets import load_kinetic

    data = load_kinetic()
    samples, emission, excitation, times = data.ticks
    coords = {
        "sample": samples,
        **_wavelengths(emission, excitation),
        "time": ("time", times, {"units": "min"}),
    }
    values = np.where(data.missing_values_position, np.nan, data.tensor)
    return _intensity(values, coords)


def _wavelengths(emission, excitation) -> dict:
    return {
        dim: (dim, np.array(values, float), {"long_name": f"{dim} wavelength", "units": "nm"})
        for dim, values in {"emission": emission, "excitation": excitation}.items()
    }


def _intensity(values: np.ndarray, coords: dict) -> xr.DataArray:
    dims = ("sample", "emission", "excitation", "time")[: values.ndim]
    return xr.DataArray(values, coords, dims, name="intensity")
