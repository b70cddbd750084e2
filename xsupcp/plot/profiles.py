"""The loadings of one mode, as curves or bars."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.plot import style
from xsupcp.plot.scales import Scale, names_in, scale_of
from xsupcp.plot.top import Picks, Top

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
    top: Top | None = None  # if only the largest are to be drawn

    @classmethod
    def of(
        cls,
        loadings: xr.DataArray,
        intervals: xr.Dataset | None = None,
        count: int | None = None,
        any_labels: bool = False,
    ) -> Profiles:
        dim, component_dim = loadings.dims
        scale = scale_of(loadings, str(dim))
        labels = loadings[component_dim].values.tolist()
        values = dict(zip(labels, loadings.values[scale.order].T, strict=True))
        top = Top.of(scale, [loadings], count, any_labels=any_labels)
        if intervals is None:
            return cls(scale, values, top=top)
        ends = np.stack([intervals[end].values[scale.order].T for end in ("lower", "upper")], 1)
        return cls(scale, values, ends=dict(zip(labels, ends, strict=True)), top=top)

    def shown(self, components: Sequence[int]) -> Scale:
        """The axis of a panel of these components, given all the room that it wants."""
        return shown_scale(self.scale, self.top.pick(components) if self.top else None)

    def margin(self, components: Sequence[int]) -> float:
        """The inches that names take below the panel of any one of these components."""
        return max(self.shown([c]).margin for c in components)

    def draw(self, ax: Axes, components: Sequence[int], inches: float) -> None:
        """Draw components together in a panel of about this width."""
        ends = self.ends or {}
        series = [
            Series(self.values[c], style.component_color(c), ends=ends.get(c)) for c in components
        ]
        if self.rivals:
            series += [Series(self.rivals[c], style.INK, is_rival=True) for c in components]
        picks = self.top.pick(components, names_in(inches) - 1) if self.top else None
        draw_series(ax, self.scale, series, inches, picks=picks)


@dataclass(frozen=True, eq=False)
class Series:
    """Values in the order of a scale. A rival is dashed or hollow, so that it hides nothing."""

    values: Array
    color: str
    is_rival: bool = False
    is_joined: bool = True  # false for samples, which have nothing between them
    ends: Array | None = None  # of its intervals

    def at(self, places: list[int]) -> Series:
        ends = None if self.ends is None else self.ends[:, places]
        return replace(self, values=self.values[places], ends=ends)


def shown_scale(scale: Scale, picks: Picks | None) -> Scale:
    return picks.scale(scale, with_others=True) if picks else scale


def draw_series(
    ax: Axes,
    scale: Scale,
    series: Sequence[Series],
    inches: float,
    *,
    with_zero: bool = True,
    picks: Picks | None = None,
) -> None:
    """Draw curves, or bars over categories, in a panel of about this width."""
    scale, x = shown_scale(scale, picks), scale.centres
    if picks:
        _draw_others(ax, series, picks.places)
        x, series = scale.centres[:-1], [one.at(picks.places) for one in series]
    width = 0.8 / len(series)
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


def _draw_others(ax: Axes, series: Sequence[Series], places: list[int]) -> None:
    """The features without a name, as a strip of dots that shows if the named ones stand out."""
    for i, one in enumerate(series):
        y = np.delete(one.values, places)
        across = (i + np.random.default_rng(0).uniform(0.1, 0.9, len(y))) / len(series)
        x = len(places) + 0.8 * across - 0.4
        ax.scatter(x, y, s=2, color=one.color, alpha=0.5, linewidths=0, rasterized=True)
