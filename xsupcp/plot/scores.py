"""The samples as points, coloured by a covariate or a coordinate."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.plot import mpl, style
from xsupcp.plot.canvas import Canvas, Panels, given_axes
from xsupcp.plot.covariates import SampleValues, along_samples
from xsupcp.plot.scales import axis_title

# Paul Tol's muted colours: a level must not have the colour of a component.
_COLORS = ("#332288", "#882255", "#117733", "#ddcc77", "#cc6677", "#88ccee", "#44aa99", "#aa4499")
# Each further marker has darker or lighter colours, since small points show no shape.
_SHADES = (0.0, 0.5, -0.5)
_MARKERS = "os^DvPX*<>"
_MOST_LEVELS = len(_COLORS) * len(_MARKERS)
_PANEL = 2.6  # inches along a panel's side
_KEY = 0.19  # inches for a line of the legend


def draw(
    scores: xr.DataArray,
    components: Sequence[int],
    hue: SampleValues | None,
    x: SampleValues | None,
    ax: Panels,
) -> mpl.Figure:
    """Pairs of components, or each one against `x`."""
    _check(hue, x)
    values = scores.values.reshape(-1, scores.shape[-1])
    if x is None and len(components) == 1:
        sizes = {str(dim): scores.sizes[dim] for dim in scores.dims[:-1]}
        x = along_samples(scores[max(sizes, key=sizes.__getitem__)], sizes)
    panels = _pairs(components) if x is None else [(0, c) for c in components]
    given = given_axes(ax, len(panels), one=f"components={list(components[: 1 if x else 2])}")
    width = _PANEL if x is None else float(np.clip(x.scale.room_needed + 0.25, _PANEL, 6.5))
    cell = width + style.LABELS, _PANEL + style.LABELS + (x.scale.margin if x else 0)
    rows, columns = style.grid_shape(len(panels), cell[1] / cell[0])
    # The axis already names the colours if both show the same thing.
    key = None if hue and x and hue.scale.dim == x.scale.dim else hue
    key_columns, key_width = _key_size(key, rows * cell[1])
    size = columns * cell[0] + key_width, rows * cell[1]
    canvas = Canvas.of(given, size, (rows, columns), range(len(panels)))

    for panel, (across, up) in zip(canvas.axes, panels, strict=True):
        positions = values[:, across - 1] if x is None else _jittered(x)
        _scatter(panel, positions, values[:, up - 1], hue)
        style.tidy(panel)
        style.zero_line(panel)
        panel.locator_params(nbins=5)
        panel.set_ylabel(f"Component {up} score", color=style.component_color(up), weight="bold")
        if x is None:
            panel.axvline(0, color=style.GUIDE, linewidth=0.6, zorder=0)
            color = style.component_color(across)
            panel.set_xlabel(f"Component {across} score", color=color, weight="bold")
            panel.ticklabel_format(scilimits=(-3, 5))
        else:
            if x.scale.names:
                panel.set_xlim(*x.scale.edges[[0, -1]])
            x.scale.mark(panel.xaxis, canvas.width(panel, width - 0.2))
    if key and key.scale.names:
        _add_legend(canvas, key, key_columns)
    elif key:
        row = canvas.axes if given else canvas.axes[:columns]
        bar = canvas.color_bar(row[0].collections[-1], row, "")
        key.scale.mark(bar.ax.yaxis, canvas.height(row[-1], _PANEL - 0.2))
    return canvas.figure


def count(components: Sequence[int]) -> int:
    """How many panels the pairs take."""
    return len(_pairs(components)) or 1


def _check(hue: SampleValues | None, x: SampleValues | None) -> None:
    for argument, variable in (("color", hue), ("x", x)):
        if variable and (variable.codes < 0).all():
            raise ValueError(f"{argument}: {variable.scale.dim!r} is missing for every sample.")
    if hue and len(hue.scale.names) > _MOST_LEVELS:
        raise ValueError(
            f"color: {hue.scale.dim!r} has {len(hue.scale.names)} levels, and at most "
            f"{_MOST_LEVELS} can be told apart. Pass color=False, with x={hue.scale.dim!r} to "
            "put them along an axis."
        )


def _pairs(components: Sequence[int]) -> list[tuple[int, int]]:
    if len(components) <= 3:
        return list(itertools.combinations(components, 2))
    starts = (min(i, len(components) - 2) for i in range(0, len(components), 2))
    return [(components[i], components[i + 1]) for i in starts]


def _jittered(x: SampleValues) -> Array:
    """Positions, with the samples that share a category spread across its width."""
    if not x.scale.names or len(x.codes) == len(x.scale.names):
        return x.positions
    return x.positions + np.random.default_rng(0).uniform(-0.25, 0.25, len(x.codes))


def _scatter(ax: mpl.Axes, x: Array, y: Array, hue: SampleValues | None) -> None:
    look = style.points(len(x))
    if hue is None:
        ax.scatter(x, y, color=style.INK, alpha=0.8, **look)
        return
    if (unknown := hue.codes < 0).any():
        ax.scatter(x[unknown], y[unknown], color=style.GUIDE, **look)
    # In the order of the data, the last group would cover the others.
    order = np.random.default_rng(0).permutation(np.flatnonzero(~unknown))
    if not hue.scale.names:
        ax.scatter(x[order], y[order], c=hue.positions[order], cmap=style.SEQUENTIAL, **look)
        return
    shapes = hue.codes[order] // len(_COLORS)
    for shape in np.unique(shapes):
        own = order[shapes == shape]
        fill = _level_colors(hue.codes[own])
        ax.scatter(x[own], y[own], c=fill, marker=_MARKERS[shape], alpha=0.9, **look)


def _level_colors(codes: Array) -> Array:
    shapes, colors = np.divmod(codes, len(_COLORS))
    rgb = mpl.to_rgba_array(_COLORS)[colors, :3]
    shade = np.take(_SHADES, shapes, mode="wrap")[:, None]
    return rgb + abs(shade) * ((shade > 0) - rgb)


def _key_size(hue: SampleValues | None, height: float) -> tuple[int, float]:
    """The columns of the legend, and the inches that it or the colour bar takes."""
    if hue is None or not hue.scale.names:
        return 0, 1.1 * bool(hue)
    columns = math.ceil((len(hue.scale.names) + 1) / int((height - 0.7) / _KEY))
    return columns, max(columns * (max(hue.scale.margin, 0.5) + 0.4), 1.5)


def _add_legend(canvas: Canvas, hue: SampleValues, columns: int) -> None:
    names = style.plain_texts(hue.scale.names, 24)
    colors = _level_colors(np.arange(len(names)))
    looks: list[Any] = [(tuple(c), _MARKERS[i // len(_COLORS)]) for i, c in enumerate(colors)]
    if (hue.codes < 0).any():
        names, looks = [*names, "missing"], [*looks, (style.GUIDE, "o")]
    keys = [
        mpl.Line2D([], [], color=color, marker=marker, linestyle="", mew=0, label=name)
        for name, (color, marker) in zip(names, looks, strict=True)
    ]
    canvas.legend(
        keys,
        loc="outside right upper",
        ncols=columns,
        title=axis_title(hue.scale.title, hue.scale.units, 1),
        title_fontsize=style.LABEL_SIZE,
        fontsize=style.TICK_SIZE,
        handletextpad=0.1,
        columnspacing=0.5,
    )
