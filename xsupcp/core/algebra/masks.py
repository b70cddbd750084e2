"""Inner products of the components over some of the cells only."""

from collections.abc import Sequence
from functools import cache
from math import prod

import numpy as np

from xsupcp.core.algebra.tensor import contract, gram, hadamard, project, times
from xsupcp.core.results import Array


def overlap(factors: Sequence[Array], mask: Array | None = None) -> Array:
    """Γ = WᵀW over the cells where `mask` is one."""
    if mask is None:
        return hadamard([gram(factor) for factor in factors])
    return (row_overlaps(factors, mask, 0) * _outer(factors[0])).sum(axis=-3)


def row_overlaps(factors: Sequence[Array], mask: Array, mode: int) -> Array:
    """For each index of a mode, the other modes' Γ over its cells: (..., length, rank, rank)."""
    pairs = [_pairs(factor) for factor in factors]
    after = prod(factor.shape[-1] for factor in factors[mode + 1 :])
    if len(factors) == 1:
        sums = np.broadcast_to(mask, pairs[0].shape)
    elif mode == len(factors) - 1:
        sums = times(pairs[:mode], mask.reshape(-1, factors[mode].shape[-1]))
    else:
        sums = contract(
            times(pairs[mode + 1 :], mask.reshape(-1, after).T), pairs[: mode + 1], mode
        )
    return _symmetric(sums.mT, factors[0].shape[-2])


def sample_overlaps(factors: Sequence[Array], observed: Array) -> Array:
    """Γ over the cells of each row of `observed`: (rows, rank, rank)."""
    return _symmetric(project(observed, [_pairs(factor) for factor in factors]), len(factors[0]))


def seen_positions(mask: Array | None, shape: tuple[int, ...]) -> list[Array]:
    """For each mode, which of its indices have an observed cell."""
    if mask is None:
        return [np.ones(size, bool) for size in shape]
    cells, axes = mask.reshape(shape) > 0, set(range(len(shape)))
    return [np.asarray(cells.any(axis=tuple(axes - {mode}))) for mode in range(len(shape))]


def _outer(factor: Array) -> Array:
    return factor.mT[..., :, None] * factor.mT[..., None, :]


def _pairs(factor: Array) -> Array:
    first, second, _ = _triangle(factor.shape[-2])
    return factor[..., first, :] * factor[..., second, :]


def _symmetric(pairs: Array, rank: int) -> Array:
    return pairs[..., _triangle(rank)[2]]


@cache
def _triangle(rank: int) -> tuple[Array, Array, Array]:
    """The pairs r ≤ s, and for each entry of a symmetric matrix, its pair."""
    index = np.zeros((rank, rank), int)
    first, second = np.triu_indices(rank)
    index[first, second] = index[second, first] = np.arange(len(first))
    return first, second, index
