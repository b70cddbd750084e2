"""From scores back to arrays as large as the data, a block at a time."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any

import dask.array
import numpy as np

from xsupcp.blocks.bands import Chunks
from xsupcp.blocks.machine import check_room
from xsupcp.blocks.visit_array import VisitArray
from xsupcp.core.algebra.tensor import covariance_root, khatri_rao, mode_axes, squarest_cut
from xsupcp.core.noise import Noise
from xsupcp.core.results import Array, Parameters

_MAX_BLOCK_CELLS = 2**24  # 128 MiB of float64
_TASK_BYTES = 500  # about what Dask's graph takes for each chunk of an array in memory


def expand(
    scores: Array,
    parameters: Parameters,
    feature_shape: Sequence[int],
    chunks: Chunks | None = None,
    visits: VisitArray | None = None,
) -> Any:
    """The mean plus the low-rank signal of each row of `scores`.

    Parameters
    ----------
    scores : (*sample_shape, rank) array
    parameters : Parameters
    feature_shape : sequence of int
        The shape of one sample. A mode may span several consecutive axes.
    chunks : tuple of tuples of int, optional
        The Dask chunks of data with these features and any number of samples. The result is then
        lazy, in regular and bounded chunks that resemble them.
    visits : VisitArray, optional
        The only places at which values are wanted.

    Returns
    -------
    (*sample_shape, *feature_shape) NumPy, Dask or visit array
    """
    mean = parameters.mean.reshape(feature_shape)
    spans = mode_axes([len(loading) for loading in parameters.loadings], feature_shape)
    loadings = [
        loading.reshape(*(feature_shape[axis] for axis in span), parameters.rank)
        for loading, span in zip(parameters.loadings, spans, strict=True)
    ]
    if visits is not None:
        along = loadings.pop([span.start for span in spans].index(visits.axis - 1))
        by_visit = scores[visits.samples] * along[visits.positions]
        others = loadings or [np.ones(parameters.rank)]
        return replace(visits, values=_signal(visits.at_visits(mean), by_visit, *others))
    if chunks is None:
        _check_room_for(scores.shape[:-1], mean.size)
        return _signal(mean, scores, *loadings)

    n_axes = scores.ndim - 1
    block = _block_shape(chunks, scores.shape[:-1], len(feature_shape))
    heights, sizes = block[:n_axes], block[n_axes:]
    # A lazy result holds a copy of the mean, and a task for each piece of it and of the scores.
    n_pieces = np.ceil(np.divide((*scores.shape[:-1], *mean.shape), block))
    needed = 8 * mean.size + _TASK_BYTES * (n_pieces[:n_axes].prod() + n_pieces[n_axes:].prod())
    check_room("This lazy array", needed, "Use larger chunks, or fewer or smaller samples")
    features = tuple(range(len(feature_shape)))
    *samples, component = range(len(features), len(features) + scores.ndim)
    operands = [
        *(dask.array.from_array(mean, chunks=tuple(sizes)), features),
        *(_in_pieces(scores, heights), (*samples, component)),
    ]
    for loading, span in zip(loadings, spans, strict=True):
        operands += [_in_pieces(loading, [sizes[axis] for axis in span]), (*span, component)]
    return dask.array.blockwise(
        _signal,
        (*samples, *features),
        *operands,
        concatenate=True,
        token="supcp-expand",
        meta=np.empty((0,) * (n_axes + len(features))),
    )


def draw(
    design: Array,
    parameters: Parameters,
    noise: Noise | None,
    feature_shape: Sequence[int],
    rng: np.random.Generator,
    chunks: Chunks | None = None,
    visits: VisitArray | None = None,
) -> Any:
    """Draw one sample from the model for each row of the uncentred `design`.

    A lazy result is seeded block by block, so it has the same values each time it is computed.
    """
    if chunks is None and visits is None:
        _check_room_for(design.shape[:-1], (2 if noise is None else 4) * parameters.mean.size)
    root = covariance_root(parameters.factor_covariance)
    residuals = rng.standard_normal((*design.shape[:-1], parameters.rank)) @ root.T
    scores = parameters.allowed(parameters.expected_scores(design) + residuals)
    signal = expand(scores, parameters, feature_shape, chunks, visits)
    if noise is None:
        return add_noise(signal, parameters.noise_variance, rng)
    errors = add_noise(np.zeros_like(signal), parameters.noise_variance, rng)
    if noise.freedom is not None:
        shape = (*design.shape[:-1], *[1] * len(feature_shape))
        errors = errors / np.sqrt(rng.gamma(noise.freedom / 2, 2 / noise.freedom, shape))
    return signal + errors * np.sqrt(noise.by_cell).reshape(feature_shape)


def add_noise(signal: Any, variance: float, rng: np.random.Generator) -> Any:
    """White noise added to a NumPy, Dask or visit array."""
    scale = float(np.sqrt(variance))
    if isinstance(signal, VisitArray):
        return replace(signal, values=rng.normal(signal.values, scale))
    seed = int(rng.integers(2**63))
    if isinstance(signal, np.ndarray):
        return _add_noise(signal, scale, seed)
    return signal.map_blocks(_add_noise, scale, seed, meta=signal._meta)


def fill(array: Any, expected: Any) -> Any:
    """`array`, with its NaN replaced from `expected`. Floating-point data keeps its precision."""
    if not isinstance(array, np.ndarray | VisitArray):
        expected = dask.array.asarray(expected).rechunk(array.chunks)
    filled = np.where(np.isnan(array), expected, array)
    return filled.astype(array.dtype) if array.dtype.kind == "f" else filled


def regular_chunks(sizes: Sequence[int], shape: tuple[int, ...]) -> Chunks:
    """Chunks of the given sizes, where -1 is a whole axis."""
    return tuple(dask.array.core.normalize_chunks(tuple(sizes), shape))


def _check_room_for(sample_shape: Sequence[int], values_each: int) -> None:
    count = prod(sample_shape)
    advice = "Ask for fewer at a time, or fit on da.chunk() to get lazy results"
    check_room(f"An array of {count:,} samples", 8 * count * values_each, advice)


def _block_shape(chunks: Chunks, sample_shape: Sequence[int], n_features: int) -> list[int]:
    """One size for each axis, since Zarr takes no ragged chunks."""
    largest = [max(1, *sizes) for sizes in chunks]
    heights = largest[:-n_features]
    if len(heights) != len(sample_shape):
        rows = prod(heights)
        heights = [rows // prod(sample_shape[axis + 1 :]) for axis in range(len(sample_shape))]
    shape = [max(1, min(pair)) for pair in zip(heights, sample_shape, strict=True)]
    shape += largest[-n_features:]
    # Shrink the leading axes first, so that samples stay whole for as long as they fit.
    for axis in range(len(shape)):
        shape[axis] = max(1, min(shape[axis], _MAX_BLOCK_CELLS // prod(shape[axis + 1 :])))
    return shape


def _in_pieces(factor: Array, sizes: Sequence[int]) -> Any:
    return dask.array.from_array(factor, chunks=(*sizes, max(1, factor.shape[-1])))


def _signal(mean: Array, *factors: Array) -> Array:
    """One block, as the product of two Khatri–Rao matrices that are as short as can be."""
    shape = tuple(size for factor in factors for size in factor.shape[:-1])
    matrices = [factor.reshape(prod(factor.shape[:-1]), factor.shape[-1]).T for factor in factors]
    n_samples, *modes = (matrix.shape[1] for matrix in matrices)
    cut = 1 + squarest_cut(n_samples, modes)
    block = (khatri_rao(matrices[:cut]).T @ khatri_rao(matrices[cut:])).reshape(shape)
    block += mean
    return block


def _add_noise(block: Array, scale: float, seed: int, block_id: tuple[int, ...] = ()) -> Array:
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=block_id))
    noisy = rng.normal(scale=scale, size=block.shape)
    noisy += block
    return noisy
