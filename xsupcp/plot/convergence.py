"""The likelihood over the iterations of a fit."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xsupcp.plot import mpl, style
from xsupcp.plot.canvas import Canvas, Panels, given_axes


def draw(history: xr.DataArray, converged: bool, is_penalized: bool, ax: Panels) -> mpl.Figure:
    history = history[np.isfinite(history)]
    if not history.size:
        raise ValueError("This model took no iterations, so it has no history to plot.")
    steps, values = history["iteration"].values, history.values
    gaps = values.max() - values
    count = 1 + bool((gaps > 0).any())
    canvas = Canvas.of(given_axes(ax, 1, 2), (4.5 * count, 3.3), (1, count), share="x")
    axes = canvas.axes
    marker = "o" if len(steps) <= 50 else ""
    for panel, y in zip(axes, (values, np.where(gaps > 0, gaps, np.nan)), strict=False):
        panel.plot(steps, y, color=style.INK, linewidth=1.4, marker=marker, markersize=3)
        panel.set_xlabel("iteration")
        panel.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=7)
        style.tidy(panel)
    axes[0].set_ylabel("penalized log-likelihood" if is_penalized else "log-likelihood")
    axes[0].ticklabel_format(axis="y", useOffset=False, style="plain")
    if len(axes) > 1:
        axes[1].set(yscale="log" if count > 1 else "linear", ylabel="distance below the highest")
        axes[1].tick_params(which="minor", labelsize=style.TICK_SIZE)
    title, color = ("Converged", style.INK) if converged else ("Not converged", style.ALERT)
    canvas.title(title, color=color)
    return canvas.figure
