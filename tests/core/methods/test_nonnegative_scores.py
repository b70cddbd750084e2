"""Non-negative scores, against a dense normal and SciPy's solver for each sample."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls
from scipy.stats import multivariate_normal

import xsupcp
from tests.core.methods.test_missing_cells import KINDS, hide
from tests.datasets import locate
from tests.fixtures import models
from tests.reference import Counted, assert_same_model, kronecker, parameters
from tests.reference import dense as gaussian
from xsupcp.core.algebra.nnls import nearest_nonnegative
from xsupcp.core.search import constrained_start


def amounts(n=40, shape=(8, 6), rank=2, noise=0.05, seed=0):
    """Overlapping peaks, with a third of the amounts at zero, and a dose that raises the first."""
    rng = np.random.default_rng(seed)
    centres = np.linspace(0.2, 0.8, rank)
    loadings = [np.exp(-((np.linspace(0, 1, p)[:, None] - centres) ** 2) / 0.08) for p in shape]
    loadings = [v / np.linalg.norm(v, axis=0) for v in loadings]
    dose = rng.standard_normal((n, 1))
    scores = np.maximum(1 + dose * np.eye(rank)[0] * 2 + 2 * rng.standard_normal((n, rank)), 0)
    values = scores @ kronecker(loadings).T + noise * rng.standard_normal((n, np.prod(shape)))
    coords = {"sample": np.arange(n)} | {f"m{k}": np.arange(p) for k, p in enumerate(shape)}
    return xr.DataArray(values.reshape(n, *shape), coords, list(coords)), dose, scores


def dense(model, da, design, **changes):
    """Each sample's Gaussian log-likelihood less its distance from the orthant, and its scores."""
    p = parameters(model) | {"intercept": model.intercept.values} | changes
    basis, noise = np.nan_to_num(kronecker(p["loadings"])), p["noise_variance"]
    priors = p["intercept"] + (design - model.covariate_mean.values) @ p["coefficients"]
    values, scores = [], []
    for row, prior in zip(da.values.reshape(len(da), -1), priors, strict=True):
        w, x = basis[~np.isnan(row)], row[~np.isnan(row)]
        precision = w.T @ w / noise + np.linalg.inv(p["factor_covariance"])
        free = prior + np.linalg.solve(precision, w.T @ (x - w @ prior) / noise)
        root = np.linalg.cholesky(precision).T
        held, distance = nnls(root, root @ free)
        full = w @ p["factor_covariance"] @ w.T + noise * np.eye(len(w))
        gaussian = multivariate_normal(w @ prior, full).logpdf(x) if len(x) else 0
        values.append(gaussian - distance**2 / 2)
        scores.append(held)
    return np.array(values), np.array(scores)


@given(seed=st.integers(0, 10**6), rank=st.integers(1, 7), shared=st.booleans())
def test_pivoting_agrees_with_scipy(seed, rank, shared):
    rng = np.random.default_rng(seed)
    roots = rng.standard_normal((20, rank, rank + 1)) + 3 * rng.standard_normal((20, 1, rank + 1))
    gains, free = roots @ roots.mT, rng.standard_normal((20, rank))
    gains[:] = gains[0] if shared else gains
    held, multipliers = nearest_nonnegative(free, gains[0] if shared else gains)
    for u, push, start, gain in zip(held, multipliers, free, gains, strict=True):
        root = np.linalg.cholesky(np.linalg.inv(gain)).T
        expected, distance = nnls(root, root @ start)
        np.testing.assert_allclose(u, expected, atol=1e-6)
        assert -push @ start == pytest.approx(distance**2, rel=1e-6, abs=1e-9)


@settings(max_examples=12)
@given(
    kinds=st.sets(st.sampled_from(KINDS)),
    center=st.booleans(),
    asked=st.sampled_from(["all", ["sample", "m0"]]),
)
def test_the_objective_and_scores_are_the_dense_ones_and_never_fall(kinds, center, asked):
    da, dose, _ = amounts()
    da = hide(da, *kinds)
    model = da.supcp.fit(dose, "sample", 2, nonnegative=asked, center=center)
    values, scores = dense(model, da, dose)
    seen = da.notnull().any(["m0", "m1"]).values
    assert model.log_likelihood == pytest.approx(values[seen].sum(), rel=1e-8)
    np.testing.assert_allclose(model.score_samples(da, dose), values * seen, atol=1e-6)
    np.testing.assert_allclose(model.scores, scores, atol=1e-6)
    np.testing.assert_allclose(model.transform(da, dose), scores, atol=1e-6)
    assert model.scores.min() == 0
    assert np.diff(model.history).min(initial=0) > -1e-8


@pytest.mark.parametrize("kinds", [(), ("scattered",)])
def test_the_fit_is_a_maximum(kinds):
    da, dose, _ = amounts()
    da, rng = hide(da, *kinds), np.random.default_rng(0)
    model = da.supcp.fit(dose, "sample", 2, nonnegative="all", tol=1e-12)
    best = parameters(model) | {"intercept": model.intercept.values}
    for name in ("loadings", "coefficients", "factor_covariance", "noise_variance", "intercept"):
        parts = best[name] if name == "loadings" else [best[name]]
        steps = [1e-3 * part * rng.standard_normal(np.shape(part)) for part in parts]
        for sign in (-1, 1):
            moved = [part + sign * step for part, step in zip(parts, steps, strict=True)]
            change = {name: moved if name == "loadings" else moved[0]}
            assert dense(model, da, dose, **change)[0].sum() < model.log_likelihood + 1e-7


def test_amounts_far_above_zero_give_the_free_fit():
    da, dose, _ = amounts()
    da = da + 30 * amounts(noise=0)[0].mean("sample")
    design = np.column_stack([np.ones(len(da)), dose])
    options = {"sample_dim": "sample", "rank": 2, "center": False}
    free, held = (da.supcp.fit(design, **options, nonnegative=each) for each in (True, "all"))
    assert held.scores.min() > 0
    assert held.log_likelihood == pytest.approx(gaussian(held, da, design)[0].sum(), rel=1e-8)
    assert held.log_likelihood == pytest.approx(free.log_likelihood, abs=0.01)


def test_the_amounts_and_the_effect_are_recovered():
    da, dose, truth = amounts(400, rank=3)
    model = da.supcp.fit(dose, "sample", 3, nonnegative="all")
    order = np.argsort(model.loadings["m0"].argmax("m0").values)
    np.testing.assert_allclose(model.scores[:, order], truth, atol=0.4)
    slopes, intercepts = np.polyfit(dose[:, 0] - dose.mean(), truth, 1)
    np.testing.assert_allclose(model.coefficients[0, order], slopes, atol=0.05)
    np.testing.assert_allclose(model.intercept[order], intercepts, atol=0.1)
    assert not model.mean.any()
    assert model.summary()["p_value"][0, order[0]] < 1e-10
    assert model.options["nonnegative"] == ["sample", "m0", "m1"]


def test_predictions_and_draws_are_cut_off_at_zero():
    da, dose, _ = amounts()
    model = da.supcp.fit(dose, "sample", 2, nonnegative="all")
    assert model.predict(np.array([[-50.0], [50.0]])).min() >= 0
    assert model.sample(np.full((200, 1), -50.0), 0).min() > -6 * model.noise_variance**0.5


@pytest.mark.parametrize("kinds", [(), ("scattered", "common")])
def test_parafac_has_each_samples_least_squares_scores(kinds):
    da = hide(amounts()[0], *kinds)
    model = da.supcp.parafac(2, "sample", nonnegative="all")
    basis = kronecker([v.values for v in model.loadings.values()])
    for row, scores in zip(da.values.reshape(len(da), -1), model.scores.values, strict=True):
        seen = ~np.isnan(row)
        np.testing.assert_allclose(scores, nnls(basis[seen], row[seen])[0], atol=1e-6)
    assert model.mean_squared_error < 0.05**2


def test_chunks_units_and_sample_order_change_nothing():
    da, dose, _ = amounts(120)
    model, store = da.supcp.fit(dose, "sample", 2, nonnegative="all"), Counted(da, (25, 4, -1))
    assert_same_model(model, store.da.supcp.fit(dose, "sample", 2, nonnegative="all"))
    assert store.reads <= 10
    assert_same_model(model, da[::-1].supcp.fit(dose[::-1], "sample", 2, nonnegative="all"))
    scaled = (1e6 * da).supcp.fit(dose, "sample", 2, nonnegative="all")
    np.testing.assert_allclose(scaled.scores / 1e6, model.scores, atol=1e-2)


def test_starts_on_some_of_the_samples_reach_the_same_fit(monkeypatch):
    da, dose, _ = amounts(200)
    da = hide(da, "scattered")
    expected = da.supcp.fit(dose, "sample", 2, nonnegative="all")
    monkeypatch.setattr(constrained_start, "SEARCH_SAMPLES", 50)
    assert_same_model(expected, da.supcp.fit(dose, "sample", 2, nonnegative="all"))


def test_a_free_mode_takes_the_sign():
    da, dose, _ = amounts()
    model = (-da).supcp.fit(dose, "sample", 2, nonnegative="sample")
    assert model.scores.min() >= 0
    assert float(abs(model.reconstruct() + da).mean()) < 0.05


@pytest.mark.parametrize("options", [{"smooth": "m0"}, {"sparse": True}, {"modes": [("m0", "m1")]}])
def test_with_other_options(options):
    da, dose, _ = amounts()
    model = da.supcp.fit(dose, "sample", 2, nonnegative="all", **options)
    assert model.log_likelihood == pytest.approx(dense(model, da, dose)[0].sum(), rel=1e-8)
    assert model.noise_variance < 1.2 * 0.05**2


def test_rank_selection_saving_and_resuming(tmp_path):
    da, dose, _ = amounts()
    options = {"nonnegative": "all", "checkpoint": tmp_path / "fit.npz"}
    model = da.supcp.fit(dose, "sample", **options)
    assert model.rank == 2
    assert_same_model(model, da.supcp.fit(dose, "sample", **options))
    model.save(tmp_path / "model.zarr")
    loaded = xsupcp.load(tmp_path / "model.zarr")
    models.assert_same_model(loaded, model)
    xr.testing.assert_identical(loaded.transform(da, dose), model.transform(da, dose))
    with pytest.raises(ValueError, match="constraints"):
        da.supcp.fit(dose, "sample", **options | {"nonnegative": True})


@pytest.mark.parametrize(
    "option", [{"covariance": "full"}, {"covariance": "zero"}, {"method": "em"}, {"anneal": 5}]
)
def test_options_that_are_refused_by_name(option):
    da, dose, _ = amounts()
    with pytest.raises(ValueError, match=f"{next(iter(option))}=.*non-negative scores"):
        da.supcp.fit(dose, "sample", 2, nonnegative="all", **option)


def test_centred_least_squares_is_refused():
    with pytest.raises(ValueError, match="center"):
        amounts()[0].supcp.parafac(2, "sample", nonnegative="all", center=True)


def test_a_mode_named_all_keeps_its_meaning():
    da = amounts()[0].rename(m0="all")
    assert da.supcp.fit(None, "sample", 2, nonnegative="all").options["nonnegative"] == ["all"]


def test_natural_waters_give_the_published_spectra():
    survey = xr.load_dataset(locate("studies/portsurvey.nc"))
    model = survey["prepared"].supcp.fit(None, "sample", 6, nonnegative="all")
    assert model.scores.min() >= 0
    for mode, loading in model.loadings.items():
        reference = survey[f"reference_{mode}"].values
        cosines = loading.values.T @ reference / np.linalg.norm(reference, axis=0)
        assert cosines.max(axis=0).min() > 0.95
