"""New data in any form as one array, and a model interpolated to that array's positions."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import InputWarning, listing, warn
from xsupcp.blocks.machine import check_room
from xsupcp.core.algebra.splines import interpolate
from xsupcp.core.noise import Noise, Weights
from xsupcp.core.results import Array
from xsupcp.covariates.identifiers import spelling
from xsupcp.labels.array_checks import check_array, check_unique_labels
from xsupcp.labels.constraint_options import on_a_line
from xsupcp.labels.grids import locate
from xsupcp.labels.indexes import plain_indexes
from xsupcp.labels.long_table import LongTable
from xsupcp.labels.metadata import result_attrs
from xsupcp.labels.times import as_times
from xsupcp.labels.values import plain_coords
from xsupcp.labels.variables import VARIABLE, Data, data_variables, stacked
from xsupcp.record import Record

# Curves are extrapolated linearly. Warn further out than 10% of the fitted range.
_SAFE_EXTRAPOLATION = 0.1


def align(record: Record, data: Data, whole: bool = False) -> tuple[Record, xr.DataArray]:
    """The model at the data's positions (plus its own, if `whole`), and the data as an array."""
    layout = record.layout
    if long := long_table(record, data):
        needed = record.coding.used if record.coding.from_coords else ()
        table = _stacked_table(record, data, long)
        data, whole = long.grid(table, [*needed, record.options.get("groups")], layout), False
    elif isinstance(data, xr.Dataset) and VARIABLE in layout.feature_dims:
        fitted = layout.coords.indexes.get(VARIABLE, ())
        modes = set(layout.feature_dims) - {VARIABLE}
        others = [
            name
            for name, variable in data_variables(data).items()
            if str(name) not in fitted and not modes & set(variable.dims)
        ]
        data = stacked(data, others, set(data.dims) - modes, layout.attrs)
    check_array(data)
    assert isinstance(data, xr.DataArray)
    for dim in smooth_dims(record):
        if dim in data.coords and data[dim].ndim == 1 and dim not in data.dims:
            raise ValueError(
                f"da has {dim!r} along {data[dim].dims[0]!r}, as a long table does, but not "
                f"{listing(layout.sample_dims)}, or the model's visits lie along another mode. "
                f"Give each row its subject, or make {dim!r} a dimension."
            )
        plain = plain_indexes(plain_coords(data, layout.coords))
        labels = plain.indexes.get(dim) if dim in data.dims else None
        own = layout.coords.indexes[dim]
        if labels is not None and (unseen := locate(labels, own) < 0).any():
            check_unique_labels(data, [dim])
            record = interpolate_model(
                record, {dim: own.append(labels[unseen]).sort_values() if whole else labels}
            )
    return record, data


def long_table(record: Record, data: Any) -> LongTable | None:
    """The names in `data`, if it has the model's samples and times along its rows."""
    if len(record.layout.sample_dims) > 1:
        return None
    dims, continuous = smooth_dims(record), record.fit.continuous
    if continuous is not None:
        dims = [dim for dim in dims if dim == record.layout.modes[continuous.mode]]
    return LongTable.find(data, record.layout.sample_dims, dims)


def _stacked_table(record: Record, data: Data, long: LongTable) -> Any:
    """A Dataset's variables that the model was fitted on. Its other columns become coordinates."""
    if not isinstance(data, xr.Dataset) or VARIABLE not in record.layout.feature_dims:
        return data
    fitted, given = record.layout.coords.indexes.get(VARIABLE, ()), data_variables(data)
    others = [name for name in given if str(name) not in fitted]
    lacking = {spelling(name): name for name in fitted if name not in map(str, given)}
    for name in others:
        if (own := lacking.get(spelling(str(name)))) is not None:
            raise ValueError(f"da has a variable {name!r}, where the model has {own!r}. Rename it.")
    if len(others) == len(given):
        raise ValueError(
            f"da has none of the model's variables, {listing(fitted)}. It has {listing(given)}."
        )
    wide = [name for name in others if given[name].dims != (long.rows,)]
    return stacked(data.drop_vars(wide), others, [long.rows], record.layout.attrs)


def smooth_dims(record: Record) -> list[str]:
    """The smooth modes that have labels, along which the model can be interpolated."""
    indexes = record.layout.coords.indexes
    return [m for m in record.options.get("smooth", ()) if isinstance(m, str) and m in indexes]


def interpolate_model(record: Record, labels: Mapping[str, Any]) -> Record:
    """The same model on other positions of smooth modes. Its scores keep their scale."""
    if unknown := [dim for dim in labels if dim not in smooth_dims(record)]:
        raise ValueError(
            f"The model has no values between its labels along {listing(unknown)}, which is not a "
            "smooth mode. Select from the result, or fit with smooth= naming it."
        )
    for dim, given in labels.items():
        record = _interpolate_mode(record, dim, _as_index(record, dim, given))
    return record


def _as_index(record: Record, dim: str, given: Any) -> pd.Index:
    own = record.layout.coords.indexes[dim]
    index = given if isinstance(given, pd.Index) else pd.Index(np.atleast_1d(given))
    # Interpolation holds several copies of the mean and the loadings at the new positions.
    parameters = record.fit.parameters
    needed = len(index) * 8 * (7 * (parameters.mean.size // len(own) + parameters.rank) + 10)
    check_room(f"{len(index):,} positions along {dim!r}", needed, "Give fewer at a time")
    if index.empty or not index.is_unique:
        raise ValueError(f"Give each position along {dim!r} once, and at least one.")
    try:
        labels = _convert_labels(own, index)
        on_a_line(own.append(labels), dim, "The model")
    except (TypeError, ValueError):
        raise ValueError(
            f"Along {dim!r} the model has no value at {listing(index)}. Give positions like its "
            f"own, such as {listing(own[:1])}, none of them missing."
        ) from None
    return labels


def _convert_labels(own: pd.Index, index: pd.Index) -> pd.Index:
    """Convert text or times to the type, calendar and time zone of the model's labels."""
    if isinstance(own, xr.CFTimeIndex):
        read = partial(xr.date_range, periods=1, calendar=own.calendar, use_cftime=True)
        return xr.CFTimeIndex([read(each)[0] if isinstance(each, str) else each for each in index])
    if own.dtype.kind == "m" and index.dtype.kind == "O":
        return pd.to_timedelta(index)
    if not isinstance(own[0], date):
        return index
    times, zone = pd.DatetimeIndex(as_times(index, "at")), getattr(own, "tz", None)
    if zone is not None:
        return times.tz_convert(zone) if times.tz else times.tz_localize(zone)
    return times if own.dtype.kind == "M" or not isinstance(index[0], date) else index


def _interpolate_mode(record: Record, dim: str, labels: pd.Index) -> Record:
    layout, parameters = record.layout, record.fit.parameters
    own, mode, shape = layout.coords.indexes[dim], layout.modes.index(dim), layout.mode_shape
    axis, new = np.split(on_a_line(own.append(labels), dim, "The model"), [len(own)])
    beyond = np.abs(new - new.clip(axis.min(), axis.max()))
    if (far := beyond > _SAFE_EXTRAPOLATION * np.ptp(axis)).any():
        warn(
            f"Along {dim!r}, {listing(labels[far])} lies well outside the model's range, from "
            f"{own.min()} to {own.max()}. Its curves go straight on there, which is a guess.",
            InputWarning,
        )

    def at_new(values: Array, is_cubic: bool) -> Array:
        values = np.moveaxis(values, mode, 0)
        found = interpolate(axis, values.reshape(len(axis), -1), new, is_cubic)
        return np.moveaxis(found.reshape(-1, *values.shape[1:]), 0, mode)

    loadings, unobserved, noise = list(parameters.loadings), parameters.unobserved, record.noise
    loadings[mode] = interpolate(axis, loadings[mode], new)
    if dim in record.options.get("nonnegative", ()):
        loadings[mode] = loadings[mode].clip(0)
    mean = at_new(parameters.mean.reshape(shape), True)
    if unobserved is not None:
        unobserved = np.packbits(at_new(1.0 * record.unobserved.reshape(shape), False).ravel() == 1)
    if noise is not None:
        weights = at_new(np.nan_to_num(1 / noise.by_cell).reshape(shape), False)
        noise = Noise(mean.shape, Weights(weights), freedom=noise.freedom)
    parameters = replace(
        parameters, loadings=tuple(loadings), mean=mean.ravel(), unobserved=unobserved
    )
    labelled = xr.Variable(dim, labels, result_attrs(layout.coords[dim].attrs))
    coords = layout.coords.drop_dims(dim).assign_coords({dim: labelled})
    layout = replace(layout, sizes={**layout.sizes, dim: len(labels)}, coords=coords)
    return replace(
        record, layout=layout, fit=replace(record.fit, parameters=parameters), noise=noise
    )
