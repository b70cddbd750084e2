"""One sample, picked by its label, beside its fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.blocks.reconstruct import expand
from xsupcp.blocks.source import Source
from xsupcp.core.algebra.rescaling import for_expansion
from xsupcp.core.reads.residuals import by_sample
from xsupcp.covariates.coding import NO_COVARIATES
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.sample_priors import prepare_samples
from xsupcp.inputs import prepare_new
from xsupcp.labels.samples import label_at
from xsupcp.labels.variables import VARIABLE, Data, data_variables
from xsupcp.new_data import align, long_table
from xsupcp.record import Record


def beside_fit(
    record: Record, data: Data, label: Any, covariates: Covariates
) -> tuple[xr.DataArray, xr.DataArray, str]:
    """One sample and its fit, in memory and on the model's grid, and what it is called."""
    # Covariates are matched before the sample is taken out: some go by position.
    labelled = data if long_table(record, data) else _without_values(record, data)
    _, inputs, prior = prepare_samples(record, labelled, covariates)
    da, layout = inputs.da, inputs.layout
    positions = _locate(da, layout.sample_dims, label)
    row = int(layout.from_rows(np.arange(layout.n_samples))[tuple(positions.values()) or 0])
    prior = replace(prior, design=prior.design[[row]], remembered=prior.remembered[[row]])
    if labelled is not data:  # Only this sample's variables are stacked.
        on_its_grid, one = align(record, data.isel({dim: [i] for dim, i in positions.items()}))
        inputs, row = prepare_new(on_its_grid.layout, NO_COVARIATES, one), 0
        prior = replace(prior, parameters=on_its_grid.whitened.fit.parameters)
    layout, parameters = inputs.layout, for_expansion(prior.parameters)
    if inputs.visits is None:
        values = np.asarray(inputs.array[row : row + 1], dtype=float)
    else:
        values = inputs.visits.dense(np.array([row]))
    scores = Source(values).run(by_sample(prior))["scores"]
    fit = expand(scores, parameters, layout.feature_shape, None)
    names = [f"{dim} {label_at(da, dim, i)}" for dim, i in positions.items()] or [
        f"{dim} {da[dim].values}" for dim in record.layout.sample_dims if dim in da.coords
    ]
    return layout.label_cells(values).rename(da.name), layout.label_cells(fit), ", ".join(names)


def _without_values(record: Record, data: Any) -> Data:
    """The samples of a Dataset as an array that takes no memory, since stacking would copy all."""
    layout = record.layout
    if not isinstance(data, xr.Dataset) or VARIABLE not in layout.feature_dims:
        return data
    modes = set(layout.feature_dims) - {VARIABLE}
    given = [each for each in data_variables(data).values() if modes & set(each.dims)]
    if not given:
        return data
    dims = [str(dim) for dim in given[0].dims if dim not in modes]
    own = data.drop_dims(set(data.dims) - set(dims))
    coords = own.set_coords(list(own.data_vars)).coords.to_dataset()
    grid = layout.coords_along(layout.feature_dims)
    coords = coords.assign_coords(grid.drop_vars(list(coords.coords), errors="ignore").coords)
    shape = (*(data.sizes[dim] for dim in dims), *layout.feature_shape)
    values = np.broadcast_to(np.nan, shape)
    return xr.DataArray(values, coords.coords, (*dims, *layout.feature_dims))


def _locate(da: xr.DataArray, dims: Sequence[str], label: Any) -> dict[str, int]:
    """The position of the sample along each sample dimension."""
    if label is None:
        return dict.fromkeys(dims, 0)
    if not dims:
        raise ValueError(
            f"da is a single sample, so label={label!r} selects nothing. Leave it out."
        )
    labels = label if isinstance(label, Mapping) else {dims[0]: label}
    if set(labels) != set(dims):
        raise ValueError(
            f"label must be a dict with one label for each of {listing(dims)}, not {label!r}."
        )
    return {dim: _position(da.get_index(dim), dim, labels[dim]) for dim in dims}


def _position(index: pd.Index, dim: str, label: Any) -> int:
    if isinstance(label, xr.DataArray | np.ndarray) and label.ndim == 0:
        label = np.asarray(label)[()]
    try:
        found = np.atleast_1d(np.arange(len(index))[index.get_loc(label)])
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        found = np.empty(0, int)
    if len(found) != 1:
        raise ValueError(
            f"label {label!r} matches {len(found)} samples along {dim!r}. Give one of "
            f"{listing(index)}."
        )
    return int(found[0])
