"""Coordinates of any name and type, as variables that both Zarr and netCDF can hold."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.storage.json_values import sized_dtype

_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_DESCRIPTIVE_ATTRS = ("long_name", "standard_name", "description", "units")
WRITTEN_ATTRS = (*_DESCRIPTIVE_ATTRS, "calendar", "dtype")
_UNSTORABLE_TEXT = re.compile("[\x00\ud800-\udfff]")


class Names:
    """Maps each name to one that is safe as a file name, and unique when case is ignored."""

    def __init__(self, reserved: Iterable[str]) -> None:
        self._taken = {name.lower() for name in reserved}
        self._given: dict[Hashable, str] = {}

    def __getitem__(self, name: Hashable) -> str:
        if name not in self._given:
            self._given[name] = self.fresh(name)
        return self._given[name]

    def fresh(self, name: Hashable) -> str:
        """A safe name that is not in use, even if `name` has had one before."""
        letters = unicodedata.normalize("NFKD", str(name))
        unaccented = "".join(char for char in letters if not unicodedata.combining(char))
        safe = re.sub(r"\W", "_", unaccented, flags=re.ASCII).lstrip("_")[:64] or "unnamed"
        while safe.lower() in self._taken:
            safe += "_"
        self._taken.add(safe.lower())
        return safe


def pack(
    coords: xr.Coordinates, names: Names | Mapping[Hashable, str]
) -> tuple[dict[str, xr.Variable], list[dict[str, Any]]]:
    """Plain variables, and for each coordinate an entry with what they leave out."""
    variables, entries = {}, []
    for name, variable in coords.variables.items():
        entry = {"name": name, "dims": variable.dims, "attrs": variable.attrs}
        entries.append(entry)
        index = coords.xindexes.get(name)
        if isinstance(index, xr.indexes.PandasMultiIndex) and name == index.dim:
            entry["levels"] = list(index.index.names)
            continue
        entry["indexed"] = (
            index is not None
            and variable.ndim == 1
            and len(coords.xindexes.get_all_coords(name)) == 1
        )
        values, attrs, details = _pack_values(variable)
        entry |= {"variable": names[name], **details}
        dims = [names[dim] for dim in variable.dims]
        variables[names[name]] = xr.Variable(dims, values, descriptive(variable.attrs) | attrs)
    return variables, entries


def unpack(stored: Mapping[Any, xr.Variable], entries: list[dict[str, Any]]) -> xr.Dataset:
    """The inverse of `pack`, as a Dataset of coordinates."""
    variables = {
        entry["name"]: _unpack_variable(stored, entry) for entry in entries if "levels" not in entry
    }
    result = xr.Dataset(coords=xr.Coordinates(variables, indexes={}))
    for entry in entries:
        if "levels" in entry or entry["indexed"]:
            result = result.set_xindex(entry.get("levels", [entry["name"]]))
    for entry in entries:
        result.variables[entry["name"]].attrs = entry["attrs"]
    return result


def descriptive(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """The attributes that help a reader of the file, and that xarray will not act on."""
    kept = {key: attrs[key] for key in _DESCRIPTIVE_ATTRS if _is_text(attrs.get(key))}
    if "since" in kept.get("units", ""):
        del kept["units"]
    return kept


def _pack_values(variable: xr.Variable) -> tuple[Array, dict[str, str], dict[str, Any]]:
    """The values to store, the attributes that decode them, and what restores them exactly."""
    if not isinstance(variable.dtype, np.dtype):
        extension = variable.to_index().array
        return as_text(np.asarray(extension, dtype=object)), {}, {"values": extension}
    values = variable.values
    dtype = values.dtype
    details = {"dtype": "T" if dtype.kind == "T" else dtype.str}
    if dtype.kind == "b":
        return values.astype(np.int8), {"dtype": "bool"}, details
    if dtype.kind in "iuf" and dtype.itemsize <= 8:
        portable = np.float32 if dtype.name == "float16" else dtype.newbyteorder("=")
        return values.astype(portable), {}, details
    if dtype.kind in "mM":
        unit = _TIME_UNITS[np.datetime_data(dtype)[0]]
        attrs = {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
        if dtype.kind == "m":
            attrs = {"units": unit, "dtype": dtype.name}
        return values.astype(np.int64), attrs, details
    if all(map(_is_text, values.ravel())):
        return as_text(values), {}, details
    return as_text(values), {}, {"values": values}


def _unpack_variable(stored: Mapping[Any, xr.Variable], entry: dict[str, Any]) -> xr.Variable:
    values = entry.get("values")
    if values is None:
        values = _restore(stored[entry["variable"]], entry["dtype"])
    if isinstance(values, np.ndarray):
        # The fast path keeps xarray from guessing a new type for objects.
        return xr.Variable(entry["dims"], values, fastpath=True)
    # Through an index, as xarray keeps only some extension types when given them bare.
    return xr.Variable(entry["dims"], pd.Index(values))


def _restore(stored: xr.Variable, dtype: str) -> Array:
    """Cast stored values to their original dtype, and check that the cast loses nothing."""
    plain = stored.values
    with np.errstate(all="ignore"):
        values = plain.astype(sized_dtype(dtype, plain.ravel()))
    again = _pack_values(xr.Variable(stored.dims, values, fastpath=True))[0]
    is_same = again.dtype.name == plain.dtype.name and np.array_equal(
        again, plain, equal_nan=plain.dtype.kind == "f"
    )
    if plain.size and not is_same:
        raise ValueError(f"a coordinate's values are not of its dtype {dtype!r}")
    return values


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and not _UNSTORABLE_TEXT.search(value)


def as_text(values: Array) -> Array:
    texts = [_UNSTORABLE_TEXT.sub("?", str(value)) for value in values.ravel()]
    return np.array(texts, dtype=object).reshape(values.shape)
