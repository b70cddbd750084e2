"""Variables that have units of their own, put on one scale by their noise."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.diagnostics.noise_scale import standardized_loadings, variable_noise
from xsupcp.labels.variables import VARIABLE
from xsupcp.plot.protocols import ModelLike
from xsupcp.record import Record

NOISE_UNITS = "noise s.d."


def shown_loadings(model: ModelLike) -> Mapping[Any, xr.DataArray]:
    """The loadings. In the data's units, only the variable with the largest numbers would show."""
    shown, record = dict(model.loadings), getattr(model, "_record", None)
    for mode, array in shown.items():
        values = array.values.reshape(np.prod(array.shape[:-1]), array.shape[-1])
        if record and (scaled := standardized_loadings(record, mode, values)) is not None:
            labels = array[VARIABLE].assign_attrs(long_name=f"{VARIABLE}, over its {NOISE_UNITS}")
            shown[mode] = array.copy(data=scaled.reshape(array.shape)).assign_coords(
                {VARIABLE: labels.variable}
            )
    return shown


def standardized(record: Record, values: xr.DataArray) -> xr.DataArray:
    """A sample's values, less each variable's mean and over its noise."""
    noise, mean = variable_noise(record), record.layout.label_cells(record.fit.parameters.mean)
    assert noise is not None
    level = mean.mean([dim for dim in mean.dims if dim != VARIABLE])
    scaled = values.copy(data=((values - level) / np.sqrt(noise)).values)
    return scaled.assign_attrs(long_name="less its variable's mean", units=NOISE_UNITS)
