import distributed
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xsupcp
from tests.inference.trials import A, B, by_visit, trial
from tests.reference import Counted, cluster
from xsupcp.inference import refits
from xsupcp.inference.refits import Resamples


@pytest.fixture(scope="module")
def fitted():
    da = trial(effect=3)
    model = da.supcp.fit(["arm", "day"], "sample", 2, groups="patient")
    return da, model, model.bootstrap(da, n=40)


def with_gaps(da):
    return da.where(np.random.default_rng(0).random(da.shape) > 0.15)


def assert_same(a, b, **tolerance):
    for ours, theirs in zip(*([*x.loadings.values(), x.coefficients] for x in (a, b)), strict=True):
        xr.testing.assert_allclose(ours, theirs, **tolerance)


def test_intervals_are_labelled_as_the_model_is(fitted):
    _, model, found = fitted
    for table, estimate in [
        *zip(found.loadings.values(), model.loadings.values(), strict=True),
        (found.coefficients, model.coefficients),
    ]:
        xr.testing.assert_equal(table["estimate"], estimate)
        assert ((table["lower"] < estimate) & (estimate < table["upper"])).all()
        assert (table["std_error"] > 0).all()
    assert list(found.loadings) == ["nm", "band"]
    assert (found.stability == 1).all()
    assert "40 resamples by patient" in repr(found)


@pytest.mark.parametrize(
    ("prepare", "options"),
    [
        (None, {}),
        (None, {"center": False}),
        (None, {"covariance": "full"}),
        (None, {"nonnegative": True}),
        (None, {"nonnegative": "all"}),
        (None, {"modes": [("nm", "band")]}),
        (with_gaps, {}),
    ],
)
def test_the_spread_is_that_of_whole_fits_to_the_same_resamples(prepare, options, monkeypatch):
    drawn, counts = {}, Resamples.counts
    monkeypatch.setattr(Resamples, "counts", lambda self, k: drawn.setdefault(k, counts(self, k)))
    da = (prepare or xr.DataArray.copy)(
        trial(alike=0, trend=1, level=20 * ("nonnegative" in options))
    )
    model = da.supcp.fit(["day"], "sample", 2, tol=1e-11, **options)
    found, mode, fits = model.bootstrap(da, n=8), next(iter(model.loadings)), []
    for each in drawn.values():
        resample = da[np.repeat(np.arange(80), each)].drop_vars("sample")
        refit = resample.supcp.fit(["day"], "sample", 2, init=model, tol=1e-11, **options)
        signs = {m: np.sign((v * model.loadings[m]).sum(m)) for m, v in refit.loadings.items()}
        fits.append(
            [
                refit.loadings[mode] * signs[mode],
                refit.coefficients * np.prod(list(signs.values()), 0),
            ]
        )
    for table, draws in zip(
        [found.loadings[mode], found.coefficients], zip(*fits, strict=True), strict=True
    ):
        expected = np.std(draws, axis=0, ddof=1)
        assert np.linalg.norm(table["std_error"] - expected) < 0.08 * np.linalg.norm(expected)


def test_intervals_cover_the_truth():
    covered = []
    for seed in range(12):
        da = trial(seed, effect=1, n_patients=30)
        found = da.supcp.fit(["arm"], "sample", 2, groups="patient").bootstrap(da, n=100)
        tables = [*found.loadings.values(), found.coefficients]
        for table, truth in zip(tables, [A.T, B.T, np.array([[0, 1]])], strict=True):
            covered += list(((table["lower"] < truth) & (truth < table["upper"])).values.flat)
    assert 0.9 <= np.mean(covered) <= 0.99


def test_subjects_are_resampled_whole_unasked():
    da = trial()
    model = by_visit(da).supcp.fit(["arm"], ["subject", "visit"], 2)
    found = model.bootstrap(by_visit(da))
    assert found.unit == "subject"
    np.testing.assert_allclose(
        found.coefficients["std_error"], model.summary()["std_error"], rtol=0.15
    )


@settings(max_examples=4)
@given(st.integers(20, 80), st.integers(3, 6), st.permutations(["sample", "nm", "band"]))
def test_chunks_and_the_order_of_dimensions_change_nothing(fitted, rows, cells, dims):
    da, model, expected = fitted
    counted = Counted(da.transpose(*dims), [{"sample": rows, "nm": cells}.get(d, -1) for d in dims])
    assert_same(model.bootstrap(counted.da, n=40), expected, rtol=1e-4)
    assert counted.reads <= 4


@pytest.mark.parametrize("prepare", [xr.DataArray.copy, with_gaps])
@pytest.mark.parametrize("chunks", [(500, 20, 15), (1000, 10, 15)], ids=str)
def test_data_that_is_larger_than_the_sums_is_streamed(prepare, chunks, monkeypatch):
    made = xsupcp.simulate((1000, 20, 15), 2, 1, noise_variance=0.1, random_state=0)
    da = prepare(made.data)
    model = da.supcp.fit(made.covariates, rank=2)
    expected, counted = model.bootstrap(da, n=10), Counted(da, chunks)
    monkeypatch.delattr(refits, "gather")
    assert_same(model.bootstrap(counted.da, n=10), expected, rtol=0.02, atol=1e-5)
    assert counted.reads <= 10


def test_resamples_run_on_a_cluster(fitted):
    da, model, _ = fitted
    with cluster() as client, distributed.get_task_stream(client) as stream:
        found = model.bootstrap(da, n=120)
        table = model.test(da.chunk(sample=40), n_permutations=99)
    assert (
        sum(task["key"].startswith("call") for task in stream.data if isinstance(task["key"], str))
        >= 2
    )
    assert_same(found, model.bootstrap(da, n=120), rtol=1e-6)
    xr.testing.assert_allclose(table, model.test(da, n_permutations=99))


def test_a_component_of_noise_is_called_unstable():
    da = trial(alike=0)
    model = da.supcp.fit(None, "sample", 3, n_starts=2)
    with pytest.warns(xsupcp.InferenceWarning, match="Component .?3.? is too unstable"):
        found = model.bootstrap(da, n=20)
    np.testing.assert_array_equal(found.stability > 0.9, [True, True, False])


def test_progress_counts_resamples_and_permutations(fitted, capsys):
    da, model, _ = fitted
    model.bootstrap(da, n=10, progress=True)
    model.test(da, n_permutations=19, progress=True)
    shown = capsys.readouterr().err
    assert "resample" in shown
    assert "permutation" in shown


def test_bad_calls_name_their_cause(fitted):
    da, model, _ = fitted
    with pytest.raises(ValueError, match="n must be"):
        model.bootstrap(da, n=1)
    for other in (da[:40], trial(1)):
        with pytest.raises(ValueError, match="that the model was fitted on"):
            model.bootstrap(other)
    with pytest.raises(ValueError, match="rank 0"):
        da.supcp.fit(None, "sample", 0).bootstrap(da)
    with pytest.raises(ValueError, match="4 values of day"):
        da.supcp.fit(None, "sample", 1, groups="day").bootstrap(da)
