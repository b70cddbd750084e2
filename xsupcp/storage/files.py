"""A model's Dataset on disk: Zarr or netCDF, and the guard on what may be replaced."""

import os
from importlib.util import find_spec
from pathlib import Path

import xarray as xr

from xsupcp.storage.atomic import atomic_write

FORMAT_VERSION = 2

_VERSION_ATTR = "xsupcp_format_version"
_VARIABLES_ATTR = "xsupcp_variables"
_ZARR_METADATA = {".zattrs", ".zgroup", ".zmetadata"}
_HDF5_SIGNATURE = b"\x89HDF"


def write(dataset: xr.Dataset, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Store `dataset` atomically: as netCDF if `path` ends in ``.nc``, else as Zarr."""
    target = _local(path)
    if not isinstance(overwrite, bool):
        raise TypeError(f"overwrite must be True or False, not {overwrite!r}.")
    if target.exists():
        _check_replaceable(target, overwrite)
    target.resolve().parent.mkdir(parents=True, exist_ok=True)
    own = " ".join(map(str, dataset.variables))
    dataset = dataset.assign_attrs({_VERSION_ATTR: FORMAT_VERSION, _VARIABLES_ATTR: own})
    with atomic_write(target) as draft:
        if target.suffix.lower() == ".nc":
            _require_netcdf()
            dataset.to_netcdf(draft, engine="netcdf4")
        else:
            # Zarr format 3 has no standard for consolidated metadata, and xarray warns without it.
            dataset.to_zarr(draft, mode="w-", zarr_format=2, consolidated=True)


def open_model(path: str | os.PathLike[str]) -> xr.Dataset:
    """The stored Dataset, with no CF decoding."""
    source = _local(path)
    if not source.exists():
        raise FileNotFoundError(f"There is no saved model at path '{source}': nothing is there.")
    return _open_checked(source)


def _local(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, not {type(path).__name__}.")
    if path == "" or "://" in str(path):
        raise ValueError(
            f"path must name a local file or folder, such as 'model.zarr', not {path!r}. "
            "Copy a model to or from remote storage yourself."
        )
    return Path(path).expanduser()


def _require_netcdf() -> None:
    if find_spec("netCDF4") is None:
        raise ImportError('netCDF needs the extra: pip install ".[netcdf]". Zarr needs none.')


def _open_checked(path: Path) -> xr.Dataset:
    not_a_model = f"path '{path}' is not a saved SupCP model. Give a path that model.save() wrote."
    try:
        dataset = _open(path)
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(not_a_model) from error
    version = str(dataset.attrs.get(_VERSION_ATTR))
    if version in map(str, range(1, FORMAT_VERSION + 1)):
        return dataset
    dataset.close()
    if version.isdecimal() and int(version) > FORMAT_VERSION:
        raise ValueError(
            f"The model at path '{path}' has format version {version}, and this xsupcp reads up "
            f"to version {FORMAT_VERSION}. Upgrade xsupcp."
        )
    raise ValueError(not_a_model)


def _open(path: Path) -> xr.Dataset:
    """Go by the content, so that a renamed model still opens."""
    if path.is_dir():
        return xr.open_dataset(path.resolve(), engine="zarr", decode_cf=False, consolidated=True)
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
                _require_netcdf()
                return xr.open_dataset(path, engine="netcdf4", decode_cf=False)
    raise ValueError("neither Zarr nor netCDF-4")


def _check_replaceable(path: Path, overwrite: bool) -> None:
    try:
        with _open_checked(path) as dataset:
            names = set(dataset.variables)
            own = set(str(dataset.attrs.get(_VARIABLES_ATTR, "")).split())
    except ValueError as error:
        raise OccupiedPathError(
            f"path '{path}' exists and is not a saved model that this xsupcp reads, so it is "
            "never replaced, even with overwrite=True. Choose another path."
        ) from error
    if not overwrite:
        raise OccupiedPathError(
            f"path '{path}' already holds a model. Pass overwrite=True to replace it."
        )
    if path.is_dir():
        names |= set(os.listdir(path)) - _ZARR_METADATA - {".DS_Store"}
    if foreign := sorted(map(str, names - own)):
        raise OccupiedPathError(
            f"path '{path}' holds a model, but also {foreign}, which overwrite=True would delete. "
            "Move them out, or choose another path."
        )


class OccupiedPathError(FileExistsError, ValueError):
    """Both what file code catches and what every other mistake of a caller raises."""
