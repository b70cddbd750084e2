"""Match by label: covariates to samples, and new data to a model's grid."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.labels.checks import check_unique_labels, listing
from xsupcp.labels.layout import Layout
from xsupcp.labels.table import Covariates, Table, coordinate, coordinate_names, read


def infer_sample_dim(da: xr.DataArray, covariates: Covariates) -> str:
    """The one dimension that the covariates can belong to."""
    candidates = _candidate_dims(da, covariates)
    if len(candidates) != 1:
        reason = (
            f"the covariates could belong to any of {listing(candidates)}"
            if candidates
            else "no covariates settle it"
        )
        raise ValueError(
            f"sample_dim is needed, because {reason}. Pass the dimension of the samples, one of "
            f"{listing(da.dims)}."
        )
    return str(candidates[0])


def _candidate_dims(da: xr.DataArray, covariates: Any) -> list[Hashable]:
    if (names := coordinate_names(covariates)) is not None:
        used = {dim for name in names for dim in coordinate(da, name, "covariates").dims}
        return [dim for dim in da.dims if dim in used]
    if isinstance(covariates, xr.DataArray | xr.Dataset):
        return [dim for dim in da.dims if dim in covariates.dims]
    table = read(covariates, "")
    if (index := table.index) is None:
        return [dim for dim, size in da.sizes.items() if size == table.n_rows]
    if index.name in da.dims:
        return [index.name]
    if index.name in da.coords:
        return list(da.coords[index.name].dims)
    # Small integers label pixels and channels too, so numbers must match in count as well.
    numeric = pd.api.types.is_numeric_dtype(index)
    return [
        dim
        for dim, size in da.sizes.items()
        if (size == len(index) or not numeric) and da.get_index(dim).isin(index).all()
    ]


def match_rows(table: Table, da: xr.DataArray, dim: str) -> Table:
    """The table's row for each sample of `da`, in order. Rows for other samples are dropped."""
    n_samples, index = da.sizes[dim], table.index
    labels = None if index is None else _sample_labels(table, index, da, dim)
    if index is None or labels is None:
        if table.n_rows != n_samples:
            raise ValueError(
                f"covariates has {table.n_rows} rows, but da has {n_samples} samples along "
                f"{dim!r}. Without labels on both, give one row per sample, in order."
            )
        return table
    if index.equals(labels):
        return table
    wanted = np.flatnonzero(index.isin(labels))
    found = index[wanted]
    if not found.is_unique:
        raise ValueError(
            f"covariates has duplicate labels along {dim!r}: "
            f"{listing(found[found.duplicated()].unique())}. Keep one row for each sample."
        )
    rows = found.get_indexer(labels) if len(found) else np.full(n_samples, -1)
    if (rows < 0).any():
        raise ValueError(
            f"covariates has no row for these samples along {dim!r}: {listing(labels[rows < 0])}. "
            f"Rows are matched by label, and theirs are {listing(index)}. Add the rows, correct "
            "their labels or drop those samples; a NumPy array is matched by position."
        )
    return table.take(wanted[rows])


def _sample_labels(table: Table, index: pd.Index, da: xr.DataArray, dim: str) -> pd.Index | None:
    """The labels to look up in the table's index, or None if only the order is known."""
    name = index.name
    if name != dim and name in da.coords and da.coords[name].dims == (dim,):
        return da.coords[name].to_index()
    if name != dim and name in da.dims:
        raise ValueError(
            f"covariates is indexed by {name!r}, but the samples lie along {dim!r}. Correct "
            "sample_dim, or the index."
        )
    if name != dim and dim in table.columns:
        raise ValueError(
            f"covariates has a column {dim!r}, named like the sample dimension, but rows are "
            f"matched by their index. Pass covariates.set_index({dim!r})."
        )
    if dim in da.coords:
        return da.indexes[dim] if dim in da.indexes else da.coords[dim].to_index()
    if len(index) > 1 and not index.equals(pd.RangeIndex(len(index))):
        raise ValueError(
            f"covariates is labelled ({listing(index)}), but the dimension {dim!r} of da has no "
            "labels to match. Add them with da.assign_coords, or drop the covariates' labels "
            "(reset_index(drop=True) in pandas, drop_vars in xarray) to match by position."
        )
    return None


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
