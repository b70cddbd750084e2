"""Fill values, masks and units mean the same to every method."""

import dask.array
import numpy as np
import pytest
import scipy.sparse
import xarray as xr

import xsupcp
from tests.reference import Counted, assert_same_model, example
from xsupcp.blocks.bands import BAND_BYTES
from xsupcp.labels.values import plain_values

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
    "nodata": lambda: GAPPY.fillna(-9999).assign_attrs(nodata=-9999).chunk(sample=30),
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


def plain(da):
    return plain_values(da, ["t"]).compute().values


def series(values, dtype, **attrs):
    return xr.DataArray(np.array(values, dtype), dims="t", attrs=attrs)


LOWEST = np.finfo("f4").min


@pytest.mark.parametrize(
    ("marked", "dtype", "attrs"),
    [
        (0, "u2", {"nodata": 0}),
        (-9999, "i2", {"nodatavals": (-9999.0, -9999.0)}),
        (-9999, "f4", {"nodatavals": "(-9999.0,)"}),
        (-9999, "i4", {"NODATA_value": "-9999"}),
        (-9999, "f8", {"fill_value": -9999, "nodata": None}),
        (-9999, "f8", {"fill_value": 1, "_FillValue": -9999}),
        (-50, "i2", {"data ignore value": b"-50"}),
        (-9999.9, "f4", {"CodeMissingValue": "-9999.9"}),
        (LOWEST, "f8", {"nodata": -3.4028235e38}),
        (2**62 + 1, "i8", {"nodata": 2**62 + 1}),
        (254, "u1", {"valid_range": [0, 100]}),
        (-7, "i2", {"valid_min": 1}),
        (101, "i2", {"valid_range": "1, 100"}),
        (101, "i2", {"valid_range": [10.5, 60.0], "scale_factor": 0.5, "add_offset": 10}),
    ],
)
def test_the_markers_of_other_readers(marked, dtype, attrs):
    da = series([1, marked, 100], dtype, **attrs)
    for each in (da, da.chunk(t=1)):
        np.testing.assert_array_equal(plain(each), [1, np.nan, 100])


def test_unsigned_integers_that_were_stored_as_signed():
    da = series([1, -1, -56, -3], "i1", _Unsigned="true", _FillValue=-1, valid_range=[0, -6])
    for each in (da, da.chunk(t=2)):
        np.testing.assert_array_equal(plain(each), [1, np.nan, 200, np.nan])


def test_each_band_and_each_variable_has_its_own_marker(model):
    bands = xr.DataArray([[0, 9], [9, 0]], dims=("t", "band"), attrs={"nodatavals": (0, 9)})
    np.testing.assert_array_equal(plain(bands), [[np.nan, np.nan], [9, 0]])
    with pytest.raises(ValueError, match="one for each band"):
        plain(bands.isel(band=0))
    parts = {f"v{k}": GAPPY.isel(m1=k, drop=True) for k in range(GAPPY.sizes["m1"])}
    marked = {
        name: da.fillna(-90 - k).assign_attrs(nodata=-90 - k)
        for k, (name, da) in enumerate(parts.items())
    }
    found = xr.Dataset(marked).supcp.fit(DESIGN, "sample", 2, noise=None)
    assert found.log_likelihood == pytest.approx(model.log_likelihood)


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize(
    "attrs", [{"nodata": 300}, {"valid_range": [0, 200]}, {"valid_range": [7.0, 9.0]}]
)
def test_markers_that_decoding_leaves_in_packed_units(tmp_path, attrs, chunks):
    packing = {"scale_factor": np.float32(0.01), "add_offset": np.float32(7)}
    series([0, 300, 200], "i2", **attrs, **packing).to_netcdf(tmp_path / "x.nc")
    with xr.open_dataarray(tmp_path / "x.nc", chunks=chunks) as da:
        for each in (da, da[:], da.compute()):
            np.testing.assert_allclose(plain(each), [7, np.nan, 9], rtol=1e-6)


def test_a_range_that_arithmetic_made_untrue_hides_nothing(tmp_path):
    series([280, 290, 500], "f8", valid_range=[150.0, 400.0]).to_netcdf(tmp_path / "x.nc")
    with xr.open_dataarray(tmp_path / "x.nc", chunks={}) as kelvin:
        celsius = (kelvin - 273).assign_attrs(kelvin.attrs)
        np.testing.assert_array_equal(plain(celsius), [7, 17, 227])
        in_place = kelvin.copy(data=celsius.data)
        for da in (celsius.compute(), in_place, in_place.compute()):
            with pytest.warns(xsupcp.InputWarning, match="outside its valid_range"):
                np.testing.assert_array_equal(plain(da), [7, 17, 227])


def declared_as(da, dtype, change=np.asarray):
    data = da.chunk(sample=30).data
    return da.copy(data=data.map_blocks(change, meta=np.empty((0,) * da.ndim, dtype)))


@pytest.mark.parametrize("dtype", ["u2", "?", "f4"])
def test_blocks_keep_values_that_the_declared_dtype_cannot_hold(model, dtype):
    da = declared_as(GAPPY.fillna(1e20).assign_attrs(nodata=1e20), dtype)
    np.testing.assert_array_equal(plain(da), GAPPY)
    da = declared_as(GAPPY, dtype)
    assert_same_model(model, da.supcp.fit(DESIGN, "sample", 2))
    for call in (model.transform, model.impute, model.residuals):
        np.testing.assert_allclose(call(da, DESIGN), call(GAPPY, DESIGN), atol=1e-5)


def test_blocks_that_are_not_real_numbers_are_refused():
    with pytest.raises(TypeError, match="chunks has dtype complex128"):
        declared_as(DA, float, lambda block: block * 1j).supcp.fit(DESIGN, "sample", 2)


def test_sparse_blocks_of_scipy():
    counts = DA.isel(m1=0, drop=True).clip(5) - 5
    fitted = counts.supcp.fit(DESIGN, "sample", 1)
    for kind in (scipy.sparse.csr_matrix, scipy.sparse.coo_array):
        da = declared_as(counts, float, kind)
        assert_same_model(fitted, da.supcp.fit(DESIGN, "sample", 1))
        np.testing.assert_allclose(fitted.residuals(da, DESIGN), fitted.residuals(counts, DESIGN))


@pytest.mark.parametrize("room", [BAND_BYTES, 100])
def test_a_sparse_array_is_made_dense_whole_only_if_it_is_small(model, room, monkeypatch):
    sparse = pytest.importorskip("sparse")
    monkeypatch.setattr("xsupcp.labels.values.BAND_BYTES", room)
    da = GAPPY.copy(data=sparse.COO.from_numpy(GAPPY.values, fill_value=np.nan))
    filled = model.impute(da, DESIGN)
    assert (filled.chunks is not None) == (room == 100)
    np.testing.assert_allclose(filled, model.impute(GAPPY, DESIGN))


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        ((1, 20, 30), (218, 20, 30)),
        ((1, 1, 30), (218, 20, 30)),  # rows of an image
        ((3, 7, 7), (216, 20, 30)),
        ((1000, 1, 1), (1000, 4, 30)),  # a series for each pixel
        ((300, 20, 30), (300, 20, 30)),
    ],
)
def test_tiny_stored_chunks_are_read_together(tmp_path, stored, expected):
    import zarr

    store = zarr.open_group(tmp_path, zarr_format=2)
    array = store.create_array("x", shape=(1000, 20, 30), chunks=stored, dtype="f4")
    array.attrs["_ARRAY_DIMENSIONS"] = ["t", "y", "x_"]
    da = xr.open_zarr(tmp_path, chunks=None, consolidated=False)["x"]
    assert plain_values(da, ["t"]).data.chunksize == expected


def test_an_unlimited_axis_is_not_a_task_for_each_step(tmp_path):
    DA.to_netcdf(tmp_path / "x.nc", unlimited_dims=["sample"])
    with xr.open_dataarray(tmp_path / "x.nc") as da:
        found = plain_values(da, ["sample"])
        assert found.data.npartitions == 1
        np.testing.assert_array_equal(found, DA)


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
