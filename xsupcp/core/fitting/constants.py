"""Constant data: positions that are the same in all samples, along a mode whose noise is fitted.

They have no noise to measure, and as exact fits they would pull down the variances of the others.
So a fit leaves them out, and then gives them their value, loadings of zero and a typical variance.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from xsupcp.core.algebra.rescaling import rescaled_fit
from xsupcp.core.algebra.visits import ROUNDING, Visits
from xsupcp.core.fitting.finish import blanked
from xsupcp.core.noise import Noise, Weights, Whitening, outer
from xsupcp.core.problem import Problem
from xsupcp.core.reads.protocol import Solver, both
from xsupcp.core.reads.spread import Spread, read_sizes
from xsupcp.core.results import Array, Fit


@dataclass(frozen=True)
class Constants:
    """The constant positions of a problem. It is falsy if there are none.

    The arrays have an entry for each cell, in the data's units.
    """

    problem: Problem
    noise: Noise
    seen: Array  # whether the model will have a mean there
    counts: Array
    mean: Array
    squares: Array  # about that mean

    @classmethod
    def of(cls, problem: Problem, noise: Noise, spread: Spread) -> "Constants":
        counts, by = spread.pattern.counts, np.nan_to_num(1 / noise.whitening.scale)
        mean, squares = spread.pattern.mean * by, spread.squares * by**2
        return cls(problem, noise, counts > 0, counts, mean, squares)

    @classmethod
    def of_visits(cls, problem: Problem, noise: Noise, visits: Visits) -> "Constants":
        """Here a constant is the same at every visit too."""
        has = _observed(noise, visits)
        values = np.where(has, visits.values, 0)
        mean = values.sum(axis=0) / has.sum(axis=0).clip(1)
        counts, squares = np.zeros((2, visits.shape[visits.mode], len(mean)))
        np.add.at(counts, visits.positions, has)
        np.add.at(squares, visits.positions, has * (values - mean) ** 2)
        squares *= squares.sum(axis=0) > ROUNDING * counts.sum(axis=0) * mean**2
        tables = np.broadcast_arrays(has.any(axis=0), counts, mean, squares)
        return cls(problem, noise, *map(visits.by_cell, tables))

    @cached_property
    def positions(self) -> list[Array]:
        """A mask for each noise term. Without centring, only zeros count as constant."""
        varies = (self.squares > 0) | (self.mean != 0) & (not self.problem.center)
        pooled = self.noise.pooled
        return [(pooled(t, varies) == 0) & (pooled(t, self.counts) > 0) for t in self.noise.terms]

    def __bool__(self) -> bool:
        return any(each.any() for each in self.positions)

    @cached_property
    def depth(self) -> Array:
        """In how many of those positions each cell lies."""
        return np.ravel(reduce(np.add.outer, self.noise.along_modes(self.positions)))

    def left_out(self) -> Problem:
        """The problem in which they have a weight of zero."""
        weights = (self.depth == 0).reshape(self.problem.shape).astype(float)
        weights *= 1 if self.noise.known is None else self.noise.known.values
        return replace(self.problem, noise=replace(self.noise, known=Weights(weights)))

    def around(self, solver: Solver[list[Fit]]) -> Solver[list[Fit]]:
        """The fits of a solver of that problem, as fits of the whole."""
        only = np.where(self.seen & (self.depth > 0), 1, np.nan)
        fits, sizes = yield from both(
            solver, read_sizes(Whitening(only, None, np.zeros(len(only))))
        )
        return [self._restored(fit, sizes["count"]) for fit in fits]

    def around_visits(self, fit: Fit, visits: Visits) -> Fit:
        """The same for a fit to visits."""
        has = _observed(self.noise, visits) & visits.by_position(self.depth > 0)[visits.positions]
        return self._restored(fit, np.bincount(visits.samples, has.sum(axis=1)))

    def _restored(self, fit: Fit, by_sample: Array) -> Fit:
        """The fit with the constant cells put back. `by_sample` counts each sample's."""
        before = fit.parameters.noise
        assert before is not None
        noise, is_constant = self._typical(replace(before, known=self.noise.known)), self.depth > 0
        kept = [each == 0 for each in noise.along_modes(self.positions)]
        factors = zip(kept, before.deviations, noise.deviations, strict=True)
        fit = rescaled_fit(fit, [flags * old / new for flags, old, new in factors])
        mean = np.where(is_constant, self.mean / outer(noise.deviations), fit.parameters.mean)
        parameters = replace(
            fit.parameters,
            loadings=tuple(map(np.nan_to_num, fit.parameters.loadings)),
            mean=np.nan_to_num(mean),
            unobserved=None,
            noise=noise,
        )
        logs = np.log(2 * np.pi * parameters.noise_variance) - noise.whitening.logs
        shift = -float(self.counts[is_constant] @ logs[is_constant]) / 2
        if fit.sample_variances is not None:
            shift -= float(np.nansum(by_sample * np.log(fit.sample_variances))) / 2
        return replace(
            fit,
            parameters=blanked(parameters, None if self.seen.all() else self.seen, self.problem),
            log_likelihood=fit.log_likelihood + shift,
            history=fit.history + shift,
        )

    def _typical(self, noise: Noise) -> Noise:
        """Their noise is to their value as that of the others is to their spread."""
        precisions, variances = np.exp(noise.whitening.logs), []
        weights = self.counts * (self.depth <= 1)
        for term, fitted, flags in zip(noise.terms, noise.variances, self.positions, strict=True):
            count = noise.pooled(term, self.counts * (self.depth == 0))
            spreads = noise.pooled(term, self.squares * precisions)[count > 0] / count[count > 0]
            sizes = noise.pooled(term, weights * self.mean**2 * precisions)
            sizes /= noise.pooled(term, weights).clip(1) * (np.median(spreads) or 1)
            typical = np.where(sizes > 0, fitted * sizes, np.median(fitted[count > 0]))
            variances.append(np.where(flags, typical, fitted))
        return replace(noise, variances=tuple(variances))


def _observed(noise: Noise, visits: Visits) -> Array:
    return ~np.isnan(visits.values + visits.by_position(noise.by_cell)[visits.positions])
