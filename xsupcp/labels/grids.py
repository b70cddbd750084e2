"""Find the labels of one grid on another, allowing for rounding."""

from typing import Any

import numpy as np
import pandas as pd

from xsupcp.core.results import Array

# Numbers are the same label if they differ by less than this share of the grid's local step.
_ROUNDING = 1e-3
# If one number is the other cast to float32, allow this share, which a fine grid may need.
_FLOAT32_ROUNDING = 0.25


def locate(labels: pd.Index, grid: pd.Index) -> Array:
    """Each label's position on a grid of unique labels, or -1. No position is returned twice."""
    if labels.equals(grid):
        return np.arange(len(grid))
    if isinstance(labels, pd.MultiIndex) and isinstance(grid, pd.MultiIndex):
        return _locate_levels(labels, grid)
    kinds = {labels.dtype.kind, grid.dtype.kind}
    if "f" in kinds and kinds <= set("iuf"):
        ours, theirs = (index.to_numpy(float, na_value=np.nan) for index in (grid, labels))
        return _locate_numbers(theirs, ours)
    if labels.dtype != grid.dtype and kinds not in ({"M"}, {"m"}):
        # As objects, or pandas would parse text as dates, and match a number to an interval.
        labels, grid = _as_objects(labels), _as_objects(grid)
    try:
        return grid.get_indexer(labels)
    except TypeError:  # dates of different calendars
        return np.full(len(labels), -1)


def _as_objects(index: pd.Index) -> pd.Index:
    return pd.Index(list(index), dtype=np.dtype(object), tupleize_cols=False)


def _locate_levels(labels: Any, grid: Any) -> Array:
    """`locate` for two MultiIndexes, level by level, so that each level allows for rounding."""
    if set(labels.names) != set(grid.names):
        return np.full(len(labels), -1)
    ours, theirs = [], []
    for name in grid.names:
        codes, level = grid.get_level_values(name).factorize(use_na_sentinel=False)
        their_codes, their_level = labels.get_level_values(name).factorize(use_na_sentinel=False)
        ours.append(codes)
        theirs.append(locate(their_level, level)[their_codes])
    return pd.MultiIndex.from_arrays(ours).get_indexer(pd.MultiIndex.from_arrays(theirs))


def _locate_numbers(labels: Array, grid: Array) -> Array:
    """Match exactly where possible, and else to the nearest free point that is within rounding."""
    positions = pd.Index(grid).get_indexer(pd.Index(labels))
    order = np.argsort(grid)
    order = order[np.isfinite(grid[order])]
    if not len(order):
        return positions
    points = grid[order]
    gaps = np.diff(points)
    # A lone point has no step, so its own size sets the scale.
    steps = (
        np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf])
        if len(gaps)
        else _ROUNDING * np.abs(points)
    )
    nearest = np.searchsorted(points[:-1] + gaps / 2, labels)
    near, step = points[nearest], steps[nearest]
    with np.errstate(over="ignore"):
        is_cast = (near.astype(np.float32) == labels) | (labels.astype(np.float32) == near)
        is_cast &= np.spacing(np.abs(near).astype(np.float32)) <= step  # float32 resolves the grid
    close = np.abs(labels - near) <= step * np.where(is_cast, _FLOAT32_ROUNDING, _ROUNDING)
    rounded = np.where(close & ~np.isin(order[nearest], positions), order[nearest], -1)
    positions = np.where(positions >= 0, positions, rounded)
    return np.where(pd.Index(positions).duplicated(), -1, positions)
