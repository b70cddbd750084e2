"""Samples without noise of their own: constant frames, and copies of one frame."""

import numpy as np

from xsupcp.core.reads.protocol import Reduction, Request, Solver, Tile, read
from xsupcp.core.results import Array, Arrays

# Sums with this relative difference are equal up to rounding.
ROUNDING = 1e-12
# A sample is constant if its variance over its cells is below this share of the median sample's.
NEGLIGIBLE = 1e-8
# Fewer values than this can be equal by chance.
FEWEST_VALUES = 6


class _Signature(Reduction):
    sums_down = False

    def across(self, tile: Tile) -> Arrays:
        (cells,) = tile.positions((int(np.prod(tile.shape)),))
        seen = np.ones(tile.values.shape, bool) if tile.missing is None else ~tile.missing
        return signatures(tile.values, seen, cells)


def signatures(values: Array, seen: Array, cells: Array) -> Arrays:
    """Sums over each row, which add up over the parts of a sample. Missing values are zero."""
    return {
        "count": seen.sum(axis=1),
        "sum": values.sum(axis=1),
        "squares": np.vecdot(values, values),
        # Irregular weights, so that only copies have the same sum.
        "mixed": np.vecdot(values, np.cos(np.square(cells + 1.0))),
    }


def blanks_among(sums: Arrays) -> Array:
    """From `signatures`: a mask of the constant samples and the largest group of identical ones."""
    count, squares, mixed = sums["count"], sums["squares"], sums["mixed"]
    spread = squares - sums["sum"] ** 2 / count.clip(1)
    typical = np.median(spread[count > 0] / count[count > 0]) if count.any() else 0.0
    is_blank = spread <= np.maximum(ROUNDING * squares, NEGLIGIBLE * typical * count)
    rows = np.flatnonzero(~is_blank)
    rows = rows[np.argsort(mixed[rows])]
    is_new = np.diff(mixed[rows], prepend=-np.inf) > ROUNDING * np.sqrt(squares[rows])
    sizes = np.bincount(kinds := np.cumsum(is_new), minlength=1)
    is_blank[rows[kinds == sizes.argmax()]] = sizes.max() > 1
    return is_blank & (count >= FEWEST_VALUES)


def read_blanks() -> Solver[tuple[Array, Array]]:
    """Each sample's count of values, and the mask of `blanks_among`, from one read."""
    sums = (yield from read(Request(_Signature(), find_missing=True))).samples
    return sums["count"], blanks_among(sums)
