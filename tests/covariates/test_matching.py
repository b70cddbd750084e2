"""Covariates of samples that lie along several dimensions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xsupcp.inputs import prepare

DIMS = ("subject", "visit")


@pytest.fixture
def da():
    rng = np.random.default_rng(0)
    coords = {
        "subject": [*"dcbae"],
        "visit": [1, 2, 4],
        "age": ("subject", [30.0, 41, 25, 67, 52]),
        "dose": (("visit", "subject"), rng.uniform(size=(3, 5))),
    }
    return xr.DataArray(rng.normal(size=(5, 4, 3, 2)), coords, ("subject", "x", "visit", "y"))


@pytest.fixture
def long(da):
    return da.coords.to_dataset().reset_coords()[["age", "dose"]].to_dataframe(DIMS)


FORMS = {
    "names": lambda long: ["age", "dose"],
    "formula": lambda long: "~ age + dose",
    "levels": lambda long: long.swaplevel().sort_index(),
    "unnamed levels": lambda long: long.sort_index().rename_axis([None, None]),
    "columns": lambda long: long.sort_index().reset_index().convert_dtypes(),
    "index and column": lambda long: long.sort_index().reset_index("visit"),
    "empty rows": lambda long: long.reset_index().reindex(range(17, -1, -1)),
    "dataset": lambda long: long.sort_index().to_xarray().transpose(),
    "matrix": lambda long: long.sort_index().to_xarray().to_dataarray("covariate"),
    "flat": lambda long: long.to_numpy(),
    "shaped": lambda long: long.to_numpy().reshape(5, 3, 2),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_design(da, long, form):
    assert_array_equal(prepare(da, FORMS[form](long), DIMS).design, long)


def test_covariates_of_one_dimension_hold_along_the_other(da):
    series = da.age.to_series().sort_index()
    forms = [da.age[::-1], series.to_frame().to_xarray(), series, series.reset_index()]
    for covariates in ["age", series.rename_axis(None), *forms]:
        assert_array_equal(prepare(da, covariates, DIMS).design[:, 0], np.repeat(da.age.values, 3))
    assert_array_equal(prepare(da, "visit", DIMS).design[:, 0], [1, 2, 4] * 5)


def test_a_stacked_dimension_is_matched_by_its_levels(da, long):
    stacked = da.stack(sample=DIMS)
    for table in (long.swaplevel().sort_index(), long.sort_index().reset_index()):
        assert_array_equal(prepare(stacked, table, None).design, long)


def test_sample_dims_are_inferred(da, long):
    for covariates in (["age", "dose"], long, long.reset_index()):
        assert prepare(da, covariates, None).layout.sample_dims == DIMS


def test_new_samples(da, long):
    model = da.supcp.fit("~ age + dose + C(visit)", DIMS, rank=1)
    table = long.sort_index().reset_index()
    assert_allclose(model.transform(da, table), model.scores, atol=1e-8)
    expected = model.predict(da).reset_coords(drop=True)
    for covariates in (table, long.sort_index().to_xarray()):
        xr.testing.assert_allclose(model.predict(covariates).reindex_like(expected), expected)
    assert_allclose(model.predict(table[1:]).isel(sample=0), expected.sel(subject="a", visit=2))
    assert model.sample(table, 0).sizes == da.sizes


def test_rows_that_cannot_be_placed(da, long):
    with pytest.raises(ValueError, match=r"no row.*\('d', 1\)"):
        prepare(da, long[1:], DIMS)
    with pytest.raises(ValueError, match="does not say which samples"):
        prepare(da, long.reset_index(drop=True), DIMS)
    with pytest.raises(ValueError, match="duplicate labels along 'subject'"):
        prepare(da, pd.DataFrame(long.droplevel("visit")), DIMS)
