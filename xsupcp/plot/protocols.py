"""What the plots read from a model and its bootstrap, whose classes they may not import."""

from collections.abc import Mapping
from typing import Any, Protocol

import xarray as xr

from xsupcp.covariates.tables import Covariates
from xsupcp.labels.variables import Data
from xsupcp.record import Record


class ModelLike(Protocol):
    """What the plots read from a model."""

    @property
    def rank(self) -> int: ...

    @property
    def loadings(self) -> Mapping[Any, xr.DataArray]: ...

    @property
    def scores(self) -> xr.DataArray: ...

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


def coords_of(model: ModelLike) -> list[xr.DataArray]:
    """A model's coordinates. Those that span several modes are in its record alone."""
    record = getattr(model, "_record", None)  # loadings are all that `Plots.loadings` needs
    holders = [record.layout.coords] if record else model.loadings.values()
    return [coord for holder in holders for coord in holder.coords.values()]
