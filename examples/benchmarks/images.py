"""Real image stacks: cancellation, a store beside the time of summing it, and the paper's rank.

    pip install ".[examples,distributed]" pyttb
    python examples/benchmarks/images.py orl_faces FOLDER [--cases ridge store rank colour]

Stacks of any size are made from the 400 faces. They have no true rank, and their residual is far
from white. Stores are written under FOLDER and deleted afterwards. Peak memory needs Linux.
"""

import argparse
import statistics
import sys
import tempfile
import warnings
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from scale import apart, peak_gib, report, timed
from scipy.linalg import khatri_rao

import xsupcp

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import reference_data

CHUNK, REACH, N_LAMPS = 500, 3, 21


def exposures(faces: xr.DataArray, seed: int, in_colour: bool) -> xr.DataArray:
    """A chunk of photographs, each a little out of place and brighter or darker, as counts."""
    rng = np.random.default_rng(seed)
    framed = faces.pad(y=REACH, x=REACH, mode="edge").values
    which, dy, dx = rng.integers([[len(faces)], [2 * REACH + 1], [2 * REACH + 1]], size=(3, CHUNK))
    gain, lamp = np.exp(0.15 * rng.standard_normal(CHUNK)), rng.integers(N_LAMPS, size=CHUNK)
    light = sliding_window_view(framed, faces.shape[1:], (1, 2))[which, dy, dx]
    light = light * gain[:, None, None]
    if in_colour:  # Each lamp has its own tint, which changes from the left to the right.
        left, right = np.random.default_rng(0).uniform(0.6, 1.2, (2, N_LAMPS, 3))[:, lamp]
        light = light[:, 15:105, 1:91, None] * np.linspace(left, right, 90, axis=1)[:, None]
    known = {"subject": which // 10, "dy": dy, "dx": dx, "gain": gain, "lamp": lamp}
    dims = ("sample", "y", "x", "band")[: light.ndim]
    coords = {name: ("sample", values) for name, values in known.items()}
    return xr.DataArray(rng.poisson(light).astype("float32"), coords, dims, "counts")


def write(faces: Path, path: Path, n: int, in_colour: bool) -> None:
    photographs = reference_data.faces(faces)
    for seed in range(n // CHUNK):
        more = {"append_dim": "sample"} if seed else {}
        chunk = exposures(photographs, seed, in_colour).chunk(-1)
        chunk.to_zarr(path, zarr_format=2, **more)


@contextmanager
def stack(options: argparse.Namespace, n: int, in_colour: bool = False):
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        apart(write, options.faces, path := Path(folder, "stack.zarr"), n, in_colour)
        yield path


def opened(path: Path) -> xr.DataArray:
    da = xr.open_zarr(path)["counts"]
    return da.assign_coords({name: values.load() for name, values in da.coords.items()})


def described(model: xsupcp.SupCPModel) -> dict:
    return {
        "rank": model.rank,
        "ridge": model.options["ridge"],
        "explained": 1 - float(model.explained_variance().sel(source="noise")),
        "cancellation": model.cancellation,
    }


@contextmanager
def workers():
    from distributed import Client, LocalCluster

    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **addresses)
    with cluster, Client(cluster):
        yield


def fit(path: Path, covariates: str = "~ gain + dx", on_cluster: bool = False, **options) -> dict:
    da = opened(path)
    warnings.simplefilter("ignore", xsupcp.DegeneracyWarning)
    with workers() if on_cluster else nullcontext():
        seconds, model = timed(lambda: da.supcp.fit(covariates, "sample", **options))
    return described(model) | {
        "reads": model.n_passes,
        "seconds": seconds,
        "peak GiB": peak_gib(),
        "largest fall": max(0.0, -np.diff(model.history).min(initial=0)),
        "log-likelihood": f"{model.log_likelihood:.1f}",
    }


def time_sum(path: Path) -> float:
    return min(timed(opened(path).sum().compute)[0] for _ in range(3))


def ridge(options: argparse.Namespace) -> None:
    """The default beside the paper's estimator, on the faces and on any field."""
    cases = {"faces": (reference_data.faces(options.faces), "subject", "sample")}
    if options.field:
        cases["field"] = (xr.load_dataarray(options.field), None, "time")
    for name, (da, *given) in cases.items():
        for rank in options.ranks:
            with warnings.catch_warnings(action="ignore", category=xsupcp.DegeneracyWarning):
                free = described(da.supcp.fit(*given, rank, ridge=0))
            found = described(da.supcp.fit(*given, rank))
            lost = free["explained"] - found["explained"]
            report(name, found | {"lost": lost, "free cancellation": free["cancellation"]})


def store(options: argparse.Namespace) -> None:
    """Fits of a store, in units of the time of summing it."""
    calls = [{}, {"rank": 10}, {"rank": 10, "modes": [("y", "x")]}, {"rank": 50}]
    calls += [{"rank": 50, "ridge": 0}, {"rank": 10, "on_cluster": True}]
    with stack(options, options.samples) as path:
        summing = apart(time_sum, path)
        report("sum", {"seconds": summing})
        for call in calls:
            figures = apart(fit, path, **call)
            report(f"{call}", figures | {"sums": figures["seconds"] / summing})


def rank(options: argparse.Namespace) -> None:
    """The paper's rank in memory, in pairs of products, and CP-ALS after the same time."""
    import pyttb
    from tensorly.decomposition import parafac

    with stack(options, 4000) as path:
        da = opened(path).load()
    centred = da.values - da.values.mean(axis=0, dtype=float)
    x, tensor = centred.reshape(len(da), -1), pyttb.tensor(centred)
    w = np.random.default_rng(0).standard_normal((x.shape[1], 200))
    pair = statistics.median(timed(lambda: (x @ w).T @ x)[0] for _ in range(5))
    seconds, model = timed(lambda: da.supcp.fit(["gain", "dx"], "sample", 200))
    report("xsupcp", described(model) | {"seconds": seconds, "pairs": seconds / pair})

    def with_pyttb(count: int) -> list:
        return pyttb.cp_als(tensor, 200, stoptol=0, maxiters=count, printitn=0)[0].factor_matrices

    def with_tensorly(count: int) -> list:
        return parafac(centred, 200, count, init="random", tol=0, random_state=0).factors

    for name, solve in {"pyttb": with_pyttb, "TensorLy": with_tensorly}.items():
        count = int(np.ceil(3 * seconds / timed(partial(solve, 3))[0]))
        taken, (_, *loadings) = timed(partial(solve, count))
        basis = np.linalg.qr(khatri_rao(*loadings))[0]  # The best scores for its loadings.
        explained = float(np.sum((x @ basis) ** 2) / np.vdot(x, x))
        report(name, {"iterations": count, "seconds": taken, "explained": explained})


def colour(options: argparse.Namespace) -> None:
    """The shape of the paper's largest job, from a store: 4000 × 90 × 90 × 3, and 72 covariates."""
    with stack(options, 4000, in_colour=True) as path:
        formula = "~ C(subject) + C(dy) + C(dx) + C(lamp) + gain"
        report("colour", apart(fit, path, formula, rank=200))


if __name__ == "__main__":
    cases = {case.__name__: case for case in (ridge, store, rank, colour)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("faces", type=Path, help="folder of the ORL faces")
    add("folder", type=Path, help="where to write the stores")
    add("--cases", nargs="+", choices=cases, default=list(cases))
    add("--field", type=Path, help="a netCDF file of one variable along time, for the case ridge")
    add("--ranks", nargs="+", type=int, default=range(3, 21), help="for the case ridge")
    add("--samples", type=int, default=52_000, help="in the store; the default is 2 GiB")
    arguments = parser.parse_args()
    for name in arguments.cases:
        cases[name](arguments)
