"""An array seen as rows: unfolded, in groups, or in chunks."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.labels.checks import check_dim, listing
from xsupcp.labels.layout import Layout, free_name
from xsupcp.labels.times import coordinate


def lazy_array(da: xr.DataArray, *dims: str) -> xr.DataArray:
    """Give Dask chunks to values that are still in their file, since any use would load them all.

    The chunks are the store's own, or else bands along `dims`.
    """
    variable = da.variable
    # xarray has no public test for this.
    if variable.chunks is not None or variable._in_memory or hasattr(variable._data, "magnitude"):
        return da
    if stored := variable.encoding.get("preferred_chunks", {}):
        chunks = {name: stored.get(name, "auto") for name in variable.dims}
    else:
        chunks = {name: "auto" if name in dims else -1 for name in variable.dims}
    return da.copy(deep=False, data=variable.chunk(chunks).data)


def unfold(da: xr.DataArray, dim: str) -> xr.DataArray:
    """The work of ``da.supcp.unfold``."""
    check_dim(da, dim, "dim")
    others = [other for other in da.dims if other != dim]
    if not others:
        raise ValueError(f"da has only the dimension {dim!r}. Unfolding needs at least two.")
    columns = free_name("cell", {*da.dims, *da.coords})
    if stacked := [other for other in others if isinstance(da.indexes.get(other), pd.MultiIndex)]:
        da = da.reset_index(stacked)  # a MultiIndex cannot be a level of another
    return lazy_array(da, dim).stack({columns: others})


def groups(layout: Layout, name: str, argument: str = "groups") -> Array:
    """For each row, the number of its value of a coordinate, by first appearance in C order."""
    if name in layout.sample_dims:
        variable = xr.Variable(name, np.arange(layout.sizes[name]))
    else:
        variable = coordinate(layout.coords, name, argument)
    if not variable.dims or not set(variable.dims) <= set(layout.sample_dims):
        raise ValueError(
            f"{argument}: the coordinate {name!r} does not lie along "
            f"{listing(layout.sample_dims)} alone. Name one that gives each sample its group."
        )
    sizes = dict(zip(layout.sample_dims, layout.sample_shape, strict=True))
    values = variable.to_numpy()
    codes, _ = pd.factorize(xr.Variable(variable.dims, values).set_dims(sizes).to_numpy().ravel())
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
