"""The likelihood at given loadings, with B, Σ_f and σ² set to their best values.

Everything is written in the ratio Θ = Σ_f/σ² and K = (I + ΓΘ)⁻¹, where Γ = WᵀW:

    −2L = N·log 2πσ² + n·log det(I + ΓΘ) + (‖X‖² − tr(Z_yᵀΓ⁺Z_y) − tr(Z_fᵀΘKZ_f))/σ²

N counts the values, and Z_y and Z_f are the products of W with the covariate rows and with the
other rows. Σ_f is never inverted, and K exists even when Γ is singular.
"""

from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from xsupcp.core.algebra.nnls import nearest_nonnegative
from xsupcp.core.algebra.sketch import Totals
from xsupcp.core.algebra.tensor import TINY, covariance_root, diagonal, gram
from xsupcp.core.results import Array

Covariance = Literal["diagonal", "full", "zero"]

EPSILON = float(np.finfo(float).eps)
# Keeps Γ invertible when loadings coincide.
JITTER = 1e-12
# The residual is a difference of sums of squares, so below this share of them it is rounding.
NOISE_FLOOR = 1e-13
# The least Θ. At zero a component's loadings would get no update, and could never recover.
RATIO_FLOOR = 1e-12
# Iterations at fixed loadings end at this gain per value, which is little more than rounding.
SETTLED = 1e4 * EPSILON


class Evaluation(NamedTuple):
    """The likelihood and the posterior of the scores, for each start."""

    log_likelihood: Array  # (starts,)
    noise_variance: Array  # (starts,)
    ratio: Array  # (starts, rank, rank)
    scores: Array  # (starts, rank, rows)
    spread: Array  # (starts, rank, rank): the posterior covariance, summed over samples


def evaluate(
    overlap: Array,
    products: Array,
    totals: Totals,
    covariance: Covariance,
    ratio: Array,
    floor: float = RATIO_FLOOR,
) -> Evaluation:
    """Maximise over B and σ², and improve Θ by one exact coordinate sweep.

    Parameters
    ----------
    overlap : (starts, rank, rank)
        Γ.
    products : (starts, rank, rows)
        The products of W with the rows of a sketch.
    totals : Totals
    covariance : {"diagonal", "full", "zero"}
    ratio : (starts, rank, rank)
        Θ from the last iteration, or NaN to begin from a moment estimate.
    floor : float
        The least variance ratio.
    """
    n, rank = totals.n_samples, overlap.shape[-1]
    identity = _identity(rank)
    free = products[..., totals.n_fixed :]
    least = least_squares(overlap, products)
    fitted = (least * (products + JITTER * least)).sum(-2)
    left = totals.squares - fitted[..., : totals.n_fixed].sum(-1)

    def noise(explained: Array) -> Array:
        return np.maximum(left - explained, NOISE_FLOOR * totals.squares) / totals.n_values

    if covariance == "zero":
        variance, nothing = noise(0 * left), np.zeros(overlap.shape)
        least[..., totals.n_fixed :] = 0
        value = log_density(totals.n_values, left, 0 * left, variance)
        return Evaluation(value, variance, nothing, least, nothing)
    if np.isnan(ratio).any():
        variance = noise(fitted[..., totals.n_fixed :].sum(-1))
        if np.any(n * rank >= totals.n_values):  # Least squares fits every value, noise and all.
            variance = noise(0.9 * left)
        moment = identity * (np.vecdot(free, free) / (n * variance)[:, None])[..., None]
        ratio = np.where(np.isnan(ratio), moment, ratio)
    if covariance == "diagonal":
        ratios, guarded = diagonal(ratio), _guarded(overlap)
        solved = np.linalg.solve(
            identity + guarded * ratios[:, None], np.concatenate([guarded, free], -1)
        )
        scale = n * noise(np.vecdot(ratios, np.vecdot(solved[..., rank:], free)))
        ratio = identity * _sweep_diagonal(solved, ratios, scale, floor)[..., None]
    else:
        scale = n * noise((shrink(overlap, ratio, free)[0] * free).sum((-2, -1)))
        ratio = _best_full(overlap, free, scale) + floor * identity

    shrunk, gain, log_det = shrink(overlap, ratio, free)
    explained = (shrunk * free).sum((-2, -1))
    variance = noise(explained)
    value = log_density(totals.n_values, left - explained, n * log_det, variance)
    least[..., totals.n_fixed :] = shrunk
    return Evaluation(value, variance, ratio, least, gain * (n * variance)[:, None, None])


def shrink(overlap: Array, ratio: Array, columns: Array) -> tuple[Array, Array, Array]:
    """ΘK times some columns, ΘK itself, and log det(I + ΓΘ).

    ΘK takes the products of a residual with W to its scores, and σ²ΘK is their covariance. The
    columns are solved for: multiplying them by ΘK would lose all digits where Γ is singular.
    """
    rank = ratio.shape[-1]
    if np.count_nonzero(ratio) == np.count_nonzero(diagonal(ratio)):
        root = np.sqrt(np.maximum(ratio, 0))
    else:
        root = covariance_root(ratio)
    system = root.mT @ overlap @ root
    # Γ's rounding error, times Θ, must not make the system singular. The identity absorbs half a
    # unit of it, and only the rest is added: any more would bias the likelihood.
    rounding = _rounding(rank) * np.vecdot(root.mT, root.mT)
    diagonal(system)[...] += np.maximum(1, 0.5 + rounding)
    root_t = root.mT if root.shape == system.shape else np.broadcast_to(root.mT, system.shape)
    solved = root @ np.linalg.solve(system, np.concatenate([root_t, root_t @ columns], -1))
    return solved[..., rank:], solved[..., :rank], np.linalg.slogdet(system)[1]


def inverse_of(overlap: Array) -> Array:
    """Γ⁻¹, which takes the products with W to least-squares scores."""
    return np.linalg.inv(overlap + JITTER * _identity(overlap.shape[-1]))


def least_squares(overlap: Array, columns: Array) -> Array:
    """Γ⁻¹ times some columns. Solving keeps digits that `inverse_of` would lose."""
    return np.linalg.solve(overlap + JITTER * _identity(overlap.shape[-1]), columns)


@cache
def _identity(rank: int) -> Array:
    identity = np.eye(rank)
    identity.setflags(write=False)
    return identity


def _guarded(overlap: Array) -> Array:
    """Γ plus its rounding error, so that it is positive definite however large Θ is."""
    rank = overlap.shape[-1]
    return overlap + _rounding(rank) * _identity(rank)


def _rounding(rank: int) -> float:
    """A bound on the rounding error in the eigenvalues of Γ, for unit loadings."""
    return EPSILON * (4 + rank)


def _sweep_diagonal(solved: Array, ratios: Array, scale: Array, floor: float) -> Array:
    """Set each variance ratio in turn to its best value. `solved` is K[Γ, Z_f], and is changed."""
    rank = ratios.shape[-1]
    ratios = ratios.copy()
    for r in range(rank):
        row = solved[:, r]
        is_known = row[:, r] > 1e-100  # On noiseless data, it can round to zero.
        precision, signal = np.where(is_known, row[:, r], 1), row[:, rank:]
        step = is_known * (np.vecdot(signal, signal) / (scale * precision) - 1) / precision
        step = np.maximum(step, floor - ratios[:, r])
        ratios[:, r] += step
        if r + 1 < rank:
            # Sherman–Morrison, for the rows still to come.
            weight = step / np.maximum(1 + step * precision, EPSILON)
            solved[:, r + 1 :] -= solved[:, r + 1 :, r, None] * (weight[:, None] * row)[:, None]
    return np.maximum(ratios, floor)


def _best_full(overlap: Array, free: Array, scale: Array) -> Array:
    """The best unrestricted Θ at a given noise: probabilistic PCA within the span of W."""
    values, vectors = np.linalg.eigh(overlap)
    whiten = vectors * np.where(values > JITTER, np.maximum(values, TINY) ** -0.5, 0)[..., None, :]
    values, vectors = np.linalg.eigh(gram(whiten.mT @ free))
    excess = np.maximum(values / scale[:, None] - 1, 0)
    return gram((whiten @ vectors) * np.sqrt(excess)[..., None, :])


def tolerance(totals: Totals, noise_variance: Array | float, tol: float) -> Array:
    """The gain below which a fit has converged: `tol` per value, or else the rounding error."""
    return np.maximum(tol * totals.n_values, 16 * EPSILON * totals.squares / noise_variance)


def unknown_ratio(loadings: Array) -> Array:
    """The placeholder that makes `evaluate` begin from a moment estimate."""
    n_starts, rank = loadings.shape[:2]
    return np.full((n_starts, rank, rank), np.nan)


def condition(
    overlap: Array, products: Array, expected: Array, ratio: Array, nonnegative: bool = False
) -> tuple[Array, Array, Array, Array]:
    """The posterior of samples at fixed parameters.

    Parameters
    ----------
    overlap : (rank, rank), or (samples, rank, rank) if each sample has its own cells
    products : (samples, rank)
        XW, for X less its mean.
    expected : (samples, rank)
        YB.
    ratio : (rank, rank)
    nonnegative : bool
        Hold the scores at or above zero, as `nonnegative_scores.py` describes.

    Returns
    -------
    scores : (samples, rank)
    explained : (samples,)
        What to take from ‖x‖² to leave σ² times the squared Mahalanobis distance.
    gain, log_det
        As from `shrink`.
    """
    if overlap.ndim == 2:
        residual = products - expected @ overlap
        columns, gain, log_det = shrink(overlap, ratio, residual.T)
        deviation = columns.T
    else:
        residual = products - np.vecdot(overlap, expected[:, None])
        columns, gain, log_det = shrink(overlap, ratio, residual[..., None])
        deviation = columns[..., 0]
    explained = np.vecdot(expected, products + residual) + np.vecdot(deviation, residual)
    scores = expected + deviation
    if nonnegative:
        held, multipliers = nearest_nonnegative(scores, gain)
        scores, explained = held, explained + np.vecdot(multipliers, scores)
    return scores, explained, gain, log_det


def log_density(
    count: Array | int, left: Array | float, log_det: Array, variance: Array | float
) -> Array:
    """The log-likelihood of `count` values, from what `condition` leaves of their squares."""
    return -(count * np.log(2 * np.pi * variance) + log_det + np.maximum(left, 0) / variance) / 2
