"""Translate the options `noise` and `weights` from names and labels to positions."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.core.noise import Noise, Term, Weights
from xsupcp.core.results import Array
from xsupcp.labels.array_checks import check_unique_labels
from xsupcp.labels.grids import locate
from xsupcp.labels.indexes import plain_indexes
from xsupcp.labels.layout import Layout, Mode
from xsupcp.labels.modes import as_names
from xsupcp.labels.times import coordinate
from xsupcp.labels.variables import VARIABLE

# Weights may be negative by this share of the largest: cos(90°) is -4e-8 in float32.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class DatasetNoise:
    """The option `noise` of a Dataset's fit, where any uneven noise also varies by variable."""

    noise: Any


def noise_names(layout: Layout, noise: Any) -> list[Mode]:
    """What `noise` names, in the layout's order: the samples, dimensions, and merged modes."""
    is_of_dataset = isinstance(noise, DatasetNoise)
    noise = noise.noise if is_of_dataset else noise
    if noise is None or noise is False:
        return []
    samples: Mode = layout.sample_dims if len(layout.sample_dims) > 1 else layout.sample_dims[0]
    known = list(dict.fromkeys([samples, *layout.modes, *layout.feature_dims]))
    if not isinstance(names := as_names(noise, known), list):
        raise TypeError(
            f"noise must name dimensions among {listing(known)}, not {type(noise).__name__}. "
            "Known variances go in as weights=1 / variance."
        )
    if named := [dim for dim in layout.sample_dims if dim in names]:
        if len(named) < len(layout.sample_dims):
            raise ValueError(
                f"noise names {listing(named)}, but each combination of "
                f"{listing(layout.sample_dims)} is a sample, with one variance. Name them all."
            )
        names = [samples, *(name for name in names if name not in named)]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"noise names {listing(unknown)}, which is not a dimension. Choose from "
            f"{listing(known)}."
        )
    for mode in set(names) - {samples}:
        if isinstance(mode, tuple) and (twice := [dim for dim in mode if dim in names]):
            raise ValueError(f"noise names {mode!r}, which covers {listing(twice)}. Name one.")
    if is_of_dataset and names and not any(VARIABLE in dims_of(name) for name in names):
        names.append(VARIABLE)
    return [name for name in known if name in names]


def is_of_samples(layout: Layout, name: Mode) -> bool:
    """Whether this entry of `noise` gives each sample a variance of its own."""
    return dims_of(name) == layout.sample_dims


def dims_of(name: Mode) -> tuple[str, ...]:
    return (name,) if isinstance(name, str) else name


def noise_for(layout: Layout, names: Sequence[Mode], weights: Array | None) -> Noise | None:
    """The noise to fit, given weights with an axis for each mode. None if it is even."""
    if not names and weights is None:
        return None
    terms = tuple(_term(layout, name) for name in names if not is_of_samples(layout, name))
    return Noise(
        layout.mode_shape,
        None if weights is None else Weights(weights),
        terms,
        tuple(np.ones(term.places.max() + 1) for term in terms),
        np.inf if len(terms) < len(names) else None,
    )


def _term(layout: Layout, name: Mode) -> Term:
    """The mode that has these dimensions, and which variance each of its positions takes."""
    own = dims_of(name)
    mode = next(k for k, dims in enumerate(layout.mode_dims) if own[0] in dims)
    shape = [layout.sizes[dim] for dim in own]
    places = xr.Variable(own, np.arange(prod(shape)).reshape(shape))
    sizes = {dim: layout.sizes[dim] for dim in layout.mode_dims[mode]}
    return Term(mode, places.set_dims(sizes).values.ravel())


def weights_on(layout: Layout, weights: Any) -> Array | None:
    """Weights on the data's grid, with an axis for each mode, of length 1 if they lack it."""
    if weights is None:
        return None
    if isinstance(weights, str):
        weights = xr.DataArray(coordinate(layout.coords, weights, "weights"))
    if not isinstance(weights, xr.DataArray):
        raise TypeError(
            "weights must be a DataArray, whose dimensions say where they belong, or the name of "
            f"a coordinate, not {type(weights).__name__}."
        )
    if others := [dim for dim in weights.dims if dim not in layout.feature_dims]:
        raise ValueError(
            f"weights lie along {listing(others)}, but may only lie along "
            f"{listing(layout.feature_dims)}."
            + " For samples of uneven quality, name their dimension in noise."
            * any(dim in layout.sample_dims for dim in others)
        )
    if weights.dtype.kind not in "biuf":
        raise TypeError(f"weights must be numbers, not {weights.dtype}.")
    weights = plain_indexes(weights)
    check_unique_labels(weights, weights.dims)
    variable = weights.variable.compute()
    for dim in map(str, weights.dims):
        variable = variable.isel({dim: _positions(layout, weights, dim)})
    sizes = {
        dim: layout.sizes[dim] if set(dims) & set(variable.dims) else 1
        for dims in layout.mode_dims
        for dim in dims
    }
    values = np.array(variable.set_dims(sizes).data, dtype=float)
    if not np.isfinite(values).all():
        raise ValueError(
            "weights has NaN or infinite values. To leave cells out give them a weight of zero, "
            "as with weights.fillna(0)."
        )
    if values.min() < -_ROUNDING * values.max() or not values.max() > 0:
        raise ValueError(
            f"weights range from {values.min():.3g} to {values.max():.3g}, but they are "
            "precisions: none may be negative, and some must be positive."
        )
    return values.clip(0).reshape([prod(sizes[dim] for dim in dims) for dims in layout.mode_dims])


def _positions(layout: Layout, weights: xr.DataArray, dim: str) -> Array:
    ours, theirs = layout.coords.indexes.get(dim), weights.indexes.get(dim)
    if ours is None or theirs is None:
        if weights.sizes[dim] != layout.sizes[dim]:
            raise ValueError(
                f"weights has length {weights.sizes[dim]} along {dim!r}, where da has "
                f"{layout.sizes[dim]}. Give a weight for each position."
            )
        return np.arange(layout.sizes[dim])
    if ((order := locate(ours, theirs)) < 0).any():
        raise ValueError(
            f"weights lacks {listing(ours[order < 0])} along {dim!r}. Give a weight for each label."
        )
    return order
