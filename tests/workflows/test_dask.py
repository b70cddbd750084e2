"""Ordinary uses of Dask: persisted data, annotations, threads, and loaders that misbehave."""

import subprocess
import sys
import threading
import weakref
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_info, threadpool_limits

from tests.reference import Counted, assert_same_model, cluster, example
from xsupcp.blocks import bands, graph
from xsupcp.blocks.scheduler import computing
from xsupcp.blocks.source import Source
from xsupcp.core.reads.products import Probe
from xsupcp.core.reads.protocol import Request, read

DA, DESIGN = example(60, (8, 6), noise=0.1, offset=10.0)
WIDE, WIDE_DESIGN = example(120, (30, 26), offset=10.0)  # takes several reads
SUMS = Request(Probe((8, 6), np.ones((1, 14))), np.ones((60, 1)), "rough", True)
CALLS = Counter()  # of loaders, on a cluster in this process


@pytest.fixture(scope="module")
def model():
    return DA.supcp.fit(DESIGN, "sample", 2)


@pytest.fixture(scope="class")
def client():
    with cluster() as client:
        yield client


def loaded(da, load, height=20):
    data = da.chunk(sample=height).data
    return da.copy(data=data.map_blocks(load, meta=data._meta))


def check_sums(data, expected):
    sums = Source(data).run(read(SUMS)).cells
    np.testing.assert_allclose(sums["cross"][-1] + 60 * sums["offset"], expected.sum(0).ravel())


METHODS = {
    "fit": lambda m, x: x.supcp.fit(DESIGN, "sample", 2).scores,
    "parafac": lambda m, x: x.supcp.parafac(2, "sample").reconstruct(),
    "select_rank": lambda m, x: x.supcp.select_rank(DESIGN, "sample", [2, 3], cv=2).rank,
    "compare_ranks": lambda m, x: x.supcp.compare_ranks(DESIGN, "sample", [2])["explained"],
    "split_half": lambda m, x: x.supcp.split_half(DESIGN, "sample", 2).congruence,
    "unfold": lambda m, x: x.supcp.unfold("sample"),
    "transform": lambda m, x: m.transform(x, DESIGN),
    "score": lambda m, x: m.score(x, DESIGN),
    "score_samples": lambda m, x: m.score_samples(x, DESIGN),
    "reconstruct": lambda m, x: m.reconstruct(x, DESIGN),
    "impute": lambda m, x: m.impute(x, DESIGN),
    "residuals": lambda m, x: m.residuals(x, DESIGN),
    "residuals along": lambda m, x: m.residuals(x, DESIGN, along="m0"),
    "outliers": lambda m, x: m.outliers(x, DESIGN).residual,
    "core_consistency": lambda m, x: m.core_consistency(x, DESIGN),
    "predict_covariates": lambda m, x: m.predict_covariates(x).to_dataarray(),
}


def flaky(block, block_id=None):
    CALLS[block_id] += 1
    if CALLS[block_id] == 1:
        raise OSError("transient")
    return block


@pytest.mark.parametrize("tree_bytes", [0, graph.TREE_BYTES])
@pytest.mark.parametrize("slow", [0, 15])
def test_a_slow_chunk_does_not_fill_the_memory(slow, tree_bytes, monkeypatch):
    monkeypatch.setattr(graph, "TREE_BYTES", tree_bytes)
    live, counts, overtaken = set(), [], threading.Event()

    def load(block, block_id=None):
        if block_id[0] == slow:
            overtaken.wait(0.2)
        block = block.copy()
        live.add(block_id)
        weakref.finalize(block, live.discard, block_id)
        counts.append(len(live))
        if len(counts) == 29:
            overtaken.set()
        return block

    with dask.config.set(scheduler="threads", num_workers=2):
        check_sums(loaded(DA, load, 2).data, DA.values)
    assert len(counts) == 30
    assert max(counts) <= 6


@pytest.mark.parametrize("tree_bytes", [0, graph.TREE_BYTES])
def test_work_that_chunks_share_is_done_once_per_read(tree_bytes, monkeypatch):
    monkeypatch.setattr(graph, "TREE_BYTES", tree_bytes)
    store, other = Counted(DA, (10, -1, -1)), Counted(DA, (10, -1, -1))
    with dask.config.set(scheduler="sync"):
        found = (store.da / store.da.max() - other.da.mean("sample")).supcp.fit(DESIGN, "sample", 2)
    assert_same_model((DA / DA.max() - DA.mean("sample")).supcp.fit(DESIGN, "sample", 2), found)
    assert store.reads == other.reads == found.n_passes


@pytest.mark.parametrize(
    ("cut", "shape"),
    [(np.s_[:-2], "18, 8, 6"), (np.s_[:, 1:], "20, 7, 6"), (np.s_[..., 0], "20, 8")],
)
def test_a_chunk_of_another_shape_is_refused(cut, shape, model):
    da = loaded(DA, lambda block, block_id=None: block[cut] if block_id[0] == 1 else block)
    for name in ("fit", "transform"):
        with pytest.raises(ValueError, match=rf"shape \({shape}\).* declares \(20, 8, 6\)"):
            METHODS[name](model, da)


def test_merging_sample_dimensions_hides_no_wrong_shape():
    data = dask.array.from_array(DA.values.reshape(6, 10, 8, 6), (3, 5, 8, 6))
    data = data.map_blocks(lambda block: block.swapaxes(0, 1), meta=data._meta)
    with pytest.raises(ValueError, match=r"shape \(5, 3, 8, 6\).* declares \(3, 5, 8, 6\)"):
        xr.DataArray(data, dims=("a", "b", "m0", "m1")).supcp.fit(None, ["a", "b"], 2)


@pytest.mark.parametrize("options", [{}, {"method": "em"}, {"memory_limit": "150kB"}])
def test_a_change_of_one_bit_in_one_chunk_is_refused(options):
    calls = Counter()

    def load(block, block_id=None):
        calls[block_id] += 1
        block = block.copy()
        if block_id[0] == 2 and calls[block_id] > 1:
            block[5, 4, 3] = np.nextafter(block[5, 4, 3], 0)
        return block

    with pytest.raises(ValueError, match=r"changed between two reads.* 40 to 59"):
        loaded(WIDE, load).supcp.fit(WIDE_DESIGN, "sample", 2, **options)


def test_random_data_is_refused_between_the_halves_of_a_pass(monkeypatch):
    monkeypatch.setattr(bands, "BAND_BYTES", 1000)
    data = DA.chunk(m0=4).data.map_blocks(lambda x: np.random.default_rng().normal(x), dtype=float)
    with pytest.raises(ValueError, match="seed any random numbers"):
        Source(data).run(read(SUMS))


def test_a_mapped_file_that_changes_is_refused(tmp_path):
    np.save(tmp_path / "x.npy", DA.values)
    values = np.load(tmp_path / "x.npy", mmap_mode="r+")
    source = Source(np.asarray(values))
    source.run(read(SUMS))
    values[3, 2, 1] += 1
    with pytest.raises(ValueError, match="changed between two reads"):
        source.run(read(SUMS))


@pytest.mark.parametrize("chunk", [0, 2])
@pytest.mark.parametrize("name", ["fit", "transform"])
def test_stop_iteration_in_a_loader_is_an_error(name, chunk, model):
    da = loaded(DA, lambda block, block_id=None: next(iter([block][: block_id[0] != chunk])))
    with pytest.raises(RuntimeError, match="raised StopIteration") as caught:
        METHODS[name](model, da)
    assert isinstance(caught.value.__cause__, StopIteration)


def test_chunks_too_large_for_the_machine_are_refused_before_any_read(model, monkeypatch):
    monkeypatch.setattr(graph, "machine_memory", lambda: 10 << 10)
    store = Counted(DA, (30, -1, -1))
    with pytest.raises(ValueError, match=r"may have 10.0 KiB of memory. Use smaller chunks"):
        model.transform(store.da, DESIGN)
    assert store.reads == 0


def test_an_absent_chunk_of_packed_zarr_3_data_reads_as_a_value(tmp_path):
    packed = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 10.0, "_FillValue": -9999}

    def absent(name, zarr_format, **more):
        store, options = tmp_path / name, {"consolidated": False, "zarr_format": zarr_format}
        dataset = DA.chunk(sample=30).to_dataset(name="x")
        dataset.to_zarr(store, encoding={"x": packed | more}, **options)
        (store / "x" / ("c/1/0/0" if zarr_format == 3 else "1.0.0")).unlink()
        return xr.open_zarr(store, **options)["x"][30:].values

    assert (absent("3", 3) == 10.0).all()
    assert np.isnan(absent("filled", 3, fill_value=-9999)).all()
    assert np.isnan(absent("2", 2)).all()


WITH_ANOTHER_DASK = """
import dask, numpy as np, pytest, xarray as xr
dask.config.set({"array.query-planning": True})
import dask.array, dask._task_spec
del dask._task_spec.convert_legacy_graph
import xsupcp

da = xr.DataArray(np.random.default_rng(0).normal(size=(20, 4)) + np.arange(20)[:, None])
assert da.supcp.fit(None, "dim_0", 1).rank == 1
try:
    lazy = da.chunk(dim_0=10)
except NotImplementedError:  # The oldest Dask cannot plan such an array, so none can reach us.
    raise SystemExit(0)
is_planned = dask.array.Array is not dask.array.core.Array
with pytest.raises((ImportError, ValueError), match="query-planning" if is_planned else "Upgrade"):
    lazy.supcp.fit(None, "dim_0", 1)
"""


def test_numpy_data_needs_no_private_part_of_dask_and_query_planning_is_named():
    done = subprocess.run([sys.executable, "-c", WITH_ANOTHER_DASK], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_dask_without_the_private_parts_is_named(model, monkeypatch):
    for module in ("xsupcp.blocks.graph", "xsupcp.blocks.tasks"):
        monkeypatch.delitem(sys.modules, module)
    monkeypatch.delattr("dask._task_spec.convert_legacy_graph")
    with pytest.raises(ImportError, match=f"with Dask {dask.__version__}.*Upgrade xsupcp"):
        model.transform(DA.chunk(), DESIGN)


def drifting(block, factor, block_id=None):
    CALLS[block_id] += 1
    return block * factor if CALLS[block_id] > 1 else block


@pytest.mark.usefixtures("client")
class TestOnACluster:
    @pytest.mark.parametrize("name", METHODS)
    def test_every_method_on_persisted_data(self, name, model):
        persisted = (DA.chunk(sample=30) * 1.0).persist()
        found, expected = (METHODS[name](model, da) for da in (persisted, DA))
        np.testing.assert_allclose(found, expected, atol=1e-3)

    def test_a_rank_is_chosen_on_persisted_data(self):
        persisted = (DA.chunk(sample=30) * 1.0).persist()
        assert persisted.supcp.fit(DESIGN, "sample", modes=[("m0", "m1")]).rank == 2

    def test_persisted_data_with_several_sample_dimensions(self, model):
        da = xr.DataArray(DA.values.reshape(6, 10, 8, 6), dims=("a", "b", "m0", "m1"))
        persisted = (da.chunk(a=3, b=5, m0=4) * 1.0).persist()
        found, expected = (each.supcp.fit(None, ["a", "b"], 2) for each in (persisted, da))
        assert_same_model(expected, found)

    @pytest.mark.parametrize("tree_bytes", [0, graph.TREE_BYTES])
    def test_chunks_held_back_on_a_cluster(self, tree_bytes, monkeypatch):
        monkeypatch.setattr(graph, "TREE_BYTES", tree_bytes)
        persisted = (DA.chunk(sample=10) * 1.0).persist().data
        shuffled = persisted.rechunk((60, 2, 6)).rechunk((12, 8, 6), method="p2p")
        for data in (persisted, persisted[::-1] + 0, shuffled):
            check_sums(data, DA.values)

    @pytest.mark.parametrize("retries", [1, lambda key: 1])
    def test_retries_survive(self, retries):
        CALLS.clear()
        data = DA.chunk(sample=10).data
        with dask.annotate(retries=retries):
            data = data.map_blocks(flaky, meta=data._meta, name=f"flaky-{callable(retries)}")
        check_sums(data + 1, DA.values + 1)
        assert list(CALLS.values()) == [2] * 6

    @pytest.mark.parametrize(
        ("dtype", "rounding", "change"), [("f8", 1e-14, 1e-5), ("f4", 1e-6, 0.1)]
    )
    def test_other_rounding_is_no_change_but_other_values_are(self, dtype, rounding, change):
        def read_twice(factor):
            CALLS.clear()
            data = DA.astype(dtype).chunk(sample=30).data
            source = Source(data.map_blocks(drifting, factor, meta=data._meta).astype(float))
            return [source.run(read(SUMS)).cells["cross"] for _ in range(2)]

        np.testing.assert_allclose(*read_twice(1 + rounding), atol=1e4 * rounding)
        with pytest.raises(ValueError, match="changed between two reads"):
            read_twice(1 + change)

    def test_reads_that_overlap_leave_the_settings_as_they_were(self):
        def settings():
            blas = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
            return blas, dask.config.get("distributed.admin.large-graph-warning-threshold")

        with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as other:
            before, first, second = settings(), computing(2, 100), computing(2, 200)
            with first:  # The first to begin is the first to end.
                other.submit(second.__enter__).result()
                during = settings()
            other.submit(second.__exit__, None, None, None).result()
            after = settings()
        assert during == ([1] * len(before[0]), dask.utils.parse_bytes(before[1]) + 200)
        assert after == before
