"""The likelihood of whole loadings, from samples that were read into a few directions per mode.

A mask and non-negativity are about positions, so they do not survive a change of basis. Here the
loadings keep their length, and the data is taken to be

    M ∘ (Û₀W₀ᵀ) + P(X − M ∘ (Û₀W₀ᵀ))

for a mask M, a fit Û₀W₀ᵀ (the anchor), and the projection P onto the directions. If those hold the
anchor's loadings and their gradients, the likelihood and its slope are exact at the anchor, and
only the residual is approximated elsewhere. Unlike a `Sketch`, this is not a lower bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsupcp.core.algebra import masks
from xsupcp.core.algebra.constraints import Penalty
from xsupcp.core.algebra.likelihood import JITTER, Covariance, Evaluation
from xsupcp.core.algebra.nnls import SWEEPS
from xsupcp.core.algebra.nonnegative_scores import NonnegativeIteration
from xsupcp.core.algebra.sketch import Sketch
from xsupcp.core.algebra.tensor import (
    TINY,
    contract,
    diagonal,
    gram,
    hadamard,
    join,
    scaled_inverse,
    times,
)
from xsupcp.core.algebra.updates import Iteration, LoadingUpdate
from xsupcp.core.results import Array

# A component's curvature at any position is raised to this share of its largest: see `steadied`.
LEAST_CURVATURE = 1e-3
# A component with less than this cosine to its anchor has left the region that can be trusted.
LEAST_COSINE = 0.5


@dataclass(frozen=True, kw_only=True)
class Expansion(Sketch):
    """A sketch of the whole `shape`, whose rows hold the residual in the `bases`."""

    bases: Sequence[Array]
    # Without a mask the anchor lies within the bases, so it stays in the rows and these are unused.
    anchor: Sequence[Array]
    anchor_scores: Array  # (rank, rows)
    # The projected residual is not zero in the masked cells, so the likelihood can grow without
    # limit far from the anchor. If this is set, far points and those with less noise are rejected.
    least_noise: float = 0.0

    def iteration(self, points: Array) -> "ExpandedIteration":
        return (ExpandedIteration if self.samples is None else _Nonnegative)(self, points)

    def of_some_samples(self, count: int, rng: np.random.Generator) -> "Expansion":
        return self


class ExpandedIteration(Iteration):
    """One EM iteration on an `Expansion`."""

    sketch: Expansion

    def __init__(self, sketch: Expansion, point: Array) -> None:
        LoadingUpdate.__init__(self, point, sketch.shape, sketch.mask, sketch.ridge, sketch.penalty)
        self.sketch, self.point = sketch, point
        self._in_bases = [f @ basis.T for f, basis in zip(self.factors, sketch.bases, strict=True)]
        self._first_anchor_products = self._anchor_products(0)

    def overlap(self) -> Array:
        overlap = super().overlap()
        # A component wholly in the masked cells still has a product with the projected residual.
        np.maximum(diagonal(overlap), JITTER, out=diagonal(overlap))
        return overlap

    def products(self) -> Array:
        sketch = self.sketch
        products = times(self._in_bases, sketch.rows.T)
        if self._first_anchor_products is not None:
            overlap = np.vecdot(self._first_anchor_products, self.factors[0][..., None, :])
            products += overlap @ sketch.anchor_scores
        return products

    def evaluate(self, covariance: Covariance, ratio: Array) -> Evaluation:
        now, sketch = super().evaluate(covariance, ratio), self.sketch
        if sketch.mask is None or not sketch.least_noise:
            return now
        cosines = np.abs(hadamard(list(map(np.vecdot, self.factors, sketch.anchor))))
        is_near = (cosines.min(axis=-1) > LEAST_COSINE) & (now.noise_variance > sketch.least_noise)
        return now._replace(log_likelihood=np.where(is_near, now.log_likelihood, -1 / TINY))

    def _new_loadings(self, now: Evaluation) -> Array:
        sketch, scores = self.sketch, now.scores
        if sketch.holds_loadings:
            return join(self.factors)
        moment, self.noise_variance = gram(scores) + now.spread, now.noise_variance
        weighted = scores @ sketch.rows
        for mode, basis in enumerate(sketch.bases):
            target = contract(weighted, self._in_bases, mode) @ basis
            shared = self._anchor_products(mode) if mode else self._first_anchor_products
            if shared is not None:
                target += np.einsum("srt,srti->sri", scores @ sketch.anchor_scores.T, shared)
            target, normal = steadied(self.factors[mode], target, self.normal(mode, moment))
            if is_confined(sketch.mask, self.penalty, mode):
                self.put(mode, _sweeps_within(basis, self.factors[mode], target, normal))
            else:
                self.solve_with(mode, target, normal)
            self._in_bases[mode] = self.factors[mode] @ basis.T
        return join(self.factors)

    def _anchor_products(self, mode: int) -> Array | None:
        """Each masked component of the anchor, contracted with each of ours but for one mode."""
        anchor, mask = self.sketch.anchor, self.sketch.mask
        if mask is None:
            return None
        pairs = [f[..., None, :] * a for f, a in zip(self.factors, anchor, strict=True)]
        return masks.sums_by_index(pairs, mask, mode) * anchor[mode]


class _Nonnegative(ExpandedIteration, NonnegativeIteration):
    """An `ExpandedIteration` with non-negative scores."""


def is_confined(mask: Array | None, penalty: Penalty | None, mode: int) -> bool:
    """Whether a masked mode is free, and so can keep to its basis, where nothing is approximate."""
    return mask is not None and (penalty is None or penalty.modes[mode].is_free)


def _sweeps_within(basis: Array, factor: Array, target: Array, normal: Array) -> Array:
    """Each component in turn goes to its least-squares value within the basis."""
    curvature, factor = diagonal(normal).mT, factor.copy()
    inverses = [
        scaled_inverse((basis * curvature[:, r, None]) @ basis.T) for r in range(factor.shape[1])
    ]
    for r, inverse in [*enumerate(inverses)] * SWEEPS:
        pull = (target[:, r] - np.vecdot(normal[:, :, r], factor.mT)) @ basis.T
        factor[:, r] += np.vecdot(inverse, pull[:, None]) @ basis
    return factor


def steadied(factor: Array, target: Array, normal: Array) -> tuple[Array, Array]:
    """A mode's equations, with a pull to the present value where the mask hides a component.

    Such a position would magnify any error of the target. The fixed points stay the same.
    """
    curvature = diagonal(normal)
    pull = np.maximum(LEAST_CURVATURE * curvature.max(axis=-2, keepdims=True) - curvature, 0)
    normal = normal.copy(order="K")
    diagonal(normal)[...] += pull
    return target + pull.mT * factor, normal
