import numpy as np
import pytest

from tests.reference import example, kronecker
from xsupcp.core.results import Parameters
from xsupcp.diagnostics.parameter_count import with_even_noise


@pytest.mark.parametrize("covariance", ["diagonal", "full", "zero"])
@pytest.mark.parametrize("shape", [(4, 3), (3, 3, 2), (6,), (6, 1)])
@pytest.mark.parametrize("q", [0, 1, 3])
def test_the_count_is_the_rank_of_the_jacobian_of_the_moments(shape, q, covariance):
    mask = {"diagonal": np.eye(2), "full": np.ones((2, 2)), "zero": np.zeros((2, 2))}[covariance]

    def unpack(theta):
        *loadings, b, root = np.split(theta[1:].reshape(-1, 2), np.cumsum([*shape, q]))
        return Parameters(tuple(loadings), b, root @ root.T * mask, theta[0], 0, np.zeros(q))

    def moments(theta):
        p = unpack(theta)
        w = kronecker(p.loadings)
        second = w @ p.factor_covariance @ w.T + p.noise_variance * np.eye(len(w))
        return np.r_[(p.coefficients @ w.T).ravel(), second.ravel()]

    theta = np.random.default_rng(0).standard_normal(1 + 2 * (sum(shape) + q + 2))
    jacobian = [moments(theta + 1e-20j * step).imag for step in np.eye(len(theta))]
    assert with_even_noise(q, 2, list(shape), covariance) == np.linalg.matrix_rank(jacobian)


def test_a_model_counts_by_its_own_options():
    da, design = example()
    assert da.supcp.fit(design, "sample", 2).n_parameters == 2 * (1 + 2 + 6 + 5 - 2) + 1
    assert da.supcp.fit(design, "sample", 2, covariance="full").n_parameters == 26
    assert da.supcp.fit(design, "sample", 0).n_parameters == 1
