"""The option `serial`: the coordinates along which neighbouring samples may be correlated."""

from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.labels.checks import listing
from xsupcp.labels.layout import Layout
from xsupcp.labels.times import coordinate


def serial_times(layout: Layout, serial: Any) -> dict[str, np.ndarray]:
    """For each such coordinate, the rank of each row's value among its distinct ones."""
    if serial is False:
        return {}
    if serial != "auto":
        return {serial: _ranks(layout, _named(layout, serial))}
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


def _named(layout: Layout, name: str) -> xr.Variable:
    if name in layout.sample_dims and name not in layout.coords:
        return xr.Variable(name, np.arange(layout.sizes[name]))
    variable = coordinate(layout.coords, name, "serial")
    if not variable.dims or not set(variable.dims) <= set(layout.sample_dims):
        raise ValueError(
            f"serial: the coordinate {name!r} does not lie along {listing(layout.sample_dims)} "
            "alone. Name one that gives each sample its time, or its place in a run."
        )
    values = variable.to_numpy()
    if values.dtype.kind not in "iuf" and not _is_time(variable):
        if name in layout.sample_dims and not pd.isna(values).any():  # Labels, in the run's order.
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
    is_one = isinstance(known[0], date | timedelta | pd.Period) or hasattr(known[0], "calendar")
    return values.dtype.kind in "mM" or is_one


def _ranks(layout: Layout, variable: xr.Variable) -> np.ndarray:
    """A sample without a value gets -1."""
    codes = pd.factorize(variable.to_numpy().ravel(), sort=True)[0].reshape(variable.shape)
    sizes = dict(zip(layout.sample_dims, layout.sample_shape, strict=True))
    return layout.to_rows(xr.Variable(variable.dims, codes).set_dims(sizes).to_numpy().ravel())
