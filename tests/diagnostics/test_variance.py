from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.reference import example, kronecker, parameters
from xsupcp.core.results import Parameters
from xsupcp.diagnostics.variance import explained_variance


@pytest.mark.parametrize(
    "options",
    [{}, {"covariance": "full"}, {"covariance": "zero"}, {"center": False}, {"rank": 0}],
)
def test_shares_are_those_of_the_dense_model(options):
    da, design = example()
    model = da.supcp.fit(design, "sample", **{"rank": 2} | options)
    basis = kronecker(parameters(model)["loadings"])
    parts = [
        float(((model.predict(design) - model.mean) ** 2).sum()) / 40,
        np.trace(basis @ model.factor_covariance.values @ basis.T),
        30 * model.noise_variance,
    ]
    shares = model.explained_variance()
    assert_allclose(shares.sel(source=["covariates", "factors", "noise"]), parts / np.sum(parts))
    split = model.explained_variance(by_component=True)
    assert list(split["component"]) == list(range(1, model.rank + 1))
    assert_allclose(split.sum("component"), shares[:2])


def test_positions_never_observed_do_not_count():
    seen = Parameters((np.eye(2),), np.zeros((0, 2)), np.diag([5.0, 3.0]), 1.0, 0, np.zeros(0))
    padded = replace(seen, loadings=(np.r_[np.eye(2), [[np.nan] * 2]],))
    assert_allclose(explained_variance(padded, np.zeros((4, 0)), "k"), [[0, 0], [0.5, 0.3]])
