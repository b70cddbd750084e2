"""The samples of an array: unfolded into rows, put in groups, or put in order of time."""

from collections.abc import Hashable
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.core.results import Array
from xsupcp.labels.array_checks import check_dim
from xsupcp.labels.layout import Layout, free_name
from xsupcp.labels.times import coordinate
from xsupcp.labels.values import lazy_array


def unfold(da: xr.DataArray, dim: str) -> xr.DataArray:
    """Implements ``da.supcp.unfold``."""
    check_dim(da, dim, "dim")
    others = [other for other in da.dims if other != dim]
    if not others:
        raise ValueError(f"da has only the dimension {dim!r}. Unfolding needs at least two.")
    columns = free_name("cell", {*da.dims, *da.coords})
    if stacked := [other for other in others if isinstance(da.indexes.get(other), pd.MultiIndex)]:
        da = da.reset_index(stacked)  # a MultiIndex cannot be a level of another
    return lazy_array(da, dim).stack({columns: others})


def _sample_coordinate(layout: Layout, name: str, argument: str, purpose: str) -> xr.Variable:
    """The coordinate that `argument` names, which must lie along the samples alone."""
    variable = coordinate(layout.coords, name, argument)
    if not variable.dims or not set(variable.dims) <= set(layout.sample_dims):
        raise ValueError(
            f"{argument}: the coordinate {name!r} does not lie along "
            f"{listing(layout.sample_dims)} alone. Name one that gives each sample {purpose}."
        )
    return variable


def _by_sample(layout: Layout, dims: tuple[Hashable, ...], values: Array) -> Array:
    """Repeat values along some sample dimensions over the others, and flatten them in C order."""
    sizes = dict(zip(layout.sample_dims, layout.sample_shape, strict=True))
    return xr.Variable(dims, values).set_dims(sizes).to_numpy().ravel()


def groups(layout: Layout, name: str, argument: str = "groups") -> Array:
    """Number each row's group, given by a coordinate, in order of first appearance in C order."""
    if name in layout.sample_dims:
        variable = xr.Variable(name, np.arange(layout.sizes[name]))
    else:
        variable = _sample_coordinate(layout, name, argument, "its group")
    codes, _ = pd.factorize(_by_sample(layout, variable.dims, variable.to_numpy()))
    if (codes < 0).any():
        raise ValueError(
            f"{argument}: the coordinate {name!r} is missing for the samples at positions "
            f"{listing(np.flatnonzero(codes < 0))}. Give every sample a group."
        )
    return layout.to_rows(codes)


def keeps_together(labels: Array, units: Array) -> bool:
    """Whether the samples of each unit all have one label."""
    return len(np.unique(np.column_stack([units, labels]), axis=0)) == len(np.unique(units))


def label_at(array: xr.DataArray, dim: Hashable, position: Any) -> str:
    """The label at a position along a dimension, as text."""
    label = array.get_index(dim)[position]
    parts = label if isinstance(label, tuple) else [label]
    return ", ".join(str(part).removesuffix(" 00:00:00") for part in parts)


def serial_times(layout: Layout, serial: Any) -> dict[str, np.ndarray]:
    """For each coordinate that `serial` selects, the rank of each row's value among its values."""
    if serial is False:
        return {}
    if serial != "auto":
        return {serial: _ranks(layout, _serial_coordinate(layout, serial))}
    variables = layout.coords_along(layout.sample_dims).variables
    # A dimension's own coordinate comes first.
    names = sorted(variables, key=lambda name: name not in layout.sample_dims)
    return {
        str(name): _ranks(layout, variables[name]) for name in names if _is_time(variables[name])
    }


def orders(layout: Layout) -> dict[str, np.ndarray]:
    """For each sample dimension, the position of each row along it."""
    return {
        dim: _ranks(layout, xr.Variable(dim, np.arange(layout.sizes[dim])))
        for dim in layout.sample_dims
    }


def _serial_coordinate(layout: Layout, name: str) -> xr.Variable:
    if name in layout.sample_dims and name not in layout.coords:
        return xr.Variable(name, np.arange(layout.sizes[name]))
    variable = _sample_coordinate(layout, name, "serial", "its time, or its place in a run")
    values = variable.to_numpy()
    if values.dtype.kind not in "iuf" and not _is_time(variable):
        if name in layout.sample_dims and not pd.isna(values).any():  # labels, taken in order
            return xr.Variable(name, np.arange(len(values)))
        raise TypeError(
            f"serial: the coordinate {name!r} must hold numbers, dates or durations, but holds "
            f"{listing(values.ravel()[:3])}. Convert it, as with pd.to_datetime."
        )
    return variable


def _is_time(variable: xr.Variable) -> bool:
    values = variable.to_numpy().ravel()
    if not variable.dims or not len(known := values[~pd.isna(values)]):
        return False
    is_time = isinstance(known[0], date | timedelta | pd.Period) or hasattr(known[0], "calendar")
    return values.dtype.kind in "mM" or is_time


def _ranks(layout: Layout, variable: xr.Variable) -> np.ndarray:
    """Each row's rank among the distinct values, or -1 if it has none."""
    codes = pd.factorize(variable.to_numpy().ravel(), sort=True)[0].reshape(variable.shape)
    return layout.to_rows(_by_sample(layout, variable.dims, codes))
