"""The mean of the data, its sum of squares, and which of its cells are missing."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xsupcp.core.algebra.likelihood import EPSILON
from xsupcp.core.algebra.sketch import ALL_ROWS, Totals
from xsupcp.core.problem import Problem
from xsupcp.core.reads.protocol import TOO_LARGE, Sums
from xsupcp.core.results import Array


@dataclass(frozen=True)
class Moments:
    """The mean of the data, and its sum of squares about that."""

    problem: Problem
    mean: Array
    totals: Totals
    mask: Array | None  # the cells that are observed, if not all are

    @property
    def without_ridge(self) -> "Moments":
        return replace(self, problem=self.problem.at_held_loadings) if self.problem.ridge else self


def moments_of(
    problem: Problem, offset: Array, cell_sums: Array, raw: float | Array, mask: Array | None = None
) -> Moments:
    """From the sums and `raw` squares of the data less an offset. Overwrites `cell_sums`."""
    n, mean = problem.n_samples, cell_sums
    mean /= n
    squares = spread = float(raw - n * (mean @ mean))
    mean += offset
    if not problem.center:
        squares += float(n * (mean @ mean))
        mean[:] = 0
    check_spread(spread, float(raw), squares, problem)
    n_fixed = ALL_ROWS if problem.least_squares else problem.regression.basis.shape[1]
    n_values = n * (problem.n_cells if mask is None else int(mask.sum()))
    return Moments(problem, mean, Totals(n, n_values, squares, n_fixed), mask)


@dataclass(frozen=True)
class MissingPattern:
    """How often each cell is observed, and the moments of the observed values."""

    n_samples: int
    shape: tuple[int, ...]
    counts: Array  # of the samples that have each cell
    mean: Array  # of each cell, or zero if no sample has it
    squares: float  # about that mean

    @classmethod
    def from_sums(cls, problem: Problem, sums: Sums, is_to_fit: bool = True) -> "MissingPattern":
        counts = problem.n_samples - sums.cells.get("missing", np.zeros(problem.n_cells, int))
        if not counts.any():
            raise ValueError("Every cell of the data is missing (NaN), so there is nothing to fit.")
        shift, raw = sums.cells["cross"][-1] / np.maximum(counts, 1), float(sums.totals["squares"])
        mean, spread = (sums.cells["offset"] + shift) * (counts > 0), raw - counts @ shift**2
        if is_to_fit and counts.max() == 1 < problem.n_samples:
            raise ValueError(
                "No cell is observed in more than one sample, so nothing ties them together. Bring "
                "the samples to one grid, or if they lie on curves, name that dimension in smooth."
            )
        if is_to_fit:
            check_spread(spread, raw, spread + (not problem.center) * counts @ mean**2, problem)
        return cls(problem.n_samples, problem.shape, counts, mean, float(spread))

    @cached_property
    def mask(self) -> Array | None:
        return None if self.counts.all() else (self.counts > 0).astype(float)

    @property
    def n_observed(self) -> int:
        return int(self.counts.sum())

    @property
    def is_common(self) -> bool:
        """Whether every sample misses the same cells."""
        return self.share_observed == 1

    @cached_property
    def share_observed(self) -> float:
        """The share of values that are observed, leaving out cells that no sample has."""
        return self.n_observed / (self.n_samples * np.count_nonzero(self.counts))

    @cached_property
    def stretch_by_index(self) -> Array:
        """1 / `share_observed` at each position of each mode, concatenated like the loadings."""
        counts, stretches = self.counts.reshape(self.shape), []
        for mode in range(counts.ndim):
            others = tuple(axis for axis in range(counts.ndim) if axis != mode)
            stretches.append(
                self.n_samples * (counts > 0).sum(others) / np.maximum(counts.sum(others), 1)
            )
        return np.concatenate(stretches)


def check_spread(spread: float, raw: float, squares: float, problem: Problem) -> None:
    """Refuse data whose variation between samples is lost in the sums of squares."""
    if not np.isfinite(squares):
        raise ValueError(TOO_LARGE)
    varies = spread > 64 * EPSILON * raw and spread > 1e-280
    if not varies and (problem.center or problem.n_samples > 1 or squares == 0):
        raise ValueError(
            "The data is constant: every sample is the same, so there is nothing to factorize."
        )
    if varies and spread < 1e-11 * squares:
        raise ValueError(
            f"The data's mean is {np.sqrt(squares / spread):.0e} times its spread, which float64 "
            "cannot resolve without centring. Use center=True, or subtract the offset first."
        )
