"""Components that mean nothing alone: they cancel each other, or are in no sample."""

import numpy as np

from xsupcp.alerts import listing
from xsupcp.core.algebra.ridge import MOST_CANCELLATION, cancellation, products_of
from xsupcp.core.algebra.tensor import khatri_rao
from xsupcp.core.results import Array, Fit

# A subset of the components cancels if its `cancellation` passes this. Two of equal size then have
# a cosine of -0.85, the usual alarm in three-way analysis.
SUBSET_CANCELLATION = 1 / (1 - 0.85)
# Non-negative measurements dip below zero by their noise, with less than this share of the squares.
NEGLIGIBLE = 1e-3


def cancelling(products: Array) -> Array:
    """The indices of a small set of components that cancel, if any, given their inner products."""
    size = np.sqrt(np.diag(products)) + 1e-150
    cosines = products / np.outer(size, size)
    if len(size) > 1 and cosines.min() < 1 / SUBSET_CANCELLATION - 1:
        return np.sort(np.unravel_index(cosines.argmin(), cosines.shape))
    # Components that cancel lead the eigenvector of the least eigenvalue.
    order = np.argsort(-np.abs(np.linalg.eigh(cosines)[1][:, :1]).ravel())
    for count in range(3, len(order) + 1):
        if cancellation(products[np.ix_(order[:count], order[:count])]) > SUBSET_CANCELLATION:
            return np.sort(order[:count])
    return np.arange(len(order) * (cancellation(products) > MOST_CANCELLATION))


def why_degenerate(fit: Fit) -> str:
    """How the fit is degenerate and what may help, or nothing if it is not."""
    if fit.parameters.nonnegative and len(empty := np.flatnonzero(~fit.scores.any(axis=0))):
        return (
            f"components {listing(empty + 1)} have a score of zero in every sample, so their "
            "loadings mean nothing. Try a lower rank, or free scores if the data is negative or "
            "already centred."
        )
    if len(some := cancelling(products := products_of(fit))):
        named = listing(some + 1)
        if " and " not in named:  # It has a count of the rest if they are many.
            named = " and ".join(named.rsplit(", ", 1))
        times = cancellation(products[np.ix_(some, some)])
        return (
            f"components {named} nearly cancel: their sums of "
            f"squares are {times:,.1f} times that of their sum. The sum is sound, but not each "
            f"alone. {_advice(fit)}"
        )
    return ""


def _advice(fit: Fit) -> str:
    ridge = f"a ridge above {fit.ridge:g}" if fit.ridge else "a ridge, such as ridge=0.01"
    if not fit.parameters.nonnegative and _is_nonnegative(fit):
        return (
            "The data is non-negative, so try nonnegative='all', under which components cannot "
            f"cancel. Or try a lower rank, or {ridge}."
        )
    return f"Try a lower rank, other modes, or {ridge}."


def _is_nonnegative(fit: Fit) -> bool:
    """Whether the data looks non-negative, from the fitted values of up to 200 samples."""
    parameters = fit.parameters
    count = int(np.clip((1 << 20) // parameters.mean.size, 1, 200))
    scores = fit.scores[:: -(-len(fit.scores) // count)]
    *leading, last = (loading.T for loading in parameters.loadings)
    fitted = (khatri_rao([scores.T, *leading]).T @ last).reshape(len(scores), -1) + parameters.mean
    return bool(np.nansum(np.minimum(fitted, 0) ** 2) < NEGLIGIBLE * np.nansum(fitted**2))
