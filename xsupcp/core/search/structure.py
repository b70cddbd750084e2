"""Whether a sketch shows more in the residual than white noise could."""

import numpy as np

from xsupcp.core.algebra.sketch import Sketch, Totals
from xsupcp.core.algebra.tensor import gram, orthonormal
from xsupcp.core.results import Array

# A safety factor on the largest eigenvalue of white noise, for the error of the fit and of σ².
SAFETY_FACTOR = 1.25
# A direction with less than this share of the squares is rounding error.
ROUNDING = 1e-10


def leaves_structure(sketch: Sketch, loadings: Array, noise_variance: float) -> bool:
    """Whether the rows, less these loadings' components, have a direction above the noise."""
    n_fitted = len(loadings) * sum(sketch.shape)
    largest = largest_beside(sketch.rows, sketch.components(loadings))
    return is_above_noise(largest, sketch.totals, noise_variance, n_fitted)


def largest_beside(rows: Array, components: Array) -> float:
    """The sum of squares along the leading direction that the components leave of the rows."""
    basis = orthonormal(components)
    if len(rows) > rows.shape[1]:
        return float(gram_eigenvalues(rows - (rows @ basis.T) @ basis)[0])
    return float(np.linalg.eigvalsh(gram(rows) - gram(rows @ basis.T))[-1])


def exceeds_rank(sketch: Sketch, rank: int) -> bool:
    """Whether every fit of this rank leaves structure, since even principal components would."""
    values, totals = gram_eigenvalues(sketch.rows), sketch.totals
    if len(values) <= rank:
        return False
    noise_variance = (totals.squares - values[:rank].sum()) / totals.n_values
    n_fitted = rank * (totals.n_samples + totals.n_values / totals.n_samples - rank)
    return is_above_noise(values[rank], totals, noise_variance, n_fitted)


def is_above_noise(squares: float, totals: Totals, noise_variance: float, n_fitted: float) -> bool:
    """Whether white noise would not give a direction this sum of squares."""
    a, b = np.sqrt([totals.n_samples, totals.n_values / totals.n_samples])
    # The edge of Marchenko and Pastur, and four Tracy–Widom units beyond.
    edge = (a + b + 2 * (1 / a + 1 / b) ** (1 / 3)) ** 2
    unbiased = noise_variance * totals.n_values / max(totals.n_values - n_fitted, 1)
    return bool(squares > max(SAFETY_FACTOR * edge * unbiased, ROUNDING * totals.squares))


def gram_eigenvalues(rows: Array) -> Array:
    """The squared singular values of the rows, largest first."""
    return np.linalg.eigvalsh(gram(rows if len(rows) <= rows.shape[1] else rows.T))[::-1]
