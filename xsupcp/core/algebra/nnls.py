"""Non-negative least squares for many rows at once: exactly, or by a few sweeps."""

import numpy as np

from xsupcp.core.algebra.tensor import TINY, diagonal
from xsupcp.core.results import Array

# Block pivoting usually ends in a few rounds, but can cycle. After this many, only one variable
# changes in each round, which cannot.
BLOCK_ROUNDS = 8
# Sweeps over the components in one update of a mode. They cost little beside its normal equations.
SWEEPS = 2


def nearest_nonnegative(scores: Array, gain: Array) -> tuple[Array, Array]:
    """For each row û, the u ≥ 0 with the least (u − û)ᵀH⁻¹(u − û), and its multipliers λ.

    This is the complementarity problem u = û + Hλ with u, λ ≥ 0 and uᵀλ = 0, solved by principal
    pivoting. The least value is −λᵀû. H, which the rows may share, is never inverted.
    """
    n, rank = scores.shape
    gain, identity = np.broadcast_to(gain, (n, rank, rank)), np.eye(rank)
    result, multipliers = scores.copy(), np.zeros((n, rank))
    rows = np.flatnonzero((scores < 0).any(axis=1))
    held = scores[rows] < 0  # at zero
    for turn in range(BLOCK_ROUNDS + 20 * rank):
        if not len(rows):
            break
        free, own = scores[rows], gain[rows]
        system = np.where(held[:, :, None] & held[:, None, :], own, identity)
        diagonal(system)[...] *= 1 + 1e-13
        push = np.linalg.solve(system, -(free * held)[..., None])[..., 0]
        moved = free + np.vecdot(own, push[:, None])
        result[rows], multipliers[rows] = np.maximum(moved, 0) * ~held, push
        slack = 1e-12 * np.abs(free).max(axis=1, keepdims=True)
        wrong = np.where(held, push * diagonal(own), moved) < -slack
        if turn >= BLOCK_ROUNDS:
            wrong &= wrong.cumsum(axis=1) == 1
        going = wrong.any(axis=1)
        rows, held = rows[going], (held ^ wrong)[going]
    return result, multipliers


def clipped_sweeps(factor: Array, target: Array, normal: Array) -> Array:
    """Each component in turn goes to its least-squares value, clipped at zero (HALS)."""
    curvature = diagonal(normal) + TINY
    aims, others = target / curvature.mT, normal / curvature[..., None]
    diagonal(others)[...] = 0
    factor = factor.copy()
    for r in [*range(factor.shape[1])] * SWEEPS:
        if others.shape[1] == 1:
            rest = (others[:, :, r] @ factor)[:, 0]
        else:
            rest = np.einsum("sir,sri->si", others[:, :, r], factor)
        np.maximum(np.subtract(aims[:, r], rest, out=rest), 0, out=factor[:, r])
    return factor
