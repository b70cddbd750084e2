"""Where an ascent begins."""

import numpy as np

from xsupcp.core.algebra.sketch import Sketch
from xsupcp.core.algebra.tensor import (
    contract,
    join,
    leading_rows,
    random_starts,
    split,
    unfolding,
    unit,
)
from xsupcp.core.memory import BATCH_VALUES
from xsupcp.core.results import Array


def spectral_starts(sketch: Sketch, rank: int, count: int, rng: np.random.Generator) -> Array:
    """Starts that are exact on noise-free data, or random ones where the shape rules them out.

    The leading directions of the rows are mixtures of the components. Two slices of them along
    the other modes share their factors, so an eigenproblem undoes the mixing. Each start takes
    another pair of slices.
    """
    shape = sketch.shape
    starts = random_starts(shape, rank, count, rng)
    if rank > min(len(sketch.rows), max(shape)):
        return starts
    directions, unmixing = leading_rows(sketch.rows, rank), None
    if rank > 1 and directions.shape[1] > max(shape):
        try:
            unmixing = _unmixing(directions, shape, count, rng)
        except np.linalg.LinAlgError:  # The rows have fewer than `rank` directions.
            return starts
    # A start's components are each as large as a sample, so only some are formed at a time.
    size = max(BATCH_VALUES // directions.size, 1)
    for batch in (slice(first, first + size) for first in range(0, count, size)):
        components = directions if unmixing is None else unmixing[batch] @ directions
        components = np.broadcast_to(components, (len(starts[batch]), *directions.shape))
        starts[batch] = _rank_one(components, starts[batch], shape)
    return starts


def principal_start(sketch: Sketch, rank: int, rng: np.random.Generator) -> Array:
    """One start: roughly the best rank-one pattern in each of the leading directions."""
    start = random_starts(sketch.shape, rank, 1, rng)
    return _rank_one(leading_rows(sketch.rows, rank)[None], start, sketch.shape)


def _rank_one(components: Array, starts: Array, shape: tuple[int, ...]) -> Array:
    """Two sweeps from the starts, towards the rank-one fit of each component."""
    factors = split(starts, shape)
    for mode in [*range(len(shape))] * 2:
        # Where a component is zero, the tiny term keeps the present factor.
        factors[mode] = unit(contract(components, factors, mode) + 1e-30 * factors[mode])
    return join(factors)


def _unmixing(
    directions: Array, shape: tuple[int, ...], count: int, rng: np.random.Generator
) -> Array:
    rank = len(directions)
    by_mode = unfolding(directions.reshape(rank, *shape), 1 + int(np.argmax(shape)))
    basis = np.linalg.svd(by_mode, full_matrices=False)[0][:, :rank]
    slices = (basis.T @ by_mode).reshape(rank * rank, -1)
    # Weights drawn through the slices themselves favour the signal over the noise.
    weights = rng.standard_normal((2, count, rank * rank)) @ slices
    first, second = (weights @ slices.T).reshape(2, count, rank, rank)
    vectors = np.linalg.eig(np.linalg.solve(first, second))[1]
    return unit((vectors.real + vectors.imag).mT)
