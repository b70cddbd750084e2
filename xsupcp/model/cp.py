"""A least-squares CP factorization."""

import xarray as xr

from xsupcp.labels.layout import Mode
from xsupcp.model.export import CPTensor
from xsupcp.model.supcp import SupCPModel


class CPModel:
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
        """The mean of the squared residuals."""
        return self._model.noise_variance

    @property
    def converged(self) -> bool:
        """Whether the solver met its tolerance."""
        return self._model.converged

    @property
    def n_passes(self) -> int:
        """How many times the fit read the data, rounded up."""
        return self._model.n_passes

    def reconstruct(self) -> xr.DataArray:
        """The sum of the components and the mean, labelled like the data and lazy if that was."""
        return self._model.reconstruct()

    def to_tensorly(self) -> CPTensor:
        """The weights and factors for TensorLy and TLViz, as from `SupCPModel.to_tensorly`."""
        return self._model.to_tensorly()

    def __repr__(self) -> str:
        modes = ", ".join(map(str, self.loadings))
        error = self.mean_squared_error
        return f"<CPModel: rank {self.rank}, modes {modes}, mean squared error {error:.6g}>"
