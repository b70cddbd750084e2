"""Which dimensions make up each mode."""

from collections.abc import Sequence
from typing import Any

from xsupcp.labels.checks import listing

_EXAMPLE = "as in modes=[('y', 'x'), 'band']"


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
