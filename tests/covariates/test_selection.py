"""Formulas over tables, and long tables."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.covariates.designs import AGE, DATES, DAYS, IDS, SITE, N, alone, array, learn, new
from xsupcp.covariates.matching import infer_sample_dims

FORMULA = "~ age * site"
B, C = SITE == "b", SITE == "c"
DESIGN = np.column_stack([AGE, B, C, AGE * B, AGE * C])
TABLE = pd.DataFrame({"age": AGE, "site": SITE}, IDS)
MESSY = TABLE.assign(id=range(N), empty=np.nan, notes=[[1], [2, 3]] * (N // 2), low="<0.1")[::-1]
FORMS = {
    "index": MESSY,
    "column": MESSY.reset_index(),
    "level": MESSY.set_index("site", append=True),
    "twice": pd.concat([MESSY, MESSY.low], axis=1),
    "polars": pl.DataFrame(MESSY.reset_index().to_dict("list")),
    "arrow": pa.table(MESSY.reset_index().to_dict("list")),
    "dict": MESSY.reset_index().to_dict("list") | {"short": [1], "matrix": np.eye(2)},
    "dataset": MESSY.to_xarray().set_coords(["site", "id"]).assign(cube=array()),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_formula_over_a_table(form):
    da, table = array(age=AGE[::-1]), FORMS[form]
    assert infer_sample_dims(da, table, FORMULA) == ("subject",)
    coding, design = learn(da, table, formula=FORMULA)
    assert (coding.covariates, coding.from_coords) == (("age", "site"), False)
    assert_array_equal(design, DESIGN)
    assert_array_equal(new(coding, da[3:5], table), DESIGN[3:5])
    assert_array_equal(np.sort(alone(coding, table), axis=0), np.sort(DESIGN, axis=0))
    with pytest.raises(ValueError, match="covariates is needed"):
        new(coding, da)


@pytest.mark.parametrize("names", [None, ["site", "age", "empty"]])
def test_a_formula_over_coordinates(names):
    da = array(age=AGE, site=SITE, empty=AGE * np.nan)
    assert infer_sample_dims(da, names, FORMULA) == ("subject",)
    coding, design = learn(da, names, formula=FORMULA)
    assert coding == learn(da, FORMULA)[0]
    assert_array_equal(design, DESIGN)
    assert_array_equal(new(coding, da, names), DESIGN)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_formula_reads_the_labels_of_the_rows(zone):
    dates = DATES.tz_localize(zone).rename("subject")
    da, table = array().assign_coords(subject=dates), TABLE.set_axis(dates)[::-1]
    for covariates in (table, table.reset_index(), table.to_xarray(), table.age):
        coding, design = learn(da, covariates, formula="~ age + subject + subject.day")
        assert_array_equal(design, np.column_stack([AGE, DAYS, DATES.day]))
        assert_array_equal(new(coding, da[:2], covariates), design[:2])


def test_a_formula_without_variables():
    coding, design = learn(array(), MESSY, formula="~ 1", center=False)
    assert_array_equal(design, np.ones((N, 1)))
    assert_array_equal(new(coding, array(), MESSY), design)


@pytest.mark.parametrize(
    ("covariates", "formula", "message"),
    [
        ("~ age", "~ age", "covariates is a formula.*Give one"),
        (TABLE, "age + site", r"'~ age \+ site'"),
        (TABLE, ["age"], "formula must be text"),
        (TABLE, "~ agee", "formula uses 'agee'.*'age', 'site'"),
        (FORMS["dataset"], "~ agee", "formula uses 'agee'"),
        (["age"], FORMULA, "formula uses 'site', but covariates has only 'age'"),
        (None, "~ dose", "formula uses 'dose', but da has"),
        (DESIGN, "~ x1 + x0", "columns have none"),
        (MESSY, "~ empty", "'empty' is missing"),
    ],
)
def test_bad_formulas(covariates, formula, message):
    with pytest.raises((TypeError, ValueError), match=message):
        learn(array(age=AGE, site=SITE), covariates, formula=formula)


@settings(max_examples=20)
@given(st.lists(st.integers(0, N - 1)).flatmap(lambda more: st.permutations([*range(N), *more])))
def test_repeated_rows_change_nothing(rows):
    da, long = array(), TABLE.iloc[rows]
    visits = long.assign(x=range(len(rows)))
    for table in (long, long.reset_index(), visits.set_index("x", append=True), long.to_xarray()):
        coding, design = learn(da, table)
        assert_array_equal(design, DESIGN[:, :3])
        assert_array_equal(new(coding, da[:4], visits), design[:4])
    assert_array_equal(learn(da, visits, formula=FORMULA)[1], DESIGN)


@pytest.mark.parametrize("allow_missing", [False, True])
@pytest.mark.parametrize(("name", "value"), [("age", 1.0), ("age", np.nan), ("site", "z")])
def test_rows_of_a_sample_that_differ(name, value, allow_missing):
    long = pd.concat([TABLE, TABLE, TABLE[4:5].assign(**{name: value})]).convert_dtypes()
    message = f"'S4', and their rows differ in '{name}'.*groupby.*formula="
    with pytest.raises(ValueError, match=message):
        learn(array(), long, allow_missing=allow_missing)
    coding, design = learn(array(), TABLE)
    with pytest.raises(ValueError, match=message):
        new(coding, array(), long, allow_missing=allow_missing)
    assert_array_equal(new(coding, array()[5:], long), design[5:])


def test_only_the_part_of_a_date_that_is_used_must_be_constant():
    long = pd.concat([TABLE.assign(t=DATES), TABLE.assign(t=DATES + pd.Timedelta(hours=1))])
    assert_array_equal(learn(array(), long, formula="~ t.year")[1][:, 0], DATES.year)
