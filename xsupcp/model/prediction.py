"""The arrays that a model gives without data: from covariates, or from given scores."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import DegeneracyWarning, warn
from xsupcp.arguments import generator
from xsupcp.blocks.bands import Chunks
from xsupcp.blocks.reconstruct import draw
from xsupcp.blocks.visit_array import VisitArray
from xsupcp.core.results import Array
from xsupcp.covariates.frames import as_pandas
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.variance import drawn_variance_ratio
from xsupcp.inference.contrasts import Changes, contrasts
from xsupcp.inference.effects import estimate
from xsupcp.inputs import prepare_covariates
from xsupcp.labels.given_scores import read_scores
from xsupcp.labels.grids import locate
from xsupcp.labels.indexes import plain_indexes
from xsupcp.labels.layout import Layout
from xsupcp.labels.long_table import as_dataset, as_table, empty_visits, rows_of, visits_in
from xsupcp.labels.times import source_of
from xsupcp.model.fitted import array_of
from xsupcp.new_data import interpolate_model, long_table, smooth_dims
from xsupcp.record import Record

# Drawn samples get a warning if they vary more than this many times as much as the data.
MOST_DRAWN_VARIANCE = 2
# A model of a long table gives larger arrays of samples by times lazily (32 MiB).
MOST_DENSE_VALUES = 1 << 22


def inverse_transform(record: Record, scores: Any) -> xr.DataArray:
    """The work of ``model.inverse_transform``."""
    values, layout = read_scores(record.layout, record.fit.parameters.rank, scores)
    return array_of(values, record.fit.parameters, layout, _chunks(record, layout))


def predict(
    record: Record, covariates: Covariates, where: Mapping[str, Any] | None
) -> xr.DataArray:
    """The work of ``model.predict``."""
    record, design, layout, rows = _design(record, covariates, where)
    parameters = record.fit.parameters
    scores = parameters.allowed(parameters.expected_scores(design))
    return as_table(array_of(scores, parameters, layout, _chunks(record, layout), rows))


def sample(
    record: Record,
    covariates: Covariates,
    random_state: int | np.random.Generator | None,
    where: Mapping[str, Any] | None,
) -> xr.DataArray:
    """The work of ``model.sample``."""
    rng = generator(random_state)
    if (ratio := drawn_variance_ratio(record)) > MOST_DRAWN_VARIANCE:
        warn(
            f"Drawn samples vary {ratio:,.1f} times as much as the data, whose components partly "
            "cancel: a diagonal covariance draws their scores independently. Fit with "
            "covariance='full'.",
            DegeneracyWarning,
        )
    record, design, layout, rows = _design(record, covariates, where)
    design, parameters = layout.from_rows(design), record.fit.parameters
    chunks = _chunks(record, layout)
    draws = draw(design, parameters, record.noise, layout.feature_shape, rng, chunks, rows)
    return as_table(layout.label_whole(draws))


def effects(record: Record, changes: Changes, where: Mapping[str, Any] | None) -> xr.DataArray:
    """The work of ``model.effects``."""
    return estimate(interpolate_model(record, _checked(where)), contrasts(record, changes))


def _checked(where: Mapping[str, Any] | None) -> dict[str, Any]:
    if not isinstance(where, Mapping | None):
        raise TypeError(
            f"at must map smooth modes to positions, as {{'day': [1, 2]}}, not {where!r}."
        )
    return dict(where or {})


def _chunks(record: Record, layout: Layout) -> Chunks | None:
    """Results are lazy if the data was, or if they are large and the data was a long table."""
    height = max(MOST_DENSE_VALUES // prod(layout.feature_shape), 1)
    if layout.n_samples <= height or rows_of(record.layout) is None:
        return record.whole_chunks
    return ((height,), *((size,) for size in layout.feature_shape))


def _design(
    record: Record, covariates: Covariates, where: Mapping[str, Any] | None
) -> tuple[Record, Array, Layout, VisitArray | None]:
    """The model at the positions asked for, and the new samples' design, layout and any rows."""
    where = _checked(where)
    if (grid := _asked_rows(record, covariates)) is None:
        covariates, named = _split_off_positions(record, covariates)
    else:
        time = str(grid.dims[1])
        named = {time: grid.indexes[time]}
        covariates = grid.coords.to_dataset().drop_dims(time).reset_coords()
    record = interpolate_model(record, named | where)
    # Without centring, covariate_mean is zeros, which may be far from any sample.
    is_centred = record.options["center"]
    means = (
        record.fit.parameters.covariate_mean if is_centred else record.observed_design.mean(axis=0)
    )
    design, layout = prepare_covariates(record.layout, record.coding, covariates, means)
    if (visits := visits_in(grid)) is None or time in where:
        return record, design, layout, None
    rows = empty_visits(layout, time, visits.samples, visits.positions, visits.labels)
    return record, design, layout, rows


def _asked_rows(record: Record, covariates: Any) -> xr.DataArray | None:
    """The subjects and times of covariates that are a long table, with each subject's values."""
    table = as_pandas(covariates)
    if isinstance(table, pd.DataFrame) and rows_of(record.layout) is not None:
        table = _as_dataset(record, table)
    if not (long := long_table(record, table)):
        return None
    table = as_dataset(table)
    table = table.drop_dims(set(table.dims) - {long.rows})
    coords = table.set_coords(list(table.data_vars)).coords
    empty = xr.DataArray(np.zeros(table.sizes[long.rows]), coords, long.rows)
    return long.grid(empty, record.coding.used, record.layout)


def _as_dataset(record: Record, table: pd.DataFrame) -> xr.Dataset:
    """The columns and levels of the index that a model reads, along one dimension of rows."""
    known = [*table.columns, *filter(None, table.index.names)]
    wanted = {*record.layout.sample_dims, *smooth_dims(record)}
    wanted |= {source_of(name, known) or name for name in record.coding.used}
    levels = [name for name in table.index.names if name in wanted and name not in table]
    table = table.reset_index(levels)
    if table.index.nlevels > 1 or table.index.name in table:
        table = table.reset_index(drop=True)
    return table[[name for name in table if name in wanted]].to_xarray()


def _split_off_positions(record: Record, covariates: Any) -> tuple[Covariates, dict[str, Any]]:
    """The covariates proper, and any positions along smooth modes that came with them."""
    dims = smooth_dims(record)
    if isinstance(covariates, xr.DataArray | xr.Dataset):
        own, given = record.layout.coords.indexes, plain_indexes(covariates).indexes
        named = {dim: given[dim] for dim in dims if dim in given}
        is_continuous = record.fit.continuous is not None
        named = {d: v for d, v in named.items() if is_continuous or (locate(v, own[d]) < 0).any()}
        if isinstance(covariates, xr.Dataset) and named:
            covariates = plain_indexes(covariates).drop_dims(list(named))
        return covariates, named
    if isinstance(covariates, Mapping):
        named = {dim: covariates[dim] for dim in dims if dim in covariates}
        return {name: v for name, v in covariates.items() if name not in named}, named
    if record.fit.continuous and isinstance(table := as_pandas(covariates), pd.DataFrame):
        return _subjects_and_days(record, table, dims)
    return covariates, {}


def _subjects_and_days(
    record: Record, table: pd.DataFrame, dims: list[str]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Split a table with a row per visit into a row per subject, and its distinct days."""
    ids, used = record.layout.sample_dims, record.coding.used
    levels = [name for name in (*ids, *dims) if name in table.index.names and name not in table]
    flat = table.reset_index(levels)
    days = {
        d: pd.Index(flat[d].unique()).sort_values() for d in dims if d in flat and d not in used
    }
    if not days or not set(ids) <= set(flat):
        return table, days
    return flat.drop_duplicates([name for name in (*ids, *used) if name in flat]), days
