"""Centring, where the scores are non-negative.

Centred scores could not be, so the data keeps its mean and the scores take it, as an intercept.
"""

from dataclasses import replace

import numpy as np

from xsupcp.core.problem import Problem
from xsupcp.core.results import Fit, Parameters


def with_intercept(problem: Problem) -> Problem:
    """The uncentred problem whose first covariate is one, if the scores have an intercept."""
    if not problem.has_intercept:
        return problem
    design = np.column_stack([np.ones(problem.n_samples), problem.design - problem.regression.mean])
    check = problem.check_design
    return replace(problem, design=design, center=False, check_design=lambda d: check(d[:, 1:]))


def as_covariate(parameters: Parameters, problem: Problem) -> Parameters:
    """A model with an intercept, as one of `with_intercept(problem)`."""
    intercept = parameters.expected_scores(problem.regression.mean)
    coefficients = np.vstack([intercept, parameters.coefficients])
    zeros = np.zeros(len(coefficients))
    return replace(parameters, coefficients=coefficients, covariate_mean=zeros, intercept=None)


def intercept_apart(fit: Fit, problem: Problem) -> Fit:
    """The fit of that problem, as one of the original, centred on the samples that had data."""
    if not problem.has_intercept:
        return fit
    intercept, coefficients = fit.parameters.coefficients[0], fit.parameters.coefficients[1:]
    mean = fit.observed(problem.design).mean(axis=0)
    parameters = replace(
        fit.parameters,
        intercept=intercept + (mean - problem.regression.mean) @ coefficients,
        coefficients=coefficients,
        covariate_mean=mean,
    )
    variance = None if fit.design_variance is None else fit.design_variance[1:]
    # The unexplained share was of the squares about zero, and shares are now of the variance.
    return replace(fit, parameters=parameters, design_variance=variance, unexplained=None)
