"""A model as a netCDF-4 file.

Two things make the netCDF library crash Python: calls from two threads at once, and opening a file
with text that is open already. So every call is made under the lock that xarray reads with, and
the library is given a file's bytes, never its path.
"""

import mmap
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.storage.consistency import check_size
from xsupcp.storage.snapshot import Readable, local_file

_SIGNATURE = b"\x89HDF"
# Built into HDF5, and added by tools that copy files. Other filters are plug-ins.
_FILTERS = {"zlib", "complevel", "shuffle", "fletcher32"}
_READ_WHOLE = 64 << 20  # bytes; a larger file is memory-mapped


def write(dataset: xr.Dataset, path: Path) -> None:
    """`dataset` must be in memory: reading it from netCDF would wait for the lock for ever."""
    # `to_netcdf` holds the lock only while it writes values.
    with _opened(str(path), mode="w") as root:
        dataset.dump_to_store(xr.backends.NetCDF4DataStore(root, lock=False))


class NetcdfFile:
    """The root group, with the methods of `ZarrStore`.

    It is not read by `xr.open_dataset`, which loads coordinates of any size. It holds the lock
    until it is closed, since even a variable's shape is a call to the library.
    """

    refusal = None  # One file is read whole or not at all.

    def __init__(self, source: Readable) -> None:
        with ExitStack() as stack:
            content = _content(stack.enter_context(local_file(source, _SIGNATURE)))
            self._size = len(content)
            self._root = stack.enter_context(_opened("xsupcp-model", memory=content))
            self.attrs = dict(self.attributes(""))
            self._held = stack.pop_all()

    def check(self, names: list[str]) -> None:
        for name in set(names) & set(self._root.variables):
            variable = self._root.variables[name]
            filters = {key for key, used in (variable.filters() or {}).items() if used}
            if foreign := sorted(filters - _FILTERS):
                found = f"the filters {foreign}"
            elif variable.dtype is str:
                # Each unwritten value would read as a copy of the fill value, however long.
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


def _content(path: Path) -> bytes | mmap.mmap:
    with path.open("rb") as file:
        if file.read(len(_SIGNATURE)) != _SIGNATURE:
            raise ValueError("not netCDF-4")
        # A large file may not be a model at all. Mapping it reads only the parts that are used.
        if path.stat().st_size > _READ_WHOLE:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        file.seek(0)
        return file.read()


@contextmanager
def _opened(name: str, **options: Any) -> Iterator[Any]:
    """A `netCDF4.Dataset`, opened under the lock. Every use of the library starts here."""
    if find_spec("netCDF4") is None:
        raise ImportError('netCDF needs the extra: pip install ".[netcdf]". Zarr needs none.')
    import netCDF4
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(name, **options) as root:
        yield root
