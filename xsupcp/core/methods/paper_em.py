"""The paper's EM algorithm, step for step, with one read per iteration.

It takes complete data without constraints. Other calls with method="em" go to `imputed_sketch/`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xsupcp.core.algebra.likelihood import (
    NOISE_FLOOR,
    condition,
    inverse_of,
    least_squares,
    log_density,
    shrink,
    tolerance,
)
from xsupcp.core.algebra.tensor import gram, hadamard, join, project, random_starts, unit
from xsupcp.core.algebra.updates import LoadingUpdate
from xsupcp.core.fitting.auto_ridge import ridge_cost
from xsupcp.core.fitting.finish import finish, new_fit, noise_only, parameters_at
from xsupcp.core.fitting.loop import End, Here, Proposal, Stop, maximize, saved_state
from xsupcp.core.fitting.state import NOTHING, State
from xsupcp.core.methods import row_sketch
from xsupcp.core.problem import Journal, Problem, Stream
from xsupcp.core.reads.e_step import Point
from xsupcp.core.reads.first import CrossMoments, FirstRead, first_read
from xsupcp.core.reads.products import Probe
from xsupcp.core.reads.protocol import Reduction, Solver, Sums, Tile, read, together
from xsupcp.core.results import Array, Arrays, Fit
from xsupcp.core.search.ascent import Candidates
from xsupcp.core.search.multistart import count_agreeing

ENTRY = "em"  # its name in a checkpoint
# Up to this many values times components, an iteration takes milliseconds.
SMALL = 1e7
# Such data gets this many random starts, since one alone can end at a poor maximum.
STARTS = 4
# They run for this many iterations, and then only the best goes on, which spares most of the work.
TRIAL_ITERATIONS = 25
# The most iterations of the least-squares fit for init="cp", which is only a start.
_CP_ITERATIONS = 500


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


class PaperEM:
    """An evaluation is the E-step. It also takes the M-step, so that its sums need not be kept."""

    def __init__(self, moments: CrossMoments, journal: Journal, index: int = 0) -> None:
        self.moments, self.problem, self.journal = moments, moments.problem, journal
        self._index = index  # of the start, which has its own noise for annealing

    def evaluate(self, state: State) -> Solver[Here]:
        moments, problem = self.moments, self.problem
        point, variance = state.point, state.noise_variance
        n, rank = problem.n_samples, len(point.loadings)
        update = LoadingUpdate(point.loadings, problem.shape, ridge=problem.ridge)
        overlap = update.overlap()
        inverse = inverse_of(overlap)
        if problem.covariance == "zero":  # The scores are YB, so EM could never move B.
            point = point._replace(explained=project(moments.fixed_rows, update.factors) @ inverse)

        inputs, shake = problem.regression.basis @ point.explained, np.zeros(rank)
        if state.n_steps < problem.anneal:
            spread = variance * np.diag(point.ratio) + np.sum(point.explained**2, axis=0) / n
            rng = problem.rng(Stream.ANNEALING, self._index, state.n_steps)
            shake = rng.standard_normal((n, rank))
            shake *= np.sqrt(spread * (1 - state.n_steps / problem.anneal))
            inputs = np.hstack([inputs, shake])
        at_mean = project(moments.shift[None], update.factors)[0]
        step = _EStep(Probe(problem.shape, point.loadings), at_mean, overlap, point.ratio)
        sums = yield from read(moments.request(step, inputs))

        _, posterior, log_det = shrink(overlap, point.ratio, point.ratio)
        left = moments.totals.squares - sums.totals["fitted"]
        value = float(log_density(moments.totals.n_values, left, n * log_det, variance))
        fit = new_fit(
            problem,
            parameters_at(problem, point._replace(mean=moments.mean), variance),
            sums.samples["scores"],
            value,
            score_covariance=variance * (point.ratio + inverse),
            pulls=sums.samples["pulls"],
        )
        scores, weighted = fit.scores + shake, sums.cells["cross"]
        for row, total in zip(weighted, scores.sum(axis=0), strict=True):
            row -= total * moments.shift
        after = _m_step(moments, update, scores, n * variance * posterior, weighted)
        return Here(state, value, (fit, after))

    def propose(self, here: Here) -> Proposal:
        state, problem, after = here.state, self.problem, here.found[1]
        trial = replace(state, point=after.point, noise_variance=after.noise_variance)
        least = float(tolerance(self.moments.totals, state.noise_variance, problem.tol))
        if state.n_steps <= problem.anneal:  # Noise in the scores may lower the likelihood.
            return Proposal(np.inf, least, [trial], slack=np.inf)
        is_settled = problem.tol > 0 and state.n_steps > problem.anneal + 1
        return Proposal(state.last_gain if is_settled else np.inf, least, [trial], slack=least)


def first_probe(problem: Problem, ranks: Sequence[int]) -> Probe:
    """The starts of every rank, whose products the first read can bring."""
    loadings = np.vstack([start for rank in ranks for start in _starts(problem, rank)])
    return Probe(problem.shape, loadings, keep=len(loadings))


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
    problem = moments.problem
    if not loadings.size:
        return noise_only(moments)
    method = PaperEM(moments, problem.journal.entry(ENTRY))
    if (saved := saved_state(method.journal)) is None:
        end = yield from _best_start(moments, loadings, products)
    else:  # An old checkpoint may have only the loadings.
        end = saved if saved.noise_variance else _begin(moments, loadings[0], products, True)
    if isinstance(end, State):
        end = yield from maximize(method, end, problem.max_iter)
    fit = end.with_convergence(end.here.found[0])
    return (yield from _refit_without_ridge(moments, fit)) if problem.ridge else fit


def _best_start(moments: CrossMoments, loadings: Array, products: Array) -> Solver[State | End]:
    """The state from which to go on, or the end of the best start if it has finished."""
    problem = moments.problem
    starts = list(zip(loadings, np.split(products, len(loadings), axis=1), strict=True))
    if isinstance(problem.init, str) and problem.init == "cp":
        starts = yield from together([_cp_start(moments, each) for each in loadings])
    is_fitted = not isinstance(problem.init, str) or problem.init == "cp"
    states = [_begin(moments, *start, is_fitted) for start in starts]
    if len(states) == 1:
        return states[0]
    # Asked-for starts all run to the end, so that their agreement means something.
    most = problem.max_iter if problem.n_starts else problem.anneal + TRIAL_ITERATIONS
    most = min(most, problem.max_iter)
    ends = yield from together(
        [maximize(PaperEM(moments, Journal(), k), state, most) for k, state in enumerate(states)]
    )
    values = np.array([end.here.objective for end in ends])
    noise = np.array([end.here.state.noise_variance for end in ends])
    n_agreeing, best = count_agreeing(moments.totals, problem, values, noise), ends[values.argmax()]
    if best.stop is Stop.EXHAUSTED and most < problem.max_iter:
        (trial,) = best.proposal.trials
        return replace(trial, n_starts=len(ends), n_agreeing=n_agreeing)
    state = replace(best.here.state, n_starts=len(ends), n_agreeing=n_agreeing)
    return best._replace(here=best.here._replace(state=state))


def _refit_without_ridge(moments: CrossMoments, fit: Fit) -> Solver[Fit]:
    """The fit at the same loadings without the ridge, from one more read."""
    problem, loadings = moments.problem, join(fit.parameters.factors)
    probe = Probe(problem.shape, loadings, keep=len(loadings))
    sums = yield from read(moments.request(probe))
    best, sketch = Candidates.at(loadings[None]), moments.sketch(probe, sums.cells["cross"])
    free = finish(moments.without_ridge, best, moments.centred(sums.samples["products"], probe))
    return free.with_convergence_of(replace(fit, ridge_cost=ridge_cost(problem, sketch, best)))


def _starts(problem: Problem, rank: int) -> Array:
    if saved := saved_state(problem.journal.entry(ENTRY)):
        return saved.point.loadings[None]
    init, size = problem.init, problem.n_samples * problem.n_cells * rank
    is_random = isinstance(init, str) and init != "cp"
    count = problem.n_starts or (STARTS if is_random and size <= SMALL else 1)
    starts = random_starts(problem.shape, rank, count, problem.rng(Stream.EM_STARTS))
    if not isinstance(init, str):
        starts[0] = init
    return starts


def _cp_start(moments: CrossMoments, start: Array) -> Solver[tuple[Array, Array]]:
    """The loadings of a CP fit from a start, and their products with the data."""
    plain = replace(moments.problem, init=start, least_squares=True, journal=Journal())
    plain, ranks = replace(plain, n_starts=1, anneal=0, max_iter=_CP_ITERATIONS), [len(start)]
    first = yield from first_read(plain, row_sketch.first_probe(plain, ranks))
    (fit,) = yield from row_sketch.solve(first, ranks)
    factors = fit.parameters.factors
    return join(factors), fit.scores @ hadamard([gram(factor) for factor in factors])


def _begin(moments: CrossMoments, loadings: Array, products: Array, is_fitted: bool) -> State:
    """The paper's start takes U = XW. Fitted loadings deserve their least-squares scores."""
    problem, scores = moments.problem, products
    overlap = LoadingUpdate(loadings, problem.shape).overlap()
    if is_fitted:
        scores = least_squares(overlap, products.T).T
    explained = problem.regression.basis.T @ scores
    variances = np.mean((scores - problem.regression.basis @ explained) ** 2, axis=0)
    noise = _noise(moments, np.vdot(scores, 2 * products - scores @ overlap))
    ratio = np.diag(variances / noise) * (problem.covariance != "zero")
    return State(Point(loadings, NOTHING, explained, ratio), noise)


def _m_step(
    moments: CrossMoments, update: LoadingUpdate, scores: Array, spread: Array, weighted: Array
) -> State:
    """From the scores, their summed posterior covariance and ÛᵀX."""
    problem, last = moments.problem, len(moments.problem.shape) - 1
    moment = gram(scores.T) + spread
    target = update.sweep(range(last + 1), weighted, moment)
    fitted = 2 * np.vdot(target, update.factors[last]) - np.vdot(update.overlap(), moment)
    noise = _noise(moments, fitted)

    explained = problem.regression.basis.T @ scores
    deviations = scores - problem.regression.basis @ explained
    covariance = (gram(deviations.T) + spread) / problem.n_samples
    if problem.covariance != "full":
        covariance = np.diag(np.diag(covariance)) * (problem.covariance != "zero")
    size = hadamard([np.linalg.norm(factor, axis=1) for factor in update.factors])
    loadings = join([unit(factor) for factor in update.factors])
    ratio = covariance * np.outer(size, size) / noise
    return State(Point(loadings, NOTHING, explained * size, ratio), noise)


def _noise(moments: CrossMoments, fitted: float | np.floating) -> float:
    squares = moments.totals.squares
    return max(squares - float(fitted), NOISE_FLOOR * squares) / moments.totals.n_values
