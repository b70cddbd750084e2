"""Where a model fits badly: which samples, and which parts of each mode."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.labels.samples import label_at
from xsupcp.plot import style
from xsupcp.plot.canvas import Canvas
from xsupcp.plot.profiles import Trace, draw_traces, shown_scale
from xsupcp.plot.scales import Scale, axis_title, names_in, scale_of
from xsupcp.plot.top_features import Top

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED = 12  # outliers with a label; more would cover each other
_LOG_SCALE_RATIO = 20  # a residual this many times the median would flatten a linear axis
_MOST_BREAKS = 20  # a curve in more pieces than this is better seen as points
_SIDES = [(1, 1), (-1, 1), (1, -1), (-1, -1)]  # where to try a label, as (right, up)


def outliers(table: xr.Dataset, given: Sequence[Axes]) -> Figure:
    """Residual against leverage, with their limits."""
    x, y, flagged = (table[name].values.ravel() for name in ("leverage", "residual", "outlier"))
    x_limit, y_limit = table.attrs["leverage_limit"], table.attrs["residual_limit"]
    canvas = Canvas.of(given, (5.6, 4.2))
    (ax,) = canvas.axes
    size = style.marker_size(len(x))
    for chosen, color, marker, area, label in (
        (~flagged, style.INK, "o", size, "within the limits"),
        (flagged, style.ALERT, "D", max(size, 12), "outlier"),
    ):
        ax.scatter(
            x[chosen],
            y[chosen],
            s=area,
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
    if seen.min() > 0 and seen.max() > _LOG_SCALE_RATIO * np.median(seen):
        ax.set_yscale("log")
    ax.margins(0.08)
    ax.set(xlabel="leverage", ylabel="sum of squared residuals")
    ax.tick_params(which="minor", labelsize=style.TICK_SIZE)
    style.tidy(ax)
    canvas.legend(ax.get_legend_handles_labels()[0])

    excess = np.nan_to_num(np.fmax(x / (x_limit or 1), y / (y_limit or 1)))
    named = np.flatnonzero((flagged | (len(x) <= _MOST_NAMED)) & np.isfinite(x + y))
    named = named[np.argsort(-excess[named])][:_MOST_NAMED]
    flags = table["outlier"]
    names = [
        ", ".join(map(label_at, [flags] * flags.ndim, flags.dims, np.unravel_index(i, flags.shape)))
        for i in (named if flags.ndim else ())
    ]
    if canvas.is_own:
        canvas.figure.draw_without_rendering()  # Settle the layout before placing labels.
    _name_points(ax, np.c_[x, y][named], names)
    return canvas.figure


def residuals(
    means: Sequence[xr.DataArray],
    loadings: Collection[xr.DataArray],
    units: str,
    level: tuple[str, float] | None,
    given: Sequence[Axes],
) -> Figure:
    """The RMS residual along each dimension. `level` is the label and height of a line."""
    scales = [scale_of(mean, str(mean.dims[0])) for mean in means]
    tops = [_top(scale, mean, loadings) for scale, mean in zip(scales, means, strict=True)]
    shown = [
        shown_scale(s, top.pick() if top else None) for s, top in zip(scales, tops, strict=True)
    ]
    rows, columns = style.panel_shape(len(scales))
    width = max(scale.room(3.2, 6) for scale in shown)
    height = 2.4 + max(scale.margin for scale in shown) + style.LABELS
    size = columns * (width + style.LABELS), rows * height + 0.3
    canvas = Canvas.of(given, size, (rows, columns), range(len(scales)))
    for ax, scale, mean, top in zip(canvas.axes, scales, means, tops, strict=True):
        roots, inches = np.sqrt(mean.values[scale.order]), canvas.width(ax, width - 0.2)
        is_mode = any(scale.dim in array.dims[:-1] for array in loadings)
        is_broken = not (scale.names or top) and np.diff(np.isnan(roots)).sum() > 2 * _MOST_BREAKS
        series = Trace(roots, style.GREY, is_joined=is_mode and not is_broken)
        picks = top.pick(room=names_in(inches) - 1) if top else None
        draw_traces(ax, scale, [series], inches, picks=picks)
        ax.set_ylim(0, 1.08 * np.nanmax(np.r_[roots, level[1] if level else 0]) or 1)
        ax.set_ylabel(axis_title("RMS residual", units, 2))
        if level:
            line = ax.axhline(level[1], color=style.ALERT, linestyle="--", lw=1, label=level[0])
    if level:
        canvas.legend([line])
    return canvas.figure


def _top(scale: Scale, mean: xr.DataArray, loadings: Collection[xr.DataArray]) -> Top | None:
    """The features to name. New data may hold only some of the model's, or in another order."""
    arrays = [array.reindex_like(mean) for array in loadings if scale.dim in array.dims[:-1]]
    top = Top.of(scale, arrays)
    return top.with_misfit(mean.values[scale.order]) if top else None


def _name_points(ax: Axes, points: Array, names: Sequence[str]) -> None:
    """Put each name on a side of its point where it covers no other, or else leave it out."""
    from matplotlib.transforms import Bbox

    ax.autoscale_view()
    reach = 2 * ax.figure.dpi / 72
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
