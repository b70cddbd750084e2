"""How a solver asks for a read of the data, without knowing where the data lives.

A solver is a generator. It yields a list of `Request`s and receives their `Sums`. That keeps the
mathematics free of Dask, and lets any number of solvers share each read.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import ClassVar, Literal, TypeVar

import numpy as np

from xsupcp.core.algebra.tensor import mode_axes
from xsupcp.core.noise import Whitening
from xsupcp.core.results import Array, Arrays

T = TypeVar("T")
U = TypeVar("U")

INFINITE = (
    "The data holds infinite values. Replace them, or mark them as missing with "
    "da.where(np.isfinite(da))."
)
TOO_LARGE = "The data is too large to square in float64. Divide it by a constant."


@dataclass(frozen=True)
class Tile:
    """Some samples over a box of their cells, less an offset, with zero in the missing cells."""

    values: Array  # (samples, cells of the box)
    missing: Array | None  # like `values`; None when nothing is missing
    squares: Array | None  # of each sample; only when the request finds missing cells
    box: tuple[slice, ...]  # for a long table, one side is an array of positions
    shape: tuple[int, ...]  # of a whole sample
    whitening: Whitening | None = None  # the values have been multiplied by its scale

    @cached_property
    def patterns(self) -> tuple[Array, Array]:
        """The distinct rows of observed cells, as zeros and ones, and which each sample has."""
        assert self.missing is not None
        keys = self._packed.view(f"V{self._packed.shape[1]}").ravel()
        _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
        return (~self.missing[first]).astype(self.values.dtype), pattern

    @cached_property
    def weights(self) -> Array | None:
        """The precision of each cell after scaling, or None if all are equal."""
        weights = None if self.whitening is None else self.whitening.weights
        return None if weights is None else self.cells(weights)

    @cached_property
    def n_missing(self) -> Array:
        """The number of missing cells in each sample."""
        return np.bitwise_count(self._packed).sum(axis=1)

    @cached_property
    def _packed(self) -> Array:
        assert self.missing is not None
        return np.ascontiguousarray(np.packbits(self.missing, axis=1))

    def cells(self, array: Array) -> Array:
        """The part of a (..., all cells) array that lies in the box."""
        return in_box(array, self.box, self.shape)

    def positions(self, modes: tuple[int, ...]) -> list[Array]:
        return positions_in(self.box, self.shape, modes)

    def factors(self, factors: Sequence[Array]) -> list[Array]:
        """The part of each (..., mode length) factor that lies in the box."""
        if self.values.shape[1] == prod(self.shape):
            return list(factors)
        positions = self.positions(tuple(factor.shape[-1] for factor in factors))
        return [factor[..., index] for factor, index in zip(factors, positions, strict=True)]


def in_box(array: Array, box: tuple[slice, ...], shape: tuple[int, ...]) -> Array:
    """The part of a (..., cells) array within a box of the unflattened cells, flattened again."""
    lead = array.shape[:-1]
    part = array.reshape(*lead, *shape)[(slice(None),) * len(lead) + box]
    return part.reshape(*lead, prod(part.shape[len(lead) :]))


def positions_in(
    box: tuple[slice, ...], shape: tuple[int, ...], modes: Sequence[int]
) -> list[Array]:
    """For each mode, its indices that lie in a box. A mode may span several dimensions."""
    spans = [slice(axes.start, axes.stop) for axes in mode_axes(modes, shape)]
    pairs = zip(modes, spans, strict=True)
    return [in_box(np.arange(length), box[span], shape[span]) for length, span in pairs]


@dataclass(frozen=True)
class Sums:
    """The results of a reduction, grouped by how those of several blocks are combined."""

    samples: Arrays = field(default_factory=dict)  # (samples, ...)
    cells: Arrays = field(default_factory=dict)  # (..., cells), added over samples
    totals: Arrays = field(default_factory=dict)  # added over everything


class Reduction:
    """One read: sum `across` each sample's cells, `weigh` the sample, then sum `down` the samples.

    The steps are separate so that a sample may be split between chunks.
    """

    sums_across = True
    sums_down = True
    # The sums by cell that count missing values, including those that no tile holds.
    missing_by_cell: ClassVar[tuple[str, ...]] = ()

    @property
    def width(self) -> int:
        """About how many numbers the result holds per cell."""
        return 1

    def across(self, tile: Tile) -> Arrays:
        """Arrays with a row per sample, which add up over the boxes of a sample."""
        return {}

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        """From the sums over whole samples: results to keep, and a row of weights per sample."""
        return Sums(samples=sums), inputs

    def down(self, tile: Tile, weights: Array) -> Sums:
        """Weighted sums over the tile's samples."""
        return Sums()


@dataclass(frozen=True)
class Request:
    """A reduction, and how the data is to be handed to it."""

    reduction: Reduction
    inputs: Array | None = None  # a row per chosen sample, for `weigh`
    # Subtracted from each sample. "rough" is a guess at the mean, returned as cells["offset"].
    offset: Array | Literal["rough"] | None = None
    find_missing: bool = False  # look for NaN and infinity
    single: bool = False  # float32 products are accurate enough
    chosen: Array | None = None  # a mask of the samples to use, or how many times to use each
    whitening: Whitening | None = None  # the offset is then of the scaled data


Solver = Generator[list[Request], list[Sums], T]


def read(request: Request) -> Solver[Sums]:
    """Ask for one read."""
    (sums,) = yield [request]
    return sums


def together(solvers: Sequence[Solver[T]]) -> Solver[list[T]]:
    """Run solvers in step, so that they share every read."""
    results: dict[int, T] = {}
    answers: dict[int, list[Sums] | None] = dict.fromkeys(range(len(solvers)))
    while True:
        asked = {}
        for index in list(answers):
            try:
                asked[index] = solvers[index].send(answers.pop(index))  # type: ignore[arg-type]
            except StopIteration as stop:
                results[index] = stop.value
        if not asked:
            return [results[index] for index in range(len(solvers))]
        sums = yield [request for requests in asked.values() for request in requests]
        answers = {index: [sums.pop(0) for _ in requests] for index, requests in asked.items()}


def both(first: Solver[T], second: Solver[U]) -> Solver[tuple[T, U]]:
    """`together`, for two solvers with results of different types."""
    solvers: list[Solver] = [first, second]
    one, other = yield from together(solvers)
    return one, other


def among(solver: Solver[T], chosen: Array) -> Solver[T]:
    """Run a solver on only some samples. `chosen` is as in a `Request`."""
    return _altered(solver, lambda request: _within(request, chosen))


def on_whitened(solver: Solver[T], whitening: Whitening | None) -> Solver[T]:
    """Run a solver so that all its reads see the whitened data."""
    return _altered(solver, lambda request: replace(request, whitening=whitening))


def as_long_as(condition: Callable[[], bool], solver: Solver[T]) -> Solver[T | None]:
    """Run a solver, but drop it after any read that leaves the condition false."""
    try:
        requests = next(solver)
        while True:
            answers = yield requests
            if not condition():
                return None
            requests = solver.send(answers)
            del answers
    except StopIteration as stop:
        return stop.value


def relayed(solver: Solver[T], relay: Callable[[list[Request]], Solver[list[Sums]]]) -> Solver[T]:
    """Run a solver, with `relay` making each of its reads, so that it can change or watch them."""
    try:
        requests = next(solver)
        while True:
            requests = solver.send((yield from relay(requests)))
    except StopIteration as stop:
        return stop.value


def _altered(solver: Solver[T], alter: Callable[[Request], Request]) -> Solver[T]:
    def relay(requests: list[Request]) -> Solver[list[Sums]]:
        return (yield [alter(each) for each in requests])

    return relayed(solver, relay)


def _within(request: Request, chosen: Array) -> Request:
    if request.chosen is not None:
        chosen = chosen.copy()
        chosen[chosen] = request.chosen
    return replace(request, chosen=chosen)
