"""What the covariates leave of each sample's least-squares scores.

With missing cells, it is the sample's pull on B in the same units: Wᵀ(x − Wû)/σ², times the
covariance of the scores.
"""

from dataclasses import dataclass

import numpy as np

from xsupcp.core.algebra.likelihood import condition
from xsupcp.core.reads.protocol import Solver, Sums, read
from xsupcp.core.reads.scores import BySample, known_part, shared, under
from xsupcp.core.results import Array, Arrays, Fit, Parameters

# Scores that keep less than this share of a residual have lost too many of its digits.
LEAST_RELIABILITY = 1e-6


def recovered(fit: Fit, design: Array) -> Array | None:
    """The residuals from the fit's own scores, unless those have shrunk to nothing."""
    assert fit.score_covariance is not None
    size = np.sqrt(np.diag(fit.score_covariance))
    scale = np.outer(size, size)
    covariance = fit.parameters.factor_covariance / scale
    if not np.linalg.eigvalsh(covariance).min(initial=1) > LEAST_RELIABILITY:
        return None
    widening = np.linalg.solve(covariance, fit.score_covariance / scale) * size / size[:, None]
    return (fit.scores - fit.parameters.expected_scores(design)) @ widening


@dataclass(frozen=True)
class _Pull(BySample):
    """Takes data less the mean, and the scores that the covariates predict as inputs."""

    ratio: Array
    nonnegative: bool

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        sums = self.reweighted(sums, inputs, self.ratio, self.nonnegative)
        overlap, products = shared(sums["overlap"]), sums["products"]
        scores = condition(overlap, products, inputs, self.ratio, self.nonnegative)[0]
        return Sums(samples={"pull": products - np.vecdot(overlap, scores[:, None])}), inputs


def read_residuals(parameters: Parameters, covariance: Array, design: Array) -> Solver[Array]:
    """The residuals from one read, given the covariance of the least-squares scores."""
    factors, noise = known_part(parameters)[0], parameters.noise_variance
    pull = _Pull(factors, parameters.factor_covariance / noise, parameters.nonnegative)
    sums = yield from read(under(parameters, pull, parameters.expected_scores(design)))
    return sums.samples["pull"] @ (covariance / noise)
