"""Kruskal's rank: the largest k such that every k columns are linearly independent."""

from itertools import combinations
from math import comb

import numpy as np

from xsupcp.core.results import Array

# Unit columns whose least singular value is below this are dependent.
TOLERANCE = 1e-8
# The k-rank is NP-hard, so subsets of one size are searched only if there are at most this many.
_MOST_SUBSETS = 20_000
# Their SVDs must also take at most about this many operations.
_MOST_WORK = 2e8
# Subsets in one call to the SVD. The search stops at the first batch with a dependent one.
_BATCH = 256


def k_rank_bounds(matrix: Array) -> tuple[int, int]:
    """A lower and an upper bound, equal where that is cheap. The columns' scales do not matter."""
    peaks = np.abs(matrix).max(axis=0, initial=0)
    if not peaks.size or not peaks.all():
        return 0, 0
    columns = matrix / peaks
    # The triangle keeps every angle, in no more rows than columns.
    columns = np.asarray(np.linalg.qr(columns / np.linalg.norm(columns, axis=0), mode="r"))
    upper = int((np.linalg.svd(columns, compute_uv=False) > TOLERANCE).sum())
    lower = min(_coherence_bound(columns), upper)
    # The rank is the usual answer, so it is tried first.
    if lower < upper and _is_cheap(columns, upper):
        if _all_independent(columns, upper):
            return upper, upper
        upper -= 1
    while lower < upper and _is_cheap(columns, lower + 1):
        if not _all_independent(columns, lower + 1):
            return lower, lower
        lower += 1
    return lower, upper


def _coherence_bound(columns: Array) -> int:
    """By Gershgorin, k columns are independent if no column's k - 1 largest cosines reach 1."""
    cosines = np.abs(columns.T @ columns)
    np.fill_diagonal(cosines, 0)
    largest_first = np.sort(cosines, axis=1)[:, :0:-1]
    return 1 + int((largest_first.cumsum(axis=1).max(axis=0) < 1 - TOLERANCE).sum())


def _is_cheap(columns: Array, size: int) -> bool:
    count = comb(columns.shape[1], size)
    return count == 1 or (count <= _MOST_SUBSETS and count * len(columns) * size**2 <= _MOST_WORK)


def _all_independent(columns: Array, size: int) -> bool:
    subsets = np.array(list(combinations(range(columns.shape[1]), size)))
    return all(
        np.linalg.svd(columns.T[subsets[i : i + _BATCH]], compute_uv=False).min() > TOLERANCE
        for i in range(0, len(subsets), _BATCH)
    )
