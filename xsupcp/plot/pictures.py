"""Which loadings make a picture, and its pixels: in one colour or three."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.plot.profiles import Profiles
from xsupcp.plot.scales import MOST_NAMED, MOST_ROWS, Scale, scale_of
from xsupcp.plot.top_features import Features

NORTHWARD = {"lat", "latitude", "rlat", "northing", "south_north"}
_EASTWARD = {"lon", "longitude", "rlon", "easting", "west_east"}
_ROWS, _COLUMNS = {"y", "row", "rows", "height"}, {"x", "col", "cols", "column", "columns", "width"}
_EEM = {"emission", "em"}, {"excitation", "ex"}
PIXEL_UNITS = {"px", "pixel", "pixels"}
_COLOR_DIMS = {"band", "channel", "color", "colour", "rgb"}
_WAVELENGTH_UNITS = {"nm", "um", "µm", "μm"}
_MOST_SLICES = 6  # maps of a mode with over two dimensions, which bounds the figure's height
_MOST_PICKED = 30  # top features that a map has room for, along a long mode


@dataclass(frozen=True, eq=False)
class Picture:
    """Some components over two dimensions. Loadings are each divided by their peak."""

    vertical: Scale
    horizontal: Scale
    values: Mapping[int, Array]  # (rows, columns), and then red, green and blue if in colour
    is_product: bool  # of several modes' loadings
    channels: str = ""  # in colour: what red, green and blue stand for
    caption: str = ""  # which slice it is, of a mode with more dimensions
    rises: bool = True  # whether the labels of the vertical axis rise upward
    has_north: bool = False  # whether a latitude or a projection says which way is up

    def colored(self, modes: Sequence[Profiles]) -> Picture:
        """The picture in RGB, if exactly one of `modes` is a mode of three colours."""
        found = [mode for mode in modes if rgb_order(mode.scale)]
        if len(found) != 1 or self.channels or self.caption or not self.is_spatial:
            return self
        mode, order = found[0], rgb_order(found[0].scale)
        values = {
            c: _over_peak(z[..., None] * mode.values[c][order]) for c, z in self.values.items()
        }
        return replace(self, values=values, is_product=True, channels=_rgb_caption(mode.scale))

    def top_only(
        self, loadings: Collection[xr.DataArray], count: int | None, misfit: Array | None = None
    ) -> Picture:
        """Cut each long mode to its top features. With `misfit`, the worst fitted come first."""
        if self.is_spatial:
            return self
        scales, values = [], self.values
        for axis, (scale, most) in enumerate(
            zip(self.scales, (MOST_ROWS, MOST_NAMED), strict=True)
        ):
            features = Features.of(scale, loadings, count, most=most)
            if misfit is not None:
                features = features.with_misfit(misfit.swapaxes(0, axis))
            components = list(values) if misfit is None else None
            scales.append(shown := features.shown(components, _MOST_PICKED, with_others=False))
            if shown.picked:
                values = {c: z.take(shown.picked, axis=axis) for c, z in values.items()}
        return replace(self, vertical=scales[0], horizontal=scales[1], values=values)

    def transposed(self) -> Picture:
        values = {c: z.swapaxes(0, 1) for c, z in self.values.items()}
        return replace(self, vertical=self.horizontal, horizontal=self.vertical, values=values)

    @property
    def scales(self) -> tuple[Scale, Scale]:
        return self.vertical, self.horizontal

    @property
    def is_spatial(self) -> bool:
        return picture_axes(self.scales) is not None

    @property
    def is_eem(self) -> bool:
        return not self.channels and eem_axes(self.scales) is not None


def product(modes: Sequence[Profiles], axes: Sequence[Scale], components: Sequence[int]) -> Picture:
    """The outer product of the loadings of two modes, whose scales are `axes`."""
    y, x = (next(mode for mode in modes if mode.scale is scale) for scale in axes)
    values = {c: _over_peak(np.outer(y.values[c], x.values[c])) for c in components}
    return Picture(y.scale, x.scale, values, is_product=True)


def merged(loadings: xr.DataArray, components: Sequence[int], color: bool) -> list[Picture]:
    """A merged mode: one picture, or evenly spaced slices if it has further dimensions."""
    chosen = loadings.sel({loadings.dims[-1]: list(components)})
    scaled = np.stack([_over_peak(z) for z in np.moveaxis(chosen.values, -1, 0)], axis=-1)
    return sliced(chosen.copy(data=scaled), components, color)


def sliced(loadings: xr.DataArray, components: Sequence[int], color: bool) -> list[Picture]:
    """Pictures of the values as they are. The last dimension has the labels `components`."""
    *dims, component_dim = map(str, loadings.dims)
    scales = [scale_of(loadings, dim) for dim in dims]
    plain = [scale for scale in scales if not rgb_order(scale)]
    y, x = picture_axes(scales) or eem_axes(scales) or (plain if len(plain) > 1 else scales)[-2:]
    others = [scale for scale in scales if scale not in (y, x)]
    ordered = loadings.isel({scale.dim: scale.order for scale in scales})
    ordered, channels = ordered.transpose(component_dim, ..., y.dim, x.dim), ""
    if color and len(found := [scale for scale in others if rgb_order(scale)]) == 1:
        others.remove(rgb := found[0])
        ordered = ordered.isel({rgb.dim: rgb_order(rgb)}).transpose(..., rgb.dim)
        channels = _rgb_caption(rgb)
    whole = {c: ordered.sel({component_dim: c}).values for c in components}

    shape = [len(scale.order) for scale in others]
    count = math.prod(shape)
    pictures = []
    for flat in np.linspace(0, count - 1, min(count, _MOST_SLICES)).round().astype(int):
        index = np.unravel_index(flat, shape) if shape else ()
        caption = ", ".join(f"{s.dim} {s.name(int(i))}" for s, i in zip(others, index, strict=True))
        values = {c: z[index] for c, z in whole.items()}
        pictures.append(Picture(y, x, values, False, channels, caption))
    return pictures


def picture_axes(scales: Sequence[Scale]) -> tuple[Scale, Scale] | None:
    """The vertical and horizontal scales, if names or units show that two span a picture."""
    scales = [scale for scale in scales if not scale.names and not scale.is_dates]
    pixels = [scale for scale in scales if scale.units.lower() in PIXEL_UNITS]
    return (
        _pair(scales, _ROWS | NORTHWARD, _COLUMNS | _EASTWARD)
        or _pair(scales, {"y"}, {"x"}, lambda scale: str(scale.attrs.get("axis")))
        or ((pixels[0], pixels[1]) if len(pixels) == 2 else None)
    )


def eem_axes(scales: Sequence[Scale]) -> tuple[Scale, Scale] | None:
    """Emission and excitation, if two scales are named so and hold numbers."""
    return _pair([scale for scale in scales if not scale.names], *_EEM)


def _pair(
    scales: Sequence[Scale],
    vertical: Collection[str],
    horizontal: Collection[str],
    name: Callable[[Scale], str] = lambda scale: scale.dim,
) -> tuple[Scale, Scale] | None:
    y, x = ([s for s in scales if name(s).lower() in names] for names in (vertical, horizontal))
    return (y[0], x[0]) if len(y) == len(x) == 1 else None


def in_pixels(scale: Scale) -> bool:
    """Whether an axis counts pixels."""
    if scale.units:
        return scale.units.lower() in PIXEL_UNITS
    counts = not scale.is_dates and bool(np.all(np.diff(scale.positions) % 1 == 0))
    return scale.dim.lower() in _ROWS | _COLUMNS and counts and scale.positions[0] >= 0


def rgb_order(scale: Scale) -> list[int]:
    """Where red, green and blue are on a scale. Empty if it is not one of colours."""
    if len(scale.order) != 3:
        return []
    names = [name.lower() for name in scale.names]
    for primaries in (("red", "green", "blue"), ("r", "g", "b")):
        if set(names) == set(primaries):
            return [names.index(primary) for primary in primaries]
    if scale.dim.lower().removesuffix("s") not in _COLOR_DIMS:
        return []
    return [2, 1, 0] if scale.units in _WAVELENGTH_UNITS and not names else [0, 1, 2]


def _rgb_caption(scale: Scale) -> str:
    return f"RGB: {', '.join(scale.name(i) for i in rgb_order(scale))}"


def _over_peak(values: Array) -> Array:
    return values / (np.abs(np.nan_to_num(values)).max() or 1)
