"""What the covariates leave of each sample's least-squares scores. Standard errors need these.

With missing cells, the residual is Wᵀ(x − Wû)/σ² times the covariance of the scores, which is the
sample's gradient for B in the same units. Residuals can be recovered from a fit's posterior scores
unless a factor variance is next to zero, so only then does a fit store them.
"""

from dataclasses import replace

import numpy as np

from xsupcp.core.results import Array, Fit

# Posterior scores shrink a residual by `_reliability`. Below this, too few of its digits are left.
LEAST_RELIABILITY = 1e-6
# Residuals are stored from a reliability 100 times higher, since the components may yet be rotated.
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
    """The residuals of the samples that had data. Only old saved models can lack them."""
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
