"""Which chunks each task reads. A band is a run of consecutive samples that are read together."""

from dataclasses import dataclass
from itertools import accumulate, product
from math import prod
from typing import Any

from xsupcp.blocks.tiles import Box

Chunks = tuple[tuple[int, ...], ...]

# Chunks are joined up to this size. A task holds them twice while it joins them.
BAND_BYTES = 128 << 20
# An array up to this size may be joined whole. A larger one takes at least four bands.
SMALL_BYTES = 8 << 20


@dataclass(frozen=True)
class Piece:
    """A box of neighbouring chunks that one task joins and reduces."""

    indices: tuple[range, ...]  # of the chunks, along each axis
    samples: slice
    box: Box

    @property
    def height(self) -> int:
        return self.samples.stop - self.samples.start

    @property
    def n_cells(self) -> int:
        return prod(side.stop - side.start for side in self.box)


def band_values(array: Any, memory_limit: float) -> int:
    """The most values of a Dask array that a task may join."""
    most = min(BAND_BYTES, memory_limit / 2, max(array.nbytes // 4, SMALL_BYTES))
    return int(most // array.itemsize)


def joins_samples(chunks: Chunks, most: int) -> bool:
    """Whether the chunks hold whole samples, or can be joined into bands of them that fit."""
    if all(len(sizes) == 1 for sizes in chunks[1:]):
        return True
    return max(chunks[0]) * prod(map(sum, chunks[1:])) <= most


def pieces(chunks: Chunks, most: int, height: int, whole: bool) -> list[Piece]:
    """Cut the array into pieces of at least `height` samples, of up to `most` values.

    With `whole`, each piece holds whole samples. Pieces of the same box come together.
    """
    edges = [[0, *accumulate(sizes)] for sizes in chunks]
    spans = [
        [range(len(sizes))] if whole else [range(i, i + 1) for i, size in enumerate(sizes) if size]
        for sizes in chunks[1:]
    ]
    cells = prod(sum(sizes) if whole else max(sizes) for sizes in chunks[1:])
    bands = _bands(chunks[0], height, most // cells)
    found = []
    for *span, band in product(*spans, bands):
        indices = (band, *span)
        sides = [slice(edge[r.start], edge[r.stop]) for edge, r in zip(edges, indices, strict=True)]
        found.append(Piece(indices, sides[0], tuple(sides[1:])))
    return found


def _bands(sizes: tuple[int, ...], least: int, most: int) -> list[range]:
    bands, start, height = [], 0, 0
    for index, size in enumerate(sizes):
        if height and size and (height >= least or height + size > most):
            bands.append(range(start, index))
            start, height = index, 0
        height += size
    return [*bands, range(start, len(sizes))]
