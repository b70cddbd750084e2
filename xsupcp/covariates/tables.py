"""Read every form of covariates into a `Table`: named columns and the labels of their rows."""

import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import InputWarning, listing, warn
from xsupcp.core.results import Array
from xsupcp.covariates.frames import (
    INDEX_FROM_METADATA,
    UNLABELLED,
    ForeignFrame,
    as_pandas,
    with_levels,
)
from xsupcp.covariates.time_coding import TimeCoding
from xsupcp.labels.metadata import own_name
from xsupcp.labels.times import coordinate, date_part, source_of

Covariates: TypeAlias = (
    str
    | Sequence[Any]
    | xr.DataArray
    | xr.Dataset
    | pd.DataFrame
    | pd.Series
    | ForeignFrame
    | Array
    | Mapping[str, Any]
    | None
)
Column: TypeAlias = Any  # a NumPy or pandas array of one dimension
# The covariates that a model reads. "time.season" maps to the coding of "time", others to None.
Used: TypeAlias = Mapping[str, TimeCoding | None]

_UNNAMED = re.compile(r"Unnamed: \d+")  # pandas' name for a column with no header


@dataclass(frozen=True)
class IndexCopy:
    """A key for a data variable that copies an index: a Dataset cannot give both the same name."""

    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True, eq=False)
class Table:
    """Covariates as they were given, before coding."""

    columns: Mapping[str, Column]
    n_rows: int
    index: pd.Index | None = None  # without one, rows are matched by position
    named: bool = True  # if not, the names are x0, x1, ..., and columns are matched by position
    has_ids: bool = False  # whether a column may identify the rows
    foreign: bool = False  # from a library without indexes, such as Polars, so any ID is a column
    loose_index: bool = False  # from Arrow's metadata, so it may not follow the rows' order
    absent: Array | None = None  # a mask of placeholder rows, for samples that the table lacks
    time_codings: Used = field(default_factory=dict)  # for columns such as "time.season"

    def take(self, rows: Array) -> "Table":
        """Select rows by position. -1 gives a placeholder row, marked in `absent`."""
        columns = {name: column[rows] for name, column in self.columns.items()}
        index = None if self.index is None else self.index[rows]
        absent = rows < 0 if self.absent is None else (rows < 0) | self.absent[rows]
        return replace(self, columns=columns, n_rows=len(rows), index=index, absent=absent)

    def with_derived(self, used: Used) -> "Table":
        """Add a column for each used name that is a level of the index, or a part of a date."""
        index: Any = self.index
        table, levels = self, [] if index is None else index.names
        for name in used if self.named else ():
            if name not in self.columns and (source := source_of(name, [*self.columns, *levels])):
                if (column := self.columns.get(source)) is None:
                    column = column_of(index.get_level_values(source))
                table = replace(table, columns={**table.columns, name: column})
                table = table if source == name else table.with_date_part(name, used[name])
        return table

    def with_date_part(self, name: str, coding: TimeCoding | None) -> "Table":
        """Replace the dates in the column `name`, such as "time.season", by that part of them."""
        dates, source = self.columns[name], name.rpartition(".")[0]
        if len(present := dates[~np.asarray(pd.isna(dates))]):
            coding = coding or TimeCoding.of(source, present)
            if coding.zone == "":
                warn(
                    f"The model was saved without the time zone of {source!r}, so {name!r} is read "
                    "in the zone that the dates now have. Give them that of the fit, or fit again.",
                    InputWarning,
                )
            dates = date_part(dates, name, partial(coding.read, source))
        codings = {**self.time_codings, name: coding}
        return replace(self, columns={**self.columns, name: dates}, time_codings=codings)

    def complete_rows(self) -> Array:
        """The positions of the rows that have every value."""
        lacking = np.zeros(self.n_rows, bool) if self.absent is None else self.absent
        for column in self.columns.values():
            lacking = lacking | np.asarray(pd.isna(column))
        return np.flatnonzero(~lacking)

    def filled_rows(self) -> Array:
        """The positions of the rows that are not empty."""
        return np.flatnonzero(np.any([~pd.isna(column) for column in self.columns.values()], 0))


def is_formula(covariates: Covariates) -> bool:
    return isinstance(covariates, str) and "~" in covariates


def spread(values: Any, dim: str, sizes: Mapping[str, int]) -> Any:
    """Values along one dimension, repeated over the others of `sizes` in C order."""
    if len(sizes) == 1:
        return values
    return values[xr.Variable(dim, np.arange(sizes[dim])).set_dims(sizes).to_numpy().ravel()]


def from_coords(
    da: xr.DataArray | xr.Dataset, names: Sequence[str], sizes: Mapping[str, int], used: Used
) -> Table:
    """The named coordinates as columns, repeated along the sample dimensions that they lack."""
    variables = [coordinate(da, source_of(name, da.coords) or name, "covariates") for name in names]
    pairs = [(name, _along(each, name, sizes)) for name, each in zip(names, variables, strict=True)]
    table = Table(_columns(pairs), math.prod(sizes.values()))
    for name in names:
        table = table if name in da.coords else table.with_date_part(name, used.get(name))
    return table.with_derived(used)


def read(covariates: Any, dims: tuple[str, ...], sizes: Mapping[str, int] | None = None) -> Table:
    """Read covariates given as values, and not as names of coordinates.

    Those from xarray have their samples along `dims`, and are repeated to fill `sizes`.
    """
    covariates = as_pandas(covariates)
    if isinstance(covariates, xr.DataArray | xr.Dataset):
        return _from_xarray(covariates, dims, sizes)
    if isinstance(covariates, pd.DataFrame):
        pairs = [
            (name, column_of(series))
            for name, series in covariates.items()
            if not (_UNNAMED.fullmatch(str(name)) and series.isna().all())
        ]
        index = _index(covariates)
        table = Table(_columns(pairs), len(covariates), index, has_ids=True, foreign=index is None)
        return replace(table, loose_index=INDEX_FROM_METADATA in covariates.attrs)
    if isinstance(covariates, pd.Series):
        named = covariates.name is not None
        columns = _columns([(covariates.name if named else "x0", column_of(covariates))])
        index = _index(covariates)
        return Table(columns, len(covariates), index, named, foreign=index is None)
    if isinstance(covariates, Mapping):
        return _from_mapping(covariates)
    if _has_pandas_type(covariates):
        return Table({"x0": column_of(covariates)}, len(covariates), named=False)
    return _from_matrix(covariates)


def _index(table: pd.DataFrame | pd.Series) -> pd.Index | None:
    return None if table.attrs.get(UNLABELLED) else table.index


def _unwrap_series(value: Any) -> Any:
    """Turn a series without labels, such as Polars', into a column."""
    value = as_pandas(value)
    return column_of(value) if isinstance(value, pd.Series) and _index(value) is None else value


def _columns(pairs: Iterable[tuple[Hashable, Column]]) -> dict[str, Column]:
    columns = {}
    for name, column in pairs:
        if str(name) in columns:
            raise ValueError(
                f"covariates has the duplicate name {str(name)!r}. Drop or rename one of them."
            )
        columns[str(name)] = column
    return columns


def column_of(source: Any) -> Column:
    """The values of a pandas or xarray object, in memory. Any category is a pd.Categorical."""
    if isinstance(source, xr.Variable):
        source = _typed_values(source)
    if isinstance(source.dtype, np.dtype):
        return source.to_numpy()
    return with_levels(source.array if isinstance(source, pd.Series | pd.Index) else source)


def _typed_values(variable: xr.Variable) -> xr.Variable | pd.Index:
    """The variable, or its pandas index if NumPy would lose its levels or time zone."""
    dtype = variable.dtype
    if variable.ndim != 1 or (isinstance(dtype, np.dtype) and dtype.kind != "O"):
        return variable
    index = variable.to_index()
    if _has_pandas_type(index):  # A MultiIndex level has its true dtype only in the index.
        return index
    # set_xindex turns a category into objects, and leaves its levels only in the variable's dtype.
    return index.astype(dtype) if isinstance(dtype, pd.CategoricalDtype) else variable


def _has_pandas_type(values: Any) -> bool:
    """Whether it is an array or index that would lose its levels or its time zone in NumPy."""
    is_pandas = isinstance(values, pd.api.extensions.ExtensionArray | pd.Index)
    return is_pandas and not isinstance(values.dtype, np.dtype)


def _along(variable: xr.Variable, name: Hashable, sizes: Mapping[str, int]) -> Column:
    if not set(variable.dims) <= set(sizes):
        raise ValueError(
            f"The covariate {str(name)!r} lies along {listing(variable.dims)}, but must have one "
            f"value per sample, along {listing(sizes)}. Leave it out, or correct sample_dim."
        )
    if variable.ndim == 1:
        return spread(column_of(variable), str(variable.dims[0]), sizes)
    return xr.Variable(variable.dims, variable.to_numpy()).set_dims(sizes).to_numpy().ravel()


def _from_xarray(
    covariates: xr.DataArray | xr.Dataset, dims: tuple[str, ...], sizes: Mapping[str, int] | None
) -> Table:
    if not set(dims) & set(covariates.dims):
        raise ValueError(
            f"covariates has the dimensions {listing(covariates.dims)}, but the samples lie along "
            f"{listing(dims)}. Rename the covariates' dimension, or correct sample_dim."
        )
    sizes = sizes or {dim: covariates.sizes[dim] for dim in dims if dim in covariates.dims}
    if isinstance(covariates, xr.Dataset):
        arrays, named = list(covariates.data_vars.values()), True
    else:
        arrays = [covariates]
        has_labels = any(dim not in dims and dim in covariates.coords for dim in covariates.dims)
        named = own_name(covariates.name) is not None or has_labels
    columns = _columns(pair for array in arrays for pair in _split_columns(array, sizes))
    index = covariates.indexes.get(dims[0]) if len(dims) == 1 else None
    return Table(columns, math.prod(sizes.values()), index, named)


def _split_columns(array: xr.DataArray, sizes: Mapping[str, int]) -> list[tuple[Hashable, Column]]:
    """One column, or one for each label of a further dimension."""
    name = own_name(array.name)
    others = [dim for dim in array.dims if dim not in sizes]
    if len(others) != 1 or array.ndim == 1:
        name = "x0" if name is None else name
        return [(name, _along(array.variable, name, sizes))]
    (other,) = others
    axis = array.dims.index(other)
    if other in array.coords:
        labels = list(array.coords.variables[other].to_index())
    else:
        labels = [f"{'x' if name is None else name}{i}" for i in range(array.shape[axis])]
    rest = [dim for dim in array.dims if dim != other]
    slices = zip(labels, np.moveaxis(array.to_numpy(), axis, 0), strict=True)
    return [(label, _along(xr.Variable(rest, values), label, sizes)) for label, values in slices]


def _from_mapping(covariates: Mapping[Any, Any]) -> Table:
    """Values or lists of them, by name. A single value holds for every row."""
    covariates = {name: _unwrap_series(value) for name, value in covariates.items()}
    for name, value in covariates.items():
        labelled = isinstance(value, pd.Series | xr.DataArray) and value.ndim > 0
        if labelled or np.ndim(value) > 1:
            raise TypeError(
                f"covariates[{name!r}] must be one value or a plain list, not a "
                f"{type(value).__name__}. Put labelled covariates in a DataFrame or Dataset."
            )
    lengths = {name: len(value) for name, value in covariates.items() if np.ndim(value) == 1}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"covariates differ in length: {lengths}. Give one value per sample.")
    n_rows = next(iter(lengths.values()), 1)
    pairs = [
        (name, _as_array(value) if name in lengths else np.repeat(_as_array(value), n_rows))
        for name, value in covariates.items()
    ]
    return Table(_columns(pairs), n_rows, has_ids=bool(lengths))


def _from_matrix(covariates: Any) -> Table:
    if isinstance(covariates, list | tuple) and any(
        isinstance(as_pandas(item), xr.DataArray | pd.Series) for item in covariates
    ):
        raise TypeError(
            "covariates is a list that holds labelled arrays. Join them into one Dataset with "
            "xr.merge, or one DataFrame with pd.concat(..., axis=1)."
        )
    matrix = _as_array(covariates)
    if matrix.ndim == 0:
        raise TypeError(
            "covariates must be names of coordinates, a DataArray, Dataset, DataFrame, Series or "
            f"NumPy array, not {type(covariates).__name__}."
        )
    if matrix.ndim > 2:
        raise ValueError(
            f"covariates has the shape {matrix.shape}. Reshape it to one row per sample and one "
            "column per covariate."
        )
    if matrix.dtype.names and matrix.ndim == 1:
        return Table({name: matrix[name] for name in matrix.dtype.names}, len(matrix), has_ids=True)
    columns = [matrix] if matrix.ndim == 1 else matrix.T
    return Table({f"x{i}": column for i, column in enumerate(columns)}, len(matrix), named=False)


def _as_array(values: Any) -> Column:
    if _has_pandas_type(values):
        return column_of(values)
    if np.ma.is_masked(values):
        return np.where(np.ma.getmaskarray(values), None, np.ma.getdata(values))  # type: ignore[call-overload]
    # NumPy would turn the numbers of a mixed list into text.
    return np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
