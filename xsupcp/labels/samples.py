"""The samples of an array: unfolded into rows, put in groups, or cut into chunks."""

from collections.abc import Hashable, Mapping
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.blocks.bands import BAND_BYTES
from xsupcp.blocks.dense import is_sparse
from xsupcp.blocks.lazy import check_dask
from xsupcp.core.results import Array
from xsupcp.labels.checks import check_dim, listing
from xsupcp.labels.layout import Layout, free_name
from xsupcp.labels.times import coordinate

# Small stored chunks are joined until they hold 1/64 of the array, within these counts of values.
_FEWEST_JOINED = 2**17  # a smaller chunk would not repay the overhead of its Dask task
_MOST_JOINED = 2**20  # larger chunks would leave a pilot fit too few to choose from
_FEW_CHUNKS = 8  # up to this many, the overhead is small and nothing is joined


def lazy_array(da: xr.DataArray, *dims: str) -> xr.DataArray:
    """Wrap data in Dask if it is still in a file, or sparse and too large to make dense at once.

    The chunks are multiples of the store's own, or else bands along `dims`.
    """
    variable = da.variable
    if variable.chunks is not None or hasattr(variable._data, "magnitude"):
        return da
    if is_sparse(variable._data):
        if variable.size * variable.dtype.itemsize <= BAND_BYTES:
            return da
    elif variable._in_memory:  # xarray has no public test for this.
        return da
    check_dask()
    if stored := variable.encoding.get("preferred_chunks", {}):
        chunks = _join_chunks(stored, variable.sizes, dims)
    else:
        chunks = {name: "auto" if name in dims else -1 for name in variable.dims}
    return da.copy(deep=False, data=variable.chunk(chunks).data)


def _join_chunks(
    stored: Mapping[Any, Any], sizes: Mapping[Any, int], dims: tuple[str, ...]
) -> dict[Any, Any]:
    """Stored chunks, joined where they are small: first into whole samples, then into bands."""
    known = [name for name in sizes if isinstance(stored.get(name), int | np.integer)]
    chunks = {**sizes} | {name: min(stored[name], sizes[name]) for name in known}
    wanted = min(max(prod(sizes.values()) // 64, _FEWEST_JOINED), _MOST_JOINED)
    is_many = prod(sizes.values()) > _FEW_CHUNKS * prod(chunks.values())
    innermost_first = known[::-1] if is_many else []
    for name in sorted(innermost_first, key=lambda name: name in dims):
        times = max(wanted // max(prod(chunks.values()), 1), 1)
        chunks[name] = min(chunks[name] * times, sizes[name])
    return {name: chunks[name] if name in known else "auto" for name in sizes}


def unfold(da: xr.DataArray, dim: str) -> xr.DataArray:
    """Implements ``da.supcp.unfold``."""
    check_dim(da, dim, "dim")
    others = [other for other in da.dims if other != dim]
    if not others:
        raise ValueError(f"da has only the dimension {dim!r}. Unfolding needs at least two.")
    columns = free_name("cell", {*da.dims, *da.coords})
    if stacked := [other for other in others if isinstance(da.indexes.get(other), pd.MultiIndex)]:
        da = da.reset_index(stacked)  # a MultiIndex cannot be a level of another
    return lazy_array(da, dim).stack({columns: others})


def sample_coordinate(layout: Layout, name: str, argument: str, purpose: str) -> xr.Variable:
    """The coordinate that `argument` names, which must lie along the samples alone."""
    variable = coordinate(layout.coords, name, argument)
    if not variable.dims or not set(variable.dims) <= set(layout.sample_dims):
        raise ValueError(
            f"{argument}: the coordinate {name!r} does not lie along "
            f"{listing(layout.sample_dims)} alone. Name one that gives each sample {purpose}."
        )
    return variable


def by_sample(layout: Layout, dims: tuple[Hashable, ...], values: Array) -> Array:
    """Repeat values along some sample dimensions over the others, and flatten them in C order."""
    sizes = dict(zip(layout.sample_dims, layout.sample_shape, strict=True))
    return xr.Variable(dims, values).set_dims(sizes).to_numpy().ravel()


def groups(layout: Layout, name: str, argument: str = "groups") -> Array:
    """Number each row's group, given by a coordinate, in order of first appearance in C order."""
    if name in layout.sample_dims:
        variable = xr.Variable(name, np.arange(layout.sizes[name]))
    else:
        variable = sample_coordinate(layout, name, argument, "its group")
    codes, _ = pd.factorize(by_sample(layout, variable.dims, variable.to_numpy()))
    if (codes < 0).any():
        raise ValueError(
            f"{argument}: the coordinate {name!r} is missing for the samples at positions "
            f"{listing(np.flatnonzero(codes < 0))}. Give every sample a group."
        )
    return layout.to_rows(codes)


def keeps_together(labels: Array, units: Array) -> bool:
    """Whether the samples of each unit all have one label."""
    return len(np.unique(np.column_stack([units, labels]), axis=0)) == len(np.unique(units))


def label_at(array: xr.DataArray, dim: Hashable, position: Any) -> str:
    """The label at a position along a dimension, as text."""
    label = array.get_index(dim)[position]
    parts = label if isinstance(label, tuple) else [label]
    return ", ".join(str(part).removesuffix(" 00:00:00") for part in parts)
