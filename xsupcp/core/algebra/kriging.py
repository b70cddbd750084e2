"""What a subject's visits say of its residuals at other times.

A *series* is one cell of one subject. Two of its residuals have the covariance
σ²(δ/w + a + b·exp(−|Δt|/ℓ)), where w is a visit's weight over the mean weight of the series. The
last term has a tridiagonal inverse, so all costs are in proportion to the number of values.
"""

from typing import NamedTuple

import numpy as np

from xsupcp.core.results import Array

# Three parameters are well determined by this many values.
MOST_FITTED = 60_000
# Values that are worked on at once, which bounds the memory.
BATCH = 2**18
# In units of ℓ. Visits that are closer, or at the same time, are taken to be this far apart.
LEAST_GAP = 1e-7
# Bounds on a and b.
LEAST_RATIO, MOST_RATIO = 1e-4, 1e4


class Persistence(NamedTuple):
    """How residuals carry over between visits. Variances are relative to that of a lone visit."""

    lasting: float  # a
    fading: float  # b
    reach: float  # ℓ, in the unit of the times

    @property
    def has_memory(self) -> bool:
        return self.lasting > 0 or self.fading > 0


NO_MEMORY = Persistence(0.0, 0.0, 1.0)


class _Series(NamedTuple):
    """Series end to end, each in the order of time."""

    starts: Array
    gaps: Array  # from each value to the next, and infinite at the end of a series
    values: Array  # zero where missing
    weights: Array  # w, and zero where missing
    scale: Array  # the mean weight of each series

    @classmethod
    def of(cls, names: Array, times: Array, values: Array, weights: Array) -> "_Series":
        is_new = np.r_[True, names[1:] != names[:-1]]
        starts, gaps = np.flatnonzero(is_new), np.where(is_new[1:], np.inf, np.diff(times))
        seen = np.isfinite(values) & (weights > 0)
        weights = np.where(seen, weights, 0)
        counts = np.add.reduceat(seen, starts, dtype=int)
        scale = np.where(counts, np.add.reduceat(weights, starts) / counts.clip(1), 1)
        series = cls(starts, gaps, np.where(seen, values, 0), weights, scale)
        return series._replace(weights=weights / series.spread(scale))

    def spread(self, by_series: Array) -> Array:
        return np.repeat(by_series, np.diff(self.starts, append=len(self.values)))

    def conditioned(self, memory: Persistence) -> tuple[Array, Array, float]:
        """The expected lasting and fading parts at each value, and the covariance's log det."""
        from scipy.linalg.lapack import dptsv

        gaps = np.maximum(self.gaps / memory.reach, LEAST_GAP)
        kept, fresh = np.exp(-gaps), -np.expm1(-2 * gaps)
        own, carried = memory.fading * self.weights, kept**2 / fresh
        diagonal = 1 + own
        diagonal[1:] += carried
        diagonal[:-1] += carried
        targets = np.array([own * self.values, own]).T
        beside = -kept / fresh if len(gaps) else np.zeros(1)
        pivots, _, smoothed, _ = dptsv(diagonal, beside, targets)
        of_values, of_ones = smoothed.T
        pull = self.weights * (1 - of_ones)
        doubt = 1 + memory.lasting * np.add.reduceat(pull, self.starts)
        level = memory.lasting * np.add.reduceat(pull * self.values, self.starts) / doubt
        level = self.spread(level)
        log_det = np.log(pivots).sum() + np.log(fresh).sum() + np.log(doubt).sum()
        return level, of_values - level * of_ones, float(log_det)

    def deviance(self, memory: Persistence) -> float:
        """−2 log-likelihood for each value, at the best σ² and less a constant. None is missing."""
        level, fading, log_det = self.conditioned(memory)
        squares = (self.weights * self.values) @ (self.values - level - fading)
        return float(np.log(max(squares, 1e-300)) + log_det / len(self.values))


def fit_persistence(subjects: Array, times: Array, residuals: Array, weights: Array) -> Persistence:
    """The most likely persistence, or none unless it beats white noise by Schwarz's criterion.

    The arguments are those of `kriged`, and the weights are the residuals' precisions.
    """
    from scipy.optimize import minimize

    series = _some_series(subjects, times, residuals, np.broadcast_to(weights, residuals.shape))
    if series is None:
        return NO_MEMORY
    gaps = series.gaps[np.isfinite(series.gaps) & (series.gaps > 0)]
    usual = float(np.median(gaps)) if len(gaps) else 1.0

    def at(logs: Array) -> Persistence:
        return Persistence(*(np.exp(logs) * [1, 1, usual]).tolist())

    def deviance(logs: Array) -> float:
        return series.deviance(at(logs))

    starts = [np.log([size / 3, size, reach]) for size in (0.3, 3) for reach in (0.3, 1, 5)]
    bounds = [np.log([LEAST_RATIO, MOST_RATIO])] * 2 + [np.log([1e-2, 1e3])]
    found = minimize(deviance, min(starts, key=deviance), bounds=bounds, tol=1e-6)
    n = len(series.values)
    return (
        at(found.x) if n * (series.deviance(NO_MEMORY) - found.fun) > 3 * np.log(n) else NO_MEMORY
    )


def _some_series(subjects: Array, times: Array, residuals: Array, weights: Array) -> _Series | None:
    """Whitened series without their missing values, or None if none has two to compare."""
    order = np.lexsort((times, subjects))
    _, firsts, counts = np.unique(subjects[order], return_index=True, return_counts=True)
    firsts, counts, n_cells = firsts[counts > 1], counts[counts > 1], residuals.shape[1]
    chosen = np.arange(len(counts) * n_cells)
    if (share := MOST_FITTED / max(counts.sum() * n_cells, 1)) < 1:
        size = int(np.ceil(share * len(chosen)))
        chosen = np.random.default_rng(0).choice(len(chosen), size, replace=False)
    owners, cells = np.divmod(chosen, n_cells)
    names = np.repeat(np.arange(len(chosen)), counts[owners])
    rows = order[firsts[owners][names] + np.arange(len(names)) - names.searchsorted(names)]
    values, weights = residuals[rows, cells[names]], weights[rows, cells[names]]
    seen = np.isfinite(values) & (weights > 0)
    if not values[seen].any() or np.diff(names[seen]).all():
        return None
    series = _Series.of(names[seen], times[rows][seen], values[seen], weights[seen])
    whitened = series.values * np.sqrt(series.spread(series.scale))
    return series._replace(values=whitened / np.abs(whitened).max())


def kriged(
    memory: Persistence,
    subjects: Array,
    times: Array,
    residuals: Array,
    wanted_subjects: Array,
    wanted_times: Array,
    weights: Array | float = 1.0,
) -> Array:
    """The expected residuals of new visits, (wanted, cells). A subject without visits gets zeros.

    Parameters
    ----------
    memory : Persistence
    subjects, times : (visits,) arrays
        Integers and floats, in any order. A subject may have several visits at one time.
    residuals : (visits, cells) array
        NaN where missing. Each cell may have a unit of its own.
    wanted_subjects, wanted_times : (wanted,) arrays
    weights : array, optional
        Precisions that broadcast to `residuals`. Zero or NaN leaves a value out.
    """
    found = np.zeros((len(wanted_times), residuals.shape[1]))
    if not (memory.has_memory and len(times) and found.size):
        return found
    order, weights = np.lexsort((times, subjects)), np.broadcast_to(weights, residuals.shape)
    subjects, times = subjects[order], times[order]
    rows, of_level, of_fading = _neighbours(memory, subjects, times, wanted_subjects, wanted_times)
    owners = np.cumsum(np.r_[0, subjects[1:] != subjects[:-1]])
    width = max(BATCH // max(len(times), len(found)), 1)
    for first in range(0, found.shape[1], width):
        cells = slice(first, first + width)
        values, known = residuals[order, cells].T, weights[order, cells].T
        names = (owners + len(owners) * np.arange(len(values))[:, None]).ravel()
        series = _Series.of(names, np.tile(times, len(values)), values.ravel(), known.ravel())
        level, fading = (each.reshape(values.shape) for each in series.conditioned(memory)[:2])
        found[:, cells] = (level[:, rows] * of_level + fading[:, rows] * of_fading).sum(axis=1).T
    return found


def _neighbours(
    memory: Persistence, subjects: Array, times: Array, wanted_subjects: Array, wanted_times: Array
) -> tuple[Array, Array, Array]:
    """The sorted visits before and after each wanted one, and the weights of their two parts.

    The fading part is Markov, so between two visits it depends on no others.
    """
    # Complex numbers are ordered by their real part first.
    after = np.searchsorted(subjects + 1j * times, wanted_subjects + 1j * wanted_times)
    rows = np.array([after - 1, after])
    is_own = (rows >= 0) & (rows < len(times))
    rows = rows.clip(0, len(times) - 1)
    is_own &= subjects[rows] == wanted_subjects
    gaps = np.where(is_own, np.abs(times[rows] - wanted_times) / memory.reach, np.inf)
    gaps = np.maximum(gaps, LEAST_GAP**2)
    of_fading = np.exp(-gaps) * np.expm1(-2 * gaps[::-1]) / np.expm1(-2 * gaps.sum(axis=0))
    return rows, is_own / is_own.sum(axis=0).clip(1), of_fading
