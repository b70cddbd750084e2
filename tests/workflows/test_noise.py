"""Noise that differs between positions and between samples, fitted or known."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import xsupcp
from tests.reference import Counted, assert_same_model, dense, kronecker, parameters
from xsupcp.core.reads import subsample
from xsupcp.running import piloting

Y = ["y1", "y2"]


def uneven(n=40, shape=(7, 6), rank=2, spread=10, bad=1, missing=0.0, seed=0, sd=0.05):
    """Data whose noise differs along m0 and in every twentieth sample, its signal, and the sds."""
    rng = np.random.default_rng(seed)
    loadings = [np.abs(rng.standard_normal((size, rank))) ** 2 for size in shape]
    design = rng.standard_normal((n, 2))
    scores = design @ [[2, 1, -1], [-1, 2, 1]] + 8 + rng.standard_normal((n, 3)) * [3, 2, 2]
    basis = kronecker([v / np.linalg.norm(v, axis=0) for v in loadings])
    coords = {"sample": np.arange(n)} | {f"m{k}": np.arange(s) * 2.0 for k, s in enumerate(shape)}
    signal = xr.DataArray((scores[:, :rank] @ basis.T).reshape(n, *shape), coords, list(coords))
    sds = signal.m0.copy(data=sd * rng.permutation(np.geomspace(1, spread, shape[0])))
    errors = signal.copy(data=rng.standard_normal(signal.shape)) * sds
    da = signal + errors * xr.where(signal["sample"] % 20 == 3, bad, 1)
    da = da.where(rng.random(da.shape) >= missing)
    return da.assign_coords(y1=("sample", design[:, 0]), y2=("sample", design[:, 1])), signal, sds


def fit(da, rank=2, **options):
    return da.supcp.fit(Y, "sample", rank, **options)


def design_of(da):
    return np.column_stack([da.y1, da.y2])


def error(model, signal):
    return float(np.sqrt(((model.reconstruct() - signal) ** 2).sum()))


BY_ROW = xr.DataArray(np.linspace(0.2, 5, 7), {"m0": np.arange(7) * 2.0})
BY_CELL = xr.DataArray(np.random.default_rng(1).lognormal(size=(7, 6)), dims=["m0", "m1"])
KINDS = {
    "mode": {"noise": "m0"},
    "modes": {"noise": ["m0", "m1"]},
    "samples": {"noise": "sample"},
    "weights": {"weights": BY_ROW},
    "cells": {"weights": BY_CELL},
    "zeros": {"weights": BY_ROW * (BY_CELL > 0.3)},
    "all": {"noise": ["sample", "m1"], "weights": BY_CELL * (BY_CELL > 0.3)},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("rank", "missing"), [(0, 0.2), (2, 0), (2, 0.2)])
def test_the_likelihood_is_the_dense_one_and_never_falls(kind, rank, missing):
    da, options = uneven(missing=missing, bad=5)[0], KINDS[kind]
    model = fit(da, rank, **options)
    values, scores = dense(model, da, design_of(da), options.get("weights", 1))
    assert model.log_likelihood == pytest.approx(values.sum(), rel=1e-10)
    assert_allclose(model.score_samples(da), values, rtol=1e-7)
    assert_allclose(model.scores, scores, atol=1e-7)
    assert_allclose(model.transform(da), scores, atol=1e-7)
    assert np.diff(model.history).min(initial=0) > -1e-9


@pytest.mark.parametrize("kind", KINDS)
def test_no_small_change_gains(kind):
    da, options = uneven(missing=0.1, bad=5)[0], KINDS[kind]
    model, rng = fit(da, tol=1e-13, **options), np.random.default_rng(0)
    found, weights = parameters(model), options.get("weights", 1)

    def slope(change):
        ends = (dense(model, da, design_of(da), **change(s))[0].sum() for s in (1e-5, -1e-5))
        return (next(ends) - next(ends)) / 2e-5

    for name in ("coefficients", "mean", "factor_covariance", "loadings"):
        old = found[name][0] if name == "loadings" else found[name]
        step = rng.standard_normal(old.shape) * (old if name == "factor_covariance" else 0.01)

        def change(size, name=name, old=old, step=step):
            new = old + size * step
            new = [new, found[name][1]] if name == "loadings" else new
            return {name: new, "weights": weights}

        assert abs(slope(change)) < 0.01, name
    for dim in set(model.noise_scale) - {"sample"}:
        step = xr.DataArray(rng.standard_normal(da.sizes[dim]), dims=dim)
        assert abs(slope(lambda size, step=step: {"weights": weights * (1 + size * step)})) < 0.01


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 6), st.floats(-9, 9), st.sampled_from([["m0"], ["m0", "m1", "sample"]]))
def test_the_units_of_a_position_change_only_its_scale(position, power, noise):
    da = uneven(missing=0.05)[0]
    scale = xr.where(da.m0 == 2 * position, 10**power, 1.0)
    a, b = fit(da, noise=noise), fit(da * scale, noise=noise)
    assert_allclose(b.reconstruct() / scale, a.reconstruct(), atol=1e-5)
    ratio = b.noise_variance * b.noise_scale["m0"] / (a.noise_variance * a.noise_scale["m0"])
    assert_allclose(ratio, scale**2, rtol=1e-4)
    assert_allclose(np.log(b.summary()["p_value"]), np.log(a.summary()["p_value"]), rtol=1e-3)
    assert_allclose(b.explained_variance(), a.explained_variance(), rtol=1e-4)
    jacobian = float((np.log(scale) * da.notnull()).sum())
    assert b.log_likelihood == pytest.approx(a.log_likelihood - jacobian, abs=1e-3)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.sampled_from(list(KINDS)), st.integers(3, 25), st.integers(2, 7), st.randoms())
def test_chunks_and_orders_change_nothing(kind, height, width, random):
    da, options = uneven(missing=0.1, bad=5)[0], KINDS[kind] | {"tol": 1e-12}
    other = da.isel(sample=random.sample(range(40), 40)).transpose("m1", "sample", "m0")
    with pytest.MonkeyPatch.context() as patch:  # So that every pass reads the chunks.
        patch.setattr(subsample, "MOST_VALUES", 1000)
        patch.setattr(subsample, "FEWEST_VALUES", 1000)
        lazy = fit(other.chunk(sample=height, m0=width), **options)
    assert_same_model(fit(da, **options), lazy)


def test_fitted_noise_does_as_well_as_known_noise():
    da, signal, sds = uneven(100, (20, 15), 3, spread=100, sd=0.01)
    model, told = fit(da, 3, noise="m0"), fit(da, 3, weights=sds**-2)
    assert error(model, signal) < 1.05 * error(told, signal) < 0.9 * error(fit(da, 3), signal)
    assert_allclose(np.sqrt(model.noise_variance * model.noise_scale["m0"]), sds, rtol=0.08)
    assert float(model.noise_scale["m0"].mean()) == pytest.approx(1)
    assert told.noise_variance == pytest.approx(1, rel=0.05)
    assert model.n_parameters == told.n_parameters + 19


def test_bad_samples_do_no_harm():
    da, signal, _ = uneven(100, (20, 15), 3, spread=1, bad=40, sd=0.2)
    is_bad = da["sample"] % 20 == 3
    model, clean = fit(da, 3, noise="sample"), signal[~is_bad]
    assert error(model, clean) < 1.05 * error(fit(da[~is_bad], 3), clean)
    scale = model.noise_scale["sample"]
    assert float(scale[is_bad].median() / scale[~is_bad].median()) == pytest.approx(1600, rel=0.2)
    assert (model.outliers(da)["outlier"] >= is_bad).all()


def test_a_new_sample_has_its_variance_integrated_out():
    da = uneven(44, (12, 10), bad=6)[0]
    model, new = fit(da[:40], noise="sample"), da[42:]
    p, freedom = parameters(model), model._record.noise.freedom
    basis = kronecker(p["loadings"])
    for sample, row in zip(new, design_of(new), strict=True):
        mean = p["mean"] + basis @ ((row - model.covariate_mean.values) @ p["coefficients"])
        found = model.score(sample)

        def density(log, sample=sample, mean=mean, found=found):
            noise = p["noise_variance"] * np.exp(-log) * np.eye(len(mean))
            normal = stats.multivariate_normal(
                mean, basis @ p["factor_covariance"] @ basis.T + noise
            )
            prior = stats.gamma(freedom / 2, scale=2 / freedom).logpdf(np.exp(log)) + log
            return np.exp(normal.logpdf(sample.values.ravel()) + prior - found)

        logs = np.linspace(-5, 2, 70)
        assert 0 < np.log(integrate.trapezoid([density(x) for x in logs], logs)) < 0.02


def test_no_variance_collapses():
    da = uneven()[0]
    da[:, 2] = 0
    model = fit(da, noise="m0")
    assert model.noise_scale["m0"].min() > 1e-3
    assert np.isfinite(model.score(da + 0.01))

    matrix = da.isel(m1=0).drop_isel(m0=2)
    matrix[:, 1] = 2 * matrix[:, 0]
    with pytest.warns(xsupcp.DegeneracyWarning, match=r"Along 'm0'.*0.0, 2.0 exactly"):
        assert np.isfinite(fit(matrix, 3, noise="m0").log_likelihood)

    few = uneven(6, (30, 20), spread=1)[0]
    assert few.supcp.fit(None, "sample", 2, noise="sample").noise_scale["sample"].min() > 0.3


def with_constants(da, values):
    extra = xr.DataArray(values, {"m0": 100.0 + np.arange(len(values))})
    return xr.concat([da, (extra + 0 * da.isel(m0=0, drop=True))], "m0").transpose(*da.dims)


@pytest.mark.parametrize(
    "options",
    [
        {"noise": "m0"},
        {"noise": ["m0", "m1", "sample"]},
        {"noise": "m0", "weights": BY_CELL[0] * (np.arange(6) > 0)},
        {"noise": "m0", "center": False},
        {"noise": "m0", "nonnegative": "all"},
    ],
    ids=lambda options: " ".join(options),
)
def test_constant_positions_change_no_other(options):
    da = uneven(missing=0.1, bad=5)[0]
    is_centred = not options.keys() & {"center", "nonnegative"}
    more = with_constants(da, [0.0] * 19 + [280.0 * is_centred])
    a, b = fit(da, tol=1e-12, **options), fit(more, tol=1e-12, **options)

    def variances(model):
        scale = model.noise_scale
        return model.noise_variance * scale["m0"] * scale.get("m1", 1) * scale.get("sample", 1)

    assert_allclose(variances(b).sel(m0=da.m0), variances(a), rtol=1e-3)
    assert_allclose(b.reconstruct().sel(m0=da.m0), a.reconstruct(), atol=1e-3)
    assert_allclose(b.reconstruct()[:, -1, -1], 280 * is_centred)
    assert not b.loadings["m0"][7:].any()
    if "nonnegative" not in options:
        values = dense(b, more, design_of(da), options.get("weights", 1))[0]
        assert b.log_likelihood == pytest.approx(values.sum(), rel=1e-10)


def test_a_constant_has_noise_in_its_own_units_and_no_say_in_the_rank():
    da = uneven()[0]
    a, b = (fit(with_constants(da, [0.0] * 20 + [v]), "auto", noise="m0") for v in (3.0, 3000.0))
    ratio = b.noise_variance * b.noise_scale["m0"] / (a.noise_variance * a.noise_scale["m0"])
    assert_allclose(ratio, [1] * 27 + [1e6], rtol=1e-4)
    assert a.rank == b.rank == 2


@pytest.mark.parametrize("noise", ["m0", "sample"])
def test_a_large_array_takes_at_most_twice_the_reads(noise, monkeypatch):
    monkeypatch.setattr(piloting, "FEWEST_VALUES", 1000)
    monkeypatch.setattr(subsample, "MOST_VALUES", 1 << 14)
    spread, bad = (100, 1) if noise == "m0" else (1, 40)
    da = uneven(1600, (20, 15), 3, spread=spread, bad=bad, sd=0.003)[0]
    plain, store = Counted(da, (20, -1, -1)), Counted(da, (20, -1, -1))
    fit(plain.da, 3)
    model = fit(store.da, 3, noise=noise)
    assert store.reads <= 2 * plain.reads
    monkeypatch.undo()
    assert_same_model(model, fit(da, 3, noise=noise))


def test_a_small_array_is_read_once():
    store = Counted(uneven()[0], (10, -1, -1))
    assert fit(store.da, noise="m0").n_passes == store.reads == 1


@pytest.mark.parametrize(("noise", "rank"), [("m0", "likelihood"), (["m0", "sample"], "auto")])
def test_the_rank_is_chosen_under_the_noise(noise, rank):
    da = uneven(60, (10, 8), 3, spread=100, bad=1 + 20 * (noise != "m0"), sd=0.01)[0]
    assert fit(da, rank, noise=noise).rank == 3


def test_held_out_likelihoods_are_in_the_units_of_the_data():
    da = uneven()[0].assign_coords(half=("sample", np.arange(40) % 2))
    table = da.supcp.select_rank(Y, "sample", [2], cv="half", noise=["m0", "sample"])
    expected = fit(da[1::2], noise=["m0", "sample"]).score(da[::2])
    assert float(table.log_likelihood[0, 0]) == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("kind", ["mode", "samples", "cells"])
def test_inference_is_in_the_units_of_the_data(kind):
    da = uneven(80, bad=10 * (kind == "samples") + 1)[0]
    model = fit(da, **KINDS[kind])
    table, intervals = model.summary(), model.bootstrap(da, n=40)
    assert_allclose(intervals.coefficients["std_error"], table["std_error"], rtol=0.5)
    for ends in (intervals.coefficients, *intervals.loadings.values()):
        assert ((ends["lower"] < ends["estimate"]) & (ends["estimate"] < ends["upper"])).all()
    assert (model.test(da, n_permutations=99)["p_value"] <= 0.02).all()
    assert np.corrcoef(model.predict_covariates(da)["estimate"][:, 1], da.y2)[0, 1] > 0.5
    assert_allclose(model.residuals(da), da - model.reconstruct(), atol=1e-6)
    assert_allclose(
        model.residuals(da, along="m0"), (model.residuals(da) ** 2).mean(["sample", "m1"])
    )
    assert da.supcp.split_half(Y, "sample", 2, **KINDS[kind]).congruence.min() > 0.95


@pytest.mark.parametrize(
    "options",
    [
        {"nonnegative": "all"},
        {"nonnegative": True, "center": False},
        {"smooth": {"m0": 0.5}},
        {"smooth": "m1", "sparse": "m0"},
        {"unimodal": "m0"},
        {"covariance": "full"},
        {"covariance": "zero"},
        {"method": "em"},
        {"modes": [("m0", "m1")]},
        {"init": "random", "n_starts": 3},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::xsupcp.DegeneracyWarning")
def test_noise_works_with_other_options(options):
    da = uneven(missing=0.05, bad=5)[0]
    model = fit(da, noise=["m0", "sample"], **options)
    assert np.diff(model.history).min(initial=0) > -1e-9
    assert model.log_likelihood > fit(da, **options).log_likelihood
    assert model.score(da) == pytest.approx(model.log_likelihood)
    if "unimodal" in options:
        assert (np.diff(np.sign(np.diff(model.loadings["m0"], axis=0).round(9)), axis=0) < 2).all()


def test_smoothness_is_that_of_the_loadings_in_the_units_of_the_data():
    da = uneven()[0]
    model = fit(da, noise="m0", smooth={"m0": 0.5})
    penalty = 0.5 * 7 * np.sum(np.diff(model.loadings["m0"], 2, axis=0) ** 2) / 2
    assert model.log_likelihood - float(model.history[-1]) == pytest.approx(penalty)


def test_weighted_least_squares():
    da = uneven()[0]
    model, root = da.supcp.parafac(2, "sample", weights=BY_ROW), np.sqrt(BY_ROW)
    expected = (da * root).supcp.parafac(2, "sample").reconstruct() / root
    assert_allclose(model.reconstruct(), expected, atol=1e-3)
    robust = da.supcp.parafac(2, "sample", noise=["m0", "sample"])
    assert_allclose(robust.transform(da), robust.scores, atol=1e-6)


def test_very_large_samples_take_weights_and_refuse_noise():
    da = uneven(20, (60, 50))[0]
    weights = np.cos(np.deg2rad(da.m0.copy(data=np.linspace(-90, 90, 60, dtype="f4"))))
    model = fit(da, weights=weights, memory_limit="500kB")
    assert_same_model(model, fit(da, weights=weights))
    with pytest.raises(MemoryError, match="leave out noise"):
        fit(da, noise="m0", memory_limit="500kB")


def test_draws_have_the_noise():
    da = uneven()[0]
    model = fit(da, 0, noise="m0", weights=BY_CELL)
    draws = model.sample({"y1": np.zeros(4000), "y2": np.zeros(4000)}, random_state=0)
    expected = model.noise_variance * model.noise_scale["m0"] / BY_CELL
    assert_allclose(draws.var("sample"), expected, rtol=0.1)


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_a_saved_model_keeps_its_noise(suffix, tmp_path):
    da = uneven(bad=5)[0]
    model = fit(da.where(da["sample"] != 4), **KINDS["all"])
    model.save(tmp_path / f"model.{suffix}")
    loaded = xsupcp.load(tmp_path / f"model.{suffix}")
    for dim, scale in model.noise_scale.items():
        xr.testing.assert_identical(loaded.noise_scale[dim], scale)
    assert loaded.score(da + 0.1) == pytest.approx(model.score(da + 0.1), rel=1e-12)
    assert repr(loaded) == repr(model)


def test_a_checkpoint_is_of_one_noise(tmp_path):
    da, path = uneven()[0], tmp_path / "fit.npz"
    with pytest.warns(xsupcp.ConvergenceWarning):
        fit(da, noise="m0", weights=BY_CELL, checkpoint=path, max_iter=2)
    assert_same_model(
        fit(da, noise="m0", weights=BY_CELL, checkpoint=path), fit(da, noise="m0", weights=BY_CELL)
    )
    for other in ({"noise": "m1", "weights": BY_CELL}, {"noise": "m0", "weights": BY_ROW}, {}):
        with pytest.raises(ValueError, match="another fit"):
            fit(da, checkpoint=path, **other)


def test_a_default_fit_says_where_its_residual_is_uneven():
    assert "uneven" not in repr(fit(uneven(spread=1)[0]))
    assert "uneven" not in repr(fit(uneven(spread=1, shape=(5,))[0]))
    assert "along m0; consider noise='m0'" in repr(fit(uneven(shape=(12, 10), spread=5)[0]))
    large = uneven(300, (40, 30), spread=1, bad=4)[0]
    assert "along sample; consider noise='sample'" in repr(fit(large.chunk(sample=50)))
    assert "uneven" not in repr(fit(large, noise="sample"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "m2"}, "noise names 'm2'.*'sample', 'm0', 'm1'"),
        ({"noise": BY_ROW}, "weights=1 / variance"),
        ({"weights": BY_ROW.values}, "must be a DataArray"),
        ({"weights": "y1"}, "along 'sample'.*name their dimension in noise"),
        ({"weights": BY_ROW[1:]}, "lacks 0.0 along 'm0'"),
        ({"weights": BY_CELL[1:]}, "length 6 along 'm0'"),
        ({"weights": BY_ROW - 1}, "none may be negative"),
        ({"weights": 0 * BY_ROW}, "some must be positive"),
        ({"weights": BY_ROW.where(BY_ROW > 1)}, "fillna"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(uneven()[0], **options)


def test_weights_go_by_label_or_by_name():
    da = uneven()[0].assign_coords(area=BY_ROW)
    model = fit(da, weights=BY_ROW)
    assert_same_model(model, fit(da, weights=BY_ROW[::-1]), tol=1e-9)
    assert_same_model(model, fit(da, weights="area"), tol=1e-9)
    assert_same_model(model, fit(da, weights=1e6 * BY_ROW), tol=1e-6)


def test_nearly_half_the_samples_may_be_a_hundred_times_as_noisy():
    """The first precisions then average far above one, where a sketch bounds nothing."""
    made = xsupcp.simulate((300, 40, 30), 3, 2, noise_variance=0.1, random_state=1)
    rng = np.random.default_rng(1)
    is_bad = rng.random(300) < 0.45
    da = made.data + 30 * is_bad[:, None, None] * rng.normal(size=made.data.shape)
    model = da.supcp.fit(None, "sample", 3, noise="sample")
    variances = model.noise_variance * model.noise_scale["sample"]
    assert np.median(variances[~is_bad]) == pytest.approx(0.1, rel=0.1)
    assert np.median(variances[is_bad]) == pytest.approx(900, rel=0.1)
