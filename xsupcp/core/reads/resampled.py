"""Sketches of many resamples of complete data, from products that they share.

A resample takes each sample some number of times. Its sketch holds sums of the samples, weighted
by the covariates and by XW, for every W at which it has been read so far.
"""

from dataclasses import dataclass

import numpy as np

from xsupcp.core.algebra.likelihood import EPSILON
from xsupcp.core.algebra.sketch import Stack, Totals
from xsupcp.core.algebra.tensor import diagonal, khatri_rao, project, split
from xsupcp.core.problem import Problem
from xsupcp.core.reads.moments import MissingPattern
from xsupcp.core.reads.protocol import Reduction, Request, Solver, Sums, Tile, read
from xsupcp.core.results import Array, Arrays


@dataclass(frozen=True)
class _Weighted(Reduction):
    """Its inputs are some columns that all resamples share, and then the counts of each."""

    shape: tuple[int, ...]
    loadings: Array  # (resamples, or 1 for all; rank; summed mode lengths)
    n_resamples: int
    n_shared: int

    @property
    def width(self) -> int:
        return self.n_resamples * (self.n_shared + self.loadings.shape[1])

    def across(self, tile: Tile) -> Arrays:
        assert tile.squares is not None
        factors = split(self.loadings.reshape(-1, sum(self.shape)), self.shape)
        return {"products": project(tile.values, tile.factors(factors)), "squares": tile.squares}

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        totals = {"squares": sums["squares"] @ inputs[:, self.n_shared :]}
        return Sums(totals=totals), np.hstack([inputs, sums["products"]])

    def down(self, tile: Tile, weights: Array) -> Sums:
        n, first = len(weights), self.n_shared
        shared, counts, products = np.split(weights, [first, first + self.n_resamples], axis=1)
        mixes = np.empty((n, self.n_resamples, self.width // self.n_resamples))
        mixes[..., :first] = shared[:, None]
        mixes[..., first:] = products.reshape(n, *self.loadings.shape[:2])
        mixes *= counts[..., None]
        return Sums(cells={"cross": mixes.reshape(n, -1).T @ tile.values})


class ResampledSketches:
    """The sums of some resamples, which grow with each read."""

    def __init__(self, problem: Problem, pattern: MissingPattern, counts: Array) -> None:
        self._problem, self._pattern, self._counts = problem, pattern, counts
        basis = problem.regression.basis
        ones = np.ones((len(basis), int(problem.center)))
        self._shared = np.hstack([ones, basis])
        self._gram = np.array([(self._shared.T * each) @ self._shared for each in counts])
        self._cross = np.empty((len(counts), 0, problem.n_cells))

    def keep(self, chosen: Array) -> None:
        """Go on with only these resamples."""
        self._counts, self._gram = self._counts[chosen], self._gram[chosen]
        self._cross = self._cross[chosen]

    def read(self, loadings: Array) -> Solver[tuple[Stack, Array]]:
        """Sketches that are exact at these loadings too, and the maps from their scores to B."""
        problem, count = self._problem, len(self._counts)
        shared = self._shared[:, : 0 if self._cross.shape[1] else None]
        reduction = _Weighted(problem.shape, loadings, count, shared.shape[1])
        offset = self._pattern.mean if problem.center else None
        inputs = np.hstack([shared, self._counts.T])
        sums = yield from read(Request(reduction, inputs, offset, find_missing=True))
        rows = sums.cells.pop("cross").reshape(count, -1, problem.n_cells)
        self._cross = np.concatenate([self._cross, rows], axis=1) if self._cross.size else rows

        # The weights of the new rows are XW, so their products with any weights are rows times W.
        new, old = self._cross @ khatri_rao(split(loadings, problem.shape)).mT, len(self._gram[0])
        self._gram = np.block([[self._gram, new[:, :old]], [new.mT]])
        return self._sketches(sums.totals["squares"])

    def _sketches(self, squares: Array) -> tuple[Stack, Array]:
        problem, pattern = self._problem, self._pattern
        first, fixed = int(problem.center), self._shared.shape[1]
        change = _orthonormalising(self._gram, [first, fixed])
        rows, n = change @ self._cross, self._counts.sum(axis=1)
        squares = squares - np.sum(rows[:, :first] ** 2, axis=(1, 2))
        totals = Totals(n, n * np.count_nonzero(pattern.counts), squares, fixed - first)
        rows, owners = np.ascontiguousarray(rows[:, first:]), np.arange(len(rows))
        stack = Stack(rows, problem.shape, totals, pattern.mask, ridge=problem.ridge, owners=owners)
        return stack, problem.regression.to_coefficients @ change[:, first:fixed, first:fixed].mT


def _orthonormalising(grams: Array, cuts: list[int]) -> Array:
    """Gram–Schmidt by blocks, for vectors with these inner products. Dependent ones become zero."""
    size = np.sqrt(np.maximum(diagonal(grams), 0)) + 1e-150
    grams = (grams + grams.mT) / 2 / size[..., None] / size[..., None, :]
    error, change = 64 * EPSILON * grams.shape[-1], np.zeros_like(grams)
    for block in np.split(np.arange(grams.shape[-1]), cuts):
        left = np.eye(grams.shape[-1])[block] - (grams[:, block] @ change.mT) @ change
        values, vectors = np.linalg.eigh(left @ grams @ left.mT)
        scale = np.where(values > 100 * error, (np.abs(values) + error) ** -0.5, 0)
        change[:, block] = (vectors * scale[:, None]).mT @ left
    return change / size[..., None, :]
