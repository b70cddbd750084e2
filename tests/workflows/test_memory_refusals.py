"""Work that cannot fit in memory is refused before any read, with advice that can be followed."""

import numpy as np
import pytest

import xsupcp
from tests.reference import Counted, example
from xsupcp.blocks import machine
from xsupcp.workflows import runner

DA, DESIGN = example(2000, (40, 5))
MODEL = DA.supcp.fit(DESIGN, "sample", 2)
CALLS = {
    "Lower n\\.": lambda da: MODEL.bootstrap(da, n=10_000),
    "Lower n_permutations": lambda da: MODEL.test(da, n_permutations=100_000),
    "fewer splits": lambda da: da.supcp.split_half(DESIGN, "sample", 2, n_splits=500),
    "fewer folds": lambda da: da.supcp.select_rank(DESIGN, "sample", [1], cv="loo"),
    "lower n_starts": lambda da: da.supcp.fit(DESIGN, "sample", 2, n_starts=5000),
    "Pass chunks": lambda da: xsupcp.simulate((10_000, 30, 30)),
}


@pytest.fixture
def small_machine(monkeypatch):
    for module in (machine, runner):
        monkeypatch.setattr(module, "machine_memory", lambda: 5e6)


@pytest.mark.usefixtures("small_machine")
@pytest.mark.parametrize("advice", CALLS)
def test_a_count_that_cannot_fit_is_refused_at_once(advice):
    counted = Counted(DA, (500, -1, -1))
    with pytest.raises(MemoryError, match=advice) as caught:
        CALLS[advice](counted.da)
    assert counted.count == 0
    assert "memory_limit" not in str(caught.value)


def test_a_dataset_is_told_of_the_noise_that_it_has_by_default():
    ds = example(36, (2, 20, 20))[0].assign_coords(m0=["u", "v"]).to_dataset("m0")
    with pytest.raises(MemoryError, match="Raise memory_limit, or pass noise=None"):
        ds.supcp.fit(None, "sample", 1, memory_limit="200kB")
    assert np.isfinite(
        ds.supcp.fit(None, "sample", 1, memory_limit="200kB", noise=None).scores
    ).all()


def test_without_a_rank_the_advice_is_to_pass_one():
    with pytest.raises(MemoryError, match="pass a rank"):
        DA.supcp.fit(DESIGN, "sample", memory_limit="100kB")
