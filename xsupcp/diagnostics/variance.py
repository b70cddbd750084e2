"""How a model divides the variance among covariates, factors and noise."""

import numpy as np
import xarray as xr

from xsupcp.core.algebra import masks
from xsupcp.core.algebra.likelihood import shrink
from xsupcp.core.algebra.ridge import cancellation, products_of
from xsupcp.core.algebra.tensor import gram
from xsupcp.core.results import Array, Parameters
from xsupcp.record import Record

_SOURCES = ["covariates", "factors", "noise"]


def observed_loadings(parameters: Parameters) -> list[Array]:
    """Each mode's loadings, without the positions that were never observed."""
    return [loading[~np.isnan(loading).any(axis=1)] for loading in parameters.loadings]


def overlap_of(record: Record) -> Array:
    """Γ, the inner products of the components over the observed cells."""
    parameters = record.fit.parameters
    return masks.overlap(parameters.factors, record.mask if parameters.rank else None)


def explained_variance(record: Record, component_dim: str | None = None) -> xr.DataArray:
    """Shares along ``source``, and along `component_dim` too if it is given."""
    parts, noise = _sums_of_squares(record.whitened)
    shares, coords = np.r_[parts.sum(axis=1), noise], {"source": np.array(_SOURCES)}
    if component_dim is not None:
        shares = parts
        coords = {"source": np.array(_SOURCES[:2]), component_dim: np.arange(parts.shape[1]) + 1}
    return xr.DataArray(shares / (parts.sum() + noise), coords, list(coords), "explained_variance")


def drawn_variance_ratio(record: Record) -> float:
    """The variance of samples that are drawn at the training covariates, over the data's.

    A diagonal Σ_f draws the scores independently, though those of the data may cancel. This is 1
    for any other model.
    """
    record = record.whitened
    covariance = record.fit.parameters.factor_covariance
    is_diagonal = covariance.any() and not np.triu(covariance, 1).any()
    if not (is_diagonal and cancellation(products_of(record.fit)) > 1):
        return 1.0
    parts, left = _sums_of_squares(record)
    scores, effects, posterior_covariance = _scores(record)
    together = gram((scores - effects).T) + posterior_covariance
    np.fill_diagonal(together, 0)
    return float(1 - np.vdot(together, overlap_of(record)) / (parts.sum() + left))


def _sums_of_squares(record: Record) -> tuple[Array, float]:
    """What each component explains by covariates and by factors, (2, rank), and what is left.

    They come from the scores and not from Σ_f, whose diagonal form hides how components cancel.
    """
    fit, overlap = record.fit, overlap_of(record)
    scores, effects, posterior_covariance = _scores(record)
    # A row's sum gives a component its own squares, and half of its products with each other.
    covariates, whole = (np.vecdot(gram(each.T), overlap) for each in (effects, scores))
    # At the maximum, shrunk scores leave this much of each component in the residual.
    shrunk = np.vecdot(posterior_covariance, overlap)
    parts = np.array([covariates, whole - covariates + 2 * shrunk])
    n_values = len(scores) * np.count_nonzero(~record.unobserved)
    left = max(n_values * fit.parameters.noise_variance - shrunk.sum(), 0.0)
    if fit.unexplained is None or not parts.sum() > 0:
        return parts, left
    total = parts.sum() + left
    return parts * (1 - fit.unexplained) * total / parts.sum(), fit.unexplained * total


def _scores(record: Record) -> tuple[Array, Array, Array]:
    """The scores about any intercept, the covariates' part, and the summed posterior covariance."""
    fit, parameters = record.fit, record.fit.parameters
    intercept = 0 if parameters.intercept is None else parameters.intercept
    scores = fit.observed(fit.scores) - intercept
    relative = shrink(overlap_of(record), parameters.ratio, parameters.ratio)[1]
    posterior_covariance = len(scores) * parameters.noise_variance * relative
    return scores, parameters.effects(record.observed_design), posterior_covariance
