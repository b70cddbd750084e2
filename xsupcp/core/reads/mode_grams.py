"""The Gram matrix of the residual along each mode, in which a faint component stands out."""

from dataclasses import dataclass

import numpy as np

from xsupcp.core.algebra import masks
from xsupcp.core.algebra.likelihood import inverse_of, least_squares
from xsupcp.core.algebra.tails import Tails
from xsupcp.core.algebra.tensor import TINY, gram, hadamard, split, unfolding
from xsupcp.core.reads.protocol import Request, Solver, Sums, Tile, read
from xsupcp.core.reads.scores import BySample, common_overlap
from xsupcp.core.results import Array, Arrays

# A mode's Gram matrix takes (mode length) multiplications per value: here about ten usual reads.
LONGEST = 512


@dataclass(frozen=True)
class _ModeGrams(BySample):
    """Each mode's Gram matrix, and its expectation under unit white noise. Takes centred data.

    Where chunks split a mode, only the blocks within a chunk are found.
    """

    inverse: Array  # Γ⁻¹
    modes: tuple[int, ...]
    sums_down = True

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        overlap = common_overlap(sums["overlap"])
        if overlap.ndim == 2:
            scores = least_squares(overlap, sums["products"].T).T
        else:
            scores = least_squares(overlap, sums["products"][..., None])[..., 0]
        return Sums(), np.column_stack([self.reweighted(sums, 0 * scores, None)["tau"], scores])

    def down(self, tile: Tile, weights: Array) -> Sums:
        shape, factors = tuple(f.shape[1] for f in self.factors), tile.factors(self.factors)
        box = [factor.shape[1] for factor in factors]
        left = self.standardised(tile, weights[:, 1:], weights[:, :1])
        counts = (
            np.full(left.shape[1], len(left)) if tile.missing is None else (~tile.missing).sum(0)
        )
        sums, grams = Sums(), [gram(factor) for factor in factors]
        for mode, positions in enumerate(tile.positions(shape)):
            if mode in self.modes:
                fitted = hadamard([self.inverse, *grams[:mode], *grams[mode + 1 :]])
                null = np.diag(unfolding(counts.reshape(box), mode).sum(axis=1))
                share = counts.sum() / max(np.count_nonzero(counts), 1)  # mean samples per cell
                null = null - share * factors[mode].T @ fitted @ factors[mode]
                sums.totals[str(mode)] = both = np.zeros((2, shape[mode], shape[mode]))
                found = gram(unfolding(left.reshape(-1, *box), mode + 1))
                both[:, positions[:, None], positions] = found, null
        return sums


def short_modes(shape: tuple[int, ...]) -> list[int]:
    """The modes whose Gram matrices are affordable. One of length 1 has no direction to find."""
    return [mode for mode, length in enumerate(shape) if 1 < length <= LONGEST]


def excess_grams(
    loadings: Array,
    shape: tuple[int, ...],
    modes: list[int],
    mean: Array,
    mask: Array | None,
    single: bool,
    tails: Tails | None = None,
) -> Solver[dict[int, Array]]:
    """For some modes, the Gram matrix of what `loadings` leave, less that of white noise.

    They are in units of the noise variance.
    """
    factors = split(loadings, shape)
    overlap = masks.overlap(factors, mask if len(loadings) else None)
    reduction = _ModeGrams(tuple(factors), inverse_of(overlap), tuple(modes), tails=tails)
    sums = yield from read(Request(reduction, None, mean, find_missing=True, single=single))
    return {
        int(mode): found * (np.trace(null) / (np.trace(found) + TINY)) - null
        for mode, (found, null) in sums.totals.items()
    }
