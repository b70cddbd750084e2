import numpy as np
import pandas as pd
import pytest
import xarray as xr


@pytest.fixture
def da():
    """Eight samples along the middle dimension, with coordinates of every kind."""
    rng = np.random.default_rng(0)
    return xr.DataArray(
        rng.normal(size=(4, 8, 3)),
        dims=("emission", "individual", "time"),
        coords={
            "emission": ("emission", [300.0, 310, 320, 330], {"units": "nm"}),
            "individual": list("hgfedcba"),
            "time": np.array(["2020-01-01", "2020-01-02", "2020-01-04"], "M8[ns]"),
            "age": ("individual", [30.0, 41, 25, 67, 52, 38, 49, 71], {"units": "years"}),
            "site": ("individual", list("bacabcab")),
            "gain": (("emission", "time"), rng.uniform(size=(4, 3))),
            "exposure": (("individual", "time"), rng.uniform(size=(8, 3))),
            "instrument": "F-7000",
        },
        name="intensity",
        attrs={"units": "counts"},
    )


@pytest.fixture
def frame(da):
    return pd.DataFrame({"age": da.age.values, "site": da.site.values}, da.indexes["individual"])


@pytest.fixture
def design(da):
    """Of age and site, centred coding."""
    return np.column_stack([da.age, da.site == "b", da.site == "c"])
