"""The points at which the E-step reads: from climbs and models to them, and from them to fits."""

from dataclasses import replace

import numpy as np

from xsupcp.core.algebra.likelihood import RATIO_FLOOR
from xsupcp.core.algebra.sketch import Sketch
from xsupcp.core.algebra.tensor import (
    join,
    khatri_rao,
    normalise,
)
from xsupcp.core.fitting.finish import new_fit, parameters_at
from xsupcp.core.memory import SPARE
from xsupcp.core.methods.imputed_sketch.variances import Frame, NoiseStep
from xsupcp.core.problem import Problem
from xsupcp.core.reads.e_step import Expected, Point
from xsupcp.core.reads.moments import MissingPattern
from xsupcp.core.reads.sketching import leftover_directions
from xsupcp.core.results import Array, Fit, Parameters
from xsupcp.core.search.ascent import Candidates, assess

# A variance of the scores, over the noise's, so large that it does not shrink them.
WEAK_PRIOR = 1e3


def point_on(problem: Problem, sketch: Sketch, candidate: Candidates, mean: Array) -> Point:
    """The point of a candidate on a sketch. Only non-negative scores give that `samples`."""
    if sketch.samples is not None:
        loadings, scores, logs = np.split(candidate.loadings[0], [sum(problem.shape), -1], axis=1)
        ratio = np.diag(np.exp(logs[:, 0])) * (not problem.least_squares)
        return Point(loadings, mean, (scores @ problem.regression.basis).T, ratio)
    now = assess(sketch, candidate, problem.covariance)
    explained = now.scores[0, :, : problem.regression.basis.shape[1]].T
    return Point(candidate.loadings[0], mean, explained, now.ratio[0])


def point_of(problem: Problem, pattern: MissingPattern, parameters: Parameters) -> Point:
    """The point of a model that may be of other samples, whose covariates had another mean."""
    regression, factors = problem.regression, parameters.factors
    mean = parameters.mean + parameters.effects(regression.mean) @ khatri_rao(factors)
    mean = np.where(np.isnan(mean) | (pattern.counts == 0), pattern.mean, mean) * problem.center
    floor = 0.0 if problem.covariance == "zero" else RATIO_FLOOR
    ratio = parameters.ratio + floor * np.eye(parameters.rank)
    explained = regression.basis.T @ parameters.effects(problem.design)
    return Point(join(factors), mean, explained, ratio)


def completed(problem: Problem, pattern: MissingPattern, point: Point) -> Point:
    """A point from an old checkpoint may have only loadings. Its scores are left to the data."""
    if point.mean.size:
        return point
    rank = len(point.loadings)
    explained = np.zeros((problem.regression.basis.shape[1], rank))
    ratio = WEAK_PRIOR * np.eye(rank) * (problem.covariance != "zero")
    return Point(point.loadings, pattern.mean * problem.center, explained, ratio)


def fit_at(
    problem: Problem, pattern: MissingPattern, point: Point, here: Expected, frame: Frame
) -> Fit:
    parameters = replace(parameters_at(problem, point, here.noise_variance), noise=frame.noise)
    fit = new_fit(
        problem,
        parameters,
        here.scores,
        here.log_likelihood,
        pattern.mask,
        np.linalg.pinv(here.precision, hermitian=True),
        weights=here.weights,
        pulls=None if here.pulls is None else here.pulls[:, : parameters.rank],
    )
    return replace(fit, sample_variances=frame.sample_variances(here), unexplained=here.unexplained)


def directions_beside(problem: Problem, sketch: Sketch, point: Point, is_clear: bool) -> Array:
    """The residual's leading directions, along which the next sketch is to be exact too."""
    if is_clear or problem.method == "em":
        return np.empty((0, problem.n_cells))
    free = sketch.rows[problem.regression.basis.shape[1] :]
    return leftover_directions(sketch, free, point.loadings, SPARE)


def after_climb(
    problem: Problem,
    sketch: Sketch,
    end: Candidates,
    start: Point,
    here: Expected,
    frame: Frame,
    step: NoiseStep | None,
) -> Point:
    """The end of a climb with the noise's own step, which leaves Σ_f as the climb did."""
    new = point_on(problem, sketch, end, here.mean)
    if step is None:
        return new._replace(noise=start.noise)
    level = step.level
    if frame.tails is not None:  # The climb's σ² is then not the next read's.
        level *= here.noise_variance / end.noise_variance[0]
    return new._replace(ratio=new.ratio / level, noise=step.vector)


def cautious(point: Point, here: Expected, step: NoiseStep) -> Point:
    """A step of the noise and the mean alone. The mean's curvature is at most the mean τ."""
    mean = point.mean + (here.mean - point.mean) / max(here.mean_tau, 1)
    return point._replace(mean=mean, ratio=point.ratio / step.level, noise=step.vector)


def part_way(problem: Problem, start: Point, end: Point, share: float) -> Point:
    point = Point(*(a + share * (b - a) for a, b in zip(start, end, strict=True)))
    return point._replace(loadings=normalise(point.loadings, problem.shape))
