"""One sample's data, beside its fit and its residual."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.blocks import Source
from xsupcp.blocks.expand import expand
from xsupcp.core.residuals import by_sample
from xsupcp.labels import Covariates
from xsupcp.labels.checks import listing
from xsupcp.labels.layout import free_name
from xsupcp.plot import maps, style
from xsupcp.plot.loadings import map_height
from xsupcp.plot.pictures import Picture, in_pixels, picture_axes, sliced
from xsupcp.plot.profiles import Series, draw_series
from xsupcp.plot.scales import Scale, axis_title, quantity, scale_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from xsupcp.record import Record

_PARTS = ("Data", "Fit", "Residual")


def pick(
    record: Record, da: xr.DataArray, label: Any, covariates: Covariates
) -> tuple[xr.DataArray, xr.DataArray, str]:
    """One sample and its fit, in memory and on the model's grid, and what it is called."""
    from xsupcp.diagnostics.samples import prepare_samples  # late: the diagnostics import plots

    # Covariates are matched before the sample is taken out: some go by position.
    problem, prior = prepare_samples(record, da, covariates)
    layout, parameters = problem.layout, record.fit.parameters
    positions = _locate(da, layout.sample_dims, label)
    row = int(layout.from_rows(np.arange(layout.n_samples))[tuple(positions.values()) or 0])
    values = np.asarray(problem.array[row : row + 1], dtype=float)
    prior = replace(prior, design=prior.design[[row]], remembered=prior.remembered[[row]])
    scores = Source(values).run(by_sample(prior))["scores"]
    fit = expand(scores, parameters, layout.feature_shape, None)
    names = [f"{dim} {label_at(da, dim, i)}" for dim, i in positions.items()] or [
        f"{dim} {da[dim].values}" for dim in record.layout.sample_dims if dim in da.coords
    ]
    return layout.label_cells(values).rename(da.name), layout.label_cells(fit), ", ".join(names)


def label_at(array: xr.DataArray, dim: Hashable, position: Any) -> str:
    """The label at a position along a dimension, as text."""
    label = array.get_index(dim)[position]
    parts = label if isinstance(label, tuple) else [label]
    return ", ".join(str(part).removesuffix(" 00:00:00") for part in parts)


def draw(data: xr.DataArray, fit: xr.DataArray, name: str, yincrease: bool | None) -> Figure:
    part = free_name("part", {*data.dims, *data.coords})
    values = np.stack([data.values, fit.values, data.values - fit.values], axis=-1)
    parts = xr.DataArray(values, {**data.coords, part: [0, 1, 2]}, (*data.dims, part))
    dims = [str(dim) for dim in data.dims if data.sizes[dim] > 1] or [str(data.dims[0])]
    parts = parts.squeeze([dim for dim in data.dims if dim not in dims], drop=True)
    scales = [scale_of(parts, dim) for dim in dims]
    if len(scales) > 1:
        pictures = sliced(parts, [0, 1, 2], color=picture_axes(scales) is not None)
        figure = _as_maps(pictures, *quantity(data), yincrease)
    elif yincrease is None:
        figure = _as_profiles(parts, scales[0], *quantity(data))
    else:
        raise ValueError("yincrease applies to maps, and this sample is a curve. Leave it out.")
    figure.suptitle(style.plain_text(name, 80), fontsize=style.TITLE_SIZE, weight="bold")
    return figure


def _locate(da: xr.DataArray, dims: Sequence[str], label: Any) -> dict[str, int]:
    """The position of the sample along each sample dimension."""
    if label is None:
        return dict.fromkeys(dims, 0)
    if not dims:
        raise ValueError(
            f"da is a single sample, so label={label!r} selects nothing. Leave it out."
        )
    labels = label if isinstance(label, Mapping) else {dims[0]: label}
    if set(labels) != set(dims):
        raise ValueError(
            f"label must be a dict with one label for each of {listing(dims)}, not {label!r}."
        )
    return {dim: _position(da.get_index(dim), dim, labels[dim]) for dim in dims}


def _position(index: pd.Index, dim: str, label: Any) -> int:
    if isinstance(label, xr.DataArray | np.ndarray) and label.ndim == 0:
        label = np.asarray(label)[()]
    try:
        found = np.atleast_1d(np.arange(len(index))[index.get_loc(label)])
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        found = np.empty(0, int)
    if len(found) != 1:
        raise ValueError(
            f"label {label!r} matches {len(found)} samples along {dim!r}. Give one of "
            f"{listing(index)}."
        )
    return int(found[0])


def _as_profiles(parts: xr.DataArray, scale: Scale, title: str, units: str) -> Figure:
    width = float(np.clip(scale.room_needed + 0.25, 3, 5))
    figure = style.new_figure(3 * (width + style.LABELS), 3.4 + scale.margin)
    axes = figure.subplots(1, 3)
    axes[1].sharey(axes[0])
    for ax, part, values in zip(axes, _PARTS, parts.values[scale.order].T, strict=True):
        draw_series(ax, scale, [Series(values, style.INK)], width - 0.2)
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

    low, high = maps.color_limits(p.values[k] for p in pictures for k in (0, 1))
    reach = maps.color_limits(p.values[2] for p in pictures)[1]
    unsigned = "gray" if in_pixels(y) and in_pixels(x) else style.SEQUENTIAL
    looks = [((low, high), style.DIVERGING if low == -high else unsigned)] * 2
    looks.append(((-reach, reach), style.DIVERGING))
    colors = []
    for picture, axes in zip(pictures, grid, strict=True):
        for k, ax in enumerate(axes):
            colors.append(maps.paint(picture, ax, picture.values[k], *looks[k]))
            maps.frame(picture, ax, width - 0.1, height - 0.1, yincrease)
            caption = f"{_PARTS[k]}, {picture.caption}" if picture.caption else _PARTS[k]
            ax.set_title(style.plain_text(caption, 32), size=style.TITLE_SIZE)
    key = f"\n{style.plain_text(first.channels, 24)}" if first.channels else ""
    for axes in grid:
        for k, name in ((1, title), (2, "data − fit")):
            style.color_bar(
                figure, colors[k], [axes[k]], axis_title(name, units, height - 0.5) + key
            )
    return figure
