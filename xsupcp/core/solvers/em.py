"""The paper's EM algorithm, step for step, with one read per iteration."""

from dataclasses import dataclass, field, replace

import numpy as np

from xsupcp.core.finish import noise_only
from xsupcp.core.likelihood import NOISE_FLOOR, RIDGE, condition, log_density, shrink, tolerance
from xsupcp.core.passes import Arrays, Reduction, Solver, Sums, Tile, read, together
from xsupcp.core.probe import Probe
from xsupcp.core.reads.first import Survey, take_survey
from xsupcp.core.results import Array, Fit, Parameters
from xsupcp.core.solvers.complete import solve
from xsupcp.core.starts import random_starts
from xsupcp.core.task import Journal, Stream, Task
from xsupcp.core.tensor import gram, hadamard, join, project, split, unit
from xsupcp.core.updates import LoadingUpdate

# On a small problem, several starts run for a while, and the best goes on alone.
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
        kept = Sums(samples={"scores": scores}, totals={"fitted": fitted.sum()})
        return kept, scores + noise if noise.size else scores

    def down(self, tile: Tile, weights: Array) -> Sums:
        return self.probe.down(tile, weights)


def solve_em(task: Task, rank: int) -> Solver[Fit]:
    """Run EM from each start, and return the best."""
    settings, journal = task.settings, task.journal.apart("em")
    saved, loadings = journal.recall(), np.empty((0, rank, sum(task.shape)))
    if rank and not saved:
        loadings = yield from _starts(task, rank)
    probe = Probe(task.shape, loadings.reshape(-1, sum(task.shape)), keep=len(loadings) * rank)
    survey, sums = yield from take_survey(task, probe)
    if rank == 0:
        return noise_only(survey)
    if saved:
        run, counts = Run.from_arrays(saved), saved["counts"]
    else:
        products = np.split(survey.centred(sums.samples["products"], probe), len(loadings), axis=1)
        runs = [_begin(survey, *start) for start in zip(loadings, products, strict=True)]
        run, counts = runs[0], np.array([len(runs), 1])
        if len(runs) > 1:
            # Asked-for starts all run to the end, so that their agreement means something.
            trial = settings.max_iter if settings.n_starts else settings.anneal + TRIAL_ITERATIONS
            yield from together([_iterate(survey, r, index, trial) for index, r in enumerate(runs)])
            values = np.array([each.history[-1] for each in runs])
            run, counts[1] = runs[values.argmax()], (values > values.max() - 0.05).sum()
    del probe, sums
    while not run.fit or not (run.fit.converged or len(run.history) >= settings.max_iter):
        journal.note(run.to_arrays() | {"counts": counts})
        yield from _step(survey, run, 0)
        journal.report(run.history[-1])
    return run.fit.reached([-np.inf, *run.history], run.fit.converged, *counts)


def _starts(task: Task, rank: int) -> Solver[Array]:
    init, count = task.settings.init, task.settings.n_starts
    is_random = isinstance(init, str) and init != "cp"
    if count is None:
        count = STARTS if is_random and task.n_samples * task.n_cells * rank <= SMALL else 1
    starts = random_starts(task.shape, rank, count, task.settings.rng(Stream.EM_STARTS))
    if not isinstance(init, str):
        starts[0] = init
    elif init == "cp":
        plain = replace(task.settings, least_squares=True, n_starts=1, anneal=0, max_iter=500)
        tasks = [replace(task, settings=replace(plain, init=s), journal=Journal()) for s in starts]
        fits = yield from together([solve(each, rank) for each in tasks])
        starts = np.array([join([v.T for v in fit.parameters.loadings]) for fit in fits])
    return starts


def _iterate(survey: Survey, run: Run, index: int, until: int) -> Solver[None]:
    until = min(until, survey.task.settings.max_iter)
    while len(run.history) < until and not (run.fit and run.fit.converged):
        yield from _step(survey, run, index)


def _step(survey: Survey, run: Run, index: int) -> Solver[None]:
    """One read, one E-step and one M-step."""
    task, settings = survey.task, survey.task.settings
    n, iteration, rank = task.n_samples, len(run.history), len(run.loadings)
    update = LoadingUpdate(run.loadings, task.shape)
    overlap, ratio = update.overlap(), run.covariance / run.noise_variance
    ridged = overlap + RIDGE * np.eye(rank)
    if task.covariance == "zero":  # The scores are YB, so EM could never move B.
        run.explained = np.linalg.solve(ridged, project(survey.fixed_rows, update.factors).T).T

    inputs, noise = task.regression.basis @ run.explained, np.zeros(rank)
    if iteration < settings.anneal:
        variance = np.diag(run.covariance) + np.sum(run.explained**2, axis=0) / n
        noise = settings.rng(Stream.ANNEALING, index, iteration).standard_normal((n, rank))
        noise *= np.sqrt(variance * (1 - iteration / settings.anneal))
        inputs = np.hstack([inputs, noise])
    at_mean = project(survey.shift[None], update.factors)[0]
    step = _EStep(Probe(task.shape, run.loadings), at_mean, overlap, ratio)
    sums = yield from read(survey.request(step, inputs))

    _, gain, log_det = shrink(overlap, ratio, ratio)
    left = survey.totals.squares - sums.totals["fitted"]
    value = float(log_density(survey.totals.n_values, left, n * log_det, run.noise_variance))
    least = tolerance(survey.totals, run.noise_variance, settings.tol)
    converged = iteration > settings.anneal and settings.tol > 0 and value - run.history[-1] < least
    run.history.append(value)
    run.fit = Fit(
        _parameters(run, survey),
        sums.samples["scores"],
        value,
        bool(converged),
        np.empty(0),
        score_covariance=run.covariance + run.noise_variance * np.linalg.inv(ridged),
        design_variance=task.regression.variance(),
    )

    scores, weighted = run.fit.scores + noise, sums.cells["cross"]
    for row, total in zip(weighted, scores.sum(axis=0), strict=True):
        row -= total * survey.shift
    _maximise(run, survey, update, scores, n * run.noise_variance * gain, weighted)


def _begin(survey: Survey, loadings: Array, products: Array) -> Run:
    """The paper's start takes U = XW. Given loadings deserve their least-squares scores."""
    task, scores = survey.task, products
    overlap = LoadingUpdate(loadings, task.shape).overlap()
    if not isinstance(task.settings.init, str) or task.settings.init == "cp":
        scores = np.linalg.solve(overlap + RIDGE * np.eye(len(overlap)), products.T).T
    explained = task.regression.basis.T @ scores
    variances = np.mean((scores - task.regression.basis @ explained) ** 2, axis=0)
    noise_variance = _noise(survey, np.vdot(scores, 2 * products - scores @ overlap))
    return Run(
        loadings, explained, np.diag(variances) * (task.covariance != "zero"), noise_variance
    )


def _maximise(
    run: Run, survey: Survey, update: LoadingUpdate, scores: Array, spread: Array, weighted: Array
) -> None:
    """The M-step, from the scores, their summed posterior covariance and ÛᵀX."""
    task, last = survey.task, len(survey.task.shape) - 1
    moment = gram(scores.T) + spread
    target = update.sweep(range(last + 1), weighted, moment)
    fitted = 2 * np.vdot(target, update.factors[last]) - np.vdot(update.overlap(), moment)
    run.noise_variance = _noise(survey, fitted)

    explained = task.regression.basis.T @ scores
    covariance = (gram((scores - task.regression.basis @ explained).T) + spread) / task.n_samples
    if task.covariance != "full":
        covariance = np.diag(np.diag(covariance)) * (task.covariance != "zero")
    size = hadamard([np.linalg.norm(factor, axis=1) for factor in update.factors])
    run.loadings = join([unit(factor) for factor in update.factors])
    run.explained, run.covariance = explained * size, covariance * np.outer(size, size)


def _noise(survey: Survey, fitted: float | np.floating) -> float:
    squares = survey.totals.squares
    return max(squares - float(fitted), NOISE_FLOOR * squares) / survey.totals.n_values


def _parameters(run: Run, survey: Survey) -> Parameters:
    regression = survey.task.regression
    return Parameters(
        tuple(factor.T.copy() for factor in split(run.loadings, survey.task.shape)),
        regression.to_coefficients @ run.explained,
        run.covariance,
        run.noise_variance,
        survey.mean,
        regression.mean,
    )
