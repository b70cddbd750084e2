"""Convert the data frames and series of other libraries to pandas, keeping the order of levels."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from importlib.util import find_spec
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

# A key in `attrs`: the source had no index, so pandas' 0, 1, 2, ... are not labels.
UNLABELLED = "xsupcp_unlabelled"
# A key in `attrs`: the index was not stored as a column, so a sort in Arrow did not move it.
INDEX_FROM_METADATA = "xsupcp_index_from_metadata"

_NATIVE = (str, list, tuple, Mapping, np.ndarray, pd.DataFrame, pd.Series, xr.DataArray, xr.Dataset)
_TABLE_ATTRIBUTES = ("columns", "column_names", "colnames", "schema", "__dataframe__")


class ForeignFrame(Protocol):
    """A data frame or series of Polars, Arrow, Dask or another library."""

    def __getitem__(self, key: Any, /) -> Any: ...


def as_pandas(table: Any) -> Any:
    """Convert any library's data frame or series, computing a lazy one. Other things stay as is.

    A table that cannot be read is refused, since NumPy would drop its names and labels.
    """
    if table is None or np.isscalar(table) or isinstance(table, _NATIVE):
        return table
    converted = _convert(table)
    if isinstance(converted, pd.DataFrame | pd.Series):
        if _only_counts_rows(converted.index):
            converted = converted.reset_index(drop=True)
            converted.attrs[UNLABELLED] = True
        return converted
    if any(hasattr(table, name) for name in _TABLE_ATTRIBUTES):
        raise TypeError(
            f"covariates is a {type(table).__name__}, a kind of table whose columns cannot be "
            "read by name. Convert it to a pandas DataFrame."
        )
    return table


def _convert(table: Any) -> pd.DataFrame | pd.Series | None:
    import narwhals.stable.v2 as nw

    # Dask's frames and series are pandas' once computed. Narwhals needs a plug-in for them.
    if hasattr(table, "__dask_graph__") and hasattr(table, "index"):
        return table.compute()
    wrapped = nw.from_native(table, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.DataFrame | nw.Series):
        if wrapped.implementation.is_pyarrow():
            return _from_arrow(wrapped.to_native())
        if wrapped.implementation.is_pandas_like():  # these have an index to keep
            return wrapped.to_pandas()
        # By columns, since Polars' own conversion needs PyArrow.
        if isinstance(wrapped, nw.Series):
            return _series(wrapped)
        return pd.DataFrame({name: _series(wrapped[name]) for name in wrapped.columns})

    # Narwhals does not take Arrow's batches and plain arrays.
    if type(table).__module__.startswith("pyarrow") and hasattr(table, "to_pandas"):
        return _from_arrow(table)
    if hasattr(table, "to_pandas"):
        return table.to_pandas()
    if hasattr(table, "__arrow_c_stream__") and find_spec("pyarrow"):
        return _from_arrow(nw.from_arrow(table, backend="pyarrow").to_native())
    return None


def _series(column: Any) -> pd.Series:
    import narwhals.stable.v2 as nw

    dtype = column.dtype
    if dtype == nw.Enum or dtype == nw.Categorical:
        # Polars orders a Categorical by its text, as pandas does when given no levels.
        levels = dtype.categories if dtype == nw.Enum else None
        values = pd.Categorical(column.to_list(), levels, ordered=levels is not None)
    elif dtype.is_float() or dtype == nw.Date or (dtype.is_integer() and not column.null_count()):
        values = column.to_numpy()
    elif dtype.is_integer():  # floats would round long IDs
        values = np.array(column.to_list(), dtype=object)  # type: ignore[assignment]
    else:
        values = column.to_list()
    return pd.Series(values, name=column.name or None)


def _only_counts_rows(index: pd.Index) -> bool:
    """Whether it is 0, 1, 2, ..., which in Dask starts again with each partition."""
    if index.name is not None or not isinstance(index.dtype, np.dtype) or index.dtype.kind != "i":
        return False
    numbers = index.to_numpy()
    return bool(((numbers == 0) | (np.diff(numbers, prepend=-1) == 1)).all())


def _from_arrow(data: Any) -> pd.DataFrame | pd.Series:
    """Convert Arrow's table, batch or array. One that came from pandas gets its index back."""
    import pyarrow as pa

    options = {"date_as_object": False, "integer_object_nulls": True}
    if not isinstance(data, pa.Table | pa.RecordBatch):
        if pa.types.is_dictionary(data.type):
            return data.to_pandas(types_mapper=pd.ArrowDtype)  # for `with_levels` to read
        return data.to_pandas(**options)
    table = pa.table(data)
    for place, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type):
            column = pa.array(_categorical(table.column(place)))
            table = table.set_column(place, field.name, column)
    frame = table.to_pandas(**options)
    # pandas stores consecutive integers as a start and a stop, and any other index as a column.
    stored = (table.schema.pandas_metadata or {}).get("index_columns", ())
    if any(isinstance(each, dict) for each in stored):
        if frame.index.name in frame.columns:
            return frame.reset_index(drop=True)
        if frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame))):
            frame.attrs[INDEX_FROM_METADATA] = True
    return frame


def with_levels(values: Any) -> Any:
    """A pandas array that holds an Arrow dictionary, as a pd.Categorical. Others stay as is."""
    if not isinstance(values.dtype, pd.ArrowDtype):
        return values
    import pyarrow as pa

    is_category = pa.types.is_dictionary(values.dtype.pyarrow_dtype)
    return _categorical(values.__arrow_array__()) if is_category else values


def _categorical(column: Any) -> pd.Categorical:
    """Join the chunks' dictionaries, each of which may lack levels, or hold nulls and repeats."""
    chunks = column.chunks or [column.combine_chunks()]
    dictionaries = [pd.Index(chunk.dictionary.to_pandas(date_as_object=False)) for chunk in chunks]
    levels = _merge_levels([each.dropna().unique() for each in dictionaries])
    codes = [
        np.append(levels.get_indexer(own), -1)[chunk.indices.cast("int64").fill_null(-1).to_numpy()]
        for chunk, own in zip(chunks, dictionaries, strict=True)
    ]
    return pd.Categorical.from_codes(np.concatenate(codes), levels, column.type.ordered)


def _merge_levels(orders: list[pd.Index]) -> pd.Index:
    """All the levels, in an order that agrees with every list, or else by first appearance."""
    levels = orders[0].append(orders[1:]).unique()
    places = [levels.get_indexer(order).tolist() for order in orders]
    if all(each == sorted(each) for each in places):
        return levels
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(len(levels)), ()))
    for each in places:
        for earlier, later in pairwise(each):
            sorter.add(later, earlier)
    try:
        return levels[list(sorter.static_order())]
    except CycleError:
        return levels
