"""Samples without noise of their own: constant frames, and copies of one frame."""

import numpy as np

from xsupcp.core.reads.protocol import Reduction, Request, Solver, Tile, positions_in, read
from xsupcp.core.results import Array, Arrays

# Sums that agree to this share are the same, but for rounding.
ROUNDING = 1e-12
# A sample that varies over its cells by less than this share of the usual variance is constant.
NEGLIGIBLE = 1e-8
# Fewer values than this can be equal by chance.
FEWEST_VALUES = 6


class _Signature(Reduction):
    sums_down = False

    def across(self, tile: Tile) -> Arrays:
        (cells,) = positions_in(tile.box, tile.shape, [int(np.prod(tile.shape))])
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
    """A mask of the constant samples, and of the most copies of any other, from `signatures`."""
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
    """Each sample's count of values, and that mask, from one read."""
    sums = (yield from read(Request(_Signature(), find_missing=True))).samples
    return sums["count"], blanks_among(sums)
