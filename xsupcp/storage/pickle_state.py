"""A model's state in a pickle: the variables and the manifest of a saved model, and extras.

The extras are what a file has no place for. The manifest is not turned into JSON, so attributes
keep their types. Unlike a file, a pickle is trusted, and has no checksums.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from xsupcp.labels.indexes import CustomIndex
from xsupcp.record import RankChoice, Record
from xsupcp.storage import schema


def to_state(record: Record) -> dict[str, Any]:
    """Builtins and NumPy arrays, and any objects that the user's labels and attributes hold."""
    layout, selection = record.layout, record.rank_selection
    extras: dict[str, Any] = {
        "custom_indexes": [tuple(each) for each in layout.custom_indexes],
        "collapsed": record.fit.collapsed,
    }
    if record.noise is not None:
        extras["least_freedom"] = record.noise.least_freedom
    if not _are_plain(layout.coords.coords):
        extras["coords"] = layout.coords
        record = replace(record, layout=replace(layout, coords=xr.Dataset()))
    if selection is not None and not _is_plain_selection(selection):
        extras["rank_selection"] = dict(vars(selection))
        record = replace(record, rank_selection=None)
    arrays, coords, manifest = schema.pack(record)
    variables = {name: (each.dims, each.values) for name, each in (arrays | coords).items()}
    return {"variables": variables, "manifest": manifest, "extras": extras}


def from_state(state: dict[str, Any]) -> Record:
    """The inverse of `to_state`."""
    variables = {
        name: xr.Variable(dims, np.asarray(values), fastpath=True)
        for name, (dims, values) in state["variables"].items()
    }
    record, extras = schema.unpack(variables, state["manifest"]), state["extras"]
    layout = replace(
        record.layout,
        coords=extras.get("coords", record.layout.coords),
        custom_indexes=tuple(CustomIndex(*each) for each in extras["custom_indexes"]),
    )
    fit = replace(record.fit, collapsed=extras["collapsed"])
    noise, selection = record.noise, record.rank_selection
    if noise is not None:
        noise = replace(noise, least_freedom=extras["least_freedom"])
    if "rank_selection" in extras:
        selection = RankChoice(**extras["rank_selection"])
    return replace(record, layout=layout, fit=fit, noise=noise, rank_selection=selection)


def _is_plain_selection(selection: RankChoice) -> bool:
    tables = (selection.log_likelihood, selection.replication)
    are_plain = all(_are_plain(table.coords) for table in tables if table is not None)
    return are_plain and selection.prediction_error is None


def _are_plain(coords: xr.Coordinates) -> bool:
    """Whether NumPy arrays can hold all of them. If not, xarray pickles them in its own way."""
    variables, indexes = coords.variables.values(), coords.xindexes.values()
    return all(map(_is_plain_variable, variables)) and all(map(_is_plain_index, indexes))


def _is_plain_variable(variable: xr.Variable) -> bool:
    if variable.chunks is not None or not isinstance(variable.dtype, np.dtype):
        return False
    if variable.dtype.kind == "O":
        return all(type(label) is str for label in variable.values.flat)
    return variable.dtype.kind in "biufmMU"


def _is_plain_index(xindex: xr.Index) -> bool:
    """Whether its values alone rebuild it, unlike a range, a MultiIndex or dates with a `freq`."""
    if type(xindex) is not PandasIndex:
        return False
    index = xindex.index
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index.freq is None
    is_text = xindex.coord_dtype.kind == "U"
    return type(index) is pd.Index and (is_text or index.dtype == xindex.coord_dtype)
