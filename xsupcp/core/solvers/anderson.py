"""Anderson's extrapolation of the EM steps over missing cells, each of which costs a read."""

from collections.abc import Iterable

import numpy as np

from xsupcp.core.algebra.constraints import Penalty
from xsupcp.core.algebra.tensor import normalise, split
from xsupcp.core.reads.e_step import Point
from xsupcp.core.reads.moments import MissingPattern
from xsupcp.core.results import Array

# Earlier steps that an extrapolation draws on. Older ones are nearly collinear with these.
MEMORY = 5


def extrapolate(
    steps: Array,
    point: Point,
    plain: Point,
    scores: Array,
    pattern: MissingPattern,
    penalty: Penalty | None,
) -> tuple[Point, Array]:
    """A point beyond the EM step from `point` to `plain`, and the steps to remember.

    A parameter that misses half its data moves half as far as it should, so each step is first
    lengthened by that. The result is the mixture of recent steps that leaves the least to go.
    Θ takes the plain step, which keeps it a covariance.
    """
    n = len(scores)
    stretches = (
        pattern.stretch_by_index,
        n / np.maximum(pattern.counts, 1),
        1 / pattern.share_observed,
    )
    step = _flat((new - old) * by for new, old, by in zip(plain, point, stretches, strict=False))
    latest = np.array([[_flat(point[:3]) + step, step]])
    steps = np.concatenate([steps[-MEMORY:], latest]) if steps.size else latest

    # How much a unit of each parameter moves the fitted values.
    sizes = (np.linalg.norm(scores, axis=0)[:, None], np.sqrt(n), 1.0)
    scale = _flat(
        np.broadcast_to(size, part.shape) for size, part in zip(sizes, plain, strict=False)
    )
    ends, lengths = np.diff(steps, axis=0).swapaxes(0, 1)
    mix = np.linalg.lstsq((lengths * scale).T, step * scale, rcond=1e-8)[0]
    parts = np.split(latest[0, 0] - mix @ ends, np.cumsum([part.size for part in plain[:2]]))
    loadings, mean, explained = (a.reshape(b.shape) for a, b in zip(parts, plain, strict=False))

    if penalty is not None:
        loadings = penalty.restrain(loadings, plain.loadings)
    if not all(factor.any(axis=1).all() for factor in split(loadings, pattern.shape)):
        return plain, steps
    return Point(normalise(loadings, pattern.shape), mean, explained, plain.ratio), steps


def _flat(parts: Iterable[Array]) -> Array:
    return np.concatenate([part.ravel() for part in parts])
