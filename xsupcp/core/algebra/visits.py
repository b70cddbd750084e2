"""Samples that each have a few positions of their own along one mode, such as days of visits."""

from dataclasses import dataclass, replace

import numpy as np

from xsupcp.core.algebra.splines import Splines
from xsupcp.core.results import Array

# A variance below this share of the squared mean is rounding.
ROUNDING = 1e-26


@dataclass(frozen=True, eq=False)
class Visits:
    """All that was observed of such samples, in memory, with a row for each visit."""

    shape: tuple[int, ...]  # of the modes
    mode: int  # the one along which visits lie
    splines: Splines
    counts: Array  # of each sample's visits, whose rows are consecutive
    positions: Array  # of each visit along that mode
    values: Array  # (visits, cells of the other modes), NaN where missing

    @property
    def others(self) -> tuple[int, ...]:
        """The shape of a visit."""
        return self.shape[: self.mode] + self.shape[self.mode + 1 :]

    @property
    def samples(self) -> Array:
        """The sample of each visit."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def at(self, rows: Array) -> "Visits":
        """The visits of these samples, in this order."""
        counts, ends = self.counts[rows], np.cumsum(self.counts)[rows]
        kept = np.repeat(ends - np.cumsum(counts), counts) + np.arange(counts.sum())
        return replace(
            self, counts=counts, positions=self.positions[kept], values=self.values[kept]
        )

    def by_position(self, cells: Array) -> Array:
        """A value for each cell, as (positions, cells of a visit)."""
        return np.moveaxis(cells.reshape(self.shape), self.mode, 0).reshape(
            self.shape[self.mode], -1
        )

    def by_cell(self, table: Array) -> Array:
        """The inverse of `by_position`."""
        return np.moveaxis(table.reshape(-1, *self.others), 0, self.mode).ravel()
