"""Leave out of the loadings' maps the cells that no sample had."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xsupcp.plot.pictures import Picture
from xsupcp.record import Record


def mask_unobserved(
    pictures: Sequence[Picture], record: Record, loadings: Iterable[xr.DataArray]
) -> list[Picture]:
    """The pictures, with NaN in each product at the pixels that were never observed."""
    layout = record.layout
    unobserved = xr.Variable(layout.feature_dims, record.unobserved.reshape(layout.feature_shape))
    if not any(picture.is_product for picture in pictures):
        _check_all_are_gaps(unobserved, loadings)
    return [_blank(picture, unobserved) if picture.is_product else picture for picture in pictures]


def _blank(picture: Picture, unobserved: xr.Variable) -> Picture:
    y, x = picture.scales
    cells = unobserved.transpose(y.dim, x.dim, ...).values
    never = np.asarray(cells.all(axis=tuple(range(2, cells.ndim))))[np.ix_(y.order, x.order)]
    if picture.channels:
        never = never[..., None]
    return replace(
        picture, values={c: np.where(never, np.nan, z) for c, z in picture.values.items()}
    )


def _check_all_are_gaps(unobserved: xr.Variable, loadings: Iterable[xr.DataArray]) -> None:
    """A position of a mode that no sample had is NaN in its loadings, and so blank already."""
    for array in loadings:
        unobserved = unobserved & array.variable.notnull().any(array.dims[-1])
    if count := int(unobserved.sum()):
        raise ValueError(
            f"fill_unobserved=False cannot blank the cells that no sample had ({count:,} of "
            f"{unobserved.size:,}): it applies to a map of the product of two modes, and this plot "
            "has none. Pass kind='image' and modes=[vertical, horizontal], or leave it out."
        )
