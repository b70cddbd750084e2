"""The loadings of one mode, as curves or bars."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.plot import mpl, style
from xsupcp.plot.scales import Scale, names_in, scale_of
from xsupcp.plot.top_features import Features

_MOST_MARKERS = 25  # on a coarse grid, show where the curve was measured
_MOST_BARS = 300  # beyond this a bar is as thin as a line, and far slower to draw


@dataclass(frozen=True, eq=False)
class Profiles:
    """Each component's loading on one mode, in the order of the scale."""

    features: Features
    values: dict[int, Array]
    bounds: dict[int, Array]  # lower and upper, as (2, positions); empty without intervals
    comparison: dict[int, Array] | None = None  # another fit's loadings

    @classmethod
    def of(
        cls,
        loadings: xr.DataArray,
        ends: Sequence[xr.DataArray] = (),
        count: int | None = None,
        any_labels: bool = False,
    ) -> Profiles:
        """`ends` are the lower and upper ends of any intervals."""
        dim, component_dim = loadings.dims
        scale = scale_of(loadings, str(dim))
        labels = loadings[component_dim].values.tolist()
        values = dict(zip(labels, loadings.values[scale.order].T, strict=True))
        stacked = np.stack([end.values[scale.order].T for end in ends], axis=1) if ends else ()
        bounds = dict(zip(labels, stacked, strict=False))
        return cls(Features.of(scale, [loadings], count, any_labels=any_labels), values, bounds)

    @property
    def scale(self) -> Scale:
        return self.features.scale

    def margin(self, components: Sequence[int]) -> float:
        """The inches that names take below the panel of any one of these components."""
        return max(self.features.shown([c]).margin for c in components)

    def draw(self, ax: mpl.Axes, components: Sequence[int], inches: float) -> None:
        """Draw components together in a panel of about this width."""
        traces = [
            Trace(self.values[c], style.component_color(c), bounds=self.bounds.get(c))
            for c in components
        ]
        if self.comparison:
            traces += [Trace(self.comparison[c], style.INK, is_comparison=True) for c in components]
        draw_traces(ax, self.features.shown(components, names_in(inches) - 1), traces, inches)


@dataclass(frozen=True, eq=False)
class Trace:
    """One curve or set of bars. A comparison is dashed or hollow, so that it hides nothing."""

    values: Array
    color: str
    is_comparison: bool = False
    is_joined: bool = True  # false for points with no line, such as samples
    bounds: Array | None = None  # lower and upper, as (2, positions)

    def at(self, places: list[int]) -> Trace:
        bounds = None if self.bounds is None else self.bounds[:, places]
        return replace(self, values=self.values[places], bounds=bounds)

    def broken(self, places: Array) -> Trace:
        """With a gap before each of these places."""
        bounds = None if self.bounds is None else np.insert(self.bounds, places, np.nan, axis=1)
        return replace(self, values=np.insert(self.values, places, np.nan), bounds=bounds)


def draw_traces(
    ax: mpl.Axes, scale: Scale, traces: Sequence[Trace], inches: float, with_zero: bool = True
) -> None:
    """Draw curves, or bars over categories, in a panel of about this width.

    The traces span the whole mode, even if the scale has only its top features.
    """
    x = scale.centres
    if picked := list(scale.picked):
        _draw_others(ax, traces, picked)
        x, traces = x[:-1], [trace.at(picked) for trace in traces]
    elif len(breaks := scale.breaks):
        x, traces = np.insert(x, breaks, x[breaks]), [trace.broken(breaks) for trace in traces]
    width = 0.8 / len(traces)
    for i, trace in enumerate(traces):
        y, color, beside = trace.values, trace.color, x + (i + 0.5) * width - 0.4
        # The length of a bar would mislead on an axis without zero.
        if not trace.is_joined or (scale.names and not with_zero):
            ax.scatter(x, y, color=color, **style.points(len(x)))
        elif not scale.names:
            gaps = np.isnan(np.r_[np.nan, y, np.nan])
            # A value between two gaps has no line to show it.
            marked = (gaps[:-2] & gaps[2:]) | (len(x) <= _MOST_MARKERS and not trace.is_comparison)
            (line,) = ax.plot(x, y, color=color, linewidth=1.4, markersize=2.5)
            if marked.any():
                line.set(marker="o", markevery=marked.tolist())
            if trace.is_comparison:
                line.set(linestyle=(0, (3, 2)), linewidth=1)
        elif len(x) > _MOST_BARS:
            ax.vlines(beside, 0, y, color=color, linewidth=0.6)
        elif trace.is_comparison:
            ax.bar(beside, y, width, fill=False, edgecolor=color, linewidth=0.7)
        else:
            ax.bar(beside, y, width, color=color)
        if trace.bounds is not None and scale.names:
            thickness = float(np.clip(0.3 * 72 * inches * width / len(x), 0.2, 0.9))
            ax.vlines(beside, *trace.bounds, color=style.INK, linewidth=thickness, zorder=3)
        elif trace.bounds is not None:
            ax.fill_between(x, *trace.bounds, color=color, alpha=0.25, linewidth=0)
    if with_zero:
        style.zero_line(ax)
    style.tidy(ax)
    ax.set_xlim(*scale.edges[[0, -1]])
    scale.mark(ax.xaxis, inches)


def _draw_others(ax: mpl.Axes, traces: Sequence[Trace], places: list[int]) -> None:
    """The features without a name, as a strip of dots that shows if the named ones stand out."""
    for i, trace in enumerate(traces):
        y = np.delete(trace.values, places)
        across = (i + np.random.default_rng(0).uniform(0.1, 0.9, len(y))) / len(traces)
        x = len(places) + 0.8 * across - 0.4
        ax.scatter(x, y, s=2, color=trace.color, alpha=0.5, linewidths=0, rasterized=True)
