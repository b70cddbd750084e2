"""Read the scores and the component labels that a caller passes in."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.core.results import Array
from xsupcp.labels.indexes import plain_indexes
from xsupcp.labels.layout import Layout, copy_coords, free_name


def component_positions(components: Any, rank: int, argument: str) -> Array:
    """The positions of components, which are labelled from 1."""
    labels = np.atleast_1d(list(components) if isinstance(components, set) else components).tolist()
    for label in labels:
        if (
            isinstance(label, bool)
            or not isinstance(label, Integral)
            or not 1 <= int(label) <= rank
        ):
            raise ValueError(
                f"{argument} has {label!r}, but the model's components are labelled 1 to {rank}."
            )
    if len(set(labels)) < len(labels):
        raise ValueError(f"{argument} names a component twice: {listing(labels)}. Name each once.")
    return np.array(labels, dtype=int) - 1


def read_scores(layout: Layout, rank: int, scores: Any) -> tuple[Array, Layout]:
    """Scores as (samples, rank), with zero for a component that is left out, and their layout."""
    dim = layout.component_dim
    if not isinstance(scores, xr.DataArray):
        scores = _labelled(layout, scores)
    layout, scores = layout.with_indexes_of(scores), plain_indexes(scores)
    if dim not in scores.dims:
        if dim not in scores.coords:
            raise ValueError(f"scores must lie along {dim!r}, but has {listing(scores.dims)}.")
        scores = scores.expand_dims(dim)
    sizes = {str(name): size for name, size in scores.sizes.items() if name != dim}
    if clashes := [name for name in sizes if name in layout.feature_dims]:
        raise ValueError(f"scores lies along {listing(clashes)}, which is a mode. Rename it.")
    if dim not in scores.coords and scores.sizes[dim] != rank:
        raise ValueError(
            f"scores has {scores.sizes[dim]} values for each sample, but the model has {rank} "
            f"components. Give one for each, or label them along {dim!r}."
        )
    places = (
        component_positions(scores[dim].values, rank, "scores")
        if dim in scores.coords
        else slice(None)
    )
    values = np.zeros((int(np.prod(list(sizes.values()))), rank))
    if not len(values):
        raise ValueError(f"scores has no samples: its sizes are {dict(scores.sizes)}.")
    values[:, places] = scores.transpose(*sizes, dim).values.reshape(len(values), -1)
    coords = copy_coords(scores.coords).drop_dims(dim, errors="ignore")
    return values, layout.with_samples(sizes, coords)


def _labelled(layout: Layout, scores: Any) -> xr.DataArray:
    """A plain array's last axis is the components, and a lone row is a lone sample."""
    dims, component = layout.sample_dims, layout.component_dim
    if isinstance(scores, pd.DataFrame) and scores.index.name == component:
        scores = scores.T
    try:
        values = np.asarray(scores, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"scores must be an array of numbers, not {type(scores).__name__}."
        ) from None
    if values.ndim - 1 != len(dims):
        if values.ndim not in (1, 2):
            raise ValueError(
                f"scores must have a row for each sample, not the shape {values.shape}."
            )
        dims = (free_name("sample", layout.dims),)[: values.ndim - 1]
    labelled = xr.DataArray(values, dims=(*dims, component))
    if isinstance(scores, pd.DataFrame):
        labelled = labelled.assign_coords({dims[0]: scores.index.to_numpy()})
    if isinstance(scores, pd.Series | pd.DataFrame) and scores.axes[-1].name == component:
        labelled = labelled.assign_coords({component: scores.axes[-1].to_numpy()})
    return labelled
