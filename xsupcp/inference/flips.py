"""Sign-flip tests of one term of a regression, for many responses at once.

The other terms are regressed out of the term's columns. The sign of each independent unit is then
flipped at random, and they are regressed out again. No unit moves, as it would in a permutation,
so units may differ in variance and size, and the samples within one may be correlated in any way.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.regression import Regression
from xsupcp.core.algebra.tensor import TINY, contract, gram, khatri_rao, unit
from xsupcp.core.reads.features import Features
from xsupcp.core.results import Array
from xsupcp.inference.clusters import summing
from xsupcp.inference.series import TimeSeries

# Values in the temporaries of one batch of flips.
BATCH_VALUES = 1 << 22
# A batch has this many flips even if that is more, so that its matrix products are efficient.
FEWEST_IN_BATCH = 16
# But not beyond this many values (512 MiB), which a term with hundreds of levels would pass.
MOST_BATCH_VALUES = 1 << 26
# A column that keeps less than this share of its squares is a mixture of the other terms.
COLLINEAR = 1e-10
# Power iterations for the strongest rank-one effect. They need not converge, since the observed
# term and the flipped ones get the same number.
SWEEPS = 6
# Statistics within this relative distance are ties, which allows for float32 rounding.
TIED = 1e-4
# A unit's expected residual is at least this share of its squares. Less would be float32 rounding.
LEAST_RESIDUAL = 1e-3


class Outcome(NamedTuple):
    """The test of one term."""

    p_value: float
    component_p_values: Array  # of the clear components, then of the faint ones


@dataclass(frozen=True)
class Flips:
    """A term with the signs of its units flipped. If it has no effect, all are equally likely."""

    others: Array  # an orthonormal basis of the other terms and the intercept
    values: Array  # an orthonormal basis of what those leave of the term
    units: Array  # of each sample, from 0
    # Whether normal numbers take the place of signs. The few blocks of a series have too few
    # patterns of signs for a powerful test, and their sums are nearly normal.
    is_normal: bool = False

    @classmethod
    def of(cls, term: Array, others: Array, units: Array) -> "Flips":
        basis = Regression.on(others, center=True).orthonormal
        return cls(basis, _residual_basis(term, basis), units)

    @property
    def n_units(self) -> int:
        """The number of units in which the term is not zero, so that their sign matters."""
        squares = np.bincount(self.units, np.vecdot(self.values, self.values))
        return int(np.count_nonzero(squares > COLLINEAR))

    @property
    def n_patterns(self) -> float:
        """The number of sign patterns. A pattern and its opposite count as one."""
        return np.inf if self.is_normal else 1 << max(int(self.units.max()), 1)

    def observed(self) -> Array:
        """The unflipped term, in the form that `draw` gives."""
        return self._bases(np.ones((1, self.units.max() + 1)))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Orthonormal rows that span each flipped term: (count, columns, samples)."""
        draws = rng.standard_normal((count, self.units.max() + 1))
        return self._bases(draws if self.is_normal else np.sign(draws))

    def every(self, batch: int) -> Iterator[Array]:
        """Like `draw`, for all patterns of signs but the observed one, a batch at a time."""
        for start in range(1, int(self.n_patterns), batch):
            numbers = np.arange(start, min(start + batch, int(self.n_patterns)))
            yield self._bases(1.0 - 2 * (numbers[:, None] >> np.arange(self.units.max() + 1) & 1))

    def noise_of(self, responses: Array) -> Array:
        """For each sample, the residual variance of its unit, summed over the `responses`."""
        others = self.others.astype(responses.dtype)
        # A sample that the term leaves out still counts, since a flipped term may not.
        weights = self.values + np.sqrt(COLLINEAR / len(self.units))
        squares, expected, fitted = 0.0, 0.0, others.T @ responses
        for column in weights.T.astype(responses.dtype):
            by_unit = summing(self.units, column)
            along_others = by_unit @ others
            sums = by_unit @ responses - along_others @ fitted
            squares += np.vecdot(sums, sums)
            expected += np.bincount(self.units, column**2) - np.vecdot(along_others, along_others)
        least = LEAST_RESIDUAL * np.bincount(self.units, np.vecdot(weights, weights))
        return (squares / np.maximum(expected, least))[self.units]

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

    Components that are not clear (see `selection_bias.py`) are *faint*. Their loadings were partly
    fitted to the covariates, so each is compared with the strongest rank-one effect that a flipped
    term finds outside the clear components.
    """

    flips: Flips
    scores: Array  # of the clear components, at unit length, with the other terms regressed out
    span: Array  # an orthonormal basis of those
    outside: Array  # (samples, cells): what the clear components leave
    noise: Array  # the size of each sample's `outside`, as from `Flips.noise_of`
    faint: tuple[Array, ...]  # the factors of the faint components
    series: tuple[TimeSeries, Array] | None = None  # with each score's lag-one correlation

    @classmethod
    def of(cls, flips: Flips, data: Features, faint: tuple[Array, ...]) -> "Statistics":
        others, noise = flips.others, flips.noise_of(data.outside)
        scores = unit((data.scores - others @ (others.T @ data.scores)).T).T
        return cls(flips, scores, _residual_basis(data.scores, others), data.outside, noise, faint)

    def in_series(self, series: TimeSeries, lag_ones: Array) -> "Statistics":
        """The test for units that are blocks of a series, which uses the scores alone.

        Neighbouring blocks are slightly correlated. Summed over many cells, that would pass for
        an effect.
        """
        flips = replace(self.flips, is_normal=True)
        return replace(self, flips=flips, outside=self.outside[:, :0], series=(series, lag_ones))

    @property
    def batch(self) -> int:
        """How many flips to take at a time."""
        each = self.flips.values.shape[1] * max(self.outside.shape)
        fewest = min(FEWEST_IN_BATCH, MOST_BATCH_VALUES // each)
        return max(BATCH_VALUES // each, fewest, 1)

    def __call__(self, bases: Array) -> Array:
        """A row of statistics for each flipped term.

        The columns are the clear components together, the cells outside them, each clear
        component, and, if there are faint ones, the strongest rank-one effect outside.
        """
        effects = self._effects(bases)
        # Wilks's statistics, since a share of the squares cannot pass one however strong an effect.
        within = bases @ self.span
        within = within if within.shape[1] < within.shape[2] else within.mT
        together = _wilks(np.linalg.eigvalsh(gram(within))).sum(axis=1)
        each = _wilks(np.sum((bases @ self.scores) ** 2, axis=1))
        if self.series is not None:
            # A flip cuts the correlation across a boundary, which favours the observed signs.
            series, lag_ones = self.series
            variances = series.variances(bases.reshape(-1, bases.shape[-1]), lag_ones)
            variances = variances.reshape(*bases.shape[:2], -1).sum(axis=1) + TINY
            # Normal multipliers already make the test cautious, so the root of that is enough.
            scales = np.sqrt(variances)
            together, each = together / scales.mean(axis=1), each / scales
        columns = [together, np.vecdot(effects, effects), *each.T]
        if len(self.faint[0]):
            columns.append(_rank_one(effects, [bases.shape[1], *(f.shape[1] for f in self.faint)]))
        return np.column_stack(columns)

    def conclude(self, flipped: Array, bias: Array) -> Outcome:
        """The p-values, given the statistics of the flipped terms.

        The fit has raised the observed t-statistic in each clear component by the share `bias`.
        """
        observed = self.flips.observed()
        table = np.vstack([self(observed), flipped])
        if bias.size:
            table[0, 0] /= (1 + bias.mean()) ** 2
            table[0, 2 : 2 + len(bias)] /= (1 + bias) ** 2
        # Cube roots of sums of squares are near to normal, so that they compare once standardised.
        roots = np.cbrt(table)
        mean = roots.mean(axis=0)
        spread = np.maximum(roots.std(axis=0), TIED * mean) + TINY
        z, slack = (roots - mean) / spread, TIED * mean / spread
        to_reach = z[0] - slack  # by a flipped term, to count as no weaker than the observed one
        varies = np.ptp(table, axis=0) > 0  # With no cells outside, that statistic is always zero.
        strongest = z.max(axis=1, where=varies, initial=-np.inf)
        whole = np.mean(strongest >= to_reach.max(where=varies, initial=-np.inf))

        z, to_reach = z[:, 2:], to_reach[2:]
        if n_faint := len(self.faint[0]):
            by_column = self._effects(observed).reshape(observed.shape[1], -1)
            effects = by_column @ khatri_rao(self.faint).T
            each = np.cbrt(np.minimum(np.vecdot(effects.T, effects.T), table[0, -1]))
            to_reach = np.r_[to_reach[:-1], (each - mean[-1]) / spread[-1] - slack[-1]]
            z = np.hstack([z, z[:, -1:].repeat(n_faint - 1, axis=1)])
        # Westfall and Young's step-down: compare each with the maximum over it and all weaker ones.
        order, p_values = np.argsort(to_reach), np.empty(len(to_reach))
        raw = np.mean(np.maximum.accumulate(z[:, order], axis=1) >= to_reach[order], axis=0)
        p_values[order] = np.maximum.accumulate(raw[::-1])[::-1]
        return Outcome(float(whole), p_values)

    def _effects(self, bases: Array) -> Array:
        """Each term's effect on the cells outside the components, over its expected noise.

        Regressing out the other terms moves a little weight between noisy and quiet units. Without
        the scaling, that would sum over many cells and pass for an effect.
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


def _residual_basis(columns: Array, basis: Array) -> Array:
    """An orthonormal basis of what `basis`, which holds the intercept, leaves of some columns."""
    columns = Regression.on(columns, center=True).basis
    columns = columns - basis @ (basis.T @ columns)
    values, vectors = np.linalg.eigh(gram(columns.T))
    kept = values > COLLINEAR
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]))
