"""Lazy arrays: whether this Dask can make them, where one comes from, and loading in bands."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from uuid import uuid4

import dask.array
import numpy as np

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


def in_bands(
    load: Callable[[Sequence[Any]], Array],
    items: Sequence[Any],
    height: int,
    shape: tuple[int, ...],
) -> Any:
    """A Dask array with a sample of `shape` for each item. `load` takes `height` items at once."""
    check_dask()
    name, bands = f"supcp-load-{uuid4().hex}", range(0, len(items), height)
    graph = {
        (name, k, *[0] * len(shape)): (partial(load, items[start : start + height]),)
        for k, start in enumerate(bands)
    }
    chunks = (tuple(min(height, len(items) - start) for start in bands), *((n,) for n in shape))
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks)))
