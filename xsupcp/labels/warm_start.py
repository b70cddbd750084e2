"""A fitted model's loadings as the start of another fit."""

from collections.abc import Mapping
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.core.algebra.tensor import join, unit
from xsupcp.core.results import Array
from xsupcp.labels.grids import locate
from xsupcp.labels.indexes import plain_indexes
from xsupcp.labels.layout import Layout, Mode
from xsupcp.labels.regrid import take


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
        labelled = plain_indexes(by_dims[frozenset(dims)])
        loading = labelled.variable
        for dim in dims:
            loading = _regrid(loading, dim, labelled.indexes.get(dim), layout)
        *lengths, rank = loading.shape
        values = loading.transpose(*dims, ...).values.reshape(prod(lengths), rank)
        factors.append(unit(np.nan_to_num(values.T)))
    return join(factors)


def _regrid(loading: xr.Variable, dim: str, grid: pd.Index | None, layout: Layout) -> xr.Variable:
    """The loading at the new labels, NaN where it has none. One grid must hold the other."""
    labels = layout.coords.indexes.get(dim)
    if labels is None or grid is None:
        if loading.sizes[dim] == layout.sizes[dim]:
            return loading
    elif ((order := locate(labels, grid)) >= 0).sum() == min(len(labels), len(grid)):
        return take(loading, dim, order)
    raise ValueError(
        f"init is a model on another grid along {dim!r}. Bring da to its labels, for numbers with "
        "da.interp_like(init.mean), or leave init out."
    )
