"""Non-negative least squares for many samples at once."""

import numpy as np

from xsupcp.core.algebra.tensor import diagonal
from xsupcp.core.results import Array

# Pivoting takes a few rounds. One change at a time cannot cycle, so it takes over after these.
BLOCK_ROUNDS = 8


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
