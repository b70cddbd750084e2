"""The scores and likelihood of samples under given parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra import masks
from xsupcp.core.algebra.likelihood import NOISE_FLOOR, condition, log_density
from xsupcp.core.algebra.tails import Tails
from xsupcp.core.algebra.tensor import khatri_rao, project
from xsupcp.core.reads.protocol import Reduction, Request, Solver, Sums, Tile, read
from xsupcp.core.results import Array, Arrays, Parameters, Posterior


def observed_sums(tile: Tile, factors: Sequence[Array]) -> Arrays:
    """Each sample's XW, Γ, sum of squares and count, over its observed cells in a tile."""
    assert tile.squares is not None
    factors, (n, cells) = tile.factors(factors), tile.values.shape
    cast = [factor.astype(tile.values.dtype, copy=False) for factor in factors]
    values, squares, weights = tile.values, tile.squares, tile.weights
    if weights is not None:
        values = values * weights
        squares = np.vecdot(values, tile.values)
    if tile.missing is None:
        overlap = masks.overlap(factors, weights if len(factors[0]) else None)
        overlap, count = np.broadcast_to(overlap, (n, *overlap.shape)), np.full(n, float(cells))
    else:
        observed, pattern = tile.patterns
        observed = observed if weights is None else observed * weights
        overlap = masks.sample_overlaps(cast, observed).astype(float, copy=False)[pattern]
        count = cells - tile.n_missing.astype(float)
    products = project(values, cast).astype(float, copy=False)
    return {"products": products, "overlap": overlap, "squares": squares, "count": count}


def log_jacobian(tile: Tile) -> Array:
    """The term to add to a whitened sample's log-likelihood to get that of the original sample."""
    if tile.whitening is None:
        return np.zeros(len(tile.values))
    logs = tile.cells(tile.whitening.logs) / 2
    return np.full(len(tile.values), logs.sum()) if tile.missing is None else ~tile.missing @ logs


def residuals(tile: Tile, factors: Sequence[Array], scores: Array) -> Array:
    """The tile less its fit, with zero in the missing cells."""
    scores, *leading, last = (
        each.astype(tile.values.dtype, copy=False) for each in (scores.T, *tile.factors(factors))
    )
    left = tile.values - (khatri_rao([scores, *leading]).T @ last).reshape(tile.values.shape)
    return left if tile.missing is None else np.where(tile.missing, 0, left)


def common_overlap(overlaps: Array) -> Array:
    """One (rank, rank) Γ if all samples have the same, which saves a solve for each. Else all."""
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


class Conditional(NamedTuple):
    """The scores of some samples given their data."""

    sums: Arrays  # the `observed_sums`, times each sample's precision `tau`
    scores: Array
    explained: Array  # this and the next as from `condition`
    log_det: Array

    @property
    def pulls(self) -> Array:
        """Wᵀ(x − Wû): the products of each sample's residual with the components."""
        return self.sums["products"] - np.vecdot(
            common_overlap(self.sums["overlap"]), self.scores[:, None]
        )


@dataclass(frozen=True)
class BySample(Reduction):
    """A statistic of each sample, which a subclass's `weigh` makes from its `observed_sums`."""

    factors: tuple[Array, ...]
    tails: Tails | None = field(default=None, kw_only=True)
    sums_down = False

    def across(self, tile: Tile) -> Arrays:
        return observed_sums(tile, self.factors)

    def reweighted(
        self,
        sums: Arrays,
        expected: Array,
        ratio: Array | None,
        nonnegative: bool = False,
        penalty: Array | float = 0.0,
    ) -> Arrays:
        """The sums times each sample's precision `tau`, which is 1 unless there are `tails`."""
        if self.tails is None:
            return sums | {"tau": np.ones(len(sums["count"]))}
        expected = np.broadcast_to(expected, sums["products"].shape)
        return self.tails.reweighted(sums, expected, ratio, nonnegative, penalty)

    def conditional(
        self, sums: Arrays, expected: Array, ratio: Array, nonnegative: bool = False
    ) -> Conditional:
        """The posterior of scores whose prior has the mean `expected` and covariance σ²·`ratio`."""
        sums = self.reweighted(sums, expected, ratio, nonnegative)
        scores, explained, _, log_det = condition(
            common_overlap(sums["overlap"]), sums["products"], expected, ratio, nonnegative
        )
        return Conditional(sums, scores, explained, log_det)

    def standardised(self, tile: Tile, scores: Array, tau: Array) -> Array:
        """The residuals, times the root of each cell's weight and of each sample's precision."""
        left = residuals(tile, self.factors, scores)
        left = left if tile.weights is None else left * np.sqrt(tile.weights)
        return left if self.tails is None else left * np.sqrt(tau)


def tails_of(parameters: Parameters) -> Tails | None:
    """The prior of the samples' noise variances, if they have their own."""
    freedom = None if parameters.noise is None else parameters.noise.freedom
    return None if freedom is None else Tails(freedom, parameters.noise_variance)


def request_for(
    parameters: Parameters, reduction: BySample, inputs: Array | None = None
) -> Request:
    """The request for a statistic of the data less a model's mean, under that model's noise."""
    request, noise = Request(reduction, inputs, known_part(parameters)[1], True), parameters.noise
    if noise is None:
        return request
    reduction = replace(reduction, tails=tails_of(parameters))
    return replace(request, reduction=reduction, whitening=noise.whitening)


@dataclass(frozen=True)
class _Score(BySample):
    """Takes data less the mean, and the scores that the covariates predict as inputs."""

    ratio: Array
    noise_variance: float
    nonnegative: bool
    total_only: bool

    def across(self, tile: Tile) -> Arrays:
        return super().across(tile) | {"jacobian": log_jacobian(tile)}

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        found = self.conditional(sums, inputs, self.ratio, self.nonnegative)
        count, tau, squares = (found.sums[name] for name in ("count", "tau", "squares"))
        each = log_density(count, squares - found.explained, found.log_det, self.noise_variance)
        each += sums["jacobian"] + count * np.log(tau) / 2
        each *= count > 0  # An empty sample gets 0, even if its scores were clipped at zero.
        cost = 0 * each if self.tails is None else self.tails.cost(tau, count)
        if self.total_only:
            totals = {"log_likelihood": (each - cost).sum(), "squares": squares.sum()}
            return Sums(totals=totals), inputs
        return Sums(samples={"scores": found.scores, "log_likelihood": each, "cost": cost}), inputs


def posterior(parameters: Parameters, design: Array) -> Solver[Posterior]:
    """E[U | X, Y] and each sample's log-likelihood, from one read."""
    sums = yield from read(_request(parameters, design, total_only=False))
    return Posterior(**sums.samples)


def log_likelihoods(models: Sequence[Parameters], design: Array) -> Solver[Array]:
    """The total log-likelihood of the samples under each model, on the cells that all cover.

    A second column bounds its rounding error, which matters when there is hardly any noise.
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
    factors, noise = tuple(parameters.factors), parameters.noise_variance
    score = _Score(factors, parameters.ratio, noise, parameters.nonnegative, total_only)
    return request_for(parameters, score, parameters.expected_scores(design))
