"""Standard errors of a regression whose samples come in independent groups, of one or more.

They are the cluster-robust ones with Bell and McCaffrey's (2002) correction and degrees of freedom.
For two arms of single samples, the standard error is Welch's.
"""

import numpy as np
from scipy.sparse import csr_array

from xsupcp.core.algebra.regression import Regression
from xsupcp.core.algebra.tensor import gram
from xsupcp.core.results import Array

# A direction with this little of its variance left in the residuals is fitted by one group alone.
LEAST_LEFT = 1e-8
# A standard error is NaN unless the residuals reflect this share of the coefficient's variance.
LEAST_SHOWN = 0.9
# Cross terms in the degrees of freedom use only this many groups, those of the highest leverage.
# That bounds the cost, and with more groups t is nearly normal anyway.
MOST_PAIRED = 256


def summing(labels: Array, weights: Array | None = None) -> csr_array:
    """The matrix that adds up the rows that share a label, each times its weight."""
    weights = np.ones(len(labels)) if weights is None else weights
    return csr_array((weights, (labels, np.arange(len(labels)))))


def clustered(
    regression: Regression, center: bool, to_coefficients: Array, residuals: Array, groups: Array
) -> tuple[Array, Array]:
    """The variances of some coefficients, and their degrees of freedom.

    Parameters
    ----------
    regression, center
        On the whole design, and whether that has an intercept too.
    to_coefficients : (coefficients, independent covariates)
        The regression's, for the coefficients that are wanted.
    residuals : (samples, responses)
    groups : (samples,)

    Returns
    -------
    variance : (coefficients, responses)
        NaN for a coefficient that rests on a single group.
    degrees_of_freedom : (coefficients,)
    """
    basis = regression.orthonormal if center else regression.basis
    weights = regression.basis @ to_coefficients.T  # of the samples, in each coefficient
    order = np.argsort(groups, kind="stable")
    basis, weights, residuals = basis[order], weights[order], residuals[order]
    _, starts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    adjusted, hidden = weights.copy(), np.empty((len(starts), weights.shape[1]))
    for size in np.unique(sizes):
        rows = starts[sizes == size, None] + np.arange(size)
        # (I − H)^−½ within each group undoes the pull of its own samples on the fit.
        vectors, values, _ = np.linalg.svd(basis[rows], full_matrices=False)
        left, along = 1 - values**2, vectors.mT @ weights[rows]
        growth = np.where(left > LEAST_LEFT, np.maximum(left, LEAST_LEFT) ** -0.5, 0)
        adjusted[rows] += (vectors * (growth - 1)[:, None]) @ along
        hidden[sizes == size] = np.sum(((values * growth)[..., None] * along) ** 2, axis=1)
    # What each group is expected to add to a variance, under independent errors of variance one.
    shown = np.add.reduceat(adjusted**2, starts) - hidden

    variance = np.full((weights.shape[1], residuals.shape[1]), np.nan)
    freedom, n = np.full(len(variance), np.nan), len(groups)
    for j in np.flatnonzero(shown.sum(axis=0) > LEAST_SHOWN * np.sum(weights**2, axis=0)):
        by_group = csr_array((adjusted[:, j], np.arange(n), np.r_[starts, n]))
        variance[j] = np.sum((by_group @ residuals) ** 2, axis=0)
        pairs = gram(by_group[np.argsort(hidden[:, j])[-MOST_PAIRED:]] @ basis)
        np.fill_diagonal(pairs, 0)
        freedom[j] = shown[:, j].sum() ** 2 / (shown[:, j] @ shown[:, j] + np.vdot(pairs, pairs))
    return variance, freedom
