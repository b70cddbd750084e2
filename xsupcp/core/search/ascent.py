"""Climbing the likelihood on a sketch, from many starts at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.likelihood import (
    Covariance,
    Evaluation,
    tolerance,
    unknown_ratio,
)
from xsupcp.core.algebra.nonnegative import NonnegativeIteration
from xsupcp.core.algebra.sketch import Sketch
from xsupcp.core.algebra.updates import Iteration
from xsupcp.core.results import Array


class Candidates(NamedTuple):
    """Loadings from several starts, each with its variance ratio and its likelihood."""

    # (starts, rank, summed mode lengths), unit in each mode. Non-negative scores follow them.
    loadings: Array
    ratio: Array  # (starts, rank, rank)
    log_likelihood: Array  # (starts,), less any penalty
    noise_variance: Array  # (starts,)

    @classmethod
    def at(cls, loadings: Array, ratio: Array | None = None) -> "Candidates":
        """Starts that have not been evaluated yet."""
        ratio = unknown_ratio(loadings) if ratio is None else ratio
        return cls(loadings, ratio, np.full(len(loadings), -np.inf), np.zeros(len(loadings)))

    @classmethod
    def of(cls, groups: Sequence["Candidates"]) -> "Candidates":
        return cls(*map(np.concatenate, zip(*groups, strict=True)))

    def take(self, index: Array | slice) -> "Candidates":
        return Candidates(*(field[index] for field in self))

    def best(self, count: int = 1) -> "Candidates":
        return self.take(np.argsort(-self.log_likelihood, kind="stable")[:count])


def assess(sketch: Sketch, candidates: Candidates, covariance: Covariance) -> Evaluation:
    """The likelihood and scores of candidates where they stand."""
    return iteration_at(sketch, candidates.loadings).evaluate(covariance, candidates.ratio)


def iteration_at(sketch: Sketch, points: Array) -> Iteration:
    """The kind of iteration that the sketch calls for."""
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
    """Run EM on the loadings of every start until it converges, or for `max_iter` iterations.

    Each iteration begins a little beyond the last update, in the direction it moved. If the
    likelihood is lower there, the start goes back to the plain update, which cannot be lower.
    `trace` receives the best likelihood at the start and after each iteration. The others stop
    once `enough` starts have converged to the highest likelihood.
    """
    best = Candidates.at(starts.loadings.copy(), starts.ratio.copy())
    active: Array = np.arange(len(best.loadings))
    point = plain = starts.loadings
    penalty = sketch.penalty
    run: Array = np.zeros(len(active))  # iterations since the last step back
    last: Array = np.full(len(active), np.inf)  # the gain of the iteration before
    for iteration in range(max_iter + 1):
        step = iteration_at(sketch, point)
        now = step.evaluate(covariance, best.ratio[active])
        value = now.log_likelihood - (0 if penalty is None else penalty.cost(point))
        gain = value - best.log_likelihood[active]
        rose = gain >= 0
        found = Candidates(step.point, now.ratio, value, now.noise_variance)
        for kept, new in zip(best, found, strict=True):
            kept[active[rose]] = new[rose]
        if trace is not None:
            trace.append(float(best.log_likelihood.max()))

        least = tolerance(sketch.totals, now.noise_variance, tol)
        # A plain update falls only by rounding error.
        going = np.where(rose, ~_has_converged(gain, last, least), run > 1)
        if iteration == max_iter or not going.any():
            break
        if enough and len(best.loadings) - going.sum() >= enough:
            done = np.delete(best.log_likelihood, active[going])
            if (done > best.log_likelihood.max() - 10 * least.min()).sum() >= enough:
                break

        updated = step.update(now)
        updated[~rose] = plain[~rose]
        run, last = (run + 1) * rose, gain
        momentum = np.maximum(run - 1, 0) / (run + 2)
        point = step.restrain(updated + momentum[:, None, None] * (updated - plain), updated)
        plain = updated
        if not going.all():
            sketch = sketch.take(going)
            active, point, plain, run, last = (a[going] for a in (active, point, plain, run, last))
    return best


def _has_converged(gain: Array, last: Array, least: Array) -> Array:
    """Gains must be small and shrinking: in a long valley they start small and grow."""
    return (gain <= least / 100) | ((gain <= last) & (last + gain < least))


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
