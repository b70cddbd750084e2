"""A long table, with a row for each visit, as an array of subjects by times, and back."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.blocks.machine import check_room
from xsupcp.blocks.visit_array import VisitArray
from xsupcp.core.results import Array
from xsupcp.labels.array_checks import check_array
from xsupcp.labels.indexes import plain_indexes
from xsupcp.labels.layout import Layout, free_name
from xsupcp.labels.metadata import links, without_storage
from xsupcp.labels.times import source_of
from xsupcp.labels.values import plain_coords, plain_values
from xsupcp.labels.visit_checks import check_one_value, check_visits_differ, is_blank

# A model keeps its table's rows as two coordinates. This attribute says what they point along.
_POINTS_ALONG = "positions_along"


class LongTable(NamedTuple):
    """The names of a table's dimension of rows, and of two coordinates along it."""

    rows: str
    subject: str
    time: str

    @classmethod
    def find(cls, data: Any, subjects: Collection[Any], smooth: Collection[Any]) -> Any:
        """The names, if `data` has its samples and a smooth mode along one dimension. Else None."""
        if not isinstance(data, xr.DataArray | xr.Dataset):
            return None
        known = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
        along = {
            name: str(known[name].dims[0])
            for name in (*subjects, *smooth)
            if isinstance(name, str) and name in known and known[name].ndim == 1
        }
        ids = [name for name in subjects if isinstance(name, str) and name in along]
        times = [name for name in smooth if name in along and name not in ids]
        pairs = [(one, time) for one in ids for time in times if along[one] == along[time]]
        if not pairs:
            return None
        (subject, time), rows = pairs[0], along[pairs[0][0]]
        if len(subjects) > 1 or len(pairs) > 1:
            raise ValueError(
                f"A long table has one coordinate of subjects and one of times along {rows!r}, but "
                f"sample_dim names {listing(subjects)} and smooth {listing(times)}. Name one each."
            )
        return cls(rows, subject, time)

    def grid(
        self,
        table: xr.DataArray,
        needed: Collection[Hashable] = (),
        model: Layout | None = None,
    ) -> xr.DataArray:
        """The table on its distinct subjects and times, in order. It holds only the visits.

        Other coordinates of the rows go to the subjects or the times, if each has one value. Those
        that are `needed` must go to the subjects.
        """
        check_array(table)
        check_room("This table", 8 * table.size, "Pass fewer rows")
        table = plain_indexes(plain_coords(table, None if model is None else model.coords))
        labels = table.get_index(self.rows).to_flat_index().rename(self.rows)
        if isinstance(table.indexes.get(self.rows), pd.MultiIndex):
            table = table.reset_index(self.rows)
        plain = plain_values(table, [self.rows], None if model is None else model.attrs)
        samples, ids = _distinct(table, self.subject, labels)
        positions, times = _distinct(table, self.time, labels)
        check_visits_differ(samples, positions, ids, times, labels)

        values = plain.variable.transpose(self.rows, ...).to_numpy()
        values = values if values.dtype.kind == "f" else values.astype(float)
        shape = (len(ids), len(times), *values.shape[1:])
        # For each row, its position along the two new dimensions.
        places = {self.subject: samples, self.time: positions}
        coords = table.coords.to_dataset().drop_dims(self.rows).drop_vars(places, errors="ignore")
        for index in (ids, times):
            coords.coords[index.name] = index
            coords[index.name].attrs = dict(table[index.name].attrs)
        sources = {source_of(str(name), table.coords) for name in needed}
        for name, variable in table.coords.variables.items():
            if variable.dims != (self.rows,) or name in places:
                continue
            if name in sources:
                check_one_value(_as_index(variable), samples, ids, name)
            elif name == self.rows:
                continue
            codes = pd.factorize(_as_index(variable))[0]
            for dim, groups in places.items():
                firsts = np.unique(groups, return_index=True)[1]
                if (codes == codes[firsts][groups]).all():
                    own = variable.to_base_variable()[firsts]
                    coords.coords[name] = xr.Variable(dim, own._data, own.attrs)
                    break
        dims = (*places, *(dim for dim in table.dims if dim != self.rows))
        array: Any = VisitArray(shape, 1, samples, positions, values, labels)
        grid = xr.DataArray(array, coords.coords, dims, attrs=plain.attrs).rename(table.name)
        grid.encoding = links(table.encoding)
        return grid


def visits_in(da: Any) -> VisitArray | None:
    """The values of an array that was made from a long table."""
    values = da.variable._data if isinstance(da, xr.DataArray) else None  # `data` would load.
    return values if isinstance(values, VisitArray) else None


def as_table(result: xr.DataArray, data: Any = None) -> xr.DataArray:
    """A result as the rows that it holds, if any, with their coordinates in `data`."""
    if (visits := visits_in(result)) is None:
        return result
    subject, time, rows = result.dims[0], result.dims[visits.axis], visits.labels.name
    dims = (rows, *(dim for dim in result.dims if dim not in (subject, time)))
    coords = result.coords.to_dataset()
    if data is None:
        places = {subject: visits.samples, time: visits.positions}
        coords = coords.isel({dim: xr.Variable(rows, each) for dim, each in places.items()})
        coords = coords.assign_coords({rows: visits.labels})
    else:
        own = data if isinstance(data, xr.Dataset) else data.coords.to_dataset()
        own = own.drop_dims([dim for dim in own.dims if dim != rows])
        own = own.set_coords(list(own.data_vars))
        coords = coords.drop_dims([subject, time]).assign_coords(own.coords)
    table = xr.DataArray(visits.values, coords.coords, dims, attrs=result.attrs).rename(result.name)
    table.encoding = result.encoding
    if isinstance(data, xr.DataArray):
        table = table.transpose(*(dim for dim in data.dims if dim in dims), ...)
    return without_storage(table)


def of_subjects(covariates: Any, visits: VisitArray, ids: pd.Index) -> Any:
    """Covariates that have a value for each row of a long table, with the subject of each."""
    subject, rows = str(ids.name), visits.labels
    if isinstance(covariates, xr.DataArray | xr.Dataset):
        if rows.name not in covariates.dims or covariates.sizes[rows.name] == len(ids) < len(rows):
            return covariates
        return _xarray_of_subjects(covariates, visits, ids)
    if isinstance(covariates, pd.Series | pd.DataFrame):
        names = [*covariates.index.names, *getattr(covariates, "columns", ())]
        if subject in names or len(covariates) != len(rows) or len(rows) == len(ids):
            return covariates
        covariates = covariates.iloc[_row_order(covariates.index, rows, subject)]
        return covariates.set_axis(ids[visits.samples])
    if isinstance(covariates, Mapping) and subject not in covariates:
        columns = {k: np.array(v) if isinstance(v, list) else v for k, v in covariates.items()}
        return {name: of_subjects(values, visits, ids) for name, values in columns.items()}
    if isinstance(covariates, np.ndarray) and covariates.shape[:1] == (len(rows),):
        if len(rows) == len(ids):
            raise ValueError(
                f"covariates could be in the order of the rows, or of the sorted {subject!r}. Pass "
                f"a DataFrame with a column {subject!r}, or name coordinates."
            )
        for column in covariates.reshape(len(rows), -1).T:
            check_one_value(pd.Index(column), visits.samples, ids, "covariates")
        return covariates[np.unique(visits.samples, return_index=True)[1]]
    return covariates


def as_dataset(covariates: Any) -> xr.Dataset:
    """A lone covariate as a Dataset. It may be one of its own coordinates."""
    if isinstance(covariates, xr.Dataset):
        return covariates
    name = "x0" if covariates.name is None else covariates.name
    return covariates.drop_vars(name, errors="ignore").to_dataset(name=name)


def _xarray_of_subjects(covariates: Any, visits: VisitArray, ids: pd.Index) -> Any:
    """As a DataFrame that is indexed by the subject, and repeats it."""
    rows, subject = visits.labels, str(ids.name)
    covariates = as_dataset(covariates)
    columns = {str(name): covariates.variables[name] for name in covariates.data_vars}
    if wide := [name for name, each in columns.items() if each.dims != (rows.name,)]:
        raise ValueError(
            f"The covariate {wide[0]!r} lies along {listing(columns[wide[0]].dims)}, and not along "
            f"{rows.name!r} alone. Give each covariate as a variable of its own."
        )
    table = pd.DataFrame({name: _as_index(each) for name, each in columns.items()})
    if subject in covariates.variables:
        own = _as_index(covariates.variables[subject]).rename(subject)
        return table.drop(columns=subject, errors="ignore").set_axis(own)
    order = _row_order(covariates.get_index(rows.name), rows, subject)
    return table.iloc[order].set_axis(ids[visits.samples])


def _row_order(given: pd.Index, rows: pd.Index, subject: str) -> Array:
    if given.equals(rows):
        return np.arange(len(rows))
    if given.is_unique and rows.is_unique and (order := given.get_indexer(rows)).min() >= 0:
        return order
    raise ValueError(
        f"covariates has rows labelled {listing(given)}, and the long table {listing(rows)}. Give "
        f"the covariates a column {subject!r} to match them by."
    )


def with_rows_of(layout: Layout, da: xr.DataArray) -> Layout:
    """A layout that remembers the rows, if its data is a long table."""
    if (visits := visits_in(da)) is None:
        return layout
    taken = {*layout.dims, *layout.coords.variables}
    rows = free_name(visits.labels.name, taken)
    is_plain = visits.labels.dtype != object or visits.labels.inferred_type == "string"
    coords = {rows: xr.Variable(rows, visits.labels if is_plain else np.arange(len(visits.labels)))}
    for dim, places in ((da.dims[0], visits.samples), (da.dims[visits.axis], visits.positions)):
        name = free_name(f"{dim}_position", {*taken, rows})
        coords[name] = xr.Variable(rows, places, {_POINTS_ALONG: dim})
    return replace(layout, coords=layout.coords.assign_coords(coords))


def rows_of(layout: Layout) -> VisitArray | None:
    """The rows that a layout remembers, as visits without values."""
    places = {
        each.attrs[_POINTS_ALONG]: each
        for each in layout.coords.variables.values()
        if _POINTS_ALONG in each.attrs and not set(each.dims) <= set(layout.dims)
    }
    if not places:
        return None
    samples = places.pop(layout.sample_dims[0])
    ((time, positions),) = places.items()
    labels = layout.coords.get_index(samples.dims[0]).rename(samples.dims[0])
    return empty_visits(layout, time, samples.to_numpy(), positions.to_numpy(), labels)


def empty_visits(
    layout: Layout, time: str, samples: Array, positions: Array, labels: pd.Index
) -> VisitArray:
    """Visits on a layout's grid, at which a result is wanted."""
    shape, axis = (layout.n_samples, *layout.feature_shape), 1 + layout.feature_dims.index(time)
    empty = np.broadcast_to(np.nan, (len(samples), *shape[1:axis], *shape[axis + 1 :]))
    return VisitArray(shape, axis, samples, positions, empty, labels)


def _as_index(variable: xr.Variable) -> pd.Index:
    return variable.to_base_variable().to_index_variable().to_index()


def _distinct(table: xr.DataArray, name: str, labels: pd.Index) -> tuple[Array, pd.Index]:
    """Each row's place among the sorted values of a coordinate, and those values."""
    codes, distinct = pd.factorize(_as_index(table[name].variable), sort=True)
    index = pd.Index(distinct)
    if not isinstance(index.dtype, np.dtype | pd.DatetimeTZDtype | pd.PeriodDtype):
        index = pd.Index(index.tolist())  # From categories, or a nullable type.
    if (blank := np.append(is_blank(index), True)[codes]).any():  # A missing value has code -1.
        raise ValueError(
            f"The table has no {name!r} in the rows {listing(labels[blank])} along "
            f"{labels.name!r}. Fill it in, or drop those rows."
        )
    return codes, index.rename(name)
