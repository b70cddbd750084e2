"""The likelihood over the iterations of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xsupcp.plot import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(history: xr.DataArray, converged: bool, is_penalized: bool) -> Figure:
    history = history[np.isfinite(history)]
    if not history.size:
        raise ValueError("This model took no iterations, so it has no history to plot.")
    steps, values = history["iteration"].values, history.values
    gaps = values.max() - values
    has_gaps = bool((gaps > 0).any())
    figure = style.new_figure(4.5 * (1 + has_gaps), 3.3)
    axes = figure.subplots(1, 1 + has_gaps, squeeze=False, sharex=True)[0]
    marker = "o" if len(steps) <= 50 else ""
    for ax, y in zip(axes, (values, np.where(gaps > 0, gaps, np.nan)), strict=False):
        ax.plot(steps, y, color=style.INK, linewidth=1.4, marker=marker, markersize=3)
        ax.set_xlabel("iteration")
        ax.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=7)
        style.tidy(ax)
    axes[0].set_ylabel("penalized log-likelihood" if is_penalized else "log-likelihood")
    axes[0].ticklabel_format(axis="y", useOffset=False, style="plain")
    if has_gaps:
        axes[1].set(yscale="log", ylabel="distance below the highest")
        axes[1].tick_params(which="minor", labelsize=style.TICK_SIZE)
    figure.suptitle(
        "Converged" if converged else "Not converged",
        fontsize=style.TITLE_SIZE,
        color=style.INK if converged else style.ALERT,
    )
    return figure
