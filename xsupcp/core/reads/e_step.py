"""The E-step over missing cells: one read, from parameters to a sketch of the completed data.

With the missing cells as the hidden data, EM needs only E[XᵀX] = X̂ᵀX̂ + C. Here X̂ holds each
missing cell's conditional mean, and C sums their conditional covariances. A sketch of both is
exact at the present loadings and a lower bound elsewhere, so whatever raises the complete-data
likelihood on it raises the likelihood of the observed cells.

A sample of precision τ is treated as observed with weight τ and missing with weight 1 − τ: it is
completed to its fit plus τ times its residual. For τ > 1 the sketch is no longer a lower bound,
but its gradient is still exact.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra import masks
from xsupcp.core.algebra.likelihood import (
    EPSILON,
    JITTER,
    NOISE_FLOOR,
    condition,
    inverse_of,
    least_squares,
    log_density,
    shrink,
)
from xsupcp.core.algebra.nnls import nearest_nonnegative
from xsupcp.core.algebra.ridge import ridged
from xsupcp.core.algebra.sketch import ALL_ROWS, Sketch, Totals
from xsupcp.core.algebra.tails import Tails
from xsupcp.core.algebra.tensor import diagonal, khatri_rao, split
from xsupcp.core.noise import Noise
from xsupcp.core.problem import Problem
from xsupcp.core.reads.first import allows_single
from xsupcp.core.reads.moments import MissingPattern
from xsupcp.core.reads.protocol import Request, Solver, Sums, Tile, read
from xsupcp.core.reads.scores import BySample
from xsupcp.core.results import Array, Arrays

# A temporary of rank × rank × cells is built in parts of at most this many values (16 MiB).
TEMPORARY_VALUES = 1 << 21
# A shortcut may lose this much log-likelihood per value: a tenth of the default tolerance.
NEGLIGIBLE = 1e-10


class Point(NamedTuple):
    """All parameters except σ², which each read sets to its best value."""

    loadings: Array  # (rank, summed mode lengths)
    mean: Array
    explained: Array  # Q_yᵀYB
    ratio: Array  # Σ_f / σ²
    noise: Array = np.empty(0)  # the parameters of uneven noise, as `variances.py` lays them out


class Expected(NamedTuple):
    """What a read finds at a point."""

    log_likelihood: float  # of the observed cells, exactly
    noise_variance: float
    scores: Array
    pulls: Array | None  # each sample's Wᵀ(x − Wû), if there are covariates
    precision: Array  # of a sample's scores about YB, averaged over the samples
    weights: Array  # each sample's share of the precision that a complete one has
    sketch: Sketch
    base: float  # the sketch's likelihood at the point
    mean: Array  # of the completed data
    samples: Array | None  # the sketch's Q, if the scores are to be non-negative
    of_samples: Arrays  # `tau`, `misfit` and `count`, if each has its own noise
    of_cells: Arrays  # `misfit` in units of σ² and `leverage`, if variances are fitted
    unexplained: float  # the residual's share of the observed squares

    @property
    def mean_tau(self) -> float:
        return float(np.mean(self.of_samples.get("tau", 1.0)))


@dataclass(frozen=True)
class _Complete(BySample):
    """Sums of the completed data. Takes data less the mean, with ones and Q_y as inputs.

    A "mix" is a column of weights over the samples. Each gives one row of the sketch.
    """

    mask: Array | None  # 1 for each cell that some sample has, or else the cells' weights
    explained: Array
    ratio: Array | None  # None for least squares
    directions: Array  # extra directions along which the sketch is to be exact
    nonnegative: bool
    keeps_mixes: bool  # whether to return the mixes
    by_cell: bool  # whether to sum each cell's misfit
    ridge: float
    sums_down = True

    @property
    def width(self) -> int:
        rank = len(self.factors[0])
        return (2 + self.nonnegative) * rank + len(self.directions) + len(self.explained) + 1

    @cached_property
    def overlap(self) -> Array:
        return masks.overlap(self.factors, self.mask)

    def across(self, tile: Tile) -> Arrays:
        directions = tile.cells(self.directions).astype(tile.values.dtype, copy=False)
        return super().across(tile) | {"more": tile.values @ directions.T}

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        expected = inputs[:, 1:] @ self.explained
        # The ridge measures a component over all cells, missing or not, as the sketch does.
        identity = np.eye(len(self.overlap))
        penalty: Array = self.ridge * identity * self.overlap
        sums = self.reweighted(sums, expected, self.ratio, self.nonnegative, penalty)
        own, products = sums["overlap"] + penalty, sums["products"]
        if self.ratio is None:
            scores = least_squares(own, products[..., None])[..., 0]
            fitted = np.vecdot(scores, products + JITTER * scores)
            gain, log_det, precision = np.zeros_like(own), np.zeros(len(own)), own
        else:
            scores, fitted, gain, log_det = condition(own, products, expected, self.ratio)
            precision = np.linalg.solve(identity + (own + JITTER * identity) @ self.ratio, own)
        more = [sums["more"]]
        if self.nonnegative:
            metric = inverse_of(own) if self.ratio is None else gain
            free, (scores, multipliers) = scores, nearest_nonnegative(scores, metric)
            fitted = fitted + np.vecdot(multipliers, free)
            more.append(multipliers)  # With these rows too, the sketch is exact for the scores.
        lost = self.overlap - sums["overlap"]  # Γ over each sample's missing cells
        added, spread = np.vecdot(lost, scores[:, None]), gain @ lost
        mixes = np.hstack([inputs, products + added, *more])
        totals = {
            "left": (sums["squares"] - fitted).sum(),
            "log_det": log_det.sum(),
            "observed": sums["squares"].sum(),
            "explained": np.vdot(scores, 2 * products - np.vecdot(own, scores[:, None])),
            "gain": diagonal(gain).sum(axis=0),
            "squares": sums["squares"].sum() + np.vdot(added, scores),
            "spread": diagonal(spread).sum(),
            "covariance": (lost + lost @ spread).sum(axis=0),
            "precision": precision.sum(axis=0),
            "mixes": mixes.T @ mixes,
        }
        kept = {
            "scores": scores,
            "weights": np.tensordot(precision, self._full_covariance) / len(identity),
        }
        if len(self.explained):
            kept["pulls"] = products - np.vecdot(own, scores[:, None])
        if self.keeps_mixes:
            kept["mixes"] = mixes[:, inputs.shape[1] :]
        if self.tails is not None:
            kept |= {name: sums[name] for name in ("tau", "misfit", "count")}
        matrices = np.stack([spread + identity, gain][: 1 + self.by_cell], axis=1)
        weights = [sums["tau"][:, None], scores, matrices.reshape(len(own), -1), mixes]
        return Sums(kept, totals=totals), np.hstack(weights)

    def down(self, tile: Tile, weights: Array) -> Sums:
        rank, dtype = len(self.overlap), tile.values.dtype
        ends = np.cumsum([1, rank, (1 + self.by_cell) * rank * rank])
        tau, scores, matrices, mixes = np.split(weights, ends, axis=1)
        matrices = matrices.reshape(len(weights), -1, rank, rank)
        components = weighted = khatri_rao(tile.factors(self.factors))
        if self.mask is not None:
            mask = tile.cells(self.mask)
            components, weighted = components * (mask > 0), components * mask
        completed, sums = tile.values, Sums(cells={"spread": 0 * components})
        if self.ratio is not None:
            sums = self._conditional_covariance(tile, matrices[:, 0], tau[:, 0], weighted)
        if self.tails is not None or self.by_cell:
            fitted = scores @ components
            left = tile.values - fitted
            if tile.missing is not None:
                left *= ~tile.missing
            completed = tau * left
            if self.by_cell:
                gains = matrices[:, 1] * tau[..., None]
                rows = gains.sum(axis=0) @ weighted - _where_missing(tile, gains, weighted)
                sums.cells["leverage"] = np.vecdot(rows.T, components.T)
                sums.cells["misfit"] = np.einsum("ij,ij->j", completed, left)
            completed += fitted
        elif tile.missing is not None:
            completed = scores.astype(dtype, copy=False) @ components.astype(dtype, copy=False)
            completed *= tile.missing
            completed += tile.values
        sums.cells["cross"] = np.asarray(mixes.T.astype(dtype, copy=False) @ completed, float)
        return sums

    def _conditional_covariance(
        self, tile: Tile, spread: Array, tau: Array, components: Array
    ) -> Sums:
        """CW/σ². C has the noise of each missing cell, and the variance of its sample's scores."""
        assert self.ratio is not None
        rows = np.tensordot(1 - tau, spread, 1).T @ components
        if tile.missing is None:
            return Sums(cells={"spread": rows})
        spread = spread * tau[:, None, None]
        (observed, which), usual = tile.patterns, spread.mean(axis=0)
        # Scattered gaps give all samples nearly the same posterior covariance. Use the average,
        # which is far cheaper, if the likelihood lost by that is negligible.
        strength = np.diag(self.ratio) + 1e-150
        share, size = tile.n_missing.mean() / tile.values.shape[1], tile.values.size
        if share * np.sum((spread - usual) ** 2 / strength) < NEGLIGIBLE * size:
            counts = len(spread) - np.bincount(which).astype(observed.dtype) @ observed
            rows += (usual.T @ components) * counts
            return Sums(cells={"spread": rows}, totals={"averaged": np.ones(())})
        return Sums(cells={"spread": rows + _where_missing(tile, spread, components)})

    @cached_property
    def _full_covariance(self) -> Array:
        inverse = inverse_of(self.overlap)
        return inverse if self.ratio is None else inverse + self.ratio


def _where_missing(tile: Tile, matrices: Array, components: Array) -> Array:
    """For each cell, its row of W times the sum of the matrices of the samples that lack it."""
    rows, rank = np.zeros_like(components), len(components)
    if tile.missing is None:
        return rows
    (observed, which), step = tile.patterns, max(TEMPORARY_VALUES // components.size, 1)
    shared = np.zeros((len(observed), rank, rank))
    np.add.at(shared, which, matrices)
    for start in range(0, rank, step):
        part = shared[:, start : start + step].reshape(len(shared), -1).astype(observed.dtype)
        lost = part.T @ observed
        np.subtract(part.sum(axis=0)[:, None], lost, out=lost)
        lost = lost.reshape(-1, *components.shape)
        rows += np.einsum("src,sc->rc", lost, components[start : start + step])
    return rows


def expect(
    problem: Problem,
    pattern: MissingPattern,
    point: Point,
    directions: Array,
    is_free: bool,
    noise: Noise | None = None,
    tails: Tails | None = None,
) -> Solver[Expected]:
    """One E-step. While the fit `is_free`, scores may be negative even with `nonnegative_scores`.

    With uneven `noise`, the point and all results except the likelihood are in whitened units.
    """
    n, basis = problem.n_samples, problem.regression.basis
    factors = split(point.loadings, problem.shape)
    ratio = None if problem.least_squares else point.ratio
    mask = pattern.mask
    whitening = None if noise is None else noise.whitening
    weights = 1.0 if whitening is None or whitening.weights is None else whitening.weights
    if np.ndim(weights):
        mask = weights * (pattern.counts > 0)
    complete = _Complete(
        tuple(factors),
        mask,
        point.explained,
        ratio,
        directions,
        nonnegative=problem.nonnegative_scores and not is_free,
        keeps_mixes=problem.nonnegative_scores,
        by_cell=bool(noise and noise.terms),
        ridge=problem.ridge,
        tails=tails,
    )
    offset = point.mean if problem.center else None
    inputs, single = np.hstack([np.ones((n, 1)), basis]), _allows_single(problem, pattern, point)
    sums = yield from read(Request(complete, inputs, offset, True, single, whitening=whitening))
    totals, each = sums.totals, sums.samples

    if tails is None:
        variance = float(max(totals["left"], NOISE_FLOOR * totals["squares"])) / pattern.n_observed
    else:
        variance = tails.variance
    value = float(log_density(pattern.n_observed, totals["left"], totals["log_det"], variance))
    value += 0 if whitening is None else pattern.counts @ whitening.logs / 2
    value += 0 if tails is None else each["count"] @ np.log(each["tau"]) / 2

    # Each component's expected ridge penalty, per unit of its squared loadings.
    sizes = np.vecdot(each["scores"].T, each["scores"].T) + variance * totals["gain"]
    of_cells, sizes = {}, problem.ridge * sizes
    if complete.by_cell:
        misfit = sums.cells["misfit"] * weights / variance
        if problem.ridge:  # The penalty is in units of each cell's noise too.
            penalty = sizes @ khatri_rao(factors) ** 2 / variance
            misfit += penalty if mask is None else penalty * mask
        of_cells = {"misfit": misfit, "leverage": sums.cells["leverage"]}

    # The sketch, and its totals: of the completed data, and then of the missing cells' variance.
    shift = sums.cells["cross"][0] / n * problem.center
    sums.cells["cross"] *= weights
    rows, samples = _rows_of_completed(problem, sums)
    squares, n_values = float(totals["squares"] - n * shift @ (shift * weights)), pattern.n_observed
    log_det = 0.0
    if ratio is not None:
        rows.append(np.sqrt(variance) * _rows_of_covariance(complete, sums))
        n_values = n * int((pattern.counts > 0).sum())
        squares += variance * (n_values - pattern.n_observed + float(totals["spread"]))
        log_det = n * float(shrink(ridged(complete.overlap, problem.ridge), ratio, ratio)[2])
    left = max(float(totals["left"]), 0) + variance * (n_values - pattern.n_observed)
    if tails is not None:  # Its σ² is fitted without the ridge, so the sketch's must be too.
        paid = float(sizes @ np.diag(complete.overlap))
        squares, left = squares - paid, left - paid
    whole = Totals(n, n_values, squares, ALL_ROWS if ratio is None else basis.shape[1])

    return Expected(
        log_likelihood=value,
        noise_variance=variance,
        scores=each["scores"],
        pulls=each.get("pulls"),
        precision=totals["precision"] / (n * variance),
        weights=each["weights"],
        sketch=problem.sketch(np.vstack(rows), whole, mask),
        base=float(log_density(n_values, left, np.array(log_det), variance)),
        mean=point.mean + shift,
        samples=samples,
        of_samples={name: each[name] for name in ("tau", "misfit", "count") if name in each},
        of_cells=of_cells,
        unexplained=max(float(1 - totals["explained"] / totals["observed"]), 0.0),
    )


def _rows_of_completed(problem: Problem, sums: Sums) -> tuple[list[Array], Array | None]:
    """Q_yᵀX̂ and QᵀX̂, and the Q of both if the scores are to be non-negative.

    Q is the other mixes, made orthonormal and orthogonal to the mean and the covariates.
    """
    basis, cross, products = problem.regression.basis, sums.cells["cross"], sums.totals["mixes"]
    q, first = basis.shape[1], 0 if problem.center else 1
    norms = np.r_[np.sqrt(problem.n_samples), np.ones(q)][first:]
    known = cross[first : q + 1] / norms[:, None]
    shares, others = products[q + 1 :, first : q + 1] / norms, products[q + 1 :, q + 1 :]
    to_basis = _orthonormaliser(others - shares @ shares.T, others)
    rows = [cross[1 : q + 1], to_basis @ (cross[q + 1 :] - shares @ known)]
    if not problem.nonnegative_scores:
        return rows, None
    # The data is then not centred.
    return rows, np.hstack([basis, (sums.samples["mixes"] - basis @ shares.T) @ to_basis.T])


def _rows_of_covariance(complete: _Complete, sums: Sums) -> Array:
    """Rows whose cross-products equal C/σ² along the components, and are less elsewhere."""
    spread, components = sums.cells["spread"], khatri_rao(complete.factors)
    if "averaged" in sums.totals:  # Correct the average along the components, where WᵀCW is exact.
        error = sums.totals["covariance"] - spread @ components.T
        change = error @ inverse_of(complete.overlap) @ components
        spread += change if complete.mask is None else change * complete.mask
    inner = spread @ components.T
    return _orthonormaliser(inner, inner) @ spread


def _allows_single(problem: Problem, pattern: MissingPattern, point: Point) -> bool:
    """Whether float32 will do. A mean that is subtracted before the products counts for less."""
    if problem.hint is None:
        return False
    of_mean = np.mean(pattern.mean**2) * (1e-3 if problem.center else 1)
    mean_square = pattern.squares / pattern.n_observed + of_mean
    noise_variance = problem.hint.noise_variance
    return allows_single(problem, mean_square, noise_variance, point.loadings, pattern.mask)


def _orthonormaliser(inner: Array, before: Array) -> Array:
    """The matrix that takes ZᵀX to QᵀX, for an orthonormal basis Q of Z, given `inner` = ZᵀZ.

    `before` is ZᵀZ before anything was projected out, whose size sets the rounding error.
    """
    size = np.sqrt(np.maximum(np.diag(before), 0)) + 1e-150
    values, vectors = np.linalg.eigh((inner + inner.T) / 2 / size / size[:, None])
    error = 8 * EPSILON * len(size)
    kept = values > 2 * error
    return (vectors[:, kept] / np.sqrt(values[kept] + error) / size[:, None]).T
