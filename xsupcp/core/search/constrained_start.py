"""From a free fit to a constrained one: choosing the strengths, and the start."""

from dataclasses import replace

import numpy as np

from xsupcp.core.algebra.constraints import ModePenalty, Penalty
from xsupcp.core.algebra.masks import seen_positions
from xsupcp.core.algebra.nnls import nearest_nonnegative
from xsupcp.core.algebra.nonnegative_scores import with_scores
from xsupcp.core.algebra.penalties.kinds import AUTO_STRENGTHS
from xsupcp.core.algebra.sketch import Sketch
from xsupcp.core.algebra.tensor import TINY, diagonal, gram, random_starts
from xsupcp.core.algebra.updates import LoadingUpdate
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.results import Array
from xsupcp.core.search.ascent import Candidates, assess, iteration_at
from xsupcp.core.search.multistart import (
    ROUND_ITERATIONS,
    Found,
    ascend_loosely,
    count_agreeing,
)

# If clipping at zero costs no component more of its cosine than this, summed over the modes, the
# clipped free fit is the only start. Another search would take longer, and end at the same maximum.
LITTLE_LOSS = 0.02
# With non-negative scores each start keeps scores of its own, so a search takes this many samples.
SEARCH_SAMPLES = 4000


def penalty_for(
    problem: Problem, mask: Array | None, strengths: Array | None = None
) -> Penalty | None:
    """The penalty that the problem asks for, with strengths that were chosen earlier."""
    constraints = problem.constraints
    if not constraints:
        return None
    seen = seen_positions(mask, problem.shape)
    modes = list(map(ModePenalty.of, constraints, seen))
    if strengths is not None:
        for index, row in enumerate(strengths.tolist()):
            modes[index] = modes[index].with_strengths(dict(zip(AUTO_STRENGTHS, row, strict=True)))
    return Penalty(tuple(modes), problem.shape)


def constrain(sketch: Sketch, found: Found, problem: Problem) -> tuple[Found, Penalty | None]:
    """A start that obeys the constraints, and their penalty, from the free maximum in `found`."""
    asked = penalty_for(problem, sketch.mask)
    if asked is None:
        return found, None
    free = found.best.loadings
    start = asked.feasible(free)
    loss = len(problem.shape) - np.vecdot(np.abs(start), np.abs(free))
    is_far = any(mode.nonnegative for mode in asked.modes) and loss.max() > LITTLE_LOSS
    found = found._replace(best=Candidates.at(start))
    if is_far or problem.nonnegative_scores:
        found = _restarted(sketch, found, problem, asked.only_nonnegative)
    start = found.best.loadings
    if any(mode.solves_alone for mode in asked.modes):
        start = asked.feasible(found.best.without_scores(problem.shape).loadings)
    best = as_starts(sketch, asked, start, found.best.ratio)
    if problem.chooses_strengths:
        asked = with_strengths(sketch, best, problem, asked)
    return found._replace(best=best), asked


def as_starts(
    sketch: Sketch, penalty: Penalty | None, loadings: Array, ratio: Array | None = None
) -> Candidates:
    """Starts at feasible loadings, with scores where the sketch wants them non-negative."""
    if sketch.samples is None or penalty is None:
        return Candidates.at(loadings, ratio)
    loadings = loadings[..., : sum(sketch.shape)].copy()
    step = iteration_at(sketch, loadings)
    inverse = np.linalg.inv(step.overlap() + 1e-9 * np.eye(loadings.shape[1]))
    mixes = inverse @ step.products()[..., : sketch.samples.shape[-1]]
    scores = sketch.times(mixes, sketch.samples.mT)
    if free := [f for f, m in zip(step.factors, penalty.modes, strict=True) if not m.nonnegative]:
        # A free mode can take the sign, so the scores keep their larger side.
        side = np.where(np.vecdot(scores, np.abs(scores)) < 0, -1, 1)[..., None]
        free[0] *= side
        scores, inverse = scores * side, inverse * side * side.mT
    scores = np.array(
        [nearest_nonnegative(u.T, h)[0].T for u, h in zip(scores, inverse, strict=True)]
    )
    return Candidates.at(with_scores(sketch, loadings, scores, ratio))


def _restarted(sketch: Sketch, found: Found, problem: Problem, penalty: Penalty) -> Found:
    """Search again among non-negative values, since the free fit may be far from them."""
    starts, rank = found.best.loadings, found.best.ratio.shape[-1]
    count = problem.n_starts or problem.effort.starts
    rng = problem.rng(Stream.NONNEGATIVE_STARTS)
    if isinstance(problem.init, str) or problem.n_starts:
        fresh = penalty.feasible(random_starts(problem.shape, rank, count - 1, rng))
        starts = np.concatenate([starts, fresh])
    sketch = replace(sketch.of_some_samples(SEARCH_SAMPLES, rng), penalty=penalty)
    ends = ascend_loosely(sketch, problem, as_starts(sketch, penalty, starts), 3 * ROUND_ITERATIONS)
    if problem.nonnegative_scores and problem.effort.searches and len(starts) > 1:
        # Non-negative scores converge slowly, so the better half climbs on until two agree.
        ends = ascend_loosely(
            sketch, problem, ends.best(-(-len(starts) // 2)), 6 * ROUND_ITERATIONS, enough=2
        )
    if len(starts) == 1:
        return found._replace(best=ends)
    n_agreeing = count_agreeing(sketch.totals, problem, *ends[2:])
    return Found(ends.best(), len(starts), n_agreeing, True)


def with_strengths(sketch: Sketch, start: Candidates, problem: Problem, asked: Penalty) -> Penalty:
    """The penalty with the strengths that were not given, chosen at one start."""
    now = assess(sketch, start, problem.covariance)
    moment, rng = gram(now.scores) + now.spread, problem.rng(Stream.STRENGTHS)
    update = LoadingUpdate(start.loadings, problem.shape, sketch.mask, sketch.ridge)
    weighted, chosen = now.scores @ sketch.rows, []
    for index, mode in enumerate(asked.modes):
        if np.isnan(list(mode.asked.values())).any():
            equations = update.target(index, weighted), update.normal(index, moment)
            noise = now.noise_variance[0]
            mode = with_chosen_strengths(mode, update.factors[index], *equations, noise, rng)
        chosen.append(mode)
    return replace(asked, modes=tuple(chosen))


def with_chosen_strengths(
    mode: ModePenalty,
    factor: Array,
    target: Array,
    normal: Array,
    noise_variance: float,
    rng: np.random.Generator,
) -> ModePenalty:
    """One mode's penalty with its strengths chosen, from the normal equations of one start."""
    grid = mode.grid
    curvature = np.broadcast_to(diagonal(normal).mT, factor.shape) + TINY
    pull = target - np.vecdot(normal, factor.mT[:, :, None]).mT
    # Each loading's least-squares value given the others, and the precision of that.
    rows = (factor + pull / curvature)[0][:, grid.positions]
    precision = curvature[0][:, grid.positions] / noise_variance
    if grid.deviations is not None:
        scale = grid.units / np.linalg.norm(rows * grid.units, axis=1, keepdims=True)
        rows, precision = rows * scale, precision / scale**2
    chosen = {
        part.keyword: part.choose_strength(rows, precision, rng)
        for part in mode.parts
        if np.isnan(part.strength)
    }
    return mode.with_strengths(chosen)
