"""Which way north is on a picture, from the coordinates of its grid."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.plot.pictures import Picture

# CF's spellings of the units, and names such as lat, nav_lat, lat_rho, XLAT and geolat.
_UNITS = {"latitude": r"degrees?[_ ]?n(orth)?", "longitude": r"degrees?[_ ]?e(ast)?"}
_NAMES = {
    "latitude": r"(geo|[xtuv])?lat(itude)?s?",
    "longitude": r"(geo|[xtuv])?lon(g|gitude)?s?",
}


def north_up(
    pictures: Sequence[Picture], coords: Iterable[xr.DataArray], yincrease: bool | None
) -> list[Picture]:
    """The pictures, transposed and flipped so that any latitude among `coords` rises upward.

    A caller who gives `yincrease` has a vertical axis in mind, so then none is transposed.
    """
    coords = list(coords)
    latitudes, longitudes = (_find(coords, name) for name in ("latitude", "longitude"))
    return [_oriented(picture, latitudes, longitudes, yincrease is None) for picture in pictures]


def _oriented(
    picture: Picture,
    latitudes: Sequence[xr.DataArray],
    longitudes: Sequence[xr.DataArray],
    may_transpose: bool,
) -> Picture:
    y, x = picture.vertical.dim, picture.horizontal.dim
    for latitude in latitudes:
        if not {y, x} & set(latitude.dims):
            continue
        degrees = _on_picture(latitude, picture)
        up, across = (_trend(np.diff(degrees, axis=axis)) for axis in (0, 1))
        is_plane = {y, x} <= set(latitude.dims)
        # A section of depth against latitude is no map: its latitude stays horizontal.
        is_map = is_plane or picture.is_spatial or any(y in each.dims for each in longitudes)
        if may_transpose and is_map and abs(across) > abs(up):
            return replace(picture.transposed(), rises=across > 0)
        if up or is_plane:
            # Around a pole there is no trend (up == 0). Let y rise, as in a projection.
            return replace(picture, rises=up >= 0)
    return picture


def _find(coords: Sequence[xr.DataArray], name: str) -> list[xr.DataArray]:
    """The coordinates that hold latitude or longitude: first those whose attributes say so."""
    declared, named = [], []
    for coord in coords:
        if coord.dtype.kind not in "iuf":
            continue
        units = str(coord.attrs.get("units", "")).strip().lower()
        words = re.findall("[a-z]+", str(coord.name).lower())
        if re.fullmatch(_UNITS[name], units) or str(coord.attrs.get("standard_name")) == name:
            declared.append(coord)
        elif re.match("$|deg|rad|°", units) and any(re.fullmatch(_NAMES[name], w) for w in words):
            named.append(coord)
    return declared + named


def _on_picture(latitude: xr.DataArray, picture: Picture) -> Array:
    """Latitude at each pixel, with a single row or column along a dimension that it lacks."""
    scales = (picture.vertical, picture.horizontal)
    orders = {scale.dim: scale.order for scale in scales}
    variable = latitude.variable.isel({dim: orders.get(str(dim), 0) for dim in latitude.dims})
    degrees = np.asarray(variable.set_dims(list(orders)).values, dtype=float)
    return np.where(np.abs(degrees) <= 90, degrees, np.nan)  # the rest are fill values


def _trend(steps: Array) -> float:
    """The mean step, or zero if the steps mostly cancel."""
    steps = steps[np.isfinite(steps)]
    return float(steps.mean()) if 2 * abs(steps.sum()) > np.abs(steps).sum() else 0.0
