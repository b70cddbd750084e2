"""One sample's data, beside its fit and its residual."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.labels.layout import free_name
from xsupcp.plot import maps, style
from xsupcp.plot.compass import north_up
from xsupcp.plot.loadings import map_height
from xsupcp.plot.pictures import Picture, in_pixels, picture_axes, sliced
from xsupcp.plot.profiles import Series, draw_series
from xsupcp.plot.scales import Scale, axis_title, quantity, scale_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.ticker import Formatter

_PARTS = ("Data", "Fit", "Residual")
_FLAT = 0.2  # a slice that spans less than this share of a colour scale shows no detail on it

Limits = tuple[float, float]


def draw(
    data: xr.DataArray,
    fit: xr.DataArray,
    name: str,
    grid: Iterable[xr.DataArray],
    yincrease: bool | None,
) -> Figure:
    """`grid` holds the model's coordinates, for a latitude that the sample lacks."""
    part = free_name("part", {*data.dims, *data.coords})
    values = np.stack([data.values, fit.values, data.values - fit.values], axis=-1)
    parts = xr.DataArray(values, {**data.coords, part: [0, 1, 2]}, (*data.dims, part))
    dims = [str(dim) for dim in data.dims if data.sizes[dim] > 1] or [str(data.dims[0])]
    parts = parts.squeeze([dim for dim in data.dims if dim not in dims], drop=True)
    scales = [scale_of(parts, dim) for dim in dims]
    if len(scales) > 1:
        pictures = sliced(parts, [0, 1, 2], color=picture_axes(scales) is not None)
        pictures = north_up(pictures, [*data.coords.values(), *grid], yincrease)
        figure = _as_maps(pictures, *quantity(data), yincrease)
    elif yincrease is None:
        figure = _as_profiles(parts, scales[0], *quantity(data))
    else:
        raise ValueError("yincrease applies to maps, and this sample is a curve. Leave it out.")
    figure.suptitle(style.plain_text(name, 80), fontsize=style.TITLE_SIZE, weight="bold")
    return figure


def _as_profiles(parts: xr.DataArray, scale: Scale, title: str, units: str) -> Figure:
    width = float(np.clip(scale.room_needed + 0.25, 3, 5))
    figure = style.new_figure(3 * (width + style.LABELS), 3.4 + scale.margin)
    axes = figure.subplots(1, 3)
    axes[1].sharey(axes[0])
    has_offset = _offset_range([parts.values[:, :2]]) is not None
    for ax, part, values in zip(axes, _PARTS, parts.values[scale.order].T, strict=True):
        with_zero = ax is axes[2] or not has_offset
        draw_series(ax, scale, [Series(values, style.INK)], width - 0.2, with_zero=with_zero)
        ax.yaxis.set_major_formatter(_whole_values())
        ax.set_title(part, size=style.TITLE_SIZE)
        ax.set_ylabel(axis_title("data − fit" if ax is axes[2] else title, units, 2))
    return figure


def _as_maps(pictures: Sequence[Picture], title: str, units: str, yincrease: bool | None) -> Figure:
    first = pictures[0]
    y, x = first.vertical, first.horizontal
    width = float(np.clip(x.room_needed + 0.25, 2.3, 4.5))
    height = max(map_height(first, width), 1.6)
    row = height + x.margin + style.LABELS + 0.25
    figure = style.new_figure(3 * (width + style.LABELS + y.margin) + 2, len(pictures) * row + 0.3)
    figure.set_layout_engine("compressed")
    grid = figure.subplots(len(pictures), 3, squeeze=False)

    reach = maps.color_limits(p.values[2] for p in pictures)[1]
    is_photograph = in_pixels(y) and in_pixels(x) and first.rises is None
    unsigned = "gray" if is_photograph else style.SEQUENTIAL
    key = f"\n{style.plain_text(first.channels, 24)}" if first.channels else ""
    for picture, axes, (low, high) in zip(pictures, grid, _color_limits(pictures), strict=True):
        looks = [((low, high), style.DIVERGING if low == -high else unsigned)] * 2
        looks.append(((-reach, reach), style.DIVERGING))
        colors = []
        for k, ax in enumerate(axes):
            colors.append(maps.paint(picture, ax, picture.values[k], *looks[k]))
            maps.frame(picture, ax, width - 0.1, height - 0.1, yincrease)
            caption = f"{_PARTS[k]}, {picture.caption}" if picture.caption else _PARTS[k]
            ax.set_title(style.plain_text(caption, 32), size=style.TITLE_SIZE)
        for k, name in ((1, title), (2, "data − fit")):
            label = axis_title(name, units, height - 0.5) + key
            style.color_bar(figure, colors[k], [axes[k]], label).formatter = _whole_values()
    return figure


def _whole_values() -> Formatter:
    """Ticks such as 101325.5, which matplotlib would print as 0.5 under +1.01325e5."""
    from matplotlib.ticker import ScalarFormatter

    return ScalarFormatter(useOffset=False)


def _color_limits(pictures: Sequence[Picture]) -> list[Limits]:
    """The range of each slice's data and fit: one for all, unless their offsets would hide them."""
    pairs = [(picture.values[0], picture.values[1]) for picture in pictures]
    every = [z for pair in pairs for z in pair]
    low, high = shared = _offset_range(every) or maps.color_limits(every)
    own = [_offset_range(pair) or shared for pair in pairs]
    is_flat = any(top - bottom < _FLAT * (high - low) for bottom, top in own)
    return own if is_flat else [shared] * len(pictures)


def _offset_range(arrays: Iterable[Array]) -> Limits | None:
    """The range of the values, if reaching zero would waste over a third of a scale."""
    finite = np.concatenate([z[np.isfinite(z)] for z in arrays])
    if not finite.size:
        return None
    low, high = float(finite.min()), float(finite.max())
    return (low, high) if 0 < high - low < 2 * max(low, -high) else None
