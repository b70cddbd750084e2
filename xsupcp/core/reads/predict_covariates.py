"""The covariates of samples, from their data alone.

Before the data is seen, a sample's covariates are taken to be Gaussian, with the mean and the
covariance of the training covariates. They are then hidden variables like the scores, with the
loadings WBᵀ, and have a Gaussian posterior. That exists even with more covariates than components.
"""

from dataclasses import dataclass

import numpy as np

from xsupcp.core.algebra.likelihood import condition
from xsupcp.core.algebra.tensor import covariance_root, diagonal
from xsupcp.core.reads.protocol import Solver, Sums, read
from xsupcp.core.reads.scores import BySample, common_overlap, request_for
from xsupcp.core.results import Array, Arrays, Parameters


@dataclass(frozen=True)
class _PredictCovariates(BySample):
    """The scores are `center + h @ mixing`, where h is standard normal."""

    center: Array
    mixing: Array  # (covariates + rank, rank)
    to_covariates: Array  # maps the first entries of h to the covariates, less their mean
    noise_variance: float

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        sums = self.reweighted(sums, self.center, self.mixing.T @ self.mixing / self.noise_variance)
        overlap, q = common_overlap(sums["overlap"]), len(self.to_covariates)
        products = (sums["products"] - overlap @ self.center) @ self.mixing.T
        ratio = np.eye(len(self.mixing)) / self.noise_variance
        hidden, _, gain, _ = condition(
            self.mixing @ overlap @ self.mixing.T, products, 0 * products, ratio
        )
        variance = self.noise_variance * diagonal(
            self.to_covariates.T @ gain[..., :q, :q] @ self.to_covariates
        )
        kept = {
            "deviation": hidden[:, :q] @ self.to_covariates,
            "variance": np.broadcast_to(variance, (len(hidden), variance.shape[-1])).copy(),
            "distance": np.vecdot(hidden, hidden),
        }
        return Sums(samples=kept), inputs


def estimate_covariates(parameters: Parameters, design: Array) -> Solver[tuple[Array, Array]]:
    """Estimates and standard errors, (samples, covariates), given the training `design`."""
    (n, q), mean = design.shape, design.mean(axis=0)
    to_covariates = np.linalg.qr(design - mean, mode="r") / np.sqrt(n)
    residuals = covariance_root(parameters.factor_covariance).T
    mixing = np.vstack([to_covariates @ parameters.coefficients, residuals])
    factors = tuple(parameters.factors)
    reduction = _PredictCovariates(
        factors, parameters.expected_scores(mean), mixing, to_covariates, parameters.noise_variance
    )
    sums = (yield from read(request_for(parameters, reduction))).samples

    # The parameters were estimated too. As in a regression of the covariates on the scores, that
    # costs degrees of freedom, and more for a sample that is far from the training ones.
    n_free = max(n - 1 - (parameters.rank if parameters.rank < n - 1 else q), 1)
    widening = (n + 1 + sums["distance"][:, None]) / n_free
    return mean + sums["deviation"], np.sqrt(np.maximum(sums["variance"], 0) * widening)
