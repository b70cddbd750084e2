"""One read of a Dask array, as a graph that is the same size for every pass."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from typing import Any
from uuid import uuid4

import dask
import numpy as np
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.local import get_sync
from dask.utils import parse_bytes
from threadpoolctl import ThreadpoolController

from ..core.passes import Request
from ..core.results import Array
from .bands import Piece
from .combine import merge
from .tiles import Box, Partial, Share, reduce_block, rough_mean

Graph = dict[Any, Any]
_GRAPH_WARNING = "distributed.admin.large-graph-warning-threshold"


@dataclass(frozen=True)
class _Parcel:
    """Hides its contents from Dask, which would search them for keys."""

    contents: Any


class ChunkReader:
    """Runs requests over the pieces of a Dask array, on the active scheduler."""

    def __init__(self, array: Any) -> None:
        self._shape = array.shape[1:]
        chunks = array.to_delayed()
        self._keys = np.frompyfunc(lambda chunk: _Parcel(chunk.key), 1, 1)(chunks)
        self._graph = dict(chunks.flat[0].dask)

    def read(
        self,
        requests: Sequence[Request],
        pieces: Sequence[Piece],
        shares: Callable[[slice], list[Share]],
    ) -> tuple[Partial, dict[Any, Array | None]]:
        """The merged results of all pieces, and the rough mean of each box if one was wanted."""
        token = uuid4().hex
        graph = dict(self._graph)
        # One key of the graph: the scheduler holds it, so it outlives any worker.
        sent = f"supcp-probe-{token}"
        graph[sent] = (_open, _Parcel([replace(r, inputs=None, chosen=None) for r in requests]))

        rough: dict[Any, Any] = {}
        if any(isinstance(request.offset, str) for request in requests):
            for index, piece in enumerate(p for p in pieces if p.samples.start == 0):
                rough[_corners(piece.box)] = key = (f"supcp-offset-{token}", index)
                graph[key] = (_rough_mean, self._chunk_keys(piece))

        leaves = [(f"supcp-reduce-{token}", index) for index in range(len(pieces))]
        for key, piece in zip(leaves, pieces, strict=True):
            local = _Parcel((shares(piece.samples), piece.box, self._shape))
            offset = rough.get(_corners(piece.box))
            graph[key] = (_reduce, sent, local, self._chunk_keys(piece), offset)
        root = f"supcp-result-{token}"
        graph[root] = (_pair, _tree(graph, leaves, f"supcp-merge-{token}"), list(rough.values()))

        with ExitStack() as stack:
            if len(pieces) > 1 and get_scheduler() is not get_sync:
                # Dask's threads already fill the cores.
                stack.enter_context(blas_threads(1))
            # The warning is meant for data put in a graph by mistake, not for the probe.
            if (limit := dask.config.get(_GRAPH_WARNING, None)) is not None:
                allowed = parse_bytes(limit) + _payload(requests)
                stack.enter_context(dask.config.set({_GRAPH_WARNING: allowed}))
            partial, means = Delayed(root, graph).compute()
        return partial, dict(zip(rough, means, strict=True))

    def _chunk_keys(self, piece: Piece) -> list[Any]:
        parcels = self._keys[tuple(slice(r.start, r.stop) for r in piece.indices)]
        return _nested(parcels)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def blas_threads(count: int) -> Any:
    """A context in which BLAS uses at most `count` threads."""
    return _controller().limit(limits=count, user_api="blas")


def _nested(parcels: Any) -> Any:
    return (
        [_nested(each) for each in parcels] if isinstance(parcels, np.ndarray) else parcels.contents
    )


def _corners(box: Box) -> tuple[tuple[int, int], ...]:
    return tuple((side.start, side.stop) for side in box)


def _tree(graph: Graph, keys: list[Any], name: str) -> Any:
    """Merge by pairs, so that only one partial result per level waits at a time."""
    level = 0
    while len(keys) > 1:
        merged = [(name, level, index) for index in range(len(keys) // 2)]
        for key, first, second in zip(merged, keys[::2], keys[1::2], strict=False):
            graph[key] = (merge, first, second)
        keys, level = merged + keys[2 * len(merged) :], level + 1
    return keys[0]


def _payload(requests: Sequence[Request]) -> int:
    holders = [*requests, *(request.reduction for request in requests)]
    values = [value for holder in holders for value in vars(holder).values()]
    return sum(value.nbytes for value in values if isinstance(value, np.ndarray))


def _open(parcel: _Parcel) -> Any:
    return parcel.contents


def _pair(first: Any, second: Any) -> tuple[Any, Any]:
    return first, second


def _join(chunks: Any) -> Array:
    """One array from nested lists of chunks, without a copy if there is just one."""
    inner = chunks
    while isinstance(inner, list) and len(inner) == 1:
        inner = inner[0]
    block = np.block(chunks) if isinstance(inner, list) else inner
    return np.asarray(block)


def _rough_mean(chunks: Any) -> Array | None:
    return rough_mean(_join(chunks))


def _reduce(requests: list[Request], local: _Parcel, chunks: Any, rough: Array | None) -> Partial:
    shares, box, shape = local.contents
    return reduce_block(requests, shares, _join(chunks), box, shape, rough)
