"""The figure of the loadings: which curves and maps it has, and how they are arranged."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from xsupcp.plot import mpl, style
from xsupcp.plot.canvas import Canvas, Panels, given_axes
from xsupcp.plot.maps import Maps, panel_height
from xsupcp.plot.models import BootstrapLike, ModelLike, check_own
from xsupcp.plot.pictures import Picture, merged, picture_axes, product
from xsupcp.plot.profiles import Profiles

Kind = Literal["auto", "profile", "image", "contour"]


def profiles_of(
    model: ModelLike,
    shown: Mapping[Any, xr.DataArray],
    intervals: BootstrapLike | None,
    top: int | None,
    any_labels: bool = False,
) -> list[Profiles]:
    """The modes of `shown` that are not merged, with any intervals."""
    found = []
    for mode, array in shown.items():
        if array.ndim > 2:
            continue
        ends = []
        if intervals is not None:
            table = check_own(getattr(intervals, "loadings", {}).get(mode), model.loadings[mode])
            prefix = "standardized_" if "standardized_lower" in table else ""
            ends = [table[f"{prefix}lower"], table[f"{prefix}upper"]]
        found.append(Profiles.of(array, ends, top, any_labels))
    return found


def pictures_of(
    shown: Mapping[Any, xr.DataArray],
    modes: Sequence[Profiles],
    components: Sequence[int],
    kind: Kind,
) -> list[Picture]:
    """The maps to draw: those of the merged modes of `shown`, and the product of two `modes`."""
    merged_modes = [array for array in shown.values() if array.ndim > 2]
    if kind == "profile":
        if merged_modes:
            raise ValueError(
                f"kind='profile' cannot draw the merged mode {merged_modes[0].dims[:-1]}. Leave "
                "it out of modes, or pass kind='image'."
            )
        return []
    color, scales = kind != "contour", [mode.scale for mode in modes]
    pictures = [picture for array in merged_modes for picture in merged(array, components, color)]
    if axes := picture_axes(scales):
        pictures.append(product(modes, axes, components))
    elif kind != "auto" and not merged_modes:
        if len(modes) != 2:
            raise ValueError(
                f"kind={kind!r} needs two modes, not {[scale.dim for scale in scales]}. "
                "Pass modes=[vertical, horizontal], or kind='profile'."
            )
        pictures.append(product(modes, scales, components))
    return [picture.colored(modes) for picture in pictures] if color else pictures


def draw(
    modes: Sequence[Profiles], components: Sequence[int], maps: Maps, ax: Panels
) -> mpl.Figure:
    """The layout that suits the components, or the one that has as many panels as `ax`."""
    n_maps = len(maps.pictures) * len(components)
    n_all = n_maps + len(modes) * len(components)
    if not maps.pictures:
        given = given_axes(ax, len(modes), n_all, one=f"modes={modes[0].scale.dim!r}")
        if len(given) == len(modes) or (not given and len(components) <= style.MOST_OVERLAID):
            return _overlaid(modes, components, given)
        return by_component(modes, components, maps, given).figure
    # A map can stand alone if the panels below it would add nothing.
    are_mapped = all(maps.covers(mode.scale) and not mode.bounds for mode in modes)
    one = f"components={components[0]} and the modes of one map, without intervals,"
    given = given_axes(ax, n_all, n_maps if are_mapped else n_all, one=one)
    return by_component([] if len(given) == n_maps else modes, components, maps, given).figure


def _overlaid(
    modes: Sequence[Profiles], components: Sequence[int], given: Sequence[mpl.Axes]
) -> mpl.Figure:
    """A panel for each mode, holding every component."""
    rows, columns = style.panel_shape(len(modes))
    scales = [mode.features.shown(components) for mode in modes]
    width = max(scale.room(4.0, 8.0) for scale in scales)
    # Modes that are cut to their top features would make the others needlessly wide.
    is_uneven = rows == 1 and any(mode.features.is_cut for mode in modes)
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
    keys = [mpl.Patch(color=style.component_color(c), label=f"Component {c}") for c in components]
    canvas.legend(
        keys, ncols=3 if columns == 1 else len(components), over_bars=bool(scales[0].names)
    )
    return canvas.figure


def by_component(
    modes: Sequence[Profiles],
    components: Sequence[int],
    maps: Maps,
    given: Sequence[mpl.Axes],
    notes: Mapping[int, Sequence[str]] | None = None,
) -> Canvas:
    """A stack of panels for each component: its maps, if any, above its loading on each mode.

    `notes` gives each component a caption for each of its panels, in place of the maps' own.
    The given Axes run row by row, with a column for each component.
    """
    pictures = maps.pictures
    scales = [mode.features.shown(components[:1]) for mode in modes]
    picked = [picture.horizontal for picture in pictures if picture.horizontal.picked]
    width = max((scale.room(2.1, 4.5) for scale in scales + picked), default=2.1)
    heights = [panel_height(picture, width) for picture in pictures] + [0.95] * len(modes)
    margins = [mode.margin(components) for mode in modes]
    margins += [picture.horizontal.margin + 0.2 * bool(picture.caption) for picture in pictures]
    margins += [0.25 * len(heights) * bool(notes)]
    stack_width = width + style.LABELS + max((p.vertical.margin for p in pictures), default=0)
    stack_height = sum(heights) + sum(margins) + style.LABELS * len(heights) + 0.2
    count, depth = len(components), len(heights)
    rows, columns = style.grid_shape(count, stack_height / stack_width)
    canvas = Canvas.of(
        [ax for i in range(count) for ax in given[i::count]],
        (columns * stack_width + 0.9 * bool(pictures), rows * stack_height),
        (rows * depth, columns),
        [(i // columns * depth + k) * columns + i % columns for i, k in np.ndindex(count, depth)],
        compressed=not modes,
        height_ratios=heights * rows,
    )

    stacks = canvas.rows(depth)
    for i, (component, stack) in enumerate(zip(components, stacks, strict=True)):
        captions = notes[component] if notes else [picture.caption for picture in pictures]
        style.stack_titles(stack, component, captions)
        for ax, mode in zip(stack[len(pictures) :], modes, strict=True):
            mode.draw(ax, [component], canvas.width(ax, width - 0.1))
            ax.locator_params(axis="y", nbins=3)
            if given or i % columns == 0:
                ax.set_ylabel("loading")
    for k, picture in enumerate(pictures):
        axes = [stack[k] for stack in stacks]
        for ax, component in zip(axes, components, strict=True):
            room = canvas.room(ax, width - 0.1, heights[k] - 0.1)
            colors = maps.draw(picture, ax, component, room)
        canvas.color_bar(colors, axes if given else axes[:columns], **maps.bar_options(picture))
    return canvas
