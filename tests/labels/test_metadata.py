"""Results shaped like the data keep only true metadata, so a file holds the values they have."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import xsupcp
from xsupcp.labels import markers

DIMS = ("time", "y", "x")
RNG = np.random.default_rng(0)
DOSE = np.linspace(0, 1, 12)
# Between 0 and 1. The highest values are hidden, so filled ones overflow the packing of the rest.
TRUTH = 0.05 + 0.9 * DOSE[:, None, None] * np.outer([0.3, 1, 0.5, 0.2], [0.4, 1, 0.6])
TRUTH = TRUTH + RNG.normal(0, 0.01, TRUTH.shape)
HIDDEN = TRUTH > 0.6

DECODINGS = [{}, {"decode_coords": "all"}, {"mask_and_scale": False}, {"decode_cf": False}]
EXTRAS = {
    "units": "K",
    "standard_name": "air_temperature",
    "cell_methods": "time: mean",
    "actual_range": [0.0, 1.0],
    "least_significant_digit": 0,
    "STATISTICS_MAXIMUM": 1.0,
}


@st.composite
def stored_variables(draw):
    """A variable as a file holds it: packed values, with the attributes that explain them."""
    meant = np.dtype(draw(st.sampled_from(["i2", "u1", "i1", "u2", "i4", "f4", "f8"])))
    is_unsigned = meant.kind == "u" and draw(st.booleans())
    held = np.dtype(f"i{meant.itemsize}") if is_unsigned else meant
    low, high = (-100, 100) if meant.kind == "f" else (np.iinfo(meant).min, np.iinfo(meant).max)
    fill, low, high = (low, low + 4, high) if draw(st.booleans()) else (high, low, high - 4)
    values = np.where(HIDDEN, fill, low + (high - low) * TRUTH.clip(0) / 0.6)

    def as_held(numbers):
        return np.array(numbers).astype(meant).view(held)[()]

    name = draw(st.sampled_from(["_FillValue", "missing_value", "nodata", "FILLVAL", None]))
    attrs = {name: as_held(fill)} if name else {}
    if not name or draw(st.booleans()):
        ranges = [
            {"valid_range": as_held([low, high])},
            {"valid_min": as_held(low), "valid_max": as_held(high)},
        ]
        attrs |= draw(st.sampled_from(ranges))
    if is_unsigned:
        attrs["_Unsigned"] = "true"
    number = draw(st.sampled_from([np.float32, np.float64]))
    if draw(st.booleans()):
        attrs["scale_factor"] = number(draw(st.sampled_from([30, -30])) / (high - low))
    if draw(st.booleans()):
        attrs["add_offset"] = number(280)
    attrs |= {key: EXTRAS[key] for key in draw(st.lists(st.sampled_from(list(EXTRAS))))}
    return xr.Variable(DIMS, as_held(values), attrs | {"grid_mapping": "crs"})


def stored_dataset(**variables):
    coords = {
        "time": ("time", np.arange(12, dtype="i2"), {"units": "days since 2020-01-01"}),
        "y": ("y", np.arange(4, dtype="i2"), {"scale_factor": 0.25, "add_offset": 50.0}),
        "x": [1.0, 2.0, 3.0],
        "crs": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
    }
    return xr.Dataset(variables, coords)


def write(ds, path):
    if path.suffix == ".nc":
        ds.to_netcdf(path)
    else:
        ds.to_zarr(path, zarr_format=int(path.suffix[-1]), consolidated=False)
    return path


def read(path, **options):
    if path.suffix != ".nc":
        options |= {"engine": "zarr", "consolidated": False}
    return xr.open_dataset(path, **options)


def results_of(model, data):
    """Every result in the units of the data, with the variables of a Dataset apart."""
    dose = xr.DataArray(DOSE, {"time": data["time"]}, name="dose")
    results = {
        "impute": model.impute(data),
        "residuals": model.residuals(data),
        "along": model.residuals(data, along=DIMS[1:]),
        "reconstruct": model.reconstruct(data),
        "training": model.reconstruct(),
        "inverse_transform": model.inverse_transform(3 * model.scores),
        "predict": model.predict(3 * dose),
        "sample": model.sample(3 * dose, random_state=0),
        "mean": model.mean,
    }
    return {
        f"{method}_{name}": da
        for method, result in results.items()
        for name, da in (result.items() if isinstance(result, xr.Dataset) else [("a", result)])
    }


def unpacked(da):
    """Results of undecoded data are in its packed units, and a reader unpacks them."""
    return da.values.astype(float) * da.attrs.get("scale_factor", 1) + da.attrs.get("add_offset", 0)


@pytest.mark.filterwarnings("ignore:.*not part in the Zarr format 3")  # from the oldest Zarr
@settings(max_examples=16, phases=[Phase.generate])
@given(
    st.lists(stored_variables(), min_size=1, max_size=2),
    st.sampled_from([".nc", ".zarr2"]),
    st.sampled_from(DECODINGS),
    st.sampled_from(["loaded", "chunked", "opened"]),
    st.sampled_from([".zarr2", ".zarr3"]),
    st.booleans(),
)
def test_results_are_read_back_as_they_were(variables, source, decoding, form, store, is_saved):
    with tempfile.TemporaryDirectory() as name:
        folder, names = Path(name), ["a", "b"][: len(variables)]
        stored = stored_dataset(**dict(zip(names, variables, strict=True)))
        path = write(stored, folder / f"in{source}")
        with read(path, chunks={} if form == "chunked" else None, **decoding) as ds:
            ds = ds.set_coords("crs").assign_coords(dose=("time", DOSE))
            ds = ds.load() if form == "loaded" else ds
            data = ds if len(names) > 1 else ds["a"]
            model = data.supcp.fit("dose", "time", rank=1, noise=None, n_starts=1, tol=1e-2)
            if is_saved:
                model.save(folder / "model.nc")
                model = xsupcp.load(folder / "model.nc")
            results = results_of(model, data)
            for each in names:
                np.testing.assert_array_equal(results[f"residuals_{each}"].isnull(), HIDDEN)
            together = xr.Dataset(results)
            expected = {key: unpacked(da) for key, da in together.compute().items()}
            for suffix in (".nc", store):
                with read(write(together, folder / f"out{suffix}")) as back:
                    for key, values in expected.items():
                        rounding = 4 * np.finfo(together[key].dtype).eps * np.nanmax(abs(values))
                        np.testing.assert_allclose(back[key], values, 0, rounding, err_msg=key)
                    for dim, labels in xr.decode_cf(stored).indexes.items():
                        np.testing.assert_array_equal(back[dim], labels)


@pytest.fixture(scope="module")
def gappy():
    da = stored_dataset(a=(DIMS, np.where(HIDDEN, np.nan, TRUTH)))["a"]
    return xr.decode_cf(da.to_dataset())["a"].assign_coords(dose=("time", DOSE))


def test_no_marker_stays_on_a_result(gappy):
    names = [*markers._NAMES, "data ignore value", "CodeMissingValue", "NO-DATA", "_FillValue"]
    attrs = dict.fromkeys(names, -9) | {"valid_min": -8, "long_name": "heat"}
    da = gappy.assign_attrs(attrs)
    for data in (da, xr.Dataset({"a": da, "b": da.copy(data=da.values[:, ::-1])})):
        for result in results_of(data.supcp.fit("dose", "time", rank=1), data).values():
            assert set(result.attrs) <= {"long_name", "variable_attrs"}


def test_residuals_lose_what_is_false_of_a_difference(gappy):
    attrs = {"scale_factor": 2.0, "add_offset": 5.0, "standard_name": "time", "calendar": "noleap"}
    da = gappy.assign_attrs(attrs, units="days since 2000-01-01")
    model = da.supcp.fit("dose", "time", rank=1)
    assert model.impute(da).attrs == da.attrs
    assert model.residuals(da).attrs == {"scale_factor": 2.0, "units": "days"}


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_reloaded_model_gives_the_same_results_and_grid_mapping(gappy, tmp_path, suffix):
    da = gappy.assign_attrs(units="K", nodata=-9, scale_factor=np.float32(0.1))
    da.encoding = {"grid_mapping": "crs", "dtype": "f4", "zlib": True}
    model = da.supcp.fit("dose", "time", rank=1)
    model.save(tmp_path / f"model{suffix}")
    again = results_of(xsupcp.load(tmp_path / f"model{suffix}"), da)
    for key, result in results_of(model, da).items():
        xr.testing.assert_identical(again[key], result)
        assert again[key].encoding == result.encoding
        assert set(result.encoding) <= {"grid_mapping"}
        assert result["crs"].attrs == da["crs"].attrs
        assert (result.attrs | result.encoding)["grid_mapping"] == "crs", key
