"""Samples that do not share their grid."""

import numpy as np
import pytest
import xarray as xr

import xsupcp
from tests.core.methods.test_missing_cells import hide
from tests.reference import Counted, example

DA, _ = example(24, (8, 5), q=0)
OPTIONS = {"sample_dim": "sample", "rank": 0}


def two_grids(dim):
    return xr.concat(
        [DA[:12], DA[12:].assign_coords({dim: DA[dim] + 0.03})], "sample", join="outer"
    )


@pytest.mark.parametrize("chunks", [None, (5, 3, 2)])
@pytest.mark.parametrize("dim", ["m0", "m1"])
def test_groups_that_share_no_position(dim, chunks):
    da = two_grids(dim) if chunks is None else Counted(two_grids(dim), chunks).da
    with pytest.warns(xsupcp.InputWarning, match=f"2 groups .* along '{dim}'.*one grid") as caught:
        da.supcp.fit(**OPTIONS)
    assert len(caught) == 1


def test_rank_selection_warns_too():
    with pytest.warns(xsupcp.InputWarning, match="along 'm0'"):
        two_grids("m0").supcp.select_rank(None, "sample", [0])


@pytest.mark.parametrize(("spread", "message"), [(1000, "only one sample"), (9, "its mean fits")])
def test_visits_on_days_of_their_own(spread, message):
    rng = np.random.default_rng(0)
    days = [1000 * np.arange(8) + rng.integers(spread, size=8) for _ in range(24)]
    parts = [sample.assign_coords(m0=own) for sample, own in zip(DA, days, strict=True)]
    with pytest.warns(xsupcp.InputWarning, match=f"{message}.*one grid along 'm0'"):
        xr.concat(parts, "sample", join="outer").supcp.fit(**OPTIONS)


def test_cells_in_separate_blocks():
    with pytest.warns(xsupcp.InputWarning, match="2 blocks .* 'm0', 'm1'"):
        DA.where((DA["m0"] < 7) == (DA["m1"] < 5)).supcp.fit(**OPTIONS)


def test_ordinary_gaps_give_no_warning():
    da = hide(DA, "common", "scattered", "visits", "wavelength", "sample", share=0.3)
    assert da.supcp.fit(**OPTIONS).mean.isnull().any()
    overlapping = xr.concat([DA[:12, :5], DA[12:, 3:]], "sample", join="outer")
    assert overlapping.supcp.fit(**OPTIONS).mean.notnull().all()
