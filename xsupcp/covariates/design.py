"""Build a design matrix from covariates in any form, with a row per sample in C order."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.core.results import Array
from xsupcp.covariates.coding import Coding
from xsupcp.covariates.collinearity import check_independent, check_sample_count, check_size
from xsupcp.covariates.columns import is_numeric
from xsupcp.covariates.error_hints import with_error_hints
from xsupcp.covariates.formula.terms import formula_variables
from xsupcp.covariates.identifiers import plain_index
from xsupcp.covariates.matching import (
    id_columns,
    labels_of,
    matched_table,
    sample_index,
    warn_of_loose_index,
    warn_of_order,
)
from xsupcp.covariates.selection import (
    check_coordinates,
    check_not_a_path,
    check_provided,
    drop_unreadable,
    named_coordinates,
    resolve_formula,
)
from xsupcp.covariates.tables import Covariates, Table, as_pandas, from_coords, is_formula, read
from xsupcp.labels.layout import Layout, copy_coords, free_name
from xsupcp.labels.times import source_of

# Names of ID columns: "id", "subject_id", "subjectID", and those of a saved index ("Unnamed: 0").
_ID_NAME = re.compile(r"(?i:(.*[\W_])?id|index|unnamed: \d+|__index_level_\d+__)|.*[a-z]I[Dd]")


def learn_design(
    da: xr.DataArray,
    coords: xr.Dataset,
    covariates: Covariates,
    dims: tuple[str, ...],
    *,
    center: bool,
    memory: float | None = None,
    formula: str | None = None,
    allow_missing: bool = False,
) -> tuple[Coding, Array]:
    """The coding and design of training samples. `coords` are those of `da`, already read.

    `memory` is the bytes that the fit may have, by default the machine's. With `allow_missing`, a
    sample that lacks a covariate gets a row of NaN, and is left out of the coding and the checks.
    """
    covariates = resolve_formula(da, covariates, formula)
    formula = str(covariates) if is_formula(covariates) else formula
    names = named_coordinates(covariates)
    with with_error_hints(covariates, labels_of(da, dims)):
        if names is not None:
            given = table = from_coords(coords, names, {dim: da.sizes[dim] for dim in dims}, {})
        elif formula is not None:
            used = formula_variables(formula)
            given = matched_table(covariates, da, dims, dict.fromkeys(used), allow_missing)
            table = _formula_columns(given, used)
        else:
            _check_has_variables(covariates, da, dims)
            given = matched_table(covariates, da, dims, None, allow_missing)
            table = _without_ids(given, da, dims)
        samples, rows = sample_index(da, dims), None
        if allow_missing:
            rows = table.complete_rows()
            _check_any_complete(table, rows)
            table, samples = table.take(rows), samples[rows]
        if formula is None:
            _check_no_ids(table, dims)
        coding = Coding.learn(table, samples, formula, center, from_coords=bool(names))
    check_sample_count(coding, table.n_rows, dims, center)
    check_size(coding, given.n_rows, memory)
    coding.check_names()
    design = coding.encode(table, samples)
    check_independent(coding, design, center)
    warn_of_order(given, da, dims)
    return coding, design if rows is None else _with_nan_rows(design, rows, given.n_rows)


def new_design(
    coding: Coding,
    da: xr.DataArray,
    covariates: Covariates,
    dims: tuple[str, ...],
    *,
    allow_missing: bool = False,
) -> Array:
    """The design of new samples. `da` has each of `dims`, if only of length one.

    With `allow_missing`, a sample that lacks a covariate has a row of NaN.
    """
    covariates = as_pandas(covariates)
    check_coordinates(covariates, da)
    with with_error_hints(covariates, labels_of(da, dims), coding.covariates):
        given = _new_table(coding, da, covariates, dims, allow_missing)
        table, samples = coding.select(given), sample_index(da, dims)
        if not allow_missing:
            design = coding.encode(table, samples)
        elif len(rows := table.complete_rows()):
            complete = coding.encode(table.take(rows), samples[rows])
            design = _with_nan_rows(complete, rows, table.n_rows)
        else:
            design = np.full((table.n_rows, coding.n_columns), np.nan)
    warn_of_order(given, da, dims)
    return design


def design_without_data(
    layout: Layout, coding: Coding, covariates: Covariates, covariate_mean: Array
) -> tuple[Array, dict[str, int], xr.Dataset]:
    """The design of covariates without an array, and the sizes and coordinates of its samples."""
    covariates = as_pandas(covariates)
    if named_coordinates(covariates) is not None:
        check_not_a_path(covariates)
        if coding.used or covariates:
            raise TypeError(
                f"covariates must hold the values of {listing(coding.covariates)}, since there is "
                "no array to take them from. Pass a dict, DataFrame or Dataset."
            )
        covariates = {}
    fill = None
    if isinstance(covariates, Mapping) and not _is_xarray(covariates):
        _check_known(coding, covariates)
        fill = covariate_mean
    values: Any = _row_as_dict(coding, _from_own_coords(layout, coding, covariates))
    if _is_xarray(values):
        dims = _sample_dims_of(values, layout.sample_dims, coding)
        sizes = {dim: values.sizes[dim] for dim in dims}
        others = [
            name
            for name, coord in values.coords.items()
            if not coord.dims or not set(coord.dims) <= set(dims)
        ]
        table, coords = read(values, dims), copy_coords(values.drop_vars(others).coords)
        table, samples = table.with_derived(coding.used), sample_index(values, dims)
    else:
        table, sizes, coords = _label_rows(read(values, ()).with_derived(coding.used), layout)
        samples = pd.RangeIndex(table.n_rows) if table.index is None else table.index
        if isinstance(values, Mapping) and all(np.ndim(value) == 0 for value in values.values()):
            sizes = {}
    if table.n_rows == 0:
        raise ValueError("covariates is empty. Give at least one row.")
    with with_error_hints(covariates, {}, coding.covariates):
        return coding.encode(table, samples, fill), sizes, coords


def _with_nan_rows(design: Array, rows: Array, n_rows: int) -> Array:
    """A matrix of `n_rows` rows, with the design at `rows` and NaN elsewhere."""
    if len(rows) == n_rows:
        return design
    whole = np.full((n_rows, design.shape[1]), np.nan)
    whole[rows] = design
    return whole


def _check_any_complete(table: Table, rows: Array) -> None:
    if not len(rows):
        counts = {name: np.count_nonzero(pd.isna(column)) for name, column in table.columns.items()}
        most = max(counts, key=counts.__getitem__)
        raise ValueError(
            f"covariates: no sample has all of {listing(counts)}, so none is left to fit. {most!r} "
            "is missing most often: fill it in, or leave it out."
        )


def _formula_columns(table: Table, used: tuple[str, ...]) -> Table:
    """Keep only the columns that a formula reads."""
    if not table.named:
        raise TypeError(
            "formula reads covariates by name, but their columns have none. Pass a DataFrame, "
            "Dataset or dict."
        )
    check_provided(used, table.columns)
    return replace(table, columns={name: table.columns[name] for name in used})


def _label_rows(table: Table, layout: Layout) -> tuple[Table, dict[str, int], xr.Dataset]:
    """Lay the rows out as samples: on a grid if their IDs fill one, or else along one dimension."""
    dims, dim = layout.sample_dims, layout.sample_dims[0]
    if len(dims) > 1:
        dim = free_name("sample", {*layout.sizes, *layout.coords.variables})
    warn_of_loose_index(table, is_key=set(dims).isdisjoint(table.columns))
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
    if dim in index.names:  # a long table
        dim = free_name("sample", {*layout.sizes, *layout.coords.variables, *index.names})
    coords = xr.Coordinates.from_pandas_multiindex(index, dim)
    return table, {dim: table.n_rows}, xr.Dataset(coords=coords)


def _indexed_by_ids(table: Table, dims: tuple[str, ...]) -> Table:
    """Make the ID columns the index, and drop rows that are entirely empty."""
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
    """Drop the ID columns, by which the rows were matched to the samples."""
    ids = id_columns(table, da, dims)
    columns = {name: column for name, column in table.columns.items() if name not in ids}
    if ids and not columns:
        raise ValueError(
            f"covariates has no column but {listing(ids)}, which identifies the samples. Add "
            "covariates, or pass the name of the coordinate to use its values as one."
        )
    return replace(table, columns=columns)


def _check_no_ids(table: Table, dims: tuple[str, ...]) -> None:
    """Refuse columns that only number the rows."""
    for name, column in table.columns.items():
        if table.has_ids and _ID_NAME.fullmatch(name.strip()) and is_numeric(column):
            values = pd.Series(column).dropna().astype(float)
            if len(values) > 1 and values.is_unique and (values % 1 == 0).all():
                raise ValueError(
                    f"The covariate {name!r} seems to hold unique IDs, such as "
                    f"{listing(column[:2])}. Name it like the sample dimension, {listing(dims)}, "
                    "to match rows by it, or drop it. If it is a measurement, give it another name."
                )


def _is_xarray(covariates: Any) -> bool:
    return isinstance(covariates, xr.DataArray | xr.Dataset)


def _new_table(
    coding: Coding,
    da: xr.DataArray,
    covariates: Covariates,
    dims: tuple[str, ...],
    allow_missing: bool,
) -> Table:
    if is_formula(covariates) and covariates != coding.formula:
        raise ValueError(
            f"The model was not fitted with the formula {covariates!r}. Leave covariates out, or "
            "pass their values: the model codes them as it did in the fit."
        )
    names = named_coordinates(covariates)
    takes_any = coding.used or (coding.formula and names is None)  # "~ 1" takes a table too
    if not takes_any and names != () and (names or read(covariates, dims).columns):
        raise ValueError("The model was fitted without covariates. Pass covariates=None.")
    if names == () and coding.used and not coding.from_coords:
        raise ValueError(
            f"covariates is needed: the model was fitted on {listing(coding.covariates)}, which "
            "were not given as names of coordinates. Pass their values for these samples."
        )
    if names is not None:
        sizes = {dim: da.sizes[dim] for dim in dims}
        return from_coords(da, names or coding.covariates, sizes, coding.used)
    values: Any = covariates
    for dim in dims:
        if _is_xarray(values) and dim in values.coords and dim not in values.dims:
            values = values.expand_dims(dim)  # so that a lone sample's label is checked
    values = drop_unreadable(values, coding.covariates, [*da.dims, *da.xindexes])
    return matched_table(_row_as_dict(coding, values), da, dims, coding.used, allow_missing)


def _from_own_coords(layout: Layout, coding: Coding, covariates: Any) -> Any:
    """From an array shaped like the training data, take the covariates among its coordinates."""
    if isinstance(covariates, xr.DataArray) and set(layout.feature_dims) <= set(covariates.dims):
        covariates = covariates.coords.to_dataset().drop_dims(layout.feature_dims, errors="ignore")
    return drop_unreadable(covariates, coding.covariates, layout.sample_dims)


def _row_as_dict(coding: Coding, covariates: Any) -> Any:
    """Turn one row of a table, such as df.iloc[0], into a dict. Anything else is unchanged."""
    names = coding.covariates
    if isinstance(covariates, xr.Dataset) and not covariates.sizes:
        return {name: covariates[name].to_numpy() for name in covariates.data_vars}
    if isinstance(covariates, xr.DataArray) and covariates.ndim == 0:
        name = names[0] if covariates.name is None and len(names) == 1 else covariates.name
        return {name: covariates.to_numpy()}
    if isinstance(covariates, pd.Series | xr.DataArray) and covariates.ndim == 1 and names:
        is_series = isinstance(covariates, pd.Series)
        index = covariates.index if is_series else covariates.get_index(covariates.dims[0])
        is_row = covariates.name not in names and index.is_unique and _has_all(names, index)
        if is_row:
            return (covariates if is_series else covariates.to_series()).to_dict()
    if isinstance(covariates, np.ndarray) and len(names) > 1 and covariates.shape == (len(names),):
        return covariates if covariates.dtype.names else dict(zip(names, covariates, strict=True))
    return covariates


def _has_all(names: tuple[str, ...], given: Any) -> bool:
    known = set(map(str, given))
    return all(source_of(name, known) is not None for name in names)


def _check_known(coding: Coding, values: Any) -> None:
    """Refuse unknown names: a misspelt covariate would silently stay at its mean."""
    if coding.formula and not coding.from_coords and _has_all(coding.covariates, values):
        return  # As in the fit, the table may have columns that the formula does not read.
    sources = {source_of(name, [str(key)]) for name in coding.covariates for key in values}
    if unknown := [name for name in values if str(name) not in sources]:
        raise ValueError(
            f"covariates names {listing(unknown)}, which the model was not fitted on. Choose from "
            f"{listing(coding.covariates)}."
        )


def _check_has_variables(covariates: Covariates, da: xr.DataArray, dims: tuple[str, ...]) -> None:
    """Only data variables are used, so refuse a coordinate that may be meant as a covariate."""
    if not isinstance(covariates, xr.Dataset):
        return
    if not covariates.data_vars:
        raise ValueError(
            f"covariates has no data variables, only the coordinates {listing(covariates.coords)}. "
            "Turn those you mean into variables with reset_coords, or pass their names."
        )
    # Those that da has too are harmless: xarray attaches them to any selection from the Dataset.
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
