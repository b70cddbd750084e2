"""Selection bias: loadings are fitted to the same covariates that are then tested.

The likelihood counts in full what the covariates explain, and discounts the rest of a score by its
reliability. So loadings tilt towards any chance agreement with the covariates. To first order, that
raises a coefficient by the share

    (noise variance in the directions that a loading can take) / (the component's sum of squares)

times the share of the score's variance that is noise. A component is *clear* if this tilt is small,
so that it can be tested as if its loadings were known. In a small study, a component can also mix
with the others, which `mixing_bias` allows for.
"""

import numpy as np

from xsupcp.core.algebra.likelihood import JITTER
from xsupcp.core.algebra.tensor import TINY, gram
from xsupcp.core.results import Array
from xsupcp.diagnostics.variance import overlap_of
from xsupcp.record import Record

# A t-statistic that is too large by this share turns 5% of false positives into 6%.
MOST_TILT = 0.04
# The variance inflation factor at which scores count as collinear: the others explain 95%.
COLLINEAR = 20
# A score with this share of noise gets half of the full mixing bias. That puts `mixing_bias` at or
# a little above the bias measured on 20 to 30 samples of four real studies, at ranks 5 and 6.
HALF_FREE = 0.05


def is_clear(record: Record) -> Array:
    """A mask of the components whose loadings the covariates cannot have shaped by chance."""
    fit, parameters = record.fit, record.fit.parameters
    if fit.score_covariance is None or not parameters.coefficients.size:
        return np.ones(parameters.rank, dtype=bool)
    factors, squares = parameters.factors, _squares(record)
    n_directions = np.array([np.count_nonzero(factor.any(axis=0)) - 1 for factor in factors])
    if (continuous := fit.continuous) is not None:
        # Splines have fewer directions, and each sample is seen at only some positions.
        n_directions[continuous.mode] = continuous.n_functions
        squares *= continuous.n_visits / (len(factors[continuous.mode].T) * fit.n_observed_samples)
    # A component that is nearly a mixture of others has looser loadings than its squares suggest.
    grams = np.array([gram(factor) for factor in factors])
    looseness = [
        _inverse_diagonal(squares * np.delete(grams, k, 0).prod(axis=0)) for k in range(len(grams))
    ]
    share = _noise_share(record)
    tilt = parameters.noise_variance * (n_directions @ looseness) * share
    # Two that cancel have large squares, and yet their difference can be fitted to noise.
    own = np.diag(squares) / _inverse_diagonal(grams.prod(axis=0)) + TINY
    tilt = np.maximum(tilt, parameters.noise_variance * n_directions.sum() * share**2 / own)
    if continuous is not None:  # Few visits make the scores' errors correlated, which spreads tilt.
        spread = np.sqrt(np.diag(fit.score_covariance)) + 1e-150
        shared = (fit.score_covariance / spread / spread[:, None]) ** 2 - np.eye(len(tilt))
        tilt += shared @ np.minimum(tilt, 1)
    if record.options["covariance"] == "zero":
        # All structure is then left in the noise, and may gather in those very directions.
        if fit.score_residuals is None:
            return np.zeros(parameters.rank, dtype=bool)
        spread = np.mean(fit.observed(fit.score_residuals) ** 2, axis=0)
        most = np.count_nonzero(~record.unobserved) / max(n_directions.sum(), 1)
        tilt *= np.clip(spread / np.diag(fit.score_covariance), 1, max(most, 1))
    return tilt <= MOST_TILT


def mixing_bias(record: Record) -> Array:
    """The share by which each component's t-statistics are too large, on average.

    A fit prefers the mixture of scores that the covariates explain best. Unless the data fixes the
    loadings, each other component so acts like one more covariate.
    """
    fit, (n_columns, rank) = record.fit, record.fit.parameters.coefficients.shape
    if fit.score_covariance is None or not n_columns * rank:
        return np.zeros(rank)
    share, n_free = _noise_share(record), max(fit.n_observed_samples - n_columns - 1, 1)
    return (rank - 1) / n_free * share / (share + HALF_FREE)


def is_entangled(record: Record) -> Array:
    """A mask of the components whose loadings add more to a coefficient's error than samples do.

    Their scores are collinear, so that they can trade effects, and vary little but by covariates.
    """
    squares = _squares(record)
    inflation = _inverse_diagonal(squares) * np.diag(squares)
    return (inflation > COLLINEAR) & (_noise_share(record) > 0.5)


def _squares(record: Record) -> Array:
    """The sums of squares and products of the scores, as the model expects them."""
    parameters = record.fit.parameters
    scores = parameters.expected_scores(record.observed_design)
    return gram(scores.T) + len(scores) * parameters.factor_covariance


def _noise_share(record: Record) -> Array:
    """The share of noise in each least-squares score's variance, given the covariates."""
    fit, parameters = record.fit, record.fit.parameters
    assert fit.score_covariance is not None
    total = np.diag(fit.score_covariance)
    # The difference allows for missing cells, but can round to zero, so σ²Γ⁻¹ is its floor.
    least = parameters.noise_variance * _inverse_diagonal(overlap_of(record))
    return np.maximum(total - np.diag(parameters.factor_covariance), least) / total


def _inverse_diagonal(products: Array) -> Array:
    """The diagonal of the inverse of a Gram matrix."""
    squares = np.diag(products) + TINY
    cosines = products / np.sqrt(squares) / np.sqrt(squares)[:, None]
    np.fill_diagonal(cosines, 1 + JITTER)
    return np.diag(np.linalg.inv(cosines)) / squares
