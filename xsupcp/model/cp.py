"""A least-squares CP factorization."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from xsupcp.labels.layout import Mode
from xsupcp.labels.variables import Data
from xsupcp.model.export import CPTensor
from xsupcp.model.pickling import Picklable
from xsupcp.model.supcp import SupCPModel
from xsupcp.plot import CPPlots


class CPModel(Picklable):
    """The result of ``da.supcp.parafac``. Components are labelled from 1, largest first."""

    __slots__ = ("_model",)

    def __init__(self, model: SupCPModel) -> None:
        self._model = model

    @property
    def rank(self) -> int:
        """The number of components."""
        return self._model.rank

    @property
    def loadings(self) -> dict[Mode, xr.DataArray]:
        """The loadings of each mode, with unit columns."""
        return self._model.loadings

    @property
    def scores(self) -> xr.DataArray:
        """The least-squares scores, which carry the components' scale."""
        return self._model.scores

    @property
    def mean(self) -> xr.DataArray:
        """The mean over samples with ``center=True``, and otherwise zeros."""
        return self._model.mean

    @property
    def mean_squared_error(self) -> float:
        """The mean of the squared residuals, each over its `noise_scale` and times its weight."""
        return self._model.noise_variance

    @property
    def noise_scale(self) -> dict[Mode, xr.DataArray]:
        """The relative noise variances along each dimension that ``noise`` named."""
        return self._model.noise_scale

    @property
    def cancellation(self) -> float:
        """The components' sums of squares over that of their sum, as in `SupCPModel`."""
        return self._model.cancellation

    @property
    def converged(self) -> bool:
        """Whether the solver met its tolerance."""
        return self._model.converged

    @property
    def n_passes(self) -> int:
        """How many times the fit read the data, rounded up."""
        return self._model.n_passes

    @property
    def plot(self) -> CPPlots:
        """Plots of the model, such as ``model.plot.loadings()``."""
        return CPPlots(self._model)

    def transform(self, da: Data) -> xr.DataArray:
        """The least-squares scores of samples, which are matched as in `SupCPModel.transform`."""
        return self._model.transform(da)

    def inverse_transform(self, scores: xr.DataArray | ArrayLike) -> xr.DataArray:
        """The arrays that have these scores, as in `SupCPModel.inverse_transform`."""
        return self._model.inverse_transform(scores)

    def reconstruct(
        self, da: Data | None = None, *, components: int | Sequence[int] | None = None
    ) -> Any:
        """The sum of the mean and the components, labelled like the data and lazy if that was.

        Parameters
        ----------
        da : xarray.DataArray, optional
            As for `transform`. By default, the training samples.
        components : int or sequence of int, optional
            The labels of the only components to add.

        Returns
        -------
        xarray.DataArray
        """
        return self._model.reconstruct(da, components=components)

    def save(
        self,
        path: str | os.PathLike[str],
        overwrite: bool = False,
        *,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Store the model for `xsupcp.load`. The arguments are those of `SupCPModel.save`."""
        self._model.save(path, overwrite, storage_options=storage_options)

    def to_tensorly(self) -> CPTensor:
        """The weights and factors for TensorLy and TLViz, as from `SupCPModel.to_tensorly`."""
        return self._model.to_tensorly()

    def _to_state(self) -> dict[str, Any]:
        return {"model": self._model}

    def __repr__(self) -> str:
        modes = ", ".join(map(str, self.loadings))
        error = self.mean_squared_error
        ridge = self._model.options.get("ridge")
        more = f", ridge {ridge:g}" if ridge else ""
        return f"<CPModel: rank {self.rank}, modes {modes}, mean squared error {error:.6g}{more}>"
