"""Each sample as its scores on some components and what those leave, blind to its covariates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra import masks
from xsupcp.core.algebra.likelihood import RIDGE, condition
from xsupcp.core.algebra.tails import Tails
from xsupcp.core.algebra.tensor import TINY
from xsupcp.core.problem import Problem
from xsupcp.core.reads.first import read_pattern
from xsupcp.core.reads.protocol import Request, Solver, Sums, Tile, positions_in, read
from xsupcp.core.reads.scores import BySample, shared
from xsupcp.core.results import Array, Arrays

# 128 MiB of residuals. Beyond this they are hashed into fewer values, but never fewer than that.
MOST_VALUES, FEWEST_BUCKETS = 1 << 25, 16
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Features(NamedTuple):
    """Of the samples that have data."""

    scores: Array  # (samples, components), by least squares
    outside: Array  # (samples, cells or buckets), float32, of a size near one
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
        return Sums(samples={"scores": scores, "count": sums["count"]}), np.c_[sums["tau"], scores]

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
    problem: Problem,
    factors: tuple[Array, ...],
    ratio: Array,
    weights: Array | None,
    tails: Tails | None,
    mean: Array | None,
) -> Solver[Features]:
    """Two reads. `ratio` is the covariance of the scores on these factors, over the noise's.

    A model's `mean` takes the place of the samples' own where that would be a poor one.
    """
    pattern, _ = yield from read_pattern(problem)
    mask = pattern.mask if weights is None else weights * (pattern.counts > 0)
    overlap = masks.overlap(factors, mask if len(ratio) else None)
    split = _Split(
        factors,
        ratio,
        np.linalg.inv(overlap + RIDGE * np.eye(len(ratio))),
        (pattern.n_observed / (pattern.squares + TINY)) ** 0.5,
        min(problem.n_cells, max(MOST_VALUES // problem.n_samples, FEWEST_BUCKETS)),
        tails=tails,
    )
    mean = pattern.mean if mean is None else mean
    sums = (yield from read(Request(split, None, mean, find_missing=True))).samples
    rows = slice(None) if (seen := sums["count"] > 0).all() else seen
    return Features(sums["scores"][rows], sums["outside"][rows], seen)
