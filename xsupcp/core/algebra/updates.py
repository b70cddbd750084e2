"""The M-step for the loadings, and the two products of an iteration on a sketch."""

import numpy as np

from xsupcp.core.algebra import masks
from xsupcp.core.algebra.constraints import Penalty
from xsupcp.core.algebra.likelihood import JITTER, Covariance, Evaluation, evaluate
from xsupcp.core.algebra.ridge import ridged
from xsupcp.core.algebra.sketch import Sketch
from xsupcp.core.algebra.tensor import (
    TINY,
    contract,
    diagonal,
    gram,
    hadamard,
    join,
    khatri_rao,
    normalise,
    split,
)
from xsupcp.core.results import Array


class LoadingUpdate:
    """The loadings of each start, updated one mode at a time."""

    def __init__(
        self,
        loadings: Array,
        shape: tuple[int, ...],
        mask: Array | None = None,
        ridge: float = 0.0,
        penalty: Penalty | None = None,
        noise_variance: float = 1.0,
    ) -> None:
        self.penalty = penalty
        self.noise_variance = np.array([noise_variance])  # of each start, which weighs the penalty
        self.factors, self._mask, self._ridge = split(loadings, shape), mask, ridge
        self._gram_of = gram if mask is None else masks.pairs
        self._grams = [self._gram_of(factor) for factor in self.factors]
        self._first_sums: Array | None = None

    def overlap(self) -> Array:
        """Γ = WᵀW, over the observed cells, with any ridge."""
        if self._mask is None:
            return ridged(hadamard(self._grams), self._ridge)
        self._first_sums = masks.sums_by_index(self._grams, self._mask, 0)
        return ridged(masks.symmetric(np.vecdot(self._first_sums, self._grams[0])), self._ridge)

    def normal(self, mode: int, moment: Array) -> Array:
        """The normal equations of a mode from E[UᵀU], (..., 1, rank, rank).

        Under a mask each index of the mode has its own, so that axis has the mode's length.
        """
        moment = ridged(moment, self._ridge)
        if self._mask is None:
            others = [*self._grams[:mode], *self._grams[mode + 1 :]]
            return hadamard([moment, *others])[..., None, :, :]
        sums = None if mode else self._first_sums
        sums = masks.sums_by_index(self._grams, self._mask, mode) if sums is None else sums
        # In memory the index stays last, as the loops over components want it.
        return (masks.symmetric(sums, -2) * moment[..., None]).swapaxes(-1, -3)

    def target(self, mode: int, weighted: Array) -> Array:
        """The right side of those equations, from ÛᵀX."""
        return contract(weighted, self.factors, mode)

    def solve_with(self, mode: int, target: Array, normal: Array) -> None:
        """Update one mode from its normal equations, which are overwritten."""
        factor = self.factors[mode]
        if self.penalty is None or self.penalty.modes[mode].is_free:
            factor = _least_squares(factor, target, normal)
        else:
            factor = self.penalty.modes[mode].update(factor, target, normal, self.noise_variance)
        self.put(mode, factor)

    def put(self, mode: int, factor: Array) -> None:
        """Replace one mode."""
        self.factors[mode], self._grams[mode] = factor, self._gram_of(factor)
        self._first_sums = None

    def sweep(self, modes: range, weighted: Array, moment: Array) -> Array:
        """Update a run of modes from ÛᵀX, already contracted with every mode outside the run.

        Returns the last mode's target, whose product with that mode is tr(ÛᵀXW).
        """
        for mode in modes:
            run = self.factors[modes.start : modes.stop]
            target = contract(weighted, run, mode - modes.start)
            self.solve_with(mode, target, self.normal(mode, moment))
        return target


def _least_squares(factor: Array, target: Array, normal: Array) -> Array:
    """Solve with a tiny pull to the present value, so that undetermined directions stay put."""
    if normal.shape[-3] > 1:
        return _eliminate(factor, target, normal.swapaxes(-1, -3))
    # Scaled to a unit diagonal, since components can differ in size by many orders.
    scale = (np.maximum(diagonal(normal), 0) + TINY) ** -0.5
    normal = scale[..., None] * normal * scale[..., None, :]
    diagonal(normal)[...] = 1 + JITTER
    scale = scale.mT
    target = scale * target + (JITTER / scale) * factor
    return (scale * np.linalg.inv(normal[..., 0, :, :])) @ target


def _eliminate(factor: Array, target: Array, normal: Array) -> Array:
    """Gaussian elimination at all indices at once, which avoids a LAPACK call for each.

    `normal` is (..., rank, rank, length), and is overwritten. An index never observed becomes zero.
    """
    jitter = JITTER * np.maximum(np.einsum("...iij->...ij", normal), 0)
    solved, jitter = target + jitter * factor, jitter + TINY
    rank = factor.shape[-2]
    for r in range(rank):
        pivot = np.maximum(normal[..., r, r : r + 1, :], 0) + jitter[..., r : r + 1, :]
        solved[..., r : r + 1, :] /= pivot
        if r + 1 < rank:
            column = normal[..., r + 1 :, r, :]
            row = np.divide(column, pivot, out=normal[..., r, r + 1 :, :])
            solved[..., r + 1 :, :] -= column * solved[..., r : r + 1, :]
            normal[..., r + 1 :, r + 1 :, :] -= column[..., None, :] * row[..., None, :, :]
    for r in range(rank - 1, 0, -1):
        solved[..., :r, :] -= normal[..., :r, r, :] * solved[..., r : r + 1, :]
    return solved


class Iteration(LoadingUpdate):
    """One EM iteration on a sketch: a product for the E-step, and a product for the M-step."""

    def __init__(self, sketch: Sketch, point: Array) -> None:
        super().__init__(point, sketch.shape, sketch.mask, sketch.ridge, sketch.penalty)
        self.sketch, self.point = sketch, point
        self._partial = sketch.times(khatri_rao(self.factors[sketch.cut :]), sketch.matrix.mT)

    def products(self) -> Array:
        """Z, the products of W with the rows: (starts, rank, rows)."""
        return contract(self._partial, [self._partial, *self.factors[: self.sketch.cut]], 0)

    def evaluate(self, covariance: Covariance, ratio: Array) -> Evaluation:
        """The E-step."""
        return evaluate(self.overlap(), self.products(), self.sketch.totals, covariance, ratio)

    def update(self, now: Evaluation) -> Array:
        """The M-step: the next point, which is the joined loadings."""
        return normalise(self._new_loadings(now), self.sketch.shape)

    def targets(self, now: Evaluation) -> list[Array]:
        """The right sides of all modes' normal equations, with no mode updated."""
        sketch, cut, scores, found = self.sketch, self.sketch.cut, now.scores, []
        before, after = self.factors[:cut], self.factors[cut:]
        if cut:
            weighted = (scores[..., None, :] @ self._partial.reshape(*scores.shape, -1))[..., 0, :]
            found = [contract(weighted, before, mode) for mode in range(cut)]
        weighted = sketch.times(khatri_rao([scores, *before]), sketch.matrix)
        return found + [contract(weighted, after, mode) for mode in range(len(after))]

    def restrain(self, leap: Array, update: Array) -> Array:
        """The nearest point to an extrapolation that the constraints allow."""
        leap = leap if self.penalty is None else self.penalty.restrain(leap, update)
        return normalise(leap, self.sketch.shape)

    def _new_loadings(self, now: Evaluation) -> Array:
        sketch, cut, scores = self.sketch, self.sketch.cut, now.scores
        if sketch.holds_loadings:
            return join(self.factors)
        moment, self.noise_variance = gram(scores) + now.spread, now.noise_variance
        if cut:
            by_row = self._partial.reshape(*scores.shape, -1)
            self.sweep(range(cut), (scores[..., None, :] @ by_row)[..., 0, :], moment)
        weighted = sketch.times(khatri_rao([scores, *self.factors[:cut]]), sketch.matrix)
        self.sweep(range(cut, len(self.factors)), weighted, moment)
        return join(self.factors)
