"""Covariates in any form to a design matrix, with a row per sample in C order."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.labels.checks import (
    listing,
)
from xsupcp.labels.coding import Coding
from xsupcp.labels.design import check_independent, check_sample_count
from xsupcp.labels.layout import Layout, snapshot
from xsupcp.labels.rows import match_rows
from xsupcp.labels.table import Covariates, Table, coordinate_names, from_coords, read


def learn_design(
    da: xr.DataArray,
    coords: xr.Dataset,
    covariates: Covariates,
    dims: tuple[str, ...],
    *,
    center: bool,
) -> tuple[Coding, Array]:
    """The coding and design of training samples. `coords` are those of `da`, already read."""
    (dim,) = dims
    names = coordinate_names(covariates)
    if names is None:
        _check_has_variables(covariates)
        table = match_rows(read(covariates, dim), da, dims)
    else:
        # The snapshot has read lazy coordinates already.
        table = from_coords(coords, names, dim) if names else Table({}, da.sizes[dim])
    samples = da.get_index(dim)
    coding = Coding.learn(table, samples, center=center, from_coords=bool(names))
    check_sample_count(coding, table.n_rows, dim, center)
    design = coding.encode(table, samples)
    check_independent(coding, design, center)
    return coding, design


def new_design(
    coding: Coding, da: xr.DataArray, covariates: Covariates, dims: tuple[str, ...]
) -> Array:
    """The design of new samples. `da` has each of `dims`, if only of length one."""
    (dim,) = dims
    return coding.encode(_new_table(coding, da, covariates, dim), da.get_index(dim))


def design_alone(
    layout: Layout, coding: Coding, covariates: Covariates, covariate_mean: Array
) -> tuple[Array, dict[str, int], xr.Dataset]:
    """The design of covariates without an array, and the sizes and coordinates of its samples."""
    if coordinate_names(covariates) is not None:
        if coding.terms or covariates:
            raise TypeError(
                f"covariates must hold the values of {listing(coding.covariates)}, since there is "
                "no array to take them from. Pass a dict, DataFrame or Dataset."
            )
        covariates = {}
    (dim,) = layout.sample_dims
    fill = (
        covariate_mean if isinstance(covariates, Mapping) and not _is_xarray(covariates) else None
    )
    if fill is not None:
        _check_known(coding, covariates)
    values: Any = _lone_values(coding, _own_coords(layout, coding, covariates))
    coords = xr.Dataset()
    if _is_xarray(values):
        dim = _sample_dim_of(values, dim, coding)
        others = [name for name, coord in values.coords.items() if coord.dims != (dim,)]
        coords = snapshot(values.drop_vars(others).coords)
    table = read(values, dim)
    if table.n_rows == 0:
        raise ValueError("covariates is empty. Give at least one row.")
    if isinstance(table.index, pd.MultiIndex) and not _is_xarray(values):
        coords = xr.Dataset(coords=xr.Coordinates.from_pandas_multiindex(table.index, dim))
    elif table.index is not None and not _is_xarray(values):
        coords = xr.Dataset(coords={dim: (dim, table.index.rename(dim))})
    samples = pd.RangeIndex(table.n_rows) if table.index is None else table.index
    is_lone = isinstance(values, Mapping) and all(np.ndim(values[name]) == 0 for name in values)
    sizes = {} if is_lone and not coords.sizes else {dim: table.n_rows}
    return coding.encode(table, samples, fill), sizes, coords


def _is_xarray(covariates: Any) -> bool:
    return isinstance(covariates, xr.DataArray | xr.Dataset)


def _new_table(coding: Coding, da: xr.DataArray, covariates: Covariates, dim: str) -> Table:
    names = coordinate_names(covariates)
    if not coding.terms and names != () and (names or read(covariates, dim).columns):
        raise ValueError("The model was fitted without covariates. Pass covariates=None.")
    if names == () and coding.terms and not coding.from_coords:
        raise ValueError(
            f"covariates is needed: the model was fitted on {listing(coding.covariates)}, which "
            "were not given as names of coordinates. Pass their values for these samples."
        )
    if names is not None:
        return from_coords(da, names or coding.covariates, dim)
    values: Any = covariates
    if _is_xarray(values) and dim in values.coords and dim not in values.dims:
        values = values.expand_dims(dim)  # so that a lone sample's label is checked
    return match_rows(read(_lone_values(coding, _wanted(coding, values)), dim), da, (dim,))


def _wanted(coding: Coding, covariates: Any) -> Any:
    """Of a Dataset that has all the model's covariates, as variables or coordinates, only those."""
    names = list(coding.covariates)
    if not (
        isinstance(covariates, xr.Dataset) and names and set(names) <= set(covariates.variables)
    ):
        return covariates
    if any(name in covariates.xindexes for name in names):
        return covariates
    return covariates.reset_coords([name for name in names if name in covariates.coords])[names]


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


def _check_has_variables(covariates: Covariates) -> None:
    """ds[["age"]] has no variable if age is a coordinate, and must not pass for no covariates."""
    if isinstance(covariates, xr.Dataset) and not covariates.data_vars:
        raise ValueError(
            f"covariates has no data variables, only the coordinates {listing(covariates.coords)}. "
            "Turn those you mean into variables with reset_coords, or pass their names."
        )


def _check_known(coding: Coding, values: Any) -> None:
    """A misspelt name must not pass for a covariate left at its mean."""
    if unknown := [name for name in values if str(name) not in coding.covariates]:
        raise ValueError(
            f"covariates names {listing(unknown)}, which the model was not fitted on. Choose from "
            f"{listing(coding.covariates)}."
        )


def _sample_dim_of(covariates: xr.DataArray | xr.Dataset, usual: str, coding: Coding) -> str:
    """The model's sample dimension, or else the one that does not list the covariates."""
    if usual in covariates.dims:
        return usual
    dims = list(covariates.dims)
    if len(dims) > 1:
        wanted = set(coding.covariates)
        dims = [dim for dim in dims if not wanted <= set(map(str, covariates.get_index(dim)))]
    if len(dims) != 1:
        raise ValueError(
            f"covariates has the dimensions {listing(covariates.dims)}. Rename the one that holds "
            f"the samples to {usual!r}."
        )
    return str(dims[0])
