"""The ridge: its objective, when it is used, and that every solver and option takes it."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import xsupcp
from tests import datasets
from tests.core.methods.test_missing_cells import hide
from tests.diagnostics.test_variance import reproduced
from tests.fixtures.checkpoints import InterruptedAfter
from tests.reference import (
    assert_same_model,
    dense,
    example,
    kronecker,
    moving_blob,
    parameters,
)
from xsupcp.storage import checkpoint

DA, DESIGN = moving_blob()
quietly = pytest.mark.filterwarnings("ignore::xsupcp.DegeneracyWarning")


@cache
def default_fit():
    return DA.supcp.fit(DESIGN, "sample", 3)


def penalised(da, design, ridge, loadings, effects, deviations, noise, mean):
    """A dense normal in which each component also has a cell that is observed to be zero."""
    rank, basis = len(deviations), kronecker(loadings)
    basis = np.vstack([basis, np.diag(np.sqrt(ridge * np.sum(basis**2, axis=0)))])
    left = np.pad(da.values.reshape(len(da), -1) - mean, [(0, 0), (0, rank)])
    left -= (design - design.mean(axis=0)) @ effects @ basis.T
    seen = ~np.isnan(left)
    left, rows = np.nan_to_num(left), seen[..., None] * basis * deviations
    full = rows @ rows.mT + noise * np.eye(len(basis))
    distance = np.vecdot(left, np.linalg.solve(full, left[..., None])[..., 0])
    log_det = np.linalg.slogdet(full / noise)[1]
    return -(int(da.count()) * np.log(2 * np.pi * noise) + (log_det + distance).sum()) / 2


@pytest.mark.parametrize("gaps", [False, True])
def test_the_loadings_maximise_the_objective_of_a_dense_normal(gaps):
    da, design = moving_blob(30, (4, 3))
    da = da.where(np.random.default_rng(0).random(da.shape) > 0.15 * gaps)
    model = da.supcp.fit(design, "sample", 2, ridge=0.05, tol=1e-12)
    p = parameters(model)

    def loss(point):
        a, b, effects, deviations, noise, mean = np.split(point, [8, 14, 16, 18, 19])
        loadings, noise = [a.reshape(4, 2), b.reshape(3, 2)], np.exp(noise[0])
        return -penalised(da, design, 0.05, loadings, effects[None], deviations, noise, mean)

    deviations = np.sqrt(np.diag(p["factor_covariance"]))
    start = [*p["loadings"], p["coefficients"], deviations, np.log(p["noise_variance"]), p["mean"]]
    best = minimize(loss, np.concatenate(start, axis=None), options={"gtol": 1e-3})
    assert model.history[-1] == pytest.approx(-best.fun, abs=1e-4)
    found = best.x[:8].reshape(4, 2)
    np.testing.assert_allclose(found / np.linalg.norm(found, axis=0), p["loadings"][0], atol=1e-3)


@pytest.mark.parametrize("gaps", [False, True])
def test_all_else_is_the_best_for_those_loadings_without_the_penalty(gaps):
    da = hide(DA, *["scattered"] * gaps)
    model = da.supcp.fit(DESIGN, "sample", 3, ridge=0.05)
    values, scores = dense(model, da, DESIGN)
    assert model.log_likelihood == pytest.approx(values.sum(), rel=1e-9)
    np.testing.assert_allclose(model.scores, scores, atol=1e-6)
    assert model.history[-1] < model.log_likelihood
    for name in ("coefficients", "factor_covariance", "noise_variance"):
        for factor in (0.99, 1.01):
            changed = {name: factor * parameters(model)[name]}
            assert dense(model, da, DESIGN, **changed)[0].sum() < model.log_likelihood


@pytest.mark.parametrize("options", [{"method": "em"}, {"memory_limit": "400kB"}])
def test_the_solvers_agree(options):
    da, design = moving_blob(40, (50, 40))
    usual = da.supcp.fit(design, "sample", 2, ridge=0.05)
    other = da.supcp.fit(design, "sample", 2, ridge=0.05, init=usual, **options)
    assert other.history.values[-1] == pytest.approx(usual.history.values[-1], rel=1e-7)
    np.testing.assert_allclose(other.loadings["m0"], usual.loadings["m0"], atol=1e-3)
    assert other.log_likelihood == pytest.approx(other.score(da, design), rel=1e-9)


def visits(da):
    return da.where(np.random.default_rng(1).random((*da.shape[:2], 1)) < 0.4)


LARGE = moving_blob(40, (50, 40))
CASES = {
    "plain": (DA, {}),
    "scattered gaps": (hide(DA, "scattered"), {}),
    "a mask": (hide(DA, "common"), {}),
    "an empty sample": (DA.where(DA["sample"] != 3), {}),
    "full": (DA, {"covariance": "full"}),
    "starts": (DA, {"n_starts": 3, "init": "cp"}),
    "non-negative": (DA, {"nonnegative": "m0"}),
    "smooth": (DA, {"smooth": True}),
    "sparse": (DA, {"sparse": {"m0": 0.01}}),
    "weights": (DA, {"weights": 1 + DA["m0"] * DA["m1"] / 400}),
    "noise by sample": (DA, {"noise": "sample", "n_starts": 1}),
    "noise by position": (DA, {"noise": "m1"}),
    "visits": (visits(DA), {"smooth": "m0", "n_starts": 2}),
    "very large samples": (LARGE[0], {"memory_limit": "400kB"}),
    "the same, masked": (hide(LARGE[0], "common"), {"memory_limit": "400kB"}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_default_does_not_cancel_whatever_the_options(name):
    da, options = CASES[name]
    design = DESIGN if len(da) == len(DESIGN) else LARGE[1]
    model = da.supcp.fit(design, "sample", 3, tol=1e-7, **options)
    assert model.options["ridge"] > 0
    assert model.cancellation <= 3
    assert (np.diff(model.history) > -1e-6).all()
    assert model.log_likelihood == pytest.approx(model.score(da, design), rel=1e-6)
    assert "against cancelling components; it cost at least" in repr(model)


def test_non_negative_scores_take_a_ridge():
    free, model = (
        DA.supcp.fit(DESIGN, "sample", 3, nonnegative="all", ridge=each) for each in (0, 0.05)
    )
    assert model.cancellation < free.cancellation
    assert model.log_likelihood < free.log_likelihood
    assert model.log_likelihood == pytest.approx(model.score(DA, DESIGN), rel=1e-6)


@quietly
def test_the_cost_is_at_most_what_the_free_fit_gains():
    free, model = DA.supcp.fit(DESIGN, "sample", 3, ridge=0), default_fit()
    gain = reproduced(free, DA) - reproduced(model, DA)
    assert gain / 3 < model._record.fit.ridge_cost < 1.1 * gain < 0.01
    terms = free.scores * free.loadings["m0"] * free.loadings["m1"]
    assert free.cancellation == pytest.approx(
        (terms**2).sum() / (terms.sum("component") ** 2).sum()
    )
    assert free.cancellation > 3


def test_the_reported_strength_gives_the_same_model():
    model = default_fit()
    again = DA.supcp.fit(DESIGN, "sample", 3, ridge=model.options["ridge"])
    xr.testing.assert_identical(again.scores, model.scores)


def test_a_fit_that_does_not_cancel_is_the_papers():
    da, design = example()
    model, free = (da.supcp.fit(design, "sample", 2, ridge=each) for each in ("auto", 0))
    xr.testing.assert_identical(model.scores, free.scores)
    assert model.options["ridge"] == 0
    assert "ridge" not in repr(model)


def test_true_components_that_oppose_each_other_in_white_noise_stay_free():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 20)
    truth = np.exp(-(((grid[:, None] - [0.47, 0.53]) / 0.2) ** 2))
    scores = 20 * rng.standard_normal((200, 1)) * [1, -1] + 3 * rng.standard_normal((200, 2))
    values = np.einsum("nr,ir,jr->nij", scores, truth, truth)
    da = xr.DataArray(values + 0.3 * rng.standard_normal(values.shape))
    with pytest.warns(xsupcp.DegeneracyWarning, match="components 1 and 2 nearly cancel"):
        model = da.supcp.fit(None, "dim_0", 2, covariance="full")
    cosines = model.loadings["dim_1"].values.T @ truth / np.linalg.norm(truth, axis=0)
    assert (model.options["ridge"], cosines.max(axis=0).min() > 0.999) == (0, True)


@quietly
@pytest.mark.filterwarnings("ignore::xsupcp.ConvergenceWarning")
def test_parafac_and_em_are_free_unless_asked():
    assert DA.supcp.fit(DESIGN, "sample", 3, method="em", max_iter=20).options["ridge"] == 0
    free, asked = DA - DA.mean("sample"), {"ridge": "auto"}
    assert free.supcp.parafac(3, "sample").cancellation > 3
    assert free.supcp.parafac(3, "sample", **asked).cancellation <= 3


@settings(max_examples=5)
@given(st.integers(-8, 8), st.integers(7, 80), st.permutations(DA.dims), st.integers(0, 99))
def test_units_chunks_and_orders_change_nothing(power, height, dims, seed):
    rows, model = np.random.default_rng(seed).permutation(80), default_fit()
    da = (DA[rows] * 10.0**power).transpose(*dims).chunk(sample=height)
    other = da.supcp.fit(DESIGN[rows], "sample", 3)
    assert other.options["ridge"] == model.options["ridge"] > 0
    np.testing.assert_allclose(other.loadings["m0"], model.loadings["m0"], atol=5e-3)


def test_halves_and_resamples_get_the_ridge_too():
    table = DA.supcp.compare_ranks(DESIGN, "sample", [3])
    assert not table["degenerate"].any()
    model = DA.supcp.fit(DESIGN, "sample", 2, ridge=0.05)
    intervals = model.bootstrap(DA, n=40).coefficients
    middle, width = (intervals.upper + intervals.lower) / 2, intervals.upper - intervals.lower
    assert (abs(middle - model.coefficients) < width / 4).all()


def test_a_fit_resumes_before_and_after_it_takes_the_ridge(tmp_path):
    da, design = moving_blob(200, (30, 26))
    whole = da.supcp.fit(design, "sample", 3)
    assert whole.options["ridge"] > 0
    for n_reads in range(1, whole.n_passes):
        path = tmp_path / f"{n_reads}.npz"
        with pytest.raises(KeyboardInterrupt):
            InterruptedAfter(da, n_reads).da.supcp.fit(design, "sample", 3, checkpoint=path)
        assert_same_model(whole, da.supcp.fit(design, "sample", 3, checkpoint=path))
    with pytest.raises(ValueError, match=r"its ridge was 'auto', not 0\.0"):
        da.supcp.fit(design, "sample", 3, ridge=0, checkpoint=path)


@quietly
def test_a_checkpoint_from_before_the_ridge_resumes_without_one(tmp_path):
    path = tmp_path / "fit.npz"
    free = DA.supcp.fit(DESIGN, "sample", 3, ridge=0, checkpoint=path)
    file = checkpoint.Checkpoint(xsupcp.storage.place.place_at(path, "checkpoint", None))
    del file.call["ridge"]
    file.write(file.entries, {})
    resumed = DA.supcp.fit(DESIGN, "sample", 3, checkpoint=path)
    assert resumed.options["ridge"] == 0
    assert resumed.log_likelihood == pytest.approx(free.log_likelihood, rel=1e-6)


@pytest.mark.parametrize("ridge", [-1, np.nan, np.inf, "none", True, None])
def test_a_bad_ridge_is_refused(ridge):
    with pytest.raises((TypeError, ValueError), match="ridge must be"):
        DA.supcp.fit(DESIGN, "sample", 2, ridge=ridge)


@quietly
@pytest.mark.parametrize(("name", "rank"), [("faces", 3), ("faces", 6), ("era5", 6)])
def test_real_images_and_fields(name, rank, faces):
    da, given = faces.astype(float), ("subject", "sample")
    if name == "era5":
        da, given = xr.load_dataarray(datasets.locate("studies/era5.nc")), (None, "time")
    free, model = (da.supcp.fit(*given, rank, ridge=each) for each in (0, "auto"))
    assert model.cancellation <= 3 < free.cancellation
    assert reproduced(model, da) > reproduced(free, da) - 0.01
