import tracemalloc
from dataclasses import replace

import dask.array
import numpy as np
import pytest
import xarray as xr

from xsupcp.blocks.reconstruct import draw, expand
from xsupcp.core.results import Parameters


def make_parameters(mode_shape, rank):
    rng = np.random.default_rng(0)
    return Parameters(
        loadings=tuple(rng.normal(size=(size, rank)) for size in mode_shape),
        coefficients=rng.normal(size=(2, rank)),
        factor_covariance=np.ones((rank, rank)),
        noise_variance=0.25,
        mean=rng.normal(size=np.prod(mode_shape)),
        covariate_mean=np.array([1.0, -2.0]),
    )


def dense_basis(parameters):
    basis = np.empty((parameters.mean.size, parameters.rank))
    for r in range(parameters.rank):
        column = np.ones(1)
        for loading in parameters.loadings:
            column = np.kron(column, loading[:, r])
        basis[:, r] = column
    return basis


@pytest.mark.parametrize("rank", [0, 1, 3])
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("mode_shape", "shape"),
    [
        ((5,), (5,)),
        ((5, 4, 3), (5, 4, 3)),
        ((12, 5), (3, 4, 5)),
        ((5, 12), (5, 3, 4)),
        ((3, 1, 4), (3, 1, 1, 4, 1)),
    ],
)
def test_matches_the_dense_product(mode_shape, shape, lazy, rank):
    parameters = make_parameters(mode_shape, rank)
    scores = np.random.default_rng(1).normal(size=(7, rank))
    chunks = dask.array.empty((9, *shape), chunks=2).chunks if lazy else None
    result = expand(scores, parameters, shape, chunks)
    assert isinstance(result, dask.array.Array if lazy else np.ndarray)
    expected = scores @ dense_basis(parameters).T + parameters.mean
    np.testing.assert_allclose(result, expected.reshape(7, *shape), atol=1e-12)


def test_ragged_chunks_become_ones_that_zarr_takes(tmp_path):
    parameters, scores = make_parameters((5, 4), 2), np.ones((7, 2))
    result = expand(scores, parameters, (5, 4), ((1, 4, 2), (2, 3), (1, 2, 1)))
    xr.Dataset({"x": (("a", "b", "c"), result)}).to_zarr(tmp_path / "x", consolidated=False)
    stored = xr.open_zarr(tmp_path / "x", consolidated=False)["x"]
    np.testing.assert_allclose(stored, expand(scores, parameters, (5, 4)))


def test_blocks_are_bounded():
    result = expand(
        np.ones((10**5, 1)), make_parameters((300, 300), 1), (300, 300), ((10**5,), (300,), (300,))
    )
    assert np.prod(result.chunksize) * 8 <= 2**27
    assert result.chunksize[1:] == (300, 300)


def test_no_matrix_of_cells_by_rank_is_built():
    parameters = make_parameters((60, 60, 60), 40)
    tracemalloc.start()
    result = expand(np.ones((1, 40)), parameters, (60, 60, 60))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * result.nbytes


@pytest.mark.parametrize("chunks", [None, ((5000,), (2, 1), (2,))])
def test_draws_have_the_moments_of_a_model_with_singular_covariance(chunks):
    parameters = make_parameters((3, 2), 3)
    design = np.tile([2.0, 0.0], (40_000, 1))
    draws = draw(design, parameters, None, (3, 2), np.random.default_rng(0), chunks)
    rows, basis = np.asarray(draws).reshape(-1, 6), dense_basis(parameters)
    mean = parameters.mean + basis @ (np.array([1.0, 2.0]) @ parameters.coefficients)
    covariance = basis @ parameters.factor_covariance @ basis.T + 0.25 * np.eye(6)
    white = (rows - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    np.testing.assert_allclose(white.mean(axis=0), 0, atol=0.03)
    np.testing.assert_allclose(np.cov(white.T), np.eye(6), atol=0.03)


def test_lazy_noise_repeats_between_computes_but_not_between_blocks():
    parameters = replace(make_parameters((4,), 0), mean=np.zeros(4))
    draws = draw(np.zeros((6, 2)), parameters, None, (4,), np.random.default_rng(0), ((2,), (2, 2)))
    np.testing.assert_array_equal(draws.compute(), draws.compute())
    np.testing.assert_array_equal(draws[4:].compute(), draws.compute()[4:])
    assert len(np.unique(draws.compute())) == 24
