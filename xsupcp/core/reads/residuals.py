"""What a model leaves of the data, summed by sample, by cell, or within the components' span."""

from dataclasses import dataclass, replace

import numpy as np

from xsupcp.core.algebra.tensor import khatri_rao, mode_product
from xsupcp.core.reads.protocol import Solver, Sums, Tile, among, read, together
from xsupcp.core.reads.scores import BySample, common_overlap, posterior, request_for, residuals
from xsupcp.core.results import Array, Arrays, Parameters

# A sample counts as a given training sample if their scores agree to this relative error.
SAME_SCORES = 1e-4


def without_covariates(parameters: Parameters, design: Array) -> tuple[Parameters, Array]:
    """The model of a sample whose covariates are unknown, and the covariates to give it.

    They are taken to be Gaussian, with the mean and covariance of the training `design`.
    """
    mean = design.mean(axis=0)
    effects = (design - mean) @ parameters.coefficients
    covariance = parameters.factor_covariance + effects.T @ effects / len(design)
    return replace(parameters, factor_covariance=covariance), mean


def expected_scores(parameters: Parameters, design: Array, training: Array) -> Solver[Array]:
    """E[U | X, Y] from one read, or E[U | X] for a sample with a NaN in its row of `design`."""
    lacks, scores = is_incomplete(design), np.empty((len(design), parameters.rank))
    marginal, usual = without_covariates(parameters, training)
    design = np.where(lacks[:, None], usual, design)
    parts = [(rows, p) for rows, p in ((~lacks, parameters), (lacks, marginal)) if rows.any()]
    if len(parts) == 1:
        return (yield from posterior(parts[0][1], design)).scores
    found = yield from together([among(posterior(p, design[rows]), rows) for rows, p in parts])
    scores[~lacks], scores[lacks] = (each.scores for each in found)
    return scores


def is_incomplete(design: Array) -> Array:
    """A mask of the samples that lack a covariate."""
    return np.asarray(np.isnan(design).any(axis=1))


def scores_match(scores: Array, remembered: Array) -> Array:
    """Whether each sample's scores match those `remembered` from training."""
    gap, length = (np.linalg.norm(each, axis=1) for each in (scores - remembered, scores))
    return np.asarray(gap <= SAME_SCORES * length)


@dataclass(frozen=True)
class KnownSamples:
    """What is known of some samples before they are read."""

    parameters: Parameters
    design: Array  # a row for each sample, of NaN if it lacks a covariate
    remembered: Array  # the scores of the training sample that each might be, or NaN
    training: Array | None = None  # the training design
    is_guess: bool = False  # use a row of `design` only if the scores match `remembered`
    rows: Array | None = None  # the index of that training sample, or -1


@dataclass(frozen=True)
class _Residuals(BySample):
    """Takes data less the mean. Its inputs are the expected and the remembered scores."""

    ratio: Array
    nonnegative: bool
    fallback: tuple[Array, Array] | None  # expected scores and ratio, without covariates
    is_guess: bool

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        expected, remembered = np.split(inputs, 2, axis=1)
        lacks, expected = is_incomplete(expected), np.nan_to_num(expected)
        scores = self.conditional(sums, expected, self.ratio, self.nonnegative).scores
        lacks |= self.is_guess & ~scores_match(scores, remembered)
        if self.fallback is not None and lacks.any():
            center, ratio = self.fallback
            center = np.broadcast_to(center, scores.shape)
            others = self.conditional(sums, center, ratio, self.nonnegative).scores
            scores = np.where(lacks[:, None], others, scores)
        is_training = scores_match(scores, remembered)
        fitted = np.vecdot(common_overlap(sums["overlap"]), scores[:, None])
        explained = np.vecdot(scores, 2 * sums["products"] - fitted)
        kept = {
            "scores": scores,
            "is_training": is_training.astype(float),
            "residual": np.maximum(sums["squares"] - explained, 0),
            "squares": sums["squares"],
            "count": sums["count"],
        }
        return Sums(samples=kept), scores


@dataclass(frozen=True)
class _CellResiduals(_Residuals):
    sums_down = True

    def down(self, tile: Tile, weights: Array) -> Sums:
        left = residuals(tile, self.factors, weights)
        count = np.full(left.shape[1], float(len(left)))
        if tile.missing is not None:
            count -= tile.missing.sum(axis=0)
        return Sums(cells={"residual": np.einsum("ij,ij->j", left, left), "count": count})


@dataclass(frozen=True)
class _CoreResiduals(_Residuals):
    """The residuals times the scores, and times the pseudoinverse of each mode's loadings."""

    inverses: tuple[Array, ...]
    sums_down = True

    @property
    def width(self) -> int:
        return len(self.ratio)

    def down(self, tile: Tile, weights: Array) -> Sums:
        inverses = tile.factors(self.inverses)
        core = weights.T @ residuals(tile, self.factors, weights)
        core = core.reshape(len(core), *(inverse.shape[1] for inverse in inverses))
        for mode in np.argsort([-inverse.shape[1] for inverse in inverses]):
            core = mode_product(core, inverses[mode], int(mode) + 1)
        return Sums(totals={"core": core})


def by_sample(prior: KnownSamples) -> Solver[Arrays]:
    """Each sample's `scores`, `is_training`, `residual`, `squares` and `count` of cells."""
    return (yield from _read(prior, _Residuals)).samples


def by_cell(prior: KnownSamples) -> Solver[Arrays]:
    """Each cell's `residual` sum of squares and `count` of samples."""
    return (yield from _read(prior, _CellResiduals)).cells


def tucker_core(prior: KnownSamples) -> Solver[Array]:
    """The minimum-norm least-squares Tucker core, with missing cells filled by the fit.

    It is linear in the data, so it is the core of the fit plus the core of the residuals.
    """
    factors = prior.parameters.factors
    inverses = tuple(np.linalg.pinv(factor.T) for factor in factors)
    sums = yield from _read(prior, _CoreResiduals, inverses)
    require_data(sums.samples["count"])
    scores = sums.samples["scores"]
    inverse = np.linalg.pinv(scores, rtol=1e-7)  # It is squared below.
    of_residuals = mode_product(sums.totals["core"], inverse @ inverse.T, 0)
    first, *others = (
        factor @ each.T
        for factor, each in zip((scores.T, *factors), (inverse, *inverses), strict=True)
    )
    return of_residuals + (first.T @ khatri_rao(others)).reshape(of_residuals.shape)


def require_data(counts: Array) -> None:
    """Refuse to judge a fit by samples that are all empty."""
    if not counts.any():
        raise ValueError("da has no observed cell that the model knows. Pass samples with data.")


def _read(prior: KnownSamples, kind: type[_Residuals], *more: tuple[Array, ...]) -> Solver[Sums]:
    parameters, fallback = prior.parameters, None
    if prior.training is not None:
        marginal, usual = without_covariates(parameters, prior.training)
        fallback = marginal.expected_scores(usual), marginal.ratio
    factors, ratio = tuple(parameters.factors), parameters.ratio
    reduction = kind(factors, ratio, parameters.nonnegative, fallback, prior.is_guess, *more)
    inputs = np.hstack([parameters.expected_scores(prior.design), prior.remembered])
    return read(request_for(parameters, reduction, inputs))
