"""Merged modes, and the single mode that is SupSVD."""

import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsupcp
from tests.reference import assert_same_model, dense, example, parameters
from xsupcp.core.methods import row_sketch

MERGED = [("m0", "m2"), "m1"]  # not neighbours in the array


def merged_example(n=40, shape=(4, 5, 3)):
    """Data whose loadings on (m0, m2) are no outer product, and the same with those stacked."""
    a, b, c = shape
    flat, design = example(n, (a * c, b), noise=0.1, offset=3.0)
    values = flat.values.reshape(n, a, c, b).transpose(0, 1, 3, 2)
    coords = {"sample": flat["sample"]} | {f"m{k}": np.arange(s) * 2.0 for k, s in enumerate(shape)}
    return xr.DataArray(values, coords, list(coords)), flat, design


@pytest.fixture(scope="module")
def fitted():
    da, _, design = merged_example()
    return da, design, da.supcp.fit(design, "sample", 2, modes=MERGED)


@pytest.mark.parametrize("method", ["auto", "em"])
def test_supsvd_is_orthonormal_and_a_maximum_of_the_dense_likelihood(method):
    da, design = example()
    model = da.supcp.fit(design, "sample", 2, modes=[("m0", "m1")], method=method)
    assert list(model.loadings) == [("m0", "m1")]
    assert model.loadings["m0", "m1"].dims == ("m0", "m1", "component")
    found = parameters(model)
    (basis,), covariance = found["loadings"], found["factor_covariance"]
    assert_allclose(basis.T @ basis, np.eye(2), atol=1e-12)
    assert covariance[0, 1] == 0
    values, scores = dense(model, da, design)
    assert_allclose(model.log_likelihood, values.sum(), rtol=1e-10)
    assert_allclose(model.scores, scores, atol=1e-8)
    step = 1e-3 * np.random.default_rng(0).standard_normal(basis.shape)
    for moved in (basis + step, basis - step):
        assert dense(model, da, design, loadings=[moved])[0].sum() < model.log_likelihood


def test_supsvd_without_covariates_is_probabilistic_pca():
    da, _ = example(n=60, rank=3)
    model = da.supcp.fit(None, "sample", 3, modes=[("m0", "m1")])
    values, vectors = np.linalg.eigh(np.cov(da.values.reshape(60, 30).T, bias=True))
    top, noise = values[:-4:-1], values[:-3].mean()
    assert_allclose(model.noise_variance, noise, rtol=1e-6)
    assert_allclose(np.diag(model.factor_covariance), top - noise, rtol=1e-4)
    (basis,) = parameters(model)["loadings"]
    assert_allclose(abs(basis.T @ vectors[:, :-4:-1]), np.eye(3), atol=1e-4)
    expected = -30 * (30 * np.log(2 * np.pi * np.e) + np.log(top).sum() + 27 * np.log(noise))
    assert_allclose(model.log_likelihood, expected, rtol=1e-8)


def test_a_matrix_is_the_same_as_one_merged_mode():
    da, design = example()
    merged = da.supcp.fit(design, "sample", 2, modes=[["m0", "m1"]])
    matrix = da.stack(cell=["m0", "m1"])
    for modes in (None, "cell", [("cell",)]):
        loading = matrix.supcp.fit(design, "sample", 2, modes=modes).loadings["cell"]
        xr.testing.assert_allclose(
            loading.unstack().transpose("m0", "m1", ...), merged.loadings["m0", "m1"], atol=1e-6
        )


def test_beside_another_a_merged_mode_is_an_ordinary_one(fitted):
    da, design, model = fitted
    stacked = merged_example()[1].supcp.fit(design, "sample", 2)
    assert_allclose(model.log_likelihood, stacked.log_likelihood, rtol=1e-9)
    assert_allclose(model.loadings["m0", "m2"].values.reshape(12, 2), stacked.loadings["m0"])
    assert model.mean.dims == da.dims[1:]
    xr.testing.assert_allclose(model.mean, da.mean("sample"))
    for whole in (model.reconstruct(), model.predict(design), model.sample(design, 0)):
        assert (whole.dims, whole.shape) == (da.dims, da.shape)
    assert float((model.reconstruct() - da).std()) < 0.11


@pytest.mark.parametrize("modes", [MERGED, [("m2", "m0", "m1")]])
@pytest.mark.parametrize("method", ["auto", "em"])
def test_chunks_may_cut_a_merged_mode(modes, method):
    da, _, design = merged_example()
    lazy = da.chunk(sample=25, m0=3, m2=2)
    with warnings.catch_warnings(action="ignore", category=xsupcp.ChunkingWarning):
        options = {"modes": modes, "method": method, "n_starts": 1, "tol": 1e-9}
        model = lazy.supcp.fit(design, "sample", 2, **options)
    assert_same_model(model, da.supcp.fit(design, "sample", 2, **options))
    assert model.reconstruct().chunks == lazy.chunks
    xr.testing.assert_allclose(model.transform(lazy, design), model.scores, atol=1e-6)


def test_the_solver_for_large_samples_takes_a_merged_mode(monkeypatch):
    da, _, design = merged_example(30, (12, 40, 10))
    expected = da.supcp.fit(design, "sample", 2, modes=MERGED)
    monkeypatch.delattr(row_sketch, "solve")  # the usual solver must not be what answers
    lazy = da.chunk(sample=15, m0=7, m2=6)
    with warnings.catch_warnings(action="ignore", category=xsupcp.ChunkingWarning):
        model = lazy.supcp.fit(design, "sample", 2, modes=MERGED, memory_limit="1MiB")
    assert_same_model(model, expected)


def test_supsvd_at_250000_features():
    flat, design = example(n=12, shape=(250_000,), noise=0.001)
    da = xr.DataArray(flat.values.reshape(12, 500, 500), dims=("sample", "y", "x"))
    model = da.supcp.fit(design, "sample", 2, modes=[("y", "x")])
    assert model.loadings["y", "x"].shape == (500, 500, 2)
    centred = flat.values - flat.values.mean(axis=0)
    values, vectors = np.linalg.eigh(centred @ centred.T)
    principal = centred.T @ vectors[:, -2:] / np.sqrt(values[-2:])
    cosines = np.linalg.svd(principal.T @ parameters(model)["loadings"][0], compute_uv=False)
    assert_allclose(cosines, 1, atol=1e-6)


@pytest.mark.parametrize("name", ["model.zarr", "model.nc"])
def test_save_and_load(fitted, tmp_path, name):
    da, design, model = fitted
    model.save(tmp_path / name)
    loaded = xsupcp.load(tmp_path / name)
    assert list(loaded.loadings) == MERGED
    xr.testing.assert_identical(loaded.loadings["m0", "m2"], model.loadings["m0", "m2"])
    assert_allclose(
        loaded.reconstruct(da, design), model.reconstruct(da, design), atol=1e-12, rtol=0
    )


def test_new_data_is_matched_by_label(fitted):
    da, design, model = fitted
    shuffled = da.isel(m0=[2, 0, 3, 1], m2=slice(None, None, -1)).transpose("m2", "m1", ...)
    xr.testing.assert_allclose(model.transform(shuffled, design), model.scores, atol=1e-8)


def test_a_model_starts_a_fit_of_the_same_modes_in_any_order(fitted):
    da, design, model = fitted
    again = da.isel(m0=[2, 0, 3, 1]).supcp.fit(
        design, "sample", modes=["m1", ("m2", "m0")], init=model
    )
    loading = again.loadings["m2", "m0"].sortby("m0").transpose("m0", ...)
    xr.testing.assert_allclose(loading, model.loadings["m0", "m2"], atol=1e-4)
    with pytest.raises(ValueError, match=r"init is a model of the modes \('m0', 'm2'\), 'm1'"):
        da.supcp.fit(design, "sample", init=model)


@pytest.mark.parametrize("modes", [MERGED, [("m0", "m1", "m2")]])
def test_the_rank_can_be_chosen(fitted, modes):
    da, design, _ = fitted
    assert da.supcp.select_rank(design, "sample", range(4), modes=modes).rank == 2


def test_the_repr_groups_the_dimensions(fitted):
    assert "[m0 (4) × m2 (3)], m1 (5)" in repr(fitted[2])


@pytest.mark.parametrize(
    ("modes", "error", "message"),
    [
        ([("m0", "z"), "m1"], ValueError, "'z', which is not a dimension.*'m0', 'm1'"),
        ([("m0", "m1"), "m1"], ValueError, "'m1' more than once"),
        (["m0"], ValueError, "leaves out 'm1'"),
        ([], ValueError, "leaves out 'm0', 'm1'"),
        ([("sample", "m0"), "m1"], ValueError, "'sample', which holds the samples"),
        (["m0", "m1", ()], ValueError, "empty mode"),
        ([{"m0", "m1"}], TypeError, "modes must list"),
        ([0, 1], TypeError, "modes must list"),
        ([[("m0", "m1")]], TypeError, "names of dimensions"),
    ],
)
def test_a_mistake_is_named(modes, error, message):
    with pytest.raises(error, match=message):
        example()[0].supcp.fit(None, "sample", 1, modes=modes)


def test_a_constrained_single_mode_cannot_rotate_so_its_covariance_is_diagonal():
    da, design = example(shape=(12,))
    covariance = da.supcp.fit(design, "sample", 2, smooth=True).factor_covariance.values
    assert covariance[0, 1] == 0
