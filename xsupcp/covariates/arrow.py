"""Arrow data to pandas, keeping the order of levels and noting an index stored as metadata."""

from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

# A key in `attrs`: the index was not stored as a column, so a sort in Arrow did not move it.
INDEX_FROM_METADATA = "xsupcp_index_from_metadata"


def from_arrow(data: Any) -> pd.DataFrame | pd.Series:
    """Convert a table, batch or array. One that came from pandas gets its index back."""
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
