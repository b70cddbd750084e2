"""The arrangement of panels in a figure of loadings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from xsupcp.plot import style
from xsupcp.plot.maps import Maps
from xsupcp.plot.profiles import Profiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_OVERLAID = 6  # more curves than this in one panel cannot be followed
_LABELS = 0.65  # inches beside and below a panel, for its ticks and titles


def overlaid(modes: Sequence[Profiles], components: Sequence[int]) -> Figure:
    """A panel for each mode, holding every component."""
    columns = len(modes) if len(modes) <= 3 else math.ceil(math.sqrt(len(modes)))
    rows = math.ceil(len(modes) / columns)
    width = _panel_width(modes, 4.0, 8.0)
    height = 2.6 + max(mode.scale.margin for mode in modes)
    figure = style.new_figure(columns * (width + _LABELS), rows * (height + _LABELS) + 0.3)
    for i, mode in enumerate(modes):
        ax = figure.add_subplot(rows, columns, i + 1)
        mode.draw(ax, components, width - 0.2)
        ax.set_ylabel("loading")
    _add_legend(figure, components, columns=3 if columns == 1 else len(components))
    return figure


def by_component(modes: Sequence[Profiles], components: Sequence[int], maps: Maps | None) -> Figure:
    """A stack of panels for each component: its map, if any, above its loading on each mode."""
    width = _panel_width(modes, 2.1, 4.5)
    heights = [0.95] * len(modes)
    margins = [mode.scale.margin for mode in modes]
    left = _LABELS
    if maps:
        tallest = max(width * maps.aspect, min(maps.vertical.scale.room_needed, 4.5))
        heights.insert(0, float(np.clip(tallest, 0.8, 4.5)))
        margins.append(maps.horizontal.scale.margin)
        left += maps.vertical.scale.margin
    stack_width = width + left
    stack_height = sum(heights) + sum(margins) + _LABELS * len(heights) + 0.2
    rows, columns = _grid_shape(len(components), stack_height / stack_width)
    figure = style.new_figure(columns * stack_width + 0.9 * bool(maps), rows * stack_height)
    grid = figure.add_gridspec(rows * len(heights), columns, height_ratios=heights * rows)

    tops = []
    for i, component in enumerate(components):
        row, column = divmod(i, columns)
        stack = [
            figure.add_subplot(grid[row * len(heights) + k, column]) for k in range(len(heights))
        ]
        tops.append(stack[0])
        _add_title(stack[0], component)
        for ax, mode in zip(stack[-len(modes) :], modes, strict=True):
            mode.draw(ax, [component], width - 0.1)
            ax.locator_params(axis="y", nbins=3)
            if column == 0:
                ax.set_ylabel("loading")
    if maps:
        colors = maps.draw(tops, width - 0.1, heights[0] - 0.1)
        bar = figure.colorbar(colors, ax=tops[:columns], aspect=14, pad=0.05 / columns)
        bar.set_ticks([tick for tick in (-1, -0.5, 0, 0.5, 1) if tick >= colors.get_clim()[0]])
        bar.set_label("product of loadings\nover its peak", fontsize=style.LABEL_SIZE)
        bar.ax.tick_params(labelsize=style.TICK_SIZE)
    return figure


def _panel_width(modes: Sequence[Profiles], least: float, most: float) -> float:
    return float(np.clip(max(mode.scale.room_needed for mode in modes) + 0.25, least, most))


def _grid_shape(n: int, aspect: float) -> tuple[int, int]:
    """Rows and columns for n cells of this height over width: one row, or a roughly square page."""
    rows = math.ceil(n / max(5, math.ceil(math.sqrt(n * aspect))))
    return rows, math.ceil(n / rows)


def _add_title(ax: Axes, component: int) -> None:
    color = style.component_color(component)
    ax.set_title(f"Component {component}", color=color, size=style.TITLE_SIZE, weight="bold")


def _add_legend(figure: Figure, components: Sequence[int], columns: int) -> None:
    from matplotlib.patches import Patch

    keys = [Patch(color=style.component_color(c), label=f"Component {c}") for c in components]
    figure.legend(
        handles=keys,
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        fontsize=style.LABEL_SIZE,
        handlelength=1,
    )
