import numpy as np
import pytest
import xarray as xr

from tests.core.methods.test_missing_cells import hide
from tests.datasets import FLUOROPHORES
from tests.reference import Counted, example, kronecker, parameters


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
    da, names = dorrit.drop_isel(sample=[1, 2, 3, 4]).thin(emission=4), list(FLUOROPHORES)
    estimates = []
    for index in range(da.sizes["sample"]):
        model = da.drop_isel(sample=index).supcp.fit(names, "sample", 4, center=False)
        estimates.append(model.predict_covariates(da.isel(sample=index))["estimate"])
    truth = np.array([da[name] for name in names]).T
    assert (
        1 - np.mean((np.array(estimates) - truth) ** 2, axis=0) / truth.var(axis=0) >= 0.9
    ).all()
