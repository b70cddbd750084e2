"""Dates and durations as elapsed days, and their parts by xarray's virtual names."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xsupcp
from tests.covariates.designs import AGE, DATES, DAYS, IDS, SITE, N, alone, array, learn, new
from xsupcp.covariates.coding import Coding
from xsupcp.labels.times import DATE_PARTS, coordinate

WAITS = pd.to_timedelta(DAYS, "D")
NAIVE = {
    **{unit: DATES.to_numpy().astype(f"M8[{unit}]") for unit in ("D", "s", "ms", "us", "ns")},
    "date": DATES.date,
    "datetime": DATES.to_pydatetime(),
    "period": DATES.to_period("D"),
    "cftime": xr.date_range("2020-01-15", periods=31 * N, use_cftime=True).to_numpy()[DAYS],
}
KINDS = NAIVE | {
    "zoned": DATES.tz_localize("Asia/Tokyo"),
    "offset": DATES.tz_localize("-03:30"),
    "360_day": xr.date_range("2020-01-15", periods=31 * N, calendar="360_day").to_numpy()[DAYS],
    "duration": WAITS,
    "hours": WAITS.to_numpy().astype("m8[h]"),
    "timedelta": WAITS.to_pytimedelta(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_times_are_days(kind):
    da, table = array(t=KINDS[kind]), pd.DataFrame({"t": KINDS[kind]}, IDS)
    for covariates in ("t", "~ t", table[::-1], {"t": KINDS[kind]}, da.t):
        coding, design = learn(da, covariates)
        assert (coding.names, list(coding.term_columns)) == (("t[days]",), ["t"])
        assert_array_equal(design[:, 0], DAYS)
        assert_array_equal(new(coding, da[5:9], table)[:, 0], DAYS[5:9])
        assert_array_equal(alone(coding, {"t": KINDS[kind][3]}), [[DAYS[3]]])
        assert_array_equal(alone(coding, da[3:5])[:, 0], DAYS[3:5])


@pytest.mark.parametrize("kind", ["us", "date", "zoned", "timedelta"])
def test_times_of_other_libraries(kind):
    arrow = pa.table({"subject": list(IDS), "t": pa.array(pd.Series(KINDS[kind]))})
    polars = pl.from_arrow(arrow)
    for table in (arrow, polars, arrow.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_array_equal(learn(array(), table)[1][:, 0], DAYS)


@pytest.mark.parametrize("kind", NAIVE)
def test_new_dates_may_be_of_another_type(kind):
    coding, _ = learn(array(t=NAIVE[kind]), "t")
    for values in [*NAIVE.values(), list(DATES.strftime("%Y-%m-%d"))]:
        assert_array_equal(alone(coding, {"t": values})[:, 0], DAYS)


@settings(max_examples=30)
@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=N, max_size=N, unique=True),
    st.sampled_from(["s", "ms", "us", "ns"]),
    st.sampled_from(["s", "ms", "us", "ns"]),
    st.sampled_from(["UTC", "Europe/Berlin", "America/St_Johns"]),
)
def test_days_depend_on_neither_resolution_nor_zone(seconds, unit, other, zone):
    times = pd.to_datetime(seconds, unit="s", utc=True)
    coding, design = learn(array(), {"t": times.as_unit(unit).tz_convert(zone).array})
    assert_allclose(design[:, 0], (np.array(seconds) - min(seconds)) / 86400)
    assert_array_equal(new(coding, array(), {"t": times.as_unit(other).array}), design)


@pytest.mark.parametrize(
    ("kind", "value", "days"),
    [
        ("ns", "2020-01-14T12:00", -0.5),
        ("ns", np.datetime64("2020-03"), 46),
        ("ns", np.datetime64("2420-01-15"), 146097),
        ("zoned", "2020-01-16", 1),
        ("zoned", "2020-01-15T03:00Z", 0.5),
        ("offset", dt.date(2020, 1, 16), 1),
        ("360_day", "2020-02-30", 45),
        ("duration", "36h", 1.5),
    ],
)
def test_one_value(kind, value, days):
    for covariates in ("t", "~ t"):
        assert alone(learn(array(t=KINDS[kind]), covariates)[0], {"t": value}) == days


@pytest.mark.parametrize(
    ("kind", "value", "message"),
    [
        ("ns", 12.0, "'t' must hold dates.*12.0"),
        ("ns", "01/02/2021", "like '2021-03-01'"),
        ("ns", "2021-02-30", "'t' cannot be read"),
        ("ns", pd.Timedelta(days=1), "now holds durations"),
        ("ns", pd.Timestamp("2021", tz="UTC"), "has a time zone.*tz_localize"),
        ("ns", [pd.Timestamp("2021"), pd.Timestamp("2021", tz="UTC")], "of one kind"),
        ("ns", pd.NaT, "'t' is missing"),
        ("360_day", np.datetime64("2021-01-01"), "360_day.*convert_calendar"),
        ("360_day", "2021-01-31", "360_day.*Correct the text"),
        ("duration", "5", "'t' must hold dates or durations"),
    ],
)
def test_values_that_could_be_misread(kind, value, message):
    coding, _ = learn(array(t=KINDS[kind]), "t")
    with pytest.raises((TypeError, ValueError), match=message):
        alone(coding, {"t": value})


def test_an_hour_that_comes_twice():
    coding, _ = learn(array(t=DATES.tz_localize("Europe/Berlin")), "t")
    with pytest.raises(ValueError, match=r"02:30.*tz_localize"):
        alone(coding, {"t": "2021-10-31 02:30"})


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("~ I(t / 365.25)", [DAYS / 365.25]),
        ("~ t * age", [DAYS, AGE, DAYS * AGE]),
        ("~ center(t)", [DAYS - DAYS.mean()]),
        ("~ I(t >= '2020-02-15')", [DAYS >= 31]),
        ("~ I(t - '2020-01-01')", [DAYS + 14]),
        ("~ I(t - born)", [np.round(AGE * 365)]),
        ("~ np.sin(t.dayofyear / 58) + t.year", [np.sin(DATES.day_of_year / 58), DATES.year]),
        ("~ I(t.season == 'DJF')", [DATES.month.isin([12, 1, 2])]),
    ],
)
def test_dates_in_formulas(formula, expected):
    da = array(t=DATES, age=AGE, born=DATES - pd.to_timedelta(np.round(AGE * 365), "D"))
    coding, design = learn(da, formula)
    assert_allclose(design, np.column_stack(expected))
    assert_allclose(new(coding, da[4:7]), design[4:7])


def test_a_date_left_out_is_at_its_mean():
    coding, _ = learn(array(t=DATES, age=AGE), "~ t * age")
    assert_allclose(alone(coding, {"age": 2}), [[DAYS.mean(), 2, 2 * DAYS.mean()]])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ I(t > 2020)", "compares a date with a number"),
        ("~ I(t - zoned)", "'t', 'zoned' are in one expression"),
        ("~ age.month", "'age' must hold dates"),
        ("~ t.days", "has no 'days'"),
        ("t.seasn", "parts of a date are year, season"),
    ],
)
def test_refused_uses_of_dates(formula, message):
    with pytest.raises((TypeError, ValueError), match=message):
        learn(array(t=DATES, age=AGE, zoned=KINDS["zoned"]), formula)


def test_declared_categories_stay_categories():
    dates = DATES[np.arange(N) % 2]
    coding, design = learn(array(t=dates.as_unit("ns")), "~ C(t)")
    assert coding.names == (f"t[{dates.max()}]",)
    assert "clock" not in str(coding.to_json())
    assert_array_equal(new(coding, array(t=dates.as_unit("s"))), design)


def test_a_coding_without_dates_has_no_new_field():
    stored = learn(array(age=AGE), "age")[0].to_json()
    assert stored["terms"] == [{"name": "age", "levels": None, "has_reference": True}]


@pytest.mark.parametrize(
    "edit",
    [
        {"unit": "years"},
        {"origin": "2020"},
        {"origin": 10**30},
        {"calendar": "mayan"},
        {"calendar": None},
        {"zone": "dateutil/../zone"},
    ],
)
def test_an_edited_clock_is_refused(edit):
    plain, formula = (learn(array(t=DATES), each)[0].to_json() for each in ("t", "~ t"))
    plain["terms"][0]["clock"] |= edit
    formula["formula"]["factors"][0]["clocks"]["t"] |= edit
    for stored in (plain, formula):
        with pytest.raises(ValueError, match="coding of dates"):
            Coding.from_json(stored)


@pytest.mark.parametrize("center", [True, False])
def test_a_saved_model_predicts_for_a_date(center, tmp_path):
    da = array(t=DATES, days=DAYS, season=xr.DataArray(DATES).dt.season.values)
    da.supcp.fit(["t", "t.season"], rank=1, center=center).save(tmp_path / "model.zarr")
    model = xsupcp.load(tmp_path / "model.zarr")
    numeric = da.supcp.fit(["days", "season"], rank=1, center=center)
    assert_allclose(model.coefficients.sel(covariate="t[days]"), numeric.coefficients[0])
    expected = numeric.predict({"days": 46, "season": "MAM"})
    for covariates in ({"t": "2020-03-01"}, {"t": np.datetime64("2020-03-01"), "t.season": "MAM"}):
        assert_allclose(model.predict(covariates), expected)
    assert_allclose(model.transform(da[3]), numeric.transform(da[3]))


@pytest.mark.parametrize("part", DATE_PARTS)
def test_parts_are_those_of_xarray(part):
    da = array(t=WAITS * 1.01 if part in ("days", "seconds") else DATES + WAITS / 100)
    assert_array_equal(coordinate(da, f"t.{part}", "groups"), da[f"t.{part}"])


@pytest.mark.parametrize("kind", ["ns", "date", "period", "cftime", "zoned"])
def test_parts_of_the_sample_dimension(kind):
    da = array().rename(subject="time").assign_coords(time=KINDS[kind])
    model = da.supcp.fit(["time.season", "time.day"], rank=1)
    coding, season = model._record.coding, DATES.month % 12 // 3
    expected = np.column_stack([season == 2, season == 1, season == 3, DATES.day])
    assert coding.names == ("time.season[JJA]", "time.season[MAM]", "time.season[SON]", "time.day")
    assert_array_equal(model._record.design, expected)
    table = pd.DataFrame(index=da.indexes["time"])
    for covariates in (da, da.time, da.to_dataset(name="v"), table, table.reset_index()):
        assert_allclose(model.predict(covariates), model.predict(da))
        assert_array_equal(alone(coding, {"time": KINDS[kind]}), expected)
    if kind != "zoned":
        assert_array_equal(new(coding, da[2].expand_dims("one"), dims=("one",)), expected[2:3])


@pytest.mark.parametrize("covariates", ["t", "t.day", "~ t.day"])
def test_a_date_that_lost_its_zone_is_not_misread(covariates):
    da = array(t=KINDS["zoned"])
    model = da.supcp.fit(covariates, rank=1)
    with pytest.raises(TypeError, match="select with a list"):
        model.predict({"t": KINDS["zoned"][2].to_datetime64()})
    assert_allclose(model.predict(da[[2]]), model.predict(da)[[2]])


def test_parts_are_read_in_the_zone_and_calendar_of_the_fit():
    coding, design = learn(array(t=KINDS["zoned"]), "t.day")
    assert_array_equal(new(coding, array(t=KINDS["zoned"].tz_convert("UTC"))), design)
    coding, _ = learn(array(t=KINDS["360_day"]), "t.dayofyear")
    assert alone(coding, {"t": "2021-03-01"}) == 61


def test_a_missing_date_has_no_season():
    da = array(t=DATES.where(np.arange(N) != 2), site=SITE)
    with pytest.raises(ValueError, match=r"'t.season' is missing.*'S2'"):
        learn(da, "t.season")
