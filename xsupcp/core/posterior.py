"""The scores and likelihood of samples under given parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .likelihood import condition, log_density
from .passes import Arrays, Reduction, Request, Solver, Sums, Tile, read
from .results import Array, Parameters, Posterior
from .tensor import gram, hadamard, project


@dataclass(frozen=True)
class _Score(Reduction):
    """Takes data less the mean, and the scores that the covariates predict as inputs."""

    factors: tuple[Array, ...]
    factor_covariance: Array
    noise_variance: float
    total_only: bool
    sums_down = False

    def across(self, tile: Tile) -> Arrays:
        assert tile.squares is not None
        if tile.missing is not None:
            raise ValueError("The data holds NaN. Fill or drop the missing cells first.")
        return {
            "products": project(tile.values, tile.factors(self.factors)),
            "squares": tile.squares,
            "count": np.full(len(tile.values), tile.values.shape[1]),
        }

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        overlap = hadamard([gram(factor) for factor in self.factors])
        ratio = self.factor_covariance / self.noise_variance
        scores, explained, _, log_det = condition(overlap, sums["products"], inputs, ratio)
        left = sums["squares"] - explained
        each = log_density(sums["count"], left, log_det, self.noise_variance)
        if self.total_only:
            return Sums(totals={"log_likelihood": each.sum()}), inputs
        return Sums(samples={"scores": scores, "log_likelihood": each}), inputs


def posterior(parameters: Parameters, design: Array) -> Solver[Posterior]:
    """E[U | X, Y] and each sample's log-likelihood, from one read."""
    sums = yield from read(_request(parameters, design, total_only=False))
    return Posterior(sums.samples["scores"], sums.samples["log_likelihood"])


def log_likelihoods(models: Sequence[Parameters], design: Array) -> Solver[list[float]]:
    """The total log-likelihood of the samples under each model, from one read."""
    answers = yield [_request(parameters, design, total_only=True) for parameters in models]
    return [float(sums.totals["log_likelihood"]) for sums in answers]


def _request(parameters: Parameters, design: Array, total_only: bool) -> Request:
    factors = tuple(loading.T for loading in parameters.loadings)
    score = _Score(factors, parameters.factor_covariance, parameters.noise_variance, total_only)
    return Request(score, parameters.expected_scores(design), parameters.mean, gaps=True)
