"""Inner products of the components over some of the cells only."""

from collections.abc import Sequence
from functools import cache
from math import isqrt, prod

import numpy as np

from xsupcp.core.algebra.tensor import contract, gram, hadamard, project, times
from xsupcp.core.results import Array


def overlap(factors: Sequence[Array], mask: Array | None = None) -> Array:
    """Γ = WᵀW over the cells where `mask` is one."""
    if mask is None:
        return hadamard([gram(factor) for factor in factors])
    first, *_ = products = [pairs(factor) for factor in factors]
    return symmetric(np.vecdot(sums_by_index(products, mask, 0), first))


def pairs(factor: Array) -> Array:
    """The product of each two components r ≤ s, at each index: (..., pairs, length)."""
    first, second, _ = _triangle(factor.shape[-2])
    return factor[..., first, :] * factor[..., second, :]


def sums_by_index(products: Sequence[Array], mask: Array, mode: int) -> Array:
    """For each index of a mode, the other modes' Γ over its cells, from and as `pairs`."""
    after = prod(each.shape[-1] for each in products[mode + 1 :])
    if len(products) == 1:
        return np.broadcast_to(mask, products[0].shape)
    if mode == len(products) - 1:
        return times(products[:mode], mask.reshape(-1, products[mode].shape[-1]))
    partial = times(products[mode + 1 :], mask.reshape(-1, after).T)
    return contract(partial, products[: mode + 1], mode)


def symmetric(values: Array, axis: int = -1) -> Array:
    """Whole matrices, in the place of an axis of pairs."""
    return values.take(_triangle(isqrt(2 * values.shape[axis]))[2], axis)


def sample_overlaps(factors: Sequence[Array], observed: Array) -> Array:
    """Γ over the cells of each row of `observed`: (rows, rank, rank)."""
    return symmetric(project(observed, [pairs(factor) for factor in factors]))


def seen_positions(mask: Array | None, shape: tuple[int, ...]) -> list[Array]:
    """For each mode, which of its indices have an observed cell."""
    if mask is None:
        return [np.ones(size, bool) for size in shape]
    cells, axes = mask.reshape(shape) > 0, set(range(len(shape)))
    return [np.asarray(cells.any(axis=tuple(axes - {mode}))) for mode in range(len(shape))]


@cache
def _triangle(rank: int) -> tuple[Array, Array, Array]:
    """The pairs r ≤ s, and for each entry of a symmetric matrix, its pair."""
    index = np.zeros((rank, rank), int)
    first, second = np.triu_indices(rank)
    index[first, second] = index[second, first] = np.arange(len(first))
    return first, second, index
