"""The solver for samples with visits of their own: starts, strengths, and the climb."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.constraints import Constraint, ModePenalty, Penalty
from xsupcp.core.algebra.likelihood import EPSILON, RATIO_FLOOR
from xsupcp.core.algebra.masks import seen_positions
from xsupcp.core.algebra.rescaling import rescaled
from xsupcp.core.algebra.sketch import Sketch, Totals
from xsupcp.core.algebra.splines import Splines
from xsupcp.core.algebra.tails import FEWEST, SHARERS
from xsupcp.core.algebra.tensor import TINY, join, khatri_rao, leading_rows, random_starts, split
from xsupcp.core.memory import SPARE
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.results import Array, Continuous, Fit, Parameters
from xsupcp.core.search.ascent import Candidates, ascend
from xsupcp.core.search.multistart import LOOSENESS, MARGIN, MOST_STARTS
from xsupcp.core.search.starts import spectral_starts
from xsupcp.core.solvers.curves import Curves, Pass, Strengths, Study
from xsupcp.core.solvers.finish import blanked
from xsupcp.core.solvers.intercept import as_covariate, intercept_apart, with_intercept
from xsupcp.core.solvers.smoothing import choose, to_strength

# Starts come from a CP fit to each sample's sums over this many splines, which a few visits fill.
COARSE, COARSE_ITERATIONS = 7, 20
# Enough to give the strengths something to judge, to tell starts apart, and to compare maxima.
FIRST_ITERATIONS, TRIAL_ITERATIONS, ITERATIONS = 4, 12, 150
# Quick fits only rank or compare their models.
QUICK_STARTS, QUICK_ITERATIONS, QUICK_TOLERANCE = 3, 40, 1e-5
# Values times components for which all the starts take a few seconds.
AFFORDABLE = 300_000


class End(NamedTuple):
    """Where a climb stopped."""

    now: Pass
    history: list[float]
    converged: bool


def fit(problem: Problem, rank: int) -> Fit:
    """Maximise the penalised likelihood of the problem's visits."""
    if problem.nonnegative_scores and problem.center:
        return intercept_apart(fit(with_intercept(problem), rank), problem.regression.mean)
    study = Study.of(problem)
    tol = max(problem.tol, QUICK_TOLERANCE) if problem.quick else problem.tol
    loose = max(LOOSENESS * tol, MARGIN / 50 / study.counts.sum())
    most = min(problem.max_iter, QUICK_ITERATIONS if problem.quick else ITERATIONS)
    start = _without_components(study)
    points = _starts(study, start, rank) if rank else [start.point]

    strengths = choose(Pass(study, points[0], start.strengths))
    strengths = choose(climb(study, points[0], strengths, FIRST_ITERATIONS, loose).now)
    ends = [climb(study, point, strengths, TRIAL_ITERATIONS, loose) for point in points]
    if problem.quick:
        ends = [_best(ends)]
    else:
        strengths = choose(_best(ends).now)
        ends = [climb(study, end.now.point, strengths, most, loose) for end in ends]
    best, values = _best(ends), np.array([end.now.value for end in ends])
    n_agreeing = np.sum(values > values.max() - max(MARGIN, 10 * loose * study.counts.sum()))
    if not problem.quick:
        best = climb(study, best.now.point, choose(best.now), most, loose)
    most = most if problem.quick else problem.max_iter
    return to_fit(
        climb(study, best.now.point, choose(best.now), most, tol), len(points), n_agreeing
    )


def climb(study: Study, point: Curves, strengths: Strengths, most: int, tol: float) -> End:
    """EM with a momentum that grows while the objective rises. `method="em"` takes none."""
    now, run = Pass(study, point, strengths), 0
    history, gains = [now.value], [np.inf]
    is_signed = study.problem.constraints[study.visits.mode].nonnegative
    for _ in range(most):
        rounding = 16 * EPSILON * now.found.sums["squares"].sum() / now.point.variance
        least, here = max(tol * study.counts.sum(), rounding), now.point
        last, point = point, now.next()
        momentum, now = run / (run + 3) * (study.problem.method != "em"), None
        if momentum:
            curves, loadings, *rest = (
                a + momentum * (a - b) for a, b in zip(point[:4], last, strict=False)
            )
            curves = (
                np.where(curves.clip(0).any(axis=1)[:, None], curves.clip(0), point.curves)
                if is_signed
                else curves
            )
            loadings = strengths.others.restrain(loadings, point.loadings)
            now = Pass(
                study, study.normalised(Curves(curves, loadings, *rest, *point[4:])), strengths
            )
        if now is None or not now.value >= history[-1]:
            now, run = Pass(study, point, strengths), run * (now is None)
        if now.value < history[-1]:  # by rounding
            return End(Pass(study, here, strengths), history, history[-1] - now.value < 1e4 * least)
        gains.append(now.value - history[-1])
        history.append(now.value)
        if gains[-1] <= gains[-2] and gains[-1] + gains[-2] < least:
            return End(now, history, True)
        run += 1
    return End(now, history, False)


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
    seen = study.weights.any(axis=0)
    mask = visits.by_cell(np.tile(seen, (visits.shape[visits.mode], 1))).astype(float)

    covariance = np.linalg.pinv(found.precision.mean(axis=0), hermitian=True)
    weights = np.tensordot(found.precision, covariance) + TINY
    strengths = list(end.now.strengths.others.strengths[: len(visits.others)])
    strengths.insert(visits.mode, [end.now.strengths.curves / to_strength(study), 0])
    return Fit(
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
    )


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
    return Pass(study, point, _given(study))


def _best(ends: list[End]) -> End:
    return max(ends, key=lambda end: end.now.value)


def _given(study: Study) -> Strengths:
    """The strengths that were asked for, with none in the place of those to be chosen."""
    problem = study.problem.whitened(study.variances.base)
    constraints = [
        replace(each, smooth=np.nan_to_num(each.smooth), sparse=np.nan_to_num(each.sparse))
        for each in problem.constraints
    ]
    curves = constraints.pop(study.visits.mode).smooth * to_strength(study)
    seen = seen_positions(study.weights.any(axis=0), study.shape)
    # A lone mode's partner is held positive, so that it cannot turn a non-negative curve over.
    modes = tuple(map(ModePenalty.of, constraints or [Constraint(True)], seen))
    return Strengths(curves, 0.0, Penalty(modes, study.shape))


def _without_components(study: Study) -> Pass:
    """The mean and the noise alone, roughly."""
    problem, size, counts = study.problem, study.visits.splines.size, study.counts
    level = np.vecdot(study.values.T, study.weights.T) / (study.weights.sum(axis=0) + TINY)
    level = level * problem.center
    is_robust = problem.noise is not None and problem.noise.freedom is not None
    point = Curves(
        np.empty((0, size)),
        np.empty((0, sum(study.shape))),
        np.tile(level, (size, 1)),
        np.empty((problem.regression.basis.shape[1], 0)),
        np.empty((0, 0)),
        float(np.sum(study.weights * (study.values - level) ** 2) / counts.sum()),
        np.zeros(sum(map(len, study.variances.counts))),
        FEWEST + SHARERS * counts.mean() / len(counts) if is_robust else None,
    )
    strengths = choose(Pass(study, point, _given(study)))
    return climb(study, point, strengths, FIRST_ITERATIONS, 0.0).now


def _starts(study: Study, start: Pass, rank: int) -> list[Curves]:
    problem, visits, rng = study.problem, study.visits, study.problem.rng(Stream.QUICK_SEARCH, rank)
    count = int(np.clip(MOST_STARTS * AFFORDABLE // (rank * study.values.size), 2, MOST_STARTS))
    count = problem.n_starts or (min(count, QUICK_STARTS) if problem.quick else count)
    coarse = Splines.on(problem.constraints[visits.mode].axes[0], visits.positions, COARSE).basis
    values, axes = np.linalg.eigh(coarse[visits.positions].T @ coarse[visits.positions])
    coarse = coarse @ (axes / np.sqrt(values + 1e-3 * values.max()))
    shape = (coarse.shape[1], *study.shape)
    starts = random_starts(shape, rank, count, rng)
    if isinstance(problem.init, str) and problem.init != "random":
        sketch = _coarse_sketch(study, start, coarse, rank)
        starts[::2] = spectral_starts(sketch, rank, len(starts[::2]), rng)
        found = ascend(sketch, Candidates.at(starts), "diagonal", COARSE_ITERATIONS, 1e-6)
        # Every other random start stays as it was, since these sums can mislead them all alike.
        is_kept = np.arange(count) % 4 == 3
        starts = np.concatenate([found.take(~is_kept).best(count).loadings, starts[is_kept]])
    pairs = [(coarse @ each[:, : shape[0]].T, each[:, shape[0] :]) for each in starts]
    if not isinstance(problem.init, str):
        factors = split(problem.whitened(study.variances.base).init, problem.shape)
        del factors[visits.mode]
        given = (
            split(problem.init, problem.shape)[visits.mode].T,
            join(factors or [np.ones((rank, 1))]),
        )
        pairs = [given, *pairs[: (problem.n_starts or 1) - 1]]
    return [_point(study, start, visits.splines.coefficients(a).T, b) for a, b in pairs]


def _coarse_sketch(study: Study, start: Pass, coarse: Array, rank: int) -> Sketch:
    """Of each sample's visits, summed over a few splines. That has the CP form on average."""
    tau = start.found.sums["tau"].clip(max=1)[study.samples, None]
    left = start.left * study.weights * np.sqrt(tau)
    rows = np.stack(
        [study.by_sample(left * each[:, None]) for each in coarse[study.visits.positions].T], 1
    )
    rows = rows.reshape(len(rows), -1)
    totals = Totals(len(rows), rows.size, float(np.vdot(rows, rows)) + TINY, 0)
    leading = leading_rows(rows, rank + SPARE)
    # Their signs are fixed, so that the order of the samples changes no start.
    leading *= np.sign(leading @ np.cos(np.arange(rows.shape[1])))[:, None]
    sizes = np.linalg.norm(rows @ leading.T, axis=0)
    return Sketch(leading * sizes[:, None], (coarse.shape[1], *study.shape), totals)


def _point(study: Study, start: Pass, curves: Array, loadings: Array) -> Curves:
    """A start that obeys the constraints, with a prior that leaves the scores to the data."""
    problem, rank, others = study.problem, len(curves), start.strengths.others
    loadings = others.feasible(loadings)
    if is_signed := problem.constraints[study.visits.mode].nonnegative:
        curves = (curves * np.sign(np.vecdot(curves, np.abs(curves)))[:, None]).clip(0)
    explained = np.zeros((problem.regression.basis.shape[1], rank))
    point = start.point._replace(
        curves=curves, loadings=loadings, explained=explained, covariance=np.zeros((rank, rank))
    )
    point = study.normalised(point)
    sums = Pass(study, point, start.strengths).found.sums
    if (
        problem.nonnegative_scores
    ):  # A free mode takes the sign, so that the scores can be positive.
        free = [
            f
            for f, m in zip(split(point.loadings, study.shape), others.modes, strict=True)
            if not m.nonnegative
        ]
        for factor in ([] if is_signed else [point.curves]) or free[:1]:
            factor *= np.where(sums["products"].sum(axis=0) < 0, -1, 1)[:, None]
    variances = sums["squares"].sum() / (np.diag(sums["overlap"].sum(axis=0)) + TINY) / rank
    covariance = np.diag(variances) * (problem.covariance != "zero")
    return point._replace(covariance=covariance, variance=point.variance / 2)
