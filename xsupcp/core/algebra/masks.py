"""Inner products of the components over some of the cells only.

A mask is an array of zeros and ones. For very large samples it is boolean, to save memory, and is
converted to floats one band of rows at a time.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from math import isqrt, prod

import numpy as np

from xsupcp.core.algebra.tensor import (
    contract,
    gram,
    hadamard,
    khatri_rao,
    mode_product,
    project,
    times,
)
from xsupcp.core.results import Array

# The cells in one band, which take 2 MiB as floats.
BAND_CELLS = 1 << 18


def overlap(factors: Sequence[Array], mask: Array | None = None) -> Array:
    """Γ = WᵀW over the cells where `mask` is one."""
    if mask is None:
        return hadamard([gram(factor) for factor in factors])
    first, *_ = products = [pairs(factor) for factor in factors]
    return symmetric(np.vecdot(sums_by_index(products, mask, 0), first))


def cross_overlap(first: Sequence[Array], second: Sequence[Array], mask: Array) -> Array:
    """The products of one set of components with another, over the cells where `mask` is one."""
    products = [a[:, None] * b for a, b in zip(first, second, strict=True)]
    return np.vecdot(sums_by_index(products, mask, 0), products[0])


def pairs(factor: Array) -> Array:
    """The product of each two components r ≤ s, at each index: (..., pairs, length)."""
    first, second, _ = _triangle(factor.shape[-2])
    return factor[..., first, :] * factor[..., second, :]


def sums_by_index(products: Sequence[Array], mask: Array, mode: int) -> Array:
    """For each index of a mode, the other modes' Γ over its cells. Both are packed as `pairs`."""
    after = prod(each.shape[-1] for each in products[mode + 1 :])
    if len(products) == 1:
        return np.broadcast_to(mask, products[0].shape)
    if mask.dtype == bool:
        return _sums_in_bands(products, mask, mode)
    if mode == len(products) - 1:
        return times(products[:mode], mask.reshape(-1, products[mode].shape[-1]))
    partial = times(products[mode + 1 :], mask.reshape(-1, after).T)
    return contract(partial, products[: mode + 1], mode)


def _sums_in_bands(products: Sequence[Array], mask: Array, mode: int) -> Array:
    shape = [each.shape[-1] for each in products]
    cut = min(range(len(shape) - 1, 0, -1), key=lambda k: prod(shape[:k]) + prod(shape[k:]))
    matrix, is_row = mask.reshape(prod(shape[:cut]), -1), mode < cut
    others = khatri_rao(products[cut:] if is_row else products[:cut])
    lead, others = others.shape[:-1], others.reshape(-1, others.shape[-1])
    sums = np.zeros((len(others), matrix.shape[0 if is_row else 1]))
    for rows, whole, columns, part in _bands(matrix):
        if is_row:
            sums[:, rows] = others[:, columns] @ part.T + (others @ whole)[:, None]
        else:
            sums[:, columns] += others[:, rows] @ part
            if whole.any():
                sums += np.outer(others[:, rows].sum(axis=1), whole)
    own = products[:cut] if is_row else products[cut:]
    return contract(sums.reshape(*lead, -1), own, mode if is_row else mode - cut)


def _bands(matrix: Array) -> Iterator[tuple[slice, Array, Array | slice, Array]]:
    """For each band: its rows, its fully observed columns, its partly observed ones, their mask.

    The edge of a masked region crosses few columns of a band, and only those need a matrix product.
    """
    height = max(BAND_CELLS // matrix.shape[1], 1)
    for start in range(0, len(matrix), height):
        rows = slice(start, start + height)
        band = matrix[rows]
        whole = np.asarray(band.all(axis=0))
        mixed = np.flatnonzero(band.any(axis=0) & ~whole)
        if 4 * len(mixed) > len(whole):
            yield rows, np.zeros(len(whole)), slice(None), band.astype(float)
        else:
            yield rows, whole.astype(float), mixed, band[:, mixed].astype(float)


def masked_cores(factors: Sequence[Array], mask: Array, bases: Sequence[Array]) -> Array:
    """Each component, with zero in the cells that are not observed, in the bases: (rank, core)."""
    shape = [basis.shape[1] for basis in bases]
    longest = int(np.argmax(shape))
    cells = np.moveaxis(mask.reshape(shape), longest, 0)
    cores = np.zeros((len(factors[0]), *map(len, bases)))
    height = max(BAND_CELLS * len(cells) // mask.size, 1)
    # The mode that shrinks most goes first.
    order = sorted(range(len(shape)), key=lambda k: (k == longest, len(bases[k]) / shape[k]))
    for start in range(0, len(cells), height):
        rows = slice(start, start + height)
        band = np.moveaxis(cells[rows], 0, longest).astype(float, order="C")
        for component, core in enumerate(cores):
            small = band
            for k in order:
                at = rows if k == longest else slice(None)
                small = mode_product(small, bases[k][:, at] * factors[k][component, at], k)
            core += small
    return cores.reshape(len(cores), -1)


def symmetric(values: Array, axis: int = -1) -> Array:
    """Unpack an axis of `pairs` into symmetric matrices."""
    return values.take(_triangle(isqrt(2 * values.shape[axis]))[2], axis)


def sample_overlaps(factors: Sequence[Array], observed: Array) -> Array:
    """Γ over the cells of each row of `observed`: (rows, rank, rank)."""
    return symmetric(project(observed, [pairs(factor) for factor in factors]))


def seen_positions(mask: Array | None, shape: tuple[int, ...]) -> list[Array]:
    """For each mode, which of its indices have an observed cell."""
    if mask is None:
        return [np.ones(size, bool) for size in shape]
    cells, axes = mask.reshape(shape).astype(bool, copy=False), set(range(len(shape)))
    return [np.asarray(cells.any(axis=tuple(axes - {mode}))) for mode in range(len(shape))]


@cache
def _triangle(rank: int) -> tuple[Array, Array, Array]:
    """The pairs r ≤ s, and for each entry of a symmetric matrix, its pair."""
    index = np.zeros((rank, rank), int)
    first, second = np.triu_indices(rank)
    index[first, second] = index[second, first] = np.arange(len(first))
    return first, second, index
