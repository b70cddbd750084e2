"""Which dimensions hold the samples, and which make up each mode."""

from collections.abc import Container, Sequence
from typing import Any

import xarray as xr

from xsupcp.alerts import listing
from xsupcp.labels.array_checks import check_dim

_EXAMPLE = "as in modes=[('y', 'x'), 'band']"


def check_sample_dims(da: xr.DataArray, given: Any) -> tuple[str, ...]:
    """One name or several, as a tuple of different dimensions that leaves at least one mode."""
    dims = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not dims:
        raise ValueError(f"sample_dim is empty. Choose one or more of {listing(da.dims)}.")
    for dim in dims:
        if not isinstance(dim, str):
            raise TypeError(
                f"sample_dim must be the name of a dimension ({listing(da.dims)}) or a list of "
                f"them, not {given!r}."
            )
        check_dim(da, dim, "sample_dim")
        if dims.count(dim) > 1:
            raise ValueError(f"sample_dim has {dim!r} more than once. Give each dimension once.")
    if len(dims) == da.ndim:
        raise ValueError(
            f"da has no mode to factorize: it has only {listing(dims)}, where the samples are. "
            "Pass an array with at least one more dimension."
        )
    return tuple(map(str, dims))


def group_dims(
    modes: Any, dims: Sequence[str], sample_dims: Sequence[str]
) -> tuple[tuple[str, ...], ...]:
    """The dimensions of each mode. Every dimension but the samples' is in exactly one mode."""
    features = [dim for dim in dims if dim not in sample_dims]
    if modes is None:
        return tuple((dim,) for dim in features)
    groups = tuple(_names(mode) for mode in _items(modes))
    named = [dim for group in groups for dim in group]
    for dim in named:
        if dim in sample_dims:
            raise ValueError(
                f"modes has {dim!r}, which holds the samples. Leave it out, or correct sample_dim."
            )
        if dim not in features:
            raise ValueError(
                f"modes has {dim!r}, which is not a dimension of da. Choose from "
                f"{listing(features)}."
            )
        if named.count(dim) > 1:
            raise ValueError(f"modes has {dim!r} more than once. Put each dimension in one mode.")
    if left_out := [dim for dim in features if dim not in named]:
        raise ValueError(
            f"modes leaves out {listing(left_out)}. Name every dimension but that of the samples, "
            f"alone or in a tuple, {_EXAMPLE}."
        )
    return groups


def as_names(value: Any, known: Container[Any]) -> Any:
    """An option that names one or more modes, as a list. Anything else is returned as it is.

    A tuple is one name if it is `known`, as a merged mode is, and otherwise several.
    """
    if isinstance(value, str) or (isinstance(value, tuple) and value in known):
        return [value]
    if isinstance(value, list | tuple | set):
        return [tuple(name) if isinstance(name, list) else name for name in value]
    return value


def _items(value: Any) -> Sequence[Any]:
    if isinstance(value, str):
        return [value]
    # Not any iterable: a set has no order, and a dict's values would go unread.
    if not isinstance(value, Sequence):
        raise TypeError(
            f"modes must list names of dimensions or tuples of them, {_EXAMPLE}, not {value!r}."
        )
    return value


def _names(mode: Any) -> tuple[str, ...]:
    names = _items(mode)
    if not names:
        raise ValueError(f"modes has an empty mode. Give each a dimension or more, {_EXAMPLE}.")
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"modes has {mode!r}, but a mode holds names of dimensions, {_EXAMPLE}.")
    return tuple(map(str, names))
