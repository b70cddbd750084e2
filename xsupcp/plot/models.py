"""What the plots read from a model and its bootstrap, whose classes they may not import."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import xarray as xr

from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.noise_scale import standardized_loadings
from xsupcp.labels.variables import VARIABLE, Data
from xsupcp.record import Record

NOISE_UNITS = "noise s.d."  # puts variables that have units of their own on one scale


class ModelLike(Protocol):
    """What the plots read from a model."""

    @property
    def rank(self) -> int: ...

    @property
    def loadings(self) -> Mapping[Any, xr.DataArray]: ...

    @property
    def scores(self) -> xr.DataArray: ...

    @property
    def coefficients(self) -> xr.DataArray: ...

    @property
    def history(self) -> xr.DataArray: ...

    @property
    def _record(self) -> Record: ...

    def explained_variance(self, *, by_component: bool = False) -> xr.DataArray: ...

    def outliers(self, da: Data, covariates: Covariates = None) -> xr.Dataset: ...

    def residuals(self, da: Data, covariates: Covariates = None, *, along: str) -> xr.DataArray: ...


class BootstrapLike(Protocol):
    """What the plots read from a bootstrap."""

    @property
    def loadings(self) -> Mapping[Any, xr.Dataset]: ...

    @property
    def coefficients(self) -> xr.Dataset: ...


def check_own(table: Any, estimate: xr.DataArray) -> xr.Dataset:
    """A bootstrap's table, if it is the one of this estimate."""
    if not (isinstance(table, xr.Dataset) and table["estimate"].equals(estimate)):
        raise ValueError("intervals must be what this model's bootstrap(da) returned.")
    return table


def coords_of(model: ModelLike) -> list[xr.DataArray]:
    """A model's coordinates. Those that span several modes are in its record alone."""
    record = getattr(model, "_record", None)  # loadings are all that `Plots.loadings` needs
    holders = [record.layout.coords] if record else model.loadings.values()
    return [coord for holder in holders for coord in holder.coords.values()]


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
