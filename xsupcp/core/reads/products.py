"""Products of the data with a probe: the read behind every sketch."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from xsupcp.core.algebra.tensor import khatri_rao, split
from xsupcp.core.reads.protocol import Reduction, Sums, Tile
from xsupcp.core.results import Array, Arrays


@dataclass(frozen=True)
class Probe(Reduction):
    """Z = XP and ZᵀX, for a probe P made of rank-one components and of free directions."""

    shape: tuple[int, ...]
    loadings: Array  # (components, summed mode lengths), expanded to cells only on the worker
    directions: Array | None = None  # (directions, cells)
    keep: int = 0  # how many columns of Z to return
    sums_down: bool = True
    takes_all: bool = False  # with few samples, the first read fetches the whole data instead
    missing_by_cell = ("missing",)

    @property
    def width(self) -> int:
        return len(self.loadings) + (0 if self.directions is None else len(self.directions))

    @cached_property
    def rows(self) -> Array:
        components = khatri_rao(split(self.loadings, self.shape))
        return components if self.directions is None else np.vstack([components, self.directions])

    @cached_property
    def _single_rows(self) -> Array:
        return self.rows.astype(np.float32)

    def across(self, tile: Tile) -> Arrays:
        rows = self._single_rows if tile.values.dtype == np.float32 else self.rows
        sums = {"products": np.asarray(tile.values @ tile.cells(rows).T, float)}
        if tile.missing is not None:
            # It adds up to the number of cells if, and only if, the sample is empty.
            sums["missing"] = tile.missing.all(axis=1) * tile.missing.shape[1]
        return sums

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        products = sums["products"]
        kept = sums | {"products": products[:, : self.keep].copy()}
        return Sums(samples=kept), np.hstack([products, inputs])

    def down(self, tile: Tile, weights: Array) -> Sums:
        cross = np.asarray(weights.T.astype(tile.values.dtype, copy=False) @ tile.values, float)
        sums = Sums(cells={"cross": cross})
        if tile.squares is not None:
            sums.totals["squares"] = tile.squares.sum()
        if tile.missing is not None:
            sums.cells["missing"] = tile.missing.sum(axis=0)
        return sums

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # Do not pickle the cached rows, which are as large as a sample each.
        return Probe, tuple(getattr(self, each.name) for each in fields(self))
