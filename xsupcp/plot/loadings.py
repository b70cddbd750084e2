"""The arrangement of panels in a figure of loadings."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from xsupcp.plot import style
from xsupcp.plot.maps import Maps, aspect
from xsupcp.plot.pictures import Picture
from xsupcp.plot.profiles import Profiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

MOST_OVERLAID = 6  # more curves than this in one panel cannot be followed


def overlaid(modes: Sequence[Profiles], components: Sequence[int]) -> Figure:
    """A panel for each mode, holding every component."""
    columns = len(modes) if len(modes) <= 3 else math.ceil(math.sqrt(len(modes)))
    rows = math.ceil(len(modes) / columns)
    width = panel_width(modes, 4.0, 8.0)
    height = 2.6 + max(mode.scale.margin for mode in modes)
    figure = style.new_figure(
        columns * (width + style.LABELS), rows * (height + style.LABELS) + 0.3
    )
    for i, mode in enumerate(modes):
        ax = figure.add_subplot(rows, columns, i + 1)
        mode.draw(ax, components, width - 0.2)
        ax.set_ylabel("loading")
    _add_legend(figure, components, columns=3 if columns == 1 else len(components))
    return figure


def by_component(
    modes: Sequence[Profiles],
    components: Sequence[int],
    maps: Maps | None,
    notes: Mapping[int, Sequence[str]] | None = None,
) -> Figure:
    """A stack of panels for each component: its maps, if any, above its loading on each mode.

    `notes` gives each component a caption for each of its panels, in place of the maps' own.
    """
    pictures = maps.pictures if maps else []
    width = panel_width(modes, 2.1, 4.5)
    heights = [map_height(picture, width) for picture in pictures] + [0.95] * len(modes)
    margins = [mode.scale.margin for mode in modes]
    margins += [picture.horizontal.margin + 0.2 * bool(picture.caption) for picture in pictures]
    margins += [0.25 * len(heights) * bool(notes)]
    stack_width = width + style.LABELS + max((p.vertical.margin for p in pictures), default=0)
    stack_height = sum(heights) + sum(margins) + style.LABELS * len(heights) + 0.2
    rows, columns = style.grid_shape(len(components), stack_height / stack_width)
    figure = style.new_figure(columns * stack_width + 0.9 * bool(maps), rows * stack_height)
    if not modes:
        # With only panels of a fixed aspect, the usual layout cuts off their labels.
        figure.set_layout_engine("compressed")
    grid = figure.add_gridspec(rows * len(heights), columns, height_ratios=heights * rows)

    stacks = []
    for i, component in enumerate(components):
        row, column = divmod(i, columns)
        stack = [
            figure.add_subplot(grid[row * len(heights) + k, column]) for k in range(len(heights))
        ]
        stacks.append(stack)
        _add_titles(stack, component, notes[component] if notes else [p.caption for p in pictures])
        for ax, mode in zip(stack[len(pictures) :], modes, strict=True):
            mode.draw(ax, [component], width - 0.1)
            ax.locator_params(axis="y", nbins=3)
            if column == 0:
                ax.set_ylabel("loading")
    if maps:
        for k, picture in enumerate(pictures):
            axes = [stack[k] for stack in stacks]
            for ax, component in zip(axes, components, strict=True):
                colors = maps.draw(picture, ax, component, width - 0.1, heights[k] - 0.1)
            _add_color_bar(figure, colors, axes[:columns], picture)
    return figure


def map_height(picture: Picture, width: float) -> float:
    return float(np.clip(max(width * aspect(picture), picture.vertical.room_needed), 0.8, 4.5))


def _add_color_bar(
    figure: Figure, colors: ScalarMappable, axes: list[Axes], picture: Picture
) -> None:
    lines = ["product of loadings" if picture.is_product else "loading", "over its peak"]
    if picture.channels:
        lines.append(style.plain_text(picture.channels, 32))
    bar = style.color_bar(figure, colors, axes, "\n".join(lines))
    bar.set_ticks([tick for tick in (-1, -0.5, 0, 0.5, 1) if tick >= colors.get_clim()[0]])


def panel_width(modes: Sequence[Profiles], least: float, most: float) -> float:
    needed = max((mode.scale.room_needed for mode in modes), default=0)
    return float(np.clip(needed + 0.25, least, most))


def _add_titles(stack: Sequence[Axes], component: int, captions: Sequence[str]) -> None:
    titles = [style.plain_text(caption, 28) for caption in captions] or [""]
    titles[0] = f"Component {component}\n{titles[0]}".strip()
    for ax, title in zip(stack, titles, strict=False):
        style.component_title(ax, component, title)


def _add_legend(figure: Figure, components: Sequence[int], columns: int) -> None:
    from matplotlib.patches import Patch

    keys = [Patch(color=style.component_color(c), label=f"Component {c}") for c in components]
    style.top_legend(figure, keys, columns)
