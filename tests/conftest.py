import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, settings

from tests import datasets

os.environ["MPLBACKEND"] = "Agg"

settings.register_profile(
    "repeatable", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")


def shared(da):
    """Tests share these arrays, so a write to one fails where it is made."""
    da.values.setflags(write=False)
    return da


@pytest.fixture(scope="session")
def amino():
    return shared(datasets.amino())


@pytest.fixture(scope="session")
def serology():
    return shared(datasets.serology())


@pytest.fixture(scope="session")
def faces():
    return shared(datasets.faces())


@pytest.fixture(scope="session")
def dorrit():
    return shared(datasets.dorrit())


@pytest.fixture(scope="session")
def kinetic():
    return shared(datasets.kinetic())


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
