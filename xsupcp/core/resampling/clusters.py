"""Standard errors of a regression whose samples come in groups.

They are the cluster-robust ones with Bell and McCaffrey's (2002) correction and degrees of freedom.
For a covariate of equal groups, that is the t-test on the groups' means.
"""

from collections.abc import Iterator

import numpy as np

from xsupcp.core.algebra.tensor import TINY, gram
from xsupcp.core.results import Array

# A direction with this little of its variance left in the residuals is fitted by one group alone.
FITTED = 1e-8
# The residuals must show at least this share of a coefficient's variance.
LEAST_SHOWN = 0.9


def clustered(basis: Array, weights: Array, residuals: Array, groups: Array) -> tuple[Array, Array]:
    """The variances of some coefficients, and their degrees of freedom.

    Parameters
    ----------
    basis : (samples, columns)
        An orthonormal basis of the whole design, with any intercept.
    weights : (samples, coefficients)
        Each coefficient is this combination of the responses.
    residuals : (samples, responses)
    groups : (samples,)

    Returns
    -------
    variance : (coefficients, responses)
        NaN for a coefficient that rests on a single group.
    degrees_of_freedom : (coefficients,)
    """
    order = np.argsort(groups, kind="stable")
    basis, weights, residuals = basis[order], weights[order], residuals[order]
    _, starts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    adjusted = weights.copy()
    for rows in _by_size(starts, sizes):
        # (I − H)^−½ within each group undoes the pull of its own samples on the fit.
        vectors, values, _ = np.linalg.svd(basis[rows], full_matrices=False)
        left = 1 - values**2
        change = np.where(left > FITTED, np.maximum(left, FITTED) ** -0.5, 0) - 1
        adjusted[rows] += (vectors * change[:, None]) @ (vectors.mT @ weights[rows])

    variance = np.full((weights.shape[1], residuals.shape[1]), np.nan)
    freedom = np.full(len(variance), np.nan)
    for j, column in enumerate(adjusted.T):
        own, shared = (
            np.add.reduceat(column[:, None] * a, starts) for a in (column[:, None], basis)
        )
        own, lost = own[:, 0], np.vecdot(shared, shared)
        if (shown := (own - lost).sum()) > LEAST_SHOWN * weights[:, j] @ weights[:, j]:
            cross = gram(shared if len(shared) < shared.shape[1] else shared.T)
            freedom[j] = shown**2 / (own @ (own - 2 * lost) + np.vdot(cross, cross) + TINY)
            variance[j] = np.sum(np.add.reduceat(column[:, None] * residuals, starts) ** 2, axis=0)
    return variance, freedom


def intraclass(values: Array, groups: Array) -> tuple[Array, Array]:
    """How alike each column is within groups, from 0 to 1, and the p-value of that, by ANOVA."""
    from scipy.special import fdtrc

    _, groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    n, count, values = len(groups), len(sizes), values - values.mean(axis=0)
    sums = np.array([np.bincount(groups, column) for column in values.T])
    between = (sums**2 / sizes).sum(axis=1)
    within = np.maximum(np.vecdot(values.T, values.T) - between, 1e-12 * between) + TINY
    ratio = (between / (count - 1)) / (within / (n - count))
    size = (n - sizes @ sizes / n) / (count - 1)
    return np.maximum(ratio - 1, 0) / (ratio + size - 1), fdtrc(count - 1, n - count, ratio)


def _by_size(starts: Array, sizes: Array) -> Iterator[Array]:
    """The rows of all groups of one size, as (groups, size), for each size."""
    for size in np.unique(sizes):
        yield starts[sizes == size, None] + np.arange(size)
