"""From samples to their scores, and from scores to the fitted array."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xsupcp.blocks.bands import Chunks
from xsupcp.blocks.reconstruct import expand
from xsupcp.blocks.source import Source
from xsupcp.blocks.visit_array import VisitArray
from xsupcp.core.algebra import masks
from xsupcp.core.algebra.rescaling import for_expansion
from xsupcp.core.algebra.tensor import khatri_rao, project
from xsupcp.core.reads.residuals import expected_scores
from xsupcp.core.results import Array, Parameters
from xsupcp.covariates.coding import NO_COVARIATES
from xsupcp.covariates.tables import Covariates
from xsupcp.inputs import Inputs, has_covariates, prepare_new
from xsupcp.labels.layout import Layout
from xsupcp.record import Record


def scores_of(record: Record, da: xr.DataArray, covariates: Covariates) -> tuple[Inputs, Array]:
    """The scores of samples on the model's grid, given their covariates if they have any."""
    if has_covariates(record.coding, da, covariates):
        inputs = prepare_new(record.layout, record.coding, da, covariates, record.drops_incomplete)
        design = inputs.design
    else:
        inputs = prepare_new(record.layout, NO_COVARIATES, da)
        design = np.full((inputs.layout.n_samples, record.design.shape[1]), np.nan)
    reading = expected_scores(record.whitened.fit.parameters, design, record.observed_design)
    return inputs, Source(inputs.array).run(reading) / record.score_scale


def array_of(
    scores: Array,
    parameters: Parameters,
    layout: Layout,
    chunks: Chunks | None,
    visits: VisitArray | None = None,
) -> xr.DataArray:
    values = expand(layout.from_rows(scores), parameters, layout.feature_shape, chunks, visits)
    return layout.label_whole(values)


def with_unobserved(record: Record, fill_unobserved: bool | None) -> Parameters:
    """The parameters, with the mean of never-observed cells filled (True) or NaN (False)."""
    if not isinstance(fill_unobserved, bool | np.bool_ | None):
        raise TypeError(f"fill_unobserved must be True or False, not {fill_unobserved!r}.")
    parameters = record.fit.parameters
    if fill_unobserved is None:
        return parameters
    if fill_unobserved:
        whole = for_expansion(_with_extended_mean(record.whitened.fit.parameters)).mean
        return replace(parameters, mean=np.where(np.isnan(parameters.mean), whole, parameters.mean))
    return replace(parameters, mean=np.where(record.unobserved, np.nan, parameters.mean))


def _with_extended_mean(parameters: Parameters) -> Parameters:
    """Extend the mean to cells that no training sample had, as far as the loadings reach them.

    The likelihood says nothing of the mean there. It is taken to be a constant plus a mixture of
    the components, as fitted to the mean of the other cells.
    """
    unknown = np.isnan(parameters.mean)
    if not unknown.any():
        return parameters
    factors = [np.vstack([loading.T, np.ones(len(loading))]) for loading in parameters.loadings]
    seen, mean = [np.nan_to_num(factor) for factor in factors], np.nan_to_num(parameters.mean)
    overlap = masks.overlap(seen, (~unknown).astype(float))
    mixture = np.linalg.lstsq(overlap, project(mean[None], seen)[0])[0]
    return replace(parameters, mean=np.where(unknown, mixture @ khatri_rao(factors), mean))
