"""The labels of an array, kept so that they can be put back on plain results."""

import itertools
import math
from collections.abc import Container, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from xarray.indexes import PandasIndex

from xsupcp.blocks.bands import Chunks
from xsupcp.core.results import Array
from xsupcp.labels.indexes import CustomIndex, custom_indexes, with_indexes
from xsupcp.labels.metadata import own_name, result_attrs, without_bands

Mode = str | tuple[str, ...]

# In bytes. A lazy coordinate can be as large as the data, so a larger one stays lazy.
_LARGEST_LOADED_COORDINATE = 64 * 2**20


@dataclass(frozen=True, eq=False)
class Layout:
    """Which dimensions are samples and which are modes, with every label of the array.

    New samples get a layout of their own, with the same modes, so the same methods label their
    results. A lone sample has no sample dimension, and nor do its results.

    Plain arrays have a row for each sample. With several sample dimensions the rows are in C order,
    or for Dask data chunk by chunk: `to_rows` and `from_rows` convert.
    """

    sizes: Mapping[str, int]  # in the input's order of dimensions
    sample_dims: tuple[str, ...]
    mode_dims: tuple[tuple[str, ...], ...]  # the dimensions that make up each mode
    coords: xr.Dataset  # coordinates only, and only pandas indexes
    name: Hashable
    attrs: Mapping[Any, Any]
    component_dim: str = "component"
    other_component_dim: str = "other_component"
    covariate_dim: str = "covariate"
    sample_chunks: Chunks | None = None  # only for lazy data with several sample dimensions
    custom_indexes: tuple[CustomIndex, ...] = ()  # for the results that have their coordinates

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", own_name(self.name))

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.sizes)

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return self._shape(self.sample_dims)

    @property
    def n_samples(self) -> int:
        return math.prod(self.sample_shape)

    @property
    def feature_dims(self) -> tuple[str, ...]:
        return tuple(dim for dims in self.mode_dims for dim in dims)

    @property
    def feature_shape(self) -> tuple[int, ...]:
        return self._shape(self.feature_dims)

    @property
    def cell_attrs(self) -> dict[Any, Any]:
        """The data's attributes, less those that list something for each sample."""
        return without_bands(self.attrs, self.sample_shape)

    @property
    def modes(self) -> tuple[Mode, ...]:
        """The keys of a model's loadings."""
        return tuple(dims[0] if len(dims) == 1 else dims for dims in self.mode_dims)

    @property
    def mode_shape(self) -> tuple[int, ...]:
        return tuple(math.prod(self._shape(dims)) for dims in self.mode_dims)

    def to_rows(self, values: Array) -> Array:
        """Put (samples, ...) values that are in C order in the order of the rows."""
        return values if self.sample_chunks is None else values[self._row_positions()]

    def from_rows(self, rows: Array) -> Array:
        """Give (samples, ...) values an axis for each sample dimension. A lone sample keeps one."""
        if self.sample_chunks is not None:
            rows = rows[np.argsort(self._row_positions())]
        return rows.reshape(*(self.sample_shape or (1,)), *rows.shape[1:])

    def whole_chunks(self, of_rows: Chunks | None) -> Chunks | None:
        """The chunks that lazy data had before its samples became rows."""
        return of_rows and (*(self.sample_chunks or of_rows[:1]), *of_rows[1:])

    def label_along(
        self, dims: tuple[str, ...], values: Any, name: Hashable, extra: Mapping[str, Array] = {}
    ) -> xr.DataArray:
        """Label values along some of the dimensions, and then along `extra` ones."""
        shape = self._shape(dims) + tuple(len(labels) for labels in extra.values())
        coords = _result_coords(self.coords, dims, extra)
        labelled = xr.DataArray(values.reshape(shape), dims=(*dims, *extra), coords=coords)
        labelled.name = name  # in the constructor, None would take a Dask array's token
        # Without this link, a GIS finds the projection of a map only under one conventional name.
        if len(dims) > 1 and "grid_mapping" in self.attrs:
            labelled.attrs["grid_mapping"] = self.attrs["grid_mapping"]
        return with_indexes(labelled, self.custom_indexes)

    def label_loadings(self, mode: Mode, values: Array) -> xr.DataArray:
        """Label the loadings of one of `modes`, given as (mode length, rank)."""
        dims = self.mode_dims[self.modes.index(mode)]
        return self.label_along(dims, values, "loadings", self._components(values.shape[1]))

    def label_samples(self, values: Array, name: str | None = None) -> xr.DataArray:
        """Label one value per sample, (samples,), or one per component too, (samples, rank)."""
        extra = self._components(values.shape[1]) if values.ndim == 2 else {}
        return self.label_along(self.sample_dims, self.from_rows(values), name, extra)

    def label_cells(self, values: Array, name: str | None = None) -> xr.DataArray:
        """Label one value per cell, flat or of `feature_shape`, in the units of the data."""
        return self._like_data(self.label_along(self.feature_dims, values, name), self.cell_attrs)

    def label_whole(self, values: Any) -> xr.DataArray:
        """Label a NumPy or Dask array of (*sample_shape, *feature_shape) like the input."""
        whole = self.label_along(self.sample_dims + self.feature_dims, values, self.name)
        return self._like_data(whole, self.attrs)

    def label_covariates(
        self, values: Array, names: Sequence[str], name: str | None = None
    ) -> xr.DataArray:
        """Label one value per design column, (covariates,), or (covariates, rank)."""
        extra = {self.covariate_dim: np.array(names, dtype=object)}
        if values.ndim == 2:
            extra |= self._components(values.shape[1])
        return self.label_along((), values, name, extra)

    def label_covariance(self, values: Array, name: str | None = None) -> xr.DataArray:
        """Label a matrix of (rank, rank)."""
        extra = self._components(len(values))
        extra[self.other_component_dim] = extra[self.component_dim]
        return self.label_along((), values, name, extra)

    def with_samples(self, sizes: Mapping[str, int], coords: xr.Dataset) -> "Layout":
        """The same modes, with new sample dimensions in the place of the present ones."""
        new_sizes: dict[str, int] = {}
        same = set(sizes) == set(self.sample_dims)
        for dim, size in self.sizes.items():
            if dim not in self.sample_dims:
                new_sizes[dim] = size
            else:
                new_sizes |= {dim: sizes[dim]} if same else sizes
        kept = self.coords_along(self.feature_dims)
        taken = [name for name in coords.coords if name in self.feature_dims or name in kept]
        merged = kept.assign_coords(coords.drop_vars(taken).coords)
        new = replace(self, sizes=new_sizes, sample_dims=tuple(sizes), coords=merged)
        return replace(new, attrs=self.cell_attrs, sample_chunks=None).with_free_names()

    def with_indexes_of(self, data: Any) -> "Layout":
        """Add the custom indexes of `data`, which take precedence over those already known."""
        return replace(self, custom_indexes=custom_indexes(data) + self.custom_indexes)

    def with_free_names(self) -> "Layout":
        """Rename the results' dimensions that clash with the input's names, as in `component_`."""
        taken = {*self.sizes, *self.coords.variables}
        return replace(
            self,
            component_dim=free_name(self.component_dim, taken),
            other_component_dim=free_name(self.other_component_dim, taken),
            covariate_dim=free_name(self.covariate_dim, taken),
        )

    def coords_along(self, dims: Sequence[str]) -> xr.Dataset:
        """The coordinates that need no other dimensions than these."""
        return self.coords.drop_dims([dim for dim in self.coords.sizes if dim not in dims])

    def _row_positions(self) -> Array:
        """Where each row's sample comes in C order."""
        positions = np.arange(self.n_samples).reshape(self.sample_shape)
        sides = [
            [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]
            for sizes in self.sample_chunks or ()
        ]
        return np.concatenate([positions[box].ravel() for box in itertools.product(*sides)])

    def _shape(self, dims: Sequence[str]) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in dims)

    def _components(self, rank: int) -> dict[str, Array]:
        return {self.component_dim: np.arange(1, rank + 1)}

    def _like_data(self, labelled: xr.DataArray, attrs: Mapping[Any, Any]) -> xr.DataArray:
        labelled.attrs = result_attrs(attrs)
        order = tuple(dim for dim in self.dims if dim in labelled.dims)
        if order == labelled.dims:
            return labelled
        return labelled.transpose(*order, transpose_coords=False)


def free_name(name: str, taken: Container[Hashable]) -> str:
    """`name`, with as many underscores appended as make it new."""
    while name in taken:
        name += "_"
    return name


def _result_coords(
    source: xr.Dataset, dims: Sequence[str], extra: Mapping[str, Array]
) -> xr.Coordinates:
    """Copies of the coordinates along `dims`, and new dimensions' labels.

    Built by hand: alignment in assign_coords would be a large part of a small fit.
    """
    known = source.xindexes
    variables = {
        name: variable.copy(deep=name not in known)
        for name, variable in source.variables.items()
        if set(variable.dims) <= set(dims)
    }
    indexes = {name: known[name] for name in variables if name in known}
    for dim, labels in extra.items():
        indexes[dim] = PandasIndex(labels, dim)
        variables.update(indexes[dim].create_variables())
    return xr.Coordinates(variables, indexes)


def copy_coords(coords: xr.Coordinates) -> xr.Dataset:
    """Copy coordinates, so that they do not depend on their source's edits, file or encoding."""
    kept = coords.to_dataset().copy(deep=True)
    for variable in kept.variables.values():
        variable.encoding = {}
        if variable.nbytes <= _LARGEST_LOADED_COORDINATE:
            variable.load()
    kept.encoding = {}
    return kept
