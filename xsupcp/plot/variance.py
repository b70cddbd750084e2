"""The shares of the variance, by source and by component."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xsupcp.plot import mpl, style
from xsupcp.plot.canvas import Canvas, Panels, given_axes

_PALE = 0.35  # the opacity of the factors' part of a bar


def draw(totals: xr.DataArray, parts: xr.DataArray, ax: Panels = None) -> mpl.Figure:
    """`totals` is along the sources, and `parts` along the first two and the components."""
    width = float(np.clip(0.22 * parts.shape[1], 2.8, 11))
    canvas = Canvas.of(given_axes(ax, 1, 2), (3.6 + width, 3.3), (1, 2), width_ratios=[2.4, width])
    left = canvas.axes[0]

    fills = [style.INK, (style.INK, _PALE), "white"]
    bars = left.bar(totals["source"].values, 100 * totals.values, color=fills, edgecolor=style.INK)
    left.bar_label(bars, [_percent(x) for x in totals.values], fontsize=style.TICK_SIZE, padding=2)
    left.set(xlabel="source", ylim=(0, 108))
    if len(canvas.axes) > 1:
        _draw_components(canvas.axes[1], parts)
        labels = ["explained by covariates", "factors: not explained by covariates"]
        keys = [mpl.Patch(fc=c, label=x) for c, x in zip(fills, labels, strict=False)]
        canvas.legend(keys, panel=1, over_bars=True)
    for panel in canvas.axes:
        panel.set_ylabel("share of variance (%)")
        style.tidy(panel)
    return canvas.figure


def _draw_components(ax: mpl.Axes, parts: xr.DataArray) -> None:

    components = parts[parts.dims[1]].values
    colors = [style.component_color(c) for c in components]
    explained, free = 100 * parts.values
    ax.bar(components, explained, color=colors)
    # A part of the other sign starts from zero, so that neither hides the other.
    bottom = np.where(explained * free > 0, explained, 0)
    ax.bar(components, free, bottom=bottom, color=[(c, _PALE) for c in colors])
    ax.set(xlabel="component", xlim=(0.3, len(components) + 0.7))
    ax.set_xticks(components[:: -(-len(components) // 50)])
    ax.use_sticky_edges = False
    ax.set_ylim(bottom=None if (parts.values < 0).any() else 0)
    style.zero_line(ax)


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.01 else f"{100 * share:.1f}%"
