import numpy as np
import pytest

import xsupcp


def test_the_data_follows_the_truth():
    made = xsupcp.simulate({"person": 4000, "a": 6, "b": 5}, 2, 3, factor_variance=[9, 1])
    assert made.data.dims == ("person", "a", "b")
    truth = made.truth
    signal = np.einsum("nr,ar,br->nab", truth.scores, *truth.loadings.values())
    np.testing.assert_allclose(made.signal, signal, atol=1e-12)
    assert float((made.data - signal).var()) == pytest.approx(4, rel=0.02)
    residuals = truth.scores.values - made.covariates.values @ truth.coefficients.values
    np.testing.assert_allclose(residuals.var(axis=0), [9, 1], rtol=0.1)
    model = made.data.supcp.fit(made.covariates, init=truth)
    assert 0 < model.log_likelihood - truth.score(made.data, made.covariates) < 60


def test_lazy_data_has_the_same_truth_and_keeps_its_noise():
    lazy, eager = xsupcp.simulate(chunks={"sample": 30, "mode2": 5}), xsupcp.simulate()
    assert lazy.data.chunks == ((30, 30, 30, 10), (10,), (5, 5))
    np.testing.assert_allclose(lazy.signal, eager.signal, atol=1e-12)
    np.testing.assert_array_equal(lazy.data.values, lazy.data.values)


def test_orthonormal_loadings_without_covariates():
    made = xsupcp.simulate(n_covariates=0, loadings="orthonormal")
    assert made.covariates is None
    for loading in made.truth.loadings.values():
        np.testing.assert_allclose(loading.values.T @ loading.values, np.eye(5), atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"shape": (5,)},
        {"rank": -1},
        {"coefficients": [1, 2]},
        {"noise_variance": -1},
        {"loadings": "smooth"},
        {"loadings": [np.ones((10, 5))]},
        {"chunks": {"time": 2}},
    ],
)
def test_errors(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        xsupcp.simulate(**options)
