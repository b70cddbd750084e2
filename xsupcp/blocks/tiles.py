"""Running requests on one block of data.

A block is cut into slabs of a few samples. A slab is converted to floats as one `Tile`, or as
several if its samples are very large.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from xsupcp.core.reads.protocol import INFINITE, TOO_LARGE, Request, Sums, Tile, in_box
from xsupcp.core.results import Array, Arrays

Box = tuple[slice, ...]
# (request, kind of sum, name, place): the place is a first sample, a box's corners, or None.
Partial = dict[tuple[int, str, str, object], Array]

# A slab of this many cells stays in the processor's cache between the two products of a read.
SLAB_CELLS = 1 << 19
# No more cells than this are converted at once, which bounds a tile at 32 MiB.
TILE_CELLS = 1 << 22


class Share(NamedTuple):
    """The per-sample parts of a request that fall in one band of samples."""

    first: int  # among the request's chosen samples
    chosen: Array | None
    inputs: Array


def reduce_block(
    requests: Sequence[Request],
    shares: Sequence[Share],
    block: Array,
    box: Box,
    shape: tuple[int, ...],
    rough: Array | None,
) -> Partial:
    """Run every request on a (samples, *box) block. `rough` is the rough mean within the box."""
    single = all(request.single for request in requests) and np.can_cast(block.dtype, np.float32)
    cells = prod(block.shape[1:])
    # Unless a slab has many more samples than its sums have rows, adding up the sums dominates.
    wanted = max(SLAB_CELLS // cells, 8 * max(request.reduction.width for request in requests))
    height = max(1, min(wanted, TILE_CELLS * block.shape[1] // cells, len(block)))
    depth = max(1, TILE_CELLS * block.shape[1] // (height * cells))
    converter = _Converter(box, shape, rough, np.float32 if single else np.float64, depth)

    partial: Partial = {}
    done = [0] * len(requests)
    for start in range(0, len(block), height):
        slab = block[start : start + height]
        masks = [None if s.chosen is None else s.chosen[start : start + height] for s in shares]
        if len(masks) == 1 and masks[0] is not None and 2 * masks[0].sum() < len(slab):
            slab, masks = np.repeat(slab, masks[0], axis=0), [None]  # Convert only those few.
        converter.load(slab)
        for index, (request, share, chosen) in enumerate(zip(requests, shares, masks, strict=True)):
            count = len(converter.slab) if chosen is None else int(chosen.sum())
            if count:
                inputs = share.inputs[done[index] : done[index] + count]
                for sums, part in _reduce_slab(request, converter, chosen, inputs):
                    _add(partial, index, sums, share.first + done[index], part)
                done[index] += count
    return partial


def _reduce_slab(
    request: Request, converter: "_Converter", chosen: Array | None, inputs: Array
) -> Iterator[tuple[Sums, Box]]:
    reduction = request.reduction
    tiles = list(converter.tiles(request, chosen)) if converter.is_whole else None
    across: Arrays = {}
    if reduction.sums_across:
        for tile in tiles or converter.tiles(request, chosen):
            for name, value in reduction.across(tile).items():
                across[name] = across[name] + value if name in across else value
    kept, weights = reduction.weigh(across, inputs)
    yield kept, ()
    if reduction.sums_down:
        for tile in tiles or converter.tiles(request, chosen):
            yield reduction.down(tile, weights), tile.box


def corners(box: Box) -> tuple[tuple[int, int], ...]:
    """A box in a hashable form."""
    return tuple((side.start, side.stop) for side in box)


def _add(partial: Partial, index: int, sums: Sums, first: int, box: Box) -> None:
    for kind, place in (("samples", first), ("cells", corners(box)), ("totals", None)):
        for name, value in getattr(sums, kind).items():
            key = (index, kind, name, place)
            if key in partial:
                partial[key] += value
            else:
                partial[key] = value


class _Converter:
    """Turns a slab into tiles. Requests with the same offset share the conversion."""

    def __init__(
        self, box: Box, shape: tuple[int, ...], rough: Array | None, dtype: type, depth: int
    ) -> None:
        self.box, self.shape, self.rough, self.dtype, self.depth = box, shape, rough, dtype, depth
        self.is_whole = depth >= box[0].stop - box[0].start

    def load(self, slab: Array) -> None:
        self.slab = slab
        self._last: tuple[tuple[int, int, bool], Tile] | None = None

    def tiles(self, request: Request, chosen: Array | None) -> Iterator[Tile]:
        """The slab, cut along its first feature dimension if it is too large to convert whole."""
        for start in range(0, self.slab.shape[1], self.depth):
            key = (id(request.offset), id(request.whitening), request.find_missing)
            if not self.is_whole or self._last is None or self._last[0] != key:
                self._last = key, self._convert(request, start)
            yield self._last[1] if chosen is None else _choose(self._last[1], chosen)

    def _convert(self, request: Request, start: int) -> Tile:
        raw = self.slab[:, start : start + self.depth]
        first = self.box[0].start + start
        box = (slice(first, first + raw.shape[1]), *self.box[1:])
        if isinstance(request.offset, str):
            offset = None if self.rough is None else self.rough[start : start + self.depth]
        else:
            offset = None if request.offset is None else in_box(request.offset, box, self.shape)
        values: Array
        if request.whitening is not None:
            scale = in_box(request.whitening.scale, box, self.shape).reshape(raw.shape[1:])
            values = np.multiply(raw, scale, dtype=float, order="C")
            if offset is not None:
                is_rough = isinstance(request.offset, str)
                values -= offset * scale if is_rough else offset.reshape(scale.shape)
        elif offset is None:
            values = raw.astype(self.dtype, copy=False)
        else:
            offset = offset.reshape(raw.shape[1:]).astype(self.dtype, copy=False)
            values = np.subtract(raw, offset, dtype=self.dtype, order="C")
        values = values.reshape(len(raw), -1)
        tile = Tile(values, None, None, box, self.shape, request.whitening)
        return find_missing(tile) if request.find_missing else tile


def find_missing(tile: Tile) -> Tile:
    """Add the mask and the sums of squares. If those are finite, no search for NaN is needed."""
    values, missing = tile.values, None
    with np.errstate(over="ignore", invalid="ignore"):
        squares = np.vecdot(values, values)
        if not np.isfinite(squares).all():
            missing = np.isnan(values)
            # Zero the NaNs as integers: several times faster than np.where on a scattered mask.
            values = (values.view(f"i{values.itemsize}") * ~missing).view(values.dtype)
            squares = np.vecdot(values, values)
    if not np.isfinite(squares).all():
        raise ValueError(INFINITE if np.isinf(values).any() else TOO_LARGE)
    return replace(tile, values=values, missing=missing, squares=squares.astype(float, copy=False))


def _choose(tile: Tile, chosen: Array) -> Tile:
    chosen = np.repeat(np.arange(len(chosen)), chosen)
    missing, squares = (None if a is None else a[chosen] for a in (tile.missing, tile.squares))
    if missing is not None and not missing.any():
        missing = None
    return replace(tile, values=tile.values[chosen], missing=missing, squares=squares)


def rough_mean(block: Array) -> Array | None:
    """The mean of the first few samples, or None if subtracting it would save no digits."""
    cells = prod(block.shape[1:])
    head = block[: max(1, min(16, TILE_CELLS // cells))]
    # Rounded, so that float32 and float64 products subtract the very same numbers.
    dtype = np.float32 if np.can_cast(block.dtype, np.float32) else np.float64
    with np.errstate(over="ignore", invalid="ignore"):
        mean = head.mean(axis=0, dtype=np.float64) if len(head) > 1 else head[0].astype(dtype)
        if np.isfinite(mean).all():
            step = np.subtract(head[-1], head[0], dtype=np.float64) if len(head) > 1 else 0.0
            if np.vdot(mean, mean) <= np.vdot(step, step):
                return None
        else:
            seen = np.isfinite(head)
            sums, counts = np.sum(head, axis=0, dtype=np.float64, where=seen), seen.sum(axis=0)
            overall = sums.sum() / max(counts.sum(), 1)
            mean = np.where(counts > 0, sums / np.maximum(counts, 1), overall)
    return mean.astype(dtype, copy=False)
