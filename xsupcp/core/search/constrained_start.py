"""From a free fit to a constrained one: choosing the strengths, and the start."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xsupcp.core.algebra.constraints import ModePenalty, Penalty
from xsupcp.core.algebra.masks import seen_positions
from xsupcp.core.algebra.nnls import nearest_nonnegative
from xsupcp.core.algebra.nonnegative import with_scores
from xsupcp.core.algebra.sketch import Sketch
from xsupcp.core.algebra.tensor import diagonal, gram, random_starts, unit
from xsupcp.core.algebra.updates import LoadingUpdate
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.results import Array
from xsupcp.core.search.ascent import Candidates, assess, iteration_at
from xsupcp.core.search.multistart import (
    MOST_STARTS,
    ROUND_ITERATIONS,
    Found,
    climb,
    count_agreeing,
)

# A free fit that loses less than this share of any loading to non-negativity is the only start.
LITTLE_LOSS = 0.02
# Starts that each carry non-negative scores are told apart on this many samples.
SEARCH_SAMPLES = 4000
# Random vectors for a smoother's trace, whose error is small beside the risk's own.
N_PROBES = 4
# The risk is a sum of squares in units of the noise, and has shelves that it later falls from.
MOST_STEPS, CLEARLY_WORSE = 40, 10


def penalty_for(
    problem: Problem, mask: Array | None, strengths: Array | None = None
) -> Penalty | None:
    """The penalty that the problem asks for, with strengths that were chosen earlier."""
    constraints = problem.constraints
    if not constraints:
        return None
    if strengths is not None:
        constraints = tuple(
            replace(r, smooth=a, sparse=b)
            for r, (a, b) in zip(constraints, strengths.tolist(), strict=True)
        )
    seen = seen_positions(mask, problem.shape)
    return Penalty(tuple(map(ModePenalty.of, constraints, seen)), problem.shape)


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
        found = _restarted(sketch, found, problem)
    start = found.best.loadings
    if any(mode.unimodal for mode in asked.modes):
        start = asked.feasible(start[..., : sum(problem.shape)])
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


def _restarted(sketch: Sketch, found: Found, problem: Problem) -> Found:
    """Search again among non-negative values, since the free fit may be far from them."""
    starts, rank = found.best.loadings, found.best.ratio.shape[-1]
    penalty = penalty_for(problem, sketch.mask, strengths=np.zeros((len(problem.shape), 2)))
    assert penalty is not None
    penalty = penalty.signs
    count, rng = (
        problem.n_starts or MOST_STARTS // (1 + problem.quick),
        problem.rng(Stream.NONNEGATIVE_STARTS),
    )
    if isinstance(problem.init, str) or problem.n_starts:
        fresh = penalty.feasible(random_starts(problem.shape, rank, count - 1, rng))
        starts = np.concatenate([starts, fresh])
    sketch = replace(sketch.of_some_samples(SEARCH_SAMPLES, rng), penalty=penalty)
    ends = climb(sketch, problem, as_starts(sketch, penalty, starts), 3 * ROUND_ITERATIONS)
    if problem.nonnegative_scores and not problem.quick and len(starts) > 1:
        # These valleys are longer. The better half goes on, until some agree.
        ends = climb(
            sketch, problem, ends.best(-(-len(starts) // 2)), 6 * ROUND_ITERATIONS, enough=2
        )
    if len(starts) == 1:
        return found._replace(best=ends)
    n_agreeing = count_agreeing(sketch.totals, problem, *ends[2:])
    return Found(ends.best(), len(starts), n_agreeing, True)


def with_strengths(sketch: Sketch, start: Candidates, problem: Problem, asked: Penalty) -> Penalty:
    """Fill in the strengths by Stein's unbiased estimate of the loadings' error.

    Given everything else, a free loading is the true one plus noise of known variance.
    """
    now = assess(sketch, start, problem.covariance)
    moment, rng = gram(now.scores) + now.spread, problem.rng(Stream.STRENGTHS)
    update = LoadingUpdate(start.loadings, problem.shape, sketch.mask, sketch.ridge)
    weighted, chosen = now.scores @ sketch.rows, []
    for index, mode in enumerate(asked.modes):
        if np.isnan([mode.smooth, mode.sparse]).any():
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
    """The same for one mode, from the normal equations of one start."""
    curvature = np.broadcast_to(diagonal(normal).mT, factor.shape) + 1e-300
    pull = target - np.vecdot(normal, factor.mT[:, :, None]).mT
    rows = (factor + pull / curvature)[0][:, mode.positions]
    precision = curvature[0][:, mode.positions] / noise_variance
    if mode.units is not None:
        by = mode.units / np.linalg.norm(rows * mode.units, axis=1, keepdims=True)
        rows, precision = rows * by, precision / by**2
    if np.isnan(mode.smooth):
        mode = replace(mode, smooth=_smoothness(mode, rows, precision, rng))
    if np.isnan(mode.sparse):
        mode = replace(mode, sparse=_sparseness(rows, precision))
    return mode


def _smoothness(
    mode: ModePenalty, rows: Array, precision: Array, rng: np.random.Generator
) -> float:
    roughness, length = mode.roughness, rows.shape[1]
    assert roughness is not None
    probes = rng.choice([-1.0, 1.0], (max(1, min(N_PROBES, 4000 // length)), length))

    def risk(strength: float) -> float:
        total = 0.0
        for row, weights in zip(rows, precision, strict=True):
            smoothed = roughness.solve(weights, strength * length, weights * row)
            total += _misfit(row, smoothed, weights)
            # The smoother's degrees of freedom, by Hutchinson's estimate of its trace.
            for probe in probes * np.sqrt(weights):
                total += (
                    2 * probe @ roughness.solve(weights, strength * length, probe) / len(probes)
                )
        return total

    # From a strength that hardly touches the roughest shape, which dense spacing makes very rough.
    weakest = 0.01 * precision.min(axis=0).mean() / (length * max(roughness.bound, 1.0))
    return _least(risk, weakest, factor=3.0)


def _sparseness(rows: Array, precision: Array) -> float:
    root = rows.shape[1] ** 0.5

    def risk(strength: float) -> float:
        kept = np.sign(rows) * np.maximum(np.abs(rows) - strength * root / precision, 0)
        misfit = sum(map(_misfit, rows, kept, precision))
        return float(misfit + 2 * np.count_nonzero(kept))

    scale = np.median(precision) ** 0.5 / root
    return float(min(scale * np.linspace(0, 4, 41), key=risk))


def _misfit(row: Array, estimate: Array, weights: Array) -> float:
    """The weighted squared distance, once the scores have made up for any shrinkage."""
    direction = unit(estimate * np.sqrt(weights))
    scaled = row * np.sqrt(weights)
    return float(np.sum((scaled - (scaled @ direction) * direction) ** 2))


def _least(risk: Callable[[float], float], strength: float, factor: float) -> float:
    """Raise the strength until the risk has clearly passed its least."""
    best, lowest = strength, np.inf
    for _ in range(MOST_STEPS):
        if (value := risk(strength)) < lowest:
            best, lowest = strength, value
        elif value > lowest + CLEARLY_WORSE:
            break
        strength *= factor
    return float(best)
