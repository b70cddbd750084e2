import datetime as dt
import json
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from xsupcp.storage.json_values import check_ranges, decode, encode, storable_attrs

VALUES = [
    [None, True, 2**70, 0.1, "é", float("nan"), -float("inf"), 1 + 2j, b"\xff"],
    {"__type__": "tuple", "value": [1]},
    {(1, "a"): {2}, None: frozenset([3])},
    [range(1, 9, 2), Decimal("0.10"), Path("a/b")],
    [
        np.float32(0.1),
        np.bool_(True),
        np.str_("a"),
        np.timedelta64(3, "h"),
        np.datetime64("NaT", "s"),
    ],
    np.arange(6, dtype="u1").reshape(2, 3),
    np.array([(1, 2), None], dtype=object),
    [dt.date(2020, 1, 2), dt.time(3, 4), dt.timedelta(-1, 2, 3)],
    dt.datetime(2020, 10, 25, 2, 30, tzinfo=ZoneInfo("Europe/Paris"), fold=1),
    [pd.NA, pd.NaT, pd.Timedelta(1), pd.Period("2020Q1"), pd.Interval(0.5, 1, "left")],
    [pd.Timestamp("2020-01-01 00:00:00.000000001+02:00"), pd.Timestamp("2020", tz="UTC")],
    pd.array([1, None], dtype="Int16"),
    pd.Categorical.from_codes([1, -1], pd.interval_range(0, 2), ordered=True),
]


@pytest.mark.parametrize("value", VALUES)
def test_values_come_back_with_their_types(value):
    assert repr(decode(json.loads(json.dumps(encode(value), allow_nan=False)))) == repr(value)


def circular():
    items = []
    items.append(items)
    return items


def test_an_unknown_type_is_refused_as_a_label():
    for label, name in ((slice(1), "slice"), (np.longdouble(1), "dtype")):
        with pytest.raises(TypeError, match=name):
            encode(label)


@pytest.mark.parametrize(
    "value",
    [
        slice(1),
        np.longdouble(1),
        pd.MultiIndex.from_tuples([(1, 2)]),
        circular(),
        {1: range(10**6)},  # Loading would refuse it.
    ],
)
def test_an_attribute_that_would_not_come_back_is_text(value):
    with pytest.warns(UserWarning, match="'window'") as caught:
        assert storable_attrs({"window": value, "n": 1}) == {"window": str(value), "n": 1}
    assert caught[0].filename == __file__


def test_a_range_cannot_be_built_from_a_long_one():
    long = encode(range(10**12))
    check_ranges({"attrs": {"a": long}})
    with pytest.raises(TypeError):
        check_ranges({"attrs": {"a": {"__type__": "range", "value": long}}})
