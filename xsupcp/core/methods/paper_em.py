"""The paper's EM algorithm, step for step, with one read per iteration."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from xsupcp.core.algebra.likelihood import (
    JITTER,
    NOISE_FLOOR,
    condition,
    log_density,
    shrink,
    tolerance,
)
from xsupcp.core.algebra.score_residuals import with_pulls
from xsupcp.core.algebra.tensor import gram, hadamard, join, project, random_starts, split, unit
from xsupcp.core.algebra.updates import LoadingUpdate
from xsupcp.core.fitting.auto_ridge import ridge_cost
from xsupcp.core.fitting.finish import finish, noise_only
from xsupcp.core.methods import row_sketch
from xsupcp.core.problem import Journal, Problem, Stream
from xsupcp.core.reads.first import CrossMoments, FirstRead, first_read
from xsupcp.core.reads.products import Probe
from xsupcp.core.reads.protocol import Reduction, Solver, Sums, Tile, read, together
from xsupcp.core.results import Array, Arrays, Fit, Parameters
from xsupcp.core.search.ascent import Candidates
from xsupcp.core.search.multistart import count_agreeing

# Where an iteration takes milliseconds, several starts run for a while, and the best goes on.
STARTS, TRIAL_ITERATIONS, SMALL = 4, 25, 1e7


@dataclass
class Run:
    """The parameters of one start, with Q_yᵀYB in the place of B."""

    loadings: Array
    explained: Array
    covariance: Array
    noise_variance: float
    history: list[float] = field(default_factory=list)
    fit: Fit | None = None  # at the parameters of the last E-step

    def to_arrays(self) -> Arrays:
        return {name: np.array(value) for name, value in vars(self).items() if name != "fit"}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Run":
        noise, history = float(arrays["noise_variance"]), arrays["history"].tolist()
        return cls(arrays["loadings"], arrays["explained"], arrays["covariance"], noise, history)


@dataclass(frozen=True)
class _EStep(Reduction):
    """Û and ÛᵀX. The inputs are YB, and then any noise to add to the scores."""

    probe: Probe
    at_mean: Array  # the products of W with the part of the mean that is still in the data
    overlap: Array
    ratio: Array

    @property
    def width(self) -> int:
        return self.probe.width

    def across(self, tile: Tile) -> Arrays:
        return self.probe.across(tile)

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        expected, noise = np.split(inputs, [self.width], axis=1)
        products = sums["products"] - self.at_mean
        scores, fitted, _, _ = condition(self.overlap, products, expected, self.ratio)
        kept = Sums(
            samples={"scores": scores, "pulls": products - scores @ self.overlap},
            totals={"fitted": fitted.sum()},
        )
        return kept, scores + noise if noise.size else scores

    def down(self, tile: Tile, weights: Array) -> Sums:
        return self.probe.down(tile, weights)


def first_probe(problem: Problem, ranks: Sequence[int]) -> Probe:
    """The starts of every rank, whose products the first read can bring."""
    loadings = np.vstack([start for rank in ranks for start in _starts(problem, rank)])
    count = 0 if problem.journal.apart("em").recall() else len(loadings)
    return Probe(problem.shape, loadings[:count], keep=count)


def solve(first: FirstRead, ranks: Sequence[int]) -> Solver[list[Fit]]:
    """Run EM at each rank. The ranks share their reads."""
    moments = first.moments()
    products = moments.centred(first.sums.samples["products"], first.probe)
    moments = moments.for_later_reads()
    del first
    starts = [_starts(moments.problem, rank) for rank in ranks]
    parts = np.split(products, np.cumsum([each[..., 0].size for each in starts])[:-1], axis=1)
    return (yield from together(list(map(partial(_best_run, moments), starts, parts))))


def _best_run(moments: CrossMoments, loadings: Array, products: Array) -> Solver[Fit]:
    problem, journal = moments.problem, moments.problem.journal.apart("em")
    if not loadings.size:
        return noise_only(moments)
    if saved := journal.recall():
        run, counts = Run.from_arrays(saved), saved["counts"]
    else:
        columns = np.split(products, len(loadings), axis=1)
        if isinstance(problem.init, str) and problem.init == "cp":
            fitted = yield from together([_least_squares(moments, each) for each in loadings])
            runs = [_begin(moments, *start) for start in fitted]
        else:
            runs = [_begin(moments, *start) for start in zip(loadings, columns, strict=True)]
        run, counts = runs[0], np.array([len(runs), 1])
        if len(runs) > 1:
            # Asked-for starts all run to the end, so that their agreement means something.
            trial = problem.max_iter if problem.n_starts else problem.anneal + TRIAL_ITERATIONS
            yield from together([_iterate(moments, r, k, trial) for k, r in enumerate(runs)])
            values, noise = np.array([[each.history[-1], each.noise_variance] for each in runs]).T
            run, counts[1] = (
                runs[values.argmax()],
                count_agreeing(moments.totals, problem, values, noise),
            )
    while not run.fit or not (run.fit.converged or len(run.history) >= problem.max_iter):
        journal.note(run.to_arrays() | {"counts": counts})
        yield from _step(moments, run, 0)
        journal.report(run.history[-1])
    fit = run.fit.reached([-np.inf, *run.history], run.fit.converged, *counts)
    return (yield from _released(moments, fit)) if problem.ridge else fit


def _released(moments: CrossMoments, fit: Fit) -> Solver[Fit]:
    """The fit at the same loadings without the ridge, from one more read."""
    problem, parameters = moments.problem, fit.parameters
    loadings = join([loading.T for loading in parameters.loadings])
    probe = Probe(problem.shape, loadings, keep=len(loadings))
    sums = yield from read(moments.request(probe))
    best, sketch = Candidates.at(loadings[None]), moments.sketch(probe, sums.cells["cross"])
    free = finish(moments.without_ridge, best, moments.centred(sums.samples["products"], probe))
    return free.with_story_of(replace(fit, ridge_cost=ridge_cost(problem, sketch, best)))


def _starts(problem: Problem, rank: int) -> Array:
    init, size = problem.init, problem.n_samples * problem.n_cells * rank
    is_random = isinstance(init, str) and init != "cp"
    count = problem.n_starts or (STARTS if is_random and size <= SMALL else 1)
    starts = random_starts(problem.shape, rank, count, problem.rng(Stream.EM_STARTS))
    if not isinstance(init, str):
        starts[0] = init
    return starts


def _least_squares(moments: CrossMoments, start: Array) -> Solver[tuple[Array, Array]]:
    """The loadings of a CP fit from a start, and their products with the data."""
    plain = replace(moments.problem, init=start, least_squares=True, journal=Journal())
    plain, ranks = replace(plain, n_starts=1, anneal=0, max_iter=500), [len(start)]
    first = yield from first_read(plain, row_sketch.first_probe(plain, ranks))
    (fit,) = yield from row_sketch.solve(first, ranks)
    factors = [loading.T for loading in fit.parameters.loadings]
    return join(factors), fit.scores @ hadamard([gram(factor) for factor in factors])


def _iterate(moments: CrossMoments, run: Run, index: int, until: int) -> Solver[None]:
    until = min(until, moments.problem.max_iter)
    while len(run.history) < until and not (run.fit and run.fit.converged):
        yield from _step(moments, run, index)


def _step(moments: CrossMoments, run: Run, index: int) -> Solver[None]:
    """One read, one E-step and one M-step."""
    problem = moments.problem
    n, iteration, rank = problem.n_samples, len(run.history), len(run.loadings)
    update = LoadingUpdate(run.loadings, problem.shape, ridge=problem.ridge)
    overlap, ratio = update.overlap(), run.covariance / run.noise_variance
    invertible = overlap + JITTER * np.eye(rank)
    if problem.covariance == "zero":  # The scores are YB, so EM could never move B.
        run.explained = np.linalg.solve(invertible, project(moments.fixed_rows, update.factors).T).T

    inputs, noise = problem.regression.basis @ run.explained, np.zeros(rank)
    if iteration < problem.anneal:
        variance = np.diag(run.covariance) + np.sum(run.explained**2, axis=0) / n
        noise = problem.rng(Stream.ANNEALING, index, iteration).standard_normal((n, rank))
        noise *= np.sqrt(variance * (1 - iteration / problem.anneal))
        inputs = np.hstack([inputs, noise])
    at_mean = project(moments.shift[None], update.factors)[0]
    step = _EStep(Probe(problem.shape, run.loadings), at_mean, overlap, ratio)
    sums = yield from read(moments.request(step, inputs))

    _, gain, log_det = shrink(overlap, ratio, ratio)
    left = moments.totals.squares - sums.totals["fitted"]
    value = float(log_density(moments.totals.n_values, left, n * log_det, run.noise_variance))
    least = tolerance(moments.totals, run.noise_variance, problem.tol)
    converged = iteration > problem.anneal and problem.tol > 0 and value - run.history[-1] < least
    if run.fit and iteration > problem.anneal and value < run.history[-1] - least:
        run.fit = replace(run.fit, converged=True)  # Only rounding can lower a step of EM.
        return
    run.history.append(value)
    run.fit = Fit(
        _parameters(run, moments),
        sums.samples["scores"],
        value,
        bool(converged),
        np.empty(0),
        score_covariance=run.covariance + run.noise_variance * np.linalg.inv(invertible),
        design_variance=problem.regression.variance(),
    )
    run.fit = with_pulls(run.fit, sums.samples["pulls"])

    scores, weighted = run.fit.scores + noise, sums.cells["cross"]
    for row, total in zip(weighted, scores.sum(axis=0), strict=True):
        row -= total * moments.shift
    _maximise(run, moments, update, scores, n * run.noise_variance * gain, weighted)


def _begin(moments: CrossMoments, loadings: Array, products: Array) -> Run:
    """The paper's start takes U = XW. Given loadings deserve their least-squares scores."""
    problem, scores = moments.problem, products
    overlap = LoadingUpdate(loadings, problem.shape).overlap()
    if not isinstance(problem.init, str) or problem.init == "cp":
        scores = np.linalg.solve(overlap + JITTER * np.eye(len(overlap)), products.T).T
    explained = problem.regression.basis.T @ scores
    variances = np.mean((scores - problem.regression.basis @ explained) ** 2, axis=0)
    noise_variance = _noise(moments, np.vdot(scores, 2 * products - scores @ overlap))
    return Run(
        loadings, explained, np.diag(variances) * (problem.covariance != "zero"), noise_variance
    )


def _maximise(
    run: Run,
    moments: CrossMoments,
    update: LoadingUpdate,
    scores: Array,
    spread: Array,
    weighted: Array,
) -> None:
    """The M-step, from the scores, their summed posterior covariance and ÛᵀX."""
    problem, last = moments.problem, len(moments.problem.shape) - 1
    moment = gram(scores.T) + spread
    target = update.sweep(range(last + 1), weighted, moment)
    fitted = 2 * np.vdot(target, update.factors[last]) - np.vdot(update.overlap(), moment)
    run.noise_variance = _noise(moments, fitted)

    explained = problem.regression.basis.T @ scores
    covariance = (
        gram((scores - problem.regression.basis @ explained).T) + spread
    ) / problem.n_samples
    if problem.covariance != "full":
        covariance = np.diag(np.diag(covariance)) * (problem.covariance != "zero")
    size = hadamard([np.linalg.norm(factor, axis=1) for factor in update.factors])
    run.loadings = join([unit(factor) for factor in update.factors])
    run.explained, run.covariance = explained * size, covariance * np.outer(size, size)


def _noise(moments: CrossMoments, fitted: float | np.floating) -> float:
    squares = moments.totals.squares
    return max(squares - float(fitted), NOISE_FLOOR * squares) / moments.totals.n_values


def _parameters(run: Run, moments: CrossMoments) -> Parameters:
    regression = moments.problem.regression
    return Parameters(
        tuple(factor.T.copy() for factor in split(run.loadings, moments.problem.shape)),
        regression.to_coefficients @ run.explained,
        run.covariance,
        run.noise_variance,
        moments.mean,
        regression.mean,
    )
