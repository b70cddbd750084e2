"""From starts to a fit: the climb, between choices of the strengths."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.likelihood import EPSILON, RATIO_FLOOR
from xsupcp.core.algebra.rescaling import rescaled
from xsupcp.core.algebra.ridge import cancels
from xsupcp.core.algebra.score_residuals import with_pulls
from xsupcp.core.algebra.sketch import Totals
from xsupcp.core.algebra.tensor import TINY, join, khatri_rao, split
from xsupcp.core.fitting.auto_ridge import FREE_ITERATIONS, Cancels, ridge_for
from xsupcp.core.fitting.constants import Constants
from xsupcp.core.fitting.finish import blanked
from xsupcp.core.fitting.intercept import as_covariate, intercept_apart, with_intercept
from xsupcp.core.methods.splines.smoothing import choose, to_strength
from xsupcp.core.methods.splines.starts import given_strengths, starts, without_components
from xsupcp.core.methods.splines.steps import Pass
from xsupcp.core.methods.splines.study import Curves, Strengths, Study
from xsupcp.core.problem import Problem
from xsupcp.core.results import Continuous, Fit, Parameters
from xsupcp.core.search.multistart import LOOSENESS, MARGIN
from xsupcp.core.search.structure import is_above_noise

# Enough to give the strengths something to judge, to tell starts apart, and to compare maxima.
FIRST_ITERATIONS, TRIAL_ITERATIONS, ITERATIONS = 4, 12, 150
# Quick fits only rank or compare their models.
QUICK_ITERATIONS, QUICK_TOLERANCE = 40, 1e-5


class End(NamedTuple):
    """Where a climb stopped."""

    now: Pass
    history: list[float]
    converged: bool


def fit(problem: Problem, rank: int) -> Fit:
    """Maximise the penalised likelihood of the problem's visits."""
    if problem.nonnegative_scores and problem.center:
        return intercept_apart(fit(with_intercept(problem), rank), problem)
    noise, visits = problem.noise, problem.visits
    if noise and visits and (constants := Constants.of_visits(problem, noise, visits)):
        return constants.around_visits(fit(constants.left_out(), rank), visits)
    study = Study.of(problem)
    tol = max(problem.tol, QUICK_TOLERANCE) if problem.quick else problem.tol
    loose = max(LOOSENESS * tol, MARGIN / 50 / study.counts.sum())
    most = min(problem.max_iter, QUICK_ITERATIONS if problem.quick else ITERATIONS)
    trial = TRIAL_ITERATIONS // (1 + problem.quick)
    start = climb(study, *without_components(study), FIRST_ITERATIONS, 0.0).now
    points = starts(study, start, rank) if rank else [start.point]

    strengths = choose(Pass(study, points[0], start.strengths))
    strengths = choose(climb(study, points[0], strengths, FIRST_ITERATIONS, loose).now)
    ends = [climb(study, point, strengths, trial, loose) for point in points]
    if problem.quick:
        ends = [_best(ends)]
    else:
        strengths = choose(_best(ends).now)
        ends = [climb(study, end.now.point, strengths, most, loose) for end in ends]
    best, values = _best(ends), np.array([end.now.value for end in ends])
    n_agreeing = np.sum(values > values.max() - max(MARGIN, 10 * loose * study.counts.sum()))
    if not problem.quick:
        best = climb(study, best.now.point, choose(best.now), most, loose)
        _watch(best)
    most = most if problem.quick else problem.max_iter
    best = climb(study, best.now.point, choose(best.now), most, tol)
    _watch(best)
    found = to_fit(released(best, tol), len(points), n_agreeing)
    return replace(found, ridge_cost=_ridge_cost(best, found))


def released(end: End, tol: float) -> End:
    """The same curves and loadings, with all else fitted again without any ridge."""
    study, now = end.now.study, end.now
    if not study.problem.ridge:
        return end
    study = replace(study, problem=study.problem.without_ridge)
    most = QUICK_ITERATIONS if study.problem.quick else Problem.max_iter
    return end._replace(now=climb(study, now.point, now.strengths, most, tol).now)


def _watch(end: End) -> None:
    """End a free fit that cancels, and leaves a residual that is not white."""
    now, study = end.now, end.now.study
    if not (study.problem.is_watched and cancels(to_fit(end))):
        return
    left, n_values = now.residuals(), study.counts.sum()
    totals = Totals(len(left), n_values, now.found.sums["squares"].sum(), 0)
    n_fitted = now.point.curves.size + now.point.loadings.size
    if is_above_noise(np.linalg.norm(left, 2) ** 2, totals, now.point.variance, n_fitted):
        raise Cancels(ridge_for(now.unexplained()))


def _ridge_cost(end: End, found: Fit) -> float:
    """The share of the variance that a short climb without the ridge gains."""
    study, now = end.now.study, end.now
    if not study.problem.ridge or study.problem.quick or found.unexplained is None:
        return 0.0
    study = replace(study, problem=replace(study.problem, ridge=0.0))
    free = climb(study, now.point, now.strengths, FREE_ITERATIONS, study.problem.tol)
    return max(found.unexplained - free.now.unexplained(), 0.0)


def climb(study: Study, point: Curves, strengths: Strengths, most: int, tol: float) -> End:
    """EM with a momentum that grows while the objective rises. `method="em"` takes none."""
    now, run = Pass(study, point, strengths), 0
    history, gains = [now.value], [np.inf]
    for _ in range(most):
        if study.problem.on_iteration is not None:
            study.problem.on_iteration()
        rounding = 16 * EPSILON * now.found.sums["squares"].sum() / now.point.variance
        least, here = max(tol * study.counts.sum(), rounding), now.point
        last, point = point, now.next()
        now = Pass(study, _beyond(study, last, point, strengths, run), strengths)
        if run and not now.value >= history[-1]:
            now, run = Pass(study, point, strengths), 0
        if now.value < history[-1]:  # by rounding
            return End(Pass(study, here, strengths), history, history[-1] - now.value < 1e4 * least)
        gains.append(now.value - history[-1])
        history.append(now.value)
        if gains[-1] <= gains[-2] and gains[-1] + gains[-2] < least:
            return End(now, history, True)
        run += study.problem.method != "em"
    return End(now, history, False)


def _beyond(study: Study, last: Curves, point: Curves, strengths: Strengths, run: int) -> Curves:
    """Further along the step from `last`, within the constraints. Variances take no momentum."""
    if not run:
        return point
    curves, loadings, mean, explained = (
        new + run / (run + 3) * (new - old) for new, old in zip(point[:4], last, strict=False)
    )
    if study.problem.constraints[study.visits.mode].nonnegative:
        curves = np.where((curves > 0).any(axis=1, keepdims=True), curves.clip(0), point.curves)
    loadings = strengths.others.restrain(loadings, point.loadings)
    leap = point._replace(curves=curves, loadings=loadings, mean=mean, explained=explained)
    return study.normalised(leap)


def to_fit(end: End, n_starts: int = 1, n_agreeing: int = 1) -> Fit:
    """In the whitened units of every other solver."""
    study, point, found = end.now.study, end.now.point, end.now.found
    problem, visits, scores = study.problem, study.visits, found.scores
    mean, regression = point.mean, problem.regression
    if problem.least_squares and problem.center:
        mean = mean + (point.curves.T * scores.mean(axis=0)) @ end.now.components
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
    result = Fit(
        blanked(parameters, None if seen.all() else mask, problem),
        scores * growth,
        found.log_likelihood,
        bool(end.converged),
        np.array(end.history[1:] or end.history),
        n_starts,
        int(n_agreeing),
        score_covariance=point.variance * covariance * np.outer(growth, growth),
        design_variance=regression.variance(weights, problem.center),
        strengths=np.array(strengths) if len(growth) else None,
        collapsed=study.variances.collapsed(point.shares),
        sample_variances=None if point.freedom is None else 1 / found.sums["tau"],
        continuous=Continuous(visits.mode, visits.splines.size, len(visits.positions)),
        unexplained=end.now.unexplained(),
    )
    return with_pulls(result, found.pull / growth)


def pass_at(problem: Problem, parameters: Parameters) -> Pass:
    """The pass of a problem's visits at a model of others, whose variances along modes it holds."""
    if parameters.intercept is not None:
        problem, parameters = with_intercept(problem), as_covariate(parameters, problem)
    study = Study.of(problem)
    visits, factors = study.visits, [np.ones(size) for size in problem.shape]
    if parameters.noise is not None:
        ours, theirs = study.variances.base.deviations, parameters.noise.deviations
        factors = list(map(np.divide, theirs, ours))
        factors[visits.mode] = theirs[visits.mode]
    parameters = rescaled(parameters, factors)[0]
    level = parameters.effects(problem.regression.mean)
    loadings = [np.nan_to_num(each.T) for each in parameters.loadings]
    curves = visits.splines.coefficients(loadings.pop(visits.mode).T).T
    if problem.constraints[visits.mode].nonnegative:
        curves = curves.clip(0)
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


def _best(ends: list[End]) -> End:
    return max(ends, key=lambda end: end.now.value)
