"""Pictures of components, drawn as images or contours on one colour scale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from xsupcp.plot import style
from xsupcp.plot.pictures import Picture, in_pixels, picture_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

# Spectra dip a little below zero from noise. That should not cost half of the colour scale.
_DEEPEST_UNSIGNED = -0.1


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
        arrays = (z for picture in self.pictures for z in picture.values.values())
        lowest = min(0.0, *(float(np.nan_to_num(z).min()) for z in arrays))
        return -1.0 if lowest < _DEEPEST_UNSIGNED else lowest

    def draw(
        self, picture: Picture, ax: Axes, component: int, width: float, height: float
    ) -> ScalarMappable:
        """Draw one component in a panel of about this size. Returns the colour scale."""
        y, x = picture.vertical, picture.horizontal
        colors = self._paint(picture, ax, component)
        if _has_square_cells(picture):
            ratio = aspect(picture)
            width, height = min(width, height / ratio), min(height, width * ratio)
            ax.set_aspect("equal")
        top_down = bool(y.names) or in_pixels(y) if self.yincrease is None else not self.yincrease
        ax.yaxis.set_inverted(top_down)
        style.tidy(ax)
        ax.spines[:].set_visible(True)
        x.mark(ax.xaxis, width)
        y.mark(ax.yaxis, height)
        return colors

    def _paint(self, picture: Picture, ax: Axes, component: int) -> ScalarMappable:
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize

        y, x, z, low = picture.vertical, picture.horizontal, picture.values[component], self.low
        if picture.channels:
            rgb = np.clip((np.nan_to_num(z) - low) / (1 - low), 0, 1)
            opacity = ~np.isnan(z).all(axis=-1)
            ax.pcolormesh(x.edges, y.edges, np.dstack([rgb, opacity]), rasterized=True)
            return ScalarMappable(Normalize(low, 1), "gray")
        cmap = style.DIVERGING if low == -1 else style.SEQUENTIAL
        if self.contour:
            # An odd number of signed bands puts zero inside the white one.
            levels = np.linspace(low, 1, 16 if low == -1 else 11)
            return ax.contourf(x.centres, y.centres, z, levels=levels, cmap=cmap)
        return ax.pcolormesh(x.edges, y.edges, z, cmap=cmap, vmin=low, vmax=1, rasterized=True)


def aspect(picture: Picture) -> float:
    """Height over width."""
    if not _has_square_cells(picture):
        return 0.9
    return float(np.ptp(picture.vertical.edges) / np.ptp(picture.horizontal.edges))


def _has_square_cells(picture: Picture) -> bool:
    """Whether a step up and a step across are the same distance."""
    y, x = picture.vertical, picture.horizontal
    is_spatial = picture_axes([y, x]) is not None
    return is_spatial and (y.units == x.units or (in_pixels(y) and in_pixels(x)))
