"""Starts for very large samples, from a search in the leading directions of each mode."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from xsupcp.core.algebra.masks import overlap
from xsupcp.core.algebra.tensor import leading_rows, orthonormal, split
from xsupcp.core.memory import SPARE
from xsupcp.core.methods.mode_subspace.cores import Subspace, spanning
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.reads.moments import Moments
from xsupcp.core.reads.projections import ModeSketch, OfResidual
from xsupcp.core.reads.protocol import Request, Solver, Sums, read
from xsupcp.core.results import Array
from xsupcp.core.search.ascent import Candidates
from xsupcp.core.search.constrained_start import constrain
from xsupcp.core.search.multistart import (
    SHORT_ITERATIONS,
    Found,
    ascend_loosely,
    first_searches,
    settle,
)

# The most bytes in the sketch of a block, which is small beside a block of such samples.
SKETCH_BYTES = 16 << 20
# Times that the masked cells are filled from a fit within the directions. It takes no read.
FILLS = 6
# A component hides in the masked cells if its observed share is below this part of a sample's.
LEAST_SEEN = 0.25


def first_subspace(moments: Moments, bases: list[Array], rank: int) -> Solver[Subspace]:
    sums = yield from read(sketch_request(moments.problem, rank, bases, moments.mask is not None))
    return (yield from Subspace.read(moments, leading_bases(moments, rank, sums, 1)))


def sketched_starts(
    moments: Moments, bases: list[Array], ranks: Sequence[int]
) -> Solver[list[tuple[Found, Array]]]:
    """A start and its scores at each rank above 0, in two reads."""
    here = yield from first_subspace(moments, bases, max(ranks))
    if moments.mask is not None:
        here = _filled(here, here.as_complete(), max(ranks))
    return [_feasible(here, found) for found in best_within(here, ranks)]


def start_again(moments: Moments, best: Candidates, scores: Array) -> Solver[tuple[Found, Array]]:
    """A start from a masked fit's sound components and what they leave, in three reads."""
    problem, rank, bases = moments.problem, scores.shape[1], None
    factors = split(best.loadings[0], problem.shape)
    seen = np.diag(overlap(factors, moments.mask))
    is_sound = ~hiding(moments, best)
    if is_sound.all():
        is_sound[np.argmin(seen * np.vecdot(scores.T, scores.T))] = False
    kept = [factor[is_sound] for factor in factors]
    for step in range(2):
        request = sketch_request(problem, rank, bases, True)
        assert request.inputs is not None
        inputs = np.hstack([request.inputs, scores[:, is_sound]])
        request = replace(request, reduction=OfResidual(request.reduction, kept), inputs=inputs)
        bases = leading_bases(moments, rank, (yield from read(request)), step)
    assert bases is not None
    directions = [np.vstack(rows)[: 2 * rank] for rows in zip(kept, bases, strict=True)]
    here = yield from Subspace.read(moments, spanning(moments, directions))
    sound = Candidates.at(best.loadings[:, is_sound])
    here = _filled(here, here.filled(sound) if is_sound.any() else here.as_complete(), rank)
    return _feasible(here, *best_within(here, [rank]))


def hiding(moments: Moments, best: Candidates) -> Array:
    """Which components lie mostly in the masked cells."""
    problem = moments.problem
    seen = np.diag(overlap(split(best.loadings[0], problem.shape), moments.mask))
    return seen < LEAST_SEEN * moments.totals.n_values / problem.n_samples / problem.n_cells


def _filled(here: Subspace, filled: Subspace, rank: int) -> Subspace:
    """Zeros in the masked cells make structure of their own, so fill those from a rough fit."""
    best = best_within(filled, [rank])[0].best
    for _ in range(FILLS):
        filled = here.filled(best)
        best = filled.climb(best, SHORT_ITERATIONS, [])
    return filled


def best_within(here: Subspace, ranks: Sequence[int]) -> list[Found]:
    problem, space = here.moments.problem, here.space
    if not isinstance(problem.init, str):
        problem = replace(problem, init=space.shrink(problem.init))
    results = settle(space.sketch, problem, first_searches(space.sketch, problem, ranks))
    return [
        f._replace(best=f.best._replace(loadings=space.expand(f.best.loadings))) for f in results
    ]


def _feasible(here: Subspace, found: Found) -> tuple[Found, Array]:
    """A free maximum of complete samples, brought within the constraints, and its scores."""
    problem = here.moments.problem
    if problem.constraints:
        sketch = here.expansion()[0]
        found, penalty = constrain(sketch, found, problem)
        best = ascend_loosely(replace(sketch, penalty=penalty), problem, found.best)
        found = found._replace(best=best.without_scores(problem.shape))
    return found, here.fit(found.best).scores


def sketch_request(
    problem: Problem, rank: int, bases: list[Array] | None, find_missing: bool
) -> Request:
    """A step of subspace iteration from `bases`, or at random, as wide as the memory allows."""
    rng, shape = problem.rng(Stream.MODE_SKETCH), problem.shape
    room = min(SKETCH_BYTES, problem.budget.preferred / 16) / 8

    def values(width: int) -> int:
        widths = [min(size, width) for size in shape]
        return sum(size * prod(widths) // each for size, each in zip(shape, widths, strict=True))

    fitting = [
        w for w in range(1, rank + SPARE) if min(problem.n_samples, rank) * values(w) <= room
    ]
    width = max(fitting, default=1)
    weights = _mixes(problem, max(int(room / values(width)), rank), rng)
    bases = bases or [orthonormal(rng.standard_normal((width, size))) for size in shape]
    return Request(
        ModeSketch([basis[:width] for basis in bases]), weights, find_missing=find_missing
    )


def leading_bases(moments: Moments, rank: int, sums: Sums, step: int) -> list[Array]:
    """Twice the rank of directions per mode: any given loadings, the sketch's, and random ones."""
    problem = moments.problem
    rng, bases = problem.rng(Stream.MODE_SKETCH, 1 + step), []
    for mode, size in enumerate(problem.shape):
        rows = leading_rows(sums.totals[str(mode)], 2 * rank)
        if not isinstance(problem.init, str):
            rows = np.vstack([split(problem.init, problem.shape)[mode], rows[:rank]])
        rows = np.vstack([rows, rng.standard_normal((2 * rank, size))])
        bases.append(rows[: 2 * rank])
    return spanning(moments, bases)


def _mixes(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """Orthonormal weights over the samples: the covariates first, and then random ones."""
    basis = problem.regression.basis
    count = min(count, problem.n_samples - problem.center, basis.shape[1] + 3 * SPARE)
    mixes = np.hstack([basis[:, : count // 2], rng.standard_normal((problem.n_samples, count))])
    mixes = mixes[:, :count]
    return np.linalg.qr(mixes - mixes.mean(axis=0) if problem.center else mixes)[0]
