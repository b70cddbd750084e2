"""The right way up for every picture: north on a map, and the first row in an image."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.plot.pictures import NORTHWARD, PIXEL_UNITS, Picture
from xsupcp.plot.scales import Scale

# CF's spellings of the units, and names such as lat, nav_lat, lat_rho, XLAT and geolat.
_UNITS = {"latitude": r"degrees?[_ ]?n(orth)?", "longitude": r"degrees?[_ ]?e(ast)?"}
_NAMES = {
    "latitude": r"(geo|[xtuv])?lat(itude)?s?",
    "longitude": r"(geo|[xtuv])?lon(g|gitude)?s?",
}
_PROJECTION = {"grid_mapping_name", "crs_wkt", "spatial_ref"}  # attributes of a grid mapping
_NORTHINGS = {"projection_y_coordinate", "grid_latitude"}  # standard names
# Lengths on the scale of a microscope or a scanner. Maps are in metres and up.
_SMALL_UNITS = r"[nuµμmc]m|microns?|(nano|micro|milli|centi)met(er|re)s?|å|angstroms?"
_LEAST_NORTHING = 1e5  # no image starts this far from its origin
_MOST_STRETCH = 3.0  # of a degree of latitude over one of longitude, which is reached at 70°


def upright(
    pictures: Sequence[Picture], coords: Sequence[xr.DataArray], yincrease: bool | None
) -> list[Picture]:
    """The pictures, transposed and flipped so that north, or else an image's first row, is on top.

    `coords` are those of the grid. A caller who gives `yincrease` has a vertical axis in mind, so
    then none is transposed.
    """
    oriented = []
    for picture in pictures:
        picture = _north_up(picture, coords, may_transpose=yincrease is None)
        rises = picture.rises if picture.has_north else _rises(picture)
        oriented.append(replace(picture, rises=rises if yincrease is None else yincrease))
    return oriented


def _north_up(picture: Picture, coords: Sequence[xr.DataArray], may_transpose: bool) -> Picture:
    """The picture with north up, if a latitude or a projection says where that is."""
    y, x = picture.vertical.dim, picture.horizontal.dim
    for latitude in _find(coords, "latitude"):
        if not {y, x} & set(latitude.dims):
            continue
        degrees = _on_picture(latitude, picture)
        up, across = (_trend(np.diff(degrees, axis=axis)) for axis in (0, 1))
        is_plane = {y, x} <= set(latitude.dims)
        # A section of depth against latitude is no map: its latitude stays horizontal.
        has_longitude = any(y in each.dims for each in _find(coords, "longitude"))
        is_map = is_plane or picture.is_spatial or has_longitude
        if may_transpose and is_map and abs(across) > abs(up):
            return replace(picture.transposed(), rises=across > 0, has_north=True)
        if up or is_plane:
            # Around a pole there is no trend (up == 0). Let y rise, as in a projection.
            return replace(picture, rises=up >= 0, has_north=True)
    is_projected = picture.is_spatial and any(_PROJECTION & each.attrs.keys() for each in coords)
    # Without labels, the rows of a raster are only counted, from the north.
    if is_projected and any(each.dims == (y,) for each in coords):
        return replace(picture, rises=True, has_north=True)
    return picture


def _rises(picture: Picture) -> bool:
    """Whether the labels of the vertical axis rise upward, where there is no north."""
    y = picture.vertical
    if y.names or y.dim.lower() in ("row", "rows") or y.units.lower() in PIXEL_UNITS:
        return False
    if picture.is_spatial and _is_of_image(y):
        return bool((np.diff(y.order) < 0).all())  # only if its labels fall from row to row
    return str(y.attrs.get("positive")).lower() != "down"


def _is_of_image(y: Scale) -> bool:
    if y.dim.lower() in NORTHWARD or str(y.attrs.get("standard_name")) in _NORTHINGS:
        return False
    if y.units:
        return bool(re.fullmatch(_SMALL_UNITS, y.units.lower()))
    return bool(0 <= y.positions[0] < _LEAST_NORTHING)


def stretch(picture: Picture) -> float | None:
    """On a grid of latitude by longitude, the distance of a degree up over that of one across."""
    y, x = picture.vertical, picture.horizontal
    if not (_holds(y, "latitude") and _holds(x, "longitude") and abs(y.positions).max() <= 90):
        return None
    return min(1 / float(np.cos(np.deg2rad(y.positions[[0, -1]].mean()))), _MOST_STRETCH)


def _holds(scale: Scale, name: str) -> bool:
    coord = xr.DataArray(scale.positions, name=scale.dim, attrs=scale.attrs)
    return not scale.names and bool(_find([coord], name))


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
    orders = {scale.dim: scale.order for scale in picture.scales}
    variable = latitude.variable.isel({dim: orders.get(str(dim), 0) for dim in latitude.dims})
    degrees = np.asarray(variable.set_dims(list(orders)).values, dtype=float)
    return np.where(np.abs(degrees) <= 90, degrees, np.nan)  # the rest are fill values


def _trend(steps: Array) -> float:
    """The mean step, or zero if the steps mostly cancel."""
    steps = steps[np.isfinite(steps)]
    return float(steps.mean()) if 2 * abs(steps.sum()) > np.abs(steps).sum() else 0.0
