"""The M-step for the loadings, and the two products of an iteration on a summary."""

import numpy as np

from .likelihood import RIDGE
from .results import Array
from .summary import Summary
from .tensor import TINY, contract, diagonal, gram, hadamard, join, split, times


class LoadingUpdate:
    """The loadings of each start, updated one mode at a time."""

    def __init__(self, loadings: Array, shape: tuple[int, ...]) -> None:
        self.factors = split(loadings, shape)
        self._grams = [gram(factor) for factor in self.factors]

    def overlap(self) -> Array:
        """Γ = WᵀW."""
        return hadamard(self._grams)

    def normal(self, mode: int, moment: Array) -> Array:
        """The matrix of one mode's normal equations, from E[UᵀU]."""
        return hadamard([moment, *self._grams[:mode], *self._grams[mode + 1 :]])

    def solve(self, mode: int, target: Array, moment: Array) -> None:
        """Update one mode from `target`, ÛᵀX contracted with the other modes, and E[UᵀU]."""
        normal = self.normal(mode, moment)
        # Scaled to a unit diagonal, since components can differ in size by many orders.
        scale = (np.maximum(diagonal(normal), 0) + TINY)[..., None] ** -0.5
        normal = scale * normal * scale.mT
        diagonal(normal)[...] = 1 + RIDGE
        # The ridge pulls towards the present value, so a dead component stays where it is.
        target = scale * target + (RIDGE / scale) * self.factors[mode]
        self.factors[mode] = (scale * np.linalg.inv(normal)) @ target
        self._grams[mode] = gram(self.factors[mode])

    def sweep(self, modes: range, weighted: Array, moment: Array) -> Array:
        """Update a run of modes from ÛᵀX, already contracted with every mode outside the run.

        Returns the last mode's target, whose product with that mode is tr(ÛᵀXW).
        """
        for mode in modes:
            run = self.factors[modes.start : modes.stop]
            target = contract(weighted, run, mode - modes.start)
            self.solve(mode, target, moment)
        return target


class Iteration(LoadingUpdate):
    """One EM iteration on a summary: a product for the E-step, and a product for the M-step."""

    def __init__(self, summary: Summary, loadings: Array) -> None:
        super().__init__(loadings, summary.shape)
        self._summary = summary
        self._partial = times(self.factors[summary.cut :], summary.matrix.T)

    def products(self) -> Array:
        """Z, the products of W with the rows: (starts, rank, rows)."""
        return contract(self._partial, [self._partial, *self.factors[: self._summary.cut]], 0)

    def update(self, scores: Array, spread: Array) -> Array:
        """The new loadings, joined and not yet of unit length."""
        cut, moment = self._summary.cut, gram(scores) + spread
        if cut:
            by_row = self._partial.reshape(*scores.shape, -1)
            self.sweep(range(cut), (scores[..., None, :] @ by_row)[..., 0, :], moment)
        weighted = times([scores, *self.factors[:cut]], self._summary.matrix)
        self.sweep(range(cut, len(self.factors)), weighted, moment)
        return join(self.factors)
