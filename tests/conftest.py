import os

import pytest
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
