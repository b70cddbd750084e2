"""Cubic splines along a mode whose positions lie on a line."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xsupcp.core.results import Array

# This bounds the size of the equations. The penalty, not the basis, decides how smooth a curve is.
MOST_FUNCTIONS = 30
# As a share of the range. The roughness grows as 1/spacing³, so closer knots would lose its digits.
LEAST_SPACING = 1e-4


@dataclass(frozen=True, eq=False)
class Splines:
    """B-splines at the positions of a mode."""

    basis: Array  # (positions, functions)
    roughness: Array  # ∫f″², with the whole range as the unit of length

    @classmethod
    def on(cls, axis: Array, visited: Array, count: int = MOST_FUNCTIONS) -> "Splines":
        """For at least four positions, with more knots where the `visited` ones are dense.

        The knots are positions, but never the second or the last but one. So `interpolate` gives
        back the very curve from its values.
        """
        from scipy.interpolate import BSpline

        x = (axis - axis.min()) / np.ptp(axis)
        inner = np.sort(x)[2:-2]
        if len(inner) > count - 4:
            shares = (inner + np.searchsorted(np.sort(x[visited]), inner) / len(visited)) / 2
            aims = np.linspace(0, 1, count - 2)[1:-1]
            inner = np.unique(inner[np.abs(shares[:, None] - aims).argmin(axis=0)])
        inner = inner[(np.diff(inner, prepend=0) > LEAST_SPACING) & (inner < 1 - LEAST_SPACING)]
        edges = np.r_[0, inner, 1]
        splines = BSpline(np.r_[0, 0, 0, edges, 1, 1, 1], np.eye(len(inner) + 4), 3)
        # Two Gauss points are exact for the square of a line.
        widths = np.diff(edges)
        nodes = edges[:-1] + widths * (0.5 + np.array([[-1], [1]]) / np.sqrt(12))
        bends = splines(nodes.ravel(), 2) * np.sqrt(np.tile(widths, 2) / 2)[:, None]
        return cls(splines(x), bends.T @ bends)

    @property
    def size(self) -> int:
        return len(self.roughness)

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


def interpolate(axis: Array, values: Array, new: Array, is_cubic: bool = True) -> Array:
    """(positions, curves) values at new places. Beyond the ends, cubic curves go straight on.

    A curve with NaN in it is joined by lines, so that only the neighbourhood of a gap is unknown.
    """
    from scipy.interpolate import make_interp_spline

    order = np.argsort(axis)
    order = order[~np.isnan(values[order]).all(axis=1) | (not values.shape[1])]
    axis, values = axis[order], values[order]
    if len(axis) < 2:
        return np.repeat(values, len(new), axis=0)
    inside = new.clip(axis[0], axis[-1])
    left = np.searchsorted(axis, inside, side="right").clip(1, len(axis) - 1) - 1
    share = ((inside - axis[left]) / np.diff(axis)[left])[:, None]
    before, after = values[left], values[left + 1]
    found = np.where(share < 1, before * (1 - share), 0) + np.where(share > 0, after * share, 0)
    if is_cubic and (whole := ~np.isnan(values).any(axis=0)).any():
        curves = make_interp_spline(axis, values[:, whole], min(3, len(axis) - 1))
        found[:, whole] = curves(inside) + curves(inside, 1) * (new - inside)[:, None]
    return found
