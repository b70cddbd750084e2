"""Reads for very large samples: each block shrinks to pieces the size of a mode.

All are linear in the data, so any chunking takes one read. They leave the mean in the data, and
take it out through weights that sum to zero, or from their results.
"""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from xsupcp.core.algebra.tensor import contract, mode_product, times, unfolding
from xsupcp.core.reads.coverage import missing_counts
from xsupcp.core.reads.protocol import Reduction, Sums, Tile
from xsupcp.core.reads.scores import residuals
from xsupcp.core.results import Array, Arrays


@dataclass(frozen=True)
class CellSums(Reduction):
    """The sum of each cell and of all squares, and how often cells and samples are missing."""

    n_samples: int
    sums_across = False

    def down(self, tile: Tile, weights: Array) -> Sums:
        assert tile.squares is not None
        sums = Sums(cells={"sums": tile.values.sum(axis=0)}, totals={"squares": tile.squares.sum()})
        if tile.missing is not None:
            sums.cells["missing"] = missing_counts(tile.missing, self.n_samples)
            sums.samples["missing"] = np.count_nonzero(tile.missing, axis=1)
        return sums


@dataclass(frozen=True)
class Core(Reduction):
    """Each sample projected on a few orthonormal directions per mode: its Tucker core."""

    bases: list[Array]
    sums_down = False

    def across(self, tile: Tile) -> Arrays:
        core = _shrink(tile, tile.factors(self.bases))
        return {"core": core.reshape(len(core), -1)}


@dataclass(frozen=True)
class Grid(Reduction):
    """Each sample at some ascending positions of each mode."""

    positions: list[Array]
    shape: tuple[int, ...]
    sums_across = False

    def down(self, tile: Tile, weights: Array) -> Sums:
        held, samples = tile.positions(self.shape), np.arange(len(tile.values))
        pairs = zip(held, self.positions, strict=True)
        _, source, target = zip(*(np.intersect1d(*p, True, True) for p in pairs), strict=True)
        values = np.zeros((len(samples), *map(len, self.positions)))
        block = tile.values.reshape(-1, *map(len, held))
        values[np.ix_(samples, *target)] = block[np.ix_(samples, *source)]
        return Sums(samples={"values": values.reshape(len(samples), -1)})


@dataclass(frozen=True)
class ModeSketch(Reduction):
    """For each mode, weighted sums of the samples, with only the other modes shrunk."""

    bases: list[Array]
    sums_across = False

    def down(self, tile: Tile, weights: Array) -> Sums:
        bases, pieces = tile.factors(self.bases), []
        for mode in range(len(bases)):
            pieces.append(
                unfolding(mode_product(_shrink(tile, bases, mode), weights.T, 0), mode + 1).T
            )
        return _by_mode(tile, pieces, self.bases)


@dataclass(frozen=True)
class OfResidual(Reduction):
    """Another reduction's `down`, on the residuals. The last columns of weights are the scores."""

    whole: Reduction
    factors: list[Array]
    sums_across = False

    def down(self, tile: Tile, weights: Array) -> Sums:
        weights, scores = np.split(weights, [weights.shape[1] - len(self.factors[0])], axis=1)
        return self.whole.down(replace(tile, values=residuals(tile, self.factors, scores)), weights)


@dataclass(frozen=True)
class Targets(Reduction):
    """For each mode, ÛᵀX contracted with the other modes' loadings, and XW too.

    The weights are Û.
    """

    factors: list[Array]
    sums_across = False

    def down(self, tile: Tile, weights: Array) -> Sums:
        factors = [weights.T, *tile.factors(self.factors)]
        sizes = [factor.shape[1] for factor in factors]
        # Two products serve every mode: one shrinks the last mode, and one shrinks the others.
        matrix = tile.values.reshape(prod(sizes[:-1]), -1)
        partial = factors[-1] @ matrix.T
        pieces = [contract(partial, factors[:-1], mode) for mode in range(1, len(sizes) - 1)]
        sums = _by_mode(tile, [*pieces, times(factors[:-1], matrix)], self.factors)
        sums.samples["products"] = contract(partial, factors[:-1], 0).T
        return sums


def _shrink(tile: Tile, bases: list[Array], keep: int | None = None) -> Array:
    tensor = tile.values.reshape(-1, *(basis.shape[1] for basis in bases))
    # The mode that shrinks most goes first.
    for mode in sorted(range(len(bases)), key=lambda k: len(bases[k]) / bases[k].shape[1]):
        if mode != keep:
            tensor = mode_product(tensor, bases[mode], mode + 1)
    return tensor


def _by_mode(tile: Tile, pieces: list[Array], factors: list[Array]) -> Sums:
    """Each (..., length within the tile) piece, put in its place along the whole mode."""
    shape = tuple(factor.shape[1] for factor in factors)
    sums = Sums()
    for mode, positions in enumerate(tile.positions(shape)):
        sums.totals[str(mode)] = whole = np.zeros((len(pieces[mode]), shape[mode]))
        whole[:, positions] = pieces[mode]
    return sums
