"""Tables of other libraries give what those of pandas give."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from xsupcp import InputWarning
from xsupcp.covariates.tables import as_pandas
from xsupcp.inputs import prepare, prepare_covariates, prepare_new


class Stream:
    """A table known only by Arrow's protocol."""

    def __init__(self, table):
        self.__arrow_c_stream__ = pa.table(table).__arrow_c_stream__


KINDS = {
    "polars": pl.from_pandas,
    "lazy": lambda table: pl.from_pandas(table).lazy(),
    "arrow": pa.table,
    "batch": pa.RecordBatch.from_pandas,
    "stream": Stream,
    "dask": lambda table: dd.from_pandas(table, npartitions=2),
    "dask files": lambda table: dd.from_pandas(table, npartitions=2).reset_index(drop=True),
}


@pytest.fixture(params=KINDS)
def convert(request):
    return KINDS[request.param]


@pytest.fixture
def table(frame):
    return frame.sort_index().reset_index()


def test_rows_and_columns_go_by_name(da, table, design, convert):
    inputs = prepare(da, convert(table), None)
    assert inputs.coding.names == ("age", "site[b]", "site[c]")
    assert_array_equal(inputs.design, design)
    turned = convert(table[["site", "age", "individual"]])
    assert_array_equal(
        prepare_new(inputs.layout, inputs.coding, da[:, 2:], turned).design, design[2:]
    )
    alone, layout = prepare_covariates(inputs.layout, inputs.coding, turned, design.mean(axis=0))
    assert_array_equal(alone, design[::-1])
    assert_array_equal(layout.coords["individual"], table.individual)


def test_without_ids_rows_go_by_position(da, frame, design, convert):
    table = convert(frame.reset_index(drop=True))
    with pytest.warns(InputWarning, match="no column named 'individual'.*order of the samples"):
        assert_array_equal(prepare(da, table, "individual").design, design)
    assert_array_equal(prepare(da.drop_vars("individual"), table, None).design, design)


@pytest.mark.parametrize("column", ["age", "site"])
def test_nulls_are_missing(da, table, convert, column):
    table = table.convert_dtypes()
    table.loc[2, column] = None
    with pytest.raises(ValueError, match=f"'{column}' is missing.*'c'"):
        prepare(da, convert(table), None)


def test_an_index_is_kept(da, frame):
    for table in (frame.sort_index(), frame.sort_index().rename_axis(None)):
        lazy = dd.from_pandas(table, npartitions=2)
        for covariates in (lazy, lazy["age"], pa.table(table)):
            assert_array_equal(prepare(da, covariates, None).design[:, 0], da.age)


@pytest.fixture(params=[0, 101])
def numbered(request, da):
    """Samples with consecutive IDs, and their ages under an index of them."""
    ids = pd.RangeIndex(request.param, request.param + 8, name="individual")
    return da.assign_coords(individual=ids.to_numpy()), pd.DataFrame({"age": da.age.values}, ids)


def test_an_index_that_is_only_metadata_is_not_trusted(numbered):
    da, frame = numbered
    inputs, table = prepare(da, frame, None), pa.table(frame)
    for moved in (table.sort_by("age"), table.take([*range(8)][::-1]).to_batches()[0]):
        for call in (
            lambda each: prepare(da, each, None),
            lambda each: prepare_new(inputs.layout, inputs.coding, da, each),
            lambda each: prepare_covariates(inputs.layout, inputs.coding, each, None),
        ):
            with pytest.warns(InputWarning, match="'individual' only as pandas metadata"):
                call(moved)
    with pytest.warns(InputWarning, match="preserve_index=True"):
        assert_array_equal(prepare(da[:, ::-1], table, None).design, inputs.design[::-1])


def test_an_index_that_was_lost_is_missed(numbered):
    da, frame = numbered
    table = pa.table(frame)
    for rows, moved in [
        (slice(6), table.slice(2)),
        (slice(8), pl.from_arrow(table).sort("age")),
        (slice(8), pa.table(frame.reset_index(drop=True)).sort_by("age")),
    ]:
        with pytest.warns(InputWarning, match="order of the samples"):
            prepare(da.isel(individual=rows), moved, "individual")


def test_a_column_of_ids_outranks_metadata(numbered):
    da, frame = numbered
    both = frame.assign(individual=frame.index)
    da = da.assign_coords(row=da.individual.variable.to_base_variable())
    for table in (
        pa.Table.from_pandas(frame, preserve_index=True),
        pa.table(both),
        pa.table(both.rename_axis("row")),
    ):
        assert_array_equal(prepare(da, table.sort_by("age"), None).design[:, 0], da.age)
    with pytest.warns(InputWarning, match="'row' only as pandas metadata"):
        prepare(da, table, None, formula="~ row")


def test_levels_keep_their_order(da, table):
    ordered = table.astype({"site": pd.CategoricalDtype([*"zcab"])})
    enum = pl.from_pandas(table).with_columns(pl.col("site").cast(pl.Enum([*"zcab"])))
    arrow, dask = KINDS["arrow"](ordered), KINDS["dask"](ordered)
    for covariates in (enum, enum["site"], {"site": enum["site"]}, arrow, dask):
        assert prepare(da, covariates, None).coding.categories == {"site": ("c", "a", "b")}


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_dates_and_long_integers_serve_as_ids(da, make):
    days = pd.date_range("2020", periods=8)
    for labels, ids in [(days, days.date), (2**60 + np.arange(8),) * 2]:
        table = make({"individual": [None, *ids[::-1].tolist()], "dose": [None, *range(8)]})
        design = prepare(da.assign_coords(individual=labels), table, None).design
        assert_array_equal(design[:, 0], np.arange(8)[::-1])


def test_a_model_of_unnamed_columns_takes_a_frame_in_order(da, design):
    inputs = prepare(da, design[:, :2], None)
    table = pl.DataFrame({"age": [30.0], "b": [1.0]})
    with pytest.warns(InputWarning, match="'age', 'b' are taken to be in the same order"):
        assert_array_equal(
            prepare_covariates(inputs.layout, inputs.coding, table, None)[0], [[30, 1]]
        )


def test_an_unknown_table_is_refused(da):
    class Sheet:
        columns = ("age",)

        def __array__(self, dtype=None, copy=None):
            return da.age.values

    with pytest.raises(TypeError, match=r"Sheet.*Convert it to a pandas DataFrame"):
        prepare(da, Sheet(), "individual")


def test_other_things_are_unchanged(frame):
    for other in (None, "age", [1], {}, 3, np.ones(2), frame, frame.index, xr.Dataset()):
        assert as_pandas(other) is other
