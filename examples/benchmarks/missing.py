"""Missing cells and non-negative loadings, beside TensorLy.

    pip install ".[examples]"
    python examples/benchmarks/missing.py

TensorLy starts at random, and runs to a tolerance of 1e-8 or for 500 iterations. Each seed draws
new data of rank 5. An error is the root mean square difference from the noise-free signal.
"""

import argparse
import time
import warnings
from functools import partial
from math import prod

import numpy as np
import tensorly
from tensorly.decomposition import non_negative_parafac, non_negative_parafac_hals, parafac

import xsupcp

SHAPES = [(100, 100, 100), (1000, 32, 32)]
OPTIONS = {"rank": 5, "init": "random", "tol": 1e-8, "n_iter_max": 500}


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def error(estimate, signal, cells=...):
    return np.sqrt(np.mean((np.asarray(estimate) - signal)[cells] ** 2))


def masked(shape, share, seed):
    """Times and errors on the hidden cells of the paper's setting 2, and the reads on Dask."""
    options = {"noise_variance": 400 / prod(shape[1:]), "loadings": "orthonormal"}
    made = xsupcp.simulate(shape, random_state=seed, **options)
    hidden = np.random.default_rng([seed, 1]).random(shape) < share
    da, signal = made.data.where(~hidden), made.signal.values
    zeros, mask = da.fillna(0).values, (~hidden).astype(float)

    seconds, model = timed(lambda: da.supcp.fit(made.covariates, rank=5))
    peer_seconds, peer = timed(lambda: parafac(zeros, mask=mask, random_state=seed, **OPTIONS))
    return {
        "xsupcp seconds": seconds,
        "TensorLy seconds": peer_seconds,
        "xsupcp error": error(model.impute(da, made.covariates), signal, hidden),
        "TensorLy error": error(tensorly.cp_to_tensor(peer), signal, hidden),
        "reads": da.chunk(sample=shape[0] // 4).supcp.fit(made.covariates, rank=5).n_passes,
    }


def non_negative(shape, seed):
    """Times and errors where loadings, covariates and scores are all positive."""
    rng = np.random.default_rng(seed)
    loadings = [np.maximum(rng.standard_normal((size, 5)), 0) for size in shape[1:]]
    made = xsupcp.simulate(shape, loadings=loadings, noise_variance=0, random_state=seed)
    covariates = rng.exponential(size=(shape[0], 10))
    scores = covariates @ rng.exponential(size=(10, 5)) + rng.exponential(3, (shape[0], 5))
    signal = np.einsum("nr,ir,jr->nij", scores, *made.truth.loadings.values(), optimize=True)
    da = made.data.copy(data=signal + signal.std() * rng.standard_normal(shape) / 4)

    options = {"center": False, "nonnegative": True}
    seconds, model = timed(lambda: da.supcp.fit(covariates, "sample", 5, **options))
    figures = {"xsupcp seconds": seconds, "xsupcp error": error(model.reconstruct(), signal)}
    for name, fit in [("HALS", non_negative_parafac_hals), ("MU", non_negative_parafac)]:
        seconds, peer = timed(partial(fit, da.values, random_state=seed, **OPTIONS))
        figures[f"{name} seconds"] = seconds
        figures[f"{name} error"] = error(tensorly.cp_to_tensor(peer), signal)
    return figures


def report(title, study, n_seeds):
    runs = [study(seed) for seed in range(n_seeds)]
    means = {name: np.mean([run[name] for run in runs]) for name in runs[0]}
    peers = [value for name, value in means.items() if "seconds" in name and "xsupcp" not in name]
    means["speed-up"] = min(peers) / means["xsupcp seconds"]
    if "reads" in means:
        means["most reads"] = max(run["reads"] for run in runs)
        means["share with the lower error"] = np.mean(
            [run["xsupcp error"] < run["TensorLy error"] for run in runs]
        )
    print(f"{title}: " + ", ".join(f"{k} {v:.3g}" for k, v in means.items()), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=10)
    n_seeds = parser.parse_args().seeds
    warnings.simplefilter("ignore", xsupcp.DegeneracyWarning)
    masked((20, 6, 6), 0.1, 0)  # The first call pays for late imports.
    report("(100, 10, 10), 30% missing", partial(masked, (100, 10, 10), 0.3), n_seeds)
    for shape in SHAPES:
        report(f"{shape}, 10% missing", partial(masked, shape, 0.1), n_seeds)
        report(f"{shape}, non-negative", partial(non_negative, shape), n_seeds)
