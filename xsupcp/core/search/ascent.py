"""Climbing the likelihood on a sketch, from many starts at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.expansion import Expansion
from xsupcp.core.algebra.likelihood import (
    Covariance,
    Evaluation,
    tolerance,
    unknown_ratio,
)
from xsupcp.core.algebra.nonnegative_scores import NonnegativeIteration, with_scores
from xsupcp.core.algebra.sketch import Sketch
from xsupcp.core.algebra.updates import Iteration
from xsupcp.core.memory import BATCH_VALUES
from xsupcp.core.results import Array
from xsupcp.core.search.steps import Extrapolated, GaussNewton, Steps, is_in_valley

# Alternating updates before Gauss–Newton may start. Far from a maximum they gain more than it does.
FIRST_SWEEPS = 6
# Iterations between checks of whether to switch to Gauss–Newton.
CHECK_EVERY = 8
# The default search climbs from fewer starts than this at once, so it is never split into batches.
LEAST_BATCH = 40


class Candidates(NamedTuple):
    """Loadings from several starts, each with its variance ratio and its likelihood."""

    # (starts, rank, summed mode lengths), of norm 1 in each mode. Non-negative scores are appended.
    loadings: Array
    ratio: Array  # (starts, rank, rank)
    log_likelihood: Array  # (starts,): unlike that of a `Fit`, less any penalty
    noise_variance: Array  # (starts,)

    @classmethod
    def at(cls, loadings: Array, ratio: Array | None = None) -> "Candidates":
        """Starts that have not been evaluated yet."""
        ratio = unknown_ratio(loadings) if ratio is None else ratio
        return cls(loadings, ratio, np.full(len(loadings), -np.inf), np.zeros(len(loadings)))

    @classmethod
    def of(cls, groups: Sequence["Candidates"]) -> "Candidates":
        return cls(*map(np.concatenate, zip(*groups, strict=True)))

    def without_scores(self, shape: Sequence[int]) -> "Candidates":
        """With the loadings alone, whether or not non-negative scores were appended."""
        return self._replace(loadings=self.loadings[..., : sum(shape)])

    def take(self, index: Array | slice) -> "Candidates":
        return Candidates(*(field[index] for field in self))

    def best(self, count: int = 1) -> "Candidates":
        return self.take(np.argsort(-self.log_likelihood, kind="stable")[:count])


def start_at(sketch: Sketch, loadings: Array, ratio: Array, scores: Array) -> Candidates:
    """The single start on a sketch at a fit with these (samples, rank) scores."""
    ratio = ratio[None]
    return Candidates.at(with_scores(sketch, loadings[None], scores.T[None], ratio), ratio)


def assess(sketch: Sketch, candidates: Candidates, covariance: Covariance) -> Evaluation:
    """The likelihood and scores of candidates where they stand."""
    return iteration_at(sketch, candidates.loadings).evaluate(covariance, candidates.ratio)


def in_batches(sketch: Sketch, starts: Candidates) -> list[Candidates]:
    """The starts, in batches that are small enough to climb side by side."""
    count, rank, length = starts.loadings.shape
    if count <= LEAST_BATCH:
        return [starts]
    # For each component: both sides of its product with the sketch, and its normal equations.
    rows = sketch.rows if isinstance(sketch, Expansion) else sketch.matrix
    values = sum(rows.shape) + length + rank
    if sketch.mask is not None:
        values += rank * (sum(sketch.shape) + sketch.mask.size // max(sketch.shape))
    size = max(BATCH_VALUES // (rank * values), LEAST_BATCH)
    return [starts.take(slice(first, first + size)) for first in range(0, count, size)]


def iteration_at(sketch: Sketch, points: Array) -> Iteration:
    """The kind of iteration that the sketch calls for."""
    if isinstance(sketch, Expansion):
        return sketch.iteration(points)
    return (Iteration if sketch.samples is None else NonnegativeIteration)(sketch, points)


def ascend(
    sketch: Sketch,
    starts: Candidates,
    covariance: Covariance,
    max_iter: int,
    tol: float,
    trace: list[float] | None = None,
    enough: int | None = None,
) -> Candidates:
    """Climb from every start until it converges, or for `max_iter` iterations.

    A step that lowers the likelihood is taken back. A single iteration is a plain step of EM.
    `trace` receives the best likelihood at the start and after each iteration. All starts stop
    once `enough` of them have converged to the highest likelihood.
    """
    best = Candidates.at(starts.loadings.copy(), starts.ratio.copy())
    active: Array = np.arange(len(best.loadings))
    point, ratio, penalty = starts.loadings, starts.ratio, sketch.penalty
    steps: Steps = Extrapolated(point)
    next_check = FIRST_SWEEPS if max_iter == 1 or np.isnan(ratio).any() else 0
    last_gain: Array = np.full(len(active), np.inf)
    for iteration in range(max_iter + 1):
        if sketch.on_iteration is not None:
            sketch.on_iteration()
        step = iteration_at(sketch, point)
        now = step.evaluate(covariance, ratio)
        value = now.log_likelihood - (0 if penalty is None else penalty.cost(point))
        gain = value - best.log_likelihood[active]
        rose = gain >= 0
        found = Candidates(step.point, now.ratio, value, now.noise_variance)
        have_all_risen = rose.all()
        for kept, new in zip(best, found, strict=True):
            if have_all_risen:
                kept[active] = new
            else:
                kept[active[rose]] = new[rose]
        if trace is not None:
            trace.append(float(best.log_likelihood.max()))

        least = tolerance(sketch.totals, now.noise_variance, tol)
        going = ~_has_converged(gain, last_gain, least)
        if not have_all_risen:
            going = np.where(rose, going, steps.can_retreat(least))
        if iteration == max_iter or not going.any():
            break
        if enough and len(best.loadings) - going.sum() >= enough:
            done = np.delete(best.log_likelihood, active[going])
            if (done > best.log_likelihood.max() - 10 * least.min()).sum() >= enough:
                break

        if iteration >= next_check and have_all_risen:
            next_check = iteration + CHECK_EVERY
            if is_in_valley(step, now):
                steps, next_check = GaussNewton(point, covariance), max_iter
        (point, ratio), last_gain = steps.next(step, now, gain, best.ratio[active]), gain
        if not going.all():
            sketch, steps = sketch.take(going), steps.take(going)
            active, point, ratio = active[going], point[going], ratio[going]
            last_gain = last_gain[going]
    return best


def _has_converged(gain: Array, last_gain: Array, least: Array) -> Array:
    """Gains must be small and shrinking: in a long valley they start small and grow."""
    return (gain <= least / 100) | ((gain <= last_gain) & (last_gain + gain < least))


def anneal(
    sketch: Sketch,
    starts: Candidates,
    covariance: Covariance,
    iterations: int,
    rng: np.random.Generator,
) -> Candidates:
    """Run EM with noise in the scores that falls to nothing, to shake starts off poor maxima."""
    loadings, ratio = starts.loadings, starts.ratio
    for iteration in range(iterations):
        step = Iteration(sketch, loadings)
        now = step.evaluate(covariance, ratio)
        variance = np.mean(now.scores**2, axis=-1, keepdims=True) * (1 - iteration / iterations)
        scores = now.scores + np.sqrt(variance) * rng.standard_normal(now.scores.shape)
        loadings, ratio = step.update(now._replace(scores=scores)), now.ratio
    return Candidates.at(loadings, ratio)
