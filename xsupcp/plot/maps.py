"""Pictures of components, drawn as images or contours on one colour scale."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xsupcp.core.results import Array
from xsupcp.plot import mpl, style
from xsupcp.plot.canvas import own_color_bar
from xsupcp.plot.map_orientation import stretch
from xsupcp.plot.pictures import Picture, in_pixels, rgb_order
from xsupcp.plot.scales import MOST_ROWS, Scale

# Values count as signed below this share of the peak. Noise takes spectra a little below zero, and
# that should not cost half of the colour scale.
_SIGNED_BELOW = -0.1
# Signed values in colour saturate at this percentile of their size. Scaled to a few extreme
# pixels, the rest would all be close to grey.
_SATURATED = 99
_MOST_GAIN = 4  # over the scale of the peak, or a small object would leave only its noise in view
BAR = 0.8  # inches for a colour bar and its label

Inches = tuple[float, float]  # the width and height of a panel
Limits = tuple[float, float]  # the ends of a colour scale


@dataclass(frozen=True, eq=False)
class Maps:
    """The pictures that each component gets, one above the other."""

    pictures: Sequence[Picture]
    contour: bool = False

    def __post_init__(self) -> None:
        for scale in self.scales:
            if self.contour and scale.names:
                raise ValueError(
                    f"kind='contour' needs two or more distinct numbers or times along "
                    f"{scale.dim!r}. Use kind='image'."
                )

    @property
    def scales(self) -> list[Scale]:
        return [scale for picture in self.pictures for scale in picture.scales]

    @cached_property
    def low(self) -> float:
        """The bottom of the colour scale, whose top is 1."""
        arrays = [z for picture in self.pictures for z in picture.values.values()]
        return color_limits([*arrays, np.ones(1)])[0]

    def covers(self, scale: Scale) -> bool:
        """Whether a mode is an axis of a map, or its colours."""
        is_color = bool(rgb_order(scale)) and any(picture.channels for picture in self.pictures)
        return is_color or any(scale.dim == each.dim for each in self.scales)

    def draw(
        self, picture: Picture, ax: mpl.Axes, component: int, room: Inches
    ) -> mpl.ScalarMappable:
        """Draw one component of one picture. Returns the colour scale."""
        z = picture.values[component]
        if self._saturates(picture):
            slices = [each.values[component] for each in self.pictures if each.channels]
            z = z / signed_reach(picture, slices)
        return draw(picture, ax, z, (self.low, 1), room, contour=self.contour)

    def draw_row(self, axes: Sequence[mpl.Axes], component: int, room: Inches) -> None:
        """Draw one component's pictures side by side, with a colour bar after them."""
        for picture, ax in zip(self.pictures, axes, strict=True):
            colors = self.draw(picture, ax, component, room)
        own_color_bar(colors, ax, **self.bar_options(picture))

    def bar_options(self, picture: Picture) -> dict[str, Any]:
        """The label, ticks and arrows of a picture's colour bar."""
        over, extend = "over its peak", "neither"
        if self._saturates(picture):
            over, extend = "over a robust peak", "both"
        lines = ["product of loadings" if picture.is_product else "loading", over]
        if picture.channels:
            lines.append(style.plain_text(picture.channels, 32))
        ticks = [tick for tick in (-1, -0.5, 0, 0.5, 1) if tick >= self.low]
        return {"label": "\n".join(lines), "ticks": ticks, "extend": extend}

    def _saturates(self, picture: Picture) -> bool:
        return bool(picture.channels) and self.low == -1


def color_limits(arrays: Iterable[Array], percentile: float = 100) -> Limits:
    """A range that holds zero and the values, up to this percentile of their size.

    It is symmetric if the values are signed.
    """
    finite = [z[np.isfinite(z)] for z in arrays]
    if percentile < 100 and (values := np.concatenate(finite)).size:
        reach = np.percentile(abs(values), percentile, method="higher")
        finite = [values.clip(-reach, reach) if reach else values]
    low = min(float(z.min(initial=0)) for z in finite)
    peak = max(-low, *(float(z.max(initial=0)) for z in finite)) or 1.0
    return (-peak if low < _SIGNED_BELOW * peak else low), peak


def signed_reach(picture: Picture, arrays: Sequence[Array]) -> float:
    """The end of a scale that is symmetric about zero, for these values on a picture."""
    peak = color_limits(arrays)[1]
    return max(color_limits(arrays, _SATURATED)[1], peak / _MOST_GAIN) if picture.channels else peak


def beyond(arrays: Sequence[Array], limits: Limits) -> str:
    """The ends at which a colour bar gets an arrow, since values lie beyond them."""
    below = any((z < limits[0]).any() for z in arrays)
    above = any((z > limits[1]).any() for z in arrays)
    return ("neither", "min", "max", "both")[below + 2 * above]


def draw(
    picture: Picture,
    ax: mpl.Axes,
    z: Array,
    limits: Limits,
    room: Inches,
    *,
    contour: bool = False,
    unsigned: str = style.SEQUENTIAL,
) -> mpl.ScalarMappable:
    """Draw z on a picture's grid, in a panel of about this size. Returns the colour scale.

    `unsigned` is the colour map for limits that are not symmetric about zero.
    """
    (y, x), (low, high), (width, height) = picture.scales, limits, room
    cmap = style.DIVERGING if low == -high else unsigned
    if contour:
        # An odd number of signed bands puts zero inside the white one.
        levels = np.linspace(low, high, 16 if low == -high else 11)
        colors: mpl.ScalarMappable = ax.contourf(x.centres, y.centres, z, levels=levels, cmap=cmap)
    elif picture.channels:
        rgb = np.clip((np.nan_to_num(z) - low) / (high - low), 0, 1)
        opacity = ~np.isnan(z).all(axis=-1)
        ax.pcolormesh(x.edges, y.edges, np.dstack([rgb, opacity]), rasterized=True)
        colors = mpl.ScalarMappable(mpl.Normalize(low, high), "gray")
    else:
        colors = ax.pcolormesh(x.edges, y.edges, z, cmap=cmap, vmin=low, vmax=high, rasterized=True)

    if step := _step_ratio(picture):
        ratio = aspect(picture)
        width, height = min(width, height / ratio), min(height, width * ratio)
        ax.set_aspect(step)
    ax.yaxis.set_inverted(not picture.rises)
    ax.set_facecolor(style.MISSING)  # White would look like zero.
    style.tidy(ax)
    ax.spines[:].set_visible(True)
    x.mark(ax.xaxis, width)
    y.mark(ax.yaxis, height)
    return colors


def aspect(picture: Picture) -> float:
    """Height over width."""
    if not (step := _step_ratio(picture)):
        return 0.9
    return step * float(np.ptp(picture.vertical.edges) / np.ptp(picture.horizontal.edges))


def panel_size(picture: Picture, side: float) -> Inches:
    """A width and height of the picture's shape, with about the area of a square of this side."""
    y, x = picture.vertical, picture.horizontal
    root = float(np.clip(aspect(picture), 1 / 4, 2.5)) ** 0.5
    return x.room(side / root, 2 * side), y.room(side * root, 2 * side, MOST_ROWS)


def panel_height(picture: Picture, width: float) -> float:
    """A height for a panel of this width, with room for the names of any rows."""
    y = picture.vertical
    tallest = y.room(4.5, 4.5, MOST_ROWS)
    return float(np.clip(max(width * aspect(picture), y.room_needed), 0.8, tallest))


def _step_ratio(picture: Picture) -> float | None:
    """The distance of a unit up over that of a unit across, if both are distances."""
    y, x = picture.vertical, picture.horizontal
    is_square = picture.is_spatial and (y.units == x.units or (in_pixels(y) and in_pixels(x)))
    return stretch(picture) or (1.0 if is_square else None)
