"""Samples that lack a covariate get a row of NaN, and have no part in the coding."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.covariates.designs import AGE, DATES, IDS, SITE, N, array, learn, new

TABLE = pd.DataFrame({"age": AGE, "site": SITE, "t": DATES, "ill": AGE % 1 > 0.5}, IDS)
SOME = st.sets(st.integers(0, N - 1), max_size=2).map(list)


@settings(max_examples=30)
@given(
    st.lists(SOME, min_size=5, max_size=5),
    st.sampled_from([None, "~ bs(age, df=3) + site + center(t) + ill + C(t.year)"]),
    st.sampled_from([pd.DataFrame, pd.DataFrame.convert_dtypes, pl.from_pandas]),
)
def test_the_coding_is_that_of_the_complete_samples(gaps, formula, make):
    table = TABLE.astype({"ill": object})
    for column, rows in enumerate(gaps[:4]):
        table.iloc[rows, column] = None
    table = make(table.drop(IDS[gaps[4]]).reset_index())
    kept = ~np.isin(np.arange(N), [row for rows in gaps for row in rows])
    coding, design = learn(array(), table, formula=formula, allow_missing=True)
    expected, rows = learn(array()[kept], TABLE, formula=formula)
    assert coding.to_json() == expected.to_json()
    assert_array_equal(design[kept], rows)
    assert np.isnan(design[~kept]).all()
    assert_array_equal(new(coding, array(), table, allow_missing=True), design)


@pytest.mark.parametrize("covariates", [["age", "site", "t.year"], "~ age + site + C(t.year)"])
def test_coordinates_with_gaps(covariates):
    first = np.arange(N) == 0
    da = array(age=AGE, site=np.where(first, "A", SITE), t=DATES.where(~first))
    coding, design = learn(da, covariates, allow_missing=True)
    assert coding.names == learn(da[1:], covariates)[0].names
    assert_array_equal(design[1:], learn(da[1:], covariates)[1])
    assert_array_equal(new(coding, da[:1], allow_missing=True), design[:1] * np.nan)


def test_several_sample_dimensions():
    da, dims = array().assign_coords(x=[1, 2, 3, 4]), ("subject", "x")
    dose = da.isel(y=0, drop=True).rename("dose")
    given = dose[:0:-1, :3]
    for table in (given, given.to_dataset(), given.to_dataframe()):
        design = learn(da, table, dims, allow_missing=True)[1]
        assert_array_equal(design[:, 0], given.reindex_like(dose).values.ravel())


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.assign(age=np.nan), "no sample has all.*'age' is missing most"),
        (TABLE.reset_index(drop=True), "no row for these samples"),
        (TABLE[:0], "no row for these samples"),
        (TABLE.rename({"S1": "s1"}), "only by case"),
        (TABLE.assign(age=[np.inf, np.nan, *AGE[2:]]), "'age' is infinite"),
        (TABLE[:5], "Too few samples"),
        (TABLE.assign(twice=[np.nan, *2 * AGE[1:]]), "collinear"),
        (TABLE.assign(id=range(N))[1:], "'id' seems to hold unique IDs"),
    ],
)
def test_what_stays_an_error(table, message):
    with pytest.raises(ValueError, match=message):
        learn(array(), table, allow_missing=True)


def test_row_numbers_are_not_taken_for_labels_that_start_at_one():
    da = array().assign_coords(subject=np.arange(1, N + 1))
    table = TABLE.reset_index(drop=True)
    with pytest.raises(ValueError, match="seems only to count the rows"):
        learn(da, table, allow_missing=True)
    assert np.isnan(learn(da, table.rename_axis("subject"), allow_missing=True)[1][-1]).all()


@pytest.mark.parametrize("table", [TABLE[1:], TABLE.assign(age=[np.nan, *AGE[1:]])])
def test_the_error_offers_to_drop(table):
    with pytest.raises(ValueError, match=r"'S0'.*on_missing=\"drop\""):
        learn(array(), table)
