"""Data and ranks at the edge: a finite, right answer or a clear message."""

import warnings

import numpy as np
import pytest
import xarray as xr

import xsupcp
from tests.core.methods.test_missing_cells import hide
from tests.reference import dense, example


def quietly(da, design, rank, **options):
    with warnings.catch_warnings(action="ignore", category=xsupcp.DegeneracyWarning):
        return da.supcp.fit(design, "sample", rank, **options)


def assert_finite(model):
    for array in [
        *model.loadings.values(),
        model.scores,
        model.coefficients,
        model.factor_covariance,
    ]:
        assert np.isfinite(array).all()
    assert np.isfinite(model.log_likelihood)


@pytest.mark.parametrize(
    "options", [{}, {"covariance": "full"}, {"center": False}, {"method": "em"}]
)
@pytest.mark.parametrize("rank", [2, 3, 6])
@pytest.mark.parametrize(("n", "shape"), [(30, (7, 5)), (300, (30, 25)), (30, (12,))])
def test_noise_free_data(n, shape, rank, options):
    da, design = example(n, shape, rank=2, noise=0)
    model = quietly(da, design, rank, **options)
    assert_finite(model)
    # Spare components with a full covariance can mix to fit the signal, which converges slowly.
    mixes = rank > 2 and options.get("covariance") == "full"
    np.testing.assert_allclose(model.reconstruct(), da, atol=1e-3 if mixes else 1e-4)


@pytest.mark.parametrize("kind", ["scattered", "common"])
@pytest.mark.parametrize("rank", [2, 3])
def test_noise_free_data_with_missing_cells(kind, rank):
    da, design = example(40, (9, 8), rank=2, noise=0)
    hidden = hide(da, kind)
    model = quietly(hidden, design, rank, center=False)
    assert_finite(model)
    np.testing.assert_allclose(model.impute(hidden, design), da, atol=1e-3)


def test_noise_free_data_has_its_rank_chosen():
    da, design = example(40, (9, 8), rank=2, noise=0)
    assert da.supcp.fit(design, "sample").rank == 2


@pytest.mark.parametrize(
    ("q", "covariance"), [(0, "diagonal"), (2, "diagonal"), (0, "full"), (2, "zero")]
)
@pytest.mark.parametrize(
    ("n", "shape", "rank"), [(30, (6, 3), 5), (30, (2, 2), 6), (5, (8, 7), 9), (30, (6, 1, 3), 2)]
)
def test_a_rank_above_the_truth_or_a_mode(n, shape, rank, q, covariance):
    da, design = example(n, shape, q=q)
    with warnings.catch_warnings(action="ignore", category=xsupcp.ConvergenceWarning):
        model = quietly(da, design, rank, covariance=covariance, max_iter=200)
    assert_finite(model)
    assert model.log_likelihood == pytest.approx(dense(model, da, design)[0].sum(), rel=1e-6)


def test_a_single_mode_has_no_more_directions_than_values():
    da, design = example(30, (4,))
    with pytest.raises(ValueError, match="rank=5 is too high"):
        da.supcp.fit(design, "sample", 5)


def test_a_huge_offset_needs_centring():
    da, design = example(offset=1e8)
    with pytest.raises(ValueError, match="center=True"):
        da.supcp.fit(design, "sample", 3, center=False)


def test_a_dead_pixel_and_a_dead_wavelength():
    da, design = example()
    da[:, 2], da[:, 0, 0] = 7.0, 0.0
    model = da.supcp.fit(design, "sample", 2)
    np.testing.assert_allclose(model.loadings["m0"][2], 0, atol=1e-9)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_float32_whose_squares_leave_its_range(scale):
    da, design = example(300, (30, 25), noise=1.0)
    expected = da.supcp.fit(design, "sample", 2)
    model = (da * scale).astype("float32").supcp.fit(design, "sample", 2)
    assert model.noise_variance == pytest.approx(expected.noise_variance * scale**2, rel=1e-6)


@pytest.mark.parametrize("dtype", [complex, str])
def test_complex_and_text_are_refused(dtype):
    da, design = example()
    with pytest.raises((TypeError, ValueError), match="real numbers"):
        da.astype(dtype).supcp.fit(design, "sample", 2)


@pytest.mark.parametrize("shape", [(40, 6, 5), (300, 30, 20)])
@pytest.mark.parametrize("method", ["auto", "em"])
def test_an_uncentred_fit_is_that_of_the_data_with_its_mean(shape, method):
    """A read subtracts the first samples' mean if it is large. With signs flipped, it is not."""
    rng = np.random.default_rng(0)
    factors = [rng.random((size, 2)) + 3 * (k == 0) for k, size in enumerate(shape)]
    values = np.einsum("ir,ar,br->iab", *factors) + 0.02 * rng.standard_normal(shape)
    da = xr.DataArray(values, dims=("sample", "a", "b"))
    flipped = da * xr.DataArray((-1) ** np.arange(len(da)), dims="sample")
    expected = flipped.supcp.fit(None, "sample", 2, center=False, tol=1e-11)
    for init in ["auto", expected][method == "em" :]:
        model = da.supcp.fit(None, "sample", 2, center=False, tol=1e-11, init=init, method=method)
        assert model.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.01)
        assert model.score(da) == pytest.approx(model.log_likelihood)
        assert model.history.max() == pytest.approx(model.log_likelihood)
