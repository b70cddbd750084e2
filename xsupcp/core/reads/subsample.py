"""Some of the data, brought into memory as it is."""

from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.rescaling import for_expansion
from xsupcp.core.algebra.tensor import khatri_rao, mode_axes
from xsupcp.core.algebra.visits import Visits
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.reads.protocol import Reduction, Request, Solver, Tile, positions_in, read
from xsupcp.core.results import Array, Arrays, Fit

# 16 MiB. Most studies fit in this whole, and a hundred quick fits of it take seconds.
MOST_VALUES = 1 << 21
# Keep this many values however tight the memory limit, as fewer would show nothing.
FEWEST_VALUES = 1 << 14
# More samples than this hardly show more of a residual.
MOST_SAMPLES = 4000
# Drop cells rather than keep fewer samples than this.
ENOUGH_SAMPLES = 400
# More samples let more components replicate, so halves are drawn from up to this many.
MOST_IN_HALVES = 1 << 14
# And from about this many values, since the time of their fits follows that.
VALUES_IN_HALVES = 1 << 22
# To make room for them, each keeps as few as this many cells.
FEWEST_CELLS = 512


class ValuesAndFit(NamedTuple):
    """Values, their fitted values and the mean, all scaled so that the noise is even."""

    values: Array
    fitted: Array
    mean: Array


@dataclass(frozen=True)
class Subsample:
    """Random samples that have data, on every few positions if they are very large."""

    problem: Problem
    values: Array  # (samples, cells), NaN where missing
    rows: Array  # the samples' indices in the whole data
    positions: list[Array]  # for each mode, the kept indices of the whole data
    whole_shape: tuple[int, ...]  # the mode lengths of the whole data

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row of the values."""
        return self.problem.shape

    def as_whole(self) -> "Subsample":
        """The same values as if they were the whole data, to go with fits made to them alone."""
        shape, rows = self.problem.shape, np.arange(len(self.rows))
        return replace(self, rows=rows, positions=list(map(np.arange, shape)), whole_shape=shape)

    def loadings(self, fit: Fit) -> list[Array]:
        """The loadings of a fit to the whole data, at these positions and in the data's units."""
        loadings = for_expansion(fit.parameters).loadings
        return [loading[index] for loading, index in zip(loadings, self.positions, strict=True)]

    def beside(self, fit: Fit, keeps_form: bool = False) -> ValuesAndFit:
        """The values beside a fit to the whole data. `keeps_form` omits weights that break CP."""
        noise, (rows, signal) = fit.parameters.noise, self._signal(fit)
        mean = self._cells(for_expansion(fit.parameters).mean)
        if noise is None:
            return ValuesAndFit(self.values, mean + signal, mean)
        scale = self._cells(noise.whitening.scale if keeps_form else noise.by_cell**-0.5)
        left, mean = (self.values - mean) * scale, mean * scale
        signal *= scale
        if fit.sample_variances is not None:
            left, signal = np.array([left, signal]) / np.sqrt(fit.sample_variances[rows, None])
        return ValuesAndFit(mean + left, mean + signal, mean)

    def _signal(self, fit: Fit) -> tuple[Array, Array]:
        """The sample of each row of the values, and what the components give there."""
        return self.rows, fit.scores[self.rows] @ khatri_rao([v.T for v in self.loadings(fit)])

    def _cells(self, whole: Array) -> Array:
        return whole.reshape(self.whole_shape)[np.ix_(*self.positions)].ravel()


@dataclass(frozen=True)
class VisitSubsample(Subsample):
    """The same along a continuous mode. Each visit is a row of the values."""

    visits: Visits

    @property
    def shape(self) -> tuple[int, ...]:
        return self.visits.others or (1,)

    def _signal(self, fit: Fit) -> tuple[Array, Array]:
        rows, loadings = self.rows[self.visits.samples], self.loadings(fit)
        scores = fit.scores[rows] * loadings.pop(self.visits.mode)[self.visits.positions]
        others = [loading.T for loading in loadings] or [np.ones((fit.parameters.rank, 1))]
        return rows, scores @ khatri_rao(others)

    def _cells(self, whole: Array) -> Array:
        return self.visits.by_position(whole)[self.visits.positions]


@dataclass(frozen=True)
class _Gather(Reduction):
    steps: tuple[int, ...]
    sums_down = False

    def across(self, tile: Tile) -> Arrays:
        values = (
            tile.values if tile.missing is None else np.where(tile.missing, np.nan, tile.values)
        )
        values = values.reshape(-1, *(side.stop - side.start for side in tile.box))
        source = [slice(None)]
        target = [slice(None)]
        shape = [len(values)]
        for side, step, size in zip(tile.box, self.steps, tile.shape, strict=True):
            source.append(slice(-side.start % step, None, step))
            target.append(slice(-(-side.start // step), -(-side.stop // step)))
            shape.append(-(-size // step))
        kept = np.zeros(shape, values.dtype)
        kept[tuple(target)] = values[tuple(source)]
        return {"values": kept.reshape(len(kept), -1)}


def gather(shape: tuple[int, ...], chosen: Array | None = None) -> Solver[Array]:
    """The samples in a mask, or all, as (samples, *shape). Float32 stays as it is."""
    sums = yield from read(Request(_Gather((1,) * len(shape)), None, None, True, True, chosen))
    return sums.samples["values"].reshape(-1, *shape)


def subsample_size(problem: Problem) -> tuple[int, int]:
    """How many samples a subsample takes, and the most values that it may hold."""
    room = int(np.clip(problem.budget.preferred / 80, FEWEST_VALUES, MOST_VALUES))
    enough = min(ENOUGH_SAMPLES, int(np.sqrt(room)))
    return min(problem.n_samples, int(np.clip(room // problem.n_cells, enough, MOST_SAMPLES))), room


def size_for_halves(problem: Problem) -> tuple[int, int] | None:
    """Like `subsample_size`, with more samples and fewer cells. None if it would have no more."""
    if problem.visits is not None:  # Visits keep all their cells.
        return None
    (usual, room), cells = subsample_size(problem), min(problem.n_cells, FEWEST_CELLS)
    values = min(VALUES_IN_HALVES, int(problem.budget.preferred / 80))
    count = min(problem.n_samples, MOST_IN_HALVES, values // cells)
    # Steps along the modes keep from half of the cells that there is room for.
    return (count, max(room, 3 * count * cells // 2)) if count > usual else None


def subsample(
    problem: Problem,
    shape: tuple[int, ...],
    places: Array,
    size: tuple[int, int] | None = None,
    is_alone: bool | None = None,
) -> Solver[Subsample]:
    """One read. `places` numbers the rows in an order that does not depend on the chunks.

    With a `size`, as from `subsample_size`, it shares a read that already checks the data, unless
    it `is_alone`.
    """
    (count, room), steps = size or subsample_size(problem), [1] * len(shape)
    shuffled = problem.rng(Stream.SUBSAMPLE).permutation(problem.n_samples)[places]
    if problem.visits is not None:
        return _of_visits(problem, places, shuffled, room)
    while count * prod(sizes := [-(-n // k) for n, k in zip(shape, steps, strict=True)]) > room:
        steps[int(np.argmax(sizes))] += 1
    chosen, is_alone = shuffled < count, size is None if is_alone is None else is_alone
    request = Request(_Gather(tuple(steps)), find_missing=is_alone, single=size is not None)
    sums = yield from read(request if chosen.all() else replace(request, chosen=chosen))

    values, rows = sums.samples["values"], np.flatnonzero(chosen)
    order = np.argsort(places[rows])
    order = order[~np.isnan(values[order]).all(axis=1)]
    spans = mode_axes(problem.shape, shape)
    constraints = tuple(
        replace(
            each, axes=tuple(axis[:: steps[k]] for axis, k in zip(each.axes, span, strict=False))
        )
        for each, span in zip(problem.constraints, spans, strict=False)
    )
    positions = positions_in(tuple(slice(None, None, step) for step in steps), shape, problem.shape)
    small = replace(
        problem.at(rows[order]),
        shape=tuple(map(len, positions)),
        constraints=constraints,
        noise=problem.noise and problem.noise.at(positions),
    )
    return Subsample(small, values[order].astype(float), rows[order], positions, problem.shape)


def _of_visits(problem: Problem, places: Array, shuffled: Array, room: int) -> Subsample:
    visits = problem.visits
    assert visits is not None
    count = np.clip(problem.n_samples * room // visits.values.size, ENOUGH_SAMPLES, MOST_SAMPLES)
    rows = np.flatnonzero((shuffled < count) & (visits.counts > 0))
    rows = rows[np.argsort(places[rows])]
    small, positions = problem.at(rows), list(map(np.arange, problem.shape))
    assert small.visits is not None
    return VisitSubsample(small, small.visits.values, rows, positions, problem.shape, small.visits)
