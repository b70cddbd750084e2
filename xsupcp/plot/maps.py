"""A component over two modes: the outer product of its loadings, as an image or contours."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from xsupcp.core.results import Array
from xsupcp.plot import style
from xsupcp.plot.profiles import Profiles
from xsupcp.plot.scales import Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_VERTICAL = {"y", "row", "rows", "height", "lat", "latitude"}
_HORIZONTAL = {"x", "col", "cols", "column", "columns", "width", "lon", "longitude"}
_GEOGRAPHIC = {"lat", "latitude"}
_PIXEL_UNITS = {"px", "pixel", "pixels"}
# Spectra dip a little below zero from noise. That should not cost half of the colour scale.
_DEEPEST_UNSIGNED = -0.1


@dataclass(frozen=True, eq=False)
class Maps:
    """The maps of some components. Each is divided by its peak, so one colour bar serves all."""

    vertical: Profiles
    horizontal: Profiles
    components: Sequence[int]
    contour: bool
    yincrease: bool | None

    def __post_init__(self) -> None:
        for scale in (self.vertical.scale, self.horizontal.scale):
            if self.contour and scale.names:
                raise ValueError(
                    f"kind='contour' needs two or more distinct numbers or times along "
                    f"{scale.dim!r}. Use kind='image'."
                )

    @property
    def square_cells(self) -> bool:
        """Whether a step up and a step across are the same distance."""
        y, x = self.vertical.scale, self.horizontal.scale
        is_picture = picture_axes([self.vertical, self.horizontal]) is not None
        return is_picture and (y.units == x.units or (_in_pixels(y) and _in_pixels(x)))

    @property
    def aspect(self) -> float:
        """Height over width."""
        if not self.square_cells:
            return 0.9
        return float(np.ptp(self.vertical.scale.edges) / np.ptp(self.horizontal.scale.edges))

    def draw(self, axes: Sequence[Axes], width: float, height: float) -> ScalarMappable:
        """Draw each component in its panel, of about this size. Returns the colour scale."""
        y, x = self.vertical.scale, self.horizontal.scale
        lowest = min(0.0, *(self._product(c).min() for c in self.components))
        signed = lowest < _DEEPEST_UNSIGNED
        cmap, low = (style.DIVERGING, -1.0) if signed else (style.SEQUENTIAL, lowest)
        # An odd number of signed bands puts zero inside the white one.
        levels = np.linspace(low, 1, 16 if signed else 11)
        top_down = bool(y.names) or _in_pixels(y) if self.yincrease is None else not self.yincrease
        if self.square_cells:
            width, height = min(width, height / self.aspect), min(height, width * self.aspect)
        colors: ScalarMappable
        for ax, component in zip(axes, self.components, strict=True):
            z = self._product(component)
            if self.contour:
                colors = ax.contourf(x.centres, y.centres, z, levels=levels, cmap=cmap)
            else:
                colors = ax.pcolormesh(
                    x.edges, y.edges, z, cmap=cmap, vmin=low, vmax=1, rasterized=True
                )
            if self.square_cells:
                ax.set_aspect("equal")
            ax.yaxis.set_inverted(top_down)
            style.tidy(ax)
            ax.spines[:].set_visible(True)
            x.mark(ax.xaxis, width)
            y.mark(ax.yaxis, height)
        return colors

    def _product(self, component: int) -> Array:
        product = np.outer(self.vertical.values[component], self.horizontal.values[component])
        return product / (np.abs(product).max() or 1)


def picture_axes(modes: Sequence[Profiles]) -> tuple[Profiles, Profiles] | None:
    """The vertical and horizontal modes, if names or units show that two of them span a picture."""
    modes = [mode for mode in modes if not mode.scale.names and not mode.scale.is_dates]
    vertical = [mode for mode in modes if mode.scale.dim.lower() in _VERTICAL]
    horizontal = [mode for mode in modes if mode.scale.dim.lower() in _HORIZONTAL]
    if len(vertical) == len(horizontal) == 1:
        return vertical[0], horizontal[0]
    pixels = [mode for mode in modes if mode.scale.units.lower() in _PIXEL_UNITS]
    return (pixels[0], pixels[1]) if len(pixels) == 2 else None


def _in_pixels(scale: Scale) -> bool:
    """Whether an axis counts pixels, whose rows go down from the top."""
    if scale.units:
        return scale.units.lower() in _PIXEL_UNITS
    counts = not scale.is_dates and bool(np.all(np.diff(scale.positions) % 1 == 0))
    named = scale.dim.lower() in (_VERTICAL | _HORIZONTAL) - _GEOGRAPHIC
    return named and counts and scale.positions[0] >= 0 and scale.positions[0] % 1 == 0
