"""Samples that are not exchangeable: series, unequal arms, and too few groups."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import xsupcp
from tests.inference.trials import A, B, by_visit, trial
from xsupcp.core.reads.features import Features
from xsupcp.inference.flips import Flips, Statistics
from xsupcp.inference.series import TimeSeries

MONTHS = pd.date_range("2000", periods=160, freq="MS")


def series(seed=0, memory=0.7, trend=0.0):
    rng, year = np.random.default_rng(seed), np.arange(160) / 12
    scores = lfilter([1], [1, -memory], rng.standard_normal(260))[100:] + trend * year
    values = 5 * scores[:, None, None] * np.outer(A[0], B[0]) + rng.standard_normal((160, 6, 5))
    return xr.DataArray(values, {"time": MONTHS, "year": ("time", year)}, ("time", "nm", "band"))


def units(model, da):
    found = model.summary()["unit"].item(), model.test(da, n_permutations=19)["unit"].item()
    return {*found, model.bootstrap(da, n=10).coefficients.attrs["unit"]}


def test_a_series_with_memory_has_the_errors_of_eight_blocks():
    da = series().assign_coords(block=("time", np.arange(160) // 20))
    model = da.supcp.fit("year", "time", 1)
    assert units(model, da) == {"blocks of time"}
    assert model.test(da)["scope"].item() == "components"
    expected = da.supcp.fit("year", "time", 1, groups="block").summary()
    xr.testing.assert_allclose(model.summary().drop_vars("unit"), expected.drop_vars("unit"))


def test_samples_stay_the_units_without_memory_or_when_asked():
    da = series(memory=0)
    assert units(da.supcp.fit("year", "time", 1), da) == {"sample"}
    assert units(series().supcp.fit("year", "time", 1, serial=False), series()) == {"sample"}


def test_null_p_values_of_a_series_are_uniform_and_a_trend_is_found():
    def p_values(da):
        model = da.supcp.fit("year", "time", 1, n_starts=1)
        return [each["p_value"].item() for each in (model.summary(), model.test(da, None, 99))]

    found = np.array([p_values(series(seed, 0.6)) for seed in range(30)])
    assert (np.mean(found <= 0.05, axis=0) <= 0.14).all()
    np.testing.assert_allclose(found.mean(axis=0), 0.5, atol=0.12)
    assert max(p_values(series(trend=0.6))) <= 0.02


def test_the_variance_of_a_contrast_is_that_of_a_dense_autoregression():
    contrasts = np.random.default_rng(0).standard_normal((3, 20))
    found = TimeSeries(np.arange(20)).variances(contrasts, np.array([0.0, 0.6]))
    for column, memory in zip(found.T, (0.0, 0.6), strict=True):
        expected = np.diag(contrasts @ toeplitz(memory ** np.arange(20)) @ contrasts.T)
        np.testing.assert_allclose(column, expected)


def test_drift_is_named_and_serial_allows_for_it(tmp_path):
    da = series().drop_vars("time").rename(time="run")
    model = da.supcp.fit("year", "run", 1)
    for call in (model.summary, partial(model.test, da), partial(model.bootstrap, da, n=10)):
        with pytest.warns(xsupcp.InferenceWarning, match="serial='run'"):
            call()
    da.supcp.fit("year", "run", 1, serial="run").save(tmp_path / "model.zarr")
    assert units(xsupcp.load(tmp_path / "model.zarr"), da) == {"blocks of run"}


def test_a_memory_too_long_for_the_series_is_named():
    with pytest.warns(xsupcp.InferenceWarning, match="too short for its memory"):
        series(1, memory=1.0).supcp.fit("year", "time", 1).summary()


def test_a_serial_that_is_no_order_is_refused():
    da = trial()
    for serial, message in [("hour", "hour"), ("nm", "does not lie along"), (True, "serial must")]:
        with pytest.raises((TypeError, ValueError), match=message):
            da.supcp.fit("age", "sample", 1, serial=serial)
    with pytest.raises(TypeError, match="numbers, dates or durations"):
        da.supcp.fit("age", "sample", 1, serial="patient")


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from(["samples", "groups", "series"]))
def test_the_order_of_samples_changes_no_result(seed, kind):
    da = trial(alike=0).drop_vars("sample").rename(sample="time")
    da = series() if kind == "series" else da.assign_coords(year=da["age"])
    options = {"groups": "patient" if kind == "groups" else None, "tol": 1e-12}

    def results(da):
        model = da.supcp.fit("year", "time", 1, **options)
        return model.summary(), model.test(da, None, 99), model.bootstrap(da, n=10).coefficients

    order = np.random.default_rng(seed).permutation(len(da))
    for ours, theirs in zip(results(da), results(da[order]), strict=True):
        xr.testing.assert_allclose(ours, theirs, rtol=1e-3)


def test_a_small_arm_with_more_noise_in_many_cells_is_no_effect():
    rng, arm, p_values = np.random.default_rng(0), np.arange(40) < 10, []
    flips = Flips.of(arm[:, None] * 1.0, np.empty((40, 0)), np.arange(40))
    for _ in range(60):
        outside = (rng.standard_normal((40, 5000)) * (1 + arm[:, None])).astype("f4")
        data = Features(np.empty((40, 0)), outside - outside.mean(axis=0), None, None)
        statistics = Statistics.of(flips, data, (np.empty((0, 1)),))
        p_values.append(statistics.conclude(statistics(flips.draw(39, rng)), np.empty(0)).p_value)
    assert np.mean(np.less_equal(p_values, 0.05)) <= 0.12
    assert np.mean(p_values) == pytest.approx(0.5, abs=0.12)


def test_few_groups_have_exact_p_values_and_too_few_are_named():
    def test(n_patients):
        da = trial(effect=200, n_patients=n_patients)
        return da.supcp.fit("arm", "sample", 1, groups="patient").test(da)["p_value"].item()

    assert test(6) == 1 / 32
    with pytest.warns(xsupcp.InferenceWarning, match=r"only 4 independent groups \(patient\)"):
        assert test(4) == 1 / 8


def test_a_series_at_rank_zero_says_why_it_has_no_p_value():
    model = series(memory=0.6).supcp.fit("year", "time", 0)
    with pytest.warns(xsupcp.InferenceWarning, match="rank 0 has none"):
        assert model.test(series(memory=0.6))["p_value"].isnull().all()


def test_a_term_with_many_levels_is_flipped_in_batches_that_fit():
    def batch(n_columns, n=20_000):
        values = np.broadcast_to(0.0, (n, n_columns))
        flips = Flips(values[:, :0], values, np.arange(n))
        return Statistics(flips, None, None, values[:, :1], None, ()).batch

    assert [batch(n_columns) for n_columns in (1, 100, 999, 9999)] == [209, 16, 3, 1]


def test_cells_that_vary_together_are_not_taken_for_a_series():
    rng, steps, basis = np.random.default_rng(0), TimeSeries(np.arange(100)), np.zeros((100, 1))
    alike = (rng.standard_normal((100, 1)) + rng.standard_normal((100, 200)) for _ in range(100))
    assert np.mean([steps.correlation(each, basis).pooled_z > 2 for each in alike]) < 0.08


def test_a_dimension_named_sample_is_not_taken_for_the_samples():
    da = by_visit(trial())
    da["dose"] = (("subject", "visit"), np.random.default_rng(0).random((20, 4)))
    ours, theirs = (
        da.rename(subject=name).supcp.fit(["arm", "dose"], [name, "visit"], 1, serial=False)
        for name in ("sample", "subject")
    )
    np.testing.assert_allclose(ours.summary()["std_error"], theirs.summary()["std_error"])


@pytest.mark.filterwarnings("ignore:.*too short for its memory")
def test_each_term_keeps_its_own_blocks_whatever_the_order_of_the_covariates():
    """Blocks of whole subjects and blocks of single visits have the same name."""
    da, rng, dims = series(memory=0.8)[:148], np.random.default_rng(0), ("subject", "visit")
    coords = {
        "when": (dims, da["time"].values.reshape(37, 4)),
        "age": ("subject", rng.standard_normal(37)),
        "dose": (dims, rng.standard_normal((37, 4))),
    }
    da = xr.DataArray(da.values.reshape(37, 4, 6, 5), coords, (*dims, "nm", "band"))
    ours, theirs = (da.supcp.fit(c, dims, 1).summary() for c in (["age", "dose"], ["dose", "age"]))
    assert (ours["unit"] == "blocks of when").all()
    xr.testing.assert_allclose(ours, theirs.sel(covariate=["age", "dose"]), rtol=1e-4)
