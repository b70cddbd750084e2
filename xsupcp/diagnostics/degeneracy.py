"""Components that cancel each other."""

import numpy as np

from xsupcp.core.algebra.tensor import gram, hadamard, unit
from xsupcp.core.results import Fit

# Two components whose whole terms have a cosine below this mostly cancel. The usual alarm in
# three-way analysis is set at about this level.
CANCELLING = -0.85


def cancelling_pairs(fit: Fit) -> list[tuple[int, int, float]]:
    """The pairs of components, counted from 0, that nearly cancel, each with its cosine."""
    factors = [np.nan_to_num(loading.T) for loading in fit.parameters.loadings]
    scores = gram(fit.scores.T)
    size = np.sqrt(np.diag(scores)) + 1e-150
    cosines = hadamard([scores / np.outer(size, size), *(gram(unit(f)) for f in factors)])
    pairs = np.argwhere(np.triu(cosines, 1) < CANCELLING).tolist()
    return sorted(((r, s, float(cosines[r, s])) for r, s in pairs), key=lambda pair: pair[2])
