"""How alike the components of two models are."""

from collections.abc import Hashable, Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr

from xsupcp.alerts import InputWarning, listing, warn
from xsupcp.core.results import Array
from xsupcp.labels.grids import locate
from xsupcp.labels.layout import Mode

# Warn if a published spectrum covers less than this share of the model's wavelengths, since the
# tails of different spectra can be alike.
LEAST_OVERLAP = 0.5


@runtime_checkable
class Factorization(Protocol):
    """A `SupCPModel` or a `CPModel`."""

    @property
    def loadings(self) -> Mapping[Mode, xr.DataArray]: ...


def congruence(a: Factorization, b: Factorization) -> xr.DataArray:
    """Pair the components of two models, and give Tucker's congruence of each pair by mode.

    The coefficient is the cosine between two loadings, without its arbitrary sign. The pairing
    has the highest sum of products over the modes. The mean of those products is the factor match
    score, without the samples' mode and the weights. Along a mode whose noise both models have
    fitted, loadings are compared in units of that noise.

    Parameters
    ----------
    a, b : SupCPModel, CPModel or eem.Published
        With the same modes. Loadings are compared at the labels where both have a value, to which
        published spectra are interpolated. The samples and the ranks may differ, and so may
        dimensions of length 1. A mode that has no others gets a congruence of 1.

    Returns
    -------
    xarray.DataArray
        From 0 to 1, along ``mode`` and the ``component`` of `a`. The coordinate
        ``other_component`` names its partner in `b`. Components without a partner are left out.
        A mode of several dimensions is labelled like ``"y, x"``.

    Examples
    --------
    >>> xsupcp.congruence(model, other).min("mode") > 0.95
    """
    from scipy.optimize import linear_sum_assignment

    for name, model in (("a", a), ("b", b)):
        if not isinstance(model, Factorization) or not isinstance(model.loadings, Mapping):
            raise TypeError(f"{name} must be a SupCPModel or CPModel, not {type(model).__name__}.")
    every = [*a.loadings.values(), *b.loadings.values()]
    long = {dim for each in every for dim in each.dims[:-1] if each.sizes[dim] > 1}
    ours, theirs = (_by_dims(model, long) for model in (a, b))
    if ours.keys() != theirs.keys():
        raise ValueError(
            f"a has the modes {listing(a.loadings)}, but b has {listing(b.loadings)}. Fit both "
            "with the same dimensions and modes."
        )
    if getattr(b, "is_continuous", False):
        theirs = {mode: _resampled(theirs[mode], ours[mode]) for mode in ours}
    elif getattr(a, "is_continuous", False):
        ours = {mode: _resampled(ours[mode], theirs[mode]) for mode in ours}
    deviations = {mode: _deviation(ours[mode], a, b) for mode in ours}
    found = {mode: _cosines(ours[mode], theirs[mode], deviations[mode]) for mode in ours}
    alike = np.ones((every[0].shape[-1], every[-1].shape[-1]))
    cosines = np.array([found.get(frozenset(v.dims) & long, alike) for v in a.loadings.values()])
    rows, columns = linear_sum_assignment(cosines.prod(axis=0), maximize=True)
    coords = {
        "mode": [mode if isinstance(mode, str) else ", ".join(mode) for mode in a.loadings],
        "component": rows + 1,
        "other_component": ("component", columns + 1),
    }
    return xr.DataArray(cosines[:, rows, columns], coords, ("mode", "component"), "congruence")


def _by_dims(model: Factorization, long: set[Hashable]) -> dict[frozenset[Hashable], xr.DataArray]:
    """The loadings along the dimensions that are `long`. One of length 1 only adds a sign."""
    return {
        dims: each.isel({dim: 0 for dim in each.dims[:-1] if dim not in long}, drop=True)
        for each in model.loadings.values()
        if (dims := frozenset(each.dims) & long)
    }


def _deviation(loadings: xr.DataArray, a: Any, b: Any) -> xr.DataArray:
    """The noise's standard deviation along a mode: `a`'s if both models fitted it, or else 1."""
    variance = xr.DataArray(np.ones(loadings.shape[:-1]), dims=loadings.dims[:-1])
    for name, scale in getattr(a, "noise_scale", {}).items():
        along = scale.variable.squeeze()
        if name in getattr(b, "noise_scale", {}) and set(along.dims) <= set(variance.dims):
            variance = variance * along
    return variance**0.5


def _resampled(spectra: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
    """Spectra at the other's wavelengths, and NaN beyond their own."""
    dim = spectra.dims[0]
    if dim not in other.indexes or other[dim].dtype.kind not in "iuf":
        raise ValueError(f"The model needs numbers along {dim!r}, to be compared with spectra.")
    grid, wanted = spectra[dim].values, other[dim].values
    values = np.transpose(
        [np.interp(wanted, grid, each, np.nan, np.nan) for each in spectra.values.T]
    )
    if 0 < np.mean(~np.isnan(values[:, 0])) < LEAST_OVERLAP:
        warn(
            f"The published {dim} covers only {grid[0]:g} to {grid[-1]:g}, of {wanted.min():g} to "
            f"{wanted.max():g}. A congruence over so little of the spectra says little.",
            InputWarning,
        )
    return xr.DataArray(values, {dim: wanted}, spectra.dims)


def _cosines(a: xr.DataArray, b: xr.DataArray, deviation: xr.DataArray) -> Array:
    """The absolute cosine of each component of `a` with each of `b`. It is 0 for a zero loading."""
    dims = a.dims[:-1]
    for dim in dims:
        if dim in a.indexes and dim in b.indexes:
            positions = locate(a.indexes[dim], b.indexes[dim])
            deviation = deviation.isel({dim: positions >= 0})
            a, b = a.isel({dim: positions >= 0}), b.isel({dim: positions[positions >= 0]})
        elif a.sizes[dim] != b.sizes[dim]:
            raise ValueError(
                f"{dim!r} has length {a.sizes[dim]} in a and {b.sizes[dim]} in b. Give it labels "
                "in both arrays, so that the positions can be matched."
            )
    length = int(np.prod(a.shape[:-1]))
    left, right = (v.transpose(*dims, ...).values.reshape(length, v.shape[-1]) for v in (a, b))
    both = ~np.isnan(np.hstack([left, right])).any(axis=1)
    if not both.any():
        raise ValueError(
            f"a and b have loadings at no common label of {listing(dims)}. Fit both on one grid."
        )
    left, right = ((each / deviation.values.reshape(-1, 1))[both] for each in (left, right))
    lengths = np.outer(np.linalg.norm(left, axis=0), np.linalg.norm(right, axis=0))
    return np.minimum(np.abs(left.T @ right) / np.where(lengths > 0, lengths, 1), 1)
