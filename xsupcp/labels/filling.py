"""Results on the model's grid, put back on the caller's."""

import xarray as xr


def filled_like(da: xr.DataArray, filled: xr.DataArray) -> xr.DataArray:
    """The values of `filled`, which is on the model's grid, with the labels and order of `da`."""
    for dim, index in da.indexes.items():
        if dim in da.dims and dim in filled.indexes and not index.equals(filled.indexes[dim]):
            filled = filled.isel({dim: filled.indexes[dim].get_indexer(index)})
    return da.copy(deep=False, data=filled.transpose(*da.dims).data)
