"""Adding components to a fit and taking them away, to carry it from one maximum to another."""

from dataclasses import replace

import numpy as np

from xsupcp.core import masks
from xsupcp.core.ascent import Candidates, ascend, assess
from xsupcp.core.likelihood import Covariance
from xsupcp.core.results import Array
from xsupcp.core.starts import random_starts
from xsupcp.core.summary import Summary
from xsupcp.core.tensor import diagonal, split

# Rank-one tries climb for this many iterations, then the better half for as many again, and so on.
HEAT_ITERATIONS, HEATS = 8, 3


def residual(summary: Summary, candidate: Candidates, covariance: Covariance) -> Summary:
    """The summary of what one candidate leaves unexplained."""
    scores = assess(summary, candidate, covariance).scores[0]
    rows = summary.rows - scores.T @ summary.components(candidate.loadings[0])
    outside = max(summary.totals.squares - np.vdot(summary.rows, summary.rows), 0.0)
    totals = replace(summary.totals, squares=float(outside + np.vdot(rows, rows)) + 1e-300)
    return replace(summary, rows=rows, totals=totals)


def worth(summary: Summary, candidates: Candidates, covariance: Covariance) -> Array:
    """The sum of squares that each component explains and the others could not."""
    scores = assess(summary, candidates, covariance).scores
    return np.vecdot(scores, scores) / diagonal(_inverse_overlap(candidates.loadings, summary))


def grow(
    summary: Summary,
    candidates: Candidates,
    covariance: Covariance,
    extra: int,
    tries: int,
    rng: np.random.Generator,
) -> Candidates:
    """Give each candidate `extra` components: the best distinct rank-one fits of its residual."""
    added = []
    for index in range(len(candidates.loadings)):
        left = residual(summary, candidates.take(slice(index, index + 1)), covariance)
        found = Candidates.at(random_starts(summary.shape, 1, max(tries, extra), rng))
        for _ in range(HEATS):
            found = ascend(left, found, covariance, HEAT_ITERATIONS, 1e-7)
            found = found.best(max(len(found.loadings) // 2, 2 * extra))
        added.append(_distinct(found.loadings[:, 0], summary.shape, extra, rng))
    return Candidates.at(np.concatenate([candidates.loadings, added], axis=1))


def prune(
    summary: Summary, candidates: Candidates, covariance: Covariance, extra: int
) -> Candidates:
    """Drop the `extra` components that the others can best make up for, one at a time."""
    scores = assess(summary, candidates, covariance).scores.copy()
    inverse = _inverse_overlap(candidates.loadings, summary)
    each = np.arange(len(scores))
    kept = np.ones(scores.shape[:2], bool)
    for _ in range(extra):
        loss = np.vecdot(scores, scores) / np.maximum(diagonal(inverse), 1e-30)
        weakest = np.where(kept, loss, np.inf).argmin(axis=1)
        kept[each, weakest] = False
        # Least squares without that component: its twin, if it has one, takes over its scores.
        share = (inverse[each, weakest] / inverse[each, weakest, weakest][:, None])[..., None]
        scores -= share * scores[each, weakest][:, None]
        inverse -= share * inverse[each, weakest][:, None]
    return Candidates.at(candidates.loadings[kept].reshape(len(kept), -1, sum(summary.shape)))


def _inverse_overlap(loadings: Array, summary: Summary) -> Array:
    overlap = masks.overlap(split(loadings, summary.shape), summary.mask)
    return np.linalg.inv(overlap + 1e-9 * np.eye(overlap.shape[-1]))


def _distinct(
    loadings: Array, shape: tuple[int, ...], count: int, rng: np.random.Generator
) -> Array:
    """The first components that are unlike those before them, made up with random ones."""
    overlap = np.abs(masks.overlap(split(loadings, shape)))
    fresh = loadings[np.tril(overlap, -1).max(axis=1) < 0.8]
    return np.vstack([fresh, random_starts(shape, count, 1, rng)[0]])[:count]
