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

# A mode is continuous if the samples have less than this share of its positions.
SPARSE = 0.5
# The same for a short mode that has too few samples to estimate a mean at each position.
GAPPY = 0.9
# "Too few" is under this many samples per position, on average.
FEW_SAMPLES = 100
# A mode is also continuous if one variable has less than this share of its visits...
SPARSE_ALONE = 0.25
# ...and fewer than this many samples per position.
FEWEST_SAMPLES = 10
# At most this many evenly spaced variables are checked, to bound the memory.
MOST_VARIABLES = 128
# With more than four times this many samples, check about this many for gaps first.
PRECHECK_SAMPLES = 64
# If those have this share of their visits, skip the read of all samples.
NEARLY_ALL = 0.98
# Arrays of the size of the values that a fit holds at once, with the values and their weights.
COPIES = 8


class Present(NamedTuple):
    """The positions at which samples have any cell, as in `Visits`."""

    counts: Array
    positions: Array


class Presence(NamedTuple):
    """Where the samples have values along a mode. A variable is a cell of the other modes."""

    mode: int
    present: Present
    by_sample: Array  # (samples, checked variables): the number of values
    by_position: Array  # (positions, checked variables): the same

    @property
    def share(self) -> float:
        """The share of visits that took place, among the samples and positions with any data."""
        size = self._n_positions * np.count_nonzero(self.present.counts)
        return float(len(self.present.positions) / size) if size else 1.0

    @property
    def _n_positions(self) -> int:
        return int(np.count_nonzero(np.bincount(self.present.positions)))

    @property
    def is_gappy(self) -> bool:
        n_positions, n_visits = self._n_positions, len(self.present.positions)
        is_thin = n_positions <= MOST_FUNCTIONS and n_visits < FEW_SAMPLES * n_positions
        return n_positions >= 4 and self.share < (GAPPY if is_thin else SPARSE)

    def has_sparse_variable(self, share: float = SPARSE_ALONE, few: float = FEWEST_SAMPLES) -> bool:
        """Whether some variable is sparse by itself, like blood tests beside a daily diary."""
        samples = np.count_nonzero(self.by_sample, axis=0)
        positions = np.count_nonzero(self.by_position, axis=0)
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
            checked = _checked_variables(self.shape, mode)
            local = _variables_in_box(self.shape, positions, mode)
            is_checked = np.isin(local, checked)
            found[f"counts {mode}"] = counts = np.zeros((len(missing), len(checked)), np.int32)
            lines = np.moveaxis(missing, mode + 1, -1)[:, is_checked]
            counts[:, checked.searchsorted(local[is_checked])] = (~lines).sum(axis=-1)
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
        cells = _variables_in_box(self.shape, positions, self.mode).ravel()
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
    """The `Presence` along each of these modes, the sparsest first."""
    if problem.visits is not None:
        return [_of_visits(problem.visits)]
    shape, found = problem.shape, []
    by_sample, by_cell = yield [
        Request(each, single=True, chosen=chosen) for each in (_Present(shape, modes), _Counts())
    ]
    for mode in modes:
        counts = np.moveaxis(by_cell.cells["counts"].reshape(shape), mode, 0)
        counts = counts.reshape(shape[mode], -1)[:, _checked_variables(shape, mode)]
        rows = by_sample.samples
        present = Present(rows[str(mode)].sum(axis=1), np.nonzero(rows[str(mode)])[1])
        found.append(Presence(mode, present, rows[f"counts {mode}"], counts))
    return sorted(found, key=lambda each: each.share)


def find_visits(problem: Problem, places: Array) -> Solver[Presence | None]:
    """The `Presence` along the mode that should be continuous, or None if none should."""
    modes = smooth_modes(problem)
    if (n := problem.n_samples) > 4 * PRECHECK_SAMPLES and problem.visits is None:
        some = yield from read_presence(problem, modes, places % (n // PRECHECK_SAMPLES) == 0)
        is_full = some[0].share > NEARLY_ALL
        if is_full and not any(each.has_sparse_variable(SPARSE, np.inf) for each in some):
            return None
    found = yield from read_presence(problem, modes)
    return next((each for each in found if each.is_gappy or each.has_sparse_variable()), None)


def bytes_for(problem: Problem, mode: int, present: Present) -> int:
    """The memory that a fit to these visits needs."""
    packed = len(present.counts) * int(present.counts.max()) * (problem.visits is None)
    rows = COPIES * len(present.positions) + packed
    return 8 * rows * (problem.n_cells // problem.shape[mode])


def read_visits(problem: Problem, mode: int, present: Present) -> Solver[Visits]:
    """The values at the positions that are `present`, from one read."""
    if problem.visits is not None:
        return problem.visits
    counts, positions = present
    is_visit = np.arange(counts.max()) < counts[:, None]
    slots = np.full(is_visit.shape, -1)
    slots[is_visit] = positions
    sums = yield from read(Request(_Pack(problem.shape, mode), slots, single=True))
    return visits_at(problem, mode, present, sums.samples["values"][is_visit])


def visits_at(problem: Problem, mode: int, present: Present, values: Array) -> Visits:
    """The visits that have these values, with the splines for their positions."""
    counts, positions = present
    if np.isinf(values).any():
        raise ValueError(INFINITE)
    samples = np.repeat(np.arange(len(counts)), counts)
    splines = Splines.on(problem.constraints[mode].axes[0], positions, samples)
    return Visits(problem.shape, mode, splines, counts, positions, values)


def _of_visits(visits: Visits) -> Presence:
    seen = ~np.isnan(visits.values[:, _checked_variables(visits.shape, visits.mode)])
    sizes = (visits.samples, len(visits.counts)), (visits.positions, visits.shape[visits.mode])
    by_sample, by_position = (
        np.column_stack([np.bincount(places[column], minlength=size) for column in seen.T])
        for places, size in sizes
    )
    return Presence(visits.mode, Present(visits.counts, visits.positions), by_sample, by_position)


def _checked_variables(shape: tuple[int, ...], mode: int) -> Array:
    """The variables to check for gaps, as flat indices into the other modes."""
    count = prod(shape) // shape[mode]
    return np.linspace(0, count - 1, min(count, MOST_VARIABLES)).astype(int)


def _variables_in_box(shape: tuple[int, ...], positions: list[Array], mode: int) -> Array:
    """A box's variables, as flat indices into the other modes, in the shape of the box."""
    others = shape[:mode] + shape[mode + 1 :]
    return np.arange(prod(others)).reshape(others)[
        np.ix_(*positions[:mode], *positions[mode + 1 :])
    ]
