"""Patterns of missing cells that leave the parameters arbitrary, or fit the data exactly."""

from itertools import combinations

import numpy as np

from xsupcp.alerts import listing
from xsupcp.core.reads.coverage import Coverage
from xsupcp.core.results import Array
from xsupcp.labels.layout import Layout

# Warn if this share of the values is fitted exactly, each by a mean or a loading of its own. The
# noise variance is then too small.
EXACT_SHARE = 0.25


def gap_warning(coverage: Coverage, layout: Layout, center: bool) -> str:
    """A warning of what is wrong with the pattern, with the remedy, or "" if it is sound."""
    counts, n, share_seen = coverage.counts, float(layout.n_samples), {}
    for mode, seen in sorted(coverage.positions.items()):
        n = layout.n_samples * seen.any(axis=1).mean()  # Empty samples do not count.
        seen = seen[np.ix_(seen.any(axis=1), seen.any(axis=0))]
        if len(seen) < 2:
            continue
        name, per_position = layout.modes[mode], seen.sum(axis=0)
        if not seen.all():
            share_seen[name] = seen.mean()
        if len(seen) > 3 and (alone := np.sum(per_position == 1) / seen.sum()) > EXACT_SHARE:
            return (
                f"Along {name!r}, {alone:.0%} of what was observed is at a position that only one "
                "sample has. The model fits such values almost exactly, so the noise variance is "
                f"too small and the effects are wrong. {_remedy(name)}"
            )
        if (n_groups := _n_groups(seen)) > 1:
            return (
                f"The samples fall into {n_groups} groups that share no position along {name!r}, "
                f"so their scores are not on one scale. {_remedy(name)}"
            )
    spent = np.count_nonzero(counts) / max(counts.sum(), 1)
    # The mean of n complete samples takes 1/n of the values, so warn only above twice that.
    if center and spent > max(EXACT_SHARE, 2 / max(n, 1)):
        sparsest = min(share_seen, key=share_seen.__getitem__, default=None)
        remedy = "Coarsen the modes." if sparsest is None else _remedy(sparsest)
        return (
            f"A cell is observed in {1 / spent:.1f} samples on average, so its mean fits them "
            f"almost exactly, and the noise variance is too small. {remedy} Or pass center=False."
        )
    if counts.ndim > 1 and not counts.all() and (n_groups := _n_blocks(counts > 0)) > 1:
        return (
            f"The observed cells fall into {n_groups} blocks that share no position along "
            f"{listing(layout.modes)}, so the loadings of different blocks are not on one scale. "
            "Fit each block by itself."
        )
    return ""


def _remedy(mode: object) -> str:
    return (
        f"Bring the samples to one grid along {mode!r} before joining them: round the labels, "
        "interpolate each with interp, or average with groupby_bins. Or if they lie on curves, as "
        f"visits do, pass smooth={mode!r}."
    )


def _n_groups(links: Array) -> int:
    """The connected parts of the graph that links rows to columns, among those with links."""
    # On the booleans themselves: as a sparse graph, a large image's mask would take gigabytes.
    rows_left, columns_left, count = np.asarray(links.any(axis=1)), np.ones(links.shape[1], bool), 0
    while rows_left.any():
        rows, count = np.flatnonzero(rows_left)[:1], count + 1
        while len(rows):
            rows_left[rows] = False
            columns = np.flatnonzero(links[rows].any(axis=0) & columns_left)
            columns_left[columns] = False
            rows = np.flatnonzero(links[:, columns].any(axis=1) & rows_left)
    return count


def _n_blocks(seen: Array) -> int:
    """Two modes whose positions are not tied together can trade scale, block by block."""
    axes = set(range(seen.ndim))
    pairs = combinations(range(seen.ndim), 2)
    return max(_n_groups(np.asarray(seen.any(axis=tuple(axes - set(pair))))) for pair in pairs)
