"""The arrangement of panels in a figure of loadings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from xsupcp.plot import style
from xsupcp.plot.canvas import Canvas, Panels, given_axes
from xsupcp.plot.maps import Maps, aspect, color_label
from xsupcp.plot.pictures import Picture
from xsupcp.plot.profiles import Profiles
from xsupcp.plot.scales import MOST_ROWS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_OVERLAID = 6  # more curves than this in one panel cannot be followed


def draw(
    modes: Sequence[Profiles], components: Sequence[int], maps: Maps | None, ax: Panels
) -> Figure:
    """The layout that suits the components, or the one that has as many panels as `ax`."""
    n_maps = len(maps.pictures) * len(components) if maps else 0
    n_all = n_maps + len(modes) * len(components)
    if maps is None:
        given = given_axes(ax, len(modes), n_all, one=f"modes={modes[0].scale.dim!r}")
        if len(given) == len(modes) or (not given and len(components) <= _MOST_OVERLAID):
            return _overlaid(modes, components, given)
        return by_component(modes, components, None, given).figure
    # A map can stand alone if the panels below it would add nothing.
    are_mapped = all(maps.covers(mode.scale) and not mode.bounds for mode in modes)
    one = f"components={components[0]} and the modes of one map, without intervals,"
    given = given_axes(ax, n_all, n_maps if are_mapped else n_all, one=one)
    return by_component([] if len(given) == n_maps else modes, components, maps, given).figure


def _overlaid(
    modes: Sequence[Profiles], components: Sequence[int], given: Sequence[Axes]
) -> Figure:
    """A panel for each mode, holding every component."""
    from matplotlib.patches import Patch

    rows, columns = style.panel_shape(len(modes))
    scales = [mode.shown(components) for mode in modes]
    width = max(scale.room(4.0, 8.0) for scale in scales)
    # Modes that are cut to their top features would make the others needlessly wide.
    is_uneven = rows == 1 and any(mode.top for mode in modes)
    widths = [scale.room(4.0, 8.0) if is_uneven else width for scale in scales]
    height = 2.6 + max(scale.margin for scale in scales)
    size = sum(widths[:columns]) + columns * style.LABELS, rows * (height + style.LABELS) + 0.3
    cells = range(len(modes))
    canvas = Canvas.of(given, size, (rows, columns), cells, width_ratios=widths[:columns])
    for ax, mode, room in zip(canvas.axes, modes, widths, strict=True):
        mode.draw(ax, components, canvas.width(ax, room - 0.2))
        ax.set_ylabel("loading")
    if given and len(components) == 1:
        style.component_title(given[0], components[0])
        return canvas.figure
    keys = [Patch(color=style.component_color(c), label=f"Component {c}") for c in components]
    canvas.legend(
        keys, ncols=3 if columns == 1 else len(components), over_bars=bool(scales[0].names)
    )
    return canvas.figure


def by_component(
    modes: Sequence[Profiles],
    components: Sequence[int],
    maps: Maps | None,
    given: Sequence[Axes],
    notes: Mapping[int, Sequence[str]] | None = None,
) -> Canvas:
    """A stack of panels for each component: its maps, if any, above its loading on each mode.

    `notes` gives each component a caption for each of its panels, in place of the maps' own.
    The given Axes run row by row, with a column for each component.
    """
    pictures = maps.pictures if maps else []
    scales = [mode.shown(components[:1]) for mode in modes]
    picked = [picture.horizontal for picture in pictures if picture.horizontal.colors]
    width = max((scale.room(2.1, 4.5) for scale in scales + picked), default=2.1)
    heights = [map_height(picture, width) for picture in pictures] + [0.95] * len(modes)
    margins = [mode.margin(components) for mode in modes]
    margins += [picture.horizontal.margin + 0.2 * bool(picture.caption) for picture in pictures]
    margins += [0.25 * len(heights) * bool(notes)]
    stack_width = width + style.LABELS + max((p.vertical.margin for p in pictures), default=0)
    stack_height = sum(heights) + sum(margins) + style.LABELS * len(heights) + 0.2
    count, depth = len(components), len(heights)
    rows, columns = style.grid_shape(count, stack_height / stack_width)
    canvas = Canvas.of(
        [ax for i in range(count) for ax in given[i::count]],
        (columns * stack_width + 0.9 * bool(maps), rows * stack_height),
        (rows * depth, columns),
        [(i // columns * depth + k) * columns + i % columns for i, k in np.ndindex(count, depth)],
        compressed=not modes,
        height_ratios=heights * rows,
    )

    stacks = [canvas.axes[i * depth : (i + 1) * depth] for i in range(count)]
    for i, (component, stack) in enumerate(zip(components, stacks, strict=True)):
        captions = notes[component] if notes else [picture.caption for picture in pictures]
        style.stack_titles(stack, component, captions)
        for ax, mode in zip(stack[len(pictures) :], modes, strict=True):
            mode.draw(ax, [component], canvas.width(ax, width - 0.1))
            ax.locator_params(axis="y", nbins=3)
            if given or i % columns == 0:
                ax.set_ylabel("loading")
    if maps:
        for k, picture in enumerate(pictures):
            axes = [stack[k] for stack in stacks]
            for ax, component in zip(axes, components, strict=True):
                size = canvas.width(ax, width - 0.1), canvas.height(ax, heights[k] - 0.1)
                colors = maps.draw(picture, ax, component, *size)
            row = axes if given else axes[:columns]
            canvas.color_bar(colors, row, color_label(picture)).set_ticks(maps.ticks)
    return canvas


def map_height(picture: Picture, width: float) -> float:
    y = picture.vertical
    tallest = y.room(4.5, 4.5, MOST_ROWS)
    return float(np.clip(max(width * aspect(picture), y.room_needed), 0.8, tallest))
