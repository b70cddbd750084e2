"""Uses that can crash the netCDF library, and Python with it. So they run in another process."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import xarray as xr

from tests.fixtures.models import make_model
from xsupcp import load
from xsupcp.storage import netcdf_file


def while_xarray_has_it_open(folder):
    old, new, path = make_model(rank=1), make_model(rank=2), folder / "open.nc"
    old.save(path)
    with xr.open_dataset(path) as opened:
        for _ in range(3):
            assert load(path).scores.identical(old.scores)
        new.save(path, overwrite=True)
        assert load(path).scores.identical(new.scores)
        assert (opened["scores"].values == old.scores.values).all()


def in_threads_while_xarray_reads(folder):
    models = [make_model(rank=1), make_model(rank=2)]
    models[0].save(shared := folder / "shared.nc")

    def work(k):
        model, path = models[k % 2], f"{'memory://' if k % 3 == 0 else ''}{folder}/{k}.nc"
        model.save(path)
        assert load(path).scores.identical(model.scores)
        assert load(shared).rank == 1
        assert (opened["scores"].values == models[0].scores.values).all()

    sys.setswitchinterval(1e-5)
    with xr.open_dataset(shared, cache=False) as opened, ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(12)))


def test_python_does_not_crash(tmp_path):
    command = [
        sys.executable,
        "-X",
        "faulthandler",
        "-m",
        "tests.storage.test_netcdf_library",
        tmp_path,
    ]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def test_a_large_file_is_mapped_and_can_be_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf_file, "_READ_WHOLE", 0)
    for rank in (1, 2):
        (model := make_model(rank=rank)).save(tmp_path / "m.nc", overwrite=True)
        assert load(tmp_path / "m.nc").scores.identical(model.scores)


if __name__ == "__main__":
    while_xarray_has_it_open(Path(sys.argv[1]))
    in_threads_while_xarray_reads(Path(sys.argv[1]))
