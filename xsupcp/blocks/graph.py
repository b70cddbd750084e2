"""One read of a Dask array, as a graph that is the same size for every pass."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any
from uuid import uuid4

import numpy as np
from dask.delayed import Delayed

from xsupcp.blocks.bands import Piece
from xsupcp.blocks.combine import absorb, merge
from xsupcp.blocks.scheduler import computing, n_threads
from xsupcp.blocks.tiles import Partial, Share, corners, reduce_block, rough_mean
from xsupcp.core.reads.protocol import Request
from xsupcp.core.results import Array

Graph = dict[Any, Any]
Shares = Callable[[slice], list[Share]]
Means = dict[Any, Array | None]  # by the corners of a box

TREE_BYTES = 100 << 20


@dataclass(frozen=True)
class _Parcel:
    """Hides its contents from Dask, which would search them for keys."""

    contents: Any


class ChunkReader:
    """Runs requests over the pieces of a Dask array, on the active scheduler."""

    def __init__(self, array: Any, room: int) -> None:
        self._shape, self._room = array.shape[1:], room  # the bytes that one task may hold
        chunks = array.to_delayed()
        self._keys = np.frompyfunc(lambda chunk: _Parcel(chunk.key), 1, 1)(chunks)
        self._graph = dict(chunks.flat[0].dask)

    def read(
        self, requests: Sequence[Request], pieces: Sequence[Piece], shares: Shares
    ) -> tuple[Partial, Means]:
        """The merged results of all pieces, and the rough mean of each box if one was wanted."""
        width = sum(request.reduction.width * request.reduction.sums_down for request in requests)
        largest = max(prod(side.stop - side.start for side in piece.box) for piece in pieces)
        # A tree holds one partial sum per level. Huge ones go to a running sum instead, in waves.
        step = n_threads() if 8 * width * largest > TREE_BYTES else len(pieces)
        # Small ones are merged eight at a time, which spares the scheduler tasks.
        fan_in = 8 if 32 * (8 * width * largest) <= self._room else 2
        total: Partial = {}
        means: Means = {}
        for start in range(0, len(pieces), step):
            wave = pieces[start : start + step]
            absorb(total, self._compute(requests, wave, shares, means, fan_in))
        return total, means

    def _compute(
        self,
        requests: Sequence[Request],
        pieces: Sequence[Piece],
        shares: Shares,
        means: Means,
        fan_in: int,
    ) -> Partial:
        token = uuid4().hex
        graph = dict(self._graph)
        # One key of the graph: the scheduler holds it, so it outlives any worker.
        sent = f"supcp-probe-{token}"
        graph[sent] = (_open, _Parcel([replace(r, inputs=None, chosen=None) for r in requests]))

        offsets: dict[Any, Any] = {}
        if any(isinstance(request.offset, str) for request in requests):
            for piece in pieces:
                if (box := corners(piece.box)) not in offsets:
                    offsets[box] = key = (f"supcp-offset-{token}", len(offsets))
                    found = _rough_mean, self._chunk_keys(piece)
                    graph[key] = (_open, _Parcel(means[box])) if box in means else found
        fresh = {box: key for box, key in offsets.items() if box not in means}

        leaves = [(f"supcp-reduce-{token}", index) for index in range(len(pieces))]
        for key, piece in zip(leaves, pieces, strict=True):
            local = _Parcel((shares(piece.samples), piece.box, self._shape))
            offset = offsets.get(corners(piece.box))
            graph[key] = (_reduce, sent, local, self._chunk_keys(piece), offset)
        root = f"supcp-result-{token}"
        graph[root] = (
            _pair,
            _tree(graph, leaves, f"supcp-merge-{token}", fan_in),
            list(fresh.values()),
        )

        sent_bytes = _payload(requests) + sum(m.nbytes for m in means.values() if m is not None)
        with computing(len(pieces), sent_bytes):
            partial, values = Delayed(root, graph).compute()
        means.update(zip(fresh, values, strict=True))
        return partial

    def _chunk_keys(self, piece: Piece) -> list[Any]:
        parcels = self._keys[tuple(slice(r.start, r.stop) for r in piece.indices)]
        return _nested(parcels)


def _nested(parcels: Any) -> Any:
    return (
        [_nested(each) for each in parcels] if isinstance(parcels, np.ndarray) else parcels.contents
    )


def _tree(graph: Graph, keys: list[Any], name: str, fan_in: int) -> Any:
    """Merge a few at a time, so that only a few partial results per level ever wait."""
    level = 0
    while len(keys) > 1:
        groups = [keys[start : start + fan_in] for start in range(0, len(keys), fan_in)]
        keys, level = [(name, level, index) for index in range(len(groups))], level + 1
        graph.update({key: (merge, *group) for key, group in zip(keys, groups, strict=True)})
    return keys[0]


def _payload(requests: Sequence[Request]) -> int:
    holders = [*requests, *(request.reduction for request in requests)]
    values = [value for holder in holders for value in vars(holder).values()]
    values += [item for value in values if isinstance(value, list | tuple) for item in value]
    return sum(value.nbytes for value in values if isinstance(value, np.ndarray))


def _open(parcel: _Parcel) -> Any:
    return parcel.contents


def _pair(first: Any, second: Any) -> tuple[Any, Any]:
    return first, second


def _join(chunks: Any) -> Array:
    """One array from nested lists of chunks, without a copy if there is just one."""
    plain = inner = _unmasked(chunks)
    while isinstance(inner, list) and len(inner) == 1:
        inner = inner[0]
    return np.block(plain) if isinstance(inner, list) else inner


def _unmasked(chunks: Any) -> Any:
    if isinstance(chunks, list):
        return [_unmasked(each) for each in chunks]
    return chunks.astype(float).filled(np.nan) if np.ma.is_masked(chunks) else np.asarray(chunks)


def _rough_mean(chunks: Any) -> Array | None:
    return rough_mean(_join(chunks))


def _reduce(requests: list[Request], local: _Parcel, chunks: Any, rough: Array | None) -> Partial:
    shares, box, shape = local.contents
    return reduce_block(requests, shares, _join(chunks), box, shape, rough)
