"""Where a model fits badly: which samples, and which parts of each mode."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.noise_scale import variable_noise
from xsupcp.labels.samples import label_at
from xsupcp.labels.variables import VARIABLE, Data
from xsupcp.new_data import align
from xsupcp.plot import mpl, style
from xsupcp.plot.canvas import Canvas, Panels, given_axes
from xsupcp.plot.models import NOISE_UNITS, ModelLike, shown_loadings
from xsupcp.plot.point_names import name_points
from xsupcp.plot.profiles import Trace, draw_traces
from xsupcp.plot.scales import axis_title, names_in, quantity, scale_of
from xsupcp.plot.top_features import Features

_MOST_NAMED = 12  # outliers with a label; more would cover each other
_LOG_SCALE_RATIO = 20  # a residual this many times the median would flatten a linear axis
_MOST_BREAKS = 20  # a curve in more pieces than this is better seen as points


def outliers(model: ModelLike, da: Data, covariates: Covariates, axes: Panels) -> mpl.Figure:
    """Residual against leverage, with their limits."""
    given, table = given_axes(axes, 1), model.outliers(da, covariates)
    x, y, flagged = (table[name].values.ravel() for name in ("leverage", "residual", "outlier"))
    y = np.where(table["n_observed"].values.ravel() > 0, y, np.nan)  # No data is no perfect fit.
    x_limit, y_limit = table.attrs["leverage_limit"], table.attrs["residual_limit"]
    canvas = Canvas.of(given, (5.6, 4.2))
    (ax,) = canvas.axes
    look = style.points(len(x))
    for chosen, name, own in (
        (~flagged, "within the limits", {"color": style.INK}),
        (flagged, "outlier", {"color": style.ALERT, "marker": "D", "s": max(look["s"], 12)}),
    ):
        label = f"{name} ({(chosen & np.isfinite(x + y)).sum():,})"
        ax.scatter(x[chosen], y[chosen], alpha=0.8, label=label, **look | own)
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
    name_points(ax, np.c_[x, y], dict(zip(named, names, strict=False)))
    return canvas.figure


def residuals(
    model: ModelLike, da: Data, covariates: Covariates, axes: Panels, name: str
) -> mpl.Figure:
    """The RMS residual along each dimension. `name` labels the line at the noise's level."""
    record, loadings = model._record, shown_loadings(model).values()
    array = align(record, da)[1]
    given, units = given_axes(axes, array.ndim), quantity(array)[1]
    means = [model.residuals(da, covariates, along=str(dim)) for dim in array.dims]
    if (noise := variable_noise(record)) is not None:
        means = [m / noise.reindex_like(m) if VARIABLE in m.dims else m for m in means]
        units = NOISE_UNITS
    is_even = record.noise is None
    level = np.sqrt(record.fit.parameters.noise_variance) if is_even else 0

    along = [_features(mean, loadings) for mean in means]
    rows, columns = style.panel_shape(len(means))
    width = max(features.shown().room(3.2, 6) for features in along)
    height = 2.4 + max(features.shown().margin for features in along) + style.LABELS
    size = columns * (width + style.LABELS), rows * height + 0.3
    canvas = Canvas.of(given, size, (rows, columns), range(len(means)))
    for ax, features, mean in zip(canvas.axes, along, means, strict=True):
        roots, inches = np.sqrt(mean.values[features.scale.order]), canvas.width(ax, width - 0.2)
        scale = features.shown(room=names_in(inches) - 1)
        is_mode = any(scale.dim in each.dims[:-1] for each in loadings)
        is_broken = not scale.names and np.diff(np.isnan(roots)).sum() > 2 * _MOST_BREAKS
        trace = Trace(roots, style.GREY, is_joined=is_mode and not is_broken)
        draw_traces(ax, scale, [trace], inches)
        ax.set_ylim(0, 1.08 * np.nanmax(np.r_[roots, level]) or 1)
        ax.set_ylabel(axis_title("RMS residual", units, 2))
        if is_even:
            line = ax.axhline(level, color=style.ALERT, linestyle="--", lw=1, label=name)
    if is_even:
        canvas.legend([line])
    return canvas.figure


def _features(mean: xr.DataArray, loadings: Collection[xr.DataArray]) -> Features:
    """The features to name. New data may hold only some of the model's, or in another order."""
    scale = scale_of(mean, str(mean.dims[0]))
    arrays = [array.reindex_like(mean) for array in loadings if scale.dim in array.dims[:-1]]
    return Features.of(scale, arrays).with_misfit(mean.values[scale.order])
