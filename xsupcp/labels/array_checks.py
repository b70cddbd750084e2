"""Checks of an array, its dimensions and its labels."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.labels.indexes import plain_indexes


def check_array(da: object) -> None:
    """Refuse what is not a DataArray of real numbers with at least one cell."""
    if not isinstance(da, xr.DataArray):
        way_out = (
            "Pick one variable, as in ds['name']."
            if isinstance(da, xr.Dataset)
            else "Wrap it, as in xr.DataArray(values, dims=...)."
        )
        raise TypeError(f"da must be an xarray DataArray, not {type(da).__name__}. {way_out}")
    if not isinstance(da.dtype, np.dtype) or da.dtype.kind not in "biuf":
        way_out = (
            "The data are complex: take abs(da) or da.real."
            if da.dtype.kind == "c"
            else "If they are numbers, convert them with da.astype(float)."
        )
        raise TypeError(f"da must hold real numbers, but its dtype is {da.dtype}. {way_out}")
    for dim, size in zip(da.dims, da.shape, strict=True):
        if not isinstance(dim, str):
            raise TypeError(f"The dimension {dim!r} needs a string for a name. Use da.rename.")
        if da.dims.count(dim) > 1:
            raise ValueError(f"da has two dimensions named {dim!r}. Give each its own name.")
        if size != size:  # NaN
            raise ValueError(
                f"The length of {dim!r} is unknown, as after a Dask selection by a lazy mask. Call "
                "compute_chunk_sizes() on the Dask array before you wrap it in a DataArray."
            )
        if size == 0:
            raise ValueError(
                f"da is empty: the dimension {dim!r} has length 0. Check the selection that made "
                "it; a slice must run in the direction of its coordinate."
            )


def check_dim(da: xr.DataArray, dim: Any, argument: str) -> None:
    """Refuse what does not name one dimension."""
    if not isinstance(dim, str):
        raise TypeError(
            f"{argument} must be the name of one dimension ({listing(da.dims)}), not {dim!r}."
        )
    if dim not in da.dims:
        raise ValueError(
            f"{argument}={dim!r} is not a dimension of da. Choose from {listing(da.dims)}."
        )


def check_unique_labels(da: xr.DataArray, dims: Iterable[Hashable]) -> None:
    """Refuse labels that do not tell the positions along a dimension apart."""
    indexes = plain_indexes(da).indexes
    for dim in dims:
        if dim in indexes and not (index := indexes[dim]).is_unique:
            raise ValueError(
                f"The dimension {dim!r} has duplicate labels: "
                f"{listing(index[index.duplicated()].unique())}. Give each position its own "
                f"label, or keep the first of each with da.drop_duplicates({dim!r})."
            )
