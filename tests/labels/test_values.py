"""Fill values, masks and units mean the same to every method."""

import dask.array
import numpy as np
import pytest
import xarray as xr

import xsupcp
from tests.reference import Counted, assert_same_model, example

DA, DESIGN = example(offset=5.0)
HIDDEN = np.random.default_rng(0).random(DA.shape) < 0.1
GAPPY = DA.round(2).where(~HIDDEN)


def masked_blocks(values):
    block = np.ma.masked_array(np.where(HIDDEN, -999, values), HIDDEN)
    return dask.array.from_delayed(dask.delayed(block.copy)(), values.shape, values.dtype)


FORMS = {
    "_FillValue": lambda: GAPPY.fillna(-999).assign_attrs(_FillValue=-999),
    "several": lambda: GAPPY.fillna(-1 - DA["m0"] % 4).assign_attrs(missing_value=[-1, -3]),
    "float32": lambda: GAPPY.fillna(1e20).astype("f4").assign_attrs(missing_value=1e20).chunk(),
    "text": lambda: GAPPY.fillna(-999).assign_attrs(missing_value="-999"),
    "undeclared masks": lambda: DA.copy(data=masked_blocks(GAPPY.values)),
}


@pytest.fixture(scope="module")
def model():
    return GAPPY.supcp.fit(DESIGN, "sample", 2)


@pytest.mark.parametrize("form", FORMS)
def test_marked_cells_are_missing_everywhere(model, form):
    da = FORMS[form]()
    before = da.copy(deep=True)
    assert_same_model(model, da.supcp.fit(DESIGN, "sample", 2))
    for call in (model.transform, model.impute, model.residuals, model.score_samples):
        found = call(da, DESIGN).compute()
        assert type(found.data) is np.ndarray
        np.testing.assert_allclose(found, call(GAPPY, DESIGN), atol=1e-3)
    xr.testing.assert_identical(da, before)


def test_packed_integers_are_masked_lazily_and_a_model_of_other_packing_warns(model):
    packed = (100 * GAPPY).round().fillna(-32768).astype("i2")
    store = Counted(
        packed.assign_attrs(_FillValue=np.int16(-32768), scale_factor=0.01), (10, -1, -1)
    )
    raw = store.da.supcp.fit(DESIGN, "sample", 2)
    assert raw.noise_variance / 1e4 == pytest.approx(model.noise_variance, rel=1e-5)
    assert store.reads == raw.n_passes
    with pytest.warns(xsupcp.InputWarning, match="scale_factor=0.01"):
        model.transform(store.da, DESIGN)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("ours", "theirs"), [("g", "mg"), ("K", "degC")])
def test_quantities_are_converted_to_the_units_of_the_model(model, lazy, ours, theirs):
    pytest.importorskip("pint_xarray")
    da = (GAPPY.chunk(sample=10) if lazy else GAPPY).pint.quantify(ours)
    fitted = da.supcp.fit(DESIGN, "sample", 2)
    assert_same_model(model, fitted)
    np.testing.assert_allclose(
        fitted.transform(da.pint.to(theirs), DESIGN), fitted.scores, atol=1e-6
    )
    filled = fitted.impute(da.pint.to(theirs), DESIGN)
    assert filled.attrs["units"] == str(da.pint.units)
    np.testing.assert_allclose(filled, model.impute(GAPPY, DESIGN), atol=1e-3)
    with pytest.raises(ValueError, match="cannot be converted"):
        fitted.transform(GAPPY.pint.quantify("m"), DESIGN)


def test_other_units_in_the_attributes_warn():
    fitted = DA.assign_attrs(units="g").supcp.fit(DESIGN, "sample", 1)
    with pytest.warns(xsupcp.InputWarning, match="units='mg'.*'g'"):
        fitted.transform(DA.assign_attrs(units="mg"), DESIGN)


def test_unknown_chunk_sizes():
    values = DA.chunk(sample=10).data
    with pytest.raises(ValueError, match=r"'sample' is unknown.*compute_chunk_sizes"):
        xr.DataArray(values[values[:, 0, 0] > 5], dims=DA.dims).supcp.fit(None, "sample", 1)


def test_quantities_in_the_coordinates_are_converted_too():
    units = pytest.importorskip("pint_xarray").unit_registry
    da = DA.assign_coords(dose=("sample", DESIGN[:, 0])).pint.quantify({"m0": "nm", "dose": "mg"})
    fitted, other = da.supcp.fit("dose", "sample", 2), da.pint.to({"m0": units.um, "dose": units.g})
    assert fitted.loadings["m0"]["m0"].attrs["units"] == "nanometer"
    np.testing.assert_allclose(fitted.transform(other), fitted.scores, atol=1e-8)
    np.testing.assert_allclose(fitted.residuals(other), DA - fitted.reconstruct(), atol=1e-8)
