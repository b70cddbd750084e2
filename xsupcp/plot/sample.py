"""One sample's data, beside its fit and its residual."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.nearby_visits import Nearby
from xsupcp.diagnostics.sample_fit import beside_fit
from xsupcp.labels.layout import free_name
from xsupcp.labels.variables import Data
from xsupcp.new_data import matched
from xsupcp.plot import maps, style, visits
from xsupcp.plot.canvas import Canvas, Panels, given_axes
from xsupcp.plot.loadings import map_height
from xsupcp.plot.map_orientation import north_up
from xsupcp.plot.pictures import Picture, in_pixels, picture_axes, sliced
from xsupcp.plot.profiles import Trace, draw_traces, shown_scale
from xsupcp.plot.scales import Scale, axis_title, names_in, quantity, scale_of
from xsupcp.plot.top_features import Top, check_top_applies
from xsupcp.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.ticker import Formatter

_PARTS = ("Data", "Fit", "Residual")
_FLAT = 0.2  # a slice that spans less than this share of a colour scale shows no detail on it

Limits = tuple[float, float]


class Course(NamedTuple):
    """A sample's fit along its time, with what its nearby visits add."""

    dim: str
    values: xr.DataArray


def with_course(
    record: Record, da: Data, label: Any, covariates: Covariates
) -> tuple[xr.DataArray, xr.DataArray, str, Course | None]:
    """What `beside_fit` gives, and the course if residuals carry over between visits."""
    data, fit, name = beside_fit(record, da, label, covariates)
    whole = record
    if record.fit.continuous is not None:
        whole = matched(record, data, whole=True)[0]
    if whole is not record:  # A few new days alone would not show the curves.
        data, fit, name = beside_fit(whole, da, label, covariates)
    if (nearby := Nearby.of(record)) is None:
        return data, fit, name, None
    return data, fit, name, Course(nearby.dim, fit + nearby.expected(whole, data, fit.variable))


def draw(
    data: xr.DataArray,
    fit: xr.DataArray,
    name: str,
    standardize: Callable[[xr.DataArray], xr.DataArray] | None,
    grid: Iterable[xr.DataArray],
    loadings: Collection[xr.DataArray],
    yincrease: bool | None,
    count: int | None,
    ax: Panels,
    course: Course | None = None,
) -> Figure:
    """If the variables have units of their own, `standardize` puts them on one scale.

    `grid` holds the model's coordinates, for a latitude that the sample lacks.
    """
    dims = [str(dim) for dim in data.dims if data.sizes[dim] > 1] or [str(data.dims[0])]
    single = [dim for dim in data.dims if dim not in dims]
    scales = [scale_of(data.squeeze(single, drop=True), dim) for dim in dims]
    has_units = standardize is not None and yincrease is None
    along = visits.curve_scale(data, scales, has_units, course.dim if course else None)
    if standardize and (along is None or yincrease is not None):
        data, fit = standardize(data), standardize(fit)
    part = free_name("part", {*data.dims, *data.coords})
    layers = [data.values, fit.values, data.values - fit.values]
    if course and along and along.dim == course.dim and yincrease is None:
        layers.append(course.values.values)
    coords = {**data.coords, part: np.arange(len(layers))}
    parts = xr.DataArray(np.stack(layers, axis=-1), coords, (*data.dims, part))
    parts = parts.squeeze(single, drop=True)
    features = [scale for scale in scales if scale is not along]
    tops = [Top.of(scale, loadings, count) for scale in features]
    check_top_applies(count, features, tops)
    if len(scales) > 1 and (along is None or yincrease is not None):
        pictures = sliced(parts, [0, 1, 2], color=picture_axes(scales) is not None)
        pictures = [picture.top_only(loadings, count, picture.values[2]) for picture in pictures]
        pictures = north_up(pictures, [*data.coords.values(), *grid], yincrease)
        canvas = _as_maps(pictures, *quantity(data), yincrease, ax)
    elif yincrease is not None:
        raise ValueError("yincrease applies to maps, and this sample is a curve. Leave it out.")
    else:
        scale, top = (features[0], tops[0]) if features else (None, None)
        if scale and top:
            top = top.with_misfit(parts.transpose(scale.dim, ...).values[scale.order][..., 2])
        if along:
            canvas = visits.draw(parts, along, scale, top, quantity(data), ax)
        else:
            canvas = _as_profiles(parts, scales[0], top, *quantity(data), ax)
    canvas.title(style.plain_text(name, 80), weight="bold")
    return canvas.figure


def _as_profiles(
    parts: xr.DataArray, scale: Scale, top: Top | None, title: str, units: str, ax: Panels
) -> Canvas:
    given = given_axes(ax, 3, 3 if scale.names or top else 1)
    if len(given) == 1:
        return visits.draw(parts, scale, None, None, (title, units), given)
    shown = shown_scale(scale, top.pick(room=names_in(4)) if top else None)
    width = shown.room(3, 5)
    canvas = Canvas.of(given, (3 * (width + style.LABELS), 3.4 + shown.margin), (1, 3))
    seen, fit, residual = canvas.axes
    inches = min(canvas.width(panel, width - 0.2) for panel in canvas.axes)
    picks = top.pick(room=names_in(min(inches, 4))) if top else None
    has_offset = _offset_range([parts.values[:, :2]]) is not None
    for panel, part, values in zip(canvas.axes, _PARTS, parts.values[scale.order].T, strict=True):
        with_zero = panel is residual or not has_offset
        series = [Trace(values, style.INK)]
        draw_traces(panel, scale, series, inches, with_zero=with_zero, picks=picks)
        panel.yaxis.set_major_formatter(_ticks_without_offset())
        panel.set_title(part, size=style.TITLE_SIZE)
        panel.set_ylabel(axis_title("data − fit" if panel is residual else title, units, 2))
    limits = [*seen.get_ylim(), *fit.get_ylim()]
    for panel in (seen, fit):
        panel.set_ylim(min(limits), max(limits))
    return canvas


def _as_maps(
    pictures: Sequence[Picture], title: str, units: str, yincrease: bool | None, ax: Panels
) -> Canvas:
    first = pictures[0]
    y, x = first.vertical, first.horizontal
    width = x.room(2.3, 4.5)
    height = max(map_height(first, width), 1.6)
    row = height + x.margin + style.LABELS + 0.25
    size = 3 * (width + style.LABELS + y.margin) + 2, len(pictures) * row + 0.3
    canvas = Canvas.of(given_axes(ax, 3 * len(pictures)), size, (len(pictures), 3), compressed=True)
    grid = [canvas.axes[i : i + 3] for i in range(0, len(canvas.axes), 3)]

    reach = maps.color_limits(p.values[2] for p in pictures)[1]
    is_photograph = in_pixels(y) and in_pixels(x) and first.rises is None
    unsigned = "gray" if is_photograph else style.SEQUENTIAL
    key = f"\n{style.plain_text(first.channels, 24)}" if first.channels else ""
    for picture, axes, (low, high) in zip(pictures, grid, _color_limits(pictures), strict=True):
        looks = [((low, high), style.DIVERGING if low == -high else unsigned)] * 2
        looks.append(((-reach, reach), style.DIVERGING))
        colors = []
        for k, panel in enumerate(axes):
            size = canvas.width(panel, width - 0.1), canvas.height(panel, height - 0.1)
            colors.append(maps.paint(picture, panel, picture.values[k], *looks[k]))
            maps.frame(picture, panel, *size, yincrease)
            caption = f"{_PARTS[k]}, {picture.caption}" if picture.caption else _PARTS[k]
            panel.set_title(style.plain_text(caption, 32), size=style.TITLE_SIZE)
        for k, name in ((1, title), (2, "data − fit")):
            label = axis_title(name, units, height - 0.5) + key
            canvas.color_bar(colors[k], [axes[k]], label).formatter = _ticks_without_offset()
    return canvas


def _ticks_without_offset() -> Formatter:
    """Ticks such as 101325.5, which matplotlib would print as 0.5 under +1.01325e5."""
    from matplotlib.ticker import ScalarFormatter

    return ScalarFormatter(useOffset=False)


def _color_limits(pictures: Sequence[Picture]) -> list[Limits]:
    """The colour range of each slice's data and fit: shared, unless a slice would look flat."""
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
