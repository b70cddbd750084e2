"""Where a model fits badly: which samples, and which parts of each mode."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.labels.samples import label_at
from xsupcp.plot import style
from xsupcp.plot.profiles import Series, draw_series
from xsupcp.plot.scales import axis_title, scale_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED = 12
_WIDEST_LINEAR = 20  # past this ratio to the median, the largest residual would flatten the rest
_GREY = "#666666"
_SIDES = [(1, 1), (-1, 1), (1, -1), (-1, -1)]


def outliers(table: xr.Dataset) -> Figure:
    """Residual against leverage, with their limits."""
    x, y, flagged = (table[name].values.ravel() for name in ("leverage", "residual", "outlier"))
    x_limit, y_limit = table.attrs["leverage_limit"], table.attrs["residual_limit"]
    figure = style.new_figure(5.6, 4.2)
    ax = figure.subplots()
    for chosen, color, marker, label in (
        (~flagged, style.INK, "o", "within the limits"),
        (flagged, style.ALERT, "D", "outlier"),
    ):
        ax.scatter(
            x[chosen],
            y[chosen],
            s=style.marker_size(len(x))
            if color == style.INK
            else max(style.marker_size(len(x)), 12),
            color=color,
            marker=marker,
            linewidths=0,
            alpha=0.8,
            rasterized=len(x) > style.MOST_DRAWN,
            label=f"{label} ({(chosen & np.isfinite(x + y)).sum():,})",
        )
    dashes: dict[str, Any] = {"color": style.GUIDE, "linestyle": "--", "linewidth": 1, "zorder": 0}
    ax.axhline(y_limit, label="limits", **dashes)
    if np.isfinite(x_limit):
        ax.axvline(x_limit, **dashes)
    seen = np.r_[y[np.isfinite(y)], y_limit]
    if seen.min() > 0 and seen.max() > _WIDEST_LINEAR * np.median(seen):
        ax.set_yscale("log")
    ax.margins(0.08)
    ax.set(xlabel="leverage", ylabel="sum of squared residuals")
    ax.tick_params(which="minor", labelsize=style.TICK_SIZE)
    style.tidy(ax)
    style.top_legend(figure, ax.get_legend_handles_labels()[0])

    excess = np.nan_to_num(np.fmax(x / (x_limit or 1), y / (y_limit or 1)))
    named = np.flatnonzero((flagged | (len(x) <= _MOST_NAMED)) & np.isfinite(x + y))
    named = named[np.argsort(-excess[named])][:_MOST_NAMED]
    flags = table["outlier"]
    names = [
        ", ".join(map(label_at, [flags] * flags.ndim, flags.dims, np.unravel_index(i, flags.shape)))
        for i in (named if flags.ndim else ())
    ]
    _name_points(figure, ax, np.c_[x, y][named], names)
    return figure


def residuals(
    means: Sequence[xr.DataArray], cell_dims: Sequence[str], units: str, noise_variance: float
) -> Figure:
    """The root of each dimension's mean squares, beside the level that the model takes as noise."""
    scales = [scale_of(mean, str(mean.dims[0])) for mean in means]
    columns = len(scales) if len(scales) <= 3 else math.ceil(math.sqrt(len(scales)))
    rows = math.ceil(len(scales) / columns)
    width = float(np.clip(max(scale.room_needed for scale in scales) + 0.25, 3.2, 6))
    height = 2.4 + max(scale.margin for scale in scales) + style.LABELS
    figure = style.new_figure(columns * (width + style.LABELS), rows * height + 0.3)
    for i, (scale, mean) in enumerate(zip(scales, means, strict=True)):
        squares = mean.values
        ax = figure.add_subplot(rows, columns, i + 1)
        series = Series(np.sqrt(squares[scale.order]), _GREY, is_joined=scale.dim in cell_dims)
        draw_series(ax, scale, [series], width - 0.2)
        noise = ax.axhline(math.sqrt(noise_variance), color=style.ALERT, linestyle="--", lw=1)
        ax.set_ylim(0, 1.08 * math.sqrt(np.nanmax(np.r_[squares, noise_variance])) or 1)
        ax.set_ylabel(axis_title("RMS residual", units, 2))
    noise.set_label("the model's noise, σ")
    style.top_legend(figure, [noise])
    return figure


def _name_points(figure: Figure, ax: Axes, points: Array, names: Sequence[str]) -> None:
    """Put each name on a side of its point where it covers no other, or else leave it out."""
    from matplotlib.transforms import Bbox

    figure.draw_without_rendering()
    reach = 2 * figure.dpi / 72
    taken = [Bbox([p - reach, p + reach]) for p in ax.transData.transform(points)]
    taken += [line.get_window_extent().padded(1) for line in ax.lines]
    for point, name in zip(points, names, strict=False):
        for right, up in _SIDES:
            text = ax.annotate(
                style.plain_text(name, 24),
                point,
                (4 * right, 3 * up),
                textcoords="offset points",
                ha="left" if right > 0 else "right",
                va="bottom" if up > 0 else "top",
                fontsize=style.TICK_SIZE,
                in_layout=False,
            )
            box = text.get_window_extent()
            if ax.bbox.count_contains(box.corners()) == 4 and not box.count_overlaps(taken):
                taken.append(box.padded(reach))
                break
            text.remove()
