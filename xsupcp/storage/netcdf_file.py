"""A model as a netCDF-4 file."""

from contextlib import ExitStack
from importlib.util import find_spec
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.storage.container import Container, check_size
from xsupcp.storage.snapshot import Readable, local_file

_SIGNATURE = b"\x89HDF"
# Built into HDF5, and added by tools that copy files. Other filters are plug-ins.
_FILTERS = {"zlib", "complevel", "shuffle", "fletcher32"}


def write(dataset: xr.Dataset, path: Path) -> None:
    _require_netcdf()
    dataset.to_netcdf(path, engine="netcdf4")


class NetcdfFile(Container):
    """The root group. Not through `xr.open_dataset`, which reads coordinates of any size."""

    def __init__(self, source: Readable) -> None:
        with ExitStack() as stack:
            path = stack.enter_context(local_file(source, _SIGNATURE))
            with path.open("rb") as file:
                if file.read(len(_SIGNATURE)) != _SIGNATURE:
                    raise ValueError("not netCDF-4")
            _require_netcdf()
            self._size = path.stat().st_size
            self._store = xr.backends.NetCDF4DataStore.open(str(path))
            stack.callback(self._store.close)
            self._root = self._store.ds
            self.attrs = dict(self.attributes(""))
            self._held = stack.pop_all()

    def check(self, names: list[str]) -> None:
        for name in set(names) & set(self._root.variables):
            variable = self._root.variables[name]
            filters = {key for key, used in (variable.filters() or {}).items() if used}
            if foreign := sorted(filters - _FILTERS):
                found = f"the filters {foreign}"
            elif variable.dtype is str:
                # Each value that is not stored would be a copy of it.
                found = "a fill value for text" * ("_FillValue" in variable.ncattrs())
            else:
                is_number = getattr(variable.datatype, "kind", "") in ("i", "u", "f")
                found = "" if is_number else "a type of its own"
            if found:
                raise ValueError(f"the variable {name!r} has {found}, which xsupcp never writes")

    def read(self, names: list[str]) -> dict[str, xr.Variable]:
        self.check(names)
        variables = {name: self._root.variables[name] for name in names}
        check_size(sum(map(_declared, variables.values())), self._size, "arrays")
        found = {}
        with self._store.lock:  # HDF5 is not safe in threads.
            for name, variable in variables.items():
                variable.set_auto_maskandscale(False)
                values = np.asarray(variable[...], object if variable.dtype is str else None)
                found[name] = xr.Variable(variable.dimensions, values, fastpath=True)
        return found

    def others(self, names: list[str]) -> set[str]:
        root = self._root
        used = {dim for variable in root.variables.values() for dim in variable.dimensions}
        types = {*root.cmptypes, *root.enumtypes, *root.vltypes}
        return (
            set(root.variables) - set(names) | set(root.dimensions) - used | {*root.groups, *types}
        )

    def attributes(self, name: str) -> list[tuple[str, Any]]:
        holder = self._root.variables.get(name) if name else self._root
        return [] if holder is None else [(key, holder.getncattr(key)) for key in holder.ncattrs()]

    def close(self) -> None:
        self._held.close()


def _declared(variable: Any) -> int:
    """The bytes that reading a variable takes. HDF5 unpacks a chunk whole."""
    chunks = variable.chunking()
    items = max(prod(variable.shape), prod(chunks) if isinstance(chunks, list) else 0)
    return items * (64 if variable.dtype is str else variable.dtype.itemsize)


def _require_netcdf() -> None:
    if find_spec("netCDF4") is None:
        raise ImportError('netCDF needs the extra: pip install ".[netcdf]". Zarr needs none.')
