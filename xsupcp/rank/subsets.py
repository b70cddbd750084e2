"""Quick fits of many subsets of the samples, side by side.

Replication takes about a hundred fits, of which only the loadings matter, to two digits. So each
subset gets one sketch, missing cells are filled from its own last fit, and all climb as one stack.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from xsupcp.core.algebra.constraints import Penalty
from xsupcp.core.algebra.sketch import (
    ALL_ROWS,
    Compressed,
    Sketch,
    Stack,
    Totals,
    compress,
    leading_basis,
)
from xsupcp.core.algebra.tensor import TINY, gram, khatri_rao, random_starts, split
from xsupcp.core.fitting.auto_ridge import needed_ridge
from xsupcp.core.fitting.finish import rough_fit
from xsupcp.core.fitting.intercept import intercept_apart, with_intercept
from xsupcp.core.memory import SPARE
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.reads.moments import Moments
from xsupcp.core.results import Array, Parameters
from xsupcp.core.search.ascent import Candidates, ascend, assess
from xsupcp.core.search.constrained_start import as_starts, penalty_for, with_strengths
from xsupcp.core.search.starts import spectral_starts

# A poor maximum in either half would pass for a failure to replicate, so there are several starts.
STARTS = 4
# Iterations in each round of successive halving: enough to tell the starts apart.
TRIAL_ITERATIONS = 15
# Iterations for the best start: enough for two digits of its loadings.
ITERATIONS = 100
# Non-negative fits get this many times the iterations: they start worse and converge more slowly.
NONNEGATIVE_EFFORT = 3
# Stop at this gain in log-likelihood per value, which moves no congruence by a hundredth.
TOLERANCE = 1e-6
# Smooth, sparse and unimodal updates are slow, and only adjust the loadings.
PENALISED_ITERATIONS = 10
# A sketch is made wide enough for this many more ranks.
RANKS_AHEAD = 10
# Cells that no sample has are masked only above this share. Filling them is faster.
FEW_CELLS = 0.01


class Subset:
    """Some samples, with their missing cells at the latest guess."""

    def __init__(self, values: Array, rows: Array, problem: Problem, mask: Array | None) -> None:
        self._values, self._rows, self._asked, self.mask = values, rows, problem.part(rows), mask
        self.problem = with_intercept(self._asked)
        absent = np.isnan(values[rows])
        self.counts = len(absent) - absent.sum(axis=0)
        self.missing = np.nonzero(absent if mask is None else absent & (mask > 0))
        means = np.nansum(values[rows], axis=0) / np.maximum(self.counts, 1)
        self._guesses = means[self.missing[1]]
        self._width = 0

    def filled(self) -> Array:
        """A copy of the samples. It is not kept, since the subsets are many times the data."""
        values = self._values[self._rows]
        if self.mask is not None:
            values[:, self.mask == 0] = 0
        values[self.missing] = self._guesses
        return values

    def sketch(self, rank: int, rng: np.random.Generator) -> Sketch:
        """The covariate rows and the leading directions of the rest."""
        if self.missing[0].size:
            return self._new_sketch(rank + SPARE, rng)
        # Without gaps to fill, one wide sketch serves several ranks.
        if rank + SPARE > self._width:
            self._width = rank + SPARE + RANKS_AHEAD
            self._wide = self._new_sketch(self._width, rng)
        count = self.problem.regression.basis.shape[1] + rank + SPARE
        samples = None if self._wide.samples is None else self._wide.samples[:, :count]
        return replace(self._wide, rows=self._wide.rows[:count], samples=samples)

    def _new_sketch(self, width: int, rng: np.random.Generator) -> Sketch:
        problem, covariates, rest = self.problem, self.problem.regression.basis, self.filled()
        self._mean = rest.mean(axis=0) * problem.center
        rest -= self._mean
        squares, fixed = float(np.vdot(rest, rest)) + TINY, covariates.T @ rest
        rest -= covariates @ fixed
        n_free = len(rest) - len(fixed) - problem.center
        basis = np.hstack([covariates, np.zeros((len(rest), 0 if n_free else 1))])
        rows = np.vstack([fixed, np.zeros((basis.shape[1] - len(fixed), rest.shape[1]))])
        if n_free:
            leading = leading_basis(rest, min(width, n_free, rest.shape[1]), rng)
            leading -= (leading @ covariates) @ covariates.T  # Those past its rank are arbitrary.
            free = leading @ rest
            turn = np.linalg.eigh(gram(free))[1][:, ::-1].T  # The strongest come first.
            basis, rows = np.hstack([basis, (turn @ leading).T]), np.vstack([rows, turn @ free])
        self._basis, n_fixed = basis, ALL_ROWS if problem.least_squares else len(fixed)
        totals = Totals(len(rest), int(self.counts.sum()), squares, n_fixed)
        samples = basis if problem.nonnegative_scores else None
        return replace(problem.sketch(rows, totals, self.mask), samples=samples)

    def refill(self, sketch: Sketch, fit: Candidates) -> None:
        """Set the missing cells from a fit on the latest sketch."""
        if not self.missing[0].size:
            return
        scores = self._basis @ assess(sketch, fit, self.problem.covariance).scores[0].T
        rows, cells = self.missing
        components = khatri_rao(split(fit.loadings[0], sketch.shape))
        self._guesses = np.vecdot(scores[rows], components.T[cells]) + self._mean[cells]

    def parameters(self, sketch: Sketch, fit: Candidates) -> Parameters:
        """The parameters of a fit on the latest sketch."""
        seen = None if self.counts.all() else (self.counts > 0).astype(float)
        moments = Moments(self.problem, self._mean, sketch.totals, seen)
        result = intercept_apart(rough_fit(moments, Compressed.whole(sketch), fit), self._asked)
        if self.problem.nonnegative_scores:
            # A component without scores has no loadings to compare.
            has_scores = fit.loadings[0, :, sum(sketch.shape) : -1].any(axis=1)
            result.parameters.loadings[0][:, ~has_scores] *= 0
        return result.parameters


def about_cell_means(values: Array) -> Array:
    """Each value less the mean of its cell over the samples, and zero where it is missing."""
    seen = ~np.isnan(values)
    return np.where(seen, values - np.nansum(values, axis=0) / seen.sum(axis=0).clip(1), 0)


def subsets_of(values: Array, problem: Problem, masks: Sequence[Array]) -> list[Subset]:
    """`values` has a row for each sample of `problem`, and NaN in missing cells."""
    seen = ~np.isnan(values).all(axis=0)
    mask = seen.astype(float) if seen.mean() < 1 - FEW_CELLS else None
    return [Subset(values, each, problem, mask) for each in masks]


def fit_subsets(
    subsets: Sequence[Subset], rank: int, stage: int, ridge: float | None = None
) -> tuple[list[Parameters], float]:
    """Each subset's model, and their ridge. `stage` tells apart the random numbers of each call.

    Unless the ridge is given, it is the problem's, or the one that most of the subsets need.
    """
    problem, mask = subsets[0].problem, subsets[0].mask
    rng, is_watched = problem.rng(Stream.HALVES, rank, stage), problem.is_watched and ridge is None
    ridge = problem.ridge if ridge is None else ridge
    signs = penalty_for(problem, mask, strengths=np.zeros((len(problem.shape), 2)))
    is_signed = problem.nonnegative_scores or any(c.nonnegative for c in problem.constraints)
    effort, signs = (
        (NONNEGATIVE_EFFORT, signs.only_nonnegative) if signs and is_signed else (1, None)
    )

    def climb(
        sketches: Sequence[Sketch], loadings: Array, iterations: int, penalty: Penalty | None
    ) -> Candidates:
        stack = replace(
            Stack.of(sketches, len(loadings) // len(sketches)), penalty=penalty, ridge=ridge
        )
        starts = as_starts(stack, penalty, loadings)
        ends = ascend(stack, starts, problem.covariance, iterations, TOLERANCE)
        return ends.without_scores(stack.shape)

    sketches = [subset.sketch(rank, rng) for subset in subsets]
    spaces = [
        Compressed.whole(s) if is_signed else compress(s, rank + SPARE, rng) for s in sketches
    ]
    starts = np.concatenate([_starts(space.sketch, rank, signs, rng) for space in spaces])
    for kept in (STARTS // 2, 1):  # Successive halving.
        ends = climb([space.sketch for space in spaces], starts, effort * TRIAL_ITERATIONS, signs)
        order = np.argsort(-ends.log_likelihood.reshape(len(spaces), -1), axis=1)
        best = order[:, :kept] + order.shape[1] * np.arange(len(spaces))[:, None]
        starts = ends.loadings[best.ravel()]
    loadings = np.array([space.expand(each) for space, each in zip(spaces, starts, strict=True)])

    def each_of(fits: Candidates) -> Iterator[tuple[Subset, Sketch, Candidates]]:
        for k, (subset, sketch) in enumerate(zip(subsets, sketches, strict=True)):
            yield subset, sketch, as_starts(sketch, signs, fits.loadings[[k]], fits.ratio[[k]])

    # Each filling multiplies the error by about the missing share. Aim for 0.2% of the first error.
    share = np.mean([len(s.missing[0]) / (len(s.missing[0]) + s.counts.sum()) for s in subsets])
    n_fillings = int(np.clip(np.log(0.002) / np.log(share), 1, 8)) if share else 0
    iterations = effort * max(ITERATIONS // (n_fillings + 1), 2 * TRIAL_ITERATIONS)
    fits = climb(sketches, loadings, iterations, signs)
    for _ in range(n_fillings):
        for subset, sketch, fit in each_of(fits):
            subset.refill(sketch, fit)
        sketches = [subset.sketch(rank, rng) for subset in subsets]
        fits = climb(sketches, fits.loadings, iterations, signs)

    if any(each.besides_nonnegative for each in problem.constraints):
        asked = penalty_for(problem, mask)
        assert asked is not None
        asked = with_strengths(sketches[0], next(each_of(fits))[2], problem, asked)
        fits = climb(sketches, asked.feasible(fits.loadings), PENALISED_ITERATIONS, asked)
    if is_watched:
        needed = sorted(needed_ridge(problem, sketch, fit) for _, sketch, fit in each_of(fits))
        if usual := needed[len(needed) // 2]:
            return fit_subsets(subsets, rank, stage, usual)
    return [subset.parameters(sketch, fit) for subset, sketch, fit in each_of(fits)], ridge


def _starts(sketch: Sketch, rank: int, penalty: Penalty | None, rng: np.random.Generator) -> Array:
    count = STARTS // 2 if penalty else STARTS - 1
    spectral = spectral_starts(sketch, rank, count, rng)
    starts = np.concatenate([spectral, random_starts(sketch.shape, rank, STARTS - count, rng)])
    return starts if penalty is None else penalty.feasible(starts)
