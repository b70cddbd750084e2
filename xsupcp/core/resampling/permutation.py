"""Permutation tests of one term of a regression, for many responses at once.

The term's columns are freed of the other terms, shuffled, and freed of them again (Dekker,
Krackhardt and Snijders 2007). Groups are shuffled whole. If the term varies within them, each
group's sign is flipped at random instead, which leaves any dependence within it as it is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.regression import Regression
from xsupcp.core.algebra.tensor import TINY, contract, gram, khatri_rao, unit
from xsupcp.core.reads.features import Features
from xsupcp.core.results import Array

# Values in the temporaries of one batch of permutations.
BATCH_VALUES = 1 << 22
# A column that keeps less than this share of its squares is a mixture of the other terms.
COLLINEAR = 1e-10
# Sweeps towards the strongest rank-one effect. Both sides of the comparison get the same.
SWEEPS = 6
# Statistics this near are tied: products of float32 do not repeat to the last digit.
TIED = 1e-4


class Outcome(NamedTuple):
    """The test of one term."""

    p_value: float
    component_p_values: Array  # of the clear components, then of the faint ones


@dataclass(frozen=True)
class Shuffles:
    """The rearrangements of a term that are as likely as its own, if it has no effect."""

    others: Array  # an orthonormal basis of the other terms and the intercept
    values: Array  # the term less what those explain, by sample or by group
    groups: Array | None
    flips: bool

    @classmethod
    def of(cls, term: Array, others: Array, groups: Array | None) -> "Shuffles":
        basis = _with_intercept(others)
        if groups is not None:
            firsts = np.unique(groups, return_index=True)[1]
            if (term == term[firsts][groups]).all():
                level = others[firsts][:, (others == others[firsts][groups]).all(axis=0)]
                return cls(basis, _freed(term[firsts], _with_intercept(level)), groups, False)
        return cls(basis, _freed(term, basis), groups, groups is not None)

    def own(self) -> Array:
        """The term as it is, as `draw` gives it."""
        is_by_group = self.groups is not None and not self.flips
        return self._bases((self.values[self.groups] if is_by_group else self.values)[None])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Orthonormal rows that span each shuffled term: (count, columns, samples)."""
        if self.flips:
            assert self.groups is not None
            signs = rng.choice([-1.0, 1.0], (count, self.groups.max() + 1))
            return self._bases(signs[:, self.groups, None] * self.values)
        orders = rng.permuted(np.tile(np.arange(len(self.values)), (count, 1)), axis=1)
        return self._bases(self.values[orders if self.groups is None else orders[:, self.groups]])

    def _bases(self, terms: Array) -> Array:
        rows = np.ascontiguousarray(terms.mT)
        flat = rows.reshape(-1, rows.shape[-1])
        flat -= (flat @ self.others) @ self.others.T
        values, vectors = np.linalg.eigh(gram(rows))
        scale = np.where(values > COLLINEAR, np.maximum(values, COLLINEAR) ** -0.5, 0)
        return (vectors * scale[:, None]).mT @ rows


@dataclass(frozen=True)
class Statistics:
    """How much of the data a term explains: in each clear component, in all, and outside them.

    Faint components were fitted to the covariates. So each is held against the strongest effect of
    rank one that a shuffled term finds outside the clear components.
    """

    shuffles: Shuffles
    scores: Array  # of unit length, without what the other terms explain
    span: Array  # an orthonormal basis of those
    outside: Array
    faint: tuple[Array, ...]  # the factors of the faint components

    @classmethod
    def of(cls, shuffles: Shuffles, data: Features, faint: tuple[Array, ...]) -> "Statistics":
        others = shuffles.others
        scores = unit((data.scores - others @ (others.T @ data.scores)).T).T
        return cls(shuffles, scores, _freed(data.scores, others), data.outside, faint)

    @property
    def batch(self) -> int:
        """How many permutations to take at a time."""
        return max(BATCH_VALUES // (self.shuffles.values.shape[1] * max(self.outside.shape)), 16)

    def __call__(self, bases: Array) -> Array:
        """A row for each term: within, outside, each clear component, and the best of rank one."""
        effects = self._effects(bases)
        # Wilks's statistics, since a share of the squares cannot pass one however strong an effect.
        within = bases @ self.span
        shares = np.linalg.eigvalsh(
            gram(within if within.shape[1] < within.shape[2] else within.mT)
        )
        columns = [
            _wilks(shares).sum(axis=1),
            np.vecdot(effects, effects),
            *_wilks(np.sum((bases @ self.scores) ** 2, axis=1)).T,
        ]
        if len(self.faint[0]):
            columns.append(_rank_one(effects, [bases.shape[1], *(f.shape[1] for f in self.faint)]))
        return np.column_stack(columns)

    def conclude(self, shuffled: Array) -> Outcome:
        """The p-values, given the statistics of the shuffled terms."""
        own = self.shuffles.own()
        table = np.vstack([self(own), shuffled])
        # Cube roots of sums of squares are near to normal, so that they compare once standardised.
        roots = np.cbrt(table)
        mean = roots.mean(axis=0)
        spread = np.maximum(roots.std(axis=0), TIED * mean) + TINY
        scores, slack = (roots - mean) / spread, TIED * mean / spread
        least = scores[0] - slack
        whole = np.mean(scores.max(axis=1) >= least.max())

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
        flat = bases.reshape(-1, bases.shape[-1]).astype(np.float32)
        return (flat @ self.outside).reshape(len(bases), -1)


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


def _with_intercept(design: Array) -> Array:
    columns = Regression.on(design, center=True).columns
    return columns / np.linalg.norm(columns, axis=0)


def _freed(columns: Array, basis: Array) -> Array:
    """An orthonormal basis of what `basis`, which holds the intercept, leaves of some columns."""
    columns = Regression.on(columns, center=True).basis
    columns = columns - basis @ (basis.T @ columns)
    values, vectors = np.linalg.eigh(gram(columns.T))
    kept = values > COLLINEAR
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]))
