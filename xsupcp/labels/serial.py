"""The option `serial`: the coordinates along which neighbouring samples may be correlated."""

from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.labels.checks import listing
from xsupcp.labels.layout import Layout
from xsupcp.labels.samples import by_sample, sample_coordinate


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
    variable = sample_coordinate(layout, name, "serial", "its time, or its place in a run")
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
    return layout.to_rows(by_sample(layout, variable.dims, codes))
