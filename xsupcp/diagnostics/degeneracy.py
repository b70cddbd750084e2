"""Components that mean nothing alone: they cancel each other, or are in no sample."""

from typing import Any

import numpy as np

from xsupcp.core.algebra.tensor import gram, hadamard, khatri_rao, unit
from xsupcp.core.results import Fit
from xsupcp.labels.checks import listing
from xsupcp.labels.layout import Layout
from xsupcp.labels.noise_options import is_of_samples, noise_names

# Two components whose whole terms have a cosine below this mostly cancel. The usual alarm in
# three-way analysis is set at about this level.
CANCELLING = -0.85
# Non-negative measurements dip below zero by their noise, with less than this share of the squares.
NEGLIGIBLE = 1e-3


def cancelling_pairs(fit: Fit) -> list[tuple[int, int, float]]:
    """The pairs of components, counted from 0, that nearly cancel, each with its cosine."""
    factors = [np.nan_to_num(loading.T) for loading in fit.parameters.loadings]
    scores = gram(fit.scores.T)
    size = np.sqrt(np.diag(scores)) + 1e-150
    cosines = hadamard([scores / np.outer(size, size), *(gram(unit(f)) for f in factors)])
    pairs = np.argwhere(np.triu(cosines, 1) < CANCELLING).tolist()
    return sorted(((r, s, float(cosines[r, s])) for r, s in pairs), key=lambda pair: pair[2])


def fault(fit: Fit) -> str:
    """How the fit is degenerate and what may help, or nothing if it is not."""
    if fit.parameters.nonnegative and len(empty := np.flatnonzero(~fit.scores.any(axis=0))):
        return (
            f"components {listing(empty + 1)} have a score of zero in every sample, so their "
            "loadings mean nothing. Try a lower rank, or free scores if the data is negative or "
            "already centred."
        )
    if pairs := cancelling_pairs(fit):
        listed = ", ".join(f"{r + 1} and {s + 1} (cosine {c:.2f})" for r, s, c in pairs[:3])
        return (
            f"components {listed} nearly cancel. Their sum is sound, but not each alone. "
            + _advice(fit)
        )
    return ""


def collapse(layout: Layout, noise: Any, fit: Fit) -> list[str]:
    """What to say of positions whose noise variance fell to its floor."""
    names = [name for name in noise_names(layout, noise) if not is_of_samples(layout, name)]
    found = []
    for name, positions in zip(names, fit.collapsed, strict=False):
        index = layout.coords.indexes.get(name)
        if len(positions):
            labels = listing(positions if index is None else index[positions])
            found.append(
                f"Along {name!r}, the components fit {labels} exactly, so its noise variance is "
                "held at a floor. Leave out what repeats or sums other values, or lower the rank."
            )
    return found


def _advice(fit: Fit) -> str:
    if not fit.parameters.nonnegative and _is_nonnegative(fit):
        return (
            "The data is non-negative, so try nonnegative='all', under which components cannot "
            "cancel. Or try a lower rank."
        )
    return "Try a lower rank, or other modes."


def _is_nonnegative(fit: Fit) -> bool:
    """Judged by the fitted values of a few samples from all over, which takes no read."""
    parameters = fit.parameters
    count = int(np.clip((1 << 20) // parameters.mean.size, 1, 200))
    scores = fit.scores[:: -(-len(fit.scores) // count)]
    *leading, last = (loading.T for loading in parameters.loadings)
    fitted = (khatri_rao([scores.T, *leading]).T @ last).reshape(len(scores), -1) + parameters.mean
    return bool(np.nansum(np.minimum(fitted, 0) ** 2) < NEGLIGIBLE * np.nansum(fitted**2))
