"""A row for each component: its loadings, and beside them what the covariates do to it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from xsupcp.core.results import Array
from xsupcp.plot import style
from xsupcp.plot.canvas import Canvas, Panels, given_axes, own_color_bar
from xsupcp.plot.coefficients import Effects
from xsupcp.plot.maps import BAR, Maps, color_label, panel_size
from xsupcp.plot.profiles import Profiles
from xsupcp.plot.scales import axis_title
from xsupcp.plot.score_maps import ScoreMaps

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIDE = 1.7  # inches along a square picture
_MOST_LISTED = 16  # more covariates go along the row, since a list of them would be too tall


def draw(
    modes: Sequence[Profiles],
    maps: Sequence[Maps],
    scores: ScoreMaps | None,
    effects: Effects | None,
    components: Sequence[int],
    replication: Array | None,
    ax: Panels,
) -> Figure:
    """From the left: any maps of the scores and of the loadings, the curves, and the effects."""
    rows = len(components)
    # The two profiles of an image add nothing to it, unless they have intervals.
    images = [p for each in maps for p in each.pictures if p.is_spatial]
    axes_of_images = {scale.dim for p in images for scale in (p.vertical, p.horizontal)}
    curves = [mode for mode in modes if mode.bounds or mode.scale.dim not in axes_of_images]
    groups: list[ScoreMaps | Maps] = [*([scores] if scores else []), *maps]
    count = rows * (sum(len(group.pictures) for group in groups) + len(curves) + bool(effects))
    # Every mode can be a curve unless it is merged, so there is a second layout for given Axes.
    is_plain = all(_is_of(modes, each) for each in maps)
    plain_count = rows * (len(modes) + bool(effects)) if is_plain else count
    given = given_axes(ax, count, plain_count, one="call plot.loadings(mode, ax=ax)")
    if given and len(given) != count:
        groups, curves = [], list(modes)

    pictures = [picture for group in groups for picture in group.pictures]
    is_across = bool(effects and len(effects.names) > _MOST_LISTED and not given)
    listed = effects.height if effects and not is_across else 0
    sizes = [panel_size(picture, max(_SIDE, min(listed, 2.6))) for picture in pictures]
    height = max(1.3, listed, *(tall for _, tall in sizes))
    widths = [width for width, _ in sizes]
    widths += [mode.shown(components[:1]).room(2.2 if pictures else 2.6, 5.0) for mode in curves]
    beside = sum(p.vertical.margin for p in pictures) + len(groups) * (BAR + 0.15)
    below = [mode.margin(components) for mode in curves] + [p.horizontal.margin for p in pictures]
    footer = 0.5 if effects else 0.1
    if effects:
        widths.append(effects.length if is_across else 2.2 if pictures else 2.6)
        beside += 0 if is_across else effects.names_width
        footer += max(effects.names_width - style.LABELS, 0) * is_across
    above = 0.1 + 0.2 * any(picture.caption for picture in pictures)
    size = (
        sum(widths) + style.LABELS * len(widths) + beside,
        rows * (height + max(below) + style.LABELS + above) + footer,
    )
    canvas = Canvas.of(given, size, (rows, len(widths)), width_ratios=widths, wspace=0.04)
    if pictures and not given:
        from xsupcp.plot.mixed_layout import MixedLayout

        canvas.figure.set_layout_engine(MixedLayout())

    for row, component in enumerate(components):
        axes = canvas.axes[row * len(widths) : (row + 1) * len(widths)]
        start = 0
        for group in groups:
            panels = axes[start : start + len(group.pictures)]
            room = canvas.width(panels[0], widths[start]), canvas.height(panels[0], height - 0.1)
            start += len(panels)
            if isinstance(group, ScoreMaps):
                group.draw(panels, component, *room)
                continue
            for panel, picture in zip(panels, group.pictures, strict=True):
                colors = group.draw(picture, panel, component, *room)
            own_color_bar(colors, panel, color_label(picture)).set_ticks(group.ticks)
        for panel, mode, width in zip(axes[start:], curves, widths[start:], strict=False):
            mode.draw(panel, [component], canvas.width(panel, width - 0.2))
            panel.locator_params(axis="y", nbins=3)
        if curves:
            axes[start].set_ylabel("loading")
        title = f"Component {component}"
        if replication is not None:
            title += "\n" if pictures else " "
            title += f"(replication {replication[component - 1]:.2f})"
        style.stack_titles(axes, component, [picture.caption for picture in pictures], title)
        if effects and is_across:
            effects.draw_across(axes[-1], component, widths[-1], with_names=row == rows - 1)
        elif effects:
            effects.draw(axes[-1], component, canvas.height(axes[-1], effects.height))
    last = canvas.axes[-1]
    if effects and given:
        last.set_xlabel(axis_title(effects.caption, "", canvas.width(last, widths[-1])))
    elif effects:
        # Below one panel there would be no room to name every reference level.
        last.set_xlabel("" if is_across else "change in score")
        canvas.label("x", f"Right: {effects.caption}")
    return canvas.figure


def _is_of(modes: Sequence[Profiles], maps: Maps) -> bool:
    return any(mode.scale.dim == maps.pictures[0].vertical.dim for mode in modes)
