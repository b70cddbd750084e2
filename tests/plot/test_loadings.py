import numpy as np
import pandas as pd
import pytest

from tests.plot.figures import assert_legible, plots

LONG = [f"a very long name for category number {i}" for i in range(40)]
HOURS = pd.date_range("2021-03-01", periods=100, freq="h")
WORDY = {"a": {"long_name": "distance from the inlet along the main channel", "units": "km"}}


@pytest.mark.parametrize(
    ("rank", "kind", "coords"),
    [
        (50, "auto", {"a": np.linspace(250, 450, 30)}),
        (6, "auto", {"a": 5}),
        (6, "auto", {"a": LONG, "b": HOURS, "c": 3, "d": 4, "e": ["u", "v"]}),
        (7, "auto", {"y": 112, "x": 92}),
        (7, "auto", {"a": np.linspace(2e-7, 9e-7, 9)}),
        (2, "auto", {"y": 5, "x": 300}),
        (2, "auto", {"y": 300, "x": 5}),
        (2, "image", {"a": LONG, "b": LONG}),
        (2, "image", {"a": [1], "b": HOURS}),
        (2, "contour", {"a": HOURS, "b": np.linspace(412_000, 413_000, 9)}),
        (2, "contour", {"a": np.linspace(0, 1e-3, 9), "b": pd.date_range("2001", periods=900)}),
    ],
)
def test_no_label_is_clipped_or_covered(rank, kind, coords):
    assert_legible(plots(rank, attrs=WORDY, **coords)[0].loadings(kind=kind))
