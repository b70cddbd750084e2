"""From final loadings and their products with the data to the parameters and scores."""

import numpy as np

from .ascent import Candidates
from .likelihood import EPSILON, RIDGE, Evaluation, evaluate, posterior_gain
from .results import Array, Fit, Parameters
from .survey import Survey
from .tensor import gram, hadamard, split

MAX_SWEEPS = 200


def finish(survey: Survey, candidate: Candidates, products: Array) -> Fit:
    """The exact best B, Σ_f and σ² at a candidate's loadings, given Z = XW for every sample."""
    task, totals = survey.task, survey.totals
    overlap = hadamard([gram(factor) for factor in split(candidate.loadings, task.shape)])
    basis = task.regression.basis
    fixed = basis.T @ products
    free = products - basis @ fixed
    rows = np.vstack([fixed, np.linalg.qr(free, mode="r")]).T[None]

    # Without the floor of the search, a variance can now reach zero.
    best = evaluate(overlap, rows, totals, task.covariance, candidate.ratio, floor=0.0)
    for _ in range(MAX_SWEEPS):
        last, best = best, evaluate(overlap, rows, totals, task.covariance, best.ratio, floor=0.0)
        if best.log_likelihood - last.log_likelihood <= 1e4 * EPSILON * totals.n_values:
            break

    if task.settings.least_squares:
        scores = free @ np.linalg.inv(overlap[0] + RIDGE * np.eye(free.shape[1]))
    else:
        scores = free @ posterior_gain(overlap[0], best.ratio[0])[0]
    scores += basis @ best.scores[0, :, : len(fixed)].T
    parameters = parameters_at(survey, candidate, best)
    return Fit(parameters, scores, float(best.log_likelihood[0]), True, best.log_likelihood)


def parameters_at(survey: Survey, candidate: Candidates, evaluation: Evaluation) -> Parameters:
    """The parameters of one candidate, from its evaluation on a summary."""
    regression, noise_variance = survey.task.regression, float(evaluation.noise_variance[0])
    explained = evaluation.scores[0, :, : regression.basis.shape[1]].T
    return Parameters(
        loadings=tuple(f.T.copy() for f in split(candidate.loadings[0], survey.task.shape)),
        coefficients=regression.to_coefficients @ explained,
        factor_covariance=noise_variance * evaluation.ratio[0],
        noise_variance=noise_variance,
        mean=survey.mean,
        covariate_mean=regression.mean,
    )


def noise_only(survey: Survey) -> Fit:
    """The fit of rank 0."""
    nothing = Candidates.at(np.empty((1, 0, sum(survey.task.shape))))
    return finish(survey, nothing, np.empty((survey.task.n_samples, 0)))
