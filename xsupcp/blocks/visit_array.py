"""An array of samples by positions that holds only its visits, and reads of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import isqrt, prod
from typing import Any

import numpy as np

from xsupcp.blocks.combine import add_cells, add_rows
from xsupcp.blocks.machine import check_room
from xsupcp.blocks.tiles import as_tile
from xsupcp.core.reads.protocol import Request, Sums, Tile
from xsupcp.core.results import Array

# About the cells of a tile. More would be mostly NaN, and fewer would not repay the calls.
TILE_CELLS = 1 << 15


@dataclass(frozen=True, eq=False, repr=False)
class VisitArray(np.lib.mixins.NDArrayOperatorsMixin):
    """It is NaN but for the visits: the rows of a long table, which keep their order.

    A DataArray can hold it, so it is labelled and matched as any other array. It never turns dense
    unasked. Elementwise functions take arrays that have the same visits, and any that broadcast.
    """

    shape: tuple[int, ...]  # the samples come first
    axis: int  # along which the visits lie
    samples: Array  # of each visit
    positions: Array  # of each visit along that axis
    values: Array  # (visits, *the other axes)
    labels: Any = None  # of the rows, for whoever made it

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def size(self) -> int:
        """The number of values that it holds."""
        return self.values.size

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError("This does not work on a long table. Pass an array of samples by times.")

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **options: Any) -> Any:
        return NotImplemented if method != "__call__" or options else self._map(ufunc, arguments)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        is_elementwise = function in (np.where, np.zeros_like)
        return self._map(function, arguments) if is_elementwise else NotImplemented

    def _map(self, function: Any, arguments: Sequence[Any]) -> "VisitArray":
        return replace(self, values=function(*map(self.at_visits, arguments)))

    def astype(self, dtype: Any) -> "VisitArray":
        return replace(self, values=self.values.astype(dtype))

    def reshape(self, shape: tuple[int, ...]) -> "VisitArray":
        assert tuple(shape) == self.shape
        return self

    def transpose(self, order: Sequence[int]) -> "VisitArray":
        assert order[0] == 0
        values = self.values.transpose([k - (k > self.axis) for k in order if k != self.axis])
        shape = tuple(self.shape[k] for k in order)
        return replace(self, shape=shape, axis=list(order).index(self.axis), values=values)

    def take(self, order: Array, axis: int) -> "VisitArray":
        """These places along a feature axis, and NaN for -1. Every visit must keep its place."""
        shape = (*self.shape[:axis], len(order), *self.shape[axis + 1 :])
        if axis == self.axis:
            places = np.full(self.shape[axis] + 1, -1)
            places[order] = np.arange(len(order))
            return replace(self, shape=shape, positions=places[self.positions])
        axis -= axis > self.axis
        values = self.values.take(order, axis)
        np.moveaxis(values, axis, 0)[order < 0] = np.nan
        return replace(self, shape=shape, values=values)

    def at_visits(self, array: Any) -> Any:
        """What broadcasts against this array, as what broadcasts against its `values`."""
        if isinstance(array, VisitArray):
            return array.values
        if not np.ndim(array):
            return array
        whole = np.broadcast_to(array, self.shape)
        return np.moveaxis(whole, self.axis, 1)[self.samples, self.positions]

    def dense(self, samples: Array | None = None) -> Array:
        """Some samples, or all, as a NumPy array."""
        samples = np.arange(len(self)) if samples is None else samples
        needed = 8 * len(samples) * prod(self.shape[1:])
        check_room("The table as an array of samples by times", needed, "Pass fewer samples")
        return self._block(samples, np.arange(self.shape[self.axis]))[0]

    @cached_property
    def observed(self) -> tuple[Array, Array]:
        """The visits that have any value, by sample and position, and how many each sample has."""
        rows = np.flatnonzero(~np.isnan(self.values).all(axis=tuple(range(1, self.ndim - 1))))
        rows = rows[np.lexsort([self.positions[rows], self.samples[rows]])]
        return rows, np.bincount(self.samples[rows], minlength=len(self))

    @cached_property
    def _ends(self) -> Array:
        return np.cumsum(self.observed[1])

    def _block(self, samples: Array, positions: Array | None = None) -> tuple[Array, Array]:
        """Some samples at ascending positions, by default those that any of them has."""
        counts = self.observed[1][samples]
        firsts = np.repeat(self._ends[samples] - np.cumsum(counts), counts)
        rows = self.observed[0][firsts + np.arange(len(firsts))]
        if positions is None:
            positions = np.unique(self.positions[rows]) if len(rows) else np.zeros(1, int)
        shape = [len(samples), *self.shape[1:]]
        shape[self.axis] = len(positions)
        block = np.full(shape, np.nan)
        owners = np.arange(len(samples)).repeat(counts)
        places = positions.searchsorted(self.positions[rows])
        np.moveaxis(block, self.axis, 1)[owners, places] = self.values[rows]
        return block, positions

    def answer(self, request: Request, inputs: Array) -> Sums:
        """A read. Each tile has a few samples at their own positions, so it costs by the visit."""
        reduction, shape, found = request.reduction, self.shape[1:], Sums()
        if isinstance(request.offset, str):
            found.cells["offset"] = offset = self._rough_mean(request)
            request = replace(request, offset=offset)
        absent = np.full(self.shape[self.axis], len(inputs))
        for band, tile in self._tiles(request):
            across = reduction.across(tile) if reduction.sums_across else {}
            kept, weights = reduction.weigh(across, inputs[band])
            absent[tile.box[self.axis - 1]] -= len(tile.values)
            for sums in [kept, reduction.down(tile, weights)] if reduction.sums_down else [kept]:
                for name, value in sums.totals.items():
                    found.totals[name] = found.totals.get(name, 0) + value
                for name, value in sums.samples.items():
                    add_rows(found.samples, name, value, band, len(inputs))
                for name, value in sums.cells.items():
                    add_cells(found.cells, name, value, tile.box, shape)
        for name in reduction.missing_by_cell:
            counts = found.cells.setdefault(name, np.zeros(prod(shape), int))
            np.moveaxis(counts.reshape(shape), self.axis - 1, -1)[...] += absent
        return found

    def _tiles(self, request: Request) -> Iterator[tuple[slice, Tile]]:
        shape, samples = self.shape[1:], np.arange(len(self))
        samples = samples if request.chosen is None else samples.repeat(request.chosen)
        # A tile's positions grow with its samples, until it has them all.
        each = max(len(self.observed[0]) * self.values[0].size // len(self), 1)
        height = max(isqrt(TILE_CELLS // each), TILE_CELLS // prod(shape), 1)
        for start in range(0, len(samples), height):
            block, positions = self._block(samples[start : start + height])
            box: Any = tuple(
                positions if axis == self.axis else slice(0, size)
                for axis, size in enumerate(shape, 1)
            )
            yield slice(start, start + height), as_tile(block, request, box, shape, None, float)

    def _rough_mean(self, request: Request) -> Array:
        seen = np.isfinite(self.values)
        mean = self.values.sum(axis=0, dtype=float, where=seen) / seen.sum(axis=0).clip(1)
        flat = np.broadcast_to(np.expand_dims(mean, self.axis - 1), self.shape[1:]).ravel()
        return flat if request.whitening is None else np.nan_to_num(flat * request.whitening.scale)
