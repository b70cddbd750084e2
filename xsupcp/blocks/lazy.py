"""A lazy array of samples that a function loads, a band at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np

from xsupcp.core.results import Array


def in_bands(
    load: Callable[[Sequence[Any]], Array],
    items: Sequence[Any],
    height: int,
    shape: tuple[int, ...],
) -> Any:
    """A Dask array with a sample of `shape` for each item. `load` takes `height` items at once."""
    import dask.array

    name, bands = f"supcp-load-{uuid4().hex}", range(0, len(items), height)
    graph = {
        (name, k, *[0] * len(shape)): (partial(load, items[start : start + height]),)
        for k, start in enumerate(bands)
    }
    chunks = (tuple(min(height, len(items) - start) for start in bands), *((n,) for n in shape))
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks)))
