"""Which samples have which cells. This shares another read, and is free on complete data."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from xsupcp.core.reads.protocol import Reduction, Request, Sums, Tile
from xsupcp.core.results import Array, Arrays

# The table of samples by positions is thinned evenly to these sizes, which bounds it at 16 MiB.
MOST_SAMPLES = 2048
MOST_POSITIONS = 2048


def missing_counts(missing: Array, n_samples: int) -> Array:
    """How many of a tile's samples lack each cell, in the smallest dtype that holds `n_samples`."""
    return missing.sum(axis=0, dtype=np.min_scalar_type(n_samples))


@dataclass(frozen=True)
class _Missing(Reduction):
    n_samples: int
    sums_across = False

    def down(self, tile: Tile, weights: Array) -> Sums:
        if tile.missing is None:
            return Sums()
        return Sums(cells={"missing": missing_counts(tile.missing, self.n_samples)})


@dataclass(frozen=True)
class _Absent(Reduction):
    """For each mode, sample and position: the tile's cells there if all are missing, or else 0."""

    shape: tuple[int, ...]
    sums_down = False

    def across(self, tile: Tile) -> Arrays:
        if tile.missing is None:
            return {}
        positions, found = tile.positions(self.shape), {}
        missing = tile.missing.reshape(-1, *map(len, positions))
        for mode, (index, length) in enumerate(zip(positions, self.shape, strict=True)):
            step = -(-length // MOST_POSITIONS)
            others = tuple(k + 1 for k in range(len(self.shape)) if k != mode)
            absent = np.asarray(missing.all(axis=others))[:, index % step == 0]
            if absent.any():
                found[str(mode)] = counts = np.zeros((len(absent), -(-length // step)), np.uint32)
                counts[:, index[index % step == 0] // step] = absent * (
                    missing[0].size // len(index)
                )
        return found


@dataclass(frozen=True)
class Coverage:
    """The pattern of the observed cells."""

    counts: Array  # of the samples that have each cell, with an axis for each mode
    positions: dict[int, Array]  # masks of (samples, positions) observed, for modes with gaps

    @staticmethod
    def requests(beside: Request, n_samples: int, shape: tuple[int, ...]) -> list[Request]:
        """Requests that reuse the converted tiles of `beside`, which must find missing cells."""
        step = -(-n_samples // MOST_SAMPLES)
        chosen = None if step == 1 else np.arange(n_samples) % step == 0
        return [
            replace(beside, reduction=_Missing(n_samples), inputs=None, chosen=None),
            replace(beside, reduction=_Absent(shape), inputs=None, chosen=chosen),
        ]

    @classmethod
    def of(cls, answers: list[Sums], n_samples: int, shape: tuple[int, ...]) -> "Coverage | None":
        """None if no cell is missing."""
        if "missing" not in answers[0].cells:
            return None
        absent = {int(mode): counts for mode, counts in answers[1].samples.items()}
        positions = {mode: cells < prod(shape) // shape[mode] for mode, cells in absent.items()}
        return cls((n_samples - answers[0].cells["missing"]).reshape(shape), positions)
