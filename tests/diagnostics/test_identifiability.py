import pickle

import numpy as np
import pytest

from tests.reference import example
from xsupcp.core.results import Parameters
from xsupcp.diagnostics.identifiability import identifiability


def check(shape, rank, q, variances=None, parallel=False, units=1.0):
    rng = np.random.default_rng(0)
    loadings = [rng.standard_normal((size, rank)) for size in shape]
    if parallel:
        loadings[0][:, 1] = -loadings[0][:, 0]
    covariance = np.diag(np.arange(1.0, rank + 1) if variances is None else variances) * units**2
    coefficients = rng.standard_normal((q, rank)) * units
    parameters = Parameters(tuple(loadings), coefficients, covariance, units**2, 0, np.zeros(q))
    return identifiability(parameters, rng.standard_normal((80, q)), "abcd"[: len(shape)])


@pytest.mark.parametrize("units", [1e-30, 1, 1e30])
@pytest.mark.parametrize(
    ("arguments", "total", "shown"),
    [
        (((6, 5), 3, 2), 8, True),  # just enough
        (((6, 5), 3, 1), 7, False),
        (((6, 5), 3, 3, None, True), 7, False),
        (((6, 5), 3, 0), 6, False),
        (((6, 5, 4), 3, 0), 9, True),
        (((6, 5, 4), 3, 0, [1, 2, 0]), 9, False),
        (((6, 5), 0, 2), 0, True),
        (((6, 5), 1, 0), 2, True),
        (((6, 5), 1, 0, [0]), 2, False),
        (((6,), 2, 2), 4, True),
        (((6, 1), 2, 0), 3, True),
        (((6,), 2, 0, [1, 1]), 2, False),
        (((2,), 2, 2), 4, False),
    ],
)
def test_cases(arguments, total, shown, units):
    result = check(*arguments, units=units)
    assert (result.total, bool(result), result.exact) == (total, shown, True)
    assert ("not shown" in repr(result)) != shown
    assert "not identifiable" not in repr(result)


def test_a_bound_is_called_one():
    result = check((70, 70), 60, 30)
    assert result
    assert not result.exact
    assert "at least" in repr(result)


def test_of_a_fitted_model():
    da, design = example()
    result = da.supcp.fit(design, "sample", 2).identifiability()
    assert result
    assert (result.covariate_k_rank, result.k_ranks, result.required) == (2, {"m0": 2, "m1": 2}, 6)
    assert pickle.loads(pickle.dumps(result)) == result
