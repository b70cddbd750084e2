"""A pilot: samples from all over a large array, whose fit tells the first full read where to look.

Stores are sorted, so a pilot can lack a component. The same read therefore measures how badly the
pilot's components fit each sample, and the next brings in samples that stand out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra import masks
from xsupcp.core.algebra.tensor import TINY, join, khatri_rao, orthonormal, split
from xsupcp.core.problem import Hint, Problem, Stream
from xsupcp.core.reads.first import allows_single
from xsupcp.core.reads.protocol import Request, Solver, Sums, read
from xsupcp.core.reads.scores import BySample, common_overlap
from xsupcp.core.reads.subsample import gather
from xsupcp.core.results import Array, Arrays, Fit, Parameters
from xsupcp.core.search.structure import gram_eigenvalues

# The first full read also looks along this many leading directions of the pilot's residual.
SPARE_DIRECTIONS = 5
# Misfits are averaged over runs of these lengths, to find a site whose samples each differ little.
RUNS = (1, 8, 64, 512, 4096)
# A length is used only if it gives this many runs, enough for a median and a spread.
FEWEST_RUNS = 16
# A run stands out at this many robust standard deviations above the median.
STANDS_OUT = 5
# Added to Γ's diagonal, since eigenvalues this small are float32 rounding.
JITTER = 1e-7
# A new direction with less than this share of the noise variance does not reopen the rank.
NEGLIGIBLE = 0.1


class Suspects(NamedTuple):
    """Some of the samples that the pilot's components fit badly."""

    rows: Array
    values: Array
    scale: float  # the excess misfit of all such samples, over that of these


@dataclass(frozen=True)
class Pilot:
    """Some samples in memory, with NaN where they are missing."""

    rows: Array  # of the whole data
    values: Array  # (samples, cells)

    def joined(self, more: Suspects) -> "Pilot":
        values = np.vstack([self.values, more.values], dtype=self.values.dtype)
        return Pilot(np.r_[self.rows, more.rows], values)

    def hint(self, problem: Problem, parameters: Parameters) -> Hint:
        """What the whole `problem` can take from a fit to these samples."""
        values = _whitened(self.values, parameters)
        seen = ~np.isnan(values)
        sums, counts = np.sum(values, axis=0, dtype=float, where=seen), seen.sum(axis=0)
        mean = np.where(counts > 0, sums / np.maximum(counts, 1), sums.sum() / counts.sum())
        # Rounded, so that float32 and float64 products subtract the very same numbers.
        mean = mean.astype(values.dtype)
        loadings = join(parameters.factors)
        left, size = _residuals(values, mean, loadings, problem.shape)
        directions = _leading_directions(left, SPARE_DIRECTIONS, problem.rng(Stream.PILOT, 1))
        noise = parameters.noise_variance
        single = allows_single(problem, size**2, noise, loadings)
        return Hint(
            loadings, directions.astype(float), mean.astype(float), noise, single, parameters
        )

    def leading(self, problem: Problem, count: int) -> Array:
        """About the leading directions of these samples."""
        assert problem.hint is not None
        left, _ = _residuals(self.values, problem.hint.mean, problem.hint.loadings, problem.shape)
        count = min(count, len(left) - 1, problem.n_cells)
        return _leading_directions(left, count, problem.rng(Stream.PILOT, 4)).astype(float)

    def suspects(self, problem: Problem, shape: tuple[int, ...]) -> Solver[Suspects | None]:
        """Find badly fitted samples in one full read, and fetch some of them in a partial one."""
        hint = problem.hint
        assert hint is not None
        misfit = _Misfit(tuple(split(hint.loadings, problem.shape)))
        request = Request(misfit, None, hint.mean, True, hint.single, None, hint.fitted.whitening)
        sums = yield from read(request)
        excess = _excess(sums.samples["misfit"])
        excess[self.rows] = 0
        if not (rows := np.flatnonzero(excess)).size:
            return None
        # In proportion to their excess, so that neither one outlier nor one site hides another.
        keys = problem.rng(Stream.PILOT, 2).exponential(size=len(rows)) / excess[rows]
        rows = np.sort(rows[np.argsort(keys)[: len(self.rows) // 4]])
        values = yield from gather(shape, np.isin(np.arange(len(excess)), rows))
        return Suspects(rows, values.reshape(len(rows), -1), excess.sum() / excess[rows].sum())

    def lacks(self, suspects: Suspects, problem: Problem, fit: Fit, may_grow: bool) -> bool:
        """Whether the suspects share a direction that could replace a component, or be the next."""
        hint = problem.hint
        assert hint is not None
        rng, count = problem.rng(Stream.PILOT, 3), len(suspects.rows)
        (theirs, their_size), (ours, size) = (
            _residuals(_whitened(values, hint.fitted), hint.mean, hint.loadings, problem.shape)
            for values in (suspects.values, self.values)
        )
        as_many = ours[rng.choice(len(ours), count, replace=False)]
        largest, by_chance = (float(gram_eigenvalues(rows)[0]) for rows in (theirs, as_many))
        squares = (largest * their_size**2 - by_chance * size**2) * suspects.scale
        least = _weakest(fit) / 2
        if may_grow:
            # Measured on other samples than it was found in, or noise would pass for structure.
            variance = np.mean(
                (ours[1::2] @ _leading_directions(ours[::2], 1, rng).T) ** 2, dtype=float
            )
            beyond = max(variance * size**2 - hint.noise_variance, NEGLIGIBLE * hint.noise_variance)
            least = min(least, problem.n_samples * beyond)
        return bool(squares > least + 1e-9 * problem.n_samples * problem.n_cells * size**2)


def draw(heights: Array, count: int, n_bands: int, rng: np.random.Generator) -> Array:
    """A mask of `count` samples from at least `n_bands` evenly spread chunks of these `heights`."""
    ends = np.cumsum(heights)
    n_bands = min(max(n_bands, int(np.ceil(count * len(heights) / ends[-1]))), len(heights))
    places = (np.arange(n_bands) + rng.random(n_bands)) * ends[-1] / n_bands
    is_read = np.isin(np.arange(len(heights)), np.searchsorted(ends, places, side="right"))
    rows = np.flatnonzero(np.repeat(is_read | (n_bands == len(heights)), heights))
    chosen = np.zeros(ends[-1], dtype=bool)
    chosen[rng.permutation(rows)[:count]] = True
    return chosen


@dataclass(frozen=True)
class _Misfit(BySample):
    """The mean square that least-squares scores leave, or NaN for a sample without data."""

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        overlap, products = common_overlap(sums["overlap"]), sums["products"]
        inverse = np.linalg.inv(overlap + JITTER * np.eye(products.shape[1]))
        left = sums["squares"] - np.vecdot(np.vecdot(inverse, products[:, None]), products)
        left = np.maximum(left, 10 * JITTER * sums["squares"])
        misfit = left / np.where(sums["count"], sums["count"], np.nan)
        return Sums(samples={"misfit": misfit}), inputs


def _whitened(values: Array, parameters: Parameters) -> Array:
    return values if parameters.noise is None else values * parameters.noise.whitening.scale


def _excess(misfit: Array) -> Array:
    """By how much each sample of a run that stands out is above the median. Others have zero."""
    typical = np.nanmedian(misfit) + TINY
    logs = np.log(np.nan_to_num(misfit, nan=typical) / typical + 0.1)
    stands_out = np.zeros(len(logs), dtype=bool)
    for length in RUNS:
        if len(starts := np.arange(0, len(logs), length)) >= FEWEST_RUNS:
            counts = np.diff(starts, append=len(logs))
            means = np.add.reduceat(logs, starts) / counts
            means -= np.median(means)
            stands_out |= np.repeat(means > STANDS_OUT * 1.48 * np.median(np.abs(means)), counts)
    return np.where(stands_out & (misfit > typical), misfit - typical, 0)


def _residuals(
    values: Array, mean: Array, loadings: Array, shape: tuple[int, ...]
) -> tuple[Array, float]:
    """What the components leave, as float32 in units of the data's spread, and that spread."""
    left = np.subtract(values, mean, dtype=values.dtype)
    missing = np.isnan(left)
    left[missing] = 0
    size = float(np.sqrt(np.einsum("ij,ij->", left, left, dtype=float) / left.size)) + 1e-150
    left = np.divide(left, np.float64(size), out=left).astype(np.float32, copy=False)
    basis = orthonormal(khatri_rao(split(loadings, shape))).astype(np.float32)
    for _ in range(4 if missing.any() else 1):  # Each sweep fills the gaps from the last.
        left -= (left @ basis.T) @ basis
        left[missing] = 0
    return left, size


def _leading_directions(rows: Array, count: int, rng: np.random.Generator) -> Array:
    """About the leading right singular vectors, by power iterations."""
    directions = rng.standard_normal((count, len(rows))).astype(rows.dtype) @ rows
    for _ in range(2):
        directions = (orthonormal(directions) @ rows.T) @ rows
    return orthonormal(directions)


def _weakest(fit: Fit) -> float:
    """The least sum of squares that a component explains and the others could not."""
    overlap = masks.overlap(fit.parameters.factors)
    inverse = np.linalg.inv(overlap + JITTER * np.eye(len(overlap)))
    return float((np.vecdot(fit.scores.T, fit.scores.T) / np.diag(inverse)).min(initial=np.inf))
