"""The loadings of one mode, as curves or bars."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import xarray as xr

from xsupcp.core.results import Array
from xsupcp.plot import style
from xsupcp.plot.scales import Scale, scale_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKERS = 25  # on a coarse grid, show where the curve was measured
_MOST_BARS = 300  # beyond this a bar is as thin as a line, and far slower to draw


@dataclass(frozen=True, eq=False)
class Profiles:
    """Each component's loading on one mode, in the order of the scale."""

    scale: Scale
    values: dict[int, Array]

    @classmethod
    def of(cls, loadings: xr.DataArray) -> Profiles:
        dim, component_dim = loadings.dims
        scale = scale_of(loadings, str(dim))
        columns = loadings.values[scale.order].T
        return cls(scale, dict(zip(loadings[component_dim].values.tolist(), columns, strict=True)))

    def draw(self, ax: Axes, components: Sequence[int], inches: float) -> None:
        """Draw components together in a panel of about this width."""
        x, width = self.scale.centres, 0.8 / len(components)
        for i, component in enumerate(components):
            y, color = self.values[component], style.component_color(component)
            beside = x + (i + 0.5) * width - 0.4
            if not self.scale.names:
                marker = "o" if len(x) <= _MOST_MARKERS else ""
                ax.plot(x, y, color=color, linewidth=1.4, marker=marker, markersize=2.5)
            elif len(x) <= _MOST_BARS:
                ax.bar(beside, y, width, color=color)
            else:
                ax.vlines(beside, 0, y, color=color, linewidth=0.6)
        style.zero_line(ax)
        style.tidy(ax)
        ax.set_xlim(*self.scale.edges[[0, -1]])
        self.scale.mark(ax.xaxis, inches)
