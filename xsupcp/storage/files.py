"""Saving and loading a model as Zarr or netCDF, and the guard on what may be replaced."""

import json
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

import xarray as xr

from xsupcp.record import Record
from xsupcp.storage import netcdf_file, zarr_store
from xsupcp.storage.coordinates import WRITTEN_ATTRS
from xsupcp.storage.errors import SYSTEM_ERRORS, OccupiedPathError, detached
from xsupcp.storage.place import Place, place_at
from xsupcp.storage.schema import MANIFEST_ATTR, from_dataset, to_dataset
from xsupcp.storage.snapshot import Readable

FORMAT_VERSION = 4

Container = zarr_store.ZarrStore | netcdf_file.NetcdfFile

_VERSION_ATTR = "xsupcp_format_version"
_VARIABLES_ATTR = "xsupcp_variables"
_ATTRIBUTES_ATTR = "xsupcp_attributes"
_CHECKSUM_ATTR = "xsupcp_checksum"
_CHECKSUMMED_ATTRS = (MANIFEST_ATTR, _VARIABLES_ATTR, _ATTRIBUTES_ATTR)
_ADDED_BY_XARRAY = ("coordinates", "_FillValue")


def save(
    record: Record,
    path: str | os.PathLike[str],
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
) -> None:
    """Store a model atomically: as netCDF if `path` ends in ``.nc``, else as Zarr."""
    place, dataset = place_at(path, "path", storage_options), to_dataset(record)
    if not isinstance(overwrite, bool):
        raise TypeError(f"overwrite must be True or False, not {overwrite!r}.")
    if (found := place.current()).exists():
        _check_replaceable(found, place, overwrite)
    described = {name: each.attrs for name, each in dataset.variables.items() if each.attrs}
    attrs = dataset.attrs | {
        _VERSION_ATTR: FORMAT_VERSION,
        _VARIABLES_ATTR: " ".join(map(str, dataset.variables)),
        _ATTRIBUTES_ATTR: json.dumps(described),
    }
    dataset = dataset.assign_attrs(attrs | {_CHECKSUM_ATTR: _checksum(attrs)})
    with place.replacing() as draft:
        (netcdf_file if place.suffix.lower() == ".nc" else zarr_store).write(dataset, draft)


def load(path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None) -> Record:
    place = place_at(path, "path", storage_options)
    if not (found := place.current()).exists():
        raise FileNotFoundError(f"There is no saved model at path '{place}': nothing is there.")
    with closing(_open(found, place)) as stored, _as_damage(place, stored):
        dataset = _own_variables(stored)
    with _as_damage(place, stored):  # after closing, which lets other threads use netCDF
        return from_dataset(dataset)


def _own_variables(stored: Container) -> xr.Dataset:
    """The variables that `save` wrote, in memory and with no CF decoding."""
    attrs = stored.attrs
    has_checksum = _CHECKSUM_ATTR in attrs or str(attrs[_VERSION_ATTR]) != "1"
    if has_checksum and attrs.get(_CHECKSUM_ATTR) != _checksum(attrs):
        raise ValueError("its manifest has changed")
    variables = stored.read(_names(stored))
    return xr.Dataset(coords=xr.Coordinates(variables, indexes={}), attrs=attrs)


@contextmanager
def _as_damage(place: Place, stored: Container) -> Iterator[None]:
    """Report any error as a damaged file, except for `SYSTEM_ERRORS`."""
    try:
        yield
    except SYSTEM_ERRORS:
        raise
    except Exception as error:
        if stored.refusal is not None:
            raise detached(stored.refusal) from None
        raise ValueError(
            f"The model at path '{place}' is damaged or was edited ({error}). "
            "Copy it again from the original, or fit again."
        ) from error


def _open(found: Readable, place: Place) -> Container:
    """Tell Zarr from netCDF by the content, so that a renamed model still opens."""
    not_a_model = f"path '{place}' is not a saved SupCP model. Give a path that model.save() wrote."
    if not (found.is_dir() or found.is_file()):
        raise ValueError(not_a_model)
    kind = zarr_store.ZarrStore if found.is_dir() else netcdf_file.NetcdfFile
    try:
        stored = kind(found)
    except SYSTEM_ERRORS:
        raise
    except Exception as error:
        raise ValueError(not_a_model) from error
    version = str(stored.attrs.get(_VERSION_ATTR))
    if version in map(str, range(1, FORMAT_VERSION + 1)):
        return stored
    stored.close()
    if re.fullmatch("[1-9][0-9]*", version):
        raise ValueError(
            f"The model at path '{place}' has format version {version}, and this xsupcp reads up "
            f"to version {FORMAT_VERSION}. Upgrade xsupcp."
        )
    raise ValueError(not_a_model)


def _names(stored: Container) -> list[str]:
    names = stored.attrs[_VARIABLES_ATTR].split()
    # In a Zarr store these names become paths, so they must not lead out of it.
    if not all(re.fullmatch(r"\w+", name, re.ASCII) for name in names):
        raise ValueError("a variable has a name that xsupcp never writes")
    return list(dict.fromkeys(names))


def _checksum(attrs: dict[Any, Any]) -> str:
    text = json.dumps([str(attrs.get(key)) for key in _CHECKSUMMED_ATTRS])
    return f"{zlib.crc32(text.encode()):08x}"


def _check_replaceable(found: Readable, place: Place, overwrite: bool) -> None:
    try:
        with closing(_open(found, place)) as stored, _as_damage(place, stored):
            names = _names(stored)
            stored.check(names)
            foreign = sorted(stored.others(names) | set(_added_attributes(stored, names)))
    except ValueError as error:
        raise OccupiedPathError(
            f"path '{place}' exists and is not a saved model that this xsupcp reads, so it is "
            "never replaced, even with overwrite=True. Choose another path."
        ) from error
    if not overwrite:
        raise OccupiedPathError(
            f"path '{place}' already holds a model. Pass overwrite=True to replace it."
        )
    if foreign:
        raise OccupiedPathError(
            f"path '{place}' holds a model, but also {foreign}, which overwrite=True would delete. "
            "Move them out, or choose another path."
        )


def _added_attributes(stored: Container, names: list[str]) -> Iterator[str]:
    for key, _ in stored.attributes(""):
        if key not in (*_CHECKSUMMED_ATTRS, _VERSION_ATTR, _CHECKSUM_ATTR, *_ADDED_BY_XARRAY):
            yield f"the attribute {key}"
    written = json.loads(stored.attrs.get(_ATTRIBUTES_ATTR, "null"))
    for name in names:
        for key, value in stored.attributes(name):
            if written is None:  # Format 1 does not list them.
                is_own = key in WRITTEN_ATTRS
            else:
                is_own = written.get(name, {}).get(key) == str(value)
            if not (is_own or key in _ADDED_BY_XARRAY):
                yield f"the attribute {key} of {name}"
