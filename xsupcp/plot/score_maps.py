"""The scores as maps, where the samples are the pixels of a scene."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.plot import maps, mpl, style
from xsupcp.plot.canvas import Canvas, own_color_bar
from xsupcp.plot.map_orientation import upright
from xsupcp.plot.models import ModelLike, coords_of
from xsupcp.plot.pictures import Picture, picture_axes, sliced
from xsupcp.plot.scales import scale_of

_SATURATED = 99.5  # the percentile at which the colours end: a few glints would wash out the rest
_MOST_EMPTY = 20  # cells of the grid for each stacked pixel; sparser ones are points, not a scene


@dataclass(frozen=True, eq=False)
class ScoreMaps:
    """A map of each component's scores, or slices if the samples have further dimensions."""

    pictures: Sequence[Picture]

    @classmethod
    def of(
        cls, model: ModelLike, components: Sequence[int], yincrease: bool | None
    ) -> ScoreMaps | None:
        """None unless two dimensions of the samples span a picture."""
        # A masked pixel has the score that its covariates predict, which would pass for data.
        has_data = model._record.layout.label_samples(model._record.has_data)
        scores = _unstacked(model.scores.where(has_data.variable))
        numeric = [str(dim) for dim in scores.dims[:-1] if scores[dim].dtype.kind in "iuf"]
        if picture_axes([scale_of(scores, dim) for dim in numeric]) is None:
            return None
        return cls(upright(sliced(scores, components, False), coords_of(model), yincrease))

    def draw_row(self, axes: Sequence[mpl.Axes], component: int, room: maps.Inches) -> None:
        """Draw one component's slices on one colour scale, in panels of about this size."""
        slices = [picture.values[component] for picture in self.pictures]
        limits = maps.color_limits(slices, _SATURATED)
        for picture, z, ax in zip(self.pictures, slices, axes, strict=True):
            colors = maps.draw(picture, ax, z, limits, room)
        own_color_bar(colors, ax, "score", extend=maps.beyond(slices, limits))


def draw(scores: ScoreMaps, components: Sequence[int], given: Sequence[mpl.Axes]) -> mpl.Figure:
    """A map for each component, or a row of slices."""
    depth = len(scores.pictures)
    width, height = maps.panel_size(scores.pictures[0], 2.4)
    count = depth * len(components)
    rows, columns = (len(components), depth) if depth > 1 else style.panel_shape(count)
    bars = 1 if depth > 1 else columns
    size = columns * (width + style.LABELS) + bars * maps.BAR, rows * (height + style.LABELS + 0.25)
    canvas = Canvas.of(given, size, (rows, columns), range(count), compressed=True)
    for component, axes in zip(components, canvas.rows(depth), strict=True):
        scores.draw_row(axes, component, canvas.room(axes[0], width, height))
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
