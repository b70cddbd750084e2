"""Simulated studies whose samples are not exchangeable, for significance.py and bootstrap.py.

Each gives an array, the arguments of its fit, the true loadings and the true coefficients.
"""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter


def _patterns(rng, rank, shape):
    factors = [np.linalg.qr(rng.uniform(-0.3, 1, (size, rank)))[0] for size in shape]
    return factors, np.einsum("ar,br->rab", *factors)


def series(rng, memory=0.7, noise_memory=None, trend=0.0, n=150):
    """Monthly maps. Over the whole series, the first score rises by `trend` standard deviations."""

    def red(memory, *shape):
        values = lfilter([1], [1, -memory], rng.standard_normal((n + 100, *shape)), axis=0)
        return values[100:] * np.sqrt(1 - memory**2)

    factors, patterns = _patterns(rng, 2, (6, 8))
    coefficients, elapsed = np.array([[8 * trend, 0]]), np.linspace(0, 1, n)
    scores = red(memory, 2) * [8, 5] + elapsed[:, None] * coefficients
    noise = red(memory if noise_memory is None else noise_memory, 6, 8)
    coords = {"time": pd.date_range("2000", periods=n, freq="MS"), "elapsed": ("time", elapsed)}
    da = xr.DataArray(np.tensordot(scores, patterns, 1) + noise / 2, coords, ("time", "a", "b"))
    return da, {"covariates": "elapsed", "sample_dim": "time", "rank": 2}, factors, coefficients


def arms(rng, sizes=(15, 55), spread=1.0, effect=0.0):
    """The first arm varies `spread` times as much, and its score is `effect` deviations higher."""
    factors, patterns = _patterns(rng, 1, (8, 6))
    treated, n = np.repeat([1.0, 0.0], sizes), sum(sizes)
    values = 7 * rng.standard_normal((n, 1, 1)) * patterns + rng.standard_normal((n, 8, 6))
    values *= np.where(treated, spread, 1)[:, None, None]
    values += 7 * effect * treated[:, None, None] * patterns
    da = xr.DataArray(values, {"treated": ("sample", treated)}, ("sample", "a", "b"))
    options = {"covariates": "treated", "sample_dim": "sample", "rank": 1}
    return da, options, factors, np.array([[7 * effect]])


def follow_up(rng, smooth=False):
    """Twenty treated subjects are seen on 8 of 30 days, and forty others on 2."""
    factors = [np.linspace(0.5, 1.5, size)[:, None] for size in (30, 8)]
    treated = np.repeat([1.0, 0.0], [20, 40])
    values = rng.standard_normal((60, 1, 1)) * factors[0] * factors[1].T
    values += rng.standard_normal(values.shape)
    turn = rng.permuted(np.tile(np.arange(30), (60, 1)), axis=1)
    values[turn >= np.where(treated, 8, 2)[:, None]] = np.nan
    coords = {"treated": ("sample", treated), "a": 7.0 * np.arange(30)}
    options = {"covariates": "treated", "sample_dim": "sample", "rank": 1}
    options["smooth"] = "a" if smooth else False
    factors = [factor / np.linalg.norm(factor) for factor in factors]
    return xr.DataArray(values, coords, ("sample", "a", "b")), options, factors, np.zeros((1, 1))


def cages(rng):
    """Twelve cages of 2 to 13 mice. The four treated ones vary twice as much."""
    factors, patterns = _patterns(rng, 1, (8, 6))
    cage = np.repeat(np.arange(12), rng.permutation(12) + 2)

    def draw(n):
        return 7 * rng.standard_normal((n, 1, 1)) * patterns + rng.standard_normal((n, 8, 6))

    values = (draw(12)[cage] + draw(len(cage))) * np.where(cage < 4, 2, 1)[:, None, None]
    coords = {"cage": ("sample", cage), "treated": ("sample", 1.0 * (cage < 4))}
    options = {"covariates": "treated", "sample_dim": "sample", "rank": 1, "groups": "cage"}
    return xr.DataArray(values, coords, ("sample", "a", "b")), options, factors, np.zeros((1, 1))


NULL = {
    **{f"150 months with memory {m}": partial(series, memory=m) for m in (0.5, 0.6, 0.7, 0.8)},
    "150 months with memory 0.9 under white noise": partial(series, memory=0.9, noise_memory=0),
    "150 months with memory 0.7 in the noise alone": partial(series, memory=0, noise_memory=0.7),
    "arms of 15 and 55, the small one twice as spread": partial(arms, spread=2),
    "arms of 5 and 25": partial(arms, sizes=(5, 25)),
    "one arm seen four times as often": follow_up,
    "one arm seen four times as often, `smooth`": partial(follow_up, smooth=True),
    "unequal cages, with `groups`": cages,
}
EFFECTS = {
    "150 months with memory 0.7 and a trend": partial(series, trend=4),
    "arms of 15 and 55": partial(arms, effect=0.8),
    "arms of 5 and 25": partial(arms, sizes=(5, 25), effect=1.4),
    "arms of 35 and 35": partial(arms, sizes=(35, 35), effect=0.7),
}
