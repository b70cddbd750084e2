"""What rioxarray and Dask leave on an array, and what results make of it."""

import dask.array
import numpy as np
import pytest
import xarray as xr

import xsupcp
from xsupcp.plot.scales import quantity

BANDS = tuple("abcdefgh")


@pytest.fixture(scope="module")
def raster():
    da = xsupcp.simulate({"band": 8, "y": 5, "x": 4}, 1, 0, noise_variance=0.01).data
    da = da.assign_coords(crs=((), 0, {"crs_wkt": "UTM 33N"}), dose=("band", np.arange(8.0)))
    da.attrs, da.encoding = {"long_name": BANDS}, {"grid_mapping": "crs"}
    return da


def test_maps_keep_the_grid_mapping_and_not_the_names_of_other_bands(raster):
    model = raster.supcp.fit("dose", "band", 1, modes=[("y", "x")], serial=False)
    pixels = raster.drop_vars("dose").supcp.fit(None, ["y", "x"], 1)
    maps = [model.loadings["y", "x"], model.mean, model.predict({"dose": 1}), model.effects()]
    for result in [*maps, pixels.scores, pixels.transform(raster)]:
        assert result[result.attrs["grid_mapping"]].attrs == raster["crs"].attrs
        assert result.attrs.get("long_name") != BANDS
    assert "grid_mapping" not in model.scores.attrs
    assert model.reconstruct(raster).long_name == pixels.mean.long_name == BANDS
    assert quantity(raster.rename("red")) == ("red", "")


@pytest.mark.parametrize("name", [None, False])
def test_a_dask_key_is_no_name(raster, name):
    da = xr.DataArray(dask.array.from_array(raster.values, name=name), dims=raster.dims)
    assert da.name == da.data.name
    model = da.supcp.fit(None, "band", 1)
    assert "array-" not in repr(model)
    assert (model.reconstruct(da).name, model.residuals(da).name) == (None, None)
    assert quantity(da) == ("value", "")
