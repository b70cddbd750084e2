"""The M-step for the loadings, and the two products of an iteration on a sketch."""

import numpy as np

from xsupcp.core.algebra import masks
from xsupcp.core.algebra.constraints import Penalty
from xsupcp.core.algebra.likelihood import RIDGE
from xsupcp.core.algebra.sketch import Sketch
from xsupcp.core.algebra.tensor import TINY, contract, diagonal, gram, hadamard, join, split, times
from xsupcp.core.results import Array


class LoadingUpdate:
    """The loadings of each start, updated one mode at a time."""

    penalty: Penalty | None = None
    noise_variance: Array  # of each start, which weighs the penalty

    def __init__(self, loadings: Array, shape: tuple[int, ...], mask: Array | None = None) -> None:
        self.factors, self._mask = split(loadings, shape), mask
        self._grams = [gram(factor) for factor in self.factors]

    def overlap(self) -> Array:
        """Γ = WᵀW, over the observed cells."""
        return (
            hadamard(self._grams) if self._mask is None else masks.overlap(self.factors, self._mask)
        )

    def normal(self, mode: int, moment: Array) -> Array:
        """The normal equations of a mode from E[UᵀU], (..., 1, rank, rank).

        Under a mask each index of the mode has its own, in the place of that 1.
        """
        if self._mask is not None:
            return masks.row_overlaps(self.factors, self._mask, mode) * moment[..., None, :, :]
        return hadamard([moment, *self._grams[:mode], *self._grams[mode + 1 :]])[..., None, :, :]

    def target(self, mode: int, weighted: Array) -> Array:
        """The right side of those equations, from ÛᵀX."""
        return contract(weighted, self.factors, mode)

    def solve(self, mode: int, target: Array, moment: Array) -> None:
        """Update one mode."""
        factor, normal = self.factors[mode], self.normal(mode, moment)
        if self.penalty is None or self.penalty.modes[mode].is_free:
            factor = _least_squares(factor, target, normal)
        else:
            factor = self.penalty.modes[mode].update(factor, target, normal, self.noise_variance)
        self.factors[mode], self._grams[mode] = factor, gram(factor)

    def sweep(self, modes: range, weighted: Array, moment: Array) -> Array:
        """Update a run of modes from ÛᵀX, already contracted with every mode outside the run.

        Returns the last mode's target, whose product with that mode is tr(ÛᵀXW).
        """
        for mode in modes:
            run = self.factors[modes.start : modes.stop]
            target = contract(weighted, run, mode - modes.start)
            self.solve(mode, target, moment)
        return target


def _least_squares(factor: Array, target: Array, normal: Array) -> Array:
    # Scaled to a unit diagonal, since components can differ in size by many orders.
    scale = (np.maximum(diagonal(normal), 0) + TINY) ** -0.5
    normal = scale[..., None] * normal * scale[..., None, :]
    diagonal(normal)[...] = 1 + RIDGE
    # The ridge pulls towards the present value, so what the data leave open stays where it is.
    scale = scale.mT
    target = scale * target + (RIDGE / scale) * factor
    if normal.shape[-3] == 1:
        return (scale * np.linalg.inv(normal[..., 0, :, :])) @ target
    solved = scale * np.linalg.solve(normal, target.mT[..., None])[..., 0].mT
    return solved * (scale < 1e149)  # An index that was never observed stays zero.


class Iteration(LoadingUpdate):
    """One EM iteration on a sketch: a product for the E-step, and a product for the M-step."""

    def __init__(self, sketch: Sketch, loadings: Array) -> None:
        super().__init__(loadings, sketch.shape, sketch.mask)
        self._sketch, self.penalty = sketch, sketch.penalty
        self._partial = times(self.factors[sketch.cut :], sketch.matrix.T)

    def products(self) -> Array:
        """Z, the products of W with the rows: (starts, rank, rows)."""
        return contract(self._partial, [self._partial, *self.factors[: self._sketch.cut]], 0)

    def update(self, scores: Array, spread: Array, noise_variance: Array) -> Array:
        """The new loadings, joined and not yet of unit length."""
        cut, moment = self._sketch.cut, gram(scores) + spread
        self.noise_variance = noise_variance
        if cut:
            by_row = self._partial.reshape(*scores.shape, -1)
            self.sweep(range(cut), (scores[..., None, :] @ by_row)[..., 0, :], moment)
        weighted = times([scores, *self.factors[:cut]], self._sketch.matrix)
        self.sweep(range(cut, len(self.factors)), weighted, moment)
        return join(self.factors)
