"""How much each cell and each sample varies, before any component is known."""

from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.likelihood import EPSILON
from xsupcp.core.noise import Whitening
from xsupcp.core.problem import Problem
from xsupcp.core.reads.moments import MissingPattern
from xsupcp.core.reads.protocol import Reduction, Request, Solver, Sums, Tile, read
from xsupcp.core.reads.scores import log_jacobian
from xsupcp.core.results import Array, Arrays


class Spread(NamedTuple):
    """The moments of the observed cells, cell by cell."""

    pattern: MissingPattern
    squares: Array  # of each cell about its mean
    empty: Array  # a mask of the samples without an observed cell


class _SampleSquares(Reduction):
    sums_down = False

    def across(self, tile: Tile) -> Arrays:
        assert tile.squares is not None
        count = np.full(len(tile.values), tile.values.shape[1])
        count = count if tile.missing is None else count - tile.n_missing.astype(int)
        squares = tile.squares if tile.weights is None else tile.values**2 @ tile.weights
        return {"squares": squares, "count": count, "jacobian": log_jacobian(tile)}


class _CellSquares(Reduction):
    sums_across = False

    def down(self, tile: Tile, weights: Array) -> Sums:
        values = tile.values
        cells = {
            "cross": values.sum(axis=0)[None],
            "squares": np.einsum("ij,ij->j", values, values),
        }
        if tile.missing is not None:
            cells["missing"] = tile.missing.sum(axis=0)
        return Sums(cells=cells, totals={"squares": cells["squares"].sum()})


def read_spread(problem: Problem, whitening: Whitening) -> Solver[Spread]:
    """The `Spread` of the whitened data, from one read."""
    parts = _CellSquares(), _SampleSquares()
    sums, by_sample = yield [Request(p, None, "rough", True, whitening=whitening) for p in parts]
    pattern, raw = MissingPattern.from_sums(problem, sums), sums.cells["squares"]
    squares = raw - sums.cells["cross"][0] ** 2 / np.maximum(pattern.counts, 1)
    squares *= squares > 64 * EPSILON * (raw + 64 * EPSILON * pattern.counts * pattern.mean**2)
    return Spread(pattern, squares, by_sample.samples["count"] == 0)


def read_sizes(whitening: Whitening, mean: Array | None = None) -> Solver[Arrays]:
    """Each whitened sample's `squares` about a mean, its `count` of cells and its `jacobian`."""
    request = Request(_SampleSquares(), None, mean, True, whitening=whitening)
    return (yield from read(request)).samples
