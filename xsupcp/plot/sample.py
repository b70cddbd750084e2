"""One sample's data, beside its fit and its residual."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.nearby_visits import Nearby
from xsupcp.diagnostics.noise_scale import variable_noise
from xsupcp.diagnostics.sample_fit import beside_fit
from xsupcp.labels.layout import free_name
from xsupcp.labels.variables import VARIABLE, Data
from xsupcp.new_data import align
from xsupcp.plot import maps, mpl, style, visits
from xsupcp.plot.canvas import Canvas, Panels, given_axes
from xsupcp.plot.map_orientation import upright
from xsupcp.plot.models import NOISE_UNITS, ModelLike, coords_of, shown_loadings
from xsupcp.plot.pictures import Picture, in_pixels, picture_axes, sliced
from xsupcp.plot.profiles import Trace, draw_traces
from xsupcp.plot.scales import axis_title, names_in, quantity, scale_of
from xsupcp.plot.top_features import Features, check_top_applies
from xsupcp.record import Record

_PARTS = ("Data", "Fit", "Residual")
_FLAT = 0.2  # a slice that spans less than this share of a colour scale shows no detail on it


def draw(
    model: ModelLike,
    da: Data,
    label: Any,
    covariates: Covariates,
    yincrease: bool | None,
    top: int | None,
    ax: Panels,
) -> mpl.Figure:
    """As points on curves if the sample has few visits, and otherwise as maps or profiles."""
    record, loadings = model._record, shown_loadings(model).values()
    data, fit, name = beside_fit(record, da, label, covariates)
    whole = record if record.fit.continuous is None else align(record, data, whole=True)[0]
    if whole is not record:  # A few new days alone would not show the curves.
        data, fit, name = beside_fit(whole, da, label, covariates)
    nearby, noise = Nearby.of(record), variable_noise(record)

    dims = [str(dim) for dim in data.dims if data.sizes[dim] > 1] or [str(data.dims[0])]
    single = [dim for dim in data.dims if dim not in dims]
    scales = [scale_of(data.squeeze(single, drop=True), dim) for dim in dims]
    has_units = noise is not None and yincrease is None
    along = visits.curve_scale(data, scales, has_units, nearby.dim if nearby else None)
    across = [Features.of(scale, loadings, top) for scale in scales if scale is not along]
    check_top_applies(top, (features.shown() for features in across))
    if yincrease is not None:
        if len(scales) == 1:
            raise ValueError("yincrease applies to maps, and this sample is a curve. Leave it out.")
        along = None

    if noise is not None and along is None:
        data, fit = (_standardized(values, record, noise) for values in (data, fit))
    layers = [data.values, fit.values, data.values - fit.values]
    if nearby and along and along.dim == nearby.dim:
        layers.append((fit + nearby.expected(whole, data, fit.variable)).values)
    part = free_name("part", {*data.dims, *data.coords})
    coords = {**data.coords, part: np.arange(len(layers))}
    parts = xr.DataArray(np.stack(layers, axis=-1), coords, (*data.dims, part))
    parts = parts.squeeze(single, drop=True)

    if along:
        variables = _with_misfit(across[0], parts) if across else None
        canvas = visits.draw(parts, along, variables, quantity(data), ax)
    elif len(scales) == 1:
        canvas = _as_profiles(parts, _with_misfit(across[0], parts), *quantity(data), ax)
    else:
        pictures = sliced(parts, [0, 1, 2], color=picture_axes(scales) is not None)
        pictures = [picture.top_only(loadings, top, picture.values[2]) for picture in pictures]
        # The model's coordinates may have a latitude that the sample lacks.
        pictures = upright(pictures, [*data.coords.values(), *coords_of(model)], yincrease)
        canvas = _as_maps(pictures, *quantity(data), ax)
    canvas.title(style.plain_text(name, 80), weight="bold")
    return canvas.figure


def _standardized(values: xr.DataArray, record: Record, noise: xr.DataArray) -> xr.DataArray:
    """A sample's values, less each variable's mean and over its noise."""
    mean = record.layout.label_cells(record.fit.parameters.mean)
    level = mean.mean([dim for dim in mean.dims if dim != VARIABLE])
    scaled = values.copy(data=((values - level) / np.sqrt(noise)).values)
    return scaled.assign_attrs(long_name="less its variable's mean", units=NOISE_UNITS)


def _with_misfit(features: Features, parts: xr.DataArray) -> Features:
    scale = features.scale
    return features.with_misfit(parts.transpose(scale.dim, ...).values[scale.order][..., 2])


def _as_profiles(
    parts: xr.DataArray, features: Features, title: str, units: str, ax: Panels
) -> Canvas:
    scale, shown = features.scale, features.shown(room=names_in(4))
    given = given_axes(ax, 3, 3 if shown.names else 1)
    if len(given) == 1:
        return visits.draw(parts, scale, None, (title, units), given)
    width = shown.room(3, 5)
    canvas = Canvas.of(given, (3 * (width + style.LABELS), 3.4 + shown.margin), (1, 3))
    seen, fit, residual = canvas.axes
    inches = min(canvas.width(panel, width - 0.2) for panel in canvas.axes)
    shown = features.shown(room=names_in(min(inches, 4)))
    has_offset = _offset_range([parts.values[:, :2]]) is not None
    for panel, part, values in zip(canvas.axes, _PARTS, parts.values[scale.order].T, strict=True):
        with_zero = panel is residual or not has_offset
        draw_traces(panel, shown, [Trace(values, style.INK)], inches, with_zero)
        # With an offset, a tick at 101325.5 would read 0.5 under +1.01325e5.
        panel.yaxis.set_major_formatter(mpl.ScalarFormatter(useOffset=False))
        panel.set_title(part, size=style.TITLE_SIZE)
        panel.set_ylabel(axis_title("data − fit" if panel is residual else title, units, 2))
    limits = [*seen.get_ylim(), *fit.get_ylim()]
    for panel in (seen, fit):
        panel.set_ylim(min(limits), max(limits))
    return canvas


def _as_maps(pictures: Sequence[Picture], title: str, units: str, ax: Panels) -> Canvas:
    first = pictures[0]
    y, x = first.scales
    width = x.room(2.3, 4.5)
    height = max(maps.panel_height(first, width), 1.6)
    row = height + x.margin + style.LABELS + 0.25
    size = 3 * (width + style.LABELS + y.margin) + 2, len(pictures) * row + 0.3
    canvas = Canvas.of(given_axes(ax, 3 * len(pictures)), size, (len(pictures), 3), compressed=True)

    reach = maps.signed_reach(first, [picture.values[2] for picture in pictures])
    is_photograph = in_pixels(y) and in_pixels(x) and not first.has_north
    unsigned = "gray" if is_photograph else style.SEQUENTIAL
    key = f"\n{style.plain_text(first.channels, 24)}" if first.channels else ""
    for picture, axes, own in zip(pictures, canvas.rows(3), _color_limits(pictures), strict=True):
        for k, (panel, limits) in enumerate(zip(axes, (own, own, (-reach, reach)), strict=True)):
            z, room = picture.values[k], canvas.room(panel, width - 0.1, height - 0.1)
            colors = maps.draw(picture, panel, z, limits, room, unsigned=unsigned)
            caption = f"{_PARTS[k]}, {picture.caption}" if picture.caption else _PARTS[k]
            panel.set_title(style.plain_text(caption, 32), size=style.TITLE_SIZE)
            if k > 0:  # The data shares the bar of the fit.
                label = axis_title(title if k == 1 else "data − fit", units, height - 0.5) + key
                ticks, extend = mpl.ScalarFormatter(useOffset=False), maps.beyond([z], limits)
                canvas.color_bar(colors, [panel], label, format=ticks, extend=extend)
    return canvas


def _color_limits(pictures: Sequence[Picture]) -> list[maps.Limits]:
    """The colour range of each slice's data and fit: shared, unless a slice would look flat."""
    pairs = [(picture.values[0], picture.values[1]) for picture in pictures]
    seen = [data for data, _ in pairs]
    low, high = maps.color_limits(seen)
    if pictures[0].channels and low > -high and np.isfinite(seen).any():
        # A fit that dips below black must not turn a photograph's black into grey.
        pairs = [(data, fit.clip(low)) for data, fit in pairs]
    every = [z for pair in pairs for z in pair]
    low, high = shared = _offset_range(every) or maps.color_limits(every)
    own = [_offset_range(pair) or shared for pair in pairs]
    is_flat = any(top - bottom < _FLAT * (high - low) for bottom, top in own)
    return own if is_flat else [shared] * len(pictures)


def _offset_range(arrays: Iterable[Array]) -> maps.Limits | None:
    """The range of the values, if reaching zero would waste over a third of a scale."""
    finite = np.concatenate([z[np.isfinite(z)] for z in arrays])
    if not finite.size:
        return None
    low, high = float(finite.min()), float(finite.max())
    return (low, high) if 0 < high - low < 2 * max(low, -high) else None
