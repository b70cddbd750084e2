"""Each sample as its scores on some components and what those leave, blind to its covariates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra import masks
from xsupcp.core.algebra.likelihood import JITTER, condition
from xsupcp.core.problem import Problem
from xsupcp.core.reads.first import read_pattern
from xsupcp.core.reads.protocol import Request, Solver, Sums, Tile, positions_in, read, whitening_by
from xsupcp.core.reads.scores import BySample, known_part, shared, tails_of
from xsupcp.core.results import Array, Arrays, Parameters

# 128 MiB of residuals. Beyond this they are hashed into fewer values, but never fewer than that.
MOST_VALUES, FEWEST_BUCKETS = 1 << 25, 16
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Features(NamedTuple):
    """Of the samples that have data."""

    scores: Array  # (samples, components), by least squares
    outside: Array  # (samples, cells or buckets), float32, of a size near one
    squares: Array  # of each sample, about the mean
    has_data: Array  # a mask of all the samples


@dataclass(frozen=True)
class _Split(BySample):
    """Takes data less its mean."""

    ratio: Array  # of the scores' whole covariance, by which missing cells are filled
    inverse: Array  # Γ⁻¹
    scale: float
    n_buckets: int
    sums_down = True

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        sums = self.reweighted(sums, np.zeros(len(self.ratio)), self.ratio)
        overlap, products = shared(sums["overlap"]), sums["products"]
        scores = condition(overlap, products, 0 * products, self.ratio)[0]
        scores += (products - np.vecdot(overlap, scores[:, None])) @ self.inverse
        kept = {"scores": scores, "count": sums["count"], "squares": sums["squares"]}
        return Sums(samples=kept), np.c_[sums["tau"], scores]

    def down(self, tile: Tile, weights: Array) -> Sums:
        left = self.standardised(tile, weights[:, 1:], weights[:, :1]) * self.scale
        n_cells = np.prod(tile.shape)
        if left.shape[1] == n_cells == self.n_buckets:
            return Sums(samples={"outside": left.astype(np.float32)})
        from scipy.sparse import csr_array

        (cells,) = positions_in(tile.box, tile.shape, [int(n_cells)])
        buckets, signs = cells, np.ones(len(cells))
        if self.n_buckets < n_cells:  # A count sketch, which keeps inner products on average.
            mixed = (cells.astype(np.uint64) + np.uint64(1)) * _ODD
            mixed = ((mixed ^ (mixed >> np.uint64(29))) * _ODD) >> np.uint64(32)
            buckets, signs = (mixed >> np.uint64(1)) % self.n_buckets, 2.0 * (mixed % 2) - 1
        hashing = csr_array(
            (signs, buckets, np.arange(len(cells) + 1)), (len(cells), self.n_buckets)
        )
        return Sums(samples={"outside": (left @ hashing).astype(np.float32)})


def features(
    problem: Problem, model: Parameters, chosen: Array, is_continuous: bool
) -> Solver[Features]:
    """Two reads, for the `chosen` components of a model that knows no covariates."""
    (factors, mean), tails = known_part(model), tails_of(model)
    factors, whitening = (
        tuple(each[chosen] for each in factors),
        model.whitening,
    )
    ratio = model.factor_covariance[np.ix_(chosen, chosen)] / model.noise_variance
    pattern, _ = yield from whitening_by(read_pattern(problem), whitening)
    mask = pattern.mask
    if whitening is not None and whitening.weights is not None:
        mask = whitening.weights * (pattern.counts > 0)
    overlap = masks.overlap(factors, mask if len(ratio) else None)
    split = _Split(
        factors,
        ratio,
        np.linalg.inv(overlap + JITTER * np.eye(len(ratio))),
        (pattern.squares / pattern.n_observed + model.noise_variance) ** -0.5,
        min(problem.n_cells, max(MOST_VALUES // problem.n_samples, FEWEST_BUCKETS)),
        tails=tails,
    )
    # The samples' own mean would fit a lone visit exactly, or follow a bad sample.
    mean = mean if is_continuous or (tails and problem.center) else pattern.mean
    sums = (yield from read(Request(split, None, mean, True, whitening=whitening))).samples
    rows = slice(None) if (seen := sums["count"] > 0).all() else seen
    return Features(sums["scores"][rows], sums["outside"][rows], sums["squares"][rows], seen)
