"""Adding up the results of blocks, and putting them in their places."""

from collections.abc import Sequence
from math import prod

import numpy as np

from xsupcp.blocks.tiles import Partial
from xsupcp.core.reads.protocol import Sums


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
            assert isinstance(place, int)
            if name not in found:
                found[name] = np.zeros((counts[index], *value.shape[1:]), value.dtype)
            found[name][place : place + len(value)] += value
        elif place == whole and name not in found:
            # Solvers work in place, and results from another process can be read-only.
            found[name] = value if value.flags.writeable else value.copy()
        else:
            assert isinstance(place, tuple)
            lead = value.shape[:-1]
            if name not in found:
                found[name] = np.zeros((*lead, prod(shape)), value.dtype)
            part = found[name].reshape(*lead, *shape)[(..., *(slice(*side) for side in place))]
            part += value.reshape(part.shape)
    return results
