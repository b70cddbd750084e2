"""A checksum of the data that does not depend on its chunks."""

import numpy as np

from xsupcp.core.algebra.tensor import khatri_rao
from xsupcp.core.reads.protocol import Reduction, Sums, Tile
from xsupcp.core.results import Array, Arrays

# 2⁶⁴ over the golden ratio, the usual multiplier of a multiplicative hash.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def hashed(keys: Array) -> Array:
    """A pseudorandom uint64 for each uint64 key."""
    mixed = keys * _GOLDEN
    return (mixed ^ (mixed >> np.uint64(29))) * _GOLDEN


def rounding_bound(precision: float, count: Array, total: Array, squares: Array) -> Array:
    """How much a sum of values with random signs can change if they are rounded differently.

    The first term allows for a long sum upstream, which loses a few digits of the values. The
    second allows for a large mean subtracted upstream, which loses up to half those of the spread.
    """
    spread = np.sqrt(np.maximum(squares - total**2 / np.maximum(count, 1), 0))
    return 256 * precision * np.sqrt(squares) + 8 * np.sqrt(precision) * spread


class Checksum(Reduction):
    """Each sample's sum, modulo 2⁶⁴, of its values' bits times an odd number for each cell."""

    sums_down = False

    def across(self, tile: Tile) -> Arrays:
        odds = []
        for axis, side in enumerate(tile.box):
            indices = np.arange(tile.shape[axis], dtype=np.uint64)[side]
            odds.append(hashed(indices + np.uint64((axis + 1) << 40)) | np.uint64(1))
        bits = np.ascontiguousarray(tile.values).view(np.uint64)
        # Fold the high bits down: whole numbers have no others, and a product would overflow them.
        checksum = np.vecdot(bits ^ (bits >> np.uint64(32)), khatri_rao(odds))
        return {"checksum": checksum, "seen": 1.0 - np.isnan(tile.values).all(axis=1)}

    @staticmethod
    def values(sums: Sums) -> Array:
        return sums.samples["checksum"]

    @staticmethod
    def empty(sums: Sums) -> Array:
        """A mask of the samples that are all NaN."""
        return sums.samples["seen"] == 0
