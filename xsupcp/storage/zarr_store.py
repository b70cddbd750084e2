"""A model as a Zarr store.

Zarr builds whatever codec a store names, and some codecs run code. So Zarr only writes: the chunks
are read here, with codecs that no file configures.
"""

import json
import re
from itertools import product
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.storage.consistency import check_size
from xsupcp.storage.errors import REFUSALS, detached
from xsupcp.storage.snapshot import Readable, prefetch

_TEXT = "|O"
_NUMBERS = re.compile(r"\|[iu]1|[<>]([iu][248]|f[48])")
_CHUNK = re.compile(r"[0-9]+(\.[0-9]+)*")
_DIMENSIONS = "_ARRAY_DIMENSIONS"
# Each codec, and how many times further than Blosc it shrinks a constant array. Only format 1 has
# Zstd, as it used Zarr's default codec.
_COMPRESSORS = {"blosc": 1, "zstd": 32}
# Without a listing, ask by name for at most this many chunks of an array. One of 10 GB has fewer.
_MOST_UNLISTED = 4096


def write(dataset: xr.Dataset, path: Path) -> None:
    from numcodecs import Blosc
    from zarr.storage import LocalStore

    # Zarr takes a path with "::" for a chain of URLs.
    store: Any = LocalStore(path) if "::" in str(path) else path
    dataset.to_zarr(
        store,
        mode="w-",
        # Zarr format 3 has no standard for consolidated metadata, and xarray warns without it.
        zarr_format=2,
        consolidated=True,
        # Whatever Zarr's configuration says, the store must pass the checks below.
        encoding={name: {"compressors": (Blosc("lz4"),)} for name in dataset.variables},
        write_empty_chunks=True,
    )


class _ArrayMetadata(NamedTuple):
    """An array's metadata, once it is known to be of the kind that we write."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    compressor: str
    order: Any

    @classmethod
    def of(cls, name: str, metadata: dict[str, Any]) -> "_ArrayMetadata":
        dtype, compressor = metadata["dtype"], metadata["compressor"]
        filters = [{"id": "vlen-utf8"}] if dtype == _TEXT else []
        allowed = {
            "compressor": isinstance(compressor, dict) and compressor.get("id") in _COMPRESSORS,
            "filters": (metadata["filters"] or []) == filters,
            "dtype": dtype == _TEXT or (isinstance(dtype, str) and _NUMBERS.fullmatch(dtype)),
            "order": metadata["order"] in ("C", "F"),
            "shape": _are_counts(metadata["shape"]),
            "chunks": _are_counts(metadata["chunks"]),
        }
        for key, is_allowed in allowed.items():
            if not is_allowed:
                raise ValueError(
                    f"the variable {name!r} has the {key} {metadata[key]!r}, which xsupcp never "
                    "writes"
                )
        shape, chunks = tuple(metadata["shape"]), tuple(metadata["chunks"])
        return cls(shape, chunks, np.dtype(dtype), compressor["id"], metadata["order"])


class ZarrStore:
    """A folder in Zarr format 2. Opening it reads its consolidated metadata, and no array."""

    # The error for a chunk that the store refused. Some stores refuse any absent file, and format 1
    # leaves out blank chunks, so it is raised only if the model then fails its checks.
    refusal: OSError | None = None

    def __init__(self, path: Readable) -> None:
        self._path = path
        self._metadata = json.loads((path / ".zmetadata").read_bytes())["metadata"]
        self.attrs = dict(self._metadata[".zattrs"])

    def check(self, names: list[str]) -> None:
        """Refuse these variables if they are stored in a way that `save` never uses."""
        prefetch(self._path / name for name in names)
        prefetch(self._path / name / ".zarray" for name in names)
        for name in ("", *names):
            if _is_there(self._path / name / "zarr.json"):
                raise ValueError(f"it has {Path(name, 'zarr.json')}, which xsupcp never writes")
        for name in names:
            stored = self._array(name)
            # Other readers use the array's own copy of the metadata.
            if (own := self._json(f"{name}/.zarray")) and _ArrayMetadata.of(name, own) != stored:
                raise ValueError(f"{name}/.zarray disagrees with .zmetadata")

    def read(self, names: list[str]) -> dict[str, xr.Variable]:
        """The variables, as they are stored. They are checked first."""
        self.check(names)
        arrays = {name: (self._array(name), self._chunks(name)) for name in names}
        declared = held = 0
        for stored, files in arrays.values():
            items = max(prod(stored.shape), len(files) * prod(stored.chunks))
            declared += items * stored.dtype.itemsize
            held += _COMPRESSORS[stored.compressor] * sum(file.stat().st_size for file in files)
        check_size(declared, held, "arrays")
        prefetch(file for _, files in arrays.values() for file in files)
        return {
            name: xr.Variable(
                self._metadata[f"{name}/.zattrs"][_DIMENSIONS], _assemble(*array), fastpath=True
            )
            for name, array in arrays.items()
        }

    def others(self, names: list[str]) -> set[str]:
        """The names of all else that it holds, apart from attributes."""
        prefetch(self._path / name / ".zattrs" for name in names)  # `attributes` comes next.
        found = _names_in(self._path) - {".zattrs", ".zgroup", ".zmetadata"}
        for name in names:
            if (folder := self._path / name).is_dir():
                own = {".zarray", ".zattrs", *(file.name for file in self._chunks(name))}
                found |= {f"{name}/{each}" for each in _names_in(folder) - own}
                found.discard(name)
        return {each for each in found if Path(each).name != ".DS_Store"}

    def attributes(self, name: str) -> list[tuple[str, Any]]:
        """The attributes of a variable, or of the group if `name` is empty, from every copy."""
        key = f"{name}/.zattrs".lstrip("/")
        copies = self._metadata.get(key, {}), self._json(key)
        return [item for copy in copies for item in copy.items() if item[0] != _DIMENSIONS]

    def close(self) -> None:
        """No file stays open."""

    def _array(self, name: str) -> _ArrayMetadata:
        return _ArrayMetadata.of(name, self._metadata[f"{name}/.zarray"])

    def _chunks(self, name: str) -> list[Readable]:
        """An array's chunk files. Listed if possible, as a file may declare any number."""
        stored, folder = self._array(name), self._path / name
        sides = zip(stored.shape or (1,), stored.chunks or (1,), strict=True)
        grid = [-(-size // max(side, 1)) for size, side in sides]
        try:
            files: list[Readable] = list(folder.iterdir())
        except (FileNotFoundError, NotADirectoryError):
            return []
        except REFUSALS:
            if prod(grid) > _MOST_UNLISTED:
                raise
            files = [folder / ".".join(map(str, place)) for place in product(*map(range, grid))]
            prefetch(files)
            return [file for file in files if self._is_readable(file)]
        return [
            file
            for file in files
            if _CHUNK.fullmatch(file.name)
            and len(place := _chunk_index(file)) == len(grid)
            and all(index < count for index, count in zip(place, grid, strict=True))
            and file.is_file()
        ]

    def _is_readable(self, chunk: Readable) -> bool:
        try:
            chunk.stat()
        except FileNotFoundError:
            return False
        except REFUSALS as refusal:
            self.refusal = detached(refusal)
            return False
        return True

    def _json(self, key: str) -> Any:
        file = self._path / key
        return json.loads(file.read_bytes()) if file.is_file() else {}


def _is_there(path: Readable) -> bool:
    return path.is_symlink() or path.exists()


def _names_in(folder: Readable) -> set[str]:
    return {each.name for each in folder.iterdir() if _is_there(each)}


def _are_counts(values: Any) -> bool:
    return isinstance(values, list) and all(type(each) is int and each >= 0 for each in values)


def _chunk_index(chunk: Readable) -> list[int]:
    return [int(index) for index in chunk.name.split(".")]


def _assemble(stored: _ArrayMetadata, files: list[Readable]) -> Array:
    # Format 1 leaves out the chunks that hold only the fill value.
    blank = {"O": "", "f": np.nan}.get(stored.dtype.kind, 0)
    values = np.full(stored.shape, blank, stored.dtype)
    for file in files:
        sides = zip(_chunk_index(file), stored.chunks, strict=False)
        box: Any = (*(slice(index * side, (index + 1) * side) for index, side in sides), ...)
        within: Any = (*map(slice, values[box].shape), ...)
        values[box] = _decode(stored, file).reshape(stored.chunks, order=stored.order)[within]
    return values


def _decode(stored: _ArrayMetadata, file: Readable) -> Array:
    """A chunk's values. The codecs trust the sizes in their headers, so those are checked first."""
    from numcodecs import Blosc, VLenUTF8, Zstd

    packed, count, name = file.read_bytes(), prod(stored.chunks), f"{file.parent.name}/{file.name}"
    is_blosc, is_text = stored.compressor == "blosc", stored.dtype.kind == "O"
    size = _blosc_size(packed) if is_blosc else _zstd_size(packed)
    if size <= 0 or not (is_text or size == count * stored.dtype.itemsize):
        raise ValueError(f"the chunk {name} has the wrong size")
    check_size(size, _COMPRESSORS[stored.compressor] * len(packed), f"the chunk {name}")
    plain = np.zeros(size, np.uint8)
    (Blosc() if is_blosc else Zstd()).decode(packed, plain)
    if not is_text:
        return plain.view(stored.dtype)
    if _integer(plain[:4].tobytes()) != count:
        raise ValueError(f"the chunk {name} has the wrong size")
    return VLenUTF8().decode(plain)


def _blosc_size(packed: bytes) -> int:
    is_whole = len(packed) >= 16 and _integer(packed[12:16]) == len(packed)
    return _integer(packed[4:8]) if is_whole else 0


def _zstd_size(packed: bytes) -> int:
    """The content size in a frame's header (RFC 8878, 3.1.1.1)."""
    flags = _integer(packed[4:5])
    single = flags >> 5 & 1
    start, width = 6 - single + (0, 1, 2, 4)[flags & 3], (single, 2, 4, 8)[flags >> 6]
    return _integer(packed[start : start + width]) + 256 * (width == 2)


def _integer(data: bytes) -> int:
    return int.from_bytes(data, "little")
