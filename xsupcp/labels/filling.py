"""Results on the model's grid, put back on the caller's."""

import xarray as xr

from xsupcp.labels.grids import locate
from xsupcp.labels.layout import Layout
from xsupcp.labels.matching import take


def on_grid_of(da: xr.DataArray, result: xr.DataArray, layout: Layout) -> xr.Variable:
    """The cells of `result`, which is on the grid of `layout`, that `da` has, in its order."""
    variable = result.variable
    for dim in layout.feature_dims:
        ours, theirs = layout.coords.indexes.get(dim), da.indexes.get(dim)
        if ours is not None and theirs is not None:
            variable = take(variable, dim, locate(theirs, ours))
    return variable.transpose(*da.dims)
