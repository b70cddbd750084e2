"""Many arrays as one, and back, at a cost in proportion to their number.

Much of Dask's work on a graph grows with the square of its layers, and each array brings its own.
So the graphs here are flattened to one layer.
"""

from collections.abc import Sequence
from typing import Any

import dask.array
import numpy as np
from dask.highlevelgraph import HighLevelGraph


def stack(arrays: Sequence[Any]) -> Any:
    """NumPy or Dask arrays of one shape, along a new last axis that is in one chunk."""
    if not any(isinstance(array, dask.array.Array) for array in arrays):
        return np.moveaxis(np.stack(arrays), 0, -1)
    return _in_one_layer(dask.array.stack(arrays, axis=-1).rechunk({-1: -1}))


def unstack(array: Any) -> list[Any]:
    """The inverse of `stack`."""
    if isinstance(array, dask.array.Array):
        array = _in_one_layer(array)
    return [array[..., place] for place in range(array.shape[-1])]


def _in_one_layer(array: Any) -> Any:
    graph = HighLevelGraph.from_collections(array.name, dict(array.dask))
    return dask.array.Array(graph, array.name, array.chunks, meta=array._meta)
