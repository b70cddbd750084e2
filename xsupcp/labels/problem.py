"""Take the labels off an array and its covariates."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from xsupcp.core.results import Array
from xsupcp.labels.checks import (
    check_array,
    check_dim,
    check_free_names,
    check_unique_labels,
    listing,
)
from xsupcp.labels.coding import Coding
from xsupcp.labels.covariates import design_alone, learn_design, new_design
from xsupcp.labels.layout import Layout, snapshot
from xsupcp.labels.matching import match_grid
from xsupcp.labels.modes import group_dims
from xsupcp.labels.rows import infer_sample_dims
from xsupcp.labels.samples import keep_lazy, lazy_array
from xsupcp.labels.table import Covariates


@dataclass(frozen=True, eq=False)
class Problem:
    """Plain arrays for a solver, and the labels to put on its results."""

    layout: Layout
    coding: Coding
    design: Array  # (samples, covariates) float64, not centred, without an intercept
    array: Any  # NumPy or Dask, (samples, *layout.feature_shape), in the input's dtype


def prepare(
    da: xr.DataArray,
    covariates: Covariates,
    sample_dim: str | None,
    *,
    center: bool = True,
    modes: Any = None,
) -> Problem:
    """Check training data and take its labels off.

    Parameters
    ----------
    da : DataArray
        Its values are neither copied nor read.
    covariates : None, str, list of str, DataArray, Dataset, DataFrame, Series or ndarray
        Names of coordinates, or values: matched by label if they have labels, else by position.
    sample_dim : str or None
        None if the covariates settle it.
    center : bool
        Whether the fit will subtract means, which decides the coding of categories.
    modes : sequence, optional
        Each is a dimension, or a tuple of them to merge. By default each dimension is a mode.

    Returns
    -------
    Problem
    """
    check_array(da)
    dim = infer_sample_dims(da, covariates)[0] if sample_dim is None else sample_dim
    check_dim(da, dim, "sample_dim")
    if da.ndim < 2:
        raise ValueError(
            f"da has no mode to factorize: its only dimension, {dim!r}, holds the samples. "
            "Pass an array with at least one more dimension."
        )
    check_unique_labels(da, da.dims)
    sizes = _sizes(da)
    mode_dims = group_dims(modes, list(sizes), (dim,))
    layout = Layout(sizes, (dim,), mode_dims, snapshot(da.coords), da.name, _attrs(da))
    check_free_names(layout)

    coding, design = learn_design(da, layout.coords, covariates, (dim,), center=center)
    return Problem(layout, coding, design, _samples_first(da, dim, layout))


def prepare_new(
    layout: Layout, coding: Coding, da: xr.DataArray, covariates: Covariates = None
) -> Problem:
    """Match new data to a model's layout and coding.

    Parameters
    ----------
    layout, coding
        The model's.
    da : DataArray
        On the model's grid, in any order. The one dimension that is not a mode holds the samples,
        whatever its name. Without one, `da` is a lone sample.
    covariates : optional
        As for `prepare`. By default, the coordinates that the model was fitted on.

    Returns
    -------
    Problem
        Its layout labels the results for these samples.
    """
    check_array(da)
    da = match_grid(layout, da)
    sample_dims = tuple(dim for dim in _sizes(da) if dim not in layout.feature_dims)
    if len(sample_dims) > 1:
        raise ValueError(
            f"da has the dimensions {listing(sample_dims)} beside the model's modes, but only one "
            "can hold the samples. Select along the others, or stack them into one."
        )
    coords = snapshot(da.coords)
    known = layout.coords_along(layout.feature_dims)
    not_needed = [name for name in known.coords if name in coords or not known[name].ndim]
    coords = coords.assign_coords(known.drop_vars(not_needed).coords)
    new = replace(layout, sizes=_sizes(da), sample_dims=sample_dims, coords=coords)
    new = replace(new, name=da.name, attrs=_attrs(da))
    check_free_names(new)

    (dim,) = sample_dims or layout.sample_dims
    if not sample_dims:
        da = lazy_array(da, dim).expand_dims(dim)
    design = new_design(coding, da, covariates, (dim,))
    return Problem(new, coding, design, _samples_first(da, dim, new))


def prepare_covariates(
    layout: Layout, coding: Coding, covariates: Covariates, covariate_mean: Array
) -> tuple[Array, Layout]:
    """Code covariates that come without an array.

    Parameters
    ----------
    layout, coding
        The model's.
    covariates : DataArray, Dataset, DataFrame, Series, ndarray or dict
        A dict of single values is a lone sample, whose results have no sample dimension.
    covariate_mean : ndarray
        One value per design column, for the covariates that a dict leaves out.

    Returns
    -------
    design : ndarray
    layout : Layout
        It labels the results for these samples.
    """
    design, sizes, coords = design_alone(layout, coding, covariates, covariate_mean)
    new = layout.with_samples(sizes, coords)
    check_free_names(new)
    return design, new


def _sizes(da: xr.DataArray) -> dict[str, int]:
    return {str(dim): size for dim, size in da.sizes.items()}


def _attrs(da: xr.DataArray) -> dict[Any, Any]:
    return copy.deepcopy(da.attrs)


def _samples_first(da: xr.DataArray, dim: str, layout: Layout) -> Any:
    return keep_lazy(da.variable, dim).transpose(dim, *layout.feature_dims).data
