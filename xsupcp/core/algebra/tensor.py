"""Tensor algebra on factors.

A factor is laid out (..., rank, length): one row per component, so that the long axis is
contiguous. Leading axes hold independent starts, which are then updated in one call.
"""

from collections.abc import Sequence
from itertools import accumulate
from math import prod

import numpy as np

from xsupcp.core.results import Array

# Added to divisors, so that 0/0 gives 0. It is near the smallest normal float.
TINY = 1e-300


def khatri_rao(factors: Sequence[Array]) -> Array:
    """Each component's outer product over the factors, flattened in C order."""
    product = factors[-1]
    for factor in reversed(factors[:-1]):
        product = factor[..., :, None] * product[..., None, :]
        product = product.reshape(*product.shape[:-2], prod(product.shape[-2:]))
    return product


def contract(tensors: Array, factors: Sequence[Array], keep: int) -> Array:
    """Contract each component's flattened tensor with its own row of all factors but one."""
    lead = tensors.shape[:-1]
    if factors[keep + 1 :]:
        after = khatri_rao(factors[keep + 1 :])
        tensors = (tensors.reshape(*lead, -1, after.shape[-1]) @ after[..., None])[..., 0]
    if factors[:keep]:
        before = khatri_rao(factors[:keep])
        tensors = (before[..., None, :] @ tensors.reshape(*lead, before.shape[-1], -1))[..., 0, :]
    return tensors


def squarest_cut(n_rows: int, shape: Sequence[int]) -> int:
    """How many modes to fold with the rows of a tensor, so that it is nearest to square.

    Products with that matrix have the smallest operands and results.
    """
    return min(range(len(shape)), key=lambda k: n_rows * prod(shape[:k]) + prod(shape[k:]))


def mode_axes(modes: Sequence[int], shape: Sequence[int]) -> list[range]:
    """The consecutive axes of a sample that make up each mode."""
    spans, start = [], 0
    for length in modes[:-1]:
        stop = start + 1
        while stop < len(shape) and prod(shape[start:stop]) < length:
            stop += 1
        spans.append(range(start, stop))
        start = stop
    return [*spans, range(start, len(shape))]


def times(factors: Sequence[Array], matrix: Array) -> Array:
    """The Khatri–Rao product of all starts times a matrix, as one matrix product."""
    product = khatri_rao(factors)
    return (product.reshape(-1, len(matrix)) @ matrix).reshape(*product.shape[:-1], -1)


def project(rows: Array, factors: Sequence[Array]) -> Array:
    """XW, (rows, rank), without forming W when that would be large."""
    shape = [factor.shape[-1] for factor in factors]
    if len(factors[0]) == 0:
        return np.empty((len(rows), 0))
    cut = squarest_cut(len(rows), shape)
    partial = times(factors[cut:], rows.reshape(-1, prod(shape[cut:])).T)
    return contract(partial, [partial, *factors[:cut]], 0).T


def gram(rows: Array) -> Array:
    """The inner products of the rows."""
    return rows @ rows.mT


def hadamard(matrices: Sequence[Array]) -> Array:
    """The elementwise product."""
    product = matrices[0]
    for matrix in matrices[1:]:
        product = product * matrix
    return product


def diagonal(matrices: Array) -> Array:
    """A writable view of the diagonals."""
    return np.einsum("...ii->...i", matrices)


def scaled_inverse(matrices: Array, jitter: float = 1e-12) -> Array:
    """The inverses of Gram matrices whose components can differ in size by many orders."""
    scale = (np.maximum(diagonal(matrices), 0) + 1e-150) ** -0.5
    scale = scale[..., None] * scale[..., None, :]
    matrices = matrices * scale
    diagonal(matrices)[...] = 1 + jitter
    return np.linalg.inv(matrices) * scale


def unit(rows: Array) -> Array:
    """The rows scaled to length one. A row of zeros stays as it is."""
    return rows / np.sqrt(np.vecdot(rows, rows) + TINY)[..., None]


def soft_threshold(values: Array, threshold: Array | float) -> Array:
    """Each value moved towards zero by the threshold, but not past it."""
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


def split(joined: Array, shape: Sequence[int]) -> list[Array]:
    """Views of each mode's factor, from the factors joined end to end."""
    return [
        joined[..., end - size : end] for size, end in zip(shape, accumulate(shape), strict=True)
    ]


def join(factors: Sequence[Array]) -> Array:
    """The factors end to end, so that one operation serves all modes."""
    return np.concatenate(factors, axis=-1)


def normalise(joined: Array, shape: Sequence[int]) -> Array:
    """Joined factors with every loading scaled to length one."""
    return joined / lengths(joined, shape).repeat(shape, axis=-1)


def lengths(joined: Array, shape: Sequence[int]) -> Array:
    """The length of each loading: (..., rank, modes)."""
    return np.sqrt(np.add.reduceat(joined * joined, [0, *accumulate(shape[:-1])], axis=-1) + TINY)


def random_starts(shape: tuple[int, ...], rank: int, count: int, rng: np.random.Generator) -> Array:
    """Gaussian loadings of unit length, (count, rank, summed mode lengths)."""
    return normalise(rng.standard_normal((count, rank, sum(shape))), shape)


def mode_product(tensor: Array, matrix: Array, axis: int) -> Array:
    """Multiply one axis of a tensor by a (new length, old length) matrix."""
    before, after = tensor.shape[:axis], tensor.shape[axis + 1 :]
    if prod(after) == 1:
        product = tensor.reshape(-1, tensor.shape[axis]) @ matrix.T
    else:
        product = matrix @ tensor.reshape(prod(before), tensor.shape[axis], prod(after))
    return product.reshape(*before, len(matrix), *after)


def unfolding(tensor: Array, axis: int) -> Array:
    """The matrix with one row per index of an axis."""
    return np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)


def bands(matrix: Array) -> list[slice]:
    """Bands of rows, so that no temporary is as large as a matrix with a row per sample."""
    height = max((1 << 16) // max(matrix.shape[1], 1), 4 * matrix.shape[1])
    return [slice(start, start + height) for start in range(0, len(matrix), height)]


def transform_rows(matrix: Array, change: Array) -> Array:
    """`matrix @ change`, written over the matrix's first columns."""
    for band in bands(matrix):
        matrix[band, : change.shape[1]] = matrix[band] @ change
    return matrix[:, : change.shape[1]]


def covariance_root(covariance: Array) -> Array:
    """L with LLᵀ equal to the covariance. Not Cholesky's, since that may be singular."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0))[..., None, :]


def orthonormal(rows: Array) -> Array:
    """Orthonormal rows, as many as fit, whose span holds the given ones."""
    return np.linalg.qr(rows.T)[0].T


def leading_rows(matrix: Array, count: int) -> Array:
    """Up to `count` leading right singular vectors of a matrix, as rows."""
    if len(matrix) > matrix.shape[1]:
        return np.linalg.eigh(gram(matrix.T))[1].T[::-1][:count].copy()
    vectors = np.linalg.eigh(gram(matrix))[1][:, ::-1]
    return unit(np.ascontiguousarray(vectors[:, :count].T) @ matrix)
