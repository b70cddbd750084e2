"""Take the labels off an array and its covariates."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from xsupcp.core.results import Array
from xsupcp.labels.coding import Coding
from xsupcp.labels.layout import Layout
from xsupcp.labels.table import Covariates


@dataclass(frozen=True, eq=False)
class Problem:
    """Plain arrays for a solver, and the labels to put on its results."""

    layout: Layout
    coding: Coding
    design: Array  # (samples, covariates) float64, not centred, without an intercept
    array: Any  # NumPy or Dask, (samples, *layout.feature_shape), in the input's dtype


def prepare(
    da: xr.DataArray, covariates: Covariates, sample_dim: str | None, *, center: bool = True
) -> Problem:
    """Check training data and take its labels off."""
    raise NotImplementedError


def prepare_new(
    layout: Layout, coding: Coding, da: xr.DataArray, covariates: Covariates = None
) -> Problem:
    """Match new data to a model's layout and coding. The problem's layout labels its results."""
    raise NotImplementedError


def prepare_covariates(
    layout: Layout, coding: Coding, covariates: Covariates, covariate_mean: Array
) -> tuple[Array, Layout]:
    """The design of covariates that come without an array, and a layout for their samples.

    A dict of values is one sample. What it leaves out is taken from `covariate_mean`.
    """
    raise NotImplementedError
