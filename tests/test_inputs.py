import json

import dask
import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from xsupcp.covariates.coding import Coding
from xsupcp.inputs import prepare, prepare_new

FORMS = {
    "names": lambda frame: ["age", "site"],
    "frame": lambda frame: frame,
    "sorted": lambda frame: frame.sort_index(),
    "unnamed index": lambda frame: frame.sort_index().rename_axis(None),
    "extra rows": lambda frame: frame.reindex([*"xxabcdefgh"]),
    "nullable": lambda frame: frame.convert_dtypes(),
    "object": lambda frame: frame.astype(object),
    "categorical": lambda frame: frame.astype({"site": pd.CategoricalDtype([*"zabc"])}),
    "dataset": lambda frame: frame.sort_index().to_xarray(),
    "categorical dataset": lambda frame: frame.astype({"site": "category"}).to_xarray(),
    "matrix": lambda frame: xr.DataArray(frame.sort_index(), dims=("individual", "covariate")).T,
    "records": lambda frame: frame.to_records(index=False),
}


@pytest.mark.parametrize("sample_dim", ["individual", None])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_design(da, frame, design, form, sample_dim):
    problem = prepare(da, FORMS[form](frame), sample_dim)
    assert problem.layout.sample_dims == ("individual",)
    assert problem.coding.names == ("age", "site[b]", "site[c]")
    assert problem.coding.from_coords == (form == "names")
    assert problem.design.dtype == np.float64
    assert_array_equal(problem.design, design)


def test_single_covariates(da, frame):
    for covariates in ["age", frame.age.sort_index(), da.age[::-1], da.age.values]:
        assert_array_equal(prepare(da, covariates, None).design[:, 0], da.age)
    assert prepare(da, None, "individual").design.shape == (8, 0)


def test_rows_match_the_coordinate_that_the_index_names(da):
    da = da.assign_coords(tube=("individual", np.arange(8)[::-1]))
    table = pd.Series(np.arange(8.0) ** 2, pd.RangeIndex(8, name="tube"))
    assert_array_equal(prepare(da, table, None).design[:, 0], da.tube**2)


def test_uncentred_coding_has_one_intercept(da, frame):
    frame["old"] = frame.age > 45
    names = prepare(da, frame, None, center=False).coding.names
    assert names == ("age", "site[a]", "site[b]", "site[c]", "old[True]")
    assert prepare(da, frame[["age"]].assign(one=1), None, center=False).design.shape == (8, 2)


@pytest.mark.parametrize(
    "column",
    [
        [True, False] * 4,
        pd.Categorical([10, 2] * 4),
        pd.Categorical([0.5, 2.0] * 4),
        ["01", "02"] * 4,
        np.array([b"x", b"y"] * 4),
        pd.cut(np.arange(8), 2),
        pd.Categorical(pd.to_datetime(["2020", "2021"] * 4)),
    ],
)
def test_coding_survives_json(da, column):
    table = pd.DataFrame({"kind": column, "age": da.age.values}, da.indexes["individual"])
    problem = prepare(da, table, None)
    coding = Coding.from_json(json.loads(json.dumps(problem.coding.to_json(), allow_nan=False)))
    assert repr(coding) == repr(problem.coding)
    assert_array_equal(prepare_new(problem.layout, coding, da, table).design, problem.design)


def test_array_is_a_view(da):
    da = abs(da).astype(np.uint8)
    array = prepare(da, None, "individual").array
    assert np.shares_memory(array, da.values)
    assert array.dtype == np.uint8
    assert_array_equal(array, da.values.transpose(1, 0, 2))


def test_dask_data_is_not_computed(da):
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        array = prepare(da.copy(data=dask.array.from_array(da.values, 2)), "age", None).array
    assert array.chunksize == (2, 2, 2)


@pytest.mark.parametrize("engine", ["zarr", "netcdf4"])
def test_array_opened_without_dask_stays_in_its_file(da, tmp_path, engine):
    path = tmp_path / "data"
    if engine == "zarr":
        da.to_dataset().to_zarr(path, zarr_format=2, encoding={da.name: {"chunks": (4, 2, 3)}})
    else:
        da.to_netcdf(path, engine=engine)
    with xr.open_dataset(path, engine=engine, chunks=None) as dataset:
        opened = dataset[da.name]
        problem = prepare(opened, ["age", "site"], None)
        assert problem.array.chunksize == (2 if engine == "zarr" else 8, 4, 3)
        assert_array_equal(problem.array, da.values.transpose(1, 0, 2))
        assert not opened.variable._in_memory
        lone = prepare_new(problem.layout, problem.coding, opened.isel(individual=3)).array
        assert_array_equal(lone.compute(), [da.values[:, 3]])


@pytest.mark.parametrize("scale", [1e-200, 1e-9, 1, 1e9, 1e200])
def test_collinearity_does_not_depend_on_units(da, frame, scale):
    table = frame[["age"]].assign(other=np.sin(np.arange(8)), dose=np.arange(8) * scale)
    assert prepare(da, table, None).design.shape == (8, 3)
    with pytest.raises(ValueError, match="'mix' is a linear combination of 'age', 'dose' and a"):
        prepare(da, table.assign(mix=table.age + table.dose / scale + 5), None)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda f: f.drop("c"), ValueError, "no row for these samples along 'individual': 'c'"),
        (lambda f: f.reset_index(drop=True), ValueError, "matched by label"),
        (lambda f: f.rename_axis("time"), ValueError, "indexed by 'time'"),
        (lambda f: pd.concat([f, f[:1].assign(age=1)]), ValueError, "duplicate labels.*'h'"),
        (lambda f: f[["age", "age"]], ValueError, "duplicate name 'age'"),
        (lambda f: f.assign(k=0.1), ValueError, "constant.*'k'"),
        (lambda f: f.assign(k="x"), ValueError, "constant.*'k'"),
        (lambda f: f.assign(k=list("stuvwxyz")), ValueError, "'k'.*unique IDs"),
        (lambda f: f.assign(age=f.age.where(f.age != 25)), ValueError, "'age' is missing.*'f'"),
        (lambda f: f.assign(site=f.site.where(f.age != 25)), ValueError, "'site' is missing"),
        (lambda f: f.assign(age=f.age.replace(25, np.inf)), ValueError, "'age' is infinite.*'f'"),
        (lambda f: f.assign(age=f.age.astype(str)), ValueError, "'age'.*numbers as text"),
        (lambda f: f.assign(k=["a", "A "] * 4), ValueError, "case or spaces"),
        (lambda f: f.assign(k=[1.5, "n.d."] * 4), TypeError, "'k'.*'n.d.'"),
        (lambda f: f.assign(k=f.age * 1j), TypeError, "'k' must hold real"),
        (lambda f: np.ma.masked_equal(f.age.to_numpy(), 25), ValueError, "missing.*'f'"),
        (lambda f: np.ones(7), ValueError, "7 rows.*8 samples"),
        (lambda f: np.ones((8, 2, 2)), ValueError, "shape"),
        (lambda f: [f.age, f.site], TypeError, "labelled arrays"),
        (lambda f: {"age": f.age}, TypeError, "DataFrame or Dataset"),
        (lambda f: f.to_xarray().set_coords(["age", "site"]), ValueError, "no data variables"),
        (lambda f: 3, TypeError, "not int"),
        (lambda f: "weight", ValueError, "'weight' is not a coordinate"),
        (lambda f: "exposure", ValueError, "'exposure' lies along"),
        (lambda f: xr.DataArray(f.age.to_numpy()), ValueError, "'dim_0'"),
    ],
)
def test_bad_covariates(da, frame, change, error, message):
    with pytest.raises(error, match=message):
        prepare(da, change(frame), "individual")


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda da: da.rename(individual="id"), ValueError, "'individual' is not a dimension"),
        (lambda da: da.isel(time=[]), ValueError, "empty.*'time'"),
        (lambda da: da.isel(time=0, emission=0), ValueError, "no mode"),
        (lambda da: da.isel(individual=[0]), ValueError, "Too few samples"),
        (lambda da: da.isel(individual=[0, 1, 1]), ValueError, "duplicate labels: 'g'"),
        (lambda da: da.isel(emission=[0, 0]), ValueError, "'emission' has duplicate"),
        (lambda da: da * 1j, TypeError, "complex"),
        (lambda da: da.astype(str), TypeError, "real numbers"),
        (lambda da: da.to_dataset(), TypeError, "one variable"),
    ],
)
def test_bad_arrays(da, change, error, message):
    with pytest.raises(error, match=message):
        prepare(change(da), None, "individual")


def test_ambiguity_is_refused(da, frame):
    with pytest.raises(ValueError, match="sample_dim is needed"):
        prepare(da, None, None)
    with pytest.raises(ValueError, match="any of 'emission', 'individual'"):
        prepare(da.isel(individual=slice(4)), np.arange(4.0), None)
    with pytest.raises(ValueError, match="no labels to match"):
        prepare(da.drop_vars("individual"), frame, None)
