"""Components that a sketch misses, and the count of starts that reached a maximum."""

import numpy as np
import pytest

import xsupcp
from tests.fixtures.checkpoints import InterruptedAfter
from tests.reference import Counted, assert_same_model, kronecker
from xsupcp.blocks.source import Source
from xsupcp.core.methods import row_sketch
from xsupcp.core.reads.mode_grams import excess_grams


def faint(seed=0, n=6000, shape=(30, 24), times_limit=2.5):
    """The third component has this many times the least variance that PCA could detect."""
    variances = [100, 50, times_limit * np.sqrt(np.prod(shape) / n)]
    effects = np.outer(np.ones(4), [1, -1, 0])
    options = {"coefficients": effects, "factor_variance": variances, "noise_variance": 1.0}
    return xsupcp.simulate((n, *shape), 3, 4, **options, random_state=seed)


def fitted(seed, missing):
    made = faint(seed)
    da = made.data.where(np.random.default_rng(0).random(made.data.shape) >= missing)
    return made, da, da.supcp.fit(made.covariates, rank=3)


@pytest.fixture(scope="module")
def usual():
    return fitted(0, 0)


@pytest.mark.parametrize(("seed", "missing"), [(0, 0), (1, 0), (2, 0.1)])
def test_a_faint_component_is_found(seed, missing, usual):
    made, da, model = fitted(seed, missing) if seed else usual
    best = da.supcp.fit(made.covariates, rank=3, init=made.truth)
    assert model.log_likelihood > best.log_likelihood - 0.5
    assert np.diff(model.history).min() > -1e-3


def test_starts_that_missed_the_component_are_not_counted(usual, monkeypatch):
    made, _, model = usual
    monkeypatch.setattr(row_sketch, "strong_components", lambda *arguments: None)
    blind = made.data.supcp.fit(made.covariates, rank=3)
    assert blind.log_likelihood < model.log_likelihood - 100
    assert model.n_agreeing == 1


def test_rank_selection_counts_it():
    made = faint(times_limit=4)
    assert made.data.supcp.select_rank(made.covariates, ranks=range(2, 5), cv=0.2).rank == 3


def test_a_clear_fit_does_not_look_for_one():
    made = faint(times_limit=200)
    store = Counted(made.data, (1500, -1, -1))
    store.da.supcp.fit(made.covariates, rank=3)
    assert store.reads <= 4


def test_the_search_resumes(usual, tmp_path):
    made, _, whole = usual
    options = {"rank": 3, "checkpoint": tmp_path / "fit.npz"}
    for n_reads in (3, 1):  # up to the read of the Gram matrices, and then that of the seeds
        with pytest.raises(KeyboardInterrupt):
            InterruptedAfter(made.data, n_reads).da.supcp.fit(made.covariates, **options)
    assert_same_model(whole, made.data.supcp.fit(made.covariates, **options), tol=0.02)


def test_the_gram_matrices_are_those_of_the_dense_residual():
    made = faint(n=50, shape=(6, 5))
    loadings = [v.values[:, :2] for v in made.truth.loadings.values()]
    basis = kronecker(loadings)
    projector = np.eye(30) - basis @ np.linalg.pinv(basis)
    left = (made.data.values.reshape(50, -1) @ projector).reshape(50, 6, 5)
    found, null = np.einsum("nij,nkj->ik", left, left), 50 * projector.reshape(6, 5, 6, 5)
    null = np.einsum("ijkj->ik", null)
    reading = excess_grams(np.vstack(loadings).T, (6, 5), [0, 1], np.zeros(30), None, False)
    grams = Source(made.data.chunk(sample=20).data).run(reading)
    np.testing.assert_allclose(grams[0], found * null.trace() / found.trace() - null, atol=1e-6)
