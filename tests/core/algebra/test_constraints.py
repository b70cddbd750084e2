"""Non-negative, smooth and sparse loadings."""

import inspect

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsupcp
from tests.core.methods.test_missing_cells import hide
from tests.datasets import AMINO_ACIDS
from tests.reference import assert_same_model, dense, example
from xsupcp.accessor import SupCPAccessor
from xsupcp.core.algebra.constraints import Constraint, ModePenalty
from xsupcp.core.algebra.penalties.kinds import PENALTIES
from xsupcp.core.algebra.penalties.roughness import Roughness


def peaks(x, centres, width):
    return np.exp(-(((x[:, None] - np.array(centres)) / width) ** 2))


def noisy(first, seed=0, x=None):
    second = np.random.default_rng(seed).standard_normal((8, 2))
    options = {"loadings": [first, second], "factor_variance": 9, "random_state": seed}
    made = xsupcp.simulate((40, len(first), 8), 2, 2, noise_variance=1.0, **options)
    return made.data if x is None else made.data.assign_coords(mode1=x), made


def error(model, made):
    congruence = model.loadings["mode1"].values.T @ made.truth.loadings["mode1"].values
    return float(np.sum(1 - np.abs(congruence).max(axis=0)))


SMOOTH = peaks(np.linspace(0, 1, 60), [0.3, 0.65], 0.15)
SPARSE = np.eye(60)[:, [3, 20]] + np.eye(60)[:, [9, 41]] - np.eye(60)[:, [50, 30]]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kinds", [[], ["scattered"], ["common"]])
@pytest.mark.parametrize(
    ("option", "truth"), [("smooth", SMOOTH), ("sparse", SPARSE), ("nonnegative", abs(SPARSE))]
)
def test_the_matching_option_lowers_the_loading_error(option, truth, kinds, seed):
    da, made = noisy(truth, seed)
    da = hide(da, *kinds)
    free = da.supcp.fit(made.covariates, rank=2)
    model = da.supcp.fit(made.covariates, rank=2, **{option: "mode1"})
    assert error(model, made) < 0.8 * error(free, made)
    assert np.diff(model.history).min(initial=0) > -1e-8
    assert model.score(da, made.covariates) == pytest.approx(model.log_likelihood, rel=1e-10)


@pytest.mark.parametrize("center", [True, False])
def test_amino_is_non_negative(amino, center):
    free = amino.supcp.fit(list(AMINO_ACIDS), "sample", 3, center=center)
    model = amino.supcp.fit(list(AMINO_ACIDS), "sample", 3, center=center, nonnegative=True)
    for mode, loading in model.loadings.items():
        assert loading.min() >= 0
        assert ((loading * free.loadings[mode]).sum(mode) > 0.99).all()


@pytest.mark.parametrize("method", ["auto", "em"])
def test_the_fit_maximises_the_stated_objective(method):
    da, design = example(30, (9, 4), noise=1.0)
    options = {"smooth": {"m0": 0.5}, "sparse": {"m0": 2.0}, "nonnegative": "m1", "tol": 1e-13}
    model = da.supcp.fit(design, "sample", 2, method=method, **options)
    first, second = (loading.values for loading in model.loadings.values())

    def objective(a, b):
        a, b = a / np.linalg.norm(a, axis=0), b / np.linalg.norm(b, axis=0)
        penalty = 0.5 * 9 * np.sum(np.diff(a, 2, axis=0) ** 2) / 2 + 2.0 * 3 * np.abs(a).sum()
        return dense(model, da, design, loadings=[a, b])[0].sum() - penalty

    best, rng = objective(first, second), np.random.default_rng(0)
    assert model.history[-1] == pytest.approx(best, rel=1e-10)
    for _ in range(20):
        a, b = (
            v + 1e-4 * rng.standard_normal(v.shape) * ((v != 0) | (rng.random() < 0.5))
            for v in (first, second)
        )
        assert objective(a, np.maximum(b, 0)) < best


@pytest.mark.parametrize("strength", [None, 5.0])
@pytest.mark.parametrize("option", ["smooth", "sparse"])
def test_units_chunks_and_order_change_nothing(option, strength):
    da, made = noisy(SMOOTH)
    options = {option: {"mode1": strength}, "rank": 2}
    expected = da.supcp.fit(made.covariates, **options)
    other = (da * 1e6).assign_coords(mode1=da["mode1"] * 1e-9).chunk(sample=15)
    model = other.supcp.fit(made.covariates, **options)
    np.testing.assert_allclose(model.loadings["mode1"], expected.loadings["mode1"], atol=1e-4)
    assert model.options[option] == pytest.approx(expected.options[option], rel=1e-3)
    shuffled = da.isel(mode1=np.random.default_rng(0).permutation(60)).supcp.fit(
        made.covariates, **options
    )
    loading = shuffled.loadings["mode1"].sortby("mode1")
    np.testing.assert_allclose(loading, expected.loadings["mode1"], atol=1e-3)


@pytest.mark.parametrize("times", [False, True])
def test_great_smoothness_gives_a_line_in_the_real_coordinate(times):
    x = np.cumsum(np.random.default_rng(0).integers(1, 30, 20))
    labels = pd.Timestamp("2020-01-01") + pd.to_timedelta(x, "D") if times else x
    da, made = noisy(np.c_[x + 50.0, 400.0 - x], x=labels)
    loading = da.supcp.fit(made.covariates, rank=2, smooth={"mode1": 1e8}).loadings["mode1"].values
    line = np.c_[x, np.ones(20)]
    np.testing.assert_allclose(line @ np.linalg.lstsq(line, loading)[0], loading, atol=1e-4)


def test_a_chosen_smoothness_keeps_a_fast_rise_on_a_very_uneven_grid():
    hours = np.array([0, 0.08, 0.25, 0.5, 1, 2, 4, 8, 12, 24, 48, 72, 168])
    curves = np.exp(-np.outer(hours, [0.3, 0.02])) - np.exp(-np.outer(hours, [5, 0.5]))
    _, made = noisy(curves)
    da = (made.signal + 0.1 * (made.data - made.signal)).assign_coords(mode1=hours)
    free, model = (da.supcp.fit(made.covariates, rank=2, smooth=s) for s in (False, "mode1"))
    assert error(model, made) < 1.1 * error(free, made)


def test_roughness_is_the_integral_of_the_squared_second_derivative():
    x = np.sort(np.random.default_rng(0).random(400))
    roughness, f = Roughness.along([x], np.ones(400, bool)), np.sin(np.pi * x)
    spacing = np.ptp(x) / 399
    assert f @ roughness.matrix @ f / spacing**3 == pytest.approx(np.pi**4 / 2, rel=1e-3)


def test_an_image_is_smoothed_in_both_directions():
    grid = np.linspace(0, 1, 14)
    images = np.einsum("ir,jr->ijr", peaks(grid, [0.3, 0.7], 0.3), peaks(grid, [0.6, 0.2], 0.3))
    da, made = noisy(images.reshape(-1, 2))
    da = xr.DataArray(
        da.values.reshape(40, 14, 14, 8), {"sample": da["sample"]}, ["sample", "y", "x", "band"]
    )
    errors = []
    for smooth in (False, ("y", "x")):
        model = da.supcp.fit(made.covariates, rank=2, modes=[("y", "x"), "band"], smooth=smooth)
        congruence = (
            model.loadings["y", "x"].values.reshape(-1, 2).T @ made.truth.loadings["mode1"].values
        )
        errors.append(np.sum(1 - np.abs(congruence).max(axis=0)))
    assert errors[1] < errors[0] / 2


def test_zero_strength_is_the_free_fit_and_strengths_are_saved(tmp_path):
    da, made = noisy(SMOOTH)
    free = da.supcp.fit(made.covariates, rank=2)
    assert_same_model(free, da.supcp.fit(made.covariates, rank=2, smooth={"mode1": 0}))
    options = {"smooth": True, "nonnegative": "mode1"}
    model = hide(da, "wavelength").supcp.fit(made.covariates, rank=2, **options)
    assert da.supcp.select_rank(made.covariates, ranks=range(4), cv=2, **options).rank == 2
    model.save(tmp_path / "model.zarr")
    assert xsupcp.load(tmp_path / "model.zarr").options == model.options
    assert model.options["smooth"]["mode1"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smooth": "sample"}, "smooth names 'sample'"),
        ({"sparse": {"m0": -1}}, "strength of sparse for 'm0'"),
        ({"smooth": 2.0}, "in a dict"),
        ({"nonnegative": {"m0": 1}}, "no strength"),
        ({"smooth": "m1"}, "numbers or times along 'm1'"),
    ],
)
def test_errors(options, message):
    da, design = example()
    with pytest.raises((ValueError, TypeError), match=message):
        da.assign_coords(m1=list("abcde")).supcp.fit(design, "sample", 2, **options)


def test_every_penalty_is_a_keyword_of_fit_and_a_field_of_a_constraint():
    keywords = inspect.signature(SupCPAccessor.fit).parameters
    for keyword in PENALTIES:
        assert keywords[keyword].default is False
        assert not getattr(Constraint(), keyword)


@pytest.mark.parametrize("others", [{}, {"sparse": 1.0}, {"smooth": 1.0}, {"unimodal": True}])
def test_a_loading_that_is_pulled_below_zero_everywhere_stays_non_negative(others):
    constraint = Constraint(nonnegative=True, axes=(np.arange(5.0),), **others)
    mode, factor = ModePenalty.of(constraint, np.ones(5, bool)), np.ones((1, 1, 5))
    updated = mode.update(factor, -1e3 * factor, np.ones((1, 1, 1, 1)), np.ones(1))
    assert updated.min() >= 0
    assert updated.any()


def test_fingerprints_are_those_in_older_checkpoints():
    assert Constraint(smooth=np.nan, sparse=2.0).fingerprint == "False nan 2.0"
    assert Constraint(nonnegative=True, unimodal=True).fingerprint == "True 0.0 0.0 unimodal"
