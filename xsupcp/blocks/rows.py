"""Samples along several axes as the rows of one, with no exchange between chunks."""

from functools import partial
from itertools import product
from math import prod
from typing import Any

import dask.array
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xsupcp.blocks.fingerprints import check_shape


def as_rows(array: Any, n_axes: int) -> Any:
    """Merge the first axes of a NumPy or Dask array. Without any, there is one row.

    NumPy rows are in C order. Dask rows run chunk by chunk, in C order within each and from one
    to the next: plain C order would interleave chunks, and so need all of them at once.
    """
    if n_axes < 2:
        return array if n_axes else array[None]
    if isinstance(array, np.ndarray):
        return array.reshape(-1, *array.shape[n_axes:])
    # By hand: `reshape` keeps C order, and `map_blocks` cannot merge two axes of chunks.
    name = f"supcp-rows-{tokenize(array, n_axes)}"
    heights = tuple(map(prod, product(*array.chunks[:n_axes])))
    tasks: dict[Any, Any] = {}
    for band, lead in enumerate(np.ndindex(array.numblocks[:n_axes])):
        for rest in np.ndindex(array.numblocks[n_axes:]):
            shape = tuple(sizes[i] for sizes, i in zip(array.chunks, lead + rest, strict=True))
            merge = partial(_merge, declared=shape, n_axes=n_axes)
            tasks[(name, band, *rest)] = (merge, (array.name, *lead, *rest))
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[array])
    return dask.array.Array(graph, name, (heights, *array.chunks[n_axes:]), dtype=array.dtype)


def _merge(block: Any, declared: tuple[int, ...], n_axes: int) -> Any:
    check_shape(block, declared)  # Merging could hide a wrong one.
    return block.reshape(prod(block.shape[:n_axes]), *block.shape[n_axes:])
