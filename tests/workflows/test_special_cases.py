"""Least-squares CP, tensor-response regression, the other starts, and the search."""

import numpy as np
import pytest
import xarray as xr
from tensorly import cp_to_tensor
from tensorly.decomposition import parafac

import xsupcp
from tests.reference import Counted, dense, example

DA, DESIGN = example(200, (26, 28), rank=3, q=3, noise=1.0, offset=0.01)


def tensorly_fit(values, rank):
    return cp_to_tensor(parafac(values, rank, tol=1e-13, n_iter_max=2000, random_state=0))


@pytest.mark.parametrize("options", [{}, {"memory_limit": "200kB"}])
@pytest.mark.parametrize("center", [False, True])
def test_parafac_agrees_with_tensorly(center, options):
    store, mean = Counted(DA, (50, -1, -1)), center * DA.values.mean(axis=0)
    fitted = store.da.supcp.parafac(3, "sample", center=center, **options)
    assert store.reads == fitted.n_passes
    expected = tensorly_fit(DA.values - mean, 3) + mean
    np.testing.assert_allclose(fitted.reconstruct(), expected, atol=1e-2)
    assert fitted.mean_squared_error == pytest.approx(
        np.mean((DA.values - expected) ** 2), rel=1e-7
    )
    assert (np.diff((fitted.scores**2).sum("sample")) < 0).all()


def test_parafac_refuses_options_of_the_score_model():
    with pytest.raises(TypeError, match="covariance"):
        DA.supcp.parafac(2, "sample", covariance="full")


@pytest.mark.parametrize("method", ["auto", "em"])
def test_tensor_response_regression_is_cp_of_the_fitted_values(method):
    model = DA.supcp.fit(DESIGN, "sample", 3, covariance="zero", method=method, tol=1e-12)
    basis = np.linalg.qr(DESIGN - DESIGN.mean(axis=0))[0]
    fitted = np.tensordot(basis, tensorly_fit(np.tensordot(basis.T, DA.values, 1), 3), 1)
    np.testing.assert_allclose(model.reconstruct() - model.mean, fitted, atol=1e-3)
    np.testing.assert_allclose(model.predict(DESIGN), model.reconstruct(), atol=1e-10)
    assert not model.factor_covariance.any()
    with pytest.raises(ValueError, match="there are none"):
        DA.supcp.fit(None, "sample", 3, covariance="zero")


@pytest.mark.parametrize("method", ["auto", "em"])
@pytest.mark.parametrize("options", [{"init": "cp"}, {"anneal": 20}])
def test_other_starts_take_another_path_to_the_same_maximum(method, options):
    da, design = example()
    plain = da.supcp.fit(design, "sample", 2, method=method, init="random", n_starts=1)
    model = da.supcp.fit(
        design, "sample", 2, method=method, n_starts=1, **{"init": "random"} | options
    )
    assert not model.history.equals(plain.history)
    assert model.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-2)
    assert model.log_likelihood == pytest.approx(dense(model, da, design)[0].sum(), rel=1e-8)


def test_em_does_not_stop_while_it_anneals():
    da, design = example()
    model = da.supcp.fit(design, "sample", 2, method="em", anneal=30, tol=1e3)
    assert len(model.history) == 32


def test_components_that_cancel_give_a_warning():
    rng = np.random.default_rng(0)
    (a, da), (b, db), (c, dc) = (rng.standard_normal((2, size)) for size in (40, 6, 5))
    # The derivative of a rank-one array: two components can come ever closer, but never reach it.
    terms = [(da, b, c), (a, db, c), (a, b, dc)]
    values = sum(np.einsum("i,j,k->ijk", *term) for term in terms)
    data = xr.DataArray(values + 0.01 * rng.standard_normal(values.shape))
    with pytest.warns(xsupcp.DegeneracyWarning, match="components 1 and 2"):
        data.supcp.parafac(2, "dim_0", tol=1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [(100, 10, 10), (100, 10, 10, 10, 10)])
def test_the_search_reaches_the_maximum_near_the_truth(shape, seed):
    options = {"noise_variance": 400 / np.prod(shape[1:]), "loadings": "orthonormal"}
    made = xsupcp.simulate(shape, random_state=seed, **options)
    model = made.data.supcp.fit(made.covariates, rank=5)
    assert (
        model.log_likelihood
        > made.data.supcp.fit(made.covariates, init=made.truth).log_likelihood - 0.1
    )
    assert model.n_agreeing > 1
