"""Independent references for the tests: the dense multivariate normal, and a read counter."""

import threading
from contextlib import contextmanager
from functools import reduce
from operator import mul

import dask.array
import numpy as np
import xarray as xr
from scipy.stats import multivariate_normal


def example(n=40, shape=(6, 5), rank=2, q=2, noise=0.3, seed=0, offset=0.0):
    """An array along ``sample`` and ``m0``, ``m1``, ..., and its covariates."""
    rng = np.random.default_rng(seed)
    loadings = [rng.standard_normal((size, rank)) for size in shape]
    design = rng.standard_normal((n, q))
    scores = design @ rng.standard_normal((q, rank)) + 2 * rng.standard_normal((n, rank))
    basis = kronecker([v / np.linalg.norm(v, axis=0) for v in loadings])
    values = 2 * scores @ basis.T + noise * rng.standard_normal((n, len(basis))) + offset
    coords = {"sample": np.arange(n)} | {f"m{k}": np.arange(s) * 2.0 for k, s in enumerate(shape)}
    return xr.DataArray(values.reshape(n, *shape), coords, list(coords)), design if q else None


def moving_blob(n=80, shape=(12, 10), seed=0):
    """A tilted blob that moves, as no CP model does. Free fits of it cancel."""
    rng = np.random.default_rng(seed)
    dy, dx, gain = rng.standard_normal((3, n, 1, 1))
    y = np.linspace(-2, 2, shape[0])[:, None] - 0.4 * dy
    x = np.linspace(-2, 2, shape[1]) - 0.4 * dx
    values = (5 + gain / 4) * np.exp(-(y**2 + x**2 + y * x) / 2)
    values += 0.05 * rng.standard_normal(values.shape)
    coords = {"sample": np.arange(n)} | {f"m{k}": np.arange(s) * 2.0 for k, s in enumerate(shape)}
    return xr.DataArray(values, coords, list(coords)), dx[:, 0] + rng.standard_normal((n, 1))


def kronecker(loadings):
    cells, rank = int(np.prod([len(v) for v in loadings])), loadings[0].shape[1]
    columns = [reduce(np.kron, [v[:, r] for v in loadings]) for r in range(rank)]
    return np.array(columns).reshape(rank, cells).T


def parameters(model):
    """The model's parameters as plain arrays, by the names that `dense` takes."""
    return {
        "loadings": [
            v.values.reshape(np.prod(v.shape[:-1]), model.rank) for v in model.loadings.values()
        ],
        "coefficients": model.coefficients.values,
        "factor_covariance": model.factor_covariance.values,
        "noise_variance": model.noise_variance,
        "mean": model.mean.values.ravel(),
    }


def dense(model, da, design, weights=1.0, **changes):
    """Each sample's log-likelihood and scores, from the full covariance of its observed cells."""
    p = parameters(model) | changes
    basis, covariance = kronecker(p["loadings"]), p["factor_covariance"]
    rows = da.transpose("sample", *model.mean.dims).values.reshape(da.sizes["sample"], -1)
    design = np.empty((len(rows), 0)) if design is None else design
    expected = (design - model.covariate_mean.values) @ p["coefficients"]
    relative = reduce(mul, model.noise_scale.values(), xr.ones_like(da, float)) / weights
    relative = relative.transpose("sample", *model.mean.dims).values.reshape(rows.shape)
    values, scores = [], []
    for row, prior, scale in zip(rows, expected, relative, strict=True):
        seen = ~np.isnan(row) & np.isfinite(scale)
        w = basis[seen]
        full = w @ covariance @ w.T + p["noise_variance"] * np.diag(scale[seen])
        error = row[seen] - p["mean"][seen] - w @ prior
        values.append(multivariate_normal(cov=full).logpdf(error) if seen.any() else 0.0)
        scores.append(prior + covariance @ w.T @ np.linalg.solve(full, error))
    return np.array(values), np.array(scores)


def assert_same_model(a, b, tol=1e-3):
    np.testing.assert_allclose(a.log_likelihood, b.log_likelihood, rtol=1e-6)
    for mode, loading in a.loadings.items():
        np.testing.assert_allclose(loading, b.loadings[mode], atol=tol)
    size = float(abs(a.scores).max())
    np.testing.assert_allclose(a.scores, b.scores.reindex_like(a.scores), atol=tol * size)


@contextmanager
def cluster():
    """The client of one worker with two threads, in this process."""
    import distributed

    # Without an address, the scheduler's HTTP server takes port 8787 on every interface.
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    options |= {"scheduler_kwargs": {"dashboard": False}}
    local = distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, processes=False, silence_logs=100, **options
    )
    with local, distributed.Client(local) as client:
        yield client


class Counted:
    """A DataArray on Dask whose store counts the values that are read from it."""

    def __init__(self, da, chunks):
        self._values, self._lock, self.count, self.largest = da.values, threading.Lock(), 0, 0
        self.shape, self.dtype, self.ndim = da.shape, da.dtype, da.ndim
        meta = np.empty((0,) * da.ndim, da.dtype)
        self.da = da.copy(data=dask.array.from_array(self, chunks, name=False, meta=meta))

    def __getitem__(self, key):
        part = self._values[key]
        with self._lock:
            self.count += part.size
            self.largest = max(self.largest, part.size)
        return part

    @property
    def reads(self):
        return self.count / self._values.size
