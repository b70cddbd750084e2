"""The effects of covariates on each cell."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.blocks.reconstruct import expand
from xsupcp.inference.contrasts import Contrast, score_changes
from xsupcp.labels.layout import Layout
from xsupcp.labels.metadata import result_attrs
from xsupcp.record import Record


def estimate(record: Record, chosen: list[Contrast]) -> xr.DataArray:
    """The model's own effects, lazy if its data was."""
    parameters, layout = record.fit.parameters, record.layout
    origin = np.zeros((1, len(parameters.coefficients)))
    at_zero = parameters.expected_scores(origin) if parameters.nonnegative else None
    scores = score_changes(chosen, parameters.coefficients, at_zero)
    # The mean cancels, but a cell without one has no prediction.
    signal = replace(parameters, mean=np.where(np.isnan(parameters.mean), np.nan, 0.0))
    return label(layout, chosen, expand(scores, signal, layout.feature_shape, record.whole_chunks))


def label(layout: Layout, chosen: list[Contrast], values: Any) -> xr.DataArray:
    """Label an array of (contrasts, *feature_shape)."""
    dim, names = layout.covariate_dim, np.array([each.name for each in chosen], dtype=object)
    own = layout.with_samples({dim: len(names)}, xr.Dataset(coords={dim: names}))
    effects = own.label_whole(values).transpose(dim, ..., transpose_coords=False)
    effects.attrs = result_attrs(effects.attrs, is_difference=True)
    return effects.rename("effects")
