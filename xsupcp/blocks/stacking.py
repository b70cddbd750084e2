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
from dask.highlevelgraph import HighLevelGraph
from dask.utils import ensure_dict

from xsupcp.blocks.lazy import from_tasks
from xsupcp.core.results import Array

Combine = Callable[[Any, Any], Any]


def map_blocks(array: Any, function: Callable[[Any], Array], meta: Array) -> Any:
    """A cheaper ``array.map_blocks``, for an input of `stack`, which would never be fused."""
    name = f"plain-{tokenize(function, array.name)}"
    chunks, dtype = array.chunks, meta.dtype
    return from_tasks(name, lambda *index: (function, (array.name, *index)), [array], chunks, dtype)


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
    array = _in_one_layer(array)

    def result(block: int, place: int) -> Any:
        name, take = f"unstack-{block}-{place}-{array.name}", partial(_taken, place)
        chunks, dtype = array.chunks[:-1], array.dtype
        return from_tasks(name, lambda *i: (take, (array.name, *i, block)), [array], chunks, dtype)

    return [result(k, place) for k, size in enumerate(array.chunks[-1]) for place in range(size)]


def unstack_combined(combine: Combine, stacked: Any, other: Any) -> list[Any]:
    """``unstack(combine(stacked, other))``, for a lazy result of `stack` and an elementwise call.

    Each result reads only its own input. If each depended on the whole stack, Dask would take
    quadratic time to order the tasks, and computing one variable would read them all.
    """
    other = _in_one_layer(dask.array.asarray(other).rechunk(stacked.chunks))
    dtype = combine(np.empty(0, stacked.dtype), np.empty(0, other.dtype)).dtype
    name, chunks = f"unstack-{tokenize(combine, stacked.name, other.name)}", stacked.chunks[:-1]

    def task(place: int, *index: int) -> Any:
        function = partial(_combined, combine, place, stacked.dtype)
        return function, _part(stacked.name, place, index), (other.name, *index, 0)

    return [
        from_tasks(f"{name}-{place}", partial(task, place), [stacked, other], chunks, dtype)
        for place in range(stacked.shape[-1])
    ]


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
