"""Components that cancel, and the ridge that keeps them from it.

Where the data is not a few rank-one patterns plus white noise, CP imitates what it lacks by
differences of huge, nearly equal components. The ridge adds λ·Σ‖component‖² to the residual sum of
squares (Phan, Tichavský and Cichocki, arXiv:1709.08349). That multiplies the diagonal of Γ, and of
each mode's normal equations, by 1 + λ. Nothing else in an iteration changes.
"""

from collections.abc import Sequence

import numpy as np

from xsupcp.core.algebra.tensor import TINY, diagonal, gram, hadamard
from xsupcp.core.results import Array, Fit

# Real fits without the trouble have a cancellation of 0.8 to 1.2, and those with it 4 or more.
MOST_CANCELLATION = 3.0


def ridged(matrices: Array, ridge: float) -> Array:
    """Γ or normal equations, with the penalty."""
    if not ridge:
        return matrices
    matrices = matrices.copy(order="K")
    diagonal(matrices)[...] *= 1 + ridge
    return matrices


def inner_products(factors: Sequence[Array]) -> Array:
    """Of the whole components with each other, from their scores and loadings as factors."""
    return hadamard([gram(np.nan_to_num(factor)) for factor in factors])


def cancellation(products: Array) -> float:
    """The components' sums of squares over that of their sum, from their `inner_products`."""
    return float(
        (np.trace(products) + TINY) / (max(products.sum(), 1e-16 * np.trace(products)) + TINY)
    )


def products_of(fit: Fit) -> Array:
    """The `inner_products` of a fit's components, over the samples that had data."""
    loadings = [loading.T for loading in fit.parameters.loadings]
    return gram(fit.observed(fit.scores).T) * inner_products(loadings)


def cancels(fit: Fit) -> bool:
    return cancellation(products_of(fit)) > MOST_CANCELLATION
