"""Cubic splines along a mode whose positions lie on a line."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xsupcp.core.results import Array

# This bounds the size of the equations. The penalty, not the basis, decides how smooth a curve is.
MOST_FUNCTIONS = 30
# Loadings that soar are fitted again with this many functions: the last are a line and a constant.
FEWER_FUNCTIONS = (8, 4, 2, 1)
# As a share of the range. The roughness grows as 1/spacing³, so closer knots would lose its digits.
LEAST_SPACING = 1e-4
# Visits are near a position if they are within this share of the range of the central 90% of all.
NEAR = 0.1
# A position is thin if fewer samples than this are near it, and under this share of the usual.
FEW_NEAR, THIN_SHARE = 10, 0.25
# A gap is wide if it exceeds this many median gaps, and this share of the interquartile range.
WIDE_GAPS, WIDE_SHARE = 4, 0.1


@dataclass(frozen=True, eq=False)
class Splines:
    """B-splines at the positions of a mode.

    A few visits cannot tell a large loading from a large score, so thin positions have no splines
    of their own. Curves cross them in straight lines, and stay level beyond the last that is not
    thin. There the mean has one more function, which lets it follow a trend.
    """

    basis: Array  # (positions, functions)
    roughness: Array  # ∫f″², with the range that the splines span as the unit of length
    centres: Array  # of the functions: the coefficients of the line from 0 to 1
    ties: Array  # (functions, free), non-negative: a loading's coefficients from its free ones

    @classmethod
    def on(
        cls, axis: Array, visited: Array, samples: Array | None = None, count: int = MOST_FUNCTIONS
    ) -> "Splines":
        """For at least four positions, with more knots where the `visited` ones are dense.

        `samples` says whose each visit is, and by default all differ. The knots are positions, but
        never the second or the last but one. So `interpolate` gives back the very curve.
        """
        from scipy.interpolate import BSpline

        times = axis[visited]
        near = NEAR * (np.ptp(np.quantile(times, [0.05, 0.95])) or np.ptp(axis))
        anchors = _anchors(axis, times, np.arange(len(times)) if samples is None else samples, near)
        x, times, near, anchors = (
            each / np.ptp(anchors)
            for each in (axis - anchors[0], times - anchors[0], near, anchors - anchors[0])
        )
        edges = np.r_[0, _inner_knots(anchors, times, count - 4), 1]
        splines = BSpline(np.r_[0, 0, 0, edges, 1, 1, 1], np.eye(len(edges) + 2), 3)
        # Two Gauss points are exact for the square of a line.
        widths = np.diff(edges)
        nodes = edges[:-1] + widths * (0.5 + np.array([[-1], [1]]) / np.sqrt(12))
        bends = splines(nodes.ravel(), 2) * np.sqrt(np.tile(widths, 2) / 2)[:, None]

        basis, (left, share) = splines(x.clip(0, 1)), _between(anchors, x)
        thin = np.diff(anchors)[left] > near
        before, after = (splines(anchors[left[thin] + side]) for side in range(2))
        basis[thin] = before * (1 - share[thin]) + after * share[thin]
        early, late = _ramp(-x, -times, near), _ramp(x - 1, times - 1, near)
        basis = np.column_stack([early, basis * (1 - early - late)[:, None], late])
        ends = int(early.any()), int(late.any())
        return cls(
            basis[:, 1 - ends[0] : basis.shape[1] - 1 + ends[1]].copy(),
            np.pad(bends.T @ bends, ends),
            np.pad(np.convolve(splines.t[1:-1], np.ones(3) / 3, "valid"), ends, "edge"),
            np.pad(np.eye(bends.shape[1]), (ends, (0, 0)), "edge"),
        )

    @property
    def size(self) -> int:
        return len(self.roughness)

    @cached_property
    def steps(self) -> Array:
        """Gives the summed squares of the differences between neighbouring coefficients."""
        differences = np.diff(np.eye(self.size), axis=0)
        return differences.T @ differences

    @cached_property
    def untied(self) -> Array:
        """Takes a loading's coefficients back to its free ones."""
        return np.linalg.pinv(self.ties)

    def ever_stiffer(self) -> Iterator["Splines"]:
        """These splines, and then the same with fewer and fewer free coefficients for loadings."""
        from scipy.interpolate import BSpline

        yield self
        for count in (each for each in FEWER_FUNCTIONS if each < self.ties.shape[1]):
            degree = min(count - 1, 3)
            edges = np.quantile(np.unique(self.centres), np.linspace(0, 1, count - degree + 1))
            coarse = BSpline(np.pad(edges, degree, "edge"), np.eye(count), degree)
            yield replace(self, ties=coarse(self.centres).clip(0))

    def stiffest_for(self, values: Array) -> "Splines":
        """The last of `ever_stiffer` that can give these loadings, or else the first."""
        found = self
        for each in self.ever_stiffer():
            miss = values - each.basis @ each.loading_coefficients(values)
            found = each if np.linalg.norm(miss) < 1e-9 * np.linalg.norm(values) else found
        return found

    def nonnegative(self, curves: Array) -> Array:
        """Rows of loadings' coefficients, with the free ones cut off at zero."""
        return (curves @ self.untied.T).clip(0) @ self.ties.T

    def loading_coefficients(self, values: Array) -> Array:
        """The `coefficients` of loadings, which keep to the ties."""
        return self.ties @ np.linalg.lstsq(self.basis @ self.ties, values, rcond=1e-10)[0]

    def coefficients(self, values: Array) -> Array:
        """The least-squares coefficients for values of shape (positions, curves)."""
        return np.linalg.lstsq(self.basis, values, rcond=1e-10)[0]

    def pairs(self, positions: Array) -> Any:
        """The products of each two functions at some positions, as sparse rows."""
        from scipy.sparse import csr_array

        rows = self.basis[positions]
        columns = np.minimum((rows > 0).argmax(axis=1), self.size - 4)[:, None] + np.arange(4)
        values = np.take_along_axis(rows, columns, axis=1)
        products = (values[:, :, None] * values[:, None]).ravel()
        places = (columns[:, :, None] * self.size + columns[:, None]).ravel()
        starts = np.arange(0, len(products) + 1, 16)
        return csr_array((products, places, starts), (len(rows), self.size**2))


def _anchors(axis: Array, times: Array, samples: Array, near: float) -> Array:
    """The sorted times of visits that are not thin, or the whole axis if there are not two."""
    order = np.lexsort((times, samples))
    starts, ends = times[order] - near, times[order] + near
    # Each sample counts once, so its stretches must not overlap.
    is_same = samples[order][1:] == samples[order][:-1]
    starts[1:] = np.where(is_same, np.maximum(starts[1:], ends[:-1]), starts[1:])
    counts = np.sort(starts).searchsorted(times) - np.sort(ends).searchsorted(times)
    found = np.unique(times[counts >= min(FEW_NEAR, THIN_SHARE * np.median(counts))])
    return found if len(found) > 1 else np.sort(axis)


def _inner_knots(anchors: Array, times: Array, most: int) -> Array:
    """Halfway between evenly spaced and holding equally many visits."""
    inner = anchors[2:-2]
    if len(inner) > most:
        shares = (inner + np.searchsorted(np.sort(times), inner) / len(times)) / 2
        aims = np.linspace(0, 1, most + 2)[1:-1]
        inner = np.unique(inner[np.abs(shares[:, None] - aims).argmin(axis=0)])
    return inner[(np.diff(inner, prepend=0) > LEAST_SPACING) & (inner < 1 - LEAST_SPACING)]


def _ramp(x: Array, times: Array, near: float) -> Array:
    """Rises from zero to at most one over the positive times. A gap counts as `near` at most."""
    places = np.unique(np.r_[0, times[times > 0]])
    heights = np.cumsum(np.diff(places, prepend=0).clip(max=near))
    return np.asarray(np.interp(x, places, heights / max(heights[-1], near)))


def _between(axis: Array, new: Array) -> tuple[Array, Array]:
    """The gap of a sorted axis that each place is in or nearest, and a column of how far along."""
    inside = new.clip(axis[0], axis[-1])
    left = np.searchsorted(axis, inside, side="right").clip(1, len(axis) - 1) - 1
    return left, ((inside - axis[left]) / np.diff(axis)[left])[:, None]


def interpolate(axis: Array, values: Array, new: Array, is_cubic: bool = True) -> Array:
    """(positions, curves) values at new places. Beyond the ends, cubic curves go straight on.

    A curve with NaN in it is joined by lines, so that only the neighbourhood of a gap is unknown.
    So is any curve across a wide gap, where a cubic would carry the slope at its edge far out.
    """
    from scipy.interpolate import make_interp_spline

    order = np.argsort(axis)
    order = order[~np.isnan(values[order]).all(axis=1) | (not values.shape[1])]
    axis, values = axis[order], values[order]
    if len(axis) < 2:
        return np.repeat(values, len(new), axis=0)
    inside = new.clip(axis[0], axis[-1])
    gaps = np.diff(axis)
    left, share = _between(axis, new)
    before, after = values[left], values[left + 1]
    found = np.where(share < 1, before * (1 - share), 0) + np.where(share > 0, after * share, 0)
    if is_cubic and (whole := ~np.isnan(values).any(axis=0)).any():
        curves = make_interp_spline(axis, values[:, whole], min(3, len(axis) - 1))
        spread = np.ptp(np.quantile(axis, [0.25, 0.75]))
        is_wide = gaps[left, None] > max(WIDE_GAPS * np.median(gaps), WIDE_SHARE * spread)
        slopes = np.where(is_wide, (after - before)[:, whole] / gaps[left, None], curves(inside, 1))
        found[:, whole] = np.where(is_wide, found[:, whole], curves(inside))
        found[:, whole] += slopes * (new - inside)[:, None]
    return found
