"""A start for very large masked samples, from a fit to a few positions of each mode.

Zeros in the masked cells give a strong component echoes, which can crowd a weak one out of the
leading directions. A grid of positions keeps its mask, so it has none.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from xsupcp.core.algebra.expansion import steadied
from xsupcp.core.algebra.masks import seen_positions
from xsupcp.core.algebra.tensor import gram, join, split, unit
from xsupcp.core.algebra.updates import LoadingUpdate
from xsupcp.core.fitting.finish import finish
from xsupcp.core.methods.mode_subspace.cores import sample_rows
from xsupcp.core.problem import Stream
from xsupcp.core.reads.moments import Moments
from xsupcp.core.reads.projections import Grid, Targets
from xsupcp.core.reads.protocol import Request, Solver, read, together
from xsupcp.core.results import Array
from xsupcp.core.search.ascent import Candidates
from xsupcp.core.search.constrained_start import constrain, penalty_for
from xsupcp.core.search.multistart import Found, ascend_loosely, first_searches, settle

# The search on this many values takes less time than a read of very large samples.
MOST_VALUES = 1 << 19
# Updates that take a non-negative loading from zero to near its best value.
NONNEGATIVE_UPDATES = 20


def grid_starts(moments: Moments, ranks: Sequence[int]) -> Solver[list[tuple[Found, Array]]]:
    """A start and its scores at each rank above 0, in two reads, unless the grid is blank."""
    problem, positions = moments.problem, _positions(moments, max(ranks))
    assert moments.mask is not None
    mask = moments.mask.reshape(problem.shape)[np.ix_(*positions)]
    request = Request(Grid(positions, problem.shape), find_missing=True)
    values = (yield from read(request)).samples["values"]
    if problem.center:
        values -= values.mean(axis=0)
    if not values.any():
        return []
    totals = moments.totals._replace(
        n_values=len(values) * int(mask.sum()), squares=float(np.vdot(values, values))
    )
    small = Moments(replace(problem, shape=mask.shape), np.zeros(mask.size), totals, mask.ravel())
    rows, samples = sample_rows(problem, values)
    sketch = small.problem.sketch(rows, totals, mask.ravel().astype(float))
    solvers = []
    for found in settle(sketch, small.problem, first_searches(sketch, small.problem, ranks)):
        found, penalty = constrain(replace(sketch, samples=samples), found, small.problem)
        best = ascend_loosely(
            replace(sketch, samples=samples, penalty=penalty), small.problem, found.best
        )
        best = best.without_scores(mask.shape)
        scores = finish(small, best, values @ sketch.components(best.loadings[0]).T).scores
        solvers.append(_extended(moments, positions, found._replace(best=best), scores))
    return (yield from together(solvers))


def _positions(moments: Moments, rank: int) -> list[Array]:
    """Random ones, since evenly spaced ones could fall into step with a mask."""
    problem, rng = moments.problem, moments.problem.rng(Stream.MODE_SKETCH, 3)
    seen = [np.flatnonzero(each) for each in seen_positions(moments.mask, problem.shape)]
    room = min(MOST_VALUES, problem.budget.preferred / 32) / problem.n_samples
    most = max(map(len, seen))
    while most > 2 * rank and prod(min(len(each), most) for each in seen) > room:
        most -= 1 + most // 50
    return [np.sort(rng.permutation(each)[:most]) for each in seen]


def _extended(
    moments: Moments, positions: list[Array], found: Found, scores: Array
) -> Solver[tuple[Found, Array]]:
    """Each mode's loadings at all its positions, by regression on the others' at the grid."""
    problem, best = moments.problem, found.best
    sparse = np.zeros((1, scores.shape[1], sum(problem.shape)))
    factors = split(sparse, problem.shape)
    parts = split(best.loadings, [len(each) for each in positions])
    for factor, index, part in zip(factors, positions, parts, strict=True):
        factor[..., index] = part
    request = Request(Targets([factor[0] for factor in factors]), scores, find_missing=True)
    targets, whole = (yield from read(request)).totals, []
    for mode, factor in enumerate(factors):
        penalty = penalty_for(problem, moments.mask)
        update = LoadingUpdate(sparse, problem.shape, moments.mask, problem.ridge, penalty)
        normal = update.normal(mode, gram(scores.T)[None])
        target, normal = steadied(factor, targets[str(mode)], normal)
        for _ in range(NONNEGATIVE_UPDATES if problem.constraints else 1):
            update.solve_with(mode, target, normal.copy())
        # A component without scores has no regression, and keeps its direction.
        whole.append(update.factors[mode] + 1e-20 * factor)
    sizes = np.prod([np.linalg.norm(each[0], axis=-1) for each in whole], axis=0)
    best = Candidates.at(join([unit(each) for each in whole]), best.ratio * np.outer(sizes, sizes))
    return found._replace(best=best), scores * sizes
