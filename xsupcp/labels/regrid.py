"""Bring new data to a model's grid by label, and results back to the caller's."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.blocks.visit_array import VisitArray
from xsupcp.core.results import Array
from xsupcp.labels.array_checks import check_unique_labels
from xsupcp.labels.grids import locate
from xsupcp.labels.layout import Layout


def match_grid(layout: Layout, da: xr.DataArray) -> xr.DataArray:
    """`da` on the model's grid, with NaN at the labels that it lacks. Lazy data stays lazy.

    Coordinates that no longer fit are dropped, and the caller can use the model's instead.
    """
    if missing := [dim for dim in layout.feature_dims if dim not in da.dims]:
        raise ValueError(
            f"da lacks the model's dimension {listing(missing)}: it has {listing(da.dims)}. "
            "Rename its dimensions to those of the training data. To keep one that you select "
            "along, select with a list."
        )
    check_unique_labels(da, layout.feature_dims)
    for dim in layout.feature_dims:
        ours, theirs = layout.coords.indexes.get(dim), da.indexes.get(dim)
        if ours is None or theirs is None:
            _check_unlabelled(layout, da, dim)
        elif not _same(ours, theirs):
            da = _regrid(da, dim, ours)
    return da


def check_points(layout: Layout, da: xr.DataArray) -> None:
    """Refuse cells that are matched by position, but that a custom index puts somewhere else."""
    unlabelled = set(layout.feature_dims) - (set(layout.coords.indexes) & set(da.indexes))
    grid = layout.coords_along(layout.feature_dims).variables
    for name in (name for custom in layout.custom_indexes for name in custom.variables):
        ours, theirs = grid.get(name), da.coords.variables.get(name)
        if ours is None or theirs is None or ours.ndim < 2 or not unlabelled & set(ours.dims):
            continue
        if ours.sizes != theirs.sizes or not _is_close(ours, theirs.transpose(*ours.dims)):
            raise ValueError(
                f"The coordinate {name!r} of da differs from the model's, so its cells lie "
                "elsewhere. Bring da to the grid and order of the training data."
            )


def on_grid_of(da: xr.DataArray, result: xr.DataArray, layout: Layout) -> xr.Variable:
    """Take `result` from the model's grid back to the cells that `da` has, in `da`'s order."""
    variable = result.variable
    for dim in layout.feature_dims:
        ours, theirs = layout.coords.indexes.get(dim), da.indexes.get(dim)
        if ours is not None and theirs is not None:
            variable = take(variable, dim, locate(theirs, ours))
    return variable.transpose(*da.dims)


def take(variable: xr.Variable, dim: str, order: Array) -> xr.Variable:
    """The values at these positions along `dim`, and NaN for -1."""
    length = variable.sizes[dim]
    if np.array_equal(order, np.arange(length)):
        return variable
    if isinstance(visits := variable._data, VisitArray):
        taken: Any = visits.take(order, variable.dims.index(dim))
        return xr.Variable(variable.dims, taken)
    if np.array_equal(order, np.arange(length)[::-1]):
        return variable.isel({dim: slice(None, None, -1)})
    found = order >= 0
    # For -1, take the previous position and mask it later, so that no further chunk is read.
    before = np.maximum.accumulate(np.where(found, np.arange(len(order)), found.argmax()))
    taken = variable.isel({dim: order[before]})
    if variable.chunks is not None and len(variable.chunksizes[dim]) == 1:
        taken = taken.chunk({dim: -1})
    if found.all():
        return taken
    exact = np.result_type(variable.dtype, np.float32)
    return taken.astype(exact, copy=False).where(xr.Variable(dim, found))


def _is_close(ours: xr.Variable, theirs: xr.Variable) -> bool:
    """Equal, but for rounding to single precision."""
    if {ours.dtype.kind, theirs.dtype.kind} != {"f"}:
        return ours.equals(theirs)
    return np.allclose(ours.values, theirs.values, rtol=2e-7, atol=0, equal_nan=True)


def _same(ours: pd.Index, theirs: pd.Index) -> bool:
    return ours.names == theirs.names and ours.dtype == theirs.dtype and ours.equals(theirs)


def _regrid(da: xr.DataArray, dim: str, grid: pd.Index) -> xr.DataArray:
    coords, order = da.coords.to_dataset(), _order(dim, grid, da.indexes[dim])
    if (order < 0).any():
        coords = coords.drop_dims(dim)
    else:
        coords = coords.isel({dim: order})
        if not _same(grid, coords.indexes[dim]):
            coords = coords.drop_vars(list(coords.xindexes.get_all_coords(dim)))
    return xr.DataArray(take(da.variable, dim, order), coords.coords, name=da.name, attrs=da.attrs)


def _order(dim: str, ours: pd.Index, theirs: pd.Index) -> Array:
    """For each of the model's labels, its position in the new data, or -1."""
    positions = locate(theirs, ours)
    if not len(unknown := theirs[positions < 0]):
        order = np.full(len(ours), -1)
        order[positions] = np.arange(len(theirs))
        return order
    if len(theirs) - len(unknown) == len(ours):
        raise ValueError(
            f"da is on another grid than the model: along {dim!r} it has labels that the model has "
            f"not seen: {listing(unknown)}. Drop them with da.reindex_like(model.mean), or for "
            "numbers use da.interp_like(model.mean)."
        )
    raise ValueError(
        f"da is on another grid than the model: along {dim!r} it has {listing(unknown)}, which "
        f"are not among the model's {listing(ours)}. Bring it to the model's labels, for numbers "
        "with da.interp_like(model.mean)."
    )


def _check_unlabelled(layout: Layout, da: xr.DataArray, dim: str) -> None:
    """Cells without labels are matched by position. Refuse a length or coordinate that differs."""
    if da.sizes[dim] != layout.sizes[dim]:
        raise ValueError(
            f"da has length {da.sizes[dim]} along {dim!r}, where the model has "
            f"{layout.sizes[dim]}. Bring it to the grid of the training data: without labels "
            "on both, cells are matched by position."
        )
    for name, ours in layout.coords.variables.items():
        if ours.dims == (dim,) and name in da.coords and not _agree(ours, da[name].variable):
            raise ValueError(
                f"The coordinate {name!r} of da differs from the model's, and {dim!r} has no "
                "labels to match by. Bring da to the grid and order of the training data."
            )


def _agree(ours: xr.Variable, theirs: xr.Variable) -> bool:
    if ours.equals(theirs):
        return True
    if ours.dims != theirs.dims or not (grid := ours.to_index()).is_unique:
        return False
    return np.array_equal(locate(theirs.to_index(), grid), np.arange(len(grid)))
