"""The choices that leave the likelihood unchanged: the rotation, order and signs of components."""

from dataclasses import replace
from typing import Literal

import numpy as np

from xsupcp.core.algebra.tensor import TINY, gram, transform_rows
from xsupcp.core.problem import Problem
from xsupcp.core.results import Array, Fit

Order = Literal["total", "residual", "covariates"]
Sign = Literal["sum", "first"]

# Below this, an entry or the sum of a unit loading has no sign to speak of.
NEGLIGIBLE = 1e-8
# A variance below this part of the largest is the rounding error of an eigenvalue.
_NO_VARIANCE = 1e-12


def standardise(fit: Fit, problem: Problem, order: Order, sign: Sign) -> Fit:
    """The same model, with its components in the agreed form. It overwrites `fit.scores`."""
    if fit.parameters.rank == 0:
        return fit
    if fit.empty_rows is not None:
        problem = replace(problem, design=fit.observed(problem.design))
    fit = _rescale(fit)
    if problem.can_rotate:
        fit = _orthogonalise(fit, problem)
    residual = np.diag(fit.parameters.factor_covariance)
    if problem.least_squares:
        covariates = np.vecdot(fit.scores.T, fit.scores.T) / problem.n_samples
    else:
        explained = problem.regression.basis.T @ (problem.design @ fit.parameters.coefficients)
        covariates = np.sum(explained**2, axis=0) / problem.n_samples
    total = residual + covariates
    key = {"total": total, "residual": residual, "covariates": covariates}[order]
    index = np.lexsort((-total, -key))

    loadings = [loading[:, index] for loading in fit.parameters.loadings]
    signs = [_signs(np.nan_to_num(loading), sign) for loading in loadings]
    if problem.nonnegative_scores:  # They cannot turn, so the last mode that is free turns back.
        free = [k for k, constraint in enumerate(problem.constraints) if not constraint.nonnegative]
        for k in free[-1:]:
            signs[k] = signs[k] * np.prod(signs, axis=0)
    change = np.eye(len(index))[:, index] * np.prod(signs, axis=0)
    return _change_basis(fit, [v * s for v, s in zip(loadings, signs, strict=True)], change)


def _rescale(fit: Fit) -> Fit:
    """A start can leave weight on positions that were never observed, and are now NaN."""
    loadings = fit.parameters.loadings
    if not any(np.isnan(loading).any() for loading in loadings):
        return fit
    sizes = [np.sqrt(np.nansum(loading**2, axis=0) + TINY) for loading in loadings]
    scaled = [loading / size for loading, size in zip(loadings, sizes, strict=True)]
    return _change_basis(fit, scaled, np.diag(np.prod(sizes, axis=0)))


def _signs(loading: Array, sign: Sign) -> Array:
    first = loading[np.argmax(np.abs(loading) > NEGLIGIBLE, axis=0), np.arange(loading.shape[1])]
    total = loading.sum(axis=0)
    decides = np.where(np.abs(total) > NEGLIGIBLE, total, first) if sign == "sum" else first
    return np.where(decides < 0, -1.0, 1.0)


def _orthogonalise(fit: Fit, problem: Problem) -> Fit:
    """With one mode, rotate to orthonormal loadings and a diagonal Σ_f, as SupSVD does."""
    loadings = list(fit.parameters.loadings)
    mode = int(np.argmax(problem.shape))
    others = np.prod([loading[0] for k, loading in enumerate(loadings) if k != mode], axis=0)
    unseen = np.isnan(loadings[mode])
    basis, triangle = np.linalg.qr(np.nan_to_num(loadings[mode]) * others)
    covariance = triangle @ fit.parameters.factor_covariance @ triangle.T
    variances, rotation = np.linalg.eigh(covariance)
    # Directions without residual variance can turn freely: their scores settle them.
    idle = variances <= _NO_VARIANCE * variances.max()
    variances[idle] = 0
    scores = fit.observed(fit.scores) @ triangle.T @ rotation[:, idle]
    rotation[:, idle] = rotation[:, idle] @ np.linalg.eigh(gram(scores.T))[1]

    loadings = [np.ones_like(loading) for loading in loadings]
    loadings[mode] = np.where(unseen, np.nan, basis @ rotation)
    fit = _change_basis(fit, loadings, triangle.T @ rotation)
    return replace(fit, parameters=replace(fit.parameters, factor_covariance=np.diag(variances)))


def _change_basis(fit: Fit, loadings: list[Array], change: Array) -> Fit:
    """The fit with new loadings, whose scores are the old scores times `change`."""
    covariance = change.T @ fit.parameters.factor_covariance @ change
    parameters = replace(
        fit.parameters,
        loadings=tuple(loadings),
        coefficients=fit.parameters.coefficients @ change,
        factor_covariance=(covariance + covariance.T) / 2,
    )
    if parameters.intercept is not None:
        parameters = replace(parameters, intercept=parameters.intercept @ change)
    spread = None if fit.score_covariance is None else change.T @ fit.score_covariance @ change
    return replace(
        fit,
        parameters=parameters,
        scores=transform_rows(fit.scores, change),
        score_covariance=spread,
        score_residuals=None if fit.score_residuals is None else fit.score_residuals @ change,
    )
