"""What the halves are made of, how many there are, and what is said of a doubt."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import xsupcp
from tests.rank.test_auto_rank import DA, DESIGN
from tests.reference import Counted, example
from xsupcp.core.reads import subsample
from xsupcp.rank import cross_validation, halves
from xsupcp.running import piloting


def drifting(memory):
    """Each cell drifts on its own, so there is no pattern to find."""
    steps = np.random.default_rng(0).standard_normal((700, 30))
    coords = {"time": pd.date_range("2020", periods=300, freq="h")}
    return xr.DataArray(lfilter([1], [1, -memory], steps, axis=0)[400:], coords, ("time", "cell"))


def test_patterns_of_slow_noise_do_not_replicate_unremarked():
    with pytest.warns(xsupcp.RankWarning):
        model = drifting(0.98).supcp.fit(None, "time")
    assert "halves of blocks of time" in repr(model)
    assert (
        drifting(0.98)
        .supcp.select_rank(None, "time", [2], criterion="replication", serial=False)
        .replication.median()
        > 0.9
    )


@pytest.mark.parametrize(("memory", "n_changes"), [(0.8, range(1, 8)), (0, range(50, 300))])
def test_halves_keep_neighbours_together_only_if_they_are_correlated(memory, n_changes):
    da = drifting(memory)
    first = da.supcp.split_half(None, "time", 1).models[0].scores["time"]
    assert np.count_nonzero(np.diff(da["time"].isin(first))) in n_changes


def test_folds_of_a_correlated_series_are_contiguous():
    da = drifting(0.8).assign_coords(fifth=("time", np.arange(300) // 60))
    ours, expected = (da.supcp.select_rank(None, "time", [1], cv=cv) for cv in (None, "fifth"))
    xr.testing.assert_allclose(ours.log_likelihood, expected.log_likelihood)


def test_splits_go_on_while_in_doubt_and_both_ranks_are_named(monkeypatch):
    def compare(self, rank, start, stop, ridge=None):
        found = real(self, rank, start, stop, ridge)
        if rank == 3:  # Just under half of its splits pass.
            found.congruence[:] = np.where(np.arange(start, stop) % 2, 0.91, 0.89)[:, None]
        return found

    real = halves.RandomHalves._compare
    monkeypatch.setattr(halves.RandomHalves, "_compare", compare)
    monkeypatch.setattr(halves, "ALWAYS_TRIED", 4)
    choice = DA.supcp.select_rank(DESIGN, "sample", criterion="replication")
    assert choice.replication.sel(rank=3).count() == 45
    assert choice.replication.sel(rank=4).count() == 3
    assert f"a close call between ranks {choice.rank} and 3" in choice.note


def test_halves_of_a_store_draw_on_all_samples_and_share_their_read_with_the_fit(monkeypatch):
    monkeypatch.setattr(piloting, "FEWEST_VALUES", 1)
    monkeypatch.setattr(subsample, "MOST_VALUES", 1 << 16)
    da, design = example(1500, (30, 26), rank=2, noise=0.0)
    noise = np.random.default_rng(0).standard_normal(da.shape) * np.geomspace(0.02, 0.2, 26)
    store = Counted(da + noise, (50, -1, -1))
    model = store.da.supcp.fit(design, "sample")
    assert model.rank == 2
    assert "samples" not in model.rank_selection.note
    assert store.reads < 3


def test_uneven_noise_among_missed_visits_needs_no_cross_validation(monkeypatch):
    da, design = example(60, (12, 4), rank=1, noise=0.0)
    rng = np.random.default_rng(0)
    da = da + rng.standard_normal(da.shape) * np.geomspace(0.02, 0.3, 12)[:, None]
    came = (rng.random((60, 1, 4)) < 0.3) | (np.arange(4) == rng.integers(4, size=(60, 1, 1)))
    monkeypatch.delattr(cross_validation, "_conclude")
    monkeypatch.setattr(halves, "ALWAYS_TRIED", 2)
    with warnings.catch_warnings(action="ignore", category=xsupcp.RankWarning):
        model = da.where(came).supcp.fit(design, "sample")
    assert model.rank_selection.criterion == "replication"
