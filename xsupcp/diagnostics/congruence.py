"""How alike the components of two models are."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.labels.checks import listing
from xsupcp.labels.grids import locate
from xsupcp.labels.layout import Mode


@runtime_checkable
class Factorization(Protocol):
    """A `SupCPModel` or a `CPModel`."""

    @property
    def loadings(self) -> Mapping[Mode, xr.DataArray]: ...


def congruence(a: Factorization, b: Factorization) -> xr.DataArray:
    """Pair the components of two models, and give Tucker's congruence of each pair by mode.

    The coefficient is the cosine between two loadings, without its arbitrary sign. The pairing
    has the highest sum of products over the modes. The mean of those products is the factor match
    score, without the samples' mode and the weights.

    Parameters
    ----------
    a, b : SupCPModel or CPModel
        With the same modes. Loadings are compared at the labels where both have a value. The
        samples and the ranks may differ.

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
    ours, theirs = ({frozenset(v.dims[:-1]): v for v in m.loadings.values()} for m in (a, b))
    if ours.keys() != theirs.keys():
        raise ValueError(
            f"a has the modes {listing(a.loadings)}, but b has {listing(b.loadings)}. Fit both "
            "with the same dimensions and modes."
        )
    cosines = np.array([_cosines(ours[mode], theirs[mode]) for mode in ours])
    rows, columns = linear_sum_assignment(cosines.prod(axis=0), maximize=True)
    coords = {
        "mode": [mode if isinstance(mode, str) else ", ".join(mode) for mode in a.loadings],
        "component": rows + 1,
        "other_component": ("component", columns + 1),
    }
    return xr.DataArray(cosines[:, rows, columns], coords, ("mode", "component"), "congruence")


def _cosines(a: xr.DataArray, b: xr.DataArray) -> Array:
    """Between each component of `a` and each of `b`. A loading of zeros is like no other."""
    dims = a.dims[:-1]
    for dim in dims:
        if dim in a.indexes and dim in b.indexes:
            positions = locate(a.indexes[dim], b.indexes[dim])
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
    left, right = left[both], right[both]
    lengths = np.outer(np.linalg.norm(left, axis=0), np.linalg.norm(right, axis=0))
    return np.minimum(np.abs(left.T @ right) / np.where(lengths > 0, lengths, 1), 1)
