"""Whether samples have positions of their own along a smooth mode, and the values at those."""

from dataclasses import dataclass
from math import prod

import numpy as np

from xsupcp.core.algebra.splines import MOST_FUNCTIONS, Splines
from xsupcp.core.algebra.visits import Visits
from xsupcp.core.problem import Problem
from xsupcp.core.reads.protocol import INFINITE, Reduction, Request, Solver, Sums, Tile, read
from xsupcp.core.results import Array, Arrays

# A mode is continuous if samples have less than this share of its positions. So is a short one of
# which they have less than that share, if positions have too few samples for a mean each.
SPARSE, GAPPY, FEW_SAMPLES = 0.5, 0.9, 100
# Of more samples than four times this, so many show whether all are worth a look.
GLANCE, NEARLY_ALL = 64, 0.98
# The solver holds the values, their weights, and this many arrays like them in all.
COPIES = 8


@dataclass(frozen=True)
class _Present(Reduction):
    """Whether each sample has any cell at each position of some modes."""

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
        return found


@dataclass(frozen=True)
class _Pack(Reduction):
    """The cells of each sample's visits. Its inputs are their positions, and -1 after the last."""

    shape: tuple[int, ...]
    mode: int
    sums_across = False

    def down(self, tile: Tile, weights: Array) -> Sums:
        positions, others = tile.positions(self.shape), list(self.shape)
        values = np.moveaxis(tile.values.reshape(-1, *map(len, positions)), self.mode + 1, 1)
        local = np.full(others.pop(self.mode) + 1, -1)
        local[positions.pop(self.mode)] = np.arange(values.shape[1])
        cells = np.arange(prod(others)).reshape(others)[np.ix_(*positions)].ravel()
        rows, slots = np.nonzero(local[weights] >= 0)
        packed = np.zeros((*weights.shape, prod(others)))
        found = values[rows, local[weights[rows, slots]]].reshape(len(rows), len(cells))
        packed[rows[:, None], slots[:, None], cells] = found
        return Sums(samples={"values": packed})


def smooth_modes(problem: Problem) -> tuple[int, ...]:
    """The modes that could be continuous."""
    return tuple(
        mode
        for mode, each in enumerate(problem.constraints)
        if each.smooth and not each.sparse and len(each.axes) == 1 and len(each.axes[0]) >= 4
    )


def read_presence(
    problem: Problem, modes: tuple[int, ...], chosen: Array | None = None
) -> Solver[dict[int, Array]]:
    """For some modes, which positions each sample has."""
    sums = yield from read(Request(_Present(problem.shape, modes), single=True, chosen=chosen))
    return {int(mode): present for mode, present in sums.samples.items()}


def find_visits(problem: Problem, places: Array) -> Solver[tuple[int, Array] | None]:
    """The continuous mode, if any, and which of its positions each sample has."""
    modes = smooth_modes(problem)
    if (n := problem.n_samples) > 4 * GLANCE:
        some = yield from read_presence(problem, modes, places % (n // GLANCE) == 0)
        if min(map(share_of, some.values())) > NEARLY_ALL:
            return None
    found = yield from read_presence(problem, modes)
    present = found[mode := min(modes, key=lambda mode: share_of(found[mode]))]
    n_positions, share = int(present.any(axis=0).sum()), share_of(present)
    is_thin = n_positions <= MOST_FUNCTIONS and present.sum() < FEW_SAMPLES * n_positions
    is_continuous = n_positions >= 4 and share < (GAPPY if is_thin else SPARSE)
    return (mode, present) if is_continuous else None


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


def share_of(present: Array) -> float:
    """The share of visits that took place, among the samples and positions that have any data."""
    size = present.any(axis=0).sum() * present.any(axis=1).sum()
    return float(present.sum() / size) if size else 1.0
