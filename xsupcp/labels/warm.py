"""A fitted model's loadings as the start of another fit."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.core.tensor import join, unit
from xsupcp.labels.checks import listing
from xsupcp.labels.layout import Layout, Mode


def loadings_on(layout: Layout, loadings: Mapping[Mode, xr.DataArray]) -> Array:
    """The loadings, matched by label to the modes of `layout` and joined end to end."""
    # The order of the dimensions within a merged mode does not matter.
    by_dims = {frozenset(loading.dims[:-1]): loading for loading in loadings.values()}
    if set(by_dims) != set(map(frozenset, layout.mode_dims)):
        raise ValueError(
            f"init is a model of the modes {listing(list(loadings))}, but this fit has "
            f"{listing(layout.modes)}. Start from a model of the same modes."
        )
    factors = []
    for dims in layout.mode_dims:
        loading = by_dims[frozenset(dims)]
        for dim in dims:
            loading = _along(loading, dim, layout)
        *_, rank = loading.shape
        values = loading.transpose(*dims, ...).values.reshape(loading.size // max(rank, 1), rank)
        factors.append(unit(np.nan_to_num(values.T)))
    return join(factors)


def _along(loading: xr.DataArray, dim: str, layout: Layout) -> xr.DataArray:
    ours, theirs = layout.coords.indexes.get(dim), loading.indexes.get(dim)
    if ours is None or theirs is None:
        if loading.sizes[dim] == layout.sizes[dim]:
            return loading
    elif ((order := theirs.get_indexer(ours)) >= 0).all():
        return loading.isel({dim: order})
    raise ValueError(
        f"init is a model on another grid along {dim!r}. Start from a model that has all the "
        "labels of da, or leave init out."
    )
