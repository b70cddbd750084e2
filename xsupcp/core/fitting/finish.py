"""From the end of a climb to a `Fit`.

Every method ends in `new_fit`. `finish` leads there only if all samples have the same cells.
"""

from dataclasses import replace

import numpy as np

from xsupcp.core.algebra import masks, score_residuals
from xsupcp.core.algebra.likelihood import (
    RATIO_FLOOR,
    SETTLED,
    Evaluation,
    evaluate,
    inverse_of,
    least_squares,
    shrink,
)
from xsupcp.core.algebra.nonnegative_scores import best_at_loadings
from xsupcp.core.algebra.ridge import ridged
from xsupcp.core.algebra.sketch import Compressed
from xsupcp.core.algebra.tensor import bands, split
from xsupcp.core.noise import Noise
from xsupcp.core.problem import Problem
from xsupcp.core.reads.e_step import Point
from xsupcp.core.reads.moments import Moments
from xsupcp.core.results import Array, Fit, Parameters
from xsupcp.core.search.ascent import Candidates, assess

# Sweeps over the variances take microseconds, and converge in a few unless components coincide.
MAX_SWEEPS = 200
# Where a variance is at its floor, a step of EM gains only a hundredth of what is left.
MAX_EM_STEPS = 2000
# Quick fits only have to be told apart.
QUICK_EM_STEPS = 10


def new_fit(
    problem: Problem,
    parameters: Parameters,
    scores: Array,
    log_likelihood: float,
    mask: Array | None = None,
    score_covariance: Array | None = None,
    *,
    weights: Array | None = None,
    pulls: Array | None = None,
) -> Fit:
    """The one place where a method's numbers become a `Fit`. The `End` adds its history.

    Standard errors need the last three: the covariance of the least-squares scores, each sample's
    relative precision if they differ, and each sample's Wᵀ(x − Wû).
    """
    value = float(log_likelihood)
    fit = Fit(blanked(parameters, mask, problem), scores, value, True, np.array([value]))
    if score_covariance is None:
        return fit
    variance = problem.regression.variance(weights, problem.center)
    fit = replace(fit, score_covariance=score_covariance, design_variance=variance)
    return fit if pulls is None else score_residuals.with_pulls(fit, pulls)


def without_components(
    problem: Problem,
    mean: Array,
    noise_variance: float,
    log_likelihood: float,
    mask: Array | None,
    noise: Noise | None = None,
) -> Fit:
    """A fit of rank 0, from its mean and noise."""
    q = problem.regression.basis.shape[1]
    point = Point(np.empty((0, sum(problem.shape))), mean, np.empty((q, 0)), np.empty((0, 0)))
    parameters = replace(parameters_at(problem, point, noise_variance), noise=noise)
    return new_fit(problem, parameters, np.empty((problem.n_samples, 0)), log_likelihood, mask)


def finish(moments: Moments, candidate: Candidates, products: Array) -> Fit:
    """The exact best B, Σ_f and σ² at a candidate's loadings, given Z = XW for every sample.

    The scores take the place of `products`. Under a ridge, all of these are penalised.
    """
    problem = moments.problem
    mask = moments.mask if candidate.ratio.size else None
    overlap = ridged(masks.overlap(split(candidate.loadings, problem.shape), mask), problem.ridge)
    basis, is_nonnegative = problem.regression.basis, problem.nonnegative_scores and overlap.size
    if is_nonnegative:
        steps = MAX_EM_STEPS if problem.effort.finishes else QUICK_EM_STEPS
        ratio = candidate.ratio[0]
        best = best_at_loadings(overlap[0], products, basis, moments.totals, ratio, steps)
    else:
        best = _best_free(moments, overlap, candidate.ratio, products)
    inverse, parameters = inverse_of(overlap[0]), _parameters(moments, candidate.loadings[0], best)
    spread = parameters.noise_variance * (best.ratio[0] + inverse)
    fit = new_fit(problem, parameters, products, best.log_likelihood[0], moments.mask, spread)
    if is_nonnegative:
        return fit
    if score_residuals.are_needed(fit):
        fit = replace(fit, score_residuals=(products - basis @ (basis.T @ products)) @ inverse)
    _to_scores(problem, overlap[0], best, products)
    return fit


def _best_free(moments: Moments, overlap: Array, ratio: Array, products: Array) -> Evaluation:
    problem, totals = moments.problem, moments.totals
    rows = np.vstack(reduce_rows(products, problem.regression.basis)).T[None]

    # Without the floor of the search, a variance can now reach zero.
    best = evaluate(overlap, rows, totals, problem.covariance, ratio, floor=0.0)
    for _ in range(MAX_SWEEPS):
        last = best
        best = evaluate(overlap, rows, totals, problem.covariance, best.ratio, floor=0.0)
        if best.log_likelihood - last.log_likelihood <= SETTLED * totals.n_values:
            break
    return best


def _to_scores(problem: Problem, overlap: Array, best: Evaluation, products: Array) -> None:
    """Overwrite the products with the posterior means of the scores, or least-squares ones."""
    basis = problem.regression.basis
    fixed = basis.T @ products
    for band in bands(products):
        free = (products[band] - basis[band] @ fixed).T
        if problem.least_squares:
            free = least_squares(overlap, free)
        else:
            free = shrink(overlap, best.ratio[0], free)[0]
        products[band] = free.T + basis[band] @ best.scores[0, :, : len(fixed)].T


def reduce_rows(matrix: Array, basis: Array) -> tuple[Array, Array]:
    """Q_yᵀM, and a few rows with the same cross-products as the rest of a (samples, k) matrix M."""
    fixed, free = basis.T @ matrix, matrix[:0]
    for band in bands(matrix):
        free = np.vstack([free, matrix[band] - basis[band] @ fixed])
        free = np.asarray(np.linalg.qr(free, mode="r")) if len(free) > free.shape[1] else free
    return fixed, free


def rough_fit(moments: Moments, space: Compressed, candidate: Candidates) -> Fit:
    """The parameters of a candidate within `space`, without the read that scores would take."""
    now = assess(replace(space.sketch, ridge=0.0), candidate, moments.problem.covariance)
    parameters = _parameters(moments, space.expand(candidate.loadings[0]), now)
    scores = np.empty((0, parameters.rank))
    fit = new_fit(moments.problem, parameters, scores, now.log_likelihood[0], moments.mask)
    return replace(fit, converged=False)


def _parameters(moments: Moments, loadings: Array, evaluation: Evaluation) -> Parameters:
    """The parameters of one candidate, from its evaluation on a sketch."""
    explained = evaluation.scores[0, :, : moments.problem.regression.basis.shape[1]].T
    point = Point(loadings, moments.mean, explained, evaluation.ratio[0])
    return parameters_at(moments.problem, point, float(evaluation.noise_variance[0]))


def parameters_at(problem: Problem, point: Point, noise_variance: float) -> Parameters:
    """The model at a solver's point. Variances at their floor become zero."""
    ratio = np.where(np.abs(point.ratio) > 2 * RATIO_FLOOR, point.ratio, 0)
    return Parameters(
        loadings=tuple(factor.T.copy() for factor in split(point.loadings, problem.shape)),
        coefficients=problem.regression.to_coefficients @ point.explained,
        factor_covariance=noise_variance * ratio,
        noise_variance=noise_variance,
        mean=point.mean,
        covariate_mean=problem.regression.mean,
        nonnegative=problem.nonnegative_scores,
    )


def blanked(parameters: Parameters, mask: Array | None, problem: Problem) -> Parameters:
    """The parameters, with NaN for those of which the observed cells say nothing."""
    if mask is None:
        return parameters
    seen = masks.seen_positions(mask, problem.shape)
    pairs = zip(seen, parameters.loadings, strict=True)
    loadings = tuple(np.where(known[:, None], loading, np.nan) for known, loading in pairs)
    if not problem.center:
        return replace(parameters, loadings=loadings, unobserved=np.packbits(mask == 0))
    mean = parameters.mean
    if not np.isnan(mean[mask.argmin()]):  # A very large mean is blanked once, for all its fits.
        mean = np.where(mask > 0, mean, np.nan)
    return replace(parameters, loadings=loadings, mean=mean)


def noise_only(moments: Moments) -> Fit:
    """The fit of rank 0."""
    nothing = Candidates.at(np.empty((1, 0, sum(moments.problem.shape))))
    return finish(moments, nothing, np.empty((moments.problem.n_samples, 0)))
