"""Many arrays as one, and back, at a cost in proportion to their number.

Much of Dask's work on a graph grows with the square of its layers, and each array brings its own.
So the graphs here are flattened to one layer.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.utils import ensure_dict

from xsupcp.core.results import Array

Combine = Callable[[Any, Any], Any]


class _SmallLayer(MaterializedLayer):
    """One of many layers. Dask's own would each scan all the keys of the graph to cull itself."""

    def cull(self, keys: Any, all_hlg_keys: Any) -> Any:
        return super().cull({key for key in self if key in keys}, all_hlg_keys)


def map_blocks(array: Any, function: Callable[[Any], Array], meta: Array) -> Any:
    """A cheaper ``array.map_blocks``, for an input of `stack`, which would never be fused."""
    name = f"plain-{tokenize(function, array.name)}"
    tasks = {(name, *i): (function, (array.name, *i)) for i in np.ndindex(array.numblocks)}
    return _array(name, tasks, [array], array.chunks, meta)


def stack(arrays: Sequence[Any]) -> Any:
    """NumPy or Dask arrays of one shape, along a new last axis that is in one chunk."""
    if not any(isinstance(array, dask.array.Array) for array in arrays):
        return np.moveaxis(np.stack(arrays), 0, -1)
    axes = tuple(range(arrays[0].ndim))
    pairs = [each for array in arrays for each in (dask.array.asarray(array), axes)]
    arrays = dask.array.unify_chunks(*pairs, warn=False)[1]
    name = f"stack-{tokenize(*(array.name for array in arrays))}"
    graph = ensure_dict(HighLevelGraph.merge(*(array.dask for array in arrays)))
    for index in np.ndindex(arrays[0].numblocks):
        parts = {_part(name, k, index): (array.name, *index) for k, array in enumerate(arrays)}
        graph.update(parts)
        graph[name, *index, 0] = (partial(np.stack, axis=-1), list(parts))
    chunks, dtype = (*arrays[0].chunks, (len(arrays),)), np.result_type(*{a.dtype for a in arrays})
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def unstack(array: Any) -> list[Any]:
    """The inverse of `stack`."""
    if not isinstance(array, dask.array.Array):
        return [array[..., place] for place in range(array.shape[-1])]
    array, results = _in_one_layer(array), []
    meta = np.empty((0,) * (array.ndim - 1), array.dtype)
    for block, length in enumerate(array.chunks[-1]):
        for place in range(length):
            name, take = f"unstack-{block}-{place}-{array.name}", partial(_taken, place)
            tasks = {
                (name, *index): (take, (array.name, *index, block))
                for index in np.ndindex(array.numblocks[:-1])
            }
            results.append(_array(name, tasks, [array], array.chunks[:-1], meta))
    return results


def unstack_combined(combine: Combine, stacked: Any, other: Any) -> list[Any]:
    """``unstack(combine(stacked, other))``, for a lazy result of `stack` and an elementwise call.

    Each result reads only its own input. If each depended on the whole stack, Dask would take
    quadratic time to order the tasks, and computing one variable would read them all.
    """
    other = _in_one_layer(dask.array.asarray(other).rechunk(stacked.chunks))
    empty = (0,) * (stacked.ndim - 1)
    meta = combine(np.empty(empty, stacked.dtype), np.empty(empty, other.dtype))
    token, results = tokenize(combine, stacked.name, other.name), []
    for place in range(stacked.shape[-1]):
        name, task = f"unstack-{token}-{place}", partial(_combined, combine, place, stacked.dtype)
        tasks = {
            (name, *index): (task, _part(stacked.name, place, index), (other.name, *index, 0))
            for index in np.ndindex(stacked.numblocks[:-1])
        }
        results.append(_array(name, tasks, [stacked, other], stacked.chunks[:-1], meta))
    return results


def _array(name: str, tasks: dict[Any, Any], inputs: list[Any], chunks: Any, meta: Array) -> Any:
    graph = HighLevelGraph.from_collections(name, _SmallLayer(tasks), inputs)
    return dask.array.Array(graph, name, chunks, meta=meta)


def _part(name: str, place: int, index: tuple[int, ...]) -> tuple[Any, ...]:
    """The key of one input's block, in the graph of the stack with this name."""
    return (f"part-{name}", place, *index)


def _taken(place: int, block: Array) -> Array:
    return block[..., place].copy()  # A view would keep the whole block in memory.


def _combined(combine: Combine, place: int, dtype: np.dtype, part: Array, other: Array) -> Array:
    return combine(part.astype(np.promote_types(part.dtype, dtype), copy=False), other[..., place])


def _in_one_layer(array: Any) -> Any:
    graph = HighLevelGraph.from_collections(array.name, ensure_dict(array.dask))
    return dask.array.Array(graph, array.name, array.chunks, meta=array._meta)
