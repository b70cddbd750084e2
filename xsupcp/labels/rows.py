"""Match the rows of covariates to samples."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.labels.checks import listing
from xsupcp.labels.table import Covariates, Table, coordinate, coordinate_names, read


def infer_sample_dims(da: xr.DataArray, covariates: Covariates) -> tuple[str, ...]:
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
    return (str(candidates[0]),)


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


def match_rows(table: Table, da: xr.DataArray, dims: tuple[str, ...]) -> Table:
    """The table's row for each sample of `da`, in order. Rows for other samples are dropped."""
    (dim,) = dims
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
