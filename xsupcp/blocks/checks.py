"""Whether a chunk is what its array declared, and what the last read found."""

import zlib
from collections.abc import Iterator
from mmap import mmap
from typing import Any, NamedTuple

import numpy as np

from xsupcp.core.results import Array

# A slab of this size stays in the processor's cache between its two sums.
SLAB_BYTES = 1 << 20
# Words in a row of a slab. It is prime, so that rows do not line up with the data's own axes.
ROW = 509


class Fingerprint(NamedTuple):
    """What is kept of a chunk, to know it again."""

    axes: tuple[int, ...]  # in the order that they were gone through
    code: int


def check_shape(chunk: Any, declared: tuple[int, ...]) -> None:
    """Dask never compares a chunk with its declared shape."""
    if np.shape(chunk) != declared:
        raise ValueError(
            f"A chunk of the data has shape {np.shape(chunk)}, but its Dask array declares "
            f"{declared} (samples first). Correct the chunks or shape given to map_blocks, "
            "from_delayed or whatever made the array."
        )


def is_mapped(array: Any) -> bool:
    """Whether a NumPy array's values are those of a file, which another process may rewrite."""
    while isinstance(array, np.ndarray | memoryview):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return isinstance(array, mmap)


def check_unchanged(chunk: Array, known: Fingerprint | None, first_sample: int) -> Fingerprint:
    """The chunk's fingerprint, which must be the `known` one if it was read before."""
    # The order in memory is the fastest. A later read may bring the same values in another.
    in_memory = sorted(range(chunk.ndim), key=lambda axis: -abs(chunk.strides[axis]))
    axes = tuple(in_memory) if known is None else known.axes
    found = Fingerprint(axes, _code(chunk.transpose(axes)))
    if known is not None and found != known:
        raise ValueError(
            "The data changed between two reads, in a chunk that holds the samples at positions "
            f"{first_sample} to {first_sample + len(chunk) - 1}. Every read must give the same "
            "values. Wait until nothing writes to the store, seed any random numbers chunk by "
            "chunk, or fix the values first with da.persist() or da.to_zarr()."
        )
    return found


def _code(values: Array) -> int:
    """A CRC of the row and column sums of the bits, several times faster than one of them all.

    A change escapes the sums only if it cancels in every row and every column that it touches.
    """
    code = 0
    for slab in _slabs(values):
        if slab.itemsize > 8 or slab.dtype.hasobject:  # Their bytes hold padding or addresses.
            slab = slab.astype(float)
        raw = np.ascontiguousarray(slab).reshape(-1).view(np.uint8)
        cut = len(raw) - len(raw) % (8 * ROW)
        if cut:
            words = raw[:cut].view(np.uint64).reshape(-1, ROW)
            code = zlib.crc32(words.sum(axis=0).data, code)
            code = zlib.crc32(words.sum(axis=1).data, code)
        code = zlib.crc32(raw[cut:].data, code)
    return code


def _slabs(values: Array) -> Iterator[Array]:
    if values.nbytes <= SLAB_BYTES:
        yield values
    elif height := SLAB_BYTES * len(values) // values.nbytes:
        yield from (values[start : start + height] for start in range(0, len(values), height))
    else:
        for part in values:
            yield from _slabs(part)
