"""Anderson's extrapolation of EM steps that each cost a read."""

from collections.abc import Iterable

import numpy as np

from xsupcp.core.algebra.constraints import Penalty
from xsupcp.core.algebra.tensor import normalise, split
from xsupcp.core.methods.imputed_sketch.variances import Frame, NoiseStep
from xsupcp.core.reads.e_step import Expected, Point
from xsupcp.core.reads.moments import MissingPattern
from xsupcp.core.results import Array

# Earlier steps that an extrapolation draws on. Older ones are nearly collinear with these.
MEMORY = 5


def extrapolate(
    steps: Array,
    point: Point,
    plain: Point,
    here: Expected,
    pattern: MissingPattern,
    penalty: Penalty | None,
    frame: Frame,
    noise: NoiseStep | None,
) -> tuple[Point, Array]:
    """A point beyond the EM step from `point` to `plain`, and the steps to remember.

    A parameter that misses half its data moves half as far as it should, so each step is first
    lengthened by that. The result is the mixture of recent steps that leaves the least to go.
    The ratio Σ_f / σ² takes the plain step, which keeps it a covariance.
    """
    n, squares = len(here.scores), here.scores.T**2 + 1e-150
    weighted = squares @ here.of_samples.get("tau", np.ones(n))
    stretches = (
        pattern.stretch_by_index * (squares.sum(axis=1) / weighted)[:, None],
        n / np.maximum(pattern.counts, 1),
        1.0 if noise is None else noise.stretch,
        1 / pattern.share_observed,
    )
    olds, news = ((p.loadings, p.mean, p.noise, p.explained) for p in (point, plain))
    step = _flat((new - old) * by for new, old, by in zip(news, olds, stretches, strict=True))
    latest = np.array([[_flat(olds) + step, step]])
    steps = np.concatenate([steps[-MEMORY:], latest]) if steps.size else latest

    # How much a unit of each parameter moves the whitened fit.
    by_loading, by_cell, by_score = frame.multipliers(point)
    sizes = (
        np.sqrt(weighted)[:, None] * by_loading,
        np.sqrt(n) * by_cell,
        1.0 if noise is None else noise.size * np.sqrt(here.noise_variance),
        by_score,
    )
    scale = _flat(np.broadcast_to(size, new.shape) for size, new in zip(sizes, news, strict=True))
    ends, lengths = np.diff(steps, axis=0).swapaxes(0, 1)
    mix = np.linalg.lstsq((lengths * scale).T, step * scale, rcond=1e-8)[0]
    parts = np.split(latest[0, 0] - mix @ ends, np.cumsum([part.size for part in news[:3]]))
    loadings, mean, vector, explained = (
        part.reshape(new.shape) for part, new in zip(parts, news, strict=True)
    )

    if noise is not None:
        vector = noise.allowed(vector, plain.noise)
    if penalty is not None:
        loadings = penalty.restrain(loadings * by_loading, plain.loadings) / by_loading
    if not all(factor.any(axis=1).all() for factor in split(loadings, pattern.shape)):
        return plain, steps
    return Point(normalise(loadings, pattern.shape), mean, explained, plain.ratio, vector), steps


def _flat(parts: Iterable[Array]) -> Array:
    return np.concatenate([part.ravel() for part in parts])
