import xarray as xr

from xsupcp.core.results import Array
from xsupcp.labels.layout import Layout


def unfold(da: xr.DataArray, dim: str) -> xr.DataArray:
    """The labelled unfolding along a dimension."""
    raise NotImplementedError


def groups(da: xr.DataArray, layout: Layout, name: str) -> Array:
    """Integer codes from 0, one per sample, of the coordinate `name`."""
    raise NotImplementedError
