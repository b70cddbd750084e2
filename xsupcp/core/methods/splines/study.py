"""Visits made ready for a fit, and the parameters that it moves."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from xsupcp.core.algebra.constraints import Penalty
from xsupcp.core.algebra.splines import Splines
from xsupcp.core.algebra.tails import freedom_for_blanks
from xsupcp.core.algebra.tensor import TINY, lengths
from xsupcp.core.algebra.visits import ROUNDING, Visits
from xsupcp.core.methods.imputed_sketch.variances import Variances
from xsupcp.core.noise import Noise, outer
from xsupcp.core.problem import Problem
from xsupcp.core.reads.blanks import blanks_among, signatures
from xsupcp.core.reads.moments import check_spread
from xsupcp.core.results import Array


class Curves(NamedTuple):
    """The parameters, of the data in units of its spread."""

    curves: Array  # (rank, functions): the loadings of the continuous mode, of unit length
    loadings: Array  # (rank, summed lengths of the other modes)
    mean: Array  # (functions, cells of a visit)
    explained: Array  # Q_yᵀYB
    covariance: Array
    variance: float
    shares: Array  # the vector of `Variances`
    freedom: float | None


class Strengths(NamedTuple):
    """The weights of the penalties."""

    curves: float  # of ∫f″²/2, for a loading of unit length
    mean: float  # of the same for the mean, times the relative precision of its cell
    others: Penalty


@dataclass(frozen=True, eq=False)
class VisitData:
    """The visits of a problem, made ready. A lone mode gets another, of length one."""

    problem: Problem
    visits: Visits
    variances: Variances
    values: Array  # in units of the spread, and zero where missing
    weights: Array  # the known ones, and zero where missing
    level: Array  # each cell's mean over all visits, or zeros without centring
    spread: float  # the variance about that

    @classmethod
    def of(cls, problem: Problem) -> "VisitData":
        visits, noise = problem.visits, problem.noise or Noise(problem.shape)
        assert visits is not None
        known = visits.by_position(np.nan_to_num(1 / noise.by_cell))[visits.positions]
        known = known * ~np.isnan(visits.values)
        values, counts = np.where(known > 0, visits.values, 0), np.count_nonzero(known, axis=0)
        mean = np.vecdot(values.T, known.T) / (known.sum(axis=0) + TINY)
        means = np.vecdot(known.T, np.broadcast_to(mean**2, known.shape).T)
        squares = np.vecdot(known.T, (values - mean).T ** 2)
        squares *= squares > ROUNDING * means
        total = squares.sum() + (not problem.center) * means.sum()
        check_spread(squares.sum(), 0.0, total, problem)
        lone = replace(noise, freedom=None)
        if noise.freedom is not None:
            least = _freedom_for_blanks(visits, values, known > 0)
            lone = replace(lone, least_freedom=max(least, noise.least_freedom))
        pooled = (at_first(visits, each) for each in (counts, squares, means / counts.clip(1)))
        variances = Variances.of(lone, *pooled)
        scale = 1 / outer(_without(variances.base.deviations, visits.mode))
        base = visits.by_position(np.nan_to_num(1 / variances.base.by_cell))[visits.positions]
        values, weights = values * scale, base * (known > 0) / scale**2
        del base, known  # Each is as large as the data.
        level = problem.center * np.vecdot(values.T, weights.T) / (weights.sum(axis=0) + TINY)
        spread = float(np.sum(weights * (values - level) ** 2) / np.count_nonzero(weights))
        return cls(problem, visits, variances, values, weights, level, spread)

    def on(self, splines: Splines) -> "VisitData":
        """With other ties."""
        return replace(self, visits=replace(self.visits, splines=splines))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return self.visits.others or (1,)

    @cached_property
    def basis(self) -> Array:
        """The splines at each visit."""
        return self.visits.splines.basis[self.visits.positions]

    @cached_property
    def pairs(self) -> Any:
        return self.visits.splines.pairs(self.visits.positions)

    @cached_property
    def pair_sums(self) -> Any:
        """Sums values over the visits, for each two splines."""
        return self.pairs.T

    @cached_property
    def gram(self) -> Array:
        """Gives a curve's squared length over all positions."""
        return self.visits.splines.basis.T @ self.visits.splines.basis

    @cached_property
    def samples(self) -> Array:
        return self.visits.samples

    @cached_property
    def counts(self) -> Array:
        """The values of each sample."""
        return self.by_sample(np.count_nonzero(self.weights, axis=1))

    @cached_property
    def seen(self) -> Array:
        """A mask of the cells of a visit that any has."""
        return np.asarray(self.weights.any(axis=0))

    @cached_property
    def patterns(self) -> Array:
        """The weights, or their one column if all cells of a visit have the same."""
        seen = self.weights[:, self.seen]
        return seen[:, :1].copy() if np.allclose(seen, seen[:, :1], 1e-9, 0) else self.weights

    @cached_property
    def jacobian(self) -> float:
        """The fitted shares add nothing: their logarithms sum to zero."""
        precisions = self.visits.by_position(self.variances.base.whitening.logs)
        return float(np.sum(precisions[self.visits.positions], where=self.weights > 0) / 2)

    def mean_penalty(self, strength: float) -> Array:
        """Of ∫f″², and of steps beyond the data's own spread, which bounds what few visits do."""
        splines = self.visits.splines
        return strength * splines.roughness + splines.steps / (self.spread + TINY)

    def by_sample(self, by_visit: Array) -> Array:
        """Sums over each sample's visits. No sample is without."""
        return np.add.reduceat(by_visit, np.cumsum(self.visits.counts) - self.visits.counts)

    def precisions(self, shares: Array) -> Array:
        """The fitted ones, of each cell of a visit."""
        logs = self.variances.base.along_modes(self.variances.logs(shares))
        return outer([np.exp(-each) for each in _without(logs, self.visits.mode)])

    def normalised(self, point: Curves) -> Curves:
        """With loadings of unit length."""
        each = lengths(point.loadings, self.shape)
        length = np.sqrt(np.vecdot(point.curves @ self.gram, point.curves) + TINY)
        size = length * each.prod(axis=1)
        return point._replace(
            curves=point.curves / length[:, None],
            loadings=point.loadings / each.repeat(self.shape, axis=1),
            explained=point.explained * size,
            covariance=point.covariance * np.outer(size, size),
        )

    def bends(self, curves: Array) -> Array:
        """∫f″² of each row of coefficients."""
        return np.vecdot(curves @ self.visits.splines.roughness, curves)


def _freedom_for_blanks(visits: Visits, values: Array, seen: Array) -> float:
    starts = np.cumsum(visits.counts) - visits.counts
    by_visit = signatures(values, seen, np.arange(values.shape[1]))
    sums = {name: np.add.reduceat(each, starts) for name, each in by_visit.items()}
    return freedom_for_blanks(sums["count"], blanks_among(sums))


def _without(by_mode: list[Array], mode: int) -> list[Array]:
    return by_mode[:mode] + by_mode[mode + 1 :]


def at_first(visits: Visits, by_cell: Array) -> Array:
    """Sums over all visits, as if they were at the first position."""
    table = np.zeros((visits.shape[visits.mode], prod(visits.others)))
    table[0] = by_cell
    return visits.by_cell(table)
