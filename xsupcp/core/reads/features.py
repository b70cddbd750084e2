"""Each sample as its scores on some components and its residual, found without its covariates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra import masks
from xsupcp.core.algebra.likelihood import inverse_of
from xsupcp.core.problem import Problem
from xsupcp.core.reads.checksum import hashed
from xsupcp.core.reads.first import read_pattern
from xsupcp.core.reads.protocol import Request, Solver, Sums, Tile, on_whitened, read
from xsupcp.core.reads.scores import BySample, known_part, tails_of
from xsupcp.core.results import Array, Arrays, Parameters

# Above this many residuals (128 MiB of float32), each sample's cells are hashed into buckets.
MOST_VALUES = 1 << 25
# Each sample keeps at least this many buckets, even if that takes more memory.
FEWEST_BUCKETS = 16


class Features(NamedTuple):
    """The scores and residuals of the samples that have data."""

    scores: Array  # (samples, components), by least squares
    outside: Array  # the residuals: (samples, cells or buckets), float32, scaled to about 1
    squares: Array  # of each sample, about the mean
    has_data: Array  # a mask of all the samples


@dataclass(frozen=True)
class _Split(BySample):
    """Takes data less its mean."""

    ratio: Array  # the scores' total covariance over σ², used to fill in missing cells
    inverse: Array  # Γ⁻¹
    scale: float
    n_buckets: int
    sums_down = True

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        found = self.conditional(sums, np.zeros_like(sums["products"]), self.ratio)
        # Least squares on the sample, with its missing cells at their conditional means.
        sums, scores = found.sums, found.scores + found.pulls @ self.inverse
        kept = {"scores": scores, "count": sums["count"], "squares": sums["squares"]}
        return Sums(samples=kept), np.c_[sums["tau"], scores]

    def down(self, tile: Tile, weights: Array) -> Sums:
        left = self.standardised(tile, weights[:, 1:], weights[:, :1]) * self.scale
        n_cells = np.prod(tile.shape)
        if left.shape[1] == n_cells == self.n_buckets:
            return Sums(samples={"outside": left.astype(np.float32)})
        from scipy.sparse import csr_array

        (cells,) = tile.positions((int(n_cells),))
        buckets, signs = cells, np.ones(len(cells))
        if self.n_buckets < n_cells:  # A count sketch, which keeps inner products on average.
            mixed = hashed(cells.astype(np.uint64) + np.uint64(1)) >> np.uint64(32)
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
    factors, whitening = tuple(each[chosen] for each in factors), model.whitening
    ratio = model.ratio[np.ix_(chosen, chosen)]
    pattern, _ = yield from on_whitened(read_pattern(problem), whitening)
    mask = pattern.mask
    if whitening is not None and whitening.weights is not None:
        mask = whitening.weights * (pattern.counts > 0)
    overlap = masks.overlap(factors, mask if len(ratio) else None)
    split = _Split(
        factors,
        ratio,
        inverse_of(overlap),
        (pattern.squares / pattern.n_observed + model.noise_variance) ** -0.5,
        min(problem.n_cells, max(MOST_VALUES // problem.n_samples, FEWEST_BUCKETS)),
        tails=tails,
    )
    # A cell's plain mean would equal a lone visit to it, or be pulled by an outlying sample.
    mean = mean if is_continuous or (tails and problem.center) else pattern.mean
    sums = (yield from read(Request(split, None, mean, True, whitening=whitening))).samples
    rows = slice(None) if (seen := sums["count"] > 0).all() else seen
    return Features(sums["scores"][rows], sums["outside"][rows], sums["squares"][rows], seen)
