"""Adding components to a fit and taking them away, to carry it from one maximum to another."""

from dataclasses import replace

import numpy as np

from xsupcp.core.algebra import masks
from xsupcp.core.algebra.likelihood import Covariance
from xsupcp.core.algebra.ridge import ridged
from xsupcp.core.algebra.sketch import Sketch
from xsupcp.core.algebra.tensor import diagonal, random_starts, split
from xsupcp.core.results import Array
from xsupcp.core.search.ascent import Candidates, ascend, assess

# Successive halving of the rank-one tries: the worse half is dropped this many times.
HALVINGS = 3
# Iterations before each halving. Most tries show this soon that they lead nowhere.
HALVING_ITERATIONS = 8


def residual(sketch: Sketch, candidate: Candidates, covariance: Covariance) -> Sketch:
    """The sketch of what one candidate leaves unexplained."""
    scores = assess(sketch, candidate, covariance).scores[0]
    rows = sketch.rows - scores.T @ sketch.components(candidate.loadings[0])
    outside = max(sketch.totals.squares - np.vdot(sketch.rows, sketch.rows), 0.0)
    totals = sketch.totals._replace(squares=float(outside + np.vdot(rows, rows)) + 1e-300)
    return replace(sketch, rows=rows, totals=totals)


def extra_squares(sketch: Sketch, candidates: Candidates, covariance: Covariance) -> Array:
    """The sum of squares that each component explains and the others could not."""
    scores = assess(sketch, candidates, covariance).scores
    return np.vecdot(scores, scores) / diagonal(_inverse_overlap(candidates.loadings, sketch))


def grow(
    sketch: Sketch,
    candidates: Candidates,
    covariance: Covariance,
    extra: int,
    tries: int | Array,
    rng: np.random.Generator,
) -> Candidates:
    """Give each candidate `extra` components: the best distinct rank-one fits of its residual.

    `tries` holds their starts, or is a number of random ones.
    """
    added = []
    for index in range(len(candidates.loadings)):
        left = residual(sketch, candidates.take(slice(index, index + 1)), covariance)
        if isinstance(tries, int):
            found = Candidates.at(random_starts(sketch.shape, 1, max(tries, extra), rng))
        else:
            found = Candidates.at(tries[:, None])
        for _ in range(HALVINGS):
            found = ascend(left, found, covariance, HALVING_ITERATIONS, 1e-7)
            found = found.best(max(len(found.loadings) // 2, 2 * extra))
        added.append(_distinct(found.loadings[:, 0], sketch.shape, extra, rng))
    return Candidates.at(np.concatenate([candidates.loadings, added], axis=1))


def prune(sketch: Sketch, candidates: Candidates, covariance: Covariance, extra: int) -> Candidates:
    """Drop the `extra` components that the others can best make up for, one at a time."""
    scores = assess(sketch, candidates, covariance).scores.copy()
    inverse = _inverse_overlap(candidates.loadings, sketch)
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
    return Candidates.at(candidates.loadings[kept].reshape(len(kept), -1, sum(sketch.shape)))


def _inverse_overlap(loadings: Array, sketch: Sketch) -> Array:
    overlap = ridged(masks.overlap(split(loadings, sketch.shape), sketch.mask), sketch.ridge)
    return np.linalg.inv(overlap + 1e-9 * np.eye(overlap.shape[-1]))


def _distinct(
    loadings: Array, shape: tuple[int, ...], count: int, rng: np.random.Generator
) -> Array:
    """The first `count` components with cosines under 0.8 to earlier ones, padded at random."""
    overlap = np.abs(masks.overlap(split(loadings, shape)))
    fresh = loadings[np.tril(overlap, -1).max(axis=1) < 0.8]
    return np.vstack([fresh, random_starts(shape, count, 1, rng)[0]])[:count]
