"""Whether samples have positions of their own along a smooth mode, and the values at those."""

from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.splines import MOST_FUNCTIONS, Splines
from xsupcp.core.algebra.visits import Visits
from xsupcp.core.problem import Problem
from xsupcp.core.reads.protocol import INFINITE, Reduction, Request, Solver, Sums, Tile, read
from xsupcp.core.results import Array, Arrays

# A mode is continuous if samples have less than this share of its positions. So is a short one of
# which they have less than that share, if positions have too few samples for a mean each.
SPARSE, GAPPY, FEW_SAMPLES = 0.5, 0.9, 100
# So is one along which a variable is that sparse by itself, with fewer samples at each position
# than this. Of many variables, so many are judged.
SPARSE_ALONE, FEWEST_SAMPLES, MOST_VARIABLES = 0.25, 10, 128
# Of more samples than four times this, so many show whether all are worth a look.
GLANCE, NEARLY_ALL = 64, 0.98
# The solver holds the values, their weights, and this many arrays like them in all.
COPIES = 8


class Presence(NamedTuple):
    """Where the samples have values along a mode. A variable is a cell of the other modes."""

    mode: int
    present: Array  # whether each sample has any cell at each position
    by_sample: Array  # (samples, some variables): how many values
    by_position: Array  # (positions, those variables)

    @property
    def share(self) -> float:
        """Of the visits that took place, among the samples and positions that have any data."""
        size = self.present.any(axis=0).sum() * self.present.any(axis=1).sum()
        return float(self.present.sum() / size) if size else 1.0

    @property
    def is_gappy(self) -> bool:
        n_positions = int(self.present.any(axis=0).sum())
        is_thin = n_positions <= MOST_FUNCTIONS and self.present.sum() < FEW_SAMPLES * n_positions
        return n_positions >= 4 and self.share < (GAPPY if is_thin else SPARSE)

    def has_sparse_variable(self, share: float = SPARSE_ALONE, few: float = FEWEST_SAMPLES) -> bool:
        """As when a diary is kept daily, and blood is taken on each patient's own days."""
        samples, positions = (np.count_nonzero(each, axis=0) for each in self[2:])
        most = positions * np.minimum(share * samples, few)
        return bool(np.any((positions >= 4) & (self.by_sample.sum(axis=0) < most)))


@dataclass(frozen=True)
class _Present(Reduction):
    """For some modes, each sample's part of their `Presence`."""

    shape: tuple[int, ...]
    modes: tuple[int, ...]
    sums_down = False

    def across(self, tile: Tile) -> Arrays:
        positions, found = tile.positions(self.shape), {}
        missing = np.isnan(tile.values).reshape(-1, *map(len, positions))
        for mode in self.modes:
            others = tuple(k + 1 for k in range(len(self.shape)) if k != mode)
            found[str(mode)] = present = np.zeros((len(missing), self.shape[mode]), bool)
            present[:, positions[mode]] = ~missing.all(axis=others)
            judged, local = _variables(self.shape, mode), _cells(self.shape, positions, mode)
            is_judged = np.isin(local, judged)
            found[f"counts {mode}"] = counts = np.zeros((len(missing), len(judged)), np.int32)
            lines = np.moveaxis(missing, mode + 1, -1)[:, is_judged]
            counts[:, judged.searchsorted(local[is_judged])] = (~lines).sum(axis=-1)
        return found


class _Counts(Reduction):
    """How many samples have each cell."""

    sums_across = False

    def down(self, tile: Tile, weights: Array) -> Sums:
        return Sums(cells={"counts": (~np.isnan(tile.values)).sum(axis=0)})


@dataclass(frozen=True)
class _Pack(Reduction):
    """The cells of each sample's visits. Its inputs are their positions, and -1 after the last."""

    shape: tuple[int, ...]
    mode: int
    sums_across = False

    def down(self, tile: Tile, weights: Array) -> Sums:
        positions = tile.positions(self.shape)
        values = np.moveaxis(tile.values.reshape(-1, *map(len, positions)), self.mode + 1, 1)
        local = np.full(self.shape[self.mode] + 1, -1)
        local[positions[self.mode]] = np.arange(values.shape[1])
        cells = _cells(self.shape, positions, self.mode).ravel()
        rows, slots = np.nonzero(local[weights] >= 0)
        packed = np.zeros((*weights.shape, prod(self.shape) // self.shape[self.mode]))
        found = values[rows, local[weights[rows, slots]]].reshape(len(rows), len(cells))
        packed[rows[:, None], slots[:, None], cells] = found
        return Sums(samples={"values": packed})


def smooth_modes(problem: Problem) -> tuple[int, ...]:
    """The modes that could be continuous."""
    return tuple(
        mode
        for mode, each in enumerate(problem.constraints)
        if each.smooth and len(each.axes) == 1 and len(each.axes[0]) >= 4
    )


def read_presence(
    problem: Problem, modes: tuple[int, ...], chosen: Array | None = None
) -> Solver[list[Presence]]:
    """Of some modes, the sparsest first."""
    shape, found = problem.shape, []
    by_sample, by_cell = yield [
        Request(each, single=True, chosen=chosen) for each in (_Present(shape, modes), _Counts())
    ]
    for mode in modes:
        counts = np.moveaxis(by_cell.cells["counts"].reshape(shape), mode, 0)
        counts = counts.reshape(shape[mode], -1)[:, _variables(shape, mode)]
        rows = by_sample.samples
        found.append(Presence(mode, rows[str(mode)], rows[f"counts {mode}"], counts))
    return sorted(found, key=lambda each: each.share)


def find_visits(problem: Problem, places: Array) -> Solver[Presence | None]:
    """Along the mode that should be continuous, if any."""
    modes = smooth_modes(problem)
    if (n := problem.n_samples) > 4 * GLANCE:
        some = yield from read_presence(problem, modes, places % (n // GLANCE) == 0)
        is_full = some[0].share > NEARLY_ALL
        if is_full and not any(each.has_sparse_variable(SPARSE, np.inf) for each in some):
            return None
    found = yield from read_presence(problem, modes)
    return next((each for each in found if each.is_gappy or each.has_sparse_variable()), None)


def bytes_for(problem: Problem, mode: int, present: Array) -> int:
    """What a fit to these visits needs."""
    rows = COPIES * int(present.sum()) + len(present) * int(present.sum(axis=1).max())
    return 8 * rows * (problem.n_cells // problem.shape[mode])


def read_visits(problem: Problem, mode: int, present: Array) -> Solver[Visits]:
    """The values at the positions that are `present`, from one read."""
    counts, positions = present.sum(axis=1), np.nonzero(present)[1]
    is_visit = np.arange(counts.max()) < counts[:, None]
    slots = np.full(is_visit.shape, -1)
    slots[is_visit] = positions
    sums = yield from read(Request(_Pack(problem.shape, mode), slots, single=True))
    if np.isinf(values := sums.samples["values"][is_visit]).any():
        raise ValueError(INFINITE)
    splines = Splines.on(problem.constraints[mode].axes[0], positions)
    return Visits(problem.shape, mode, splines, counts, positions, values)


def _variables(shape: tuple[int, ...], mode: int) -> Array:
    """Those that are judged, as cells of the other modes."""
    count = prod(shape) // shape[mode]
    return np.linspace(0, count - 1, min(count, MOST_VARIABLES)).astype(int)


def _cells(shape: tuple[int, ...], positions: list[Array], mode: int) -> Array:
    """The numbers of a box's cells among those of the other modes, in its shape."""
    others = shape[:mode] + shape[mode + 1 :]
    return np.arange(prod(others)).reshape(others)[
        np.ix_(*positions[:mode], *positions[mode + 1 :])
    ]
