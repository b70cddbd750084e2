"""A sample seen at a few places on a long axis: its values as points, and its fit as curves."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xsupcp.plot import style
from xsupcp.plot.canvas import Canvas, Panels, given_axes
from xsupcp.plot.pictures import picture_axes
from xsupcp.plot.scales import Scale
from xsupcp.plot.top_features import Features

# A sample is sparse, and is drawn as points, if it meets all three of these.
_MIN_POSITIONS = 15  # along the axis
_MAX_POINTS = 30  # observed on an average curve
_MAX_OBSERVED_SHARE = 1 / 3  # of the positions
_MOST_CURVES = 16  # a 4 × 4 grid of panels, for top features or steps along a second axis
_FIT_COLOR = "#882255"


def curve_scale(
    data: xr.DataArray, scales: Sequence[Scale], has_units: bool, time: str | None = None
) -> Scale | None:
    """The axis to draw curves along, if a map would be mostly empty or would mix units.

    A `time` along which residuals carry over is one too, since a map could not show that.
    """
    continuous = [scale for scale in scales if not scale.names]
    if not continuous or len(scales) > 2 or picture_axes(scales):
        return None
    scale = max(continuous, key=lambda each: (each.dim == time, len(each.order)))
    length, n_curves = len(scale.order), data.size // len(scale.order)
    is_sparse = int(data.count()) / n_curves <= min(_MAX_POINTS, _MAX_OBSERVED_SHARE * length)
    are_curves = len(continuous) == 1 or n_curves <= _MOST_CURVES
    is_mixed = has_units and len(scales) == 2 and n_curves <= _MOST_CURVES
    are_visits = scale.dim == time or (length >= _MIN_POSITIONS and is_sparse)
    return scale if is_mixed or (are_visits and are_curves) else None


def draw(
    parts: xr.DataArray,
    along: Scale,
    variables: Features | None,
    quantity: tuple[str, str],
    ax: Panels,
) -> Canvas:
    """A panel for each of any `variables`.

    The last dimension has the data, the fit, the residual, and perhaps the fit with nearby visits.
    """
    values = parts.transpose(..., along.dim, parts.dims[-1]).values[..., along.order, :]
    across = variables.shown(room=_MOST_CURVES, with_others=False) if variables else None
    if across is None:
        values, titles = values[np.newaxis], [("", style.INK)]
    else:
        values, prefix = values[across.order], "" if across.names else f"{across.title} "
        colors = across.colors or [style.INK] * len(values)
        titles = [(prefix + across.name(i), color) for i, color in enumerate(colors)]
    count = len(values)
    columns = min(count, max(3, math.ceil(math.sqrt(count))))
    rows, (width, height) = math.ceil(count / columns), (2.9, 2.0) if count > 1 else (5.5, 3.0)
    size = columns * width + 1.1, rows * height + 0.9
    canvas = Canvas.of(given_axes(ax, count), size, (rows, columns), range(count), share="x")

    dot = float(np.clip(240 / np.isfinite(values[..., 0]).sum(axis=1).max(initial=1), 2, 6))
    for panel, (seen, fit, _, *course), (title, color) in zip(
        canvas.axes, values.swapaxes(1, 2), titles, strict=True
    ):
        alone, fit = fit, course[0] if course else fit
        x, is_seen, is_fit = along.centres, np.isfinite(seen), np.isfinite(fit)
        panel.vlines(x[is_seen], fit[is_seen], seen[is_seen], color=style.GUIDE, linewidth=0.8)
        (points,) = panel.plot(x[is_seen], seen[is_seen], "o", color=style.INK, zorder=3)
        points.set(markersize=dot, markeredgecolor="white", markeredgewidth=dot / 6)
        (curve,) = panel.plot(x[is_fit], fit[is_fit], color=_FIT_COLOR, linewidth=1.4)
        handles = [points, curve]
        if course:
            handles += panel.plot(x[is_fit], alone[is_fit], "--", color=_FIT_COLOR, linewidth=0.8)
        style.tidy(panel)
        panel.locator_params(axis="y", nbins=4)
        panel.ticklabel_format(axis="y", useOffset=False)
        panel.set_title(style.plain_text(title, 32), size=style.LABEL_SIZE, color=color)
        along.mark(panel.xaxis, canvas.width(panel, width - style.LABELS))
    for handle, label in zip(handles, ("data", "fit", "components\nalone"), strict=False):
        handle.set_label(label)
    if canvas.is_own:
        for panel in canvas.axes[:-columns]:
            panel.set_xlabel("")
        if across and across.picked:
            canvas.label("x", across.title)
    canvas.label("y", *quantity)
    canvas.legend(handles, loc="outside right upper", ncols=1)
    return canvas
