"""A row for each component: its loadings, and beside them what the covariates do to it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from xsupcp.core.results import Array
from xsupcp.plot import style
from xsupcp.plot.coefficients import Effects
from xsupcp.plot.loadings import panel_width
from xsupcp.plot.profiles import Profiles
from xsupcp.plot.scales import axis_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(
    modes: Sequence[Profiles],
    effects: Effects | None,
    components: Sequence[int],
    replication: Array | None,
) -> Figure:
    widths = [panel_width([mode], 2.6, 5.0) for mode in modes] + ([2.6] if effects else [])
    height = max(1.3, effects.height if effects else 0) + max(mode.scale.margin for mode in modes)
    width = sum(widths) + style.LABELS * len(widths) + (effects.names_width if effects else 0)
    figure = style.new_figure(width, len(components) * (height + style.LABELS + 0.1) + 0.5)
    grid = figure.subplots(len(components), len(widths), squeeze=False, width_ratios=widths)
    for axes, component in zip(grid, components, strict=True):
        for ax, mode, room in zip(axes, modes, widths, strict=False):
            mode.draw(ax, [component], room - 0.2)
            ax.locator_params(axis="y", nbins=3)
        axes[0].set_ylabel("loading")
        title = f"Component {component}"
        if replication is not None:
            title += f" (replication {replication[component - 1]:.2f})"
        style.component_title(axes[0], component, title)
        if effects:
            effects.draw(axes[-1], component, with_names=True)
    if effects:
        grid[-1, -1].set_xlabel(axis_title(effects.caption, "", widths[-1]))
    return figure
