"""CPU time of each method on a Dataset, and on one with ten times the variables.

python examples/benchmarks/many_variables.py [variables] [numpy|dask] [method ...]
"""

import gc
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any

import dask
import xarray as xr

import xsupcp


def dataset(count: int, is_lazy: bool) -> xr.Dataset:
    made = xsupcp.simulate({"sample": 40, "gene": count, "day": 6}, 2, 1, noise_variance=1e-4)
    names = [f"gene{place}" for place in range(count)]
    ds = made.data.assign_coords(gene=names).to_dataset("gene")
    ds = ds.assign_coords(dose=("sample", made.covariates.values[:, 0]))
    return ds.chunk(sample=20) if is_lazy else ds


def methods(ds: xr.Dataset, folder: str) -> dict[str, Callable[[], Any]]:
    model = ds.supcp.fit("dose", "sample", rank=2)
    model.save(path := f"{folder}/model.zarr", overwrite=True)
    return {
        "fit": lambda: ds.supcp.fit("dose", "sample", rank=2),
        "choose_rank": lambda: ds.supcp.fit("dose", "sample"),
        "transform": lambda: model.transform(ds),
        "impute": lambda: model.impute(ds),
        "impute_computed": lambda: model.impute(ds).compute(),
        "reconstruct": lambda: model.reconstruct(ds),
        "residuals": lambda: model.residuals(ds),
        "score": lambda: model.score(ds),
        "test": lambda: model.test(ds, n_permutations=19),
        "bootstrap": lambda: model.bootstrap(ds, n=20),
        "outliers": lambda: model.outliers(ds),
        "save": lambda: model.save(path, overwrite=True),
        "load": lambda: xsupcp.load(path),
        "repr": lambda: repr(model),
    }


def seconds(call: Callable[[], Any]) -> float:
    """The mean of the calls that fill a second. A short call alone escapes garbage collection."""
    gc.collect()
    start, count = time.process_time(), 0
    while (spent := time.process_time() - start) < 1 or not count:
        call()
        count += 1
    return spent / count


def main(count: str = "100", kind: str = "numpy", *chosen: str) -> None:
    sizes = int(count), 10 * int(count)
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        few = methods(dataset(sizes[0], kind == "dask"), one)
        many = methods(dataset(sizes[1], kind == "dask"), other)
        print(f"{kind:16}{sizes[0]:>10,}{sizes[1]:>10,}{'ratio':>8}")
        for name in chosen or few:
            less, more = seconds(few[name]), seconds(many[name])
            print(f"{name:16}{less:8.3f} s{more:8.3f} s{more / less:8.1f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with dask.config.set(scheduler="synchronous"):
        main(*sys.argv[1:])
