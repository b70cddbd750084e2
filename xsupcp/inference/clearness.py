"""Which components stand so clear of the noise that the covariates cannot have shaped them.

The likelihood counts in full what the covariates explain, and discounts the rest of a score by its
reliability. So loadings tilt towards any chance agreement with the covariates. To first order, that
raises a coefficient by the share

    (noise variance in the directions that a loading can take) / (the component's sum of squares)

times the share of the score's variance that is noise.
"""

import numpy as np

from xsupcp.core.algebra import masks
from xsupcp.core.algebra.likelihood import RIDGE
from xsupcp.core.algebra.tensor import TINY
from xsupcp.core.results import Array
from xsupcp.record import Record

# A t-statistic that is too large by this share turns 5% of false positives into 6%.
MOST_TILT = 0.04


def is_clear(record: Record) -> Array:
    """A mask of the components whose coefficients can be tested as if the loadings were known."""
    return tilt(record) <= MOST_TILT


def tilt(record: Record) -> Array:
    """For each component, the share by which fitting its loadings raises a chance coefficient."""
    fit, parameters = record.fit, record.fit.parameters
    if fit.score_covariance is None or not parameters.coefficients.size:
        return np.zeros(parameters.rank)
    factors = [np.nan_to_num(loading.T) for loading in parameters.loadings]
    seen = ~record.unobserved
    n_directions = sum(np.count_nonzero(factor.any(axis=0)) - 1 for factor in factors)
    design = record.observed_design
    effects = parameters.effects(design)
    residual, total = np.diag(parameters.factor_covariance), np.diag(fit.score_covariance)
    squares = np.vecdot(effects.T, effects.T) + len(design) * residual
    if parameters.intercept is not None:
        squares = squares + len(design) * parameters.intercept**2

    # The noise in a least-squares score. The difference knows of missing cells, but can cancel.
    overlap = masks.overlap(factors, None if seen.all() else seen.astype(float))
    inverse = np.linalg.inv(overlap + RIDGE * np.eye(parameters.rank))
    noise = np.maximum(parameters.noise_variance * np.diag(inverse), total - residual)
    beside = n_directions * parameters.noise_variance
    if record.options["covariance"] == "zero":
        # All structure is then left in the noise, and may gather in those very directions.
        if fit.score_residuals is None:
            return np.full(parameters.rank, np.inf)
        excess = np.mean(fit.observed(fit.score_residuals) ** 2, axis=0) / total
        beside = np.clip(beside * excess, beside, seen.sum() * parameters.noise_variance)
    return beside / (squares + TINY) * noise / total
