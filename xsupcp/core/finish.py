"""From final loadings and their products with the data to the parameters and scores."""

from dataclasses import replace

import numpy as np

from xsupcp.core import masks
from xsupcp.core.ascent import Candidates
from xsupcp.core.likelihood import EPSILON, RIDGE, Evaluation, evaluate, shrink
from xsupcp.core.reads.moments import Moments
from xsupcp.core.results import Array, Fit, Parameters
from xsupcp.core.task import Task
from xsupcp.core.tensor import bands, split

MAX_SWEEPS = 200


def finish(moments: Moments, candidate: Candidates, products: Array) -> Fit:
    """The exact best B, Σ_f and σ² at a candidate's loadings, given Z = XW for every sample.

    The scores take the place of `products`.
    """
    task, totals = moments.task, moments.totals
    overlap = masks.overlap(
        split(candidate.loadings, task.shape), moments.mask if candidate.ratio.size else None
    )
    basis = task.regression.basis
    fixed, free = reduce_rows(products, basis)
    rows = np.vstack([fixed, free]).T[None]

    # Without the floor of the search, a variance can now reach zero.
    best = evaluate(overlap, rows, totals, task.covariance, candidate.ratio, floor=0.0)
    for _ in range(MAX_SWEEPS):
        last, best = best, evaluate(overlap, rows, totals, task.covariance, best.ratio, floor=0.0)
        if best.log_likelihood - last.log_likelihood <= 1e4 * EPSILON * totals.n_values:
            break

    inverse = np.linalg.inv(overlap[0] + RIDGE * np.eye(products.shape[1]))
    for band in bands(products):
        free = (products[band] - basis[band] @ fixed).T
        if task.settings.least_squares:
            free = np.linalg.solve(overlap[0] + RIDGE * np.eye(len(free)), free)
        else:
            free = shrink(overlap[0], best.ratio[0], free)[0]
        products[band] = free.T + basis[band] @ best.scores[0, :, : len(fixed)].T
    parameters = parameters_at(moments, candidate.loadings[0], best)
    return Fit(
        parameters,
        products,
        float(best.log_likelihood[0]),
        True,
        best.log_likelihood,
        score_covariance=parameters.noise_variance * (best.ratio[0] + inverse),
        design_variance=task.regression.variance(),
    )


def reduce_rows(matrix: Array, basis: Array) -> tuple[Array, Array]:
    """Q_yᵀM, and a few rows with the same cross-products as the rest of a (samples, k) matrix M."""
    fixed, free = basis.T @ matrix, matrix[:0]
    for band in bands(matrix):
        free = np.vstack([free, matrix[band] - basis[band] @ fixed])
        free = np.asarray(np.linalg.qr(free, mode="r")) if len(free) > free.shape[1] else free
    return fixed, free


def parameters_at(moments: Moments, loadings: Array, evaluation: Evaluation) -> Parameters:
    """The parameters of one candidate, from its evaluation on a summary."""
    regression, noise_variance = moments.task.regression, float(evaluation.noise_variance[0])
    explained = evaluation.scores[0, :, : regression.basis.shape[1]].T
    parameters = Parameters(
        loadings=tuple(f.T.copy() for f in split(loadings, moments.task.shape)),
        coefficients=regression.to_coefficients @ explained,
        factor_covariance=noise_variance * evaluation.ratio[0],
        noise_variance=noise_variance,
        mean=moments.mean,
        covariate_mean=regression.mean,
    )
    return blanked(parameters, moments.mask, moments.task)


def blanked(parameters: Parameters, mask: Array | None, task: Task) -> Parameters:
    """The parameters, with NaN for those of which the observed cells say nothing."""
    if mask is None:
        return parameters
    seen = masks.seen_positions(mask, task.shape)
    pairs = zip(seen, parameters.loadings, strict=True)
    loadings = tuple(np.where(known[:, None], loading, np.nan) for known, loading in pairs)
    mean = np.where(mask > 0, parameters.mean, np.nan) if task.settings.center else parameters.mean
    return replace(parameters, loadings=loadings, mean=mean)


def noise_only(moments: Moments) -> Fit:
    """The fit of rank 0."""
    nothing = Candidates.at(np.empty((1, 0, sum(moments.task.shape))))
    return finish(moments, nothing, np.empty((moments.task.n_samples, 0)))
