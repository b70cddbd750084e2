"""Samples along several axes as the rows of one, with no exchange between chunks."""

from itertools import product
from math import prod
from typing import Any

import dask.array
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph


def as_rows(array: Any, n_axes: int) -> Any:
    """Merge the first axes of a NumPy or Dask array. Without any, there is one row.

    NumPy rows are in C order. Dask rows run chunk by chunk, in C order within each and from one
    to the next: plain C order would interleave chunks, and so need all of them at once.
    """
    if n_axes < 2:
        return array if n_axes else array[None]
    if isinstance(array, np.ndarray):
        return array.reshape(-1, *array.shape[n_axes:])
    name = f"supcp-rows-{tokenize(array, n_axes)}"
    heights = tuple(map(prod, product(*array.chunks[:n_axes])))
    tasks: dict[Any, Any] = {}
    for band, lead in enumerate(np.ndindex(array.numblocks[:n_axes])):
        for rest in np.ndindex(array.numblocks[n_axes:]):
            tasks[(name, band, *rest)] = (_merge, (array.name, *lead, *rest), n_axes)
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[array])
    return dask.array.Array(graph, name, (heights, *array.chunks[n_axes:]), dtype=array.dtype)


def _merge(block: Any, n_axes: int) -> Any:
    return block.reshape(prod(block.shape[:n_axes]), *block.shape[n_axes:])
