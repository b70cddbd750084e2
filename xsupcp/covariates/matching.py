"""Match the rows of covariates to samples, which are flattened in C order."""

import math
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import InputWarning, listing, warn
from xsupcp.core.results import Array
from xsupcp.covariates.error_hints import id_column_hint, with_error_hints
from xsupcp.covariates.identifiers import find_rows, plain_index, spelling
from xsupcp.covariates.selection import named_coordinates, resolve_formula
from xsupcp.covariates.tables import Column, Covariates, Table, Used, read, spread
from xsupcp.labels.times import coordinate

# With fewer than 10 samples, a column of integers could be a permutation of the labels by chance.
_FEWEST_SHUFFLED = 10


def labels_of(da: xr.DataArray, dims: Iterable[Hashable]) -> dict[str, pd.Index]:
    return {str(dim): da.get_index(dim) for dim in dims}


def infer_sample_dims(
    da: xr.DataArray, covariates: Covariates, formula: str | None = None
) -> tuple[str, ...]:
    """The dimensions that the covariates name, or else the one that they fit."""
    covariates = resolve_formula(da, covariates, formula)
    named = _named_dims(da, covariates)
    candidates = _compatible_dims(da, read(covariates, ())) if named is None else named
    if len(candidates) == 1 or (named and len(named) < da.ndim):
        return tuple(map(str, candidates))
    reason = (
        f"the covariates could belong to any of {listing(candidates)}"
        if candidates
        else "no covariates settle it"
    )
    with with_error_hints(covariates, labels_of(da, da.dims)):
        raise ValueError(
            f"sample_dim is needed, because {reason}. Pass the dimension of the samples, one of "
            f"{listing(da.dims)}."
        )


def sample_index(owner: xr.DataArray | xr.Dataset, dims: tuple[str, ...]) -> pd.Index:
    """A label for each sample, for messages."""
    if len(dims) == 1:
        return owner.get_index(dims[0])
    return pd.MultiIndex.from_product([owner.get_index(dim).to_flat_index() for dim in dims])


def matched_table(
    covariates: Any,
    da: xr.DataArray,
    dims: tuple[str, ...],
    used: Used | None,
    allow_missing: bool,
) -> Table:
    """Read covariates given as values, and match them so that each sample of `da` has a row.

    `used` names the covariates that matter, or is None if every column does.
    """
    sizes = {dim: da.sizes[dim] for dim in dims}
    if len(dims) > 1 and isinstance(covariates, xr.DataArray | xr.Dataset):
        shared = [dim for dim in dims if dim in covariates.dims]
        orders = {dim: _matching_positions(covariates, da, dim, allow_missing) for dim in shared}
        table = read(covariates.isel(orders), dims, sizes).with_derived(used or {})
        absent = [spread(order < 0, dim, sizes) for dim, order in orders.items()]
        return replace(table, absent=np.any(absent, axis=0))
    shape = tuple(sizes.values())
    if (
        len(dims) > 1
        and isinstance(covariates, np.ndarray)
        and covariates.shape[: len(dims)] == shape
    ):
        covariates = covariates.reshape(-1, *covariates.shape[len(dims) :])
    return _match_rows(read(covariates, dims), da, dims, used, allow_missing)


def _match_rows(
    table: Table,
    da: xr.DataArray,
    dims: tuple[str, ...],
    used: Used | None,
    allow_missing: bool,
) -> Table:
    """The table's row for each sample of `da`, in order. Rows for other samples are dropped."""
    sizes = {dim: da.sizes[dim] for dim in dims}
    keys = _keys(table, da, dims)
    table = table.with_derived(used or {})
    if not keys or (len(dims) == 1 and list(keys) == [*dims] and dims[0] not in da.coords):
        return _by_position(table, keys, sizes)
    labels = {name: _labels(da, name, key, sizes) for name, key in keys.items()}
    # Skip the look-up only with a key for every dimension: subjects alone do not order visits.
    if len(keys) >= len(dims) and all(key.equals(labels[name]) for name, key in keys.items()):
        return table
    if allow_missing:
        _check_not_row_numbers(table, keys, labels)
    columns = {
        name: column
        for name, column in table.columns.items()
        if used is None or not table.named or name in used
    }
    return table.take(find_rows(keys, labels, columns, allow_missing))


def _check_not_row_numbers(
    table: Table, keys: Mapping[str, pd.Index], labels: Mapping[str, pd.Index]
) -> None:
    """Refuse a default index 0, 1, 2 against labels 1, 2, 3: every match would be off by one."""
    (dim, key), *others = keys.items()
    if others or dim in table.columns or key.name is not None or key.dtype.kind != "i":
        return
    found = labels[dim].isin(key)
    if 0 in key and 0 not in labels[dim] and found.any() and not found.all():
        raise ValueError(
            f"covariates has no row for some samples along {dim!r}, and its index, {listing(key)}, "
            f"seems only to count the rows. Put the IDs in a column named {dim!r}, or give the "
            "index that name if it holds them."
        )


def warn_of_order(table: Table, da: xr.DataArray, dims: tuple[str, ...]) -> None:
    """Warn if a table's rows were matched without IDs, though `da` has some that should be used."""
    ids = id_columns(table, da, dims)
    warn_of_loose_index(table, is_key=len(ids) < len(dims))
    if not table.has_ids or ids or table.loose_index or table.n_rows < 2:
        return
    labels = labels_of(da, [dim for dim in dims if dim in da.indexes])
    shuffled = len(dims) == 1 and any(
        _is_shuffled(column, index)
        for column in table.columns.values()
        for index in labels.values()
    )
    is_labelled = any(not index.equals(pd.RangeIndex(len(index))) for index in labels.values())
    has_own_labels = table.index is not None and (is_labelled or any(table.index.names))
    if (shuffled and not has_own_labels) or (table.foreign and labels):
        advice = id_column_hint(table, labels) or "Add one to match them by label."
        warn(
            f"covariates has no column named {listing(dims)}, so its rows are taken to be in the "
            f"order of the samples. {advice}",
            InputWarning,
        )


def warn_of_loose_index(table: Table, is_key: bool) -> None:
    """Warn if an index from Arrow's metadata is used, as the rows' key or as a covariate."""
    index: Any = table.index
    if table.loose_index and (is_key or index.name in table.columns):
        warn(
            f"covariates has its index{'' if index.name is None else f' {index.name!r}'} only as "
            "pandas metadata, which stays as it is when Arrow sorts the rows. They are taken to be "
            "in their first order. Keep the index as a column, with preserve_index=True in "
            "Table.from_pandas or index=True in to_parquet.",
            InputWarning,
        )


def _is_shuffled(column: Column, labels: pd.Index) -> bool:
    """Whether the column holds the labels, in another order."""
    if labels.nlevels > 1 or column.dtype.kind not in "iuf" or len(labels) < _FEWEST_SHUFFLED:
        return False
    values = plain_index(column)
    return bool(
        values[:1].isin(labels)[0] and labels.isin(values).all() and (values != labels).any()
    )


def id_columns(table: Table, da: xr.DataArray, dims: tuple[str, ...]) -> list[str]:
    """The columns named like a sample dimension, or like all the levels of its MultiIndex."""
    names: list[str] = []
    for dim in dims if table.has_ids else ():
        levels = [str(name) for name in da.get_index(dim).names]
        if dim in table.columns:
            names.append(dim)
        elif len(levels) > 1 and set(levels) <= set(table.columns):
            names.extend(levels)
    return names


def _named_dims(da: xr.DataArray, covariates: Any) -> list[Hashable] | None:
    """The dimensions of `da` that the covariates refer to by name, or None for a bare table."""
    used: set[Hashable]
    if (names := named_coordinates(covariates)) is not None:
        used = {dim for name in names for dim in coordinate(da, name, "covariates").dims}
    elif isinstance(covariates, xr.Dataset) and covariates.data_vars:
        used = {dim for array in covariates.data_vars.values() for dim in array.dims}
    elif isinstance(covariates, xr.DataArray | xr.Dataset):
        used = set(covariates.dims)
    else:
        table = read(covariates, ())
        keys: list[Any] = id_columns(table, da, tuple(map(str, da.dims)))
        keys += [] if table.index is None else table.index.names
        used = {dim for key in keys if key in da.dims or key in da.coords for dim in da[key].dims}
        if not used:
            return None
    return [dim for dim in da.dims if dim in used]


def _compatible_dims(da: xr.DataArray, table: Table) -> list[Hashable]:
    """The dimensions whose labels are all in the table's index, or that have its length."""
    if (index := table.index) is None:
        return [dim for dim, size in da.sizes.items() if size == table.n_rows]
    # Small integers label pixels and channels too, so numbers must match in count as well.
    numeric = pd.api.types.is_numeric_dtype(index)
    return [
        dim
        for dim, size in da.sizes.items()
        if (size == len(index.unique()) or not numeric)
        and da.get_index(dim).nlevels == index.nlevels
        and da.get_index(dim).isin(index).all()
    ]


def _keys(table: Table, da: xr.DataArray, dims: tuple[str, ...]) -> dict[str, pd.Index]:
    """What identifies the rows, by the dimension or coordinate of `da` to compare it with."""
    keys = {name: plain_index(table.columns[name]) for name in id_columns(table, da, dims)}
    index: Any = None if table.loose_index and len(keys) >= len(dims) else table.index
    for level, name in enumerate([] if index is None else index.names):
        along = set(da.coords.variables[name].dims) if name in da.coords else None
        is_label = along is not None and along <= set(dims) and (along or index.nlevels > 1)
        if name in dims or is_label:
            keys.setdefault(str(name), plain_index(index.get_level_values(level)))
    # A long table may be indexed by a mode too, but only if every sample dimension has a key.
    modes = [name for name in getattr(index, "names", ()) if name in da.dims and name not in dims]
    if modes and not set(dims) <= {dim for name in keys for dim in da[name].dims}:
        raise ValueError(
            f"covariates is indexed by {modes[0]!r}, but the samples lie along {listing(dims)}. "
            "Correct sample_dim, or the index."
        )
    if table.has_ids:
        _check_id_spelling(table, [dim for dim in dims if dim not in keys])
    if keys or index is None:
        return keys
    if len(dims) == 1:
        return {dims[0]: plain_index(index)}
    if index.nlevels == len(dims) and not any(index.names):
        return {dim: plain_index(index.get_level_values(i)) for i, dim in enumerate(dims)}
    fitting = [dim for dim in _compatible_dims(da, table) if dim in dims]
    if len(fitting) != 1 or isinstance(index, pd.RangeIndex):
        raise ValueError(
            f"covariates does not say which samples along {listing(dims)} its rows belong to. Give "
            "it a column or an index level named like each dimension that it varies along."
        )
    return {str(fitting[0]): plain_index(index)}


def _check_id_spelling(table: Table, dims: list[str]) -> None:
    for dim, name in ((dim, name) for dim in dims for name in table.columns):
        if dim in re.split("[;\t,]", name):
            raise ValueError(
                f"covariates has a column {name!r}, which looks like several. Read the file with "
                "its separator, as in pd.read_csv(path, sep=';', decimal=',')."
            )
        if spelling(name) == spelling(dim):
            raise ValueError(
                f"covariates has a column {name!r}, which differs from the sample dimension "
                f"{dim!r} only by case or spaces. Rename it to {dim!r} to match rows by it."
            )


def _labels(da: xr.DataArray, name: str, key: pd.Index, sizes: Mapping[str, int]) -> pd.Index:
    """Each sample's label in one dimension or coordinate."""
    if name not in da.coords:
        _check_positions(key.dropna().unique(), name)
    variable = da[name].variable
    if variable.ndim != 1:
        return plain_index(variable.set_dims(sizes).to_numpy().ravel())
    index = da.indexes[name] if name in sizes and name in da.indexes else variable.to_index()
    if isinstance(index, pd.MultiIndex) and name not in sizes:
        index = index.get_level_values(name)
    return spread(plain_index(index), str(variable.dims[0]), sizes)


def _by_position(table: Table, keys: dict[str, pd.Index], sizes: Mapping[str, int]) -> Table:
    n_samples = math.prod(sizes.values())
    for name, key in keys.items():
        if table.n_rows > n_samples and len(filled := table.filled_rows()) == n_samples:
            table, key = table.take(filled), key[filled] if name in table.columns else key[:0]
        _check_positions(key, name)
    if table.n_rows != n_samples:
        raise ValueError(
            f"covariates has {table.n_rows} rows, but da has {n_samples} samples along "
            f"{listing(sizes)}. Without labels on both, give one row per sample, in order."
        )
    return table


def _check_positions(key: pd.Index, dim: str) -> None:
    if len(key) > 1 and not key.equals(pd.RangeIndex(len(key))):
        raise ValueError(
            f"covariates is labelled ({listing(key)}), but the dimension {dim!r} of da has no "
            "labels to match. Add them with da.assign_coords, or drop the covariates' labels "
            "(reset_index(drop=True) in pandas, drop_vars in xarray) to match by position."
        )


def _matching_positions(
    covariates: xr.DataArray | xr.Dataset, da: xr.DataArray, dim: str, allow_missing: bool
) -> Array:
    """For each position of `da` along `dim`, the matching position in `covariates`, or -1."""
    size, index = covariates.sizes[dim], covariates.indexes.get(dim)
    positions = Table({"position": np.arange(size)}, size, index)
    found = _match_rows(positions, da, (dim,), None, allow_missing)
    rows = found.columns["position"]
    return rows if found.absent is None else np.where(found.absent, -1, rows)
