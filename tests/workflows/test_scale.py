"""Stores, chunkings and memory limits."""

import tracemalloc
import warnings
from functools import cache

import dask
import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_info

import xsupcp
from tests.reference import Counted, assert_same_model, dense, example
from xsupcp.blocks import bands, graph, tiles
from xsupcp.core.reads.products import Probe

DA, DESIGN = example(240, (30, 26), rank=3, offset=10.0)
CHUNKS = {
    "samples": (50, -1, -1),
    "one sample": (1, -1, -1),
    "modes": (-1, 8, 13),
    "both": (100, 16, 9),
    "ragged": ((7, 0, 200, 33), (1, 29), (20, 6)),
}
LEAN = "250kB"  # too little for a summary of DA


@cache
def reference():
    return DA.supcp.fit(DESIGN, "sample", 3)


@pytest.mark.parametrize("layout", CHUNKS)
def test_chunks_that_fit_are_joined(layout):
    store = Counted(DA, CHUNKS[layout])
    model = store.da.supcp.fit(DESIGN, "sample", 3)
    assert_same_model(reference(), model)
    assert store.reads == model.n_passes <= 8


@pytest.mark.parametrize("layout", ["modes", "both", "ragged"])
def test_chunks_that_split_samples_take_two_reads_and_warn_once(layout, monkeypatch):
    monkeypatch.setattr(bands, "BAND_BYTES", 100_000)
    store = Counted(DA, CHUNKS[layout])
    with pytest.warns(xsupcp.ChunkingWarning, match="'m0': -1, 'm1': -1") as caught:
        model = store.da.supcp.fit(DESIGN, "sample", 3)
    assert len(caught) == 1
    assert_same_model(reference(), model)
    assert store.reads == model.n_passes <= 16
    assert model.score(store.da, DESIGN) == pytest.approx(model.log_likelihood, rel=1e-10)
    assert store.reads == model.n_passes + 1
    with pytest.warns(xsupcp.ChunkingWarning):
        assert store.da.supcp.select_rank(DESIGN, "sample", [2, 3, 4], cv=2).rank == 3


def test_chunks_of_unequal_width_add_up_sample_by_sample(monkeypatch):
    """Their slabs differ in height, yet start at the same sample."""
    expected = reference().scores  # before the sizes change
    monkeypatch.setattr(bands, "BAND_BYTES", 100_000)
    monkeypatch.setattr(tiles, "SLAB_CELLS", 5000)
    found = reference().transform(DA.chunk(m0=(20, 10)), DESIGN)
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("memory_limit", [None, LEAN])
def test_tiles_of_a_sample_and_waves_of_chunks(memory_limit, monkeypatch):
    monkeypatch.setattr(tiles, "TILE_CELLS", 300)
    monkeypatch.setattr(graph, "TREE_BYTES", 0)
    da = DA[:100].chunk(sample=20)
    model = da.supcp.fit(DESIGN[:100], "sample", 3, memory_limit=memory_limit)
    monkeypatch.undo()
    assert_same_model(DA[:100].supcp.fit(DESIGN[:100], "sample", 3), model)


@pytest.mark.parametrize("layout", CHUNKS)
def test_large_samples_in_any_chunks(layout):
    store = Counted(DA, CHUNKS[layout])
    model = store.da.supcp.fit(DESIGN, "sample", 3, memory_limit=LEAN)
    assert_same_model(reference(), model)
    assert store.reads == model.n_passes <= 16


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("q", [0, 2])
def test_the_solver_for_large_samples_against_a_dense_normal(center, q):
    da, design = example(12, (7, 6, 5), q=q, offset=1e4 * center)
    model = da.supcp.fit(design, "sample", 2, center=center, memory_limit="18kB")
    assert model.n_passes > 2
    values, scores = dense(model, da, design)
    assert model.log_likelihood == pytest.approx(values.sum(), rel=1e-8)
    np.testing.assert_allclose(model.scores, scores, atol=1e-7)
    assert np.diff(model.history).min() > -1e-6
    assert_same_model(model, da.supcp.fit(design, "sample", 2, center=center))


def test_rank_selection_for_large_samples():
    da, design = example(20, (60, 50), rank=3, noise=0.1)
    assert da.supcp.fit(design, "sample", memory_limit="400kB").rank == 3


def test_memory_stays_within_the_limit():
    da, design = example(24, (400, 300), noise=0.05)
    lazy = Counted(da, (1, -1, -1)).da
    with dask.config.set(scheduler="sync"):
        DA.chunk().supcp.fit(DESIGN, "sample", 0)  # Dask imports much on first use.
        tracemalloc.start()
        lazy.supcp.fit(design, "sample", 2, memory_limit="2MiB")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < da.nbytes / 2


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"memory_limit": "20kB"}, "lower the rank"),
        ({"memory_limit": LEAN, "method": "em"}, "auto"),
    ],
)
def test_a_job_that_cannot_fit_is_refused_before_any_read(options, advice):
    store = Counted(DA, CHUNKS["samples"])
    with pytest.raises(ValueError, match=rf"needs \d+\.\d KiB.*memory_limit.*{advice}"):
        store.da.supcp.fit(DESIGN, "sample", 3, **options)
    assert store.reads == 0


@pytest.mark.parametrize("value", ["lots", "GiB", 0, -5, True, [1]])
def test_a_bad_memory_limit(value):
    with pytest.raises(ValueError, match="memory_limit must be"):
        DA.supcp.fit(DESIGN, "sample", 3, memory_limit=value)


@pytest.mark.parametrize(
    "layout",
    [
        {"zarr_format": 2, "encoding": {"x": {"chunks": (60, 15, 26)}}},
        {"zarr_format": 3, "encoding": {"x": {"chunks": (60, 30, 26)}}},
        {"zarr_format": 3, "encoding": {"x": {"chunks": (30, 30, 26), "shards": (120, 30, 26)}}},
    ],
)
def test_zarr(tmp_path, layout):
    DA.to_dataset(name="x").to_zarr(tmp_path / "x.zarr", consolidated=False, **layout)
    for chunks in ({}, None):
        da = xr.open_dataset(tmp_path / "x.zarr", chunks=chunks, consolidated=False)["x"]
        model = da.supcp.fit(DESIGN, "sample", 3)
        assert_same_model(reference(), model)
        assert not da.variable._in_memory
        fitted = model.reconstruct(da, DESIGN)
        assert fitted.chunks is not None
        fitted.to_zarr(tmp_path / "fitted.zarr", mode="w", consolidated=False)
        stored = xr.open_zarr(tmp_path / "fitted.zarr", consolidated=False)["x"]
        np.testing.assert_allclose(stored, reference().reconstruct(), atol=1e-2)


def test_many_netcdf_files(tmp_path):
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        pytest.importorskip("netCDF4")
    for index in range(3):
        DA[80 * index : 80 * (index + 1)].to_dataset(name="x").to_netcdf(tmp_path / f"{index}.nc")
    with xr.open_mfdataset(sorted(tmp_path.glob("*.nc"))) as dataset:
        assert_same_model(reference(), dataset["x"].supcp.fit(DESIGN, "sample", 3))


@pytest.mark.parametrize(("noise", "dtype"), [(1.0, np.float32), (1e-3, np.float64)])
def test_float32_products_only_where_they_are_accurate(noise, dtype, monkeypatch):
    da, design = example(600, (30, 26), noise=noise, offset=100.0)
    da, seen, across = da.astype("float32"), [], Probe.across
    monkeypatch.setattr(Probe, "across", lambda s, t: seen.append(t.values.dtype) or across(s, t))
    model = da.supcp.fit(design, "sample", 2)
    assert seen[-1] == dtype
    assert model.log_likelihood == pytest.approx(model.score(da, design), rel=1e-8)


def test_graphs_do_not_grow_and_blas_keeps_to_one_thread():
    sizes, threads = [], set()

    def get(dsk, keys, **kwargs):
        sizes.append(len(dsk.__dask_graph__() if hasattr(dsk, "__dask_graph__") else dsk))
        threads.update(
            pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
        )
        return dask.get(dsk, keys, **kwargs)

    with dask.config.set(scheduler=get), pytest.warns(xsupcp.ConvergenceWarning):
        DA.chunk(sample=50).supcp.fit(DESIGN, "sample", 3, method="em", n_starts=1, max_iter=6)
    assert len(sizes) == 7
    assert len(set(sizes[1:])) == 1
    assert threads == {1}


@pytest.mark.parametrize("options", [{}, {"method": "em"}, {"memory_limit": LEAN}])
def test_a_warm_start_is_matched_by_label(options):
    da = DA.transpose("m1", "sample", "m0").isel(m0=slice(None, None, -1))
    model = da.supcp.fit(DESIGN, "sample", init=reference(), **options)
    assert model.log_likelihood == pytest.approx(reference().log_likelihood, abs=0.01)
    assert model.n_starts == 1
    assert len(model.history) < 10
    assert options or model.n_passes == 1


def test_a_warm_start_that_does_not_fit():
    with pytest.raises(ValueError, match="init is a model of rank 3"):
        DA.supcp.fit(DESIGN, "sample", 2, init=reference())
    with pytest.raises(ValueError, match="another grid along 'm0'"):
        DA.assign_coords(m0=DA["m0"] + 0.5).supcp.fit(DESIGN, "sample", init=reference())
    with pytest.raises(ValueError, match="modes"):
        DA.rename(m0="other").supcp.fit(DESIGN, "sample", init=reference())
