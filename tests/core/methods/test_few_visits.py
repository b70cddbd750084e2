"""Curves stay bounded where visits are few."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.reference import dense
from xsupcp.core.algebra.splines import Splines, interpolate


def course(days):
    return np.sin(np.asarray(days, float) / 12)[:, None] * [1, 2, 3]


def study():
    rng, days = np.random.default_rng(0), np.arange(40.0)
    truth = rng.normal(size=(30, 1, 1)) * course(days) + days[:, None] / 10
    values = truth + rng.normal(0, 0.1, truth.shape) + rng.choice([0, *[np.nan] * 5], (30, 40, 1))
    return xr.DataArray(values, {"day": days}, ("sample", "day", "lab")), truth


def fit(da, rank=1, **options):
    return da.supcp.fit(None, "sample", rank, smooth="day", n_starts=1, tol=1e-5, **options)


DA, TRUTH = study()
ERROR = np.std(fit(DA).reconstruct() - TRUTH)


@pytest.mark.filterwarnings("ignore:.*far from all other visits")
@pytest.mark.parametrize("day", [-500, 70, 1e6])
def test_a_stray_visit_spoils_nothing(day):
    da = DA.reindex(day=[*DA.day.values, day])
    da[0, -1] = TRUTH[0, 20]
    model = fit(da)
    assert np.std(model.reconstruct()[:, :-1] - TRUTH) < 1.1 * ERROR
    between = model.predict({}, at={"day": np.linspace(20, day, 50)})
    assert abs(between).max() < abs(da).max()
    assert model.log_likelihood == pytest.approx(dense(model, da, np.empty((30, 0)))[0].sum())
    assert np.diff(model.history).min(initial=0) >= 0


def test_a_variable_that_stops_early_is_not_carried_far_out():
    da = DA.copy()
    da[:, :, 0] = np.nan
    da[0, 0, 0], da[1, 1, 0] = -2, 2
    assert abs(fit(da).mean).max() < 3 * abs(da).max()


def test_loadings_that_soar_are_made_stiffer():
    """Most samples have one visit, and much of what varies is not of low rank."""
    rng, values = np.random.default_rng(2), np.full((50, 30, 30), np.nan)
    lasting, passing = rng.normal(size=(2, 8, 30))
    for own in values:
        days = rng.gamma(4, 3, rng.choice([1, 1, 2])).astype(int).clip(max=29)
        own[days] = rng.normal(size=8) @ lasting + rng.normal(size=(len(days), 8)) @ passing
    da = xr.DataArray(values, {"day": np.arange(30)}, DA.dims)
    model = fit(da, 2, ridge=0)
    assert model._record.fit.continuous.n_functions <= 8
    assert abs(model.impute(da)).max() < 2 * abs(da).max()
    assert model.log_likelihood == pytest.approx(dense(model, da, np.empty((50, 0)))[0].sum())


def test_one_sample_that_is_followed_for_longer_is_thin():
    axis, visited = np.arange(60.0), np.r_[np.tile(np.arange(30), 20), np.arange(30, 60)]
    splines = Splines.on(axis, visited, np.r_[np.arange(20).repeat(30), np.zeros(30)])
    loadings = splines.basis @ splines.ties
    assert_allclose(np.ptp(loadings[35:], axis=0), 0, atol=1e-12)
    assert_allclose(splines.basis.sum(axis=1), 1)


@pytest.mark.parametrize("days", [[0, 1, 2, 500], [0, 1, 400, 500], [0, 1, 2, 3, 50, 97, 98, 99]])
def test_few_days_and_thin_gaps_keep_four_splines_at_each(days):
    axis = np.array(days, float)
    splines = Splines.on(axis, np.arange(len(axis)).repeat(np.where(axis % 50 + (axis < 1), 30, 1)))
    products = splines.basis[:, :, None] * splines.basis[:, None]
    assert_allclose(splines.pairs(np.arange(len(axis))).toarray(), products.reshape(len(axis), -1))


def test_stiffer_loadings_end_in_a_line_and_a_constant_and_are_recognised():
    axis = np.sort(np.random.default_rng(0).random(100))
    splines = Splines.on(axis, np.arange(100))
    for values, count in ((np.sin(9 * axis), 30), (2 - axis, 2), (0 * axis + 3, 1)):
        assert splines.stiffest_for(values[:, None]).ties.shape[1] == count


def test_a_wide_gap_is_crossed_in_a_straight_line():
    axis = np.r_[np.arange(10.0), 109]
    values = np.r_[np.arange(10.0) ** 2, 31][:, None]
    assert_allclose(interpolate(axis, values, np.array([59, 119])), [[56], [26]])
