"""Samples in a series: whether neighbours are correlated, and blocks of them if they are.

Units at one time make one *step* of the series. Blocks of many steps are nearly independent, so
they serve as the units of tests and resamples.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.tensor import TINY
from xsupcp.core.results import Array
from xsupcp.inference.clusters import summing

# More blocks are shorter, and so less independent. With fewer, a test has too little power.
N_BLOCKS = 8
# Fewer steps than this cannot show a correlation.
FEWEST_STEPS = 12
# A lag-one correlation above this many standard errors makes blocks the units.
STANDS_OUT = 2.0
# So does one above this, which a short series cannot tell from zero.
LARGE = 0.3
# Blocks are too short if each quarter of a block has this correlation with the next quarter.
MOST_BETWEEN_QUARTERS = 0.6
# Caps an estimated lag-one correlation, since an AR(1) process is stationary only below one.
MOST_CORRELATION = 0.95


class Correlation(NamedTuple):
    """The lag-one correlation of each response."""

    values: Array
    largest: float
    largest_z: float  # in its standard errors
    pooled_z: float  # their mean, in its standard errors


@dataclass(frozen=True)
class TimeSeries:
    """The step of each sample, from 0."""

    steps: Array

    @classmethod
    def of(cls, times: Array, units: Array | None = None) -> "TimeSeries | None":
        """From the rank of each sample's time. None if steps are few, or units outlast a block."""
        # Samples without a time are put in the middle, as one step.
        times = np.where(times < 0, times.max() // 2 + 0.5, times)
        if units is not None:
            sizes = np.bincount(units)
            middle = np.bincount(units, times) / sizes
            # The length of a uniform distribution with the variance of the unit's times.
            span = np.sqrt(12 * np.bincount(units, (times - middle[units]) ** 2) / sizes)
            if np.median(span) > np.ptp(times) / N_BLOCKS:
                return None  # Each unit is then a series of its own, like a patient's visits.
            times = middle[units]
        steps = np.unique(times, return_inverse=True)[1]
        return cls(steps) if steps.max() + 1 >= FEWEST_STEPS else None

    @property
    def n_steps(self) -> int:
        return int(self.steps.max()) + 1

    def blocks(self, count: int = N_BLOCKS) -> Array:
        """Each sample's block, among `count` runs of like length."""
        return self.steps * min(count, self.n_steps) // self.n_steps

    def pooled(self, values: Array) -> Array:
        """The sum of the samples' rows at each step, over the square root of their number."""
        weights = (np.bincount(self.steps)[self.steps] ** -0.5).astype(values.dtype)
        return summing(self.steps, weights) @ values

    def variances(self, contrasts: Array, lag_ones: Array) -> Array:
        """The variance of each row of `contrasts`, under an AR(1) process with each correlation."""
        from scipy.signal import lfilter

        sums = self.pooled(contrasts.T).T
        pasts = (lfilter([1], [1, -rho], sums) for rho in np.clip(lag_ones, 0, MOST_CORRELATION))
        return np.column_stack([np.vecdot(sums, 2 * past - sums) for past in pasts])

    def correlation(self, residuals: Array, basis: Array) -> Correlation:
        """The bias-corrected lag-one correlation of residuals from an orthonormal `basis`."""
        sums, fitted = self.pooled(residuals), self.pooled(basis)
        # The regression takes the smoothest part of a series, which lowers the correlation.
        bias = np.vdot(fitted[1:], fitted[:-1]) / max(len(sums) - float(np.sum(fitted**2)), 1)
        products = np.einsum("ij,ij->j", sums[1:], sums[:-1], dtype=float)
        squares = np.einsum("ij,ij->j", sums, sums, dtype=float)
        varies = squares > 1e-12 * squares.max(initial=0)
        weights = varies / (squares + TINY)
        values = products * weights + bias * varies
        # Responses that vary together make their mean less certain, which shows from step to step.
        by_step = np.einsum("ij,ij,j->i", sums[1:], sums[:-1], weights.astype(sums.dtype))
        variance = max(len(sums) * float(by_step.var()), varies.sum() / len(sums), TINY)
        largest, pooled_z = values.max(initial=0), values.sum() / np.sqrt(variance)
        return Correlation(values, largest, largest * np.sqrt(len(sums)), pooled_z)

    def is_correlated(self, scores: Array, basis: Array, others: Array | None = None) -> bool:
        """Whether the correlation stands out in any score, over all, or over all `others`."""
        found = self.correlation(scores, basis)
        if found.largest > LARGE or max(found.largest_z, found.pooled_z) > STANDS_OUT:
            return True
        return others is not None and self.correlation(others, basis).pooled_z > STANDS_OUT

    def is_too_short(self, scores: Array, basis: Array) -> bool:
        """Whether the memory of these residuals reaches from one block into the next."""
        by_quarter = TimeSeries(self.blocks(4 * N_BLOCKS)).correlation(scores, basis)
        rho = min(self.correlation(scores, basis).largest, MOST_CORRELATION)
        memory = (1 + rho) / (1 - rho)  # the steps that are worth one independent sample
        return bool(by_quarter.largest > MOST_BETWEEN_QUARTERS or memory > self.n_steps / N_BLOCKS)
