"""Adding up the results of blocks, and putting them in their places."""

from collections.abc import Sequence
from math import prod

import numpy as np

from xsupcp.blocks.tiles import Box, Partial
from xsupcp.core.reads.protocol import Sums
from xsupcp.core.results import Array, Arrays


def merge(first: Partial, *others: Partial) -> Partial:
    """Add partial results. The inputs are not changed, as a scheduler may use them again."""
    merged, own = dict(first), set()
    for other in others:
        for key, value in other.items():
            if key in own:
                merged[key] += value
            elif key in merged:
                merged[key] = merged[key] + value
                own.add(key)
            else:
                merged[key] = value
    return merged


def assemble(partial: Partial, counts: Sequence[int], shape: tuple[int, ...]) -> list[Sums]:
    """The sums of each request, of `counts` samples each. Empties `partial`."""
    results = [Sums() for _ in counts]
    whole = tuple((0, size) for size in shape)
    while partial:
        (index, kind, name, place), value = partial.popitem()
        found = getattr(results[index], kind)
        if kind == "totals":
            found[name] = value
        elif kind == "samples":
            add_rows(found, name, value, slice(*place[0]), counts[index])
        elif place == whole and name not in found:
            # Solvers work in place, and results from another process can be read-only.
            found[name] = value if value.flags.writeable else value.copy()
        else:
            add_cells(found, name, value, tuple(slice(*side) for side in place), shape)
    return results


def add_rows(sums: Arrays, name: str, rows: Array, band: slice, count: int) -> None:
    """Add the rows of some samples to a sum that has a row for each of `count`."""
    if name not in sums:
        sums[name] = np.zeros((count, *rows.shape[1:]), rows.dtype)
    sums[name][band] += rows


def add_cells(sums: Arrays, name: str, cells: Array, box: Box, shape: tuple[int, ...]) -> None:
    """Add the (..., cells) of a box to a sum that has every cell of `shape`."""
    lead = cells.shape[:-1]
    if name not in sums:
        sums[name] = np.zeros((*lead, prod(shape)), cells.dtype)
    whole = sums[name].reshape(*lead, *shape)
    where = (slice(None),) * len(lead) + box
    part = whole[where]
    part += cells.reshape(part.shape)
    whole[where] = part  # It is a copy for a long table, whose box has an array of positions.
