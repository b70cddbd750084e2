"""The same instants have the same parts, whatever library their time zones come from."""

import datetime as dt
import io
import pickle
import time
from importlib.resources import files
from pathlib import Path
from zoneinfo import TZPATH, ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dateutil import tz
from numpy.testing import assert_array_equal

from tests.covariates.designs import N, alone, array, learn
from xsupcp import InputWarning
from xsupcp.covariates.coding import Coding
from xsupcp.labels.zones import is_zone_text, zone_from_text, zone_to_text

NAME = "America/New_York"
TRAINING = pd.date_range("2021-01-01", periods=N, freq="367h", tz="UTC")
# Other years, and the seconds on either side of both changes of one.
LATER = pd.DatetimeIndex(
    ["1955-10-01", "2030-07-01", "2024-03-10 07:00", "2024-11-03 06:00"], tz="UTC"
)
LATER = LATER.append(LATER - pd.Timedelta(seconds=1))


def zone_file():
    found = [path for folder in TZPATH if (path := Path(folder, NAME)).exists()]
    return io.BytesIO((found[0] if found else files("tzdata.zoneinfo") / NAME).read_bytes())


ZONES = {
    "zoneinfo": lambda: ZoneInfo(NAME),
    "file": lambda: ZoneInfo.from_file(zone_file()),
    "file with a key": lambda: ZoneInfo.from_file(zone_file(), key="local"),
    "dateutil": lambda: tz.gettz(NAME),
    "dateutil offset": lambda: tz.tzoffset("EST", -5 * 3600),
    "dateutil UTC": tz.tzutc,
    "pytz": lambda: pytest.importorskip("pytz").timezone(NAME),
    "pytz offset": lambda: pytest.importorskip("pytz").FixedOffset(-210),
    "offset named like a zone": lambda: dt.timezone(dt.timedelta(hours=1), "CET"),
    "offset with seconds": lambda: dt.timezone(dt.timedelta(seconds=3630)),
}


def hours(times):
    return pd.DataFrame({"t": times})


@pytest.mark.parametrize("kind", ZONES)
def test_parts_are_read_in_the_zone_of_the_fit(kind):
    zone = ZONES[kind]()
    coding, design = learn(array(), {"t": TRAINING.tz_convert(zone)}, formula="~ t.hour")
    assert_array_equal(design[:, 0], TRAINING.tz_convert(zone).hour)
    tokyo = hours(LATER.tz_convert("Asia/Tokyo"))
    mixed = [each.tz_convert(f"+0{k}:00") for k, each in enumerate(LATER)]
    for given in (
        hours(LATER),
        hours(LATER.tz_convert(zone)),
        pl.from_pandas(tokyo),
        pa.table(tokyo).to_pandas(types_mapper=pd.ArrowDtype),
        {"t": [each.to_pydatetime() for each in mixed]},
        {"t": [each.isoformat() for each in mixed]},
    ):
        assert_array_equal(alone(coding, given)[:, 0], LATER.tz_convert(zone).hour)
    assert alone(coding, {"t": "2022-07-01 09:30"}) == 9


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the local zone cannot be set")
def test_the_local_zone_is_that_of_the_machine_that_fitted():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", NAME)
        time.tzset()
        try:
            coding, _ = learn(array(t=TRAINING.tz_convert(tz.tzlocal())), "t.hour")
        finally:
            patch.undo()
            time.tzset()
    assert_array_equal(alone(coding, hours(LATER))[:, 0], LATER.tz_convert(NAME).hour)


def test_a_zone_without_a_name_survives_text_and_pickle():
    text = zone_to_text(ZONES["file"]())
    zone = pickle.loads(pickle.dumps(zone_from_text(text)))
    assert zone_to_text(zone) == text
    times = pd.DatetimeIndex(
        np.arange("1850", "2262", 2003, dtype="M8[h]").astype("M8[s]"), tz="UTC"
    )
    found, expected = (times.tz_convert(each).tz_localize(None) for each in (zone, ZoneInfo(NAME)))
    assert_array_equal(found, expected)


@pytest.mark.parametrize("text", ["offset 90000", "offset 0 9:60 5:0", "offset 0 9", "a/../b"])
def test_other_text_is_no_zone(text):
    assert not is_zone_text(text)


def test_an_older_model_says_that_it_lacks_the_zone():
    stored = learn(array(t=TRAINING), "t.hour")[0].to_json()
    stored["terms"][0]["part_of"]["zone"] = ""
    with pytest.warns(InputWarning, match="saved without the time zone of 't'"):
        assert_array_equal(alone(Coding.from_json(stored), hours(LATER))[:, 0], LATER.hour)
