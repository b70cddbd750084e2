"""How a model divides the variance among covariates, factors and noise."""

from math import prod

import numpy as np
import xarray as xr

from xsupcp.core.results import Array, Parameters

_SOURCES = ["covariates", "factors", "noise"]


def observed_loadings(parameters: Parameters) -> list[Array]:
    """Each mode's loadings, without the positions that were never observed."""
    return [loading[~np.isnan(loading).any(axis=1)] for loading in parameters.loadings]


def explained_variance(
    parameters: Parameters, design: Array, component_dim: str | None = None
) -> xr.DataArray:
    """Shares along ``source``, and along `component_dim` too if it is given."""
    loadings = observed_loadings(parameters)
    overlaps = np.prod([loading.T @ loading for loading in loadings], axis=0)
    expected = parameters.effects(design)
    moments = np.array([expected.T @ expected / len(design), parameters.factor_covariance])
    # A row's sum gives a component its own variance, and half of what it has with each other.
    parts = (moments * overlaps).sum(axis=2)
    noise = parameters.noise_variance * prod(map(len, loadings))
    total = parts.sum() + noise
    coords: dict[str, object]
    if component_dim is None:
        values, coords = np.r_[parts.sum(axis=1), noise], {"source": _SOURCES}
    else:
        values = parts
        coords = {"source": _SOURCES[:2], component_dim: np.arange(1, parameters.rank + 1)}
    return xr.DataArray(values / total, coords, list(coords), name="explained_variance")
