"""Samples without covariates, and cells that no sample had."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsupcp
from tests.reference import dense, example

DA, DESIGN = example(offset=3.0)
LABELLED = DA.assign_coords(a=("sample", DESIGN[:, 0]), b=("sample", DESIGN[:, 1]))


@pytest.mark.parametrize("covariates", [["a", "b"], DESIGN])
def test_without_covariates_the_scores_are_those_of_the_marginal_model(covariates):
    model = LABELLED.supcp.fit(covariates, "sample", 2)
    effects = (DESIGN - DESIGN.mean(axis=0)) @ model.coefficients.values
    spread = model.factor_covariance.values + effects.T @ effects / len(DESIGN)
    new = DA[:4].where(DA[:4] < 4)
    expected = dense(model, new, np.tile(DESIGN.mean(axis=0), (4, 1)), factor_covariance=spread)[1]
    np.testing.assert_allclose(model.transform(new), expected)
    np.testing.assert_allclose(model.impute(new), new.fillna(model.reconstruct(new)))
    with pytest.raises(ValueError, match="covariates"):
        model.score(new)


def test_some_of_the_covariates_are_refused():
    model = LABELLED.supcp.fit(["a", "b"], "sample", 2)
    with pytest.raises(ValueError, match="'b'"):
        model.transform(LABELLED.drop_vars("b"))
    with pytest.raises(ValueError, match="'b'"):
        model.impute(DA, pd.DataFrame({"a": DESIGN[:, 0]}))


@pytest.mark.parametrize("scattered", [False, True])
@pytest.mark.parametrize("center", [True, False])
def test_cells_that_no_sample_had_are_filled_or_not_as_asked(center, scattered, tmp_path):
    land = (DA["m0"] < 3) & (DA["m1"] < 3)
    da = DA.where(~land)
    da[0, 4, 4] = np.nan if scattered else 3.0
    da.supcp.fit(None, "sample", 2, center=center).save(tmp_path / "model.zarr")
    model, everywhere = xsupcp.load(tmp_path / "model.zarr"), land.broadcast_like(da)
    filled = model.reconstruct(fill_unobserved=True)
    np.testing.assert_allclose(model.impute(da), da.fillna(filled), atol=1e-6)
    xr.testing.assert_allclose(model.reconstruct(fill_unobserved=False), filled.where(~land))
    assert (model.impute(da, fill_unobserved=False).isnull() == everywhere).all()
    assert (model.reconstruct().isnull() == (everywhere & center)).all()
