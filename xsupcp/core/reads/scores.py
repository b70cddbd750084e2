"""The scores and likelihood of samples under given parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from xsupcp.core.algebra import masks
from xsupcp.core.algebra.likelihood import NOISE_FLOOR, condition, log_density
from xsupcp.core.algebra.tensor import khatri_rao, project
from xsupcp.core.reads.protocol import Reduction, Request, Solver, Sums, Tile, read
from xsupcp.core.results import Array, Arrays, Parameters, Posterior


def observed_sums(tile: Tile, factors: Sequence[Array]) -> Arrays:
    """Each sample's XW, Γ, sum of squares and count, over its observed cells in a tile."""
    assert tile.squares is not None
    factors, (n, cells) = tile.factors(factors), tile.values.shape
    alike = [factor.astype(tile.values.dtype, copy=False) for factor in factors]
    if tile.missing is None:
        overlap, count = masks.overlap(factors), np.full(n, float(cells))
        overlap = np.broadcast_to(overlap, (n, *overlap.shape))
    else:
        observed, pattern = tile.patterns
        overlap = masks.sample_overlaps(alike, observed).astype(float, copy=False)[pattern]
        count = cells - tile.n_missing.astype(float)
    products = project(tile.values, alike).astype(float, copy=False)
    return {"products": products, "overlap": overlap, "squares": tile.squares, "count": count}


def residuals(tile: Tile, factors: Sequence[Array], scores: Array) -> Array:
    """The tile less its fit, with zero in the missing cells."""
    scores, *leading, last = (
        each.astype(tile.values.dtype, copy=False) for each in (scores.T, *tile.factors(factors))
    )
    left = tile.values - (khatri_rao([scores, *leading]).T @ last).reshape(tile.values.shape)
    return left if tile.missing is None else np.where(tile.missing, 0, left)


def shared(overlaps: Array) -> Array:
    """The one Γ of samples that all have the same cells, or else each sample's own."""
    return overlaps[0] if overlaps.strides[0] == 0 or (overlaps == overlaps[0]).all() else overlaps


def known_part(parameters: Parameters) -> tuple[tuple[Array, ...], Array]:
    """The factors with zero for NaN, and the mean with NaN wherever the model knows nothing.

    Subtracting that mean turns such cells into missing ones.
    """
    factors, mean = tuple(loading.T for loading in parameters.loadings), parameters.mean
    unseen = [np.isnan(factor).any(axis=0) for factor in factors]
    if any(each.any() for each in unseen):
        mean = np.where(reduce(np.logical_or.outer, unseen).ravel(), np.nan, mean)
    return tuple(np.nan_to_num(factor) for factor in factors), mean


@dataclass(frozen=True)
class BySample(Reduction):
    """A statistic of each sample: `weigh` makes it from the sample's `observed_sums`."""

    factors: tuple[Array, ...]
    sums_down = False

    def across(self, tile: Tile) -> Arrays:
        return observed_sums(tile, self.factors)


@dataclass(frozen=True)
class _Score(BySample):
    """Takes data less the mean, and the scores that the covariates predict as inputs."""

    ratio: Array
    noise_variance: float
    nonnegative: bool
    total_only: bool

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        overlap, products = shared(sums["overlap"]), sums["products"]
        scores, explained, _, log_det = condition(
            overlap, products, inputs, self.ratio, self.nonnegative
        )
        each = log_density(sums["count"], sums["squares"] - explained, log_det, self.noise_variance)
        each *= sums["count"] > 0  # No cut at zero makes an empty sample unlikely.
        if self.total_only:
            return Sums(
                totals={"log_likelihood": each.sum(), "squares": sums["squares"].sum()}
            ), inputs
        return Sums(samples={"scores": scores, "log_likelihood": each}), inputs


def posterior(parameters: Parameters, design: Array) -> Solver[Posterior]:
    """E[U | X, Y] and each sample's log-likelihood, from one read."""
    sums = yield from read(_request(parameters, design, total_only=False))
    return Posterior(sums.samples["scores"], sums.samples["log_likelihood"])


def log_likelihoods(models: Sequence[Parameters], design: Array) -> Solver[Array]:
    """The total log-likelihood of the samples under each model, on the cells that all know.

    Each has a second column: how much of it could be rounding, when there is hardly any noise.
    """
    requests = [_request(parameters, design, total_only=True) for parameters in models]
    unknown = reduce(np.logical_or, (np.isnan(request.offset) for request in requests))  # type: ignore[arg-type]
    if unknown.any():
        means = (np.where(unknown, np.nan, parameters.mean) for parameters in models)
        requests = [replace(r, offset=mean) for r, mean in zip(requests, means, strict=True)]
    answers = yield requests
    values = np.array([[sums.totals["log_likelihood"], sums.totals["squares"]] for sums in answers])
    values[:, 1] *= [NOISE_FLOOR / parameters.noise_variance for parameters in models]
    return values


def _request(parameters: Parameters, design: Array, total_only: bool) -> Request:
    factors, mean = known_part(parameters)
    noise = parameters.noise_variance
    score = _Score(
        factors, parameters.factor_covariance / noise, noise, parameters.nonnegative, total_only
    )
    return Request(score, parameters.expected_scores(design), mean, find_missing=True)
