"""A Dataset costs in proportion to its variables. Work is counted here, never timed."""

import sys

import dask
import numpy as np
import pytest
import xarray as xr

import xsupcp


def dataset(count, is_lazy=False):
    made = xsupcp.simulate({"sample": 12, "gene": count, "day": 4}, 1, 1, noise_variance=1e-4)
    ds = made.data.assign_coords(gene=[f"g{k}" for k in range(count)]).to_dataset("gene")
    ds = ds.assign_coords(dose=("sample", made.covariates.values[:, 0]))
    return ds.chunk(sample=6) if is_lazy else ds


def fit(ds):
    return ds.supcp.fit("dose", "sample", rank=1, noise=None, n_starts=1)


def calls_in(function, *arguments):
    """How many functions it calls, in Python or C, with Dask's tasks run in this thread."""
    count, previous = 0, sys.getprofile()

    def record(frame, event, argument):
        nonlocal count
        count += event in ("call", "c_call")

    with dask.config.set(scheduler="synchronous"):
        sys.setprofile(record)
        try:
            function(*arguments)
        finally:
            sys.setprofile(previous)
    return count


METHODS = {
    "fit": lambda model, ds: fit(ds),
    "transform": lambda model, ds: model.transform(ds),
    "impute": lambda model, ds: model.impute(ds).compute(),
    "residuals": lambda model, ds: model.residuals(ds).compute(),
    "reconstruct": lambda model, ds: model.reconstruct(ds).compute(),
    "outliers": lambda model, ds: model.outliers(ds),
}


@pytest.fixture(scope="module", params=[False, True], ids=["numpy", "dask"])
def cases(request):
    return [(fit(ds), ds) for ds in (dataset(count, request.param) for count in (2, 12, 102))]


@pytest.mark.parametrize("method", METHODS)
def test_a_further_variable_costs_no_more_among_many(cases, method):
    METHODS[method](*cases[0])  # Imports and caches are not counted.
    base, few, many = (calls_in(METHODS[method], *case) for case in cases)
    if method == "fit":  # Its iterations differ, which swamps the cost of ten variables.
        assert many < 102 / 12 * few
    else:
        assert many - base < 11 * (few - base)


@pytest.mark.parametrize("method", ["impute", "residuals", "reconstruct"])
def test_the_layers_of_a_lazy_result_do_not_grow(method):
    def layers(ds):
        return len(getattr(fit(ds), method)(ds)["g0"].data.dask.layers)

    assert layers(dataset(20, True)) == layers(dataset(2, True))


@pytest.mark.parametrize("method", ["impute", "residuals"])
def test_one_lazy_variable_of_a_result_reads_only_its_own(method):
    ds, reads = dataset(3, True), []

    def noted(block, name):
        reads.append(name)
        return block

    for name, da in ds.items():
        ds[name] = da.copy(data=da.data.map_blocks(noted, name, meta=da.data._meta))
    result = getattr(fit(ds), method)(ds)
    reads.clear()
    result["g1"].compute()
    assert reads == ["g1", "g1"]


@pytest.mark.parametrize("method", ["impute", "residuals", "reconstruct"])
def test_variables_may_differ_in_chunks_dtype_and_order(method):
    ds = (100 * dataset(4)).assign_coords(day=[1, 2, 3, 4])
    model = fit(ds)
    ds["g0"] = ds["g0"].where(ds["g0"] > 0).astype("f4")
    ds["g1"] = ds["g1"].astype("i2").T
    ds = ds[["g3", "g1", "g0"]].isel(day=[3, 0, 1])
    lazy = ds.assign(g0=ds["g0"].chunk(sample=5), g1=ds["g1"].chunk(day=2))
    expected, found = getattr(model, method)(ds), getattr(model, method)(lazy)
    xr.testing.assert_allclose(found, expected)
    assert found.dtypes == found.compute().dtypes == expected.dtypes


def test_floats_that_are_declared_as_integers_are_not_cast():
    ds = dataset(2, True)
    declared = ds.copy()
    for name, dtype in {"g0": "i2", "g1": "i4"}.items():
        data = ds[name].data.map_blocks(np.asarray, meta=np.empty((0, 0), dtype))
        declared[name] = ds[name].copy(data=data)
    xr.testing.assert_allclose(fit(ds).residuals(declared).compute(), fit(ds).residuals(ds))


def test_results_keep_the_bounds_of_unchanged_coordinates():
    edges = np.arange(4.0)[:, None] + [0, 1]
    day = ("day", edges.mean(axis=1), {"bounds": "edges"})
    ds = dataset(2).assign_coords(day=day, edges=(("day", "side"), edges))
    model = fit(ds)
    for method in (model.impute, model.residuals, model.reconstruct):
        xr.testing.assert_identical(method(ds)["edges"], ds["edges"])
    assert "edges" not in model.reconstruct(ds.isel(day=[0, 1])).coords
