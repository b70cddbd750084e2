"""Running requests on one block of data.

A block is cut into slabs of a few samples. A slab is converted to floats as one `Tile`, or as
several if its samples are very large.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

import numpy as np

from xsupcp.core.reads.protocol import INFINITE, TOO_LARGE, Request, Sums, Tile, in_box
from xsupcp.core.results import Array, Arrays

Box = tuple[slice, ...]
Corners = tuple[tuple[int, int], ...]  # a box in a hashable form
# By request, kind of sum, name, and place: the samples or the cells that the sum has values for.
Partial = dict[tuple[int, str, str, Corners], Array]

# A slab of this many cells stays in the processor's cache between the two products of a read.
SLAB_CELLS = 1 << 19
# No more cells than this are converted at once, which bounds a tile at 32 MiB.
TILE_CELLS = 1 << 22


class Share(NamedTuple):
    """The per-sample parts of a request that fall in one band of samples."""

    first: int  # among the request's chosen samples
    chosen: Array | None
    inputs: Array

    def split(self, bands: Iterable[slice]) -> Iterator["Share"]:
        """A share for each band. They come in order, and may skip only samples not chosen."""
        start = 0
        for band in bands:
            chosen = None if self.chosen is None else self.chosen[band]
            stop = band.stop if chosen is None else start + int(chosen.sum())
            yield Share(self.first + start, chosen, self.inputs[start:stop])
            start = stop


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
    dtype = np.float32 if single else np.float64
    bands = [slice(start, start + height) for start in range(0, len(block), height)]

    partial: Partial = {}
    for band, *parts in zip(bands, *(share.split(bands) for share in shares), strict=True):
        slab, chosen = _Slab(block[band], box, shape, rough, dtype, depth), parts[0].chosen
        if len(parts) == 1 and chosen is not None and 2 * chosen.sum() < len(chosen):
            slab.raw = np.repeat(slab.raw, chosen, axis=0)  # Convert only those few.
            parts = [parts[0]._replace(chosen=None)]
        for index, (request, share) in enumerate(zip(requests, parts, strict=True)):
            if len(share.inputs):
                for sums, tile_box in slab.reduce(request, share):
                    _add(partial, index, sums, share, tile_box)
    return partial


def corners(box: Box) -> Corners:
    return tuple((side.start, side.stop) for side in box)


def _add(partial: Partial, index: int, sums: Sums, share: Share, box: Box) -> None:
    # Blocks with other cells have slabs of other heights, so a place names both ends of its rows.
    rows = ((share.first, share.first + len(share.inputs)),)
    for kind, place in (("samples", rows), ("cells", corners(box)), ("totals", ())):
        for name, value in getattr(sums, kind).items():
            key = (index, kind, name, place)
            if key in partial:
                partial[key] += value
            else:
                partial[key] = value


@dataclass
class _Slab:
    """A few samples of a block. Requests with the same offset share their conversion to a tile."""

    raw: Array
    box: Box
    shape: tuple[int, ...]
    rough: Array | None
    dtype: type
    depth: int  # of a tile, along the first feature dimension
    last: tuple[tuple[int, ...], Tile] | None = None  # the latest tile, after what it was made for

    def reduce(self, request: Request, share: Share) -> Iterator[tuple[Sums, Box]]:
        reduction, chosen = request.reduction, share.chosen
        # A single tile serves both sums. Several are made twice, so as not to hold them all.
        whole = list(self._tiles(request, chosen)) if self.depth >= self.raw.shape[1] else None
        across: Arrays = {}
        if reduction.sums_across:
            for tile in whole or self._tiles(request, chosen):
                for name, value in reduction.across(tile).items():
                    across[name] = across[name] + value if name in across else value
        kept, weights = reduction.weigh(across, share.inputs)
        yield kept, ()
        if reduction.sums_down:
            for tile in whole or self._tiles(request, chosen):
                yield reduction.down(tile, weights), tile.box

    def _tiles(self, request: Request, chosen: Array | None) -> Iterator[Tile]:
        for start in range(0, self.raw.shape[1], self.depth):
            key = (start, id(request.offset), id(request.whitening), request.find_missing)
            if self.last is None or self.last[0] != key:
                raw, first = self.raw[:, start : start + self.depth], self.box[0].start + start
                box = (slice(first, first + raw.shape[1]), *self.box[1:])
                rough = None if self.rough is None else self.rough[start : start + self.depth]
                self.last = key, as_tile(raw, request, box, self.shape, rough, self.dtype)
            yield self.last[1] if chosen is None else _choose(self.last[1], chosen)


def as_tile(
    raw: Array, request: Request, box: Box, shape: tuple[int, ...], rough: Array | None, dtype: type
) -> Tile:
    """Values of (samples, *box), whitened and less an offset as the request asks."""
    sides, by, is_rough = raw.shape[1:], request.whitening, isinstance(request.offset, str)
    offset = rough if is_rough else None
    if isinstance(request.offset, np.ndarray):
        offset = in_box(request.offset, box, shape).reshape(sides)
    values: Array
    if by is not None:
        scale = in_box(by.scale, box, shape).reshape(sides)
        values = np.multiply(raw, scale, dtype=float, order="C")
        if offset is not None:
            values -= offset * scale if is_rough else offset
    elif offset is None:
        values = raw.astype(dtype, copy=False)
    else:
        values = np.subtract(raw, offset.astype(dtype, copy=False), dtype=dtype, order="C")
    tile = Tile(values.reshape(len(raw), -1), None, None, box, shape, by)
    return _with_missing(tile) if request.find_missing else tile


def _with_missing(tile: Tile) -> Tile:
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
