"""What the covariates leave of each sample's least-squares scores. Standard errors need these.

With missing cells, it is the sample's pull on B in the same units: Wᵀ(x − Wû)/σ², times the
covariance of the scores. A fit's own scores give them, unless a factor variance is next to zero.
Only then does a fit keep them.
"""

from dataclasses import replace

import numpy as np

from xsupcp.core.results import Array, Fit

# Scores that keep less than this share of a residual have lost too many of its digits.
LEAST_RELIABILITY = 1e-6
# Residuals are kept well before that, since the components may yet be rotated.
KEPT_BELOW = 1e-4


def are_needed(fit: Fit) -> bool:
    """Whether a solver must keep its residuals."""
    return bool(fit.parameters.coefficients.size) and _reliability(fit) < KEPT_BELOW


def with_pulls(fit: Fit, pulls: Array) -> Fit:
    """The fit with any residuals that it needs, from each sample's Wᵀ(x − Wû)."""
    if not are_needed(fit):
        return fit
    assert fit.score_covariance is not None
    return replace(
        fit, score_residuals=pulls @ (fit.score_covariance / fit.parameters.noise_variance)
    )


def residuals_of(fit: Fit, design: Array) -> Array | None:
    """Those of the samples that had data. Only a model from an old file can lack them."""
    if fit.score_residuals is not None:
        return fit.observed(fit.score_residuals)
    if fit.score_covariance is None or not _reliability(fit) > LEAST_RELIABILITY:
        return None
    size = np.sqrt(np.diag(fit.score_covariance))
    scale = np.outer(size, size)
    widening = np.linalg.solve(
        fit.parameters.factor_covariance / scale, fit.score_covariance / scale
    )
    deviations = fit.observed(fit.scores - fit.parameters.expected_scores(design))
    return deviations @ (widening * size / size[:, None])


def _reliability(fit: Fit) -> float:
    """The least share of a score's variance that is not noise, in any direction."""
    assert fit.score_covariance is not None
    size = np.sqrt(np.maximum(np.diag(fit.score_covariance), 0)) + 1e-150
    return float(
        np.linalg.eigvalsh(fit.parameters.factor_covariance / np.outer(size, size)).min(initial=1)
    )
