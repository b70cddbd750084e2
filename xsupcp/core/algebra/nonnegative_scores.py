"""Non-negative scores.

The posterior of a sample's scores is Gaussian, with mean û and covariance σ²H. Here its mean is
moved to the nearest non-negative point u, in that posterior's own metric, and the objective is

    L − Σ (u − û)ᵀH⁻¹(u − û) / 2σ²

over the samples. That is EM's lower bound on the log-likelihood L, for an E-step that is held to
non-negative means. So it equals L where no score is at zero, and the M-step is the usual one.
"""

import numpy as np

from xsupcp.core.algebra.likelihood import (
    NOISE_FLOOR,
    SETTLED,
    Covariance,
    Evaluation,
    condition,
    inverse_of,
    log_density,
)
from xsupcp.core.algebra.nnls import clipped_sweeps, nearest_nonnegative
from xsupcp.core.algebra.sketch import ALL_ROWS, Sketch, Totals
from xsupcp.core.algebra.tensor import diagonal, gram, join, lengths
from xsupcp.core.algebra.updates import Iteration
from xsupcp.core.results import Array

# The least factor variance, over the noise's. At zero, covariates that predict a negative amount
# would make a sample impossible, and the scores could never pull B along.
LEAST_RATIO = 0.01


def with_scores(
    sketch: Sketch, loadings: Array, scores: Array, ratio: Array | None = None
) -> Array:
    """Points for a climb. With non-negative scores, those and log Θ follow the loadings."""
    if sketch.samples is None:
        return loadings
    if ratio is None or np.isnan(ratio).any():  # A weak prior, whatever the units.
        noise = np.reshape(sketch.totals.squares / sketch.totals.n_values, (-1, 1))
        ratios = 1e3 * (1 + np.mean(scores**2, axis=-1) / noise)
    else:
        ratios = np.maximum(diagonal(ratio), LEAST_RATIO)
    return join([loadings, scores, np.log(ratios)[..., None]])


def best_at_loadings(
    overlap: Array, products: Array, basis: Array, totals: Totals, ratio: Array, most_steps: int
) -> Evaluation:
    """B, Θ and σ² by EM, as scores at zero leave no closed forms. The scores overwrite XW."""
    n, rank = products.shape
    inverse = inverse_of(overlap)
    scores = nearest_nonnegative(products @ inverse, inverse)[0]

    def measure(explained: float, log_det: Array) -> tuple[float, float]:
        left = totals.squares - explained
        noise = max(left, NOISE_FLOOR * totals.squares) / totals.n_values
        return float(log_density(totals.n_values, left, n * log_det, noise)), noise

    effects, ratios, gain = basis.T @ scores, np.zeros(rank), np.zeros((rank, rank))
    if totals.n_fixed == ALL_ROWS:
        explained = np.vdot(scores, 2 * products - scores @ overlap)
        value, noise = measure(float(explained), np.zeros(()))
    else:
        value, variances = -np.inf, diagonal(ratio)
        for _ in range(most_steps):
            last, effects, ratios = value, basis.T @ scores, np.maximum(variances, LEAST_RATIO)
            scores, explained, gain, log_det = condition(
                overlap, products, basis @ effects, np.diag(ratios), nonnegative=True
            )
            value, noise = measure(explained.sum(), log_det)
            if value - last <= SETTLED * totals.n_values:
                break
            deviations = scores - basis @ (basis.T @ scores)
            variances = np.mean(deviations**2, axis=0) / noise + diagonal(gain)
    products[:] = scores
    fields = value, noise, np.diag(ratios), effects.T, n * noise * gain
    return Evaluation(*(np.array([field]) for field in fields))


class NonnegativeIteration(Iteration):
    """An iteration that keeps the scores of every sample, as one more non-negative mode.

    The data is taken to be Q times the sketch's rows. Scores and variances are part of the point,
    so that they are extrapolated too, and a few sweeps from there stand in for the exact E-step.
    """

    def evaluate(self, covariance: Covariance, ratio: Array) -> Evaluation:
        sketch, totals, basis = self.sketch, self.sketch.totals, self.sketch.samples
        assert basis is not None
        length, width = sum(sketch.shape), basis.shape[-1]
        n = np.reshape(totals.n_samples, -1)
        has_prior, covariates = totals.n_fixed != ALL_ROWS, basis[..., : totals.n_fixed]
        scores, ratios = self.point[..., length:-1], np.exp(self.point[..., -1])
        overlap, products = self.overlap(), self.products()
        normal, target = overlap.copy(), products[..., :width].copy()
        if has_prior:
            diagonal(normal)[...] += 1 / ratios
        if has_prior and totals.n_fixed:
            target[..., : totals.n_fixed] += sketch.times(scores, covariates) / ratios[..., None]
        scores = clipped_sweeps(scores, sketch.times(target, basis.mT), normal[:, None])
        self.point = join([self.point[..., :length], scores, self.point[..., -1:]])

        in_basis, moment = sketch.times(scores, basis), gram(scores)
        explained = (
            2 * np.vecdot(in_basis, products[..., :width]) - np.vecdot(moment, overlap)
        ).sum(-1)
        spread, log_det = moment - gram(in_basis), 0 * explained
        extra = products[..., width:]  # the rows for the uncertainty of missing cells
        if has_prior:
            gain, fixed = np.linalg.inv(normal), in_basis[..., : totals.n_fixed]
            extra, deviations = gain @ extra, diagonal(moment) - np.vecdot(fixed, fixed)
            explained += (np.vecdot(extra, products[..., width:]) - deviations / ratios).sum(-1)
            log_det = n * (np.linalg.slogdet(normal)[1] + self.point[..., -1].sum(-1))
        left = totals.squares - explained
        noise = np.maximum(left, NOISE_FLOOR * totals.squares) / totals.n_values
        if has_prior:
            spread += gain * (n * noise)[:, None, None]
            deviations += np.vecdot(extra, extra)
            ratios = deviations / (n * noise)[:, None] + diagonal(gain)
        ratio = np.eye(len(overlap[0])) * ratios[..., None] * has_prior
        value = log_density(totals.n_values, left, log_det, noise)
        return Evaluation(value, noise, ratio, join([in_basis, extra]), spread)

    def update(self, now: Evaluation) -> Array:
        loadings, shape = self._new_loadings(now), self.sketch.shape
        sizes = lengths(loadings, shape)
        size = sizes.prod(axis=-1, keepdims=True)
        ratios = np.maximum(diagonal(now.ratio)[..., None] * size**2, LEAST_RATIO)
        scores = self.point[..., sum(shape) : -1] * size
        return join([loadings / sizes.repeat(shape, axis=-1), scores, np.log(ratios)])

    def restrain(self, leap: Array, update: Array) -> Array:
        length = sum(self.sketch.shape)
        leap[..., :length] = super().restrain(leap[..., :length], update[..., :length])
        np.maximum(leap[..., length:-1], 0, out=leap[..., length:-1])
        # Within a factor of e of the update, since a variance that overshoots is slow to return.
        low = np.maximum(update[..., -1] - 1, np.log(LEAST_RATIO))
        leap[..., -1] = np.clip(leap[..., -1], low, update[..., -1] + 1)
        return leap
