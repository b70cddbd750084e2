"""Covariates in any form to a design matrix, with a row per sample in C order."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.covariates.causes import check_not_a_path, naming_the_cause
from xsupcp.covariates.coding import Coding
from xsupcp.covariates.collinearity import check_independent, check_sample_count, check_size
from xsupcp.covariates.columns import is_numeric
from xsupcp.covariates.identifiers import plain_index
from xsupcp.covariates.matching import (
    check_coordinates,
    id_columns,
    labels_of,
    matched_table,
    named_coordinates,
    sample_index,
    warn_of_order,
)
from xsupcp.covariates.tables import (
    Covariates,
    IndexCopy,
    Table,
    as_pandas,
    from_coords,
    is_formula,
    read,
)
from xsupcp.labels.checks import listing
from xsupcp.labels.layout import Layout, free_name, snapshot

# "Unnamed: 0" is what pandas calls an index that was saved without a name.
_ID_NAME = re.compile(r"(?i:(.*[\W_])?id|index|unnamed: \d+|__index_level_\d+__)|.*[a-z]I[Dd]")


def learn_design(
    da: xr.DataArray,
    coords: xr.Dataset,
    covariates: Covariates,
    dims: tuple[str, ...],
    *,
    center: bool,
    memory: float | None = None,
) -> tuple[Coding, Array]:
    """The coding and design of training samples. `coords` are those of `da`, already read.

    `memory` is the bytes that the fit may have, by default the machine's.
    """
    covariates = as_pandas(covariates)
    check_coordinates(covariates, da)
    names = named_coordinates(covariates)
    samples = sample_index(da, dims)
    formula = str(covariates) if is_formula(covariates) else None
    with naming_the_cause(covariates, labels_of(da, dims)):
        if names is None:
            _check_has_variables(covariates, da, dims)
            given = matched_table(covariates, da, dims)
            table = _without_ids(given, da, dims)
        else:
            given = table = from_coords(coords, names, {dim: da.sizes[dim] for dim in dims})
        coding = Coding.learn(
            table, samples, center=center, from_coords=bool(names), formula=formula
        )
    check_sample_count(coding, table.n_rows, dims, center)
    check_size(coding, table.n_rows, memory)
    coding.check_names()
    design = coding.encode(table, samples)
    check_independent(coding, design, center)
    warn_of_order(given, da, dims)
    return coding, design


def new_design(
    coding: Coding, da: xr.DataArray, covariates: Covariates, dims: tuple[str, ...]
) -> Array:
    """The design of new samples. `da` has each of `dims`, if only of length one."""
    covariates = as_pandas(covariates)
    check_coordinates(covariates, da)
    with naming_the_cause(covariates, labels_of(da, dims), coding.covariates):
        table = _new_table(coding, da, covariates, dims)
        design = coding.encode(table, sample_index(da, dims))
    warn_of_order(table, da, dims)
    return design


def design_alone(
    layout: Layout, coding: Coding, covariates: Covariates, covariate_mean: Array
) -> tuple[Array, dict[str, int], xr.Dataset]:
    """The design of covariates without an array, and the sizes and coordinates of its samples."""
    covariates = as_pandas(covariates)
    if named_coordinates(covariates) is not None:
        check_not_a_path(covariates)
        if coding.terms or covariates:
            raise TypeError(
                f"covariates must hold the values of {listing(coding.covariates)}, since there is "
                "no array to take them from. Pass a dict, DataFrame or Dataset."
            )
        covariates = {}
    fill = None
    if isinstance(covariates, Mapping) and not _is_xarray(covariates):
        _check_known(coding, covariates)
        fill = covariate_mean
    values: Any = _lone_values(coding, _own_coords(layout, coding, covariates))
    if _is_xarray(values):
        dims = _sample_dims_of(values, layout.sample_dims, coding)
        sizes = {dim: values.sizes[dim] for dim in dims}
        others = [
            name
            for name, coord in values.coords.items()
            if not coord.dims or not set(coord.dims) <= set(dims)
        ]
        table, coords = read(values, dims), snapshot(values.drop_vars(others).coords)
        samples = sample_index(values, dims)
    else:
        table, sizes, coords = _label_rows(read(values, ()), layout)
        samples = pd.RangeIndex(table.n_rows) if table.index is None else table.index
        if isinstance(values, Mapping) and all(np.ndim(value) == 0 for value in values.values()):
            sizes = {}
    if table.n_rows == 0:
        raise ValueError("covariates is empty. Give at least one row.")
    with naming_the_cause(covariates, {}, coding.covariates):
        return coding.encode(table, samples, fill), sizes, coords


def _label_rows(table: Table, layout: Layout) -> tuple[Table, dict[str, int], xr.Dataset]:
    """The rows as samples: on a grid if their IDs fill one, or else along one dimension."""
    dims, dim = layout.sample_dims, layout.sample_dims[0]
    if len(dims) > 1:
        dim = free_name("sample", {*layout.sizes, *layout.coords.variables})
    if table.foreign and table.has_ids:  # its IDs label the results, as those of a DataFrame do
        table = replace(table, index=pd.RangeIndex(table.n_rows))
    if table.index is None:
        return table, {dim: table.n_rows}, xr.Dataset()
    table = _indexed_by_ids(table, dims)
    index: Any = table.index
    if index.nlevels == 1:
        dim = index.name if index.name in dims else dim
        return table, {dim: table.n_rows}, xr.Dataset(coords={dim: (dim, index.rename(dim))})
    if set(index.names) == set(dims) and index.is_unique:
        axes = {name: index.unique(name) for name in dims}
        if np.prod([len(axis) for axis in axes.values()]) == len(index):
            grid = pd.MultiIndex.from_product(list(axes.values()))
            table = table.take(index.reorder_levels(dims).get_indexer(grid))
            return table, {name: len(axis) for name, axis in axes.items()}, xr.Dataset(coords=axes)
    coords = xr.Coordinates.from_pandas_multiindex(index, dim)
    return table, {dim: table.n_rows}, xr.Dataset(coords=coords)


def _indexed_by_ids(table: Table, dims: tuple[str, ...]) -> Table:
    """The table with its ID columns for an index, and without rows that lack even an ID."""
    index: Any = table.index
    ids = {name: index.get_level_values(name) for name in index.names if name in dims}
    ids |= {dim: table.columns[dim] for dim in dims if table.has_ids and dim in table.columns}
    if not ids or (index.nlevels > len(ids) and not set(ids) & set(table.columns)):
        return table
    has_id = np.flatnonzero(np.any([~pd.isna(key) for key in ids.values()], axis=0))
    rows = np.union1d(table.filled_rows(), has_id)
    keys = [plain_index(key)[rows].infer_objects().rename(name) for name, key in ids.items()]
    index = keys[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(keys)
    return replace(table.take(rows), index=index)


def _without_ids(table: Table, da: xr.DataArray, dims: tuple[str, ...]) -> Table:
    """Drop the columns that matched the rows, and refuse others that only number them."""
    ids = id_columns(table, da, dims)
    columns = {name: column for name, column in table.columns.items() if name not in ids}
    if ids and not columns:
        raise ValueError(
            f"covariates has no column but {listing(ids)}, which identifies the samples. Add "
            "covariates, or pass the name of the coordinate to use its values as one."
        )
    for name, column in columns.items():
        if table.has_ids and _ID_NAME.fullmatch(name.strip()) and is_numeric(column):
            values = pd.Series(column).dropna().astype(float)
            if len(values) > 1 and values.is_unique and (values % 1 == 0).all():
                raise ValueError(
                    f"The covariate {name!r} seems to hold unique IDs, such as "
                    f"{listing(column[:2])}. Name it like the sample dimension, {listing(dims)}, "
                    "to match rows by it, or drop it. If it is a measurement, give it another name."
                )
    return replace(table, columns=columns)


def _is_xarray(covariates: Any) -> bool:
    return isinstance(covariates, xr.DataArray | xr.Dataset)


def _new_table(
    coding: Coding, da: xr.DataArray, covariates: Covariates, dims: tuple[str, ...]
) -> Table:
    if is_formula(covariates) and (coding.formula is None or covariates != coding.formula.text):
        raise ValueError(
            f"The model was not fitted with the formula {covariates!r}. Leave covariates out, or "
            "pass their values: the model codes them as it did in the fit."
        )
    names = named_coordinates(covariates)
    if not coding.terms and names != () and (names or read(covariates, dims).columns):
        raise ValueError("The model was fitted without covariates. Pass covariates=None.")
    if names == () and coding.terms and not coding.from_coords:
        raise ValueError(
            f"covariates is needed: the model was fitted on {listing(coding.covariates)}, which "
            "were not given as names of coordinates. Pass their values for these samples."
        )
    if names is not None:
        return from_coords(da, names or coding.covariates, {dim: da.sizes[dim] for dim in dims})
    values: Any = covariates
    for dim in dims:
        if _is_xarray(values) and dim in values.coords and dim not in values.dims:
            values = values.expand_dims(dim)  # so that a lone sample's label is checked
    return matched_table(_lone_values(coding, _wanted(coding, values)), da, dims)


def _wanted(coding: Coding, covariates: Any) -> Any:
    """Of a Dataset that has all the model's covariates, as variables or coordinates, only those."""
    names = coding.covariates
    if not (
        isinstance(covariates, xr.Dataset) and names and set(names) <= set(covariates.variables)
    ):
        return covariates
    indexed = {name: IndexCopy(name) for name in names if name in covariates.xindexes}
    copies = {alias: (covariates[n].dims, covariates[n].to_numpy()) for n, alias in indexed.items()}
    others = [name for name in names if name not in indexed]
    kept = covariates.reset_coords([name for name in others if name in covariates.coords])
    return kept.assign(copies)[[*others, *copies]]


def _own_coords(layout: Layout, coding: Coding, covariates: Any) -> Any:
    """An array like the training data stands for the covariates among its coordinates."""
    if isinstance(covariates, xr.DataArray) and set(layout.feature_dims) <= set(covariates.dims):
        covariates = covariates.coords.to_dataset().drop_dims(layout.feature_dims, errors="ignore")
    return _wanted(coding, covariates)


def _lone_values(coding: Coding, covariates: Any) -> Any:
    """One row taken out of a table, as a dict. Anything else is returned as it is."""
    names = coding.covariates
    if isinstance(covariates, xr.Dataset) and not covariates.sizes:
        return {name: covariates[name].to_numpy() for name in covariates.data_vars}
    if isinstance(covariates, xr.DataArray) and covariates.ndim == 0:
        name = names[0] if covariates.name is None and len(names) == 1 else covariates.name
        return {name: covariates.to_numpy()}
    if isinstance(covariates, pd.Series | xr.DataArray) and covariates.ndim == 1 and names:
        row = covariates if isinstance(covariates, pd.Series) else covariates.to_series()
        if row.name not in names and row.index.is_unique and set(names) <= set(map(str, row.index)):
            return row.to_dict()
    if isinstance(covariates, np.ndarray) and len(names) > 1 and covariates.shape == (len(names),):
        return covariates if covariates.dtype.names else dict(zip(names, covariates, strict=True))
    return covariates


def _check_known(coding: Coding, values: Any) -> None:
    """A misspelt name must not pass for a covariate left at its mean."""
    if unknown := [name for name in values if str(name) not in coding.covariates]:
        raise ValueError(
            f"covariates names {listing(unknown)}, which the model was not fitted on. Choose from "
            f"{listing(coding.covariates)}."
        )


def _check_has_variables(covariates: Covariates, da: xr.DataArray, dims: tuple[str, ...]) -> None:
    """In ds[["age", "site"]], a coordinate stays one, and must not be left out unnoticed."""
    if not isinstance(covariates, xr.Dataset):
        return
    if not covariates.data_vars:
        raise ValueError(
            f"covariates has no data variables, only the coordinates {listing(covariates.coords)}. "
            "Turn those you mean into variables with reset_coords, or pass their names."
        )
    # A coordinate that da has too comes along with any selection from their common Dataset.
    if unclear := [
        name
        for name, coord in covariates.coords.variables.items()
        if set(coord.dims) & set(dims) and name not in covariates.xindexes and name not in da.coords
    ]:
        raise ValueError(
            f"covariates holds {listing(unclear)} as a coordinate, but only data variables are "
            "used. Include it with reset_coords, or leave it out with drop_vars."
        )


def _sample_dims_of(
    covariates: xr.DataArray | xr.Dataset, usual: tuple[str, ...], coding: Coding
) -> tuple[str, ...]:
    """The model's sample dimensions, or else the one that does not list the covariates."""
    if shared := tuple(dim for dim in usual if dim in covariates.dims):
        return shared
    dims = list(covariates.dims)
    if len(dims) > 1:
        wanted = set(coding.covariates)
        dims = [dim for dim in dims if not wanted <= set(map(str, covariates.get_index(dim)))]
    if len(dims) != 1:
        raise ValueError(
            f"covariates has the dimensions {listing(covariates.dims)}. Rename those that hold "
            f"the samples to {listing(usual)}."
        )
    return (str(dims[0]),)
