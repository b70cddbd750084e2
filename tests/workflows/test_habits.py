"""What xarray users try first: Datasets, incomplete covariates, and arrays from scores."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsupcp
from tests.reference import assert_same_model, example

DA, DESIGN = example(60, (4, 7))
DA = DA.assign_coords(m0=list("wxyz"), a=("sample", DESIGN[:, 0]), b=("sample", DESIGN[:, 1]))
DS = DA.to_dataset("m0")
ARRAY = DA.rename(m0="variable").transpose("sample", "m1", "variable")
MODEL = DA.supcp.fit(["a", "b"], rank=2)


def test_variables_are_a_mode_with_their_own_noise():
    model = DS.supcp.fit(["a", "b"], "sample", 2)
    assert_same_model(model, ARRAY.supcp.fit(["a", "b"], "sample", 2, noise="variable"), 1e-9)
    assert list(model.noise_scale["variable"]["variable"]) == list("wxyz")
    shared = DS.supcp.fit(["a", "b"], "sample", 2, noise=None)
    assert shared.log_likelihood == pytest.approx(MODEL.log_likelihood)


@pytest.mark.parametrize("lazy", [False, True])
def test_the_units_of_a_variable_do_not_matter(lazy):
    other = DS.assign(x=(DS.x * 1e7).T.assign_attrs(units="ng"), z=DS.z * 1e-5)
    other = other.chunk(sample=20) if lazy else other
    a, b = (
        DS.supcp.fit(["a", "b"], "sample", 2),
        other.supcp.fit(["a", "b"], "sample", "auto" if lazy else 2),
    )
    found = b.reconstruct(other)
    assert (found.x.dims, found.x.attrs, bool(found.chunks)) == (
        other.x.dims,
        {"units": "ng"},
        lazy,
    )
    assert_allclose(found.x.T / 1e7, a.reconstruct().sel(variable="x"), atol=1e-5)
    assert_allclose(b.scores / b.scores.std("sample"), a.scores / a.scores.std("sample"), atol=1e-5)
    halves = [ds.supcp.split_half(["a", "b"], "sample", 2).congruence for ds in (DS, other)]
    assert_allclose(*halves, atol=1e-5)


def test_every_method_takes_the_dataset():
    ds = DS.reset_coords(["a", "b"])  # Covariates are often variables too.
    model = ds.supcp.fit("~ a + b", rank=2)
    assert_allclose(model.transform(ds[list("bzyxwa")]), model.scores, atol=1e-9)
    assert model.score(ds) == pytest.approx(model.log_likelihood)
    filled = model.impute(ds.assign(y=ds.y.where(ds.m1 > 0)))
    assert set(filled.data_vars) == set(ds.data_vars)
    assert_allclose(filled.y, ds.y, atol=1.5)
    assert_allclose(model.residuals(ds).w, ds.w - model.reconstruct(ds).w, atol=1e-9)
    assert model.transform(ds.drop_vars("w")).notnull().all()
    assert not model.outliers(ds)["outlier"].any()
    assert model.test(ds, n_permutations=19)["p_value"].size == 2
    assert ds.supcp.select_rank(["a", "b"], ranks=range(4)).rank == 2
    assert DS.supcp.parafac(2, "sample").noise_scale["variable"].size == 4
    assert DS.supcp.unfold("sample").shape == (60, 28)
    with pytest.warns(xsupcp.InputWarning, match="units='mg'"):
        ds.assign(w=ds.w.assign_attrs(units="g")).supcp.fit(["a", "b"], rank=1).transform(
            ds.assign(w=ds.w.assign_attrs(units="mg"))
        )


@pytest.mark.parametrize("noise", ["sample", ["m1"], ("sample", "variable")], ids=str)
def test_other_noise_joins_that_of_the_variables(noise):
    a, b = (ds.supcp.fit("a", "sample", 2, noise=noise) for ds in (DS, DS.assign(x=DS.x * 1e4)))
    assert set(a.noise_scale) == {"variable", *np.atleast_1d(noise)}
    assert_allclose(b.reconstruct(DS.assign(x=DS.x * 1e4)).w, a.reconstruct(DS).w, atol=1e-4)


def test_a_dataset_reads_noise_as_an_array_does():
    ds = example(40, (3, 4, 5))[0].assign_coords(m0=list("xyz")).to_dataset("m0")
    model = ds.supcp.fit(None, "sample", 1, modes=[["m1", "m2"]], noise=("m1", "m2"))
    assert set(model.noise_scale) == {("m1", "m2"), "variable"}
    with pytest.raises(ValueError, match="noise names 1, which is not a dimension"):
        ds.supcp.fit(None, "sample", 1, noise=[1])


@pytest.mark.parametrize("value", ["see the log", "[1]", '{"w": 1}', 3])
def test_an_array_may_have_its_own_attribute_called_variable_attrs(value):
    ds = DS[["w", "x"]]
    da = ds.to_dataarray().assign_attrs(variable_attrs=value)
    model = da.supcp.fit(None, "sample", 1)
    assert_allclose(model.transform(ds), model.transform(da))


def test_results_of_a_dataset_keep_attributes_and_go_to_netcdf(tmp_path):
    ds = DS.assign(w=DS.w.assign_attrs(units="K", standard_name="air_temperature"))
    model = ds.supcp.fit("a", "sample", 2)
    assert model.impute(ds).w.attrs == ds.w.attrs
    for name, result in {"mean": model.mean, "fit": model.reconstruct()}.items():
        result.to_netcdf(tmp_path / name)
        assert_allclose(xr.load_dataarray(tmp_path / name), result)


def test_each_variable_has_its_own_fill_value():
    gappy = DS.assign(w=DS.w.where(DS.w < 1))
    packed = gappy.assign(w=gappy.w.fillna(-99).assign_attrs(_FillValue=-99))
    assert_same_model(*(ds.supcp.fit("a", "sample", 2) for ds in (gappy, packed)), tol=1e-9)


@pytest.mark.parametrize(
    ("ds", "message"),
    [
        (DS.assign(v=DS.w.isel(m1=0, drop=True)), "'v' lies along 'sample', but 'w'.*set_coords"),
        (DS.assign(v=DS.w.astype(str)), "variable 'v'.*real numbers"),
        (DS.rename(m1="variable"), "already uses the name"),
        (DS.drop_vars(list("wxyz")), "no data variables"),
    ],
)
def test_variables_that_make_no_mode_are_named(ds, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ds.supcp.fit("a", "sample", 1)


@pytest.mark.parametrize("lazy", [False, True])
def test_samples_that_lack_a_covariate_are_scored_from_their_data(lazy, tmp_path):
    lacks = DA["sample"] % 7 == 0
    da = DA.assign_coords(a=DA.a.where(~lacks), site=("sample", list("pq" * 30)))
    da, names = da.chunk(sample=25) if lazy else da, ["a", "b", "site"]
    with pytest.raises(ValueError, match="on_missing"):
        da.supcp.fit(names, rank=2)
    da.supcp.fit(names, rank=2, on_missing="drop").save(tmp_path / "model.zarr")
    model, others = xsupcp.load(tmp_path / "model.zarr"), da[~lacks].supcp.fit(names, rank=2)
    assert_same_model(others, model)
    assert_allclose(
        model.scores[lacks], others.transform(DA[lacks].drop_vars(["a", "b"])), atol=1e-3
    )
    assert_allclose(model.transform(da), model.scores, atol=1e-8)
    assert_allclose(model.residuals(da), da - model.reconstruct(), atol=1e-8)
    assert model.score(da) == pytest.approx(model.log_likelihood)
    xr.testing.assert_allclose(model.summary(), others.summary(), rtol=1e-2)
    xr.testing.assert_allclose(
        model.test(da, n_permutations=49), others.test(da[~lacks], n_permutations=49), atol=0.05
    )
    xr.testing.assert_allclose(
        model.bootstrap(da, n=10).coefficients,
        others.bootstrap(da[~lacks], n=10).coefficients,
        atol=0.01,
    )
    assert_allclose(model.predict_proba(da, "site"), others.predict_proba(da, "site"), atol=1e-3)
    assert "9 dropped for a missing covariate" in repr(model)
    assert da.supcp.fit(names, on_missing="drop").rank == 2


def test_dropped_samples_are_in_no_half_and_move_no_intercept():
    da = abs(DA).assign_coords(a=DA.a.where(DA.b < 0.5))
    kept = da[da.a.notnull()]
    halves = da.supcp.split_half(["a", "b"], "sample", 2, on_missing="drop")
    others = kept.supcp.split_half(["a", "b"], "sample", 2)
    assert_allclose(halves.congruence, others.congruence, atol=1e-3)
    a, b = (
        x.supcp.fit(["a", "b"], rank=1, nonnegative="all", on_missing="drop") for x in (da, kept)
    )
    assert_allclose(a.covariate_mean, b.covariate_mean)
    assert_allclose(a.predict({"a": 1, "b": 0}), b.predict({"a": 1, "b": 0}), atol=1e-3)


def test_a_formula_over_a_table_and_a_virtual_name():
    table = pd.DataFrame(
        {"a": DA.a, "b": DA.b, "note": None}, pd.Index(DA["sample"], name="sample")
    )
    model = DA.drop_vars(["a", "b"]).supcp.fit(table[::-1], "sample", 2, formula="~ a + b")
    assert_same_model(model, MODEL, tol=1e-9)
    da = DA.assign_coords(time=("sample", pd.date_range("2020", periods=60, freq="6D")))
    model = da.supcp.fit("time.season", "sample", 2)
    assert_same_model(model, da.supcp.fit(da.time.dt.season, "sample", 2), tol=1e-9)
    assert_allclose(model.transform(da), model.scores, atol=1e-9)


def test_arrays_from_scores():
    xr.testing.assert_allclose(MODEL.inverse_transform(MODEL.scores), MODEL.reconstruct())
    assert_allclose(MODEL.inverse_transform(MODEL.scores.values[:3]), MODEL.reconstruct()[:3])
    assert_allclose(MODEL.inverse_transform(MODEL.scores.T[::-1]), MODEL.reconstruct())
    second = MODEL.mean + (MODEL.scores * MODEL.loadings["m0"] * MODEL.loadings["m1"]).sel(
        component=2
    )
    second = second.transpose(*DA.dims)
    assert_allclose(MODEL.reconstruct(components=2), second)
    assert_allclose(MODEL.reconstruct(DA[:4], components=[2]), second[:4])
    assert_allclose(MODEL.inverse_transform(MODEL.scores.sel(component=2)), second)
    assert_allclose(MODEL.inverse_transform([0, 0]), MODEL.mean)
    with pytest.raises(ValueError, match="labelled 1 to 2"):
        MODEL.reconstruct(components=[0])
    with pytest.raises(ValueError, match="3 values for each sample"):
        MODEL.inverse_transform(np.ones((5, 3)))
    with pytest.raises(ValueError, match="no samples"):
        MODEL.inverse_transform(MODEL.scores[:0])


@pytest.mark.parametrize("options", [{}, {"center": True}, {"nonnegative": "all"}], ids=str)
def test_a_cp_model_transforms_saves_and_starts_a_fit(options, tmp_path):
    da = abs(DA) if "nonnegative" in options else DA
    da.supcp.parafac(2, "sample", **options).save(tmp_path / "cp.nc")
    model = xsupcp.load(tmp_path / "cp.nc")
    assert isinstance(model, xsupcp.CPModel)
    assert_allclose(model.transform(da), model.scores, atol=1e-6)
    assert_allclose(model.inverse_transform(model.scores), model.reconstruct(da), atol=1e-6)
    if "nonnegative" not in options:
        new = (da[0] ** 2).where(da.m1 > 0)
        basis = (model.loadings["m0"] * model.loadings["m1"]).transpose("m0", "m1", ...)[:, 1:]
        left = (new - model.mean)[:, 1:].values.ravel()
        expected = np.linalg.lstsq(basis.values.reshape(-1, 2), left)[0]
        assert_allclose(model.transform(new), expected, atol=1e-8)
        assert_same_model(da.supcp.fit(["a", "b"], init=model), MODEL)
        assert da.supcp.parafac(2, "sample", init=model, **options).converged
