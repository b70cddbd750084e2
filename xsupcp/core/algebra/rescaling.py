"""A model of the data in its own units, and the same model of the whitened data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xsupcp.core.algebra.tensor import TINY
from xsupcp.core.noise import Noise, outer
from xsupcp.core.results import Array, Fit, Parameters


def rescaled(parameters: Parameters, factors: Sequence[Array]) -> tuple[Parameters, Array]:
    """The model of data multiplied by `factors` along each mode, and the factor on each score."""
    loadings = [v * by[:, None] for v, by in zip(parameters.loadings, factors, strict=True)]
    lengths = [np.sqrt(np.nansum(loading**2, axis=0) + TINY) for loading in loadings]
    growth, intercept = np.prod(lengths, axis=0), parameters.intercept
    changed = replace(
        parameters,
        loadings=tuple(map(np.divide, loadings, lengths)),
        coefficients=parameters.coefficients * growth,
        factor_covariance=parameters.factor_covariance * np.outer(growth, growth),
        mean=parameters.mean * outer(factors),
        intercept=None if intercept is None else intercept * growth,
    )
    return changed, growth


def for_expansion(parameters: Parameters) -> Parameters:
    """Loadings and a mean that take the scores of a whitened model to the data's units."""
    if parameters.noise is None:
        return parameters
    deviations = parameters.noise.deviations
    loadings = tuple(v * by[:, None] for v, by in zip(parameters.loadings, deviations, strict=True))
    return replace(parameters, loadings=loadings, mean=parameters.mean * outer(deviations))


def rescaled_fit(fit: Fit, factors: Sequence[Array]) -> Fit:
    """A fit, with its scores, `rescaled`."""
    return _with_parameters(fit, *rescaled(fit.parameters, factors))


def whitened(fit: Fit, noise: Noise) -> tuple[Fit, Array]:
    """The fit to the whitened data, as solvers and reads use it, and the factor on each score."""
    parameters, growth = rescaled(fit.parameters, [1 / each for each in noise.deviations])
    return _with_parameters(fit, replace(parameters, noise=noise), growth), growth


def in_data_units(fit: Fit) -> tuple[Fit, Noise | None]:
    """A solver's fit as users get it, and its noise, whose fitted variances have a mean of one."""
    if (noise := fit.parameters.noise) is None:
        return fit, None
    parameters, growth = rescaled(fit.parameters, noise.deviations)
    means = [each.mean() for each in noise.variances]
    variance = parameters.noise_variance * float(np.prod(means))
    fit = _with_parameters(fit, replace(parameters, noise=None, noise_variance=variance), growth)
    return fit, replace(noise, variances=tuple(map(np.divide, noise.variances, means)))


def _with_parameters(fit: Fit, parameters: Parameters, growth: Array) -> Fit:
    covariance, residuals = fit.score_covariance, fit.score_residuals
    return replace(
        fit,
        parameters=parameters,
        scores=fit.scores * growth,
        score_covariance=None if covariance is None else covariance * np.outer(growth, growth),
        score_residuals=None if residuals is None else residuals * growth,
    )
