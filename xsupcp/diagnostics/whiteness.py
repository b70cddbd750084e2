"""Whether what a model leaves of the data is white noise.

The largest singular value of m × p white noise is near sd·(√m + √p). A residual is white if it
stays within that when unfolded along each dimension. Its cells must also have one variance.
Arrays are (samples, cells), with NaN where missing.
"""

import numpy as np

from xsupcp.core.algebra.tensor import TINY, gram, leading_rows, orthonormal, unfolding
from xsupcp.core.results import Array

# Chance passes this many Tracy–Widom units above the edge about once in 100,000.
CHANCE = 5
# A further share of the edge, for the error of the fit and of the estimated sd.
SLACK = 0.02
# The variance of the cells' log variances that counts as uneven: a spread of a quarter.
UNEVEN = 0.06
# A residual with less than this share of the squares is rounding error, whatever its pattern.
ROUNDING = 1e-10
# Components may take up this share of the singular values. The bulk of them must be noise.
BULK = 0.25
# In a small array, this many components are allowed whatever their share.
FEW = 10
# More are allowed if they stand above a gap: a singular value this many times the next.
GAP = 1.3
# With this share of cells missing, a low-rank completion cannot be trusted to settle.
TOO_SPARSE = 0.4
# Completion stops when a step lowers the error by less than this share.
SETTLED = 0.003
# This bounds the steps of completion for each number of components.
MOST_STEPS = 40


def is_white(
    data: Array,
    fitted: Array,
    shape: tuple[int, ...],
    rank: int,
    n_fitted: float,
    rng: np.random.Generator,
    is_pca: bool = False,
) -> bool:
    """Whether `data` less `fitted` is white. The fit has `rank`, and spent `n_fitted` values."""
    residual, n_directions = data - fitted, rank * is_pca
    seen = ~np.isnan(residual)
    left = np.where(seen, residual, 0)
    squares, n_seen = float(np.vdot(left, left)), int(seen.sum())
    if squares <= ROUNDING * np.nansum(data**2) or n_fitted >= n_seen:
        return True
    if not _is_even(left, seen.sum(axis=0) - 1 - n_directions, np.nan_to_num(fitted), rank):
        return False
    # Missing cells get white noise, so that their pattern cannot pass for structure.
    left[~seen] = np.sqrt(squares / n_seen) * rng.standard_normal(seen.size - n_seen)
    sd, tensor = np.sqrt(squares / (n_seen - n_fitted)), left.reshape(-1, *shape)
    for axis in range(tensor.ndim):
        matrix = unfolding(tensor, axis)
        m, p = np.sqrt(np.maximum(np.subtract(matrix.shape, 0 if axis else n_directions), 1))
        edge = (m + p) * (1 + SLACK) + CHANCE * (1 / m + 1 / p) ** (1 / 3) / 2
        if min(matrix.shape) > 1 and _singular_values(matrix)[0] > sd * edge:
            return False
    return True


def _is_even(residual: Array, n_free: Array, fitted: Array, rank: int) -> bool:
    """Whether the cells' variances differ by no more than chance.

    A component can sit on one noisy cell, so with enough of them any unfolding looks white.
    """
    from scipy.special import digamma, polygamma

    directions = leading_rows((fitted - fitted.mean(axis=0)) * (n_free > 0), rank)
    leverage = np.sum(directions**2, axis=0)
    usable = (n_free >= 3) & (leverage < 0.5)
    if usable.sum() < 10:
        return True
    squares, half = np.vecdot(residual.T, residual.T)[usable], n_free[usable] / 2
    logs = np.log(squares / (1 - leverage[usable]) + TINY) - digamma(half)
    by_chance = polygamma(1, half).mean()
    return bool(logs.var() < UNEVEN + by_chance * (1 + CHANCE * np.sqrt(3 / len(logs))))


def is_too_sparse(data: Array) -> bool:
    """Whether samples have too many gaps of their own for principal components."""
    seen = ~np.isnan(data)
    return bool(seen.sum() < (1 - TOO_SPARSE) * len(data) * seen.any(axis=0).sum())


def could_be_white(
    data: Array, shape: tuple[int, ...], most: int, rng: np.random.Generator, bulk: float = BULK
) -> bool:
    """Whether up to `most` components might leave white noise.

    Principal components stand in for them: they take no search, and explain at least as much.
    """
    seen = ~np.isnan(data)
    n_cells = int(seen.any(axis=0).sum())
    size = min(len(data) - 1, n_cells)
    if is_too_sparse(data) or size < 4:
        return True

    def leaves_white(count: int, fitted: Array) -> bool:
        n_fitted = n_cells + count * (len(data) - 1 + n_cells - count)
        return is_white(data, fitted, shape, count, n_fitted, rng, is_pca=True)

    most = min(most, size - 2)
    count = min(max(int(bulk * size), FEW), most)
    if leaves_white(count, fitted := _low_rank(data, count, rng)):
        return True
    # More components are believed only if a gap sets them off.
    if not (seen == seen[0]).all():
        # Fill the missing cells at a higher rank, or the gap would blur. The filling makes a gap of
        # its own after its last component, which must not count.
        most = min(most, 4 * count)
        fitted, most = _low_rank(data, most, rng), most - 1
    more = last_gap(np.where(seen, data, fitted), most)
    return more > count and leaves_white(more, _low_rank(data, more, rng))


def last_gap(values: Array, most: int) -> int:
    """How many singular values of complete data, up to `most`, stand above the last gap."""
    size = min(len(values) - 1, int(values.any(axis=0).sum()))
    # The smallest values of a nearly square matrix are far apart by chance.
    usable = size if max(values.shape) > 2 * size else int(0.8 * size)
    spectrum = _singular_values(values - values.mean(axis=0))[: min(most + 1, usable)]
    spectrum = np.maximum(spectrum, np.sqrt(ROUNDING) * spectrum[:1])
    return int(np.max(1 + np.flatnonzero(spectrum[:-1] > GAP * spectrum[1:]), initial=0))


def _low_rank(data: Array, count: int, rng: np.random.Generator) -> Array:
    """The mean plus `count` principal components, fitted to the observed cells."""
    missing = np.isnan(data)
    mean = np.nansum(data, axis=0) / np.maximum((~missing).sum(axis=0), 1)
    filled = np.where(missing, mean, data)
    missing &= ~missing.all(axis=0)
    if not missing.any():
        centred = filled - filled.mean(axis=0)
        tall = centred if len(centred) > centred.shape[1] else centred.T
        vectors = np.linalg.eigh(gram(tall.T))[1][:, -count:]
        fitted = (tall @ vectors) @ vectors.T
        return filled.mean(axis=0) + (fitted if tall is centred else fitted.T)
    # Components join a few at a time, so that none is spent on the first poor guesses.
    basis = np.empty((0, len(data)))
    while len(basis) < count:
        more = min(max(len(basis) // 2, 2), count - len(basis))
        basis, last = np.vstack([basis, rng.standard_normal((more, len(data)))]), np.inf
        for _ in range(MOST_STEPS):
            mean = filled.mean(axis=0)
            centred = filled - mean
            basis = orthonormal((basis @ centred) @ centred.T)
            fitted = mean + basis.T @ (basis @ centred)
            np.copyto(filled, fitted, where=missing)
            error = np.linalg.norm(filled - fitted) ** 2 + TINY
            if error > last * (1 - SETTLED * (1 if len(basis) == count else 10)):
                break
            last = error
    return fitted


def _singular_values(matrix: Array) -> Array:
    squares = np.linalg.eigvalsh(gram(matrix if len(matrix) < matrix.shape[1] else matrix.T))
    return np.sqrt(np.maximum(squares[::-1], 0))
