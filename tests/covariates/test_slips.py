"""Messages name the cause, and their advice works."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xsupcp import InputWarning
from xsupcp.inputs import prepare, prepare_covariates, prepare_new

N = 24
AGE = np.round(np.random.default_rng(0).uniform(20, 80, N), 1)


@pytest.fixture
def da():
    coords = {"subject": [f"S{i}" for i in range(N)], "age": ("subject", AGE)}
    return xr.DataArray(np.zeros((N, 3, 2)), coords, ("subject", "x", "y"))


def with_column(da, values, formula="when"):
    return prepare(da.assign_coords(when=("subject", list(values))), formula, None)


def follow(message, values, da):
    recipe = re.search(r"convert it: (.*?\))\.", str(message))[1]
    return with_column(da, eval(recipe, {"pd": pd, "values": pd.Series(values)})).design[:, 0]


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%Y-%m-%dT%H:%M:%SZ"],
)
def test_dates_as_text(da, form):
    def text(days):
        return (pd.Timestamp("2023-01-13") + pd.to_timedelta(days, "D")).strftime(form)

    days = np.arange(N) * 7
    with pytest.raises(ValueError, match="'when' seems to hold dates") as refused:
        with_column(da, text(days))
    assert_allclose(follow(refused.value, text(days), da), days)

    days = np.arange(N) // 6 * 45
    with pytest.warns(InputWarning, match="dates as text.*each date is a category") as warned:
        assert with_column(da, text(days)).design.shape == (N, 3)
    assert_allclose(follow(warned[0].message, text(days), da), days)
    assert with_column(da, text(days), "~ C(when)").design.shape == (N, 3)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01.02.2023", "03.02.2023"], r"'%d.%m.%Y'.*month comes first, use format='%m.%d.%Y'"),
        (["20230113", "20230214"], "dates as text.*'%Y%m%d'"),
        (["13.01.2023", "14.01.2023", "soon"], "dates as text.*First correct 'soon'"),
    ],
)
def test_dates_that_look_like_numbers(da, values, message):
    with pytest.raises(ValueError, match=message):
        with_column(da, values * (N // len(values)))


@pytest.mark.parametrize("formula", ["when", "~ when", "~ C(when)"])
@pytest.mark.parametrize(
    ("usual", "odd"),
    [("north", "north."), ("non-smoker", "nonsmoker"), ("St Louis", "St. Louis"), ("M", "'M'")],
)
def test_a_level_with_stray_punctuation(da, usual, odd, formula):
    with pytest.warns(InputWarning, match=re.escape(f"{odd!r} (1) beside {usual!r} (11)")):
        assert with_column(da, [odd, "z", *[usual, "z"] * 11], formula).design.shape == (N, 2)


@pytest.mark.parametrize(
    "levels",
    [
        ["A+", "A-", "A"],
        ["A", "A-", "A*"],
        ["1.5 mg", "15 mg", ".15 mg"],
        ["day -1", "day 1"],
        ["HER2", "HER2+", "HER2-"],
        ["Apoe", "Apoe-/-"],
        ["C", "C#", "C++"],
        ["<5 y", ">5 y", "5 y"],
        ["1-2 d", "12 d"],
        ["March", "May"],
    ],
)
def test_punctuation_that_means_something(da, levels):
    assert with_column(da, levels * (N // len(levels))).design.shape == (N, len(levels) - 1)


@pytest.mark.parametrize("sample_dim", ["subject", None])
@pytest.mark.parametrize(
    ("covariates", "error", "message"),
    [
        ("table.csv", ValueError, "looks like a file.*read_csv"),
        ("~/data/table.xlsx", ValueError, "looks like a file.*read_excel"),
        (Path("table.parquet"), TypeError, "looks like a file.*read_parquet"),
        (io.StringIO("age\n1"), TypeError, "looks like a file"),
        ("age + I(age**2)", ValueError, r"'~ age \+ I\(age\*\*2\)'"),
        (["age", "np.log(age)"], ValueError, r"'~ age \+ np.log\(age\)'"),
        ("age, subject", ValueError, r"as a list: \['age', 'subject'\]"),
        ("agee", ValueError, "not a coordinate.*Correct the name"),
    ],
)
def test_text_that_names_no_coordinate(da, covariates, sample_dim, error, message):
    with pytest.raises(error, match=message):
        prepare(da, covariates, sample_dim)


@pytest.mark.parametrize("sample_dim", ["subject", None])
@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.parametrize(
    ("header", "message", "options"),
    [
        ("code,age", "'code'.*rename it to 'subject'", {"names": ["subject", "age"], "header": 0}),
        ("My study,\nsubject,age", "title such as 'My study'.*header=1", {"header": 1}),
        ("My study\nsubject,age", "title such as 'My study'.*header=1", {"header": 1}),
        ("My study,\n\n2023,\nsubject,age", "header=2", {"header": 2}),
        ("subject,age\n,years", r"units, such as 'years'.*skiprows=\[1\]", {"skiprows": [1]}),
        ("subject,age\nID,(y)", r"units.*skiprows=\[1\]", {"skiprows": [1]}),
    ],
)
def test_files_read_amiss(da, header, message, options, numbered, sample_dim):
    da = da.assign_coords(subject=100 + np.arange(N)) if numbered else da
    text = f"{header}\n{da.age.to_series()[::-1].to_csv(header=False)}"
    with pytest.raises(ValueError, match=message):
        prepare(da, pd.read_csv(io.StringIO(text)), sample_dim)
    mended = prepare(da, pd.read_csv(io.StringIO(text), **options), sample_dim)
    assert_array_equal(mended.design[:, 0], AGE)


def test_new_data_gets_the_same_messages(da):
    inputs, table = prepare(da, "age", None), da.age.to_series().reset_index()
    with pytest.raises(ValueError, match=r"'code'.*rename it to 'subject'"):
        prepare_new(inputs.layout, inputs.coding, da, table.rename(columns={"subject": "code"}))
    titled = pd.read_csv(io.StringIO("My study,\n" + table.to_csv(index=False)))
    for covariates, message in [(titled, "header=1"), ("table.csv", "read_csv")]:
        with pytest.raises(ValueError, match=message):
            prepare_covariates(inputs.layout, inputs.coding, covariates, None)


def test_a_first_sample_without_a_value_is_no_row_of_units(da):
    table = pd.DataFrame({"subject": da.subject, "age": ["unknown", *map(str, AGE[1:])]})
    with pytest.raises(ValueError, match=r"^The covariate 'age' seems to hold numbers as text"):
        prepare(da, table, None)


def test_a_level_named_like_the_dimension_is_no_header(da):
    table = pd.DataFrame({"code": da.subject, "kind": ["subject", "blank"] * (N // 2)})
    with pytest.raises(ValueError, match=r"^The column 'code'"):
        prepare(da, table, "subject")


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, dict])
def test_shuffled_labels_under_another_name(da, make):
    table = make({"code": np.arange(N)[::-1], "age": AGE})
    with pytest.warns(InputWarning, match="'code'.*rename it to 'subject'"):
        prepare(da.assign_coords(subject=np.arange(N)), table, "subject")
