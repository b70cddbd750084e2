import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xsupcp
from tests.reference import example, kronecker, parameters


@pytest.mark.parametrize("method", ["auto", "em"])
def test_summary_is_the_regression_of_least_squares_scores(method, tmp_path):
    da, design = example(25, q=1)
    model = da.supcp.fit(design * 1e-6, "sample", 2, method=method, tol=1e-13)
    basis = kronecker(parameters(model)["loadings"])
    scores = np.linalg.lstsq(basis, da.values.reshape(25, -1).T)[0]
    model.save(tmp_path / "model.zarr")
    xr.testing.assert_identical(xsupcp.load(tmp_path / "model.zarr").summary(), model.summary())
    for component, values in enumerate(scores, 1):
        line = stats.linregress(design[:, 0] * 1e-6, values)
        row = model.summary().sel(component=component).squeeze()
        reach = stats.t(23).ppf(0.975) * line.stderr
        expected = [line.slope, line.stderr, line.slope - reach, line.slope + reach, line.pvalue]
        np.testing.assert_allclose(row.to_dataarray(), expected, rtol=1e-3)


def test_empty_samples_add_no_precision():
    da, design = example(40)
    expected = da[:25].supcp.fit(design[:25], "sample", 2, order="residual").summary()
    model = da.where(da["sample"] < 25).supcp.fit(design, "sample", 2, order="residual", tol=1e-12)
    xr.testing.assert_allclose(model.summary(), expected, rtol=2e-3)


def test_summary_without_covariates_is_empty():
    assert example()[0].supcp.fit(None, "sample", 2).summary()["p_value"].shape == (0, 2)
