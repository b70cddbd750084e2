"""A row for each component: its loadings, and beside them what the covariates do to it."""

from __future__ import annotations

from collections.abc import Sequence

from xsupcp.core.results import Array
from xsupcp.plot import mpl, style
from xsupcp.plot.canvas import Canvas, Panels, given_axes
from xsupcp.plot.coefficients import Coefficients
from xsupcp.plot.map_orientation import upright
from xsupcp.plot.maps import BAR, Maps, panel_size
from xsupcp.plot.models import ModelLike, coords_of, shown_loadings
from xsupcp.plot.pictures import eem_axes, merged, picture_axes, product
from xsupcp.plot.profiles import Profiles
from xsupcp.plot.scales import axis_title
from xsupcp.plot.score_maps import ScoreMaps
from xsupcp.plot.unobserved import mask_unobserved

_SIDE = 1.7  # inches along a square picture
_MOST_LISTED = 16  # more covariates go along the row, since a list of them would be too tall


def maps_of(
    model: ModelLike,
    modes: Sequence[Profiles],
    components: Sequence[int],
    yincrease: bool | None,
    top: int | None,
) -> list[Maps]:
    """The maps of each merged mode, of two modes that span a picture, and of an EEM."""
    loadings, scales = shown_loadings(model).values(), [mode.scale for mode in modes]
    groups = [merged(array, components, True) for array in loadings if array.ndim > 2]
    if axes := picture_axes(scales):
        groups.append(mask_unobserved([product(modes, axes, components)], model._record, ()))
    # Land has no temperature of the sea, but a fluorophore goes on under the scatter: no mask.
    if axes := eem_axes(scales):
        groups.append([product(modes, axes, components)])
    found = []
    for group in groups:
        pictures = [picture.colored(modes).top_only(loadings, top) for picture in group]
        pictures = upright(pictures, coords_of(model), yincrease)
        found.append(Maps(pictures, contour=pictures[0].is_eem))
    return found


def draw(
    modes: Sequence[Profiles],
    maps: Sequence[Maps],
    scores: ScoreMaps | None,
    effects: Coefficients | None,
    components: Sequence[int],
    replication: Array | None,
    ax: Panels,
) -> mpl.Figure:
    """From the left: any maps of the scores and of the loadings, the curves, and the effects."""
    rows = len(components)
    # The two profiles of an image add nothing to it, unless they have intervals.
    images = [p for each in maps for p in each.pictures if p.is_spatial]
    axes_of_images = {scale.dim for p in images for scale in p.scales}
    curves = [mode for mode in modes if mode.bounds or mode.scale.dim not in axes_of_images]
    groups: list[ScoreMaps | Maps] = [*([scores] if scores else []), *maps]
    count = rows * (sum(len(group.pictures) for group in groups) + len(curves) + bool(effects))
    # Every mode can be a curve unless it is merged, so there is a second layout for given Axes.
    dims = {mode.scale.dim for mode in modes}
    is_plain = all(each.scales[0].dim in dims for each in maps)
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
    widths += [
        mode.features.shown(components[:1]).room(2.2 if pictures else 2.6, 5.0) for mode in curves
    ]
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

    for component, axes in zip(components, canvas.rows(len(widths)), strict=True):
        start = 0
        for group in groups:
            stop = start + len(group.pictures)
            room = canvas.room(axes[start], widths[start], height - 0.1)
            group.draw_row(axes[start:stop], component, room)
            start = stop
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
            effects.draw_across(
                axes[-1], component, widths[-1], with_names=component == components[-1]
            )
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
