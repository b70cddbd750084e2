"""A checksum of the data that does not depend on its chunks."""

import numpy as np

from xsupcp.core.algebra.tensor import khatri_rao
from xsupcp.core.reads.protocol import Reduction, Sums, Tile
from xsupcp.core.results import Array, Arrays

_ODD = np.uint64(0x9E3779B97F4A7C15)


def allowance(precision: float, count: Array, total: Array, squares: Array) -> Array:
    """How far other rounding can move a sum of values with random signs.

    A long sum upstream loses a few digits of the values. Subtracting a large mean loses more, but
    only of their spread.
    """
    spread = np.sqrt(np.maximum(squares - total**2 / np.maximum(count, 1), 0))
    return 256 * precision * np.sqrt(squares) + 8 * np.sqrt(precision) * spread


class Checksum(Reduction):
    """Each sample's sum, modulo 2⁶⁴, of its values' bits times an odd number for each cell."""

    sums_down = False

    def across(self, tile: Tile) -> Arrays:
        odds = []
        for axis, side in enumerate(tile.box):
            mixed = (
                np.arange(side.start, side.stop, dtype=np.uint64) + np.uint64((axis + 1) << 40)
            ) * _ODD
            odds.append(((mixed ^ (mixed >> np.uint64(29))) * _ODD) | np.uint64(1))
        bits = np.ascontiguousarray(tile.values).view(np.uint64)
        # Small integers have no low bits, and a product would push the high ones out.
        checksum = np.vecdot(bits ^ (bits >> np.uint64(32)), khatri_rao(odds))
        return {"checksum": checksum, "seen": 1.0 - np.isnan(tile.values).all(axis=1)}

    @staticmethod
    def values(sums: Sums) -> Array:
        return sums.samples["checksum"]

    @staticmethod
    def empty(sums: Sums) -> Array:
        """A mask of the samples that are all NaN."""
        return sums.samples["seen"] == 0
