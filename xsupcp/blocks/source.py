"""An array as solvers see it: something that answers requests, a read at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from math import ceil
from typing import TYPE_CHECKING, Any, TypeVar

import dask
import numpy as np

from xsupcp.blocks.bands import Chunks, band_values, joins_samples, pieces
from xsupcp.blocks.combine import assemble
from xsupcp.blocks.fingerprints import Fingerprint, check_unchanged, is_mapped
from xsupcp.blocks.tiles import Share, corners, reduce_block, rough_mean
from xsupcp.blocks.visit_array import VisitArray
from xsupcp.core.algebra.tensor import mode_axes
from xsupcp.core.problem import Problem
from xsupcp.core.reads.presence import Present, smooth_modes, visits_at
from xsupcp.core.reads.protocol import Reduction, Request, Solver, Sums, Tile
from xsupcp.core.reads.subsample import gather
from xsupcp.core.results import Array, Arrays

if TYPE_CHECKING:
    from xsupcp.blocks.graph import ChunkReader

T = TypeVar("T")


class Source:
    """A NumPy, Dask or visit array of shape (samples, ...), with a count of its reads."""

    def __init__(self, array: Any, memory_limit: float = float("inf")) -> None:
        self.array = array
        self.shape: tuple[int, ...] = array.shape[1:]
        self.chunks: Chunks | None = getattr(array, "chunks", None)
        self._n_reads = 0.0
        self._loads_next = False
        self._in_memory: Source | None = None
        self._fingerprint: Fingerprint | None = None
        self._band_values = band_values(array, memory_limit) if self.chunks else 0

    @property
    def n_reads(self) -> int:
        """The number of values read so far, divided by the array's size and rounded up."""
        return ceil(self._n_reads - 1e-9)

    @property
    def splits_samples(self) -> bool:
        """Whether chunks split the samples, and are too large to join."""
        return self.chunks is not None and not joins_samples(self.chunks, self._band_values)

    @property
    def in_flight(self) -> int:
        """About how many partial sums a read holds: one per thread and level of its tree."""
        return 1 if self.chunks is None else 2 + min(len(self.chunks[0]).bit_length(), 8)

    def load_once(self) -> None:
        """Load the array into memory at the next request, and answer all later ones from there."""
        self._loads_next = not isinstance(self.array, VisitArray)

    def with_visits(self, problem: Problem) -> Problem:
        """The problem with the visits of a long table, if they are enough for a continuous mode."""
        if not isinstance(array := self.array, VisitArray):
            return problem
        (rows, counts), spans = array.observed, mode_axes(problem.shape, self.shape)
        mode = [span.start for span in spans].index(array.axis - 1)
        if mode not in smooth_modes(problem) or not len(rows):
            return problem
        values = array.values[rows].reshape(len(rows), -1).astype(float, copy=False)
        present = Present(counts, array.positions[rows])
        return replace(problem, visits=visits_at(problem, mode, present, values))

    def make_dense(self) -> None:
        """Turn a long table into the array that the solvers for a discrete mode read."""
        if isinstance(self.array, VisitArray):
            self.array = self.array.dense()

    def run(self, solver: Solver[T]) -> T:
        """Answer a solver's requests until it returns."""
        answers: Any = None
        while True:
            try:
                requests = solver.send(answers)
            except StopIteration as stop:
                return stop.value
            del answers  # Sums can be large, and must not outlive their pass.
            try:
                answers = self.answer(requests)
            except StopIteration as stop:
                # A calling generator would mistake it for the end of its own iteration.
                raise RuntimeError("Loading a chunk of the data raised StopIteration.") from stop

    def run_on(self, array: Any, solver: Solver[T]) -> T:
        """Run a solver on another form of the same data, and count its reads as these."""
        other = Source(array)
        result = other.run(solver)
        self._n_reads += other._n_reads
        return result

    def answer(self, requests: Sequence[Request]) -> list[Sums]:
        """One pass: a single read, or two if the weights of a sample need several chunks."""
        if self._loads_next:
            self._loads_next = False
            self._in_memory = Source(self.run(gather(self.shape)))
        if self._in_memory is not None:
            return self._in_memory.answer(requests)
        if isinstance(self.array, VisitArray):
            self._n_reads += 1
            return [self.array.answer(each, self._inputs(each)) for each in requests]
        return self._read_twice(requests) if self.splits_samples else self._read(requests)

    def _read_twice(self, requests: Sequence[Request]) -> list[Sums]:
        """The sums across each sample from one read, and those down the samples from another."""
        across = self._read_half(requests, _Across, [r.reduction.sums_across for r in requests])
        results, weighted = [], []
        for request, sums in zip(requests, across, strict=True):
            kept, weights = request.reduction.weigh(sums.samples, self._inputs(request))
            kept.cells.update(sums.cells)
            results.append(kept)
            weighted.append(replace(request, inputs=weights))
        down = self._read_half(weighted, _Down, [r.reduction.sums_down for r in requests])
        return [
            Sums(a.samples | b.samples, a.cells | b.cells, a.totals | b.totals)
            for a, b in zip(results, down, strict=True)
        ]

    def _read_half(self, requests: Sequence[Request], half: type, needs: list[bool]) -> list[Sums]:
        """The sums of one `half` of each request, which are empty unless it `needs` that half."""
        halves = [replace(r, reduction=half(r.reduction)) for r in compress(requests, needs)]
        found = iter(self._read(halves) if halves else ())
        return [next(found) if is_needed else Sums() for is_needed in needs]

    def _read(self, requests: Sequence[Request]) -> list[Sums]:
        shares = [Share(0, request.chosen, self._inputs(request)) for request in requests]
        masks = [request.chosen for request in requests if request.chosen is not None]
        is_wanted = np.any(masks, axis=0) if 0 < len(masks) == len(requests) else None
        wants_rough = [isinstance(request.offset, str) for request in requests]
        if self.chunks is None:
            if is_mapped(self.array):
                self._fingerprint = check_unchanged(self.array, self._fingerprint, 0)
            box = tuple(slice(0, size) for size in self.shape)
            rough = rough_mean(self.array) if any(wants_rough) else None
            partial = reduce_block(requests, shares, self.array, box, self.shape, rough)
            means = {corners(box): rough}
            self._n_reads += 1 if is_wanted is None else is_wanted.mean()
        else:
            height = 2 * max(request.reduction.width for request in requests)
            to_read = pieces(self.chunks, self._band_values, height, not self.splits_samples)
            if is_wanted is not None:
                wanted = [piece for piece in to_read if is_wanted[piece.samples].any()]
                to_read = wanted or to_read[:1]
            self._n_reads += sum(p.height * p.n_cells for p in to_read) / self.array.size
            if not any(request.reduction.sums_down for request in requests):
                to_read.sort(key=lambda piece: piece.samples.start)  # These add up by sample.
            partial, means = self._reader.read(requests, to_read, shares)

        results = assemble(partial, [len(share.inputs) for share in shares], self.shape)
        if any(wants_rough):
            offset = np.zeros(self.shape)
            for sides, mean in means.items():
                if mean is not None:
                    offset[tuple(slice(*side) for side in sides)] = mean
            flat = offset.ravel()
            for sums, request in compress(zip(results, requests, strict=True), wants_rough):
                by = request.whitening
                sums.cells["offset"] = flat if by is None else np.nan_to_num(flat * by.scale)
        return results

    def _inputs(self, request: Request) -> Array:
        if request.inputs is not None:
            return request.inputs
        return np.empty((len(self.array) if request.chosen is None else request.chosen.sum(), 0))

    @cached_property
    def _reader(self) -> "ChunkReader":
        try:  # Only here, so that a change inside Dask cannot stop work on NumPy arrays.
            from xsupcp.blocks.graph import ChunkReader
        except ImportError as error:
            raise ImportError(
                f"This xsupcp cannot read lazy arrays with Dask {dask.__version__} ({error}). "
                "Upgrade xsupcp, install an earlier Dask, or load the data with da.compute()."
            ) from error
        return ChunkReader(self.array, self._band_values * self.array.itemsize)


@dataclass(frozen=True)
class _Across(Reduction):
    """The first half of a reduction, which keeps the sums of each sample."""

    whole: Reduction
    sums_down = False

    def across(self, tile: Tile) -> Arrays:
        return self.whole.across(tile)


@dataclass(frozen=True)
class _Down(Reduction):
    """The second half of a reduction, whose inputs are the weights."""

    whole: Reduction
    sums_across = False

    @property
    def width(self) -> int:
        return self.whole.width

    def down(self, tile: Tile, weights: Array) -> Sums:
        return self.whole.down(tile, weights)
