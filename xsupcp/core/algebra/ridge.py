"""Components that cancel each other (degeneracy), and the ridge that prevents it.

Where the data is not a few rank-one patterns plus white noise, CP imitates what it lacks by
differences of huge, nearly equal components. The ridge adds λ·Σ‖component‖² to the residual sum of
squares (Phan, Tichavský and Cichocki, arXiv:1709.08349). That multiplies the diagonal of Γ, and of
each mode's normal equations, by 1 + λ. Nothing else in an iteration changes.
"""

from collections.abc import Sequence

import numpy as np

from xsupcp.core.algebra.tensor import TINY, diagonal, gram, hadamard
from xsupcp.core.results import Array, Fit

# On real data, sound fits have a `cancellation` of 0.8 to 1.2, and degenerate ones 4 or more.
MOST_CANCELLATION = 3.0


def ridged(matrices: Array, ridge: float) -> Array:
    """Γ or normal equations, with the diagonal multiplied by 1 + ridge."""
    if not ridge:
        return matrices
    matrices = matrices.copy(order="K")
    diagonal(matrices)[...] *= 1 + ridge
    return matrices


def inner_products(factors: Sequence[Array]) -> Array:
    """The Gram matrix of the rank-one components, from their scores and loadings as factors."""
    return hadamard([gram(np.nan_to_num(factor)) for factor in factors])


def cancellation(products: Array) -> float:
    """The components' sums of squares over that of their sum, from their `inner_products`."""
    apart = np.trace(products)
    together = max(products.sum(), 1e-16 * apart)
    return float((apart + TINY) / (together + TINY))


def products_of(fit: Fit) -> Array:
    """The `inner_products` of a fit's components, over the samples that had data."""
    loadings = [loading.T for loading in fit.parameters.loadings]
    return gram(fit.observed(fit.scores).T) * inner_products(loadings)


def cancels(fit: Fit) -> bool:
    return cancellation(products_of(fit)) > MOST_CANCELLATION
