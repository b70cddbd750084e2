import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xsupcp
from tests.core.solvers.test_missing_cells import hide
from tests.datasets import FLUOROPHORES
from tests.reference import Counted, example, kronecker, parameters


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


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("q", [1, 4])
@pytest.mark.parametrize("kinds", [[], ["scattered", "sample"]])
def test_predicted_covariates_are_the_conditional_normal(kinds, q, center):
    da, design = example(400, q=q, noise=1.0)
    design = design + 0.5
    model, new = da.supcp.fit(design, "sample", 2, center=center), hide(da[:6], *kinds)
    store, p = Counted(new, (4, -1, -1)), parameters(model)
    predicted = model.predict_covariates(store.da)
    assert store.reads == 1
    assert predicted["estimate"].dims == ("sample", "covariate")
    xr.testing.assert_allclose(predicted, model.predict_covariates(new))

    basis, prior = kronecker(p["loadings"]), np.atleast_2d(np.cov(design.T, bias=True))
    effects = p["coefficients"] @ basis.T
    full = effects.T @ prior @ effects + basis @ p["factor_covariance"] @ basis.T
    full += p["noise_variance"] * np.eye(30)
    mean = p["mean"] + (design.mean(0) - model.covariate_mean.values) @ effects
    for index, row in enumerate(new.values.reshape(6, -1)):
        seen = ~np.isnan(row)
        cross = prior @ effects[:, seen]
        gain = np.linalg.solve(full[np.ix_(seen, seen)], cross.T).T
        estimate = design.mean(0) + gain @ (row - mean)[seen]
        np.testing.assert_allclose(predicted["estimate"][index], estimate, atol=1e-9)
        widening = predicted["std_error"][index] / np.sqrt(np.diag(prior - gain @ cross.T))
        assert ((widening > 1) & (widening < 1.02)).all()


def test_categories_and_a_lone_sample():
    da, _ = example(60, q=0)
    da = da.assign_coords(site=("sample", np.where(da[:, 0, 0] > 0, "b", "a")))
    model = da.supcp.fit("site", "sample", 2, center=False)
    every = model.predict_covariates(da.drop_vars("site"))["estimate"]
    np.testing.assert_allclose(every.sum("covariate"), 1)
    np.testing.assert_allclose(model.predict_covariates(da[3])["estimate"], every[3])
    with pytest.raises(ValueError, match="without covariates"):
        da.supcp.fit(None, "sample", 2).predict_covariates(da)


def test_dorrit_concentrations_by_leave_one_out(dorrit):
    da, names = dorrit.drop_isel(sample=[1, 2, 3, 4]), list(FLUOROPHORES)
    estimates = []
    for index in range(da.sizes["sample"]):
        model = da.drop_isel(sample=index).supcp.fit(names, "sample", 4, center=False)
        estimates.append(model.predict_covariates(da.isel(sample=index))["estimate"])
    truth = np.array([da[name] for name in names]).T
    assert (
        1 - np.mean((np.array(estimates) - truth) ** 2, axis=0) / truth.var(axis=0) >= 0.9
    ).all()
