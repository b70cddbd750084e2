"""The scores as maps, where the samples are the pixels of a scene."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.plot import maps, style
from xsupcp.plot.canvas import Canvas, own_color_bar
from xsupcp.plot.map_orientation import north_up
from xsupcp.plot.pictures import Picture, picture_axes, sliced
from xsupcp.plot.scales import scale_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CLIPPED = 0.005  # the share of pixels beyond the colours: a few glints would wash out the rest
_MOST_EMPTY = 20  # cells of the grid for each stacked pixel; sparser ones are points, not a scene


@dataclass(frozen=True, eq=False)
class ScoreMaps:
    """A map of each component's scores, or slices if the samples have further dimensions."""

    pictures: Sequence[Picture]
    yincrease: bool | None

    @classmethod
    def of(
        cls,
        scores: xr.DataArray,
        components: Sequence[int],
        grid: Iterable[xr.DataArray],
        yincrease: bool | None,
    ) -> ScoreMaps | None:
        """None unless two dimensions of the samples span a picture."""
        scores = _unstacked(scores)
        dims = [str(dim) for dim in scores.dims[:-1]]
        is_numeric = [scores[dim].dtype.kind in "iuf" for dim in dims]
        scales = [scale_of(scores, dim) for dim, ok in zip(dims, is_numeric, strict=True) if ok]
        if picture_axes(scales) is None:
            return None
        return cls(north_up(sliced(scores, components, False), grid, yincrease), yincrease)

    def draw(self, axes: Sequence[Axes], component: int, width: float, height: float) -> None:
        """Draw one component's slices on one colour scale, in panels of about this size."""
        values = np.concatenate([picture.values[component].ravel() for picture in self.pictures])
        values = values[np.isfinite(values)]
        reach = np.quantile(abs(values), 1 - _CLIPPED, method="higher") if values.size else 0
        low, high = maps.color_limits([values.clip(-reach, reach) if reach else values])
        cmap = style.DIVERGING if low == -high else style.SEQUENTIAL
        for picture, ax in zip(self.pictures, axes, strict=True):
            colors = maps.paint(picture, ax, picture.values[component], (low, high), cmap)
            maps.frame(picture, ax, width, height, self.yincrease)
        beyond = int((values < low).any()) + 2 * int((values > high).any())
        own_color_bar(colors, axes[-1], "score", extend=("neither", "min", "max", "both")[beyond])


def draw(scores: ScoreMaps, components: Sequence[int], given: Sequence[Axes]) -> Figure:
    """A map for each component, or a row of slices."""
    depth = len(scores.pictures)
    width, height = maps.panel_size(scores.pictures[0], 2.4)
    count = depth * len(components)
    rows, columns = (len(components), depth) if depth > 1 else style.panel_shape(count)
    bars = 1 if depth > 1 else columns
    size = columns * (width + style.LABELS) + bars * maps.BAR, rows * (height + style.LABELS + 0.25)
    canvas = Canvas.of(given, size, (rows, columns), range(count), compressed=True)
    for i, component in enumerate(components):
        axes = canvas.axes[i * depth : (i + 1) * depth]
        scores.draw(axes, component, canvas.width(axes[0], width), canvas.height(axes[0], height))
        style.stack_titles(axes, component, [picture.caption for picture in scores.pictures])
    return canvas.figure


def _unstacked(scores: xr.DataArray) -> xr.DataArray:
    """Pixels that were stacked into one dimension, back on their grid with NaN for the rest."""
    for dim in scores.dims[:-1]:
        index = scores.indexes.get(dim)
        if not isinstance(index, pd.MultiIndex) or (np.array(index.codes) < 0).any():
            continue
        if math.prod(index.remove_unused_levels().levshape) <= _MOST_EMPTY * len(index):
            last, whole = scores.dims[-1], scores.reset_coords(drop=True).unstack([dim])
            for name in index.names:
                whole[name].attrs = scores[name].attrs
            scores = whole.transpose(..., last)
    return scores
