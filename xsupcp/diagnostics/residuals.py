"""The data less the fit: whole, or as a mean square along some dimensions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.blocks.reconstruct import expand
from xsupcp.blocks.source import Source
from xsupcp.core.algebra.rescaling import for_expansion
from xsupcp.core.reads.residuals import KnownSamples, by_cell, by_sample
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.noise_scale import variable_noise
from xsupcp.diagnostics.sample_priors import prepare_samples
from xsupcp.inputs import Inputs
from xsupcp.labels.array_checks import check_dim
from xsupcp.labels.indexes import with_indexes
from xsupcp.labels.long_table import as_table
from xsupcp.labels.metadata import links, without_storage
from xsupcp.labels.regrid import on_grid_of
from xsupcp.labels.variables import VARIABLE, Data, in_form_of
from xsupcp.new_data import align
from xsupcp.record import Record


def residuals(
    record: Record, data: Data, covariates: Covariates, along: str | Sequence[str] | None
) -> Data:
    """The work of ``model.residuals``."""
    record, array = align(record, data)
    _, inputs, prior = prepare_samples(record, array, covariates)
    da = inputs.da
    if along is None:
        fitted = _fitted(inputs, prior)
        whole = inputs.like_data(da.data - fitted, is_difference=True)
        return in_form_of(
            data, whole, is_difference=True, made_by=(np.subtract, array.data, fitted)
        )
    dims = list(along) if isinstance(along, list | tuple) else [str(along)]
    rows = [] if inputs.visits is None else [inputs.visits.labels.name]
    for dim in (dim for dim in dims if dim not in rows):
        check_dim(da, dim, "along")
    if len(set(dims)) < len(dims):
        raise ValueError(f"along names a dimension twice: {along!r}. Name each once.")
    if inputs.visits is None:
        sums = _sums(inputs, prior, dims)
    else:
        da, dims, sums = _sums_of_rows(inputs, prior, dims)
    if VARIABLE not in dims and (noise := variable_noise(record)) is not None:
        sums[0] = sums[0] / noise.reindex({VARIABLE: da[VARIABLE].values}).variable
    others = [dim for dim in da.dims if dim not in dims]
    totals = xr.Dataset(dict(enumerate(sums))).sum(set(others) & set(sums[0].dims)).compute()
    mean = totals[0] / totals[1].where(totals[1] > 0)
    coords = da.coords.to_dataset().drop_dims(others, errors="ignore").coords
    result = xr.DataArray(mean.transpose(*dims).data, coords, dims, "mean_squared_residual")
    if len(dims) > 1 or set(dims) & set(inputs.layout.feature_dims):  # Samples can be pixels too.
        result.encoding = links(da.encoding | da.attrs)
    return with_indexes(without_storage(result), inputs.layout.custom_indexes)


def _fitted(inputs: Inputs, prior: KnownSamples) -> Any:
    """The fitted values, on the grid of the data and in its chunks."""
    layout, chunks = inputs.layout, inputs.whole_chunks
    scores = layout.from_rows(Source(inputs.array).run(by_sample(prior))["scores"])
    fitted = layout.label_whole(
        expand(scores, for_expansion(prior.parameters), layout.feature_shape, chunks, inputs.visits)
    )
    fit = on_grid_of(inputs.da, fitted, layout)
    return (fit if chunks is None else fit.chunk(inputs.da.variable.chunksizes)).data


def _sums_of_rows(
    inputs: Inputs, prior: KnownSamples, dims: list[str]
) -> tuple[xr.DataArray, list[str], list[xr.Variable]]:
    """`_sums` for a long table, with their labels. Subjects and times together are its rows."""
    da, left = inputs.da, inputs.da.data - _fitted(inputs, prior)
    table, places = as_table(da.copy(deep=False, data=left)), (left.samples, left.positions)
    squares, counts = np.nan_to_num(left.values) ** 2, 1.0 * ~np.isnan(left.values)
    rows, keys = str(table.dims[0]), dict(zip(da.dims, places, strict=False))
    named = [dim for dim in keys if dim in dims]
    if len(named) == 2 or (rows in dims and rows not in keys):
        dims = list(dict.fromkeys(rows if dim in keys else dim for dim in dims))
        return table, dims, [xr.Variable(table.dims, each) for each in (squares, counts)]
    dim = named[0] if named else da.dims[0]
    sums = np.zeros((da.sizes[dim], 2, *squares.shape[1:]))
    np.add.at(sums, keys[dim], np.stack([squares, counts], axis=1))
    return da, dims, [xr.Variable((dim, *da.dims[2:]), sums[:, k]) for k in range(2)]


def _sums(inputs: Inputs, prior: KnownSamples, dims: list[str]) -> list[xr.Variable]:
    """Sums of squares and counts that still have `dims`, by the cheapest read that gives them."""
    da = inputs.da
    layout = inputs.layout
    source = Source(inputs.array)
    names = ("residual", "count")
    is_even = prior.parameters.noise is None  # Otherwise the reads' sums are whitened.
    if is_even and set(dims) <= set(layout.sample_dims):
        sums = source.run(by_sample(prior))
        return [layout.label_samples(sums[name]).variable for name in names]
    if is_even and set(dims) <= set(layout.feature_dims):
        sums = source.run(by_cell(prior))
        cells = da.isel(dict.fromkeys(layout.sample_dims, 0))
        return [on_grid_of(cells, layout.label_cells(sums[name]), layout) for name in names]
    left = xr.Variable(da.dims, da.data - _fitted(inputs, prior))
    return [left**2, left.notnull()]
