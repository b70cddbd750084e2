"""Which cells of the data are missing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsupcp.core.passes import Sums
from xsupcp.core.reads.moments import check_spread
from xsupcp.core.results import Array
from xsupcp.core.task import Task


@dataclass(frozen=True)
class Gaps:
    """What the first read finds of data with missing cells."""

    n_samples: int
    shape: tuple[int, ...]
    counts: Array  # of the samples that have each cell
    mean: Array  # of each cell, or zero if no sample has it
    squares: float  # about that mean

    @classmethod
    def from_sums(cls, task: Task, sums: Sums) -> "Gaps":
        counts = task.n_samples - sums.cells.get("missing", np.zeros(task.n_cells, int))
        if not counts.any():
            raise ValueError("Every cell of the data is missing (NaN), so there is nothing to fit.")
        shift, raw = sums.cells["cross"][-1] / np.maximum(counts, 1), float(sums.totals["squares"])
        mean, spread = (sums.cells["offset"] + shift) * (counts > 0), raw - counts @ shift**2
        check_spread(spread, raw, spread + (not task.settings.center) * counts @ mean**2, task)
        return cls(task.n_samples, task.shape, counts, mean, float(spread))

    @cached_property
    def mask(self) -> Array | None:
        return None if self.counts.all() else (self.counts > 0).astype(float)

    @property
    def n_observed(self) -> int:
        return int(self.counts.sum())

    @property
    def is_common(self) -> bool:
        """Whether every sample misses the same cells."""
        return self.share_observed == 1

    @cached_property
    def share_observed(self) -> float:
        """Among the cells that some sample has."""
        return self.n_observed / (self.n_samples * np.count_nonzero(self.counts))

    @cached_property
    def stretch_by_index(self) -> Array:
        """One over that share, for each index of each mode, joined end to end."""
        counts, stretches = self.counts.reshape(self.shape), []
        for mode in range(counts.ndim):
            others = tuple(axis for axis in range(counts.ndim) if axis != mode)
            stretches.append(
                self.n_samples * (counts > 0).sum(others) / np.maximum(counts.sum(others), 1)
            )
        return np.concatenate(stretches)


class HasEmptySamples(Exception):
    """Some samples have no observed cell. The fit is that of the others."""

    def __init__(self, empty: Array) -> None:
        self.empty = empty


class NeedsExpectation(Exception):
    """The solver that made the first read cannot go on with the gaps that it found."""

    def __init__(self, gaps: Gaps, rows: Array) -> None:
        self.gaps = gaps
        self.rows = rows  # PᵀXᵀX with the gaps roughly filled, which spares the next solver a read
