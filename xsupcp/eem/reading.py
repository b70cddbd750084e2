"""Read files of EEMs or spectra into labelled arrays."""

import glob
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.arguments import check_count
from xsupcp.blocks.lazy import in_bands
from xsupcp.core.results import Array
from xsupcp.eem import history
from xsupcp.eem.folders import SUFFIXES, Kind, pick
from xsupcp.eem.formats import Axis, Matrices, Matrix, matrices, spectra
from xsupcp.eem.names import parse
from xsupcp.eem.text import read_table, refuse
from xsupcp.eem.wavelengths import AXES, Spectrum, merged, stacked

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

MANY_FILES = 500  # More files than this are read lazily, so that they need not all fit in memory.
CHUNK_BYTES = 16 * 2**20  # about the size of each chunk of a lazy array


def read(
    paths: Paths,
    *,
    rows: Axis | None = None,
    decimal: Literal[".", ","] | None = None,
    chunks: int | Literal["auto"] | None = "auto",
) -> xr.DataArray:
    """Read EEMs from an instrument's text files.

    It knows Cary Eclipse, Horiba Aqualog and FluoroMax, Hitachi, Shimadzu RF-6000, Jasco,
    Edinburgh, plain matrices with wavelengths in their first row and column, and lists of two
    wavelengths and a value. The encoding, separator, decimal mark and orientation come from each
    file. Saturated and unmeasured cells become NaN. For a whole run, use `read_run`.

    Parameters
    ----------
    paths : path or iterable of paths
        Files of up to 64 MiB, folders or glob patterns. A folder gives its CSV and text files, or
        if it has none, those below it. An `InputWarning` names what is left out of it: logs,
        spectra, and each scan's own blank. All must have one grid: otherwise read them apart, and
        use `align`.
    rows : {"emission", "excitation"}, optional
        What runs down the rows, for a file that does not show it.
    decimal : {".", ","}, optional
        The decimal mark, for a file whose commas could also mark thousands.
    chunks : int, "auto" or None
        The files in each chunk of a lazy Dask array, for which each must hold one sample. None
        reads them all now. "auto" is lazy for more than 500 files.

    Returns
    -------
    xarray.DataArray
        Along ``sample``, ``emission`` and ``excitation``. A sample is named for its file, or if
        that has several, as it is within the file. An ending of Aqualog's that all the files have,
        such as ``SEM``, is dropped.

    Raises
    ------
    FormatError
        With the file and the cause, if it is no EEM or can be read in two ways.

    Examples
    --------
    >>> eems = xsupcp.eem.read("scans/*.csv")
    >>> xsupcp.eem.read("scans", chunks=100).to_zarr("scans.zarr")
    """
    check_options(rows, decimal)
    if not (chunks is None or (isinstance(chunks, str) and chunks == "auto")):
        chunks = check_count("chunks", chunks, 1, ", 'auto' or None")
    files = _files(paths, "EEMs", rows, decimal)
    stems = _names(files, "scan", "blank", "processed")
    found = matrices(read_table(files[0], decimal), rows)
    first = next(iter(found.values()))
    if chunks == "auto":
        is_lazy = len(files) > MANY_FILES and len(found) == 1
        chunks = max(CHUNK_BYTES // first.values.nbytes, 1) if is_lazy else None
    reader = _Reader(files[0], first._replace(values=np.empty(0)), rows, decimal)
    if isinstance(chunks, int):
        lazy = in_bands(reader.chunk, [p.absolute() for p in files], chunks, first.values.shape)
        return labelled_eems(lazy, stems, first)
    by_file = [reader.checked(files[0], found), *map(reader.read, files[1:])]
    names = [name or stem for stem, held in zip(stems, by_file, strict=True) for name in held]
    values = np.array([each.values for held in by_file for each in held.values()])
    return labelled_eems(values, names, first)


def read_spectra(
    paths: Paths, *, column: str | int | None = None, decimal: Literal[".", ","] | None = None
) -> xr.DataArray:
    """Read absorbance or correction spectra from text files.

    A file has a column of wavelengths and one of values, or a named column for each sample, or
    several columns of which one is named for absorbance, as Aqualog writes them. Row numbers and a
    column named as the baseline are left out. What is named as transmittance becomes absorbance.

    Parameters
    ----------
    paths : path or iterable of paths
        As for `read`. The grids may differ, and a spectrum is NaN where it was not measured.
    column : str or int, optional
        The name or the number of the one column to take. The wavelengths are column 0.
    decimal : {".", ","}, optional
        As for `read`.

    Returns
    -------
    xarray.DataArray
        Along ``sample`` and ``wavelength``. A sample is named for its file, or else its column.
    """
    check_options(None, decimal)
    files, names, found = _files(paths, "spectra", None, decimal), [], []
    for path, stem in zip(files, _names(files, "absorbance"), strict=True):
        for name, spectrum in spectra(read_table(path, decimal), column).items():
            names.append(name or stem)
            found.append(spectrum)
    return labelled_spectra(found, names)


def labelled_eems(values: Any, names: list[Any], like: Matrix) -> xr.DataArray:
    """EEMs on the grid of `like`, with its blank subtraction."""
    coords = {"sample": _distinct(names)}
    for axis, grid in zip(AXES, (like.emission, like.excitation), strict=True):
        coords[axis] = (axis, grid, {"units": "nm"})
    attrs = {history.ATTRIBUTE: f"{history.BLANK} (by the instrument)"}
    return xr.DataArray(
        values, coords, tuple(coords), "intensity", attrs if like.is_blank_subtracted else None
    )


def labelled_spectra(found: list[Spectrum], names: list[Any]) -> xr.DataArray:
    """Spectra on the union of their grids."""
    grid = merged([wavelengths for wavelengths, _ in found])
    coords = {"sample": _distinct(names), "wavelength": ("wavelength", grid, {"units": "nm"})}
    return xr.DataArray(stacked(found, grid), coords, tuple(coords), "spectrum")


def check_options(rows: Any, decimal: Any) -> None:
    for name, value, choices in (("rows", rows, AXES), ("decimal", decimal, (".", ","))):
        if not (value is None or (isinstance(value, str) and value in choices)):
            raise ValueError(f"{name} must be one of {listing(choices)} or None, not {value!r}.")


def _files(paths: Paths, kind: Kind, rows: Axis | None, decimal: str | None) -> list[Path]:
    """The files that `paths` names. A folder gives those of one `kind`."""
    listed = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not isinstance(listed, Iterable):
        raise TypeError(f"paths must be a path or a list of them, not a {type(paths).__name__}.")
    files = []
    for each in listed:
        if not isinstance(each, str | os.PathLike):
            raise TypeError(f"paths must be a path or a list of them, but holds {each!r}.")
        if (path := Path(each).expanduser()).is_dir():
            found = pick(path, kind, rows, decimal)
        elif path.exists():
            found = [path]
        else:
            found = list(map(Path, glob.glob(str(path), recursive=True)))
        if not (found := sorted(p for p in found if p.is_file())):
            kinds = f" that ends in {', '.join(SUFFIXES)}" if path.is_dir() else ""
            raise FileNotFoundError(f"There is no file{kinds} at {os.fspath(each)!r}.")
        files += found
    if not files:
        raise ValueError("paths is empty, so there is nothing to read.")
    return files


def _names(files: list[Path], *roles: str) -> list[str]:
    """The stems less an ending for one of `roles`. If they repeat, the paths tell them apart."""
    parsed = parse(stems := [path.stem for path in files])
    if any(all(name.role == role and name.is_from_aqualog for name in parsed) for role in roles):
        stems = [name.without_ending for name in parsed]
    if len(set(stems)) == len(files):
        return stems
    root = os.path.commonpath([path.absolute().parent for path in files])
    paths = [path.absolute().relative_to(root) for path in files]
    bare = [(path.parent / stem).as_posix() for path, stem in zip(paths, stems, strict=True)]
    return bare if len(set(bare)) == len(files) else [path.as_posix() for path in paths]


def _distinct(names: list[Any]) -> Any:
    if (index := pd.Index(names)).has_duplicates:
        raise ValueError(
            f"Several samples are named {listing(index[index.duplicated()].unique())}. Read their "
            "files apart, and rename them with assign_coords."
        )
    return index.to_numpy() if index.dtype.kind in "iu" else np.array(names, dtype=object)


class _Reader(NamedTuple):
    """Reads files whose grid and blank subtraction must be those of the first."""

    first: Path
    like: Matrix  # without its values, which each of Dask's tasks would carry
    rows: Axis | None
    decimal: str | None

    def read(self, path: Path) -> Matrices:
        return self.checked(path, matrices(read_table(path, self.decimal), self.rows))

    def checked(self, path: Path, found: Matrices) -> Matrices:
        for each in found.values():
            if not each.has_grid_of(self.like):
                raise refuse(
                    path,
                    f"its wavelengths differ from those that {str(self.first)!r} begins with. Read "
                    "each grid apart, and put them on one with align.",
                )
            if each.is_blank_subtracted != self.like.is_blank_subtracted:
                raise refuse(
                    path,
                    f"of it and {str(self.first)!r}, only one has its blank subtracted. Read the "
                    'two kinds apart, with a pattern such as "*PEM.dat".',
                )
        return found

    def chunk(self, paths: Sequence[Path]) -> Array:
        values = []
        for path in paths:
            if len(found := self.read(path)) > 1:
                raise refuse(path, f"it holds {len(found)} samples, so it needs chunks=None.")
            values.append(found[""].values)
        return np.array(values)
