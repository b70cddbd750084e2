"""Take in an array and its covariates: check them, and take their labels off."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.blocks.bands import Chunks
from xsupcp.blocks.rows import as_rows
from xsupcp.blocks.visit_array import VisitArray
from xsupcp.core.results import Array
from xsupcp.covariates.coding import Coding
from xsupcp.covariates.design import design_without_data, learn_design, new_design
from xsupcp.covariates.formula.terms import formula_variables
from xsupcp.covariates.frames import as_pandas
from xsupcp.covariates.identifiers import normalized_id
from xsupcp.covariates.matching import infer_sample_dims, named_coordinates
from xsupcp.covariates.selection import drop_unreadable
from xsupcp.covariates.tables import Covariates, is_formula
from xsupcp.labels.array_checks import check_array, check_unique_labels
from xsupcp.labels.indexes import plain_indexes, with_indexes
from xsupcp.labels.layout import Layout, copy_coords
from xsupcp.labels.long_table import of_subjects, visits_in, with_rows_of
from xsupcp.labels.metadata import links, own_name, result_attrs, without_storage
from xsupcp.labels.modes import check_sample_dims, group_dims
from xsupcp.labels.regrid import check_points, match_grid
from xsupcp.labels.times import source_of
from xsupcp.labels.values import plain_coords, plain_values
from xsupcp.labels.visit_checks import check_ids, warn_of_misplaced_rows


@dataclass(frozen=True, eq=False)
class Inputs:
    """Plain arrays for a solver, and the labels to put on its results."""

    layout: Layout
    coding: Coding
    design: Array  # (samples, covariates) float64, not centred, NaN where a sample lacks one
    array: Any  # NumPy, Dask or visits: (samples, *layout.feature_shape), in the layout's row order
    da: xr.DataArray  # the same values, on the caller's own grid

    @property
    def whole_chunks(self) -> Chunks | None:
        """The chunks of lazy data before its sample dimensions were flattened."""
        return self.layout.whole_chunks(getattr(self.array, "chunks", None))

    @property
    def visits(self) -> VisitArray | None:
        """The array, if it holds the rows of a long table."""
        return self.array if isinstance(self.array, VisitArray) else None

    def like_data(self, values: Any, is_difference: bool = False) -> xr.DataArray:
        """Label new values in the shape of `da` like it, less the metadata that no longer holds."""
        result = without_storage(self.da.copy(deep=False, data=values))
        result.name, result.attrs = own_name(result.name), result_attrs(result.attrs, is_difference)
        return with_indexes(result, self.layout.custom_indexes)

    def without_incomplete(self) -> "Inputs":
        """Set to NaN the data of samples that lack a covariate, so that solvers leave them out."""
        if not (lacks := np.isnan(self.design).any(axis=1)).any():
            return self
        lacks = np.expand_dims(lacks, tuple(range(1, self.array.ndim)))
        array = np.where(lacks, np.nan, self.array)
        return replace(self, design=fill_incomplete(self.design), array=array)


def fill_incomplete(design: Array) -> Array:
    """Replace each row that has NaN by the first complete row, so that indicators stay 0 or 1."""
    lacks = np.isnan(design).any(axis=1, keepdims=True)
    return np.where(lacks, np.nan_to_num(design[lacks.argmin()]), design)


def prepare(
    da: xr.DataArray,
    covariates: Covariates,
    sample_dim: str | Sequence[str] | None,
    *,
    center: bool = True,
    modes: Any = None,
    memory: float | None = None,
    formula: str | None = None,
    allow_missing: bool = False,
) -> Inputs:
    """Check training data and take its labels off. Lazy values are not read.

    The arguments are those of ``da.supcp.fit``. `center` decides how categories are coded, and
    `memory` is the bytes that the design may take, by default the machine's. With `allow_missing`,
    a sample that lacks a covariate gets a row of NaN in the design, and not an error.
    """
    check_array(da)
    indexed = plain_coords(da)
    da = plain_indexes(indexed)
    covariates = plain_indexes(as_pandas(covariates))  # A lazy table is computed once.
    given = infer_sample_dims(da, covariates, formula) if sample_dim is None else sample_dim
    dims = check_sample_dims(da, given)
    check_unique_labels(da, da.dims)
    da = plain_values(da, dims)
    used = formula_variables(str(formula)) if is_formula(formula) else ()
    covariates = _for_visits(covariates, da, dims, used)
    sizes = _sizes(da)
    mode_dims = group_dims(modes, list(sizes), dims)
    layout = Layout(sizes, dims, mode_dims, copy_coords(da.coords), da.name, _attrs(da))
    coding, design = learn_design(
        da,
        layout.coords,
        covariates,
        dims,
        center=center,
        memory=memory,
        formula=formula,
        allow_missing=allow_missing,
    )
    return _inputs(da, with_rows_of(layout.with_indexes_of(indexed), da), coding, design, da)


def prepare_new(
    layout: Layout,
    coding: Coding,
    da: xr.DataArray,
    covariates: Covariates = None,
    allow_missing: bool = False,
) -> Inputs:
    """Match new data to a model's layout and coding. The result's layout labels the new samples.

    `da` is on the model's grid or part of it, in any order. The dimensions that are not modes hold
    the samples, whatever their names, and without any `da` is a lone sample. `covariates` defaults
    to the coordinates that the model was fitted on. `allow_missing` is as for `prepare`.
    """
    check_array(da)
    indexed = plain_coords(da, layout.coords)
    layout, da = layout.with_indexes_of(indexed), plain_indexes(indexed)
    given = plain_values(da, [d for d in _sizes(da) if d not in layout.feature_dims], layout.attrs)
    da = match_grid(layout, given)
    check_points(layout, da)
    dims = tuple(dim for dim in _sizes(da) if dim not in layout.feature_dims)
    keys = dims  # the dimensions by which covariates are matched to the samples
    if set(dims) <= set(layout.sample_dims):
        dims = tuple(dim for dim in layout.sample_dims if dim in dims)
        # After da.sel(visit=2), the scalar coordinate still picks the rows of the covariates.
        scalars = [name for name, each in da.coords.variables.items() if not each.ndim]
        keys = tuple(d for d in layout.sample_dims if d in dims or d in scalars or not dims)
    selected = [dim for dim in keys if dim not in dims]
    covariates = _for_visits(plain_indexes(as_pandas(covariates)), given, dims, coding.used)
    keyed = da.expand_dims(selected) if selected else da
    design = new_design(coding, keyed, covariates, keys, allow_missing=allow_missing)
    coords = _with_grid(copy_coords(da.coords), layout)
    new = replace(layout, sizes=_sizes(da), sample_dims=dims, coords=coords)
    return _inputs(da, replace(new, name=da.name, attrs=_attrs(given)), coding, design, given)


def has_covariates(coding: Coding, da: xr.DataArray, covariates: Covariates) -> bool:
    """Whether new samples come with any of a model's covariates, or need none."""
    check_array(da)
    in_coords = coding.from_coords and any(source_of(name, da.coords) for name in coding.covariates)
    return covariates is not None or in_coords or not coding.covariates


def variables_named(covariates: Covariates, formula: str | None) -> list[Any]:
    """The names under which a Dataset that holds the data might hold the covariates too."""
    if isinstance(formula, str):
        names: Any = formula_variables(formula)
    elif isinstance(covariates, xr.DataArray | pd.Series):
        names = [covariates.name]
    else:
        is_table = isinstance(covariates, xr.Dataset | pd.DataFrame | dict)
        names = covariates if is_table else named_coordinates(covariates) or ()
    return [part for name in names for part in (name, str(name).rpartition(".")[0])]


def prepare_covariates(
    layout: Layout, coding: Coding, covariates: Covariates, covariate_mean: Array
) -> tuple[Array, Layout]:
    """The design of covariates that come without an array, and a layout for their samples.

    A dict of single values is a lone sample, whose results have no sample dimension. A covariate
    that a dict leaves out is at `covariate_mean`, which has one value per design column.
    """
    layout, covariates = layout.with_indexes_of(covariates), plain_indexes(covariates)
    design, sizes, coords = design_without_data(layout, coding, covariates, covariate_mean)
    if isinstance(covariates, xr.DataArray) and set(layout.dims) == set(covariates.dims):
        # Repeat the design over any sample dimension of the array that no covariate varies along.
        every = {dim: covariates.sizes[dim] for dim in layout.sample_dims}
        if set(sizes) < set(every):
            rows = xr.Variable(tuple(sizes), np.arange(len(design)).reshape(tuple(sizes.values())))
            design, sizes = design[rows.set_dims(every).values.ravel()], every
            coords = copy_coords(covariates.coords).drop_dims(layout.feature_dims, errors="ignore")
    return design, layout.with_samples(sizes, coords)


def check_subjects(coords: xr.Dataset | xr.DataArray, dims: Sequence[str]) -> None:
    """Check the IDs of samples that were put together from their visits."""
    for dim in dims:
        if dim in coords.indexes:
            check_ids(coords.indexes[dim], dim, normalized_id)


def _for_visits(
    covariates: Any, da: xr.DataArray, dims: tuple[str, ...], used: Iterable[str]
) -> Covariates:
    """Covariates may have a row for each visit, as the table that the data came from has."""
    if (visits := visits_in(da)) is None:
        warn_of_misplaced_rows(covariates, da, dims)
        return covariates
    check_subjects(da, dims)
    if used and isinstance(covariates, xr.Dataset):
        covariates = drop_unreadable(covariates, list(used), ())
    return of_subjects(covariates, visits, da.indexes[da.dims[0]])


def _sizes(da: xr.DataArray) -> dict[str, int]:
    return {str(dim): size for dim, size in da.sizes.items()}


def _attrs(da: xr.DataArray) -> dict[Any, Any]:
    """A model keeps no encoding, so its links to coordinates become attributes, as in a file."""
    return copy.deepcopy(links(da.encoding) | da.attrs)


def _with_grid(coords: xr.Dataset, layout: Layout) -> xr.Dataset:
    """New data's coordinates, and those of the model's grid that it lacks."""
    known = layout.coords_along(layout.feature_dims)
    unlabelled = [dim for dim in known.xindexes.dims if dim not in coords.xindexes]
    labels = {name for name in known.xindexes if set(known[name].dims) & set(unlabelled)}
    own = [name for name in known.coords if name in coords or not known[name].ndim]
    return coords.assign_coords(known.drop_vars(set(own) - labels).coords)


def _inputs(
    da: xr.DataArray, layout: Layout, coding: Coding, design: Array, given: xr.DataArray
) -> Inputs:
    """Flatten the samples of `da` into rows, and reorder the design from C order to match."""
    dims = layout.sample_dims
    array = da.variable.transpose(*dims, *layout.feature_dims)
    chunks = array.chunks[: len(dims)] if array.chunks and len(dims) > 1 else None
    layout = replace(layout, sample_chunks=chunks).with_free_names()
    return Inputs(layout, coding, layout.to_rows(design), as_rows(array.data, len(dims)), given)
