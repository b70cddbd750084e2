"""The method for a continuous mode: climbs from several starts, between choices of smoothness."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.kriging import fit_persistence
from xsupcp.core.algebra.likelihood import EPSILON, RATIO_FLOOR
from xsupcp.core.algebra.rescaling import rescaled
from xsupcp.core.algebra.ridge import cancels
from xsupcp.core.algebra.sketch import Totals
from xsupcp.core.algebra.tensor import TINY, join, khatri_rao, split
from xsupcp.core.fitting.auto_ridge import FREE_ITERATIONS, Cancels, ridge_for
from xsupcp.core.fitting.constants import Constants
from xsupcp.core.fitting.finish import new_fit
from xsupcp.core.fitting.intercept import as_covariate, intercept_apart, with_intercept
from xsupcp.core.fitting.loop import Here, Proposal, maximize_in_memory
from xsupcp.core.fitting.state import State
from xsupcp.core.methods.splines.smoothing import choose, to_strength
from xsupcp.core.methods.splines.starts import given_strengths, starts, without_components
from xsupcp.core.methods.splines.steps import Pass
from xsupcp.core.methods.splines.study import Curves, Strengths, VisitData
from xsupcp.core.problem import Journal, Problem
from xsupcp.core.reads.protocol import Solver
from xsupcp.core.results import Array, Continuous, Fit, Parameters
from xsupcp.core.search.multistart import LOOSENESS, MARGIN
from xsupcp.core.search.structure import is_above_noise

# This many iterations give the choice of strengths something to judge.
FIRST_ITERATIONS = 4
# This many tell the starts apart. A quick fit takes half.
TRIAL_ITERATIONS = 12
# This many bring a start near enough to its maximum to compare it with the others.
ITERATIONS = 150
# There are no reads to limit, so a quick fit ends after this many iterations.
QUICK_ITERATIONS = 40
# Or at this tolerance, which is enough to compare its model with others.
QUICK_TOLERANCE = 1e-5


class Climb(NamedTuple):
    """Where a climb stopped."""

    now: Pass
    history: Array
    converged: bool


class SplineEM:
    """EM with a momentum that grows while the objective rises. The visits are in memory."""

    journal = Journal()

    def __init__(self, study: VisitData, point: Curves, strengths: Strengths, tol: float) -> None:
        self._study, self._strengths, self._tol = study, strengths, tol
        self._plain = point  # the last step of EM, without momentum
        self._n_rising = 0  # steps since momentum last failed

    def evaluate(self, state: State) -> Solver[Here]:
        yield from ()
        now = Pass(self._study, state.point, self._strengths)
        return Here(state, now.value, now)

    def propose(self, here: Here) -> Proposal:
        study, now = self._study, here.found
        if study.problem.on_iteration is not None:
            study.problem.on_iteration()
        rounding = 16 * EPSILON * now.found.sums["squares"].sum() / now.point.variance
        # Gains must be small and shrinking: under momentum they start small and grow.
        gains = np.diff(here.state.history[-3:])
        gain = gains.sum() if len(gains) == 2 and gains[1] <= gains[0] else np.inf
        return Proposal(gain, max(self._tol * study.counts.sum(), rounding), self._trials(here))

    def _trials(self, here: Here) -> Iterator[State]:
        last, self._plain, run = self._plain, here.found.next(), self._n_rising
        if run:
            self._n_rising += 1
            bold = _beyond(self._study, last, self._plain, self._strengths, run)
            yield replace(here.state, point=bold)
        self._n_rising = int(self._study.problem.method != "em")
        yield replace(here.state, point=self._plain)


def fit(problem: Problem, rank: int) -> Fit:
    """Maximise the penalised likelihood of the problem's visits."""
    if problem.has_intercept:
        return intercept_apart(fit(with_intercept(problem), rank), problem)
    noise, visits = problem.noise, problem.visits
    if noise and visits and (constants := Constants.of_visits(problem, noise, visits)):
        return constants.around_visits(fit(constants.left_out(), rank), visits)
    study = VisitData.of(problem)
    # A constant cannot soar, so there is always a fit.
    tries = (_search(study.on(each), rank) for each in study.visits.splines.ever_stiffer())
    return next(found for found in tries if found is not None)


def _search(study: VisitData, rank: int) -> Fit | None:
    """The best of several starts, or None if its curves soar."""
    problem = study.problem
    tol = problem.tol if problem.effort.finishes else max(problem.tol, QUICK_TOLERANCE)
    loose = max(LOOSENESS * tol, MARGIN / 50 / study.counts.sum())
    start = climb(study, *without_components(study), FIRST_ITERATIONS, 0.0).now
    points = starts(study, start, rank) if rank else [start.point]
    strengths = choose(Pass(study, points[0], start.strengths))
    strengths = choose(climb(study, points[0], strengths, FIRST_ITERATIONS, loose).now)

    if problem.effort.finishes:
        most = min(problem.max_iter, ITERATIONS)
        ends = [climb(study, point, strengths, TRIAL_ITERATIONS, loose) for point in points]
        strengths = choose(_best(ends).now)
        ends = [climb(study, end.now.point, strengths, most, loose) for end in ends]
        stages = [(most, loose), (problem.max_iter, tol)]
    else:
        ends = [climb(study, point, strengths, TRIAL_ITERATIONS // 2, loose) for point in points]
        stages = [(min(problem.max_iter, QUICK_ITERATIONS), tol)]
    best, values = _best(ends), np.array([end.now.value for end in ends])
    n_agreeing = np.sum(values > values.max() - max(MARGIN, 10 * loose * study.counts.sum()))
    for stage in stages:
        best = climb(study, best.now.point, choose(best.now), *stage)
        if best.now.soars():
            return None
        _watch(problem, best)

    end = released(best, tol)
    if end is not best:  # A mean in the scores can hide that they cancel.
        _watch(problem, end)
    found = to_fit(end, len(points), n_agreeing)
    if not problem.effort.finishes:
        return found
    return replace(found, ridge_cost=_ridge_cost(best, end), persistence=_persistence(end.now))


def _persistence(now: Pass) -> Array:
    """How the residuals carry over between a sample's visits."""
    study, visits = now.study, now.study.visits
    axis = study.problem.constraints[visits.mode].axes[0]
    times = (axis[visits.positions] - axis.min()) / np.ptp(axis)
    weights = now.weights * now.found.sums["tau"][study.samples, None]
    return np.array(fit_persistence(study.samples, times, now.misses(), weights))


def released(end: Climb, tol: float) -> Climb:
    """The same curves and loadings, with all else fitted again if a penalty has biased it.

    A ridge shrinks the scores. The penalty of a curved mean pushes part of that into the scores.
    """
    study, now = end.now.study, end.now.rest()
    if not (study.problem.ridge or (study.problem.effort.finishes and now.is_off_centre())):
        return end
    study = replace(study, problem=study.problem.at_held_loadings)
    most = Problem.max_iter if study.problem.effort.finishes else QUICK_ITERATIONS
    return end._replace(now=climb(study, now.point, now.strengths, most, tol).now)


def _watch(problem: Problem, end: Climb) -> None:
    """Raise `Cancels` if a fit without a ridge cancels, and its residual is not white."""
    now, study = end.now, end.now.study
    if not (problem.is_watched and cancels(to_fit(end))):
        return
    left, n_values = now.residuals(), study.counts.sum()
    totals = Totals(len(left), n_values, now.found.sums["squares"].sum(), 0)
    n_fitted = now.point.curves.size + now.point.loadings.size
    if is_above_noise(np.linalg.norm(left, 2) ** 2, totals, now.point.variance, n_fitted):
        raise Cancels(ridge_for(now.unexplained()))


def _ridge_cost(end: Climb, held: Climb) -> float:
    """The share of the variance that a short climb without the ridge gains."""
    study, now = end.now.study, end.now
    if not study.problem.ridge:
        return 0.0
    study = replace(study, problem=replace(study.problem, ridge=0.0))
    free = climb(study, now.point, now.strengths, FREE_ITERATIONS, study.problem.tol)
    return max(held.now.unexplained() - free.now.unexplained(), 0.0)


def climb(study: VisitData, point: Curves, strengths: Strengths, most: int, tol: float) -> Climb:
    """At most so many iterations from a point."""
    end = maximize_in_memory(SplineEM(study, point, strengths, tol), State(point), most + 1)
    return Climb(end.here.found.rest(), end.here.state.history, end.converged)


def _beyond(
    study: VisitData, last: Curves, point: Curves, strengths: Strengths, run: int
) -> Curves:
    """Further along the step from `last`, within the constraints. Variances take no momentum."""
    curves, loadings, mean, explained = (
        new + run / (run + 3) * (new - old) for new, old in zip(point[:4], last, strict=False)
    )
    if study.problem.constraints[study.visits.mode].nonnegative:
        curves = study.visits.splines.nonnegative(curves)
        curves = np.where(curves.any(axis=1, keepdims=True), curves, point.curves)
    loadings = strengths.others.restrain(loadings, point.loadings)
    leap = point._replace(curves=curves, loadings=loadings, mean=mean, explained=explained)
    return study.normalised(leap)


def to_fit(end: Climb, n_starts: int = 1, n_agreeing: int = 1) -> Fit:
    """In the whitened units of every other solver."""
    study, point, found = end.now.study, end.now.point, end.now.found
    problem, visits, scores = study.problem, study.visits, found.scores
    mean, regression = point.mean, problem.regression
    if problem.least_squares and problem.center:
        mean = mean + end.now.as_mean(scores.mean(axis=0))
        scores = scores - scores.mean(axis=0)
    loadings = [each.T for each in split(point.loadings, study.shape)]
    sign = loadings.pop()[0] if not visits.others else 1
    loadings.insert(visits.mode, visits.splines.basis @ point.curves.T * sign)
    is_varied = np.abs(point.covariance) > 2 * RATIO_FLOOR * point.variance
    parameters = Parameters(
        tuple(loadings),
        regression.to_coefficients @ point.explained,
        point.covariance * is_varied,
        point.variance,
        visits.by_cell(visits.splines.basis @ mean),
        regression.mean,
        problem.nonnegative_scores,
    )
    frame = study.variances.frame(point.shares)
    assert frame.noise is not None
    factors = list(frame.factors)
    factors[visits.mode] = 1 / frame.noise.deviations[visits.mode]
    parameters, growth = rescaled(parameters, factors)
    if problem.noise is not None:
        parameters = replace(parameters, noise=replace(frame.noise, freedom=point.freedom))
    seen = study.seen
    mask = visits.by_cell(np.tile(seen, (visits.shape[visits.mode], 1))).astype(float)

    covariance = np.linalg.pinv(found.precision.mean(axis=0), hermitian=True)
    weights = np.tensordot(found.precision, covariance) + TINY
    strengths = list(end.now.strengths.others.strengths[: len(visits.others)])
    strengths.insert(visits.mode, [end.now.strengths.curves / to_strength(study), 0])
    result = new_fit(
        problem,
        parameters,
        scores * growth,
        found.log_likelihood,
        None if seen.all() else mask,
        point.variance * covariance * np.outer(growth, growth),
        weights=weights,
        pulls=found.pull / growth,
    )
    return replace(
        result,
        converged=end.converged,
        history=end.history[min(1, len(end.history) - 1) :],
        n_starts=n_starts,
        n_agreeing=int(n_agreeing),
        strengths=np.array(strengths) if len(growth) else None,
        collapsed=study.variances.collapsed(point.shares),
        sample_variances=None if point.freedom is None else 1 / found.sums["tau"],
        continuous=Continuous(visits.mode, visits.splines.ties.shape[1], len(visits.positions)),
        unexplained=end.now.unexplained(),
    )


def pass_at(problem: Problem, parameters: Parameters) -> Pass:
    """The pass of a problem's visits at a model of others, whose variances along modes it holds."""
    if parameters.intercept is not None:
        problem, parameters = with_intercept(problem), as_covariate(parameters, problem)
    study = VisitData.of(problem)
    visits, factors = study.visits, [np.ones(size) for size in problem.shape]
    if parameters.noise is not None:
        ours, theirs = study.variances.base.deviations, parameters.noise.deviations
        factors = list(map(np.divide, theirs, ours))
        factors[visits.mode] = theirs[visits.mode]
    parameters = rescaled(parameters, factors)[0]
    level = parameters.effects(problem.regression.mean)
    loadings = parameters.factors
    along = loadings.pop(visits.mode).T
    study = study.on(splines := visits.splines.stiffest_for(along))
    curves = splines.loading_coefficients(along).T
    if problem.constraints[visits.mode].nonnegative:
        curves = splines.nonnegative(curves)
    mean = visits.splines.coefficients(visits.by_position(np.nan_to_num(parameters.mean)))
    others = loadings or [np.ones((len(curves), 1))]
    mean += (curves.T * level) @ khatri_rao(others)
    floor = RATIO_FLOOR * parameters.noise_variance * (problem.covariance != "zero")
    point = Curves(
        curves,
        join(others),
        mean,
        problem.regression.basis.T @ parameters.effects(problem.design),
        parameters.factor_covariance + floor * np.eye(len(curves)),
        parameters.noise_variance,
        np.empty(0),
        None if parameters.noise is None else parameters.noise.freedom,
    )
    return Pass(study, point, given_strengths(study))


def strengths_behind(now: Pass, tol: float) -> Strengths:
    """The strengths that a model was fitted with, from the `pass_at` its own visits.

    It does not record that of the mean, nor whether `released` took part of the mean back from the
    scores. So both cases are tried, and the one whose maximum has the model's curves is kept.
    """
    study, usual = now.study, choose(now)
    if not study.problem.center:
        return usual
    held = Pass(replace(study, problem=study.problem.at_held_loadings), now.point, usual)

    def drift(strengths: Strengths) -> float:
        end = climb(study, now.point, strengths, ITERATIONS, tol)
        return float(np.linalg.norm(end.now.point.curves - now.point.curves))

    return min(usual, usual._replace(mean=choose(held).mean), key=drift)


def _best(ends: list[Climb]) -> Climb:
    return max(ends, key=lambda end: end.now.value)
