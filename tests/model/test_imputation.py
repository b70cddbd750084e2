"""Imputation from a sample's nearby visits."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsupcp
from tests.fixtures.models import visits
from tests.reference import Counted

DAYS = np.arange(0, 60, 2)


def study(memory=1.0, n=30):
    """The whole of a study, and the quarter of its visits that took place."""
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(np.exp(-np.abs(DAYS[:, None] - DAYS) / 20))
    values = rng.normal(size=(n, 1, 1)) * np.sin(DAYS / 20)[:, None] * np.linspace(1, 3, 6)
    values += memory * root @ rng.normal(size=values.shape) + rng.normal(0, 0.3, values.shape)
    whole = xr.DataArray(values, {"id": np.arange(n), "day": DAYS, "lab": list("abcdef")})
    return whole, whole.where(rng.random((n, len(DAYS), 1)) < np.full(6, 0.25))


def fit(da, **options):
    return da.supcp.fit(None, "id", 1, smooth="day", n_starts=1, tol=1e-5, **options)


WHOLE, SEEN = study()
MODEL = fit(SEEN)


def test_nearby_visits_beat_the_components_and_straight_lines():
    lines = SEEN.interpolate_na("day")
    guesses = MODEL.impute(SEEN), lines, MODEL.impute(SEEN, residuals=False)
    ours, *others = (((each - WHOLE) ** 2).where(lines.notnull()).mean() for each in guesses)
    assert ours < 0.95 * min(others)
    xr.testing.assert_equal(guesses[0].where(SEEN.notnull()), SEEN)
    xr.testing.assert_allclose(guesses[2], SEEN.fillna(MODEL.reconstruct(SEEN)))


def test_residuals_without_memory_add_nothing():
    seen = study(memory=0)[1]
    model = fit(seen)
    xr.testing.assert_identical(
        model.impute(seen, residuals=True), model.impute(seen, residuals=False)
    )


@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_new_subject_on_new_days_gets_the_conditional_mean(is_weighted):
    model = fit(SEEN, weights=1 + SEEN.day / 10, noise="lab") if is_weighted else MODEL
    days, has = np.array([31.5, 7.25, 12, 20.5, 41]), np.array([1, 1, 0, 0, 1], bool)
    new = WHOLE.sel(id=3, drop=True).interp(day=days).where(has[:, None]).sel(lab=["e", "b"])
    a, b, reach = model._record.fit.persistence
    kernel = a + b * np.exp(-np.abs(days[:, None] - days[has]) / (58 * reach))
    weights = 1 + is_weighted * days[has] / 10
    left = model.residuals(new).values[has]
    expected = kernel[~has] @ np.linalg.solve(kernel[has] + np.diag(weights.mean() / weights), left)
    assert_allclose(
        (model.impute(new) - model.impute(new, residuals=False))[~has], expected, atol=1e-9
    )


def test_orders_chunks_and_datasets_change_nothing():
    expected = MODEL.impute(SEEN)
    store = Counted(SEEN.transpose("lab", "day", "id")[:, ::-1], (4, 16, 20))
    lazy = MODEL.impute(store.da)
    assert (store.reads, lazy.chunks) == (1, store.da.chunks)
    assert_allclose(lazy.transpose(*SEEN.dims).sortby("day"), expected)
    ds = SEEN.to_dataset("lab")
    model = fit(ds, noise=False)
    assert_allclose(model.impute(ds.chunk(id=20)).to_dataarray().T, expected.transpose("day", ...))


@pytest.mark.parametrize("kind", ["dates", "none"])
def test_days_can_be_dates_or_have_no_labels(kind):
    dates = pd.Timestamp("2021-01-01") + pd.to_timedelta(DAYS, "D")
    da = SEEN.assign_coords(day=dates) if kind == "dates" else SEEN.drop_vars("day")
    assert_allclose(fit(da).impute(da), MODEL.impute(SEEN), atol=1e-3)


def test_saved_and_pickled_models_remember(tmp_path):
    MODEL.save(tmp_path / "model.nc")
    for model in (xsupcp.load(tmp_path / "model.nc"), pickle.loads(pickle.dumps(MODEL))):
        xr.testing.assert_identical(model.impute(SEEN), MODEL.impute(SEEN))


def test_an_older_model_imputes_as_it_did():
    model, ds = xsupcp.load(Path(__file__).parents[1] / "fixtures" / "visits-v3.nc"), visits()
    xr.testing.assert_identical(model.impute(ds), model.impute(ds, residuals=False))
    with pytest.raises(ValueError, match="saved without that"):
        model.impute(ds, residuals=True)


def test_refusals():
    with pytest.raises(ValueError, match="residuals must be 'auto', True or False, not 'all'"):
        MODEL.impute(SEEN, residuals="all")
    with pytest.raises(TypeError, match="residuals must be"):
        MODEL.impute(SEEN, residuals=None)
    with pytest.raises(ValueError, match="needs a continuous mode"):
        fit(WHOLE).impute(SEEN, residuals=True)


@pytest.mark.parametrize("shift", [0, 0.5])
def test_the_plot_of_a_sample_shows_what_is_imputed(shift):
    pytest.importorskip("matplotlib")
    new = SEEN.isel(id=[3]).dropna("day").assign_coords(id=[99])
    new = new.assign_coords(day=new.day + shift)
    whole = new.reindex(day=np.union1d(DAYS, new.day))
    points, curve, alone = MODEL.plot.sample(new).axes[1].lines
    is_missing = whole[0, :, 1].isnull().values
    assert_allclose(points.get_ydata(), new[0, :, 1])
    assert_allclose(curve.get_ydata()[is_missing], MODEL.impute(whole)[0, is_missing, 1])
    assert_allclose(alone.get_ydata(), MODEL.reconstruct(new)[0, :, 1])
