"""Pictures of components, drawn as images or contours on one colour scale."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from xsupcp.core.results import Array
from xsupcp.plot import style
from xsupcp.plot.map_orientation import rises, stretch
from xsupcp.plot.pictures import Picture, in_pixels, rgb_order
from xsupcp.plot.scales import MOST_ROWS, Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

# Values count as signed below this share of the peak. Noise takes spectra a little below zero, and
# that should not cost half of the colour scale.
_SIGNED_BELOW = -0.1
BAR = 0.8  # inches for a colour bar and its label


@dataclass(frozen=True, eq=False)
class Maps:
    """The pictures that each component gets, one above the other."""

    pictures: Sequence[Picture]
    contour: bool
    yincrease: bool | None

    def __post_init__(self) -> None:
        for picture in self.pictures:
            for scale in (picture.vertical, picture.horizontal):
                if self.contour and scale.names:
                    raise ValueError(
                        f"kind='contour' needs two or more distinct numbers or times along "
                        f"{scale.dim!r}. Use kind='image'."
                    )

    @cached_property
    def low(self) -> float:
        """The bottom of the colour scale, whose top is 1."""
        arrays = [z for picture in self.pictures for z in picture.values.values()]
        return color_limits([*arrays, np.ones(1)])[0]

    @property
    def ticks(self) -> list[float]:
        """Those of the colour bar."""
        return [tick for tick in (-1, -0.5, 0, 0.5, 1) if tick >= self.low]

    def covers(self, scale: Scale) -> bool:
        """Whether a mode is an axis of a map, or its colours."""
        return any(
            scale.dim in (p.vertical.dim, p.horizontal.dim) or (p.channels and rgb_order(scale))
            for p in self.pictures
        )

    def draw(
        self, picture: Picture, ax: Axes, component: int, width: float, height: float
    ) -> ScalarMappable:
        """Draw one component in a panel of about this size. Returns the colour scale."""
        y, x, z, low = picture.vertical, picture.horizontal, picture.values[component], self.low
        cmap = style.DIVERGING if low == -1 else style.SEQUENTIAL
        colors: ScalarMappable
        if self.contour:
            # An odd number of signed bands puts zero inside the white one.
            levels = np.linspace(low, 1, 16 if low == -1 else 11)
            colors = ax.contourf(x.centres, y.centres, z, levels=levels, cmap=cmap)
        else:
            colors = paint(picture, ax, z, (low, 1), cmap)
        frame(picture, ax, width, height, self.yincrease)
        return colors


def color_label(picture: Picture) -> str:
    """What the colours of a picture of loadings show."""
    lines = ["product of loadings" if picture.is_product else "loading", "over its peak"]
    if picture.channels:
        lines.append(style.plain_text(picture.channels, 32))
    return "\n".join(lines)


def color_limits(arrays: Iterable[Array]) -> tuple[float, float]:
    """A range that holds zero and every value. It is symmetric if the values are signed."""
    finite = [z[np.isfinite(z)] for z in arrays]
    low = min(float(z.min(initial=0)) for z in finite)
    peak = max(-low, *(float(z.max(initial=0)) for z in finite)) or 1.0
    return (-peak if low < _SIGNED_BELOW * peak else low), peak


def paint(
    picture: Picture, ax: Axes, z: Array, limits: tuple[float, float], cmap: str
) -> ScalarMappable:
    """Fill the cells of a picture with z. Returns the colour scale."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    y, x, (low, high) = picture.vertical, picture.horizontal, limits
    if picture.channels:
        rgb = np.clip((np.nan_to_num(z) - low) / (high - low), 0, 1)
        opacity = ~np.isnan(z).all(axis=-1)
        ax.pcolormesh(x.edges, y.edges, np.dstack([rgb, opacity]), rasterized=True)
        return ScalarMappable(Normalize(low, high), "gray")
    return ax.pcolormesh(x.edges, y.edges, z, cmap=cmap, vmin=low, vmax=high, rasterized=True)


def frame(picture: Picture, ax: Axes, width: float, height: float, yincrease: bool | None) -> None:
    """Give a painted panel of about this size its shape, direction and labels."""
    y, x = picture.vertical, picture.horizontal
    if step := _step_ratio(picture):
        ratio = aspect(picture)
        width, height = min(width, height / ratio), min(height, width * ratio)
        ax.set_aspect(step)
    ax.yaxis.set_inverted(not rises(picture, yincrease))
    ax.set_facecolor(style.MISSING)  # White would look like zero.
    style.tidy(ax)
    ax.spines[:].set_visible(True)
    x.mark(ax.xaxis, width)
    y.mark(ax.yaxis, height)


def aspect(picture: Picture) -> float:
    """Height over width."""
    if not (step := _step_ratio(picture)):
        return 0.9
    return step * float(np.ptp(picture.vertical.edges) / np.ptp(picture.horizontal.edges))


def panel_size(picture: Picture, side: float) -> tuple[float, float]:
    """A width and height of the picture's shape, with about the area of a square of this side."""
    y, x = picture.vertical, picture.horizontal
    root = float(np.clip(aspect(picture), 1 / 4, 2.5)) ** 0.5
    return x.room(side / root, 2 * side), y.room(side * root, 2 * side, MOST_ROWS)


def _step_ratio(picture: Picture) -> float | None:
    """The distance of a unit up over that of a unit across, if both are distances."""
    y, x = picture.vertical, picture.horizontal
    is_square = picture.is_spatial and (y.units == x.units or (in_pixels(y) and in_pixels(x)))
    return stretch(picture) or (1.0 if is_square else None)
