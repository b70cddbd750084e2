"""Some of the data, brought into memory as it is."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from xsupcp.core.algebra.tensor import khatri_rao, mode_axes
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.reads.protocol import Reduction, Request, Solver, Tile, in_box, positions_in, read
from xsupcp.core.results import Array, Arrays, Fit

# 16 MiB: most studies whole, and a hundred light fits of it take seconds.
MOST_VALUES = 1 << 21
# However tight the memory limit: fewer would show nothing.
FEWEST_VALUES = 1 << 14
# Beyond the one number, more samples hardly steady a loading. Below the other, cells give way.
MOST_SAMPLES, ENOUGH_SAMPLES = 4000, 400


@dataclass(frozen=True)
class Subsample:
    """Random samples that have data, on every few positions if they are very large."""

    problem: Problem
    values: Array  # (samples, cells), NaN where missing
    rows: Array  # of the whole data
    box: tuple[slice, ...]
    whole_shape: tuple[int, ...]  # of a sample, with an axis for each dimension

    def loadings(self, fit: Fit) -> list[Array]:
        """The loadings of a fit to the whole data, at these positions."""
        loadings = fit.parameters.loadings
        positions = positions_in(self.box, self.whole_shape, [len(each) for each in loadings])
        return [loading[index] for loading, index in zip(loadings, positions, strict=True)]

    def fitted(self, fit: Fit) -> Array:
        """What a fit to the whole data makes of these values."""
        components = khatri_rao([loading.T for loading in self.loadings(fit)])
        mean = in_box(fit.parameters.mean, self.box, self.whole_shape)
        return mean + fit.scores[self.rows] @ components


@dataclass(frozen=True)
class _Gather(Reduction):
    steps: tuple[int, ...]
    sums_down = False

    def across(self, tile: Tile) -> Arrays:
        values = (
            tile.values if tile.missing is None else np.where(tile.missing, np.nan, tile.values)
        )
        values = values.reshape(-1, *(side.stop - side.start for side in tile.box))
        source, target, shape = [slice(None)], [slice(None)], [len(values)]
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
    """The samples of a subsample, and the most values."""
    room = int(np.clip(problem.budget.preferred / 80, FEWEST_VALUES, MOST_VALUES))
    enough = min(ENOUGH_SAMPLES, int(np.sqrt(room)))
    return min(problem.n_samples, int(np.clip(room // problem.n_cells, enough, MOST_SAMPLES))), room


def subsample(problem: Problem, shape: tuple[int, ...], places: Array) -> Solver[Subsample]:
    """One read. `places` numbers the rows in an order that does not depend on the chunks."""
    count, room = subsample_size(problem)
    steps = [1] * len(shape)
    while count * prod(sizes := [-(-n // k) for n, k in zip(shape, steps, strict=True)]) > room:
        steps[int(np.argmax(sizes))] += 1
    chosen = problem.rng(Stream.SUBSAMPLE).permutation(problem.n_samples)[places] < count
    sums = yield from read(Request(_Gather(tuple(steps)), find_missing=True, chosen=chosen))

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
    small = replace(
        problem.at(rows[order]),
        shape=tuple(prod(sizes[k] for k in span) for span in spans),
        constraints=constraints,
    )
    box = tuple(slice(None, None, step) for step in steps)
    return Subsample(small, values[order], rows[order], box, shape)
