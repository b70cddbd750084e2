"""Match new data to a model's grid, by label."""

from typing import Any

import xarray as xr

from xsupcp.labels.checks import check_unique_labels, listing
from xsupcp.labels.layout import Layout


def match_grid(layout: Layout, da: xr.DataArray) -> xr.DataArray:
    """`da`, with the labels of each mode in the model's order."""
    if missing := [dim for dim in layout.feature_dims if dim not in da.dims]:
        raise ValueError(
            f"da lacks the model's dimension {listing(missing)}: it has {listing(da.dims)}. "
            "Rename its dimensions to those of the training data."
        )
    check_unique_labels(da, layout.feature_dims)
    orders = {dim: _order(layout, da, dim) for dim in layout.feature_dims}
    orders = {dim: order for dim, order in orders.items() if order is not None}
    return da.isel(orders) if orders else da


def _order(layout: Layout, da: xr.DataArray, dim: str) -> Any:
    """The indexer that puts one dimension in the model's order, or None if it already is."""
    ours, theirs = layout.coords.indexes.get(dim), da.indexes.get(dim)
    if ours is None or theirs is None:
        _check_unlabelled(layout, da, dim)
        return None
    if ours.equals(theirs):
        return None
    if ours.equals(theirs[::-1]):
        return slice(None, None, -1)
    order = theirs.get_indexer(ours)
    if (order < 0).any():
        raise ValueError(
            f"da is on another grid than the model: along {dim!r} it lacks "
            f"{listing(ours[order < 0])}, and has {listing(theirs)}. Bring it to the model's "
            "labels, for numbers with da.interp_like(model.mean)."
        )
    if len(theirs) > len(ours):
        raise ValueError(
            f"da has labels along {dim!r} that the model has not seen: "
            f"{listing(theirs[~theirs.isin(ours)])}. Drop them with da.reindex_like(model.mean)."
        )
    return order


def _check_unlabelled(layout: Layout, da: xr.DataArray, dim: str) -> None:
    """Without an index on both sides, positions are matched, unless something speaks against it."""
    if da.sizes[dim] != layout.sizes[dim]:
        raise ValueError(
            f"da has length {da.sizes[dim]} along {dim!r}, where the model has "
            f"{layout.sizes[dim]}. Bring it to the grid of the training data."
        )
    for name, ours in layout.coords.variables.items():
        if ours.dims == (dim,) and name in da.coords and not ours.equals(da[name].variable):
            raise ValueError(
                f"The coordinate {name!r} of da differs from the model's, and {dim!r} has no "
                "labels to match by. Bring da to the grid and order of the training data."
            )
