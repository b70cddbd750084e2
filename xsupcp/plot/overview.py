"""A row for each component: its loadings, and beside them what the covariates do to it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from xsupcp.core.results import Array
from xsupcp.plot import style
from xsupcp.plot.canvas import Canvas, Panels, given_axes
from xsupcp.plot.coefficients import Effects
from xsupcp.plot.profiles import Profiles
from xsupcp.plot.scales import axis_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(
    modes: Sequence[Profiles],
    effects: Effects | None,
    components: Sequence[int],
    replication: Array | None,
    ax: Panels,
) -> Figure:
    widths = [mode.shown(components[:1]).room(2.6, 5.0) for mode in modes] + [2.6] * bool(effects)
    height = max(1.3, effects.height if effects else 0) + max(m.margin(components) for m in modes)
    width = sum(widths) + style.LABELS * len(widths) + (effects.names_width if effects else 0)
    rows, columns = len(components), len(widths)
    given = given_axes(ax, rows * columns, one="call plot.loadings(mode, ax=ax)")
    size = width, rows * (height + style.LABELS + 0.1) + 0.5
    canvas = Canvas.of(given, size, (rows, columns), width_ratios=widths)
    for row, component in enumerate(components):
        axes = canvas.axes[row * columns : (row + 1) * columns]
        for panel, mode, room in zip(axes, modes, widths, strict=False):
            mode.draw(panel, [component], canvas.width(panel, room - 0.2))
            panel.locator_params(axis="y", nbins=3)
        axes[0].set_ylabel("loading")
        title = f"Component {component}"
        if replication is not None:
            title += f" (replication {replication[component - 1]:.2f})"
        style.component_title(axes[0], component, title)
        if effects:
            effects.draw(axes[-1], component, canvas.height(axes[-1], effects.height))
    if effects:
        last = canvas.axes[-1]
        last.set_xlabel(axis_title(effects.caption, "", canvas.width(last, widths[-1])))
    return canvas.figure
