"""Fitting uneven noise: the EM step of its variances, and the floor beneath them.

A position's variance is fitted as a share of its spread between samples, which has no units. The
logarithms of a term's shares add up to zero over the observed values, and σ² takes the level.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xsupcp.core.algebra.tails import Tails
from xsupcp.core.algebra.tensor import join, lengths
from xsupcp.core.noise import Noise, outer
from xsupcp.core.reads.e_step import Expected, Point
from xsupcp.core.results import Array, Arrays

# A position that is fitted exactly would have a likelihood without bound. Its share stops at this
# part of the typical one, far below what instruments show.
FLOOR = np.log(1e-6)
# The spreads of several terms are balanced once no logarithm moves by this, which is near rounding.
BALANCED = 1e-12
# Balancing converges geometrically, so this many sweeps are only a safeguard.
MOST_SWEEPS = 100
# EM's step is short by the share of a position's values that the scores take, up to this factor.
MOST_STRETCH = 20


class NoiseStep(NamedTuple):
    """An EM step of the noise."""

    vector: Array
    gain: float
    level: float  # the new σ², over the old
    stretch: Array  # by how much each entry's step falls short
    size: Array  # the root of each entry's information
    allowed: Callable[[Array, Array], Array]  # restrains an extrapolation of it


class Frame(NamedTuple):
    """The noise at a point. Points are kept in units of the spreads, and whitened for each read.

    Under even noise it is empty, and changes nothing.
    """

    noise: Noise | None = None
    tails: Tails | None = None
    factors: tuple[Array, ...] = ()  # of each mode, from those units to whitened ones

    def whitened(self, point: Point) -> Point:
        if not self.factors:
            return point
        by_loading, by_cell, by_score = self.multipliers(point)
        return point._replace(
            loadings=point.loadings * by_loading,
            mean=point.mean * by_cell,
            explained=point.explained * by_score,
            ratio=point.ratio * np.outer(by_score, by_score),
        )

    def kept(self, point: Point) -> Point:
        """The inverse of `whitened`: the point as a `State` keeps it."""
        inverse = self._replace(factors=tuple(1 / each for each in self.factors))
        return inverse.whitened(point)

    def multipliers(self, point: Point) -> tuple[Any, Any, Any]:
        """What whitening multiplies a point's loadings, its mean and its scores by."""
        if not self.factors:
            return 1.0, 1.0, 1.0
        shape, joined = [len(each) for each in self.factors], join(self.factors)
        sizes = lengths(point.loadings * joined, shape)
        return joined / sizes.repeat(shape, axis=-1), outer(self.factors), sizes.prod(axis=-1)

    def cost(self, here: Expected) -> float:
        """What it takes from the log-likelihood that the samples' variances were not known."""
        each = here.of_samples
        return 0.0 if self.tails is None else self.tails.cost(each["tau"], each["count"]).sum()

    def sample_variances(self, here: Expected) -> Array | None:
        return None if self.tails is None else 1 / here.of_samples["tau"]


@dataclass(frozen=True)
class Variances:
    """The noise as one vector: each term's log shares, and the logs of the samples' `Tails`."""

    base: Noise  # whose variances are the spreads
    counts: tuple[Array, ...] = ()  # of the values at each position of each term

    @classmethod
    def of(cls, asked: Noise, counts: Array, squares: Array, means: Array) -> "Variances":
        """From each cell's count, squares about its mean, and squared mean, with known weights."""
        each = [asked.pooled(term, counts) for term in asked.terms]
        is_constant = [asked.pooled(term, squares) == 0 for term in asked.terms]
        in_constant = outer([each == 0 for each in asked.along_modes(is_constant)]) == 0
        # An uncentred constant has no spread, so its value stands in.
        squares = np.where(in_constant, counts * means, squares)
        logs = [np.zeros(len(count)) for count in each]
        for _ in range(MOST_SWEEPS):
            moved = 0.0
            for term, count, found in zip(asked.terms, each, logs, strict=True):
                sums = asked.pooled(term, squares * _divided(asked, logs))
                seen, before = sums > 0, found.copy()
                found[seen] += np.log(sums[seen] / count[seen])
                found[~seen] = np.median(found[seen])
                moved = max(moved, np.abs(found - before).max())
            if moved < BALANCED or len(logs) == 1:
                break
        return cls(replace(asked, variances=tuple(map(np.exp, logs))), tuple(each))

    def vector(self, noise: Noise, variance: float) -> tuple[Array, float]:
        """Of this noise with this σ², and the σ² that goes with the vector."""
        logs = [np.log(a / b) for a, b in zip(noise.variances, self.base.variances, strict=True)]
        levelled = list(map(_levelled, logs, self.counts))
        levels = zip(logs, levelled, self.counts, strict=True)
        variance *= float(np.exp(sum(np.median((a - b)[count > 0]) for a, b, count in levels)))
        tails = np.empty(0) if noise.freedom is None else np.log([noise.freedom, variance])
        return np.concatenate([*levelled, tails]), variance

    def logs(self, vector: Array) -> list[Array]:
        """Each term's log shares."""
        return np.split(vector, np.cumsum([len(each) for each in self.counts], dtype=int))[:-1]

    def tails(self, vector: Array) -> Tails | None:
        if self.base.freedom is None:
            return None
        freedom, variance = np.exp(vector[-2:]).tolist()
        return Tails(freedom, variance, self.base.least_freedom)

    def frame(self, vector: Array) -> Frame:
        logs, tails = self.logs(vector), self.tails(vector)
        variances = tuple(map(np.multiply, self.base.variances, map(np.exp, logs)))
        noise = replace(self.base, variances=variances, freedom=tails and tails.freedom)
        return Frame(noise, tails, tuple(np.exp(-each / 2) for each in noise.along_modes(logs)))

    def collapsed(self, vector: Array) -> tuple[Array, ...]:
        """For each term, the positions that are at the floor."""
        return tuple(np.flatnonzero(each < FLOOR + 1e-6) for each in self.logs(vector))

    def allowed(self, leap: Array, plain: Array) -> Array:
        """An extrapolation that keeps to the floor, near the plain step, with its freedom."""
        leap = np.clip(leap, plain - 2, plain + 2)
        if self.base.freedom is not None:
            leap[-2] = plain[-2]
        logs = list(map(_levelled, self.logs(leap), self.counts))
        return np.concatenate([*logs, leap[sum(map(len, logs)) :]])

    def step(self, vector: Array, of_cells: Arrays, of_samples: Arrays) -> NoiseStep:
        """From each cell's `misfit` and `leverage`, and each sample's `misfit` and `count`."""
        logs, gain, level = self.logs(vector.copy()), 0.0, 1.0
        stretches: list[Array] = [np.ones(len(each)) for each in logs]
        sizes = [np.sqrt(count / 2) for count in self.counts]
        if of_cells:
            expected = of_cells["misfit"] + np.maximum(of_cells["leverage"], 0)
            before = expected.sum()
            for k, term in enumerate(self.base.terms):
                count, sums = self.counts[k], self.base.pooled(term, expected)
                aims = logs[k] + np.log(sums / count.clip(1) + 1e-30)
                moves = [np.zeros(len(each)) for each in logs]
                moves[k] = _levelled(aims, count) - logs[k]
                logs[k], expected = logs[k] + moves[k], expected * _divided(self.base, moves)
                spent = self.base.pooled(term, of_cells["leverage"]) / count.clip(1)
                stretches[k] = 1 / np.maximum(1 - spent, 1 / MOST_STRETCH)
            level = expected.sum() / before
            gain = -np.log(level) * self.counts[0].sum() / 2
        if (tails := self.tails(vector)) is not None:
            new, more = tails.refitted(of_samples["misfit"], of_samples["count"])
            level, gain = level * new.variance / tails.variance, gain + more
            logs.append(np.log([new.freedom, level * tails.variance]))
            stretches.append(np.ones(2))
            count = of_samples["count"]
            sizes.append(np.sqrt([0, np.sum(count * new.freedom / (count + new.freedom)) / 2]))
        vector, stretch, size = (np.concatenate([*each, []]) for each in (logs, stretches, sizes))
        return NoiseStep(vector, float(gain), float(level), stretch, size, self.allowed)


def _divided(noise: Noise, logs: list[Array]) -> Array:
    """One over the variance of each cell, from the logarithms along each term."""
    return outer([np.exp(-each) for each in noise.along_modes(logs)])


def _levelled(logs: Array, counts: Array) -> Array:
    """The logs less one level, or the floor if that is higher, with a weighted sum of zero."""
    free = counts > 0
    for _ in logs:
        level = np.where(free, logs, FLOOR) @ counts / counts[free].sum()
        if not (below := free & (logs - level < FLOOR)).any() or below.sum() == free.sum():
            break
        free &= ~below
    return np.where(free, logs - level, FLOOR * (counts > 0))
