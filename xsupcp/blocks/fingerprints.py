"""Checks that a chunk has its declared shape, and the same values at every read."""

import zlib
from collections.abc import Iterator
from functools import lru_cache
from mmap import mmap
from typing import Any, NamedTuple

import numpy as np

from xsupcp.blocks.scheduler import active_client
from xsupcp.core.reads.checksum import rounding_bound
from xsupcp.core.results import Array

# A slab of this size stays in the processor's cache between its two sums.
SLAB_BYTES = 1 << 20
# Words in a row of a slab. It is prime, so that rows do not line up with the data's own axes.
ROW = 509
# Rows are added into this many sums. In a single one, a small change would pass for rounding.
N_SUMS = 64


class Fingerprint(NamedTuple):
    """What is kept of a chunk, to recognise it at the next read."""

    axes: tuple[int, ...]  # the order in which the axes were traversed
    code: int  # a checksum of its bits
    sums: bytes | None = None  # of its values, if the next read may round them differently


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


def rounding_of(array: Any) -> float | None:
    """The precision of the coarsest floats that go into an array, if its rounding may vary.

    On a cluster it may. A chunk that moves between workers gets another order in memory, which
    changes the order of any sum over it, and workers may have different processors.
    """
    if isinstance(array, np.ndarray) or active_client() is None:
        return None
    steps = [layer.collection_annotations or {} for layer in array.dask.layers.values()]
    return max(map(_precision, [array.dtype, *(step.get("dtype") for step in steps)]))


def check_unchanged(
    chunk: Array, known: Fingerprint | None, first_sample: int, rounding: float | None = None
) -> Fingerprint:
    """The chunk's fingerprint, which must be the `known` one if it was read before.

    With `rounding`, from `rounding_of`, values that are only rounded differently count as the same.
    """
    if known is None:
        # The order in memory is the fastest. A later read may bring the same values in another.
        axes = tuple(sorted(range(chunk.ndim), key=lambda axis: -abs(chunk.strides[axis])))
        values = chunk.transpose(axes)
        sums = None if rounding is None else _sums(values)[0].tobytes()
        return Fingerprint(axes, _bit_checksum(values), sums)
    values = chunk.transpose(known.axes)
    if _bit_checksum(values) != known.code and not _is_only_rounded(values, known, rounding):
        raise ValueError(
            "The data changed between two reads, in a chunk that holds the samples at positions "
            f"{first_sample} to {first_sample + len(chunk) - 1}. Every read must give the same "
            "values. Wait until nothing writes to the store, seed any random numbers chunk by "
            "chunk, or fix the values first with da.persist() or da.to_zarr()."
        )
    return known


def _precision(dtype: Any) -> float:
    if not isinstance(dtype, np.dtype) or dtype.kind not in "fc":
        return 0.0
    # Half floats are for storage. At their precision, hardly any change would show.
    return float(np.clip(np.finfo(dtype).eps, np.finfo(float).eps, np.finfo(np.float32).eps))


def _is_only_rounded(values: Array, known: Fingerprint, rounding: float | None) -> bool:
    if known.sums is None or rounding is None:
        return False
    (signed, gaps), moments = _sums(values)
    known_signed, known_gaps = np.frombuffer(known.sums).reshape(2, -1)
    allowed = rounding_bound(max(rounding, _precision(values.dtype)), *moments)
    return np.array_equal(gaps, known_gaps) and bool((abs(signed - known_signed) <= allowed).all())


def _sums(values: Array) -> tuple[Array, Array]:
    """Two arrays, with a column for each group of rows.

    The first has the sum with random weights, and a checksum of where the gaps are. The second has
    what `rounding_bound` needs: the count, the plain sum and the sum of squares.
    """
    by_row = np.hstack([_row_sums(slab) for slab in _slabs(values)])
    places = np.arange(by_row.shape[1])
    by_row[0] *= _weights(len(places))
    by_row[1] *= 1 + places // N_SUMS
    sums = np.array([np.bincount(places % N_SUMS, each) for each in by_row])
    return sums[:2], sums[2:]


def _row_sums(slab: Array) -> Array:
    flat = slab.astype(np.float32 if slab.dtype == np.float32 else float, copy=False).reshape(-1)
    rows = np.concatenate([flat, np.zeros(-len(flat) % ROW, flat.dtype)]).reshape(-1, ROW)
    counts = np.minimum(ROW, len(flat) - ROW * np.arange(len(rows)))
    gaps = np.zeros(len(rows))
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        squares = np.vecdot(rows, rows)
        if not 1e-20 < squares.max(initial=0) < np.inf:  # Gaps, or beyond the range of float32.
            missing = ~np.isfinite(rows)
            rows = np.where(missing, 0, rows).astype(float, copy=False)
            counts -= missing.sum(axis=1)
            gaps, squares = missing @ np.arange(1.0, ROW + 1), np.vecdot(rows, rows)
        signed, plain = (rows @ each.astype(rows.dtype) for each in (_weights(ROW), np.ones(ROW)))
    return np.array([signed, gaps, counts, plain, squares], float)


@lru_cache(maxsize=8)
def _weights(count: int) -> Array:
    """Random signs, times sizes that are near 1 and all different, so that a swap shows."""
    draws = np.random.default_rng(count).random(count) - 0.5
    return draws + 0.75 * np.sign(draws)


def _bit_checksum(values: Array) -> int:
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
