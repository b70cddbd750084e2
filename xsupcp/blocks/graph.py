"""One read of a Dask array, as one graph that does not grow from pass to pass."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from xsupcp.blocks.bands import Piece
from xsupcp.blocks.combine import merge
from xsupcp.blocks.dense import blanked, dense
from xsupcp.blocks.fingerprints import Fingerprint, check_shape, check_unchanged, rounding_of
from xsupcp.blocks.machine import machine_memory
from xsupcp.blocks.scheduler import active_client, computing, n_threads
from xsupcp.blocks.tasks import ChunkTasks, Graph, Key
from xsupcp.blocks.tiles import Box, Corners, Partial, Share, corners, reduce_block, rough_mean
from xsupcp.core.memory import read_refusal
from xsupcp.core.reads.protocol import Request
from xsupcp.core.results import Array

Index = tuple[int, ...]  # of a chunk
Result = tuple[Partial, dict[Index, Fingerprint]]  # with the fingerprints of chunks not seen before

# Partial sums larger than this are merged in waves, since a tree holds one for each level.
TREE_BYTES = 100 << 20


class _ChunkInfo(NamedTuple):
    """What a task is told of one of its chunks."""

    place: Index
    shape: tuple[int, ...]
    first_sample: int
    can_change: bool
    known: Fingerprint | None
    rounding: float | None


class ChunkReader:
    """Runs requests over the pieces of a Dask array, on the active scheduler."""

    def __init__(self, array: Any, task_bytes: int) -> None:
        self._array = array
        self._task_bytes = task_bytes  # the most that one task may hold
        self._tasks = ChunkTasks(array)
        self._starts = [0, *accumulate(array.chunks[0])]
        self._known: dict[Index, Fingerprint] = {}
        self._rounding = rounding_of(array)
        self._is_first = True

    def read(
        self, requests: Sequence[Request], pieces: Sequence[Piece], shares: list[Share]
    ) -> tuple[Partial, dict[Corners, Array | None]]:
        """The merged results of all pieces, and the rough mean of each box if one was wanted."""
        width = sum(request.reduction.width * request.reduction.sums_down for request in requests)
        sum_bytes = 8 * width * max(piece.n_cells for piece in pieces)
        threads = n_threads()
        if self._is_first and active_client() is None:
            self._check_room(pieces, width, threads)
        self._is_first = False

        graph = Graph(self._tasks)
        leaves, offsets, firsts = self._leaves(graph, requests, pieces, shares)
        # Small sums are merged eight at a time, which spares the scheduler tasks.
        fan_in = 8 if 32 * sum_bytes <= self._task_bytes else 2
        if sum_bytes > TREE_BYTES:
            total = _waves(graph, leaves, threads, fan_in)
        else:
            total = _tree(graph, leaves, fan_in)
            if offsets:
                # No chunk can be reduced before its offset is known, so hold back the loading.
                graph.start_at_once([*firsts, *leaves[:threads]])
                graph.start_after(leaves, offsets.values())
        root = graph.add("result", _as_tuple, total, *offsets.values())

        with computing(self._array.npartitions, _payload_bytes(requests)):
            (sums, seen), *means = graph.compute(root)
        self._known |= seen
        return sums, dict(zip(offsets, means, strict=True))

    def _leaves(
        self,
        graph: Graph,
        requests: Sequence[Request],
        pieces: Sequence[Piece],
        shares: list[Share],
    ) -> tuple[list[Key], dict[Corners, Key], list[Key]]:
        """Add the tasks. Returns the keys of all pieces, and each box's offset and first piece."""
        # Send the requests once, as a task. Unlike scattered data, that survives a lost worker.
        bare = [replace(request, inputs=None, chosen=None) for request in requests]
        sent = graph.add("requests", partial(_as_tuple, *bare))
        wants_rough = any(isinstance(request.offset, str) for request in requests)
        bands = {piece.samples.start: piece.samples for piece in pieces}
        parts = zip(*(share.split(bands.values()) for share in shares), strict=True)
        by_band = dict(zip(bands, parts, strict=True))
        leaves, offsets, firsts = [], {}, []
        for piece in pieces:
            infos = [self._chunk_info(index) for index in product(*piece.indices)]
            chunks = [graph.chunk(each.place) for each in infos]
            grid, box = tuple(map(len, piece.indices)), corners(piece.box)
            if is_first := wants_rough and box not in offsets:
                offsets[box] = graph.add("offset", partial(_rough_mean, infos, grid), *chunks)
            local = infos, grid, by_band[piece.samples.start], piece.box, self._array.shape[1:]
            rough = [offsets[box]] if wants_rough else []
            leaves.append(graph.add("reduce", partial(_reduce, *local), sent, *chunks, *rough))
            if is_first:
                firsts.append(leaves[-1])
        return leaves, offsets, firsts

    def _chunk_info(self, index: Index) -> _ChunkInfo:
        shape = tuple(sizes[i] for sizes, i in zip(self._array.chunks, index, strict=True))
        can_change = not self._tasks.is_in_memory(index)
        first, known = self._starts[index[0]], self._known.get(index)
        return _ChunkInfo(index, shape, first, can_change, known, self._rounding)

    def _check_room(self, pieces: Sequence[Piece], width: int, threads: int) -> None:
        """Refuse a read whose chunks and sums alone are more than this process may have."""

        def piece_bytes(piece: Piece) -> int:
            is_loaded = not self._tasks.is_in_memory(tuple(r.start for r in piece.indices))
            copies = is_loaded + (prod(map(len, piece.indices)) > 1)
            return piece.n_cells * (copies * piece.height * self._array.itemsize + 8 * width)

        at_once = sorted(map(piece_bytes, pieces))[-threads:]
        needed = sum(at_once) + 8 * (width + 1) * prod(self._array.shape[1:])  # and the mean
        if needed > (limit := machine_memory()):
            raise read_refusal(needed, limit, len(at_once))


def _waves(graph: Graph, leaves: list[Key], step: int, fan_in: int) -> Key:
    """Run `step` leaves at a time, and add each such wave to a running sum before the next."""
    graph.start_at_once(leaves[:step])
    total = _tree(graph, leaves[:step], fan_in)
    for start in range(step, len(leaves), step):
        wave = leaves[start : start + step]
        graph.start_after(wave, [total])
        total = graph.add("sum", _merge, total, _tree(graph, wave, fan_in))
    return total


def _tree(graph: Graph, keys: list[Key], fan_in: int) -> Key:
    """Merge a few at a time, so that only a few partial results per level ever wait."""
    while len(keys) > 1:
        starts = range(0, len(keys), fan_in)
        keys = [graph.add("merge", _merge, *keys[start : start + fan_in]) for start in starts]
    return keys[0]


def _payload_bytes(requests: Sequence[Request]) -> int:
    holders = [*requests, *(request.reduction for request in requests)]
    values = [value for holder in holders for value in vars(holder).values()]
    values += [item for value in values if isinstance(value, list | tuple) for item in value]
    return sum(value.nbytes for value in values if isinstance(value, np.ndarray))


def _as_tuple(*values: Any) -> tuple[Any, ...]:
    return values


def _merge(*results: Result) -> Result:
    seen = {index: each for _, fingerprints in results for index, each in fingerprints.items()}
    return merge(*(sums for sums, _ in results)), seen


def _as_numpy(infos: list[_ChunkInfo], chunks: Sequence[Any]) -> list[Array]:
    """NumPy arrays of the declared shapes, with NaN for what is masked."""
    for each, chunk in zip(infos, chunks, strict=True):
        check_shape(chunk, each.shape)
    return [blanked(*dense(chunk)) for chunk in chunks]


def _join(chunks: list[Array], grid: tuple[int, ...]) -> Array:
    """One array from a grid of chunks in C order, without a copy if there is just one."""
    if len(chunks) == 1:
        return chunks[0]
    nested: list[Any] = chunks
    for size in reversed(grid[1:]):
        nested = [nested[start : start + size] for start in range(0, len(nested), size)]
    return np.block(nested)


def _rough_mean(infos: list[_ChunkInfo], grid: tuple[int, ...], *chunks: Any) -> Array | None:
    return rough_mean(_join(_as_numpy(infos, chunks), grid))


def _reduce(
    infos: list[_ChunkInfo],
    grid: tuple[int, ...],
    shares: Sequence[Share],
    box: Box,
    shape: tuple[int, ...],
    requests: Sequence[Request],
    *inputs: Any,
) -> Result:
    """`inputs` are the chunks, and then the rough mean if one is wanted."""
    chunks, seen = _as_numpy(infos, inputs[: len(infos)]), {}
    rough = inputs[-1] if len(inputs) > len(infos) else None
    for each, chunk in zip(infos, chunks, strict=True):
        if each.can_change:
            found = check_unchanged(chunk, each.known, each.first_sample, each.rounding)
            if each.known is None:
                seen[each.place] = found
    return reduce_block(requests, shares, _join(chunks, grid), box, shape, rough), seen
