"""Measure reads, time and memory on large Zarr stores.

    pip install ".[distributed]"
    python examples/benchmarks/scale.py FOLDER [--cases large default gaps samples ...]

Each store is simulated, written under FOLDER and deleted afterwards. Each measurement runs in a
fresh process, whose peak resident memory is reported. That needs Linux.
"""

import argparse
import multiprocessing
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from math import prod
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr
import zarr
from scipy.optimize import linear_sum_assignment

import xsupcp


@contextmanager
def store(folder, shape, rank, n_covariates, chunks, missing=0.0):
    """A float32 store with the signal-to-noise ratio of the paper's setting 2, and its truth."""
    with tempfile.TemporaryDirectory(dir=folder) as path:
        apart(write, Path(path), shape, rank, n_covariates, chunks, missing)
        yield Path(path)


def write(path, shape, rank, n_covariates, chunks, missing=0.0):
    noise = 4 * rank * (n_covariates + 11) / prod(shape[1:])
    made = xsupcp.simulate(shape, rank, n_covariates, noise_variance=noise, chunks=chunks)
    data = made.data.astype("float32")
    if missing:
        draws = dask.array.random.default_rng(0).random(shape, "float32", chunks=data.chunks)
        data = data.where(draws >= missing)
    dataset = xr.Dataset({"data": data, "covariates": made.covariates})
    dataset.to_zarr(path / "data.zarr", zarr_format=2)
    made.truth.save(path / "truth.zarr")


def apart(function, *arguments, **options):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **options).result()


def opened(path):
    dataset = xr.open_zarr(path / "data.zarr")
    return dataset["data"], dataset["covariates"].load()


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def peak_gib():
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 2**20


def recovery(model, truth):
    """The least congruence of a true component with its match."""
    pairs = [(model.loadings[mode].values, v.values) for mode, v in truth.loadings.items()]
    congruence = np.abs(prod(ours.T @ true for ours, true in pairs))
    return congruence[linear_sum_assignment(-congruence)].min()


def fit(path, rank, in_memory=False):
    data, covariates = opened(path)
    loaded = []  # the share of the values in each chunk that is read

    def count(block):
        loaded.append(block.size / data.size)
        return block

    data = data.copy(data=data.data.map_blocks(count, meta=np.empty((0,) * data.ndim, data.dtype)))
    data = data.load() if in_memory else data
    with warnings.catch_warnings(action="ignore", category=xsupcp.ChunkingWarning):
        seconds, model = timed(lambda: data.supcp.fit(covariates, "sample", rank))
    peak = peak_gib()
    return {
        "rank": model.rank,
        "seconds": seconds,
        "reads": model.n_passes if in_memory or not loaded else sum(loaded),
        "peak GiB": peak,
        "converged": model.converged,
        "least congruence": recovery(model, xsupcp.load(path / "truth.zarr")),
        "log-likelihood": model.log_likelihood,
    }


def time_sum(path):
    return timed(opened(path)[0].sum().compute)[0]


def report(title, figures):
    shown = [f"{k} {v:.6g}" if isinstance(v, float) else f"{k} {v}" for k, v in figures.items()]
    print(f"{title}: {', '.join(shown)}", flush=True)


def refit(path):
    """The log-likelihood of a fit from the true loadings, with a tenth of the tolerance."""
    data, covariates = opened(path)
    truth = xsupcp.load(path / "truth.zarr")
    return data.supcp.fit(covariates, "sample", init=truth, tol=1e-10).log_likelihood


def beside_sum(options, ranks, missing=0.0):
    shape = (int(options.gib * 2**30 / (4 * 128 * 128)), 128, 128)
    with store(options.folder, shape, 10, 4, 512, missing) as path:
        summing = min(apart(time_sum, path) for _ in range(options.sums))
        best = apart(refit, path) if options.refit else None
        for rank in ranks:
            figures = apart(fit, path, rank)
            figures |= {"sum seconds": summing, "sums": figures["seconds"] / summing}
            if best is not None:
                figures["shortfall per value"] = (best - figures["log-likelihood"]) / prod(shape)
            report(f"{shape}, rank={rank!r}, {missing:.0%} missing", figures)


def large(options):
    """A large store at a given rank and with none, beside the time of summing it."""
    beside_sum(options, [10, "auto"])


def default(options):
    """The same with no rank alone, for a store that is larger than memory."""
    beside_sum(options, ["auto"])


def gaps(options):
    """The same with 5% of cells missing at random."""
    beside_sum(options, [10], missing=0.05)


def samples(options):
    """Ten times the samples."""
    for n in (200_000, 2_000_000):
        with store(options.folder, (n, 24, 24), 5, 4, 10_000) as path:
            figures = apart(fit, path, 5)
        report(f"{n} samples", figures | {"scores GiB": n * 5 * 8 / 2**30})


def cells(options):
    """Samples of 20 million cells."""
    for shape, chunks in [((24, 4500, 4500), 1), ((24, 272, 272, 272), {"sample": 4, "mode1": 34})]:
        with store(options.folder, shape, 5, 2, chunks) as path:
            report(f"{shape}", apart(fit, path, 5))
    with store(options.folder, (24, 4500, 4500), 5, 2, 1) as path:
        apart(mask_corners, path)
        report("(24, 4500, 4500), masked", apart(fit, path, 5))


def mask_corners(path):
    """Leave each image a disc that just reaches its edges, and NaN in the other 21%."""
    data = zarr.open_array(path / "data.zarr" / "data", mode="r+")
    y, x = (np.linspace(-1, 1, 2 * size + 1)[1::2] for size in data.shape[1:])
    outside = np.hypot(y[:, None], x) > 1
    for sample in range(data.shape[0]):
        data[sample] = np.where(outside, np.nan, data[sample])


def chunks(options):
    """Layouts of one shape, each beside the same values in memory."""
    layouts = {
        "by sample": {"sample": 250},
        "one sample each": {"sample": 1},
        "by mode": {"mode1": 16, "mode2": 32},
        "by both": {"sample": 1000, "mode1": 32, "mode2": 32},
    }
    for name, layout in layouts.items():
        with store(options.folder, (2000, 128, 128), 10, 4, layout) as path:
            figures, whole = apart(fit, path, 10), apart(fit, path, 10, in_memory=True)
            error = abs(figures["log-likelihood"] / whole["log-likelihood"] - 1)
            report(name, figures | {"relative difference": error})
            if name == "by sample":
                report("rank='auto'", apart(fit, path, "auto"))


def fit_on_cluster(path, n_workers):
    from distributed import Client, LocalCluster

    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=n_workers, threads_per_worker=1, **addresses)
    with cluster, Client(cluster), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figures = fit(path, 10)
    return figures | {"large-graph warnings": sum("large graph" in str(w.message) for w in caught)}


def workers(options):
    """One and two single-threaded workers, on 1,000 chunks."""
    with store(options.folder, (128_000, 128, 128), 10, 4, 128) as path:
        one, two = (apart(fit_on_cluster, path, count) for count in (1, 2))
    report("one worker", one)
    report("two workers", two | {"speed-up": one["seconds"] / two["seconds"]})


if __name__ == "__main__":
    cases = {
        case.__name__: case for case in (large, default, gaps, samples, cells, chunks, workers)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where to write the stores")
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--gib", type=float, default=8, help="size of the large store")
    parser.add_argument(
        "--sums", type=int, default=2, help="times it is summed, for the least time"
    )
    parser.add_argument("--refit", action="store_true", help="also fit it from the true loadings")
    arguments = parser.parse_args()
    for name in arguments.cases:
        cases[name](arguments)
