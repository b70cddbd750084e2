"""Lost workers, killed processes and broken chunks."""

import os
import shutil
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xsupcp
from tests.fixtures.checkpoints import CALLS, FIRST_VERSIONS, InterruptedAfter, fit, small_data
from tests.reference import Counted, assert_same_model, example
from xsupcp.storage.checkpoint import FORMAT_VERSION

DA, DESIGN = example(240, (30, 26), rank=3, offset=10.0)
ROOT = Path(__file__).parents[2]


@cache
def uninterrupted(name):
    return fit(name, *small_data())


@pytest.fixture
def store(tmp_path):
    DA.chunk(sample=30).to_dataset(name="x").to_zarr(tmp_path / "x.zarr", consolidated=False)
    return tmp_path / "x.zarr"


def test_a_worker_dies_during_a_fit(store, tmp_path):
    distributed = pytest.importorskip("distributed")
    log, marker = tmp_path / "reads", tmp_path / "killed"

    def read_or_die(block):
        with log.open("ab") as file:
            file.write(b".")
        # In the third pass, when this worker holds the probe and partial sums.
        if log.stat().st_size > 20 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    da = xr.open_zarr(store, consolidated=False)["x"]
    da = da.copy(data=da.data.map_blocks(read_or_die, meta=da.data._meta))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 100}
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with cluster, distributed.Client(cluster) as client:
        model = da.supcp.fit(DESIGN, "sample", 3)
        scores = model.transform(da, DESIGN)
        client.wait_for_workers(2)
    assert marker.exists()
    assert_same_model(DA.supcp.fit(DESIGN, "sample", 3), model, tol=1e-8)
    np.testing.assert_allclose(scores, model.scores, atol=1e-8)


KILLED = """
import itertools, os, signal, sys
import xsupcp
from xsupcp.storage.checkpoint import FORMAT_VERSION
from tests.reference import example

da, design = example(240, (30, 26), rank=3, offset=10.0)
reads = itertools.count()

def read_or_die(block):
    if next(reads) == 20:
        os.kill(os.getpid(), signal.SIGKILL)
    return block

data = da.chunk(sample=30).data
da = da.copy(data=data.map_blocks(read_or_die, meta=data._meta))
da.supcp.fit(design, "sample", 3, checkpoint=sys.argv[1])
"""


def test_a_killed_process_resumes_to_the_same_model(tmp_path):
    path = tmp_path / "fit.npz"
    killed = subprocess.run([sys.executable, "-c", KILLED, path], cwd=ROOT, check=False)
    assert killed.returncode == -signal.SIGKILL
    whole = DA.supcp.fit(DESIGN, "sample", 3)
    counted = Counted(DA, (70, 10, -1))
    resumed = counted.da.supcp.fit(DESIGN, "sample", 3, checkpoint=path)
    assert_same_model(whole, resumed, tol=1e-8)
    np.testing.assert_allclose(resumed.history, whole.history)
    assert counted.reads == whole.n_passes - 2


@pytest.mark.parametrize("name", CALLS)
def test_ctrl_c_at_any_pass(name, tmp_path):
    da, design = small_data()
    whole = uninterrupted(name)
    for n_reads in sorted({1, 2, 3, whole.n_passes // 2, whole.n_passes - 1}):
        path = tmp_path / f"{n_reads}.npz"
        with pytest.raises(KeyboardInterrupt):
            fit(name, InterruptedAfter(da, n_reads).da, design, checkpoint=path)
        resumed = fit(name, da, design, checkpoint=path)
        assert_same_model(whole, resumed, tol=1e-6)
    assert resumed.n_passes < whole.n_passes


@pytest.mark.parametrize(
    ("name", "version"),
    [(n, v) for n in CALLS for v in range(FIRST_VERSIONS.get(n, 1), FORMAT_VERSION + 1)],
)
def test_a_checkpoint_of_every_format_resumes(name, version, tmp_path):
    da, design = small_data()
    path = shutil.copy(ROOT / "tests" / "fixtures" / f"checkpoint-v{version}-{name}.npz", tmp_path)
    whole, resumed = uninterrupted(name), fit(name, da, design, checkpoint=path)
    assert_same_model(whole, resumed)
    assert resumed.n_passes < whole.n_passes


def test_a_choice_begun_under_format_1_stays_with_the_likelihood(tmp_path):
    path = shutil.copy(ROOT / "tests" / "fixtures" / "checkpoint-v1-selection.npz", tmp_path)
    for _ in range(2):  # The first run rewrites the file in the present format.
        assert fit("selection", *small_data(), checkpoint=path).rank_selection.note == ""


def test_a_checkpoint_of_another_fit_is_refused_and_kept(tmp_path):
    path = tmp_path / "fit.npz"
    DA.supcp.fit(DESIGN, "sample", 3, checkpoint=path)
    before, edited = path.read_bytes(), DA.copy()
    edited[100, 3, 4] = np.nextafter(edited[100, 3, 4].item(), 0)
    others = {
        "other data": (edited, DESIGN, 3, {}),
        "with other data": (DA[:, ::-1], DESIGN, 3, {}),
        "other covariates": (DA, DESIGN * 2, 3, {}),
        "rank was 3": (DA, DESIGN, 2, {}),
        "center was True": (DA, DESIGN, 3, {"center": False}),
        "shape": (DA[:, 1:], DESIGN, 3, {}),
    }
    for message, (da, design, rank, options) in others.items():
        with pytest.raises(ValueError, match=message):
            da.supcp.fit(design, "sample", rank, checkpoint=path, **options)
    assert path.read_bytes() == before


def test_a_checkpoint_of_other_folds_or_coordinates_is_refused(tmp_path):
    da, design = example()
    options = {"cv": "batch", "ranks": [1, 2, 3], "smooth": "m0", "checkpoint": tmp_path}
    da = da.assign_coords(batch=da["sample"] % 2)
    da.supcp.select_rank(design, "sample", **options)
    for name, changed in {
        "folds": {"batch": da["sample"] // 20},
        "coordinates": {"m0": da["m0"] ** 2},
    }.items():
        with pytest.raises(ValueError, match=f"other {name}"):
            da.assign_coords(changed).supcp.select_rank(design, "sample", **options)


def test_a_fit_that_stopped_short_goes_on(tmp_path):
    options = {"checkpoint": tmp_path / "fit.npz", "random_state": None}
    with pytest.warns(xsupcp.ConvergenceWarning):
        DA.supcp.fit(DESIGN, "sample", 3, max_iter=2, **options)
    assert_same_model(
        DA.supcp.fit(DESIGN, "sample", 3), DA.supcp.fit(DESIGN, "sample", 3, **options)
    )


def test_another_file_is_never_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    np.savez(tmp_path / "arrays.npz", a=[1])
    for path in (tmp_path, tmp_path / "notes.txt", tmp_path / "arrays.npz"):
        with pytest.raises(ValueError, match="not a checkpoint"):
            DA.supcp.fit(DESIGN, "sample", 3, checkpoint=path)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_an_empty_folder_can_hold_the_checkpoint(tmp_path):
    first, second = (DA.supcp.fit(DESIGN, "sample", 3, checkpoint=tmp_path) for _ in range(2))
    assert_same_model(first, second, tol=1e-8)
    assert second.n_passes == 1


def test_an_unreadable_chunk_gives_an_error(store):
    (store / "x" / "c" / "5" / "0" / "0").write_bytes(b"not a chunk")
    with pytest.raises(RuntimeError, match=r"(?i)zstd"):
        xr.open_zarr(store, consolidated=False)["x"].supcp.fit(DESIGN, "sample", 3)


def test_a_checkpoint_of_format_1_with_many_levels_resumes(tmp_path):
    """The basis of such a design depends on the machine. The file is of two iterations."""
    da = small_data()[0][:, :4, :4].assign_coords(
        site=("sample", [f"s{i % 70}" for i in range(200)])
    )
    path = shutil.copy(ROOT / "tests" / "fixtures" / "checkpoint-v1-levels.npz", tmp_path)
    options = {"rank": 1, "method": "em", "n_starts": 1, "tol": 1e-6}
    whole, resumed = (da.supcp.fit("site", **options, checkpoint=each) for each in (None, path))
    assert resumed.log_likelihood == pytest.approx(whole.log_likelihood, abs=0.01)
    assert (np.diff(resumed.history) > 0).all()
