"""New data, and the data of a warm start, are matched to a model by label."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xsupcp
from xsupcp.inputs import prepare_new
from xsupcp.labels.grids import locate

DATA = xsupcp.simulate({"sample": 20, "nm": 8, "time": 4}, 2, 0, noise_variance=0.05).data
DATA = (DATA * 10 + 100).round().assign_coords(nm=np.arange(8) / 10, band=("nm", list("abcdefgh")))


@pytest.fixture(scope="module")
def model():
    return DATA.supcp.fit(None, "sample", 2)


def refuse(*_, **__):
    raise AssertionError("The data was read.")


@pytest.mark.parametrize("chunks", [None, {"sample": 7}, {"nm": 3}])
@pytest.mark.parametrize("labels", [np.arange(8) * 0.1, np.arange(8, dtype="f4") / 10])
def test_order_and_rounding_change_nothing(model, labels, chunks):
    new = DATA.assign_coords(nm=labels).isel(nm=[3, 0, 7, 1, 2, 6, 5, 4]).T
    new = new if chunks is None else new.chunk(chunks)
    xr.testing.assert_allclose(model.transform(new), model.scores)
    xr.testing.assert_allclose(model.reconstruct(new).T, model.reconstruct())
    xr.testing.assert_identical(model.impute(new), new)
    warm = new.supcp.fit(None, "sample", init=model)
    assert warm.log_likelihood == pytest.approx(model.log_likelihood)


@pytest.mark.parametrize("chunks", [None, {"sample": 7}, {"nm": 2}])
@pytest.mark.parametrize("dtype", ["f8", "u2", "i8"])
def test_a_subset_counts_as_missing_cells(model, dtype, chunks):
    part = DATA.isel(nm=[6, 1, 2, 4], time=[0, 3]).astype(dtype)
    gappy = part.astype(float).reindex_like(DATA)
    part = part if chunks is None else part.chunk(chunks)
    assert_allclose(model.transform(part), model.transform(gappy))
    assert model.score(part) == pytest.approx(model.score(gappy))
    whole = model.reconstruct(part)
    assert_allclose(whole, model.reconstruct(gappy))
    xr.testing.assert_identical(whole.band, DATA.band)
    xr.testing.assert_identical(model.impute(part), part)


def test_impute_fills_the_callers_own_grid(model):
    gappy = DATA.where(DATA.nm.isin([0.6, 0.1, 0.3]) & ((DATA.time != 1) | (DATA.nm != 0.3)))
    part = gappy.isel(nm=[6, 1, 3]).assign_coords(nm=np.float32([0.6, 0.1, 0.3])).T
    for data in (part, part.chunk(sample=6)):
        filled = model.impute(data)
        assert filled.chunks == data.chunks
        xr.testing.assert_identical(filled.nm, part.nm)
        assert_allclose(filled.T, model.impute(gappy).isel(nm=[6, 1, 3]))
        assert filled.notnull().all()


def test_a_subset_is_padded_without_a_read(model):
    record = model._record
    with dask.config.set(scheduler=refuse):
        part = DATA[:, :3].astype("u1").chunk(sample=5).assign_coords(band=DATA.band[:3])
        problem = prepare_new(record.layout, record.coding, part)
    assert problem.array.chunks == ((5,) * 4, (8,), (4,))


@pytest.mark.parametrize("nm", [np.arange(8) / 10 + 0.002, np.arange(8) / 15, list("stuvwxyz")])
def test_another_grid_is_refused(model, nm):
    new = DATA.assign_coords(nm=nm)
    with pytest.raises(ValueError, match=r"another grid.*'nm'.*interp"):
        model.transform(new)
    with pytest.raises(ValueError, match=r"init.*another grid.*'nm'.*interp"):
        new.supcp.fit(None, "sample", init=model)


def test_a_warm_start_may_have_more_labels_or_fewer(model):
    part = DATA.isel(nm=[5, 0, 2, 3, 7])
    small = part.supcp.fit(None, "sample", init=model)
    assert small.log_likelihood == pytest.approx(part.supcp.fit(None, "sample", 2).log_likelihood)
    grown = DATA.supcp.fit(None, "sample", init=small)
    assert grown.log_likelihood == pytest.approx(model.log_likelihood)


def test_a_stacked_mode_is_matched_by_its_levels():
    model = DATA.stack(cell=["nm", "time"]).supcp.fit(None, "sample", 2)
    new = DATA.assign_coords(nm=DATA.nm.astype("f4"))[:, 1:].stack(cell=["time", "nm"])
    gappy = DATA.where(DATA.nm > 0).stack(cell=["nm", "time"])
    assert_allclose(model.transform(new), model.transform(gappy))
    assert model.reconstruct(new).indexes["cell"].equals(gappy.indexes["cell"])
    xr.testing.assert_identical(model.impute(new), new)


FINE = 4000 + np.arange(3) / 100


@pytest.mark.parametrize(
    ("labels", "grid", "positions"),
    [
        (FINE.astype("f4"), FINE, [0, 1, 2]),
        (FINE, FINE.astype("f4"), [0, 1, 2]),
        ([2e-9, 1.5e-9, 1.0000001e-9], [1e-9, 2e-9], [1, -1, 0]),
        ([1.7e9 + 0.2], 1.7e9 + np.arange(3), [-1]),
        ([0.1 * 3, 0.3], [0.3, 0.4], [-1, 0]),
        ([0.1 * 3], [0.3], [0]),
        ([0.31], [0.3], [-1]),
        ([301.0000001, np.nan], [302, 301], [1, -1]),
        (["2001-01-02"], pd.date_range("2001", periods=2), [-1]),
        (pd.date_range("2001", periods=1, unit="s"), pd.date_range("2001", periods=2), [0]),
        ([0.5], pd.interval_range(0, 2), [-1]),
    ],
)
def test_the_tolerance_follows_the_grid(labels, grid, positions):
    assert_array_equal(locate(pd.Index(labels), pd.Index(grid)), positions)
