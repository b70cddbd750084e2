"""Lazy arrays: whether this Dask can make them, where one comes from, and making one by hand."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from uuid import uuid4

import dask.array
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from xsupcp.blocks.bands import Chunks
from xsupcp.core.results import Array

# How Dask and xarray begin the names of steps that load or move values, and compute none.
_MOVES = (
    *("open_", "original", "array", "xarray", "from-zarr", "getitem", "shuffle", "rechunk"),
    *("concatenate", "stack", "transpose", "broadcast_to", "reshape"),
)


def check_dask() -> None:
    """Refuse Dask's query-planning arrays, which lack `where`, `reshape` and custom graphs."""
    if dask.array.Array is not dask.array.core.Array:
        raise ValueError(
            "xsupcp cannot use lazy arrays while Dask's array.query-planning is on. Turn it off "
            "before dask.array is first imported, with DASK_ARRAY__QUERY_PLANNING=False in the "
            "environment or dask.config.set({'array.query-planning': False}). Or load the data."
        )


def is_only_loaded(array: Any) -> bool:
    """Whether a Dask array is sure to hold the values of its source, though perhaps rearranged."""
    return all(str(name).startswith(_MOVES) for name in array.dask.layers)


class _SmallLayer(MaterializedLayer):
    """One of many layers. Dask's own would each scan all the keys of the graph to cull itself."""

    def cull(self, keys: Any, all_hlg_keys: Any) -> Any:
        return super().cull({key for key in self if key in keys}, all_hlg_keys)


def from_tasks(
    name: str, task: Callable[..., Any], inputs: list[Any], chunks: Chunks, dtype: Any
) -> Any:
    """The Dask array whose chunk at each index comes from ``task(*index)``, on the `inputs`."""
    tasks = {(name, *index): task(*index) for index in np.ndindex(*map(len, chunks))}
    graph = HighLevelGraph.from_collections(name, _SmallLayer(tasks), inputs)
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def in_bands(
    load: Callable[[Sequence[Any]], Array],
    items: Sequence[Any],
    height: int,
    shape: tuple[int, ...],
) -> Any:
    """A Dask array with a sample of `shape` for each item. `load` takes `height` items at once."""
    check_dask()
    name = f"supcp-load-{uuid4().hex}"
    bands = [items[start : start + height] for start in range(0, len(items), height)]
    chunks = (tuple(map(len, bands)), *((n,) for n in shape))
    return from_tasks(name, lambda k, *_: (partial(load, bands[k]),), [], chunks, float)
