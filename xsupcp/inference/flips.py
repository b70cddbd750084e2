"""Sign-flip tests of one term of a regression, for many responses at once.

The term's columns are freed of the other terms. The sign of each independent unit is then flipped
at random, and the columns are freed again. Each unit stays in its place, so units may differ in
their variances and sizes, and the samples within one may be correlated in any way.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from xsupcp.core.algebra.regression import Regression
from xsupcp.core.algebra.tensor import TINY, contract, gram, khatri_rao, unit
from xsupcp.core.reads.features import Features
from xsupcp.core.results import Array
from xsupcp.inference.series import Series

# Values in the temporaries of one batch of flips.
BATCH_VALUES = 1 << 22
# A column that keeps less than this share of its squares is a mixture of the other terms.
COLLINEAR = 1e-10
# Sweeps towards the strongest rank-one effect. Both sides of the comparison get the same.
SWEEPS = 6
# Statistics this near are tied: products of float32 do not repeat to the last digit.
TIED = 1e-4
# Other terms fit a unit exactly if they leave it less than this share, which float32 can tell.
FITTED = 1e-3


class Outcome(NamedTuple):
    """The test of one term."""

    p_value: float
    component_p_values: Array  # of the clear components, then of the faint ones


@dataclass(frozen=True)
class Flips:
    """The versions of a term that are as likely as its own, if it has no effect."""

    others: Array  # an orthonormal basis of the other terms and the intercept
    values: Array  # an orthonormal basis of what those leave of the term
    units: Array  # of each sample, from 0
    # Whether normal numbers take the place of signs. The few blocks of a series have too few
    # patterns of signs for a powerful test, and their sums are nearly normal.
    is_normal: bool = False

    @classmethod
    def of(cls, term: Array, others: Array, units: Array) -> "Flips":
        basis = Regression.on(others, center=True).orthonormal
        return cls(basis, _freed(term, basis), units)

    @property
    def n_units(self) -> int:
        """Those whose sign matters."""
        squares = np.bincount(self.units, np.vecdot(self.values, self.values))
        return int(np.count_nonzero(squares > COLLINEAR))

    @property
    def n_patterns(self) -> float:
        """Of signs. A pattern and its opposite count as one."""
        return np.inf if self.is_normal else 1 << max(int(self.units.max()), 1)

    def own(self) -> Array:
        """The term as it is, as `draw` gives it."""
        return self._bases(np.ones((1, self.units.max() + 1)))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Orthonormal rows that span each flipped term: (count, columns, samples)."""
        draws = rng.standard_normal((count, self.units.max() + 1))
        return self._bases(draws if self.is_normal else np.sign(draws))

    def every(self, batch: int) -> Iterator[Array]:
        """Like `draw`, for all patterns of signs but the term's own, a batch at a time."""
        for start in range(1, int(self.n_patterns), batch):
            numbers = np.arange(start, min(start + batch, int(self.n_patterns)))
            yield self._bases(1.0 - 2 * (numbers[:, None] >> np.arange(self.units.max() + 1) & 1))

    def noise_of(self, responses: Array) -> Array:
        """For each sample, its unit's squared `responses` for a unit of the term's squares."""
        n, others = len(self.units), self.others.astype(responses.dtype)
        # A sample that the term leaves out still counts, since a flipped term may not.
        weights = self.values + np.sqrt(COLLINEAR / n)
        shown, expected, fitted = 0.0, 0.0, others.T @ responses
        for column in weights.T.astype(responses.dtype):
            by_unit = csr_array((column, (self.units, np.arange(n))))
            pulls = by_unit @ others
            sums = by_unit @ responses - pulls @ fitted
            shown += np.vecdot(sums, sums)
            expected += np.bincount(self.units, column**2) - np.vecdot(pulls, pulls)
        least = FITTED * np.bincount(self.units, np.vecdot(weights, weights))
        return (shown / np.maximum(expected, least))[self.units]

    def _bases(self, signs: Array) -> Array:
        rows = np.ascontiguousarray(signs[:, None, self.units] * self.values.T)
        flat = rows.reshape(-1, rows.shape[-1])
        flat -= (flat @ self.others) @ self.others.T
        values, vectors = np.linalg.eigh(gram(rows))
        scale = np.where(values > COLLINEAR, np.maximum(values, COLLINEAR) ** -0.5, 0)
        return (vectors * scale[:, None]).mT @ rows


@dataclass(frozen=True)
class Statistics:
    """How much of the data a term explains: in each clear component, in all, and outside them.

    Faint components were fitted to the covariates. So each is held against the strongest effect of
    rank one that a flipped term finds outside the clear components.
    """

    flips: Flips
    scores: Array  # of unit length, without what the other terms explain
    span: Array  # an orthonormal basis of those
    outside: Array
    noise: Array  # the size of each sample's `outside`, as from `Flips.noise_of`
    faint: tuple[Array, ...]  # the factors of the faint components
    series: tuple[Series, Array] | None = None  # with each score's lag-one correlation

    @classmethod
    def of(cls, flips: Flips, data: Features, faint: tuple[Array, ...]) -> "Statistics":
        others, noise = flips.others, flips.noise_of(data.outside)
        scores = unit((data.scores - others @ (others.T @ data.scores)).T).T
        return cls(flips, scores, _freed(data.scores, others), data.outside, noise, faint)

    def in_series(self, series: Series, memories: Array) -> "Statistics":
        """For units that are blocks of a series, of which neighbours are slightly correlated.

        Summed over many cells, that would pass for an effect. So only the scores are tested.
        """
        flips = replace(self.flips, is_normal=True)
        return replace(self, flips=flips, outside=self.outside[:, :0], series=(series, memories))

    @property
    def batch(self) -> int:
        """How many flips to take at a time."""
        return max(BATCH_VALUES // (self.flips.values.shape[1] * max(self.outside.shape)), 16)

    def __call__(self, bases: Array) -> Array:
        """A row for each term: within, outside, each clear component, and the best of rank one."""
        effects = self._effects(bases)
        # Wilks's statistics, since a share of the squares cannot pass one however strong an effect.
        within = bases @ self.span
        shares = np.linalg.eigvalsh(
            gram(within if within.shape[1] < within.shape[2] else within.mT)
        )
        together = _wilks(shares).sum(axis=1)
        each = _wilks(np.sum((bases @ self.scores) ** 2, axis=1))
        if self.series is not None:
            # A flip cuts the correlation across a boundary, which would favour the own signs.
            series, memories = self.series
            variances = series.variances(bases.reshape(-1, bases.shape[-1]), memories)
            variances = variances.reshape(*bases.shape[:2], -1).sum(axis=1) + TINY
            together, each = together / variances.mean(axis=1), each / variances
        columns = [together, np.vecdot(effects, effects), *each.T]
        if len(self.faint[0]):
            columns.append(_rank_one(effects, [bases.shape[1], *(f.shape[1] for f in self.faint)]))
        return np.column_stack(columns)

    def conclude(self, flipped: Array, bias: Array) -> Outcome:
        """The p-values, given the statistics of the flipped terms.

        The fit has raised the term's own t-statistic in each clear component by the share `bias`.
        """
        own = self.flips.own()
        table = np.vstack([self(own), flipped])
        if bias.size:
            table[0, 0] /= (1 + bias.mean()) ** 2
            table[0, 2 : 2 + len(bias)] /= (1 + bias) ** 2
        # Cube roots of sums of squares are near to normal, so that they compare once standardised.
        roots = np.cbrt(table)
        mean = roots.mean(axis=0)
        spread = np.maximum(roots.std(axis=0), TIED * mean) + TINY
        scores, slack = (roots - mean) / spread, TIED * mean / spread
        least = scores[0] - slack
        varies = np.ptp(table, axis=0) > 0  # With no cells outside, that statistic is always zero.
        whole = np.mean(
            scores.max(axis=1, where=varies, initial=-np.inf)
            >= least.max(where=varies, initial=-np.inf)
        )

        scores, least = scores[:, 2:], least[2:]
        column = np.arange(len(least))
        if n_faint := len(self.faint[0]):
            effects = self._effects(own).reshape(own.shape[1], -1) @ khatri_rao(self.faint).T
            each = np.cbrt(np.minimum(np.vecdot(effects.T, effects.T), table[0, -1]))
            least = np.r_[least[:-1], (each - mean[-1]) / spread[-1] - slack[-1]]
            column = np.r_[column, column[-1:].repeat(n_faint - 1)]
        # Westfall and Young's step-down: each is held against the largest of it and the weaker.
        order, p_values = np.argsort(least), np.empty(len(least))
        largest = np.maximum.accumulate(scores[:, column[order]], axis=1)
        raw = np.mean(largest >= least[order], axis=0)
        p_values[order] = np.maximum.accumulate(raw[::-1])[::-1]
        return Outcome(float(whole), p_values)

    def _effects(self, bases: Array) -> Array:
        """On the cells outside the components, in units of what noise alone would give.

        Freeing a flipped term moves a little of its weight between noisy and quiet units. Summed
        over many cells, that would pass for an effect.
        """
        expected = np.sum(bases**2, axis=1) @ self.noise
        scaled = bases / np.sqrt(expected + 1e-30)[:, None, None]
        flat = scaled.reshape(-1, bases.shape[-1]).astype(np.float32)
        return (flat @ self.outside).reshape(len(bases), bases.shape[1] * self.outside.shape[1])


def _wilks(shares: Array) -> Array:
    return -np.log1p(-np.clip(shares, 0, 1 - COLLINEAR))


def _rank_one(tensors: Array, shape: list[int]) -> Array:
    """The sum of squares of a rank-one fit to each flattened tensor, by power iterations."""
    rng = np.random.default_rng(0)
    factors = [np.tile(rng.standard_normal(n, np.float32), (len(tensors), 1)) for n in shape]
    for mode in [*reversed(range(len(shape)))] * SWEEPS:
        factor = contract(tensors, factors, mode)
        squares = np.vecdot(factor, factor)
        factors[mode] = factor / np.sqrt(squares + 1e-30)[:, None]
    return squares


def _freed(columns: Array, basis: Array) -> Array:
    """An orthonormal basis of what `basis`, which holds the intercept, leaves of some columns."""
    columns = Regression.on(columns, center=True).basis
    columns = columns - basis @ (basis.T @ columns)
    values, vectors = np.linalg.eigh(gram(columns.T))
    kept = values > COLLINEAR
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]))
