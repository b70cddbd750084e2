"""Whether a fit's residual is far larger at some positions, or in some samples, than in others."""

import numpy as np

from xsupcp.core.algebra.likelihood import JITTER
from xsupcp.core.algebra.tensor import TINY, gram, khatri_rao, unfolding
from xsupcp.core.problem import Problem
from xsupcp.core.reads.protocol import Solver, together
from xsupcp.core.reads.subsample import Subsample, subsample
from xsupcp.core.results import Array, Fit
from xsupcp.diagnostics.whiteness import ROUNDING

# Values in each subsample. This bounds the cost that the check adds to every fit.
VALUES = 1 << 16
# To compare samples, take at least this many, with fewer cells if need be.
MANY_SAMPLES = 256
# To compare positions, take as many cells as fit, from at least this many samples.
FEW_SAMPLES = 12
# Report noise as uneven if the highest variance is this many times the lowest decile.
VERY_UNEVEN = 3
# That ratio is taken between confidence limits at this level, so that chance does not reach it.
CHANCE = 1e-3


def residual_subsamples(
    problem: Problem, shape: tuple[int, ...], places: Array
) -> Solver[list[Subsample]]:
    """One subsample to compare samples, and one to compare positions. They share another read."""
    n, whole = problem.n_samples, VALUES // problem.n_cells
    counts = dict.fromkeys(min(n, max(whole, least)) for least in (MANY_SAMPLES, FEW_SAMPLES))
    return together([subsample(problem, shape, places, (count, VALUES)) for count in counts])


def unevenness(subsamples: list[Subsample], fit: Fit) -> Array | None:
    """The ratio of the variances along the samples and each mode, or zero where it is moderate."""
    if fit.continuous is not None:
        return None
    ratios = []
    for data in subsamples:
        values, fitted, _ = data.beside(fit)
        left = (values - fitted) ** 2
        if not np.nansum(left) > ROUNDING * np.nansum(values**2):
            return None
        free = (~np.isnan(left) * _residual_share(data, fit)).reshape(-1, *data.shape)
        left = np.nan_to_num(left).reshape(free.shape)
        sums = [[unfolding(a, k).sum(axis=1) for a in (left, free)] for k in range(free.ndim)]
        ratios.append([_ratio(*pair) for pair in sums])
    found = np.array([ratios[0][0], *ratios[-1][1:]])
    return found if found.any() else None


def _residual_share(data: Subsample, fit: Fit) -> Array:
    """The share of each cell's noise that the scores leave in its residual."""
    factors = fit.parameters.factors
    overlap = np.prod([gram(each) for each in factors], axis=0)
    ratio = fit.parameters.ratio
    gain = np.linalg.solve(np.eye(len(ratio)) * (1 + JITTER) + ratio @ overlap, ratio)
    rows = khatri_rao([each[:, index] for each, index in zip(factors, data.positions, strict=True)])
    return np.maximum(1 - np.vecdot(rows.T @ gain, rows.T), 0)


def _ratio(squares: Array, free: Array) -> float:
    """The highest variance over the lowest decile, or zero unless it is clearly `VERY_UNEVEN`."""
    from scipy.special import chdtri

    usable = (free >= 3) & (squares > 0)
    squares, free = squares[usable], free[usable]
    if len(free) < 2:
        return 0.0
    variances = squares / free
    lowest, order = len(free) // 10, np.argsort(variances)
    low, high = order[lowest], order[-1]
    at_least = squares[high] / chdtri(free[high], CHANCE / len(free))
    at_most = squares[low] / chdtri(free[low], 1 - max(lowest / len(free), CHANCE))
    return float(variances[high] / (variances[low] + TINY) * (at_least > VERY_UNEVEN * at_most))
