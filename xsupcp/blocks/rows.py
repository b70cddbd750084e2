"""Samples along several axes as the rows of one, with no exchange between chunks."""

from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np
from dask.base import tokenize

from xsupcp.blocks.fingerprints import check_shape
from xsupcp.blocks.lazy import from_tasks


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
    leads = list(np.ndindex(array.numblocks[:n_axes]))

    def task(band: int, *rest: int) -> Any:
        index = leads[band] + rest
        shape = tuple(sizes[i] for sizes, i in zip(array.chunks, index, strict=True))
        return partial(_merge, declared=shape, n_axes=n_axes), (array.name, *index)

    chunks = (tuple(map(prod, product(*array.chunks[:n_axes]))), *array.chunks[n_axes:])
    return from_tasks(f"supcp-rows-{tokenize(array, n_axes)}", task, [array], chunks, array.dtype)


def _merge(block: Any, declared: tuple[int, ...], n_axes: int) -> Any:
    check_shape(block, declared)  # Merging could hide a wrong one.
    return block.reshape(prod(block.shape[:n_axes]), *block.shape[n_axes:])
