"""The loadings of one mode, as curves or bars."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.plot import style
from xsupcp.plot.scales import Scale, scale_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKERS = 25  # on a coarse grid, show where the curve was measured
_MOST_BARS = 300  # beyond this a bar is as thin as a line, and far slower to draw


@dataclass(frozen=True, eq=False)
class Profiles:
    """Each component's loading on one mode, in the order of the scale."""

    scale: Scale
    values: dict[int, Array]
    rivals: dict[int, Array] | None = None  # another fit's, to compare
    ends: dict[int, Array] | None = None  # of intervals: (2, positions)

    @classmethod
    def of(cls, loadings: xr.DataArray, intervals: xr.Dataset | None = None) -> Profiles:
        dim, component_dim = loadings.dims
        scale = scale_of(loadings, str(dim))
        labels = loadings[component_dim].values.tolist()
        values = dict(zip(labels, loadings.values[scale.order].T, strict=True))
        if intervals is None:
            return cls(scale, values)
        ends = np.stack([intervals[end].values[scale.order].T for end in ("lower", "upper")], 1)
        return cls(scale, values, ends=dict(zip(labels, ends, strict=True)))

    def draw(self, ax: Axes, components: Sequence[int], inches: float) -> None:
        """Draw components together in a panel of about this width."""
        ends = self.ends or {}
        series = [
            Series(self.values[c], style.component_color(c), ends=ends.get(c)) for c in components
        ]
        if self.rivals:
            series += [Series(self.rivals[c], style.INK, is_rival=True) for c in components]
        draw_series(ax, self.scale, series, inches)


@dataclass(frozen=True, eq=False)
class Series:
    """Values in the order of a scale. A rival is dashed or hollow, so that it hides nothing."""

    values: Array
    color: str
    is_rival: bool = False
    is_joined: bool = True  # false for samples, which have nothing between them
    ends: Array | None = None  # of its intervals


def draw_series(
    ax: Axes, scale: Scale, series: Sequence[Series], inches: float, *, with_zero: bool = True
) -> None:
    """Draw curves, or bars over categories, in a panel of about this width."""
    x, width = scale.centres, 0.8 / len(series)
    for i, one in enumerate(series):
        y, color, beside = one.values, one.color, x + (i + 0.5) * width - 0.4
        # The length of a bar would mislead on an axis without zero.
        if not one.is_joined or (scale.names and not with_zero):
            size = style.marker_size(len(x))
            ax.scatter(
                x, y, s=size, color=color, linewidths=0, rasterized=len(x) > style.MOST_DRAWN
            )
        elif not scale.names:
            gaps = np.isnan(np.r_[np.nan, y, np.nan])
            # A value between two gaps has no line to show it.
            marked = (gaps[:-2] & gaps[2:]) | (len(x) <= _MOST_MARKERS and not one.is_rival)
            (line,) = ax.plot(x, y, color=color, linewidth=1.4, markersize=2.5)
            if marked.any():
                line.set(marker="o", markevery=marked.tolist())
            if one.is_rival:
                line.set(linestyle=(0, (3, 2)), linewidth=1)
        elif len(x) > _MOST_BARS:
            ax.vlines(beside, 0, y, color=color, linewidth=0.6)
        elif one.is_rival:
            ax.bar(beside, y, width, fill=False, edgecolor=color, linewidth=0.7)
        else:
            ax.bar(beside, y, width, color=color)
        if one.ends is not None and scale.names:
            thickness = float(np.clip(0.3 * 72 * inches * width / len(x), 0.2, 0.9))
            ax.vlines(beside, *one.ends, color=style.INK, linewidth=thickness, zorder=3)
        elif one.ends is not None:
            ax.fill_between(x, *one.ends, color=color, alpha=0.25, linewidth=0)
    if with_zero:
        style.zero_line(ax)
    style.tidy(ax)
    ax.set_xlim(*scale.edges[[0, -1]])
    scale.mark(ax.xaxis, inches)
