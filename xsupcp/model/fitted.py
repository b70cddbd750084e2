"""What a model makes of given samples: their scores, likelihood, fit and missing cells."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from xsupcp.blocks.bands import Chunks
from xsupcp.blocks.reconstruct import expand, fill
from xsupcp.blocks.source import Source
from xsupcp.blocks.visit_array import VisitArray
from xsupcp.core.algebra import masks
from xsupcp.core.algebra.rescaling import for_expansion
from xsupcp.core.algebra.tensor import khatri_rao, project
from xsupcp.core.reads.residuals import expected_scores, is_incomplete, scores_match
from xsupcp.core.reads.scores import posterior
from xsupcp.core.results import Array, Parameters
from xsupcp.covariates.coding import NO_COVARIATES
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.nearby_visits import Nearby
from xsupcp.diagnostics.sample_priors import training_rows
from xsupcp.inputs import Inputs, fill_incomplete, has_covariates, prepare_new
from xsupcp.labels.given_scores import component_positions
from xsupcp.labels.layout import Layout
from xsupcp.labels.long_table import as_table, rows_of
from xsupcp.labels.regrid import on_grid_of
from xsupcp.labels.variables import Data, in_form_of
from xsupcp.new_data import align
from xsupcp.record import Record


def score_samples(record: Record, data: Data, covariates: Covariates) -> xr.DataArray:
    """The work of ``model.score_samples``."""
    record, da = align(record, data)
    inputs = prepare_new(record.layout, record.coding, da, covariates, record.drops_incomplete)
    fit, design = record.whitened.fit, fill_incomplete(inputs.design)
    found = Source(inputs.array).run(posterior(fit.parameters, design))
    values = np.where(is_incomplete(inputs.design), np.nan, found.log_likelihood)
    if fit.sample_variances is not None:  # Only a training sample's variance is known.
        rows = training_rows(record.layout, inputs.layout)
        values -= found.cost * ~((rows >= 0) & scores_match(found.scores, fit.scores[rows]))
    return inputs.layout.label_samples(values, "log_likelihood")


def transform(record: Record, data: Data, covariates: Covariates) -> xr.DataArray:
    """The work of ``model.transform``."""
    inputs, scores = _scores_of(*align(record, data), covariates)
    return inputs.layout.label_samples(scores, "scores")


def reconstruct(
    record: Record,
    data: Data | None,
    covariates: Covariates,
    fill_unobserved: bool | None,
    components: Any,
) -> Data:
    """The work of ``model.reconstruct``."""
    rank = record.fit.parameters.rank
    kept = np.ones(rank, bool)
    if components is not None:
        kept = np.isin(np.arange(rank), component_positions(components, rank, "components"))
    if data is None and covariates is not None:
        raise ValueError(
            "reconstruct() got covariates without da. Pass the array they belong to, or call "
            "predict(covariates) for the array expected from covariates alone."
        )
    if data is None:
        parameters = _with_unobserved(record, fill_unobserved)
        scores, rows = record.fit.scores * kept, rows_of(record.layout)
        return as_table(array_of(scores, parameters, record.layout, record.whole_chunks, rows))
    record, da = align(record, data, whole=True)
    parameters = _with_unobserved(record, fill_unobserved)
    inputs, scores = _scores_of(record, da, covariates)
    fitted = array_of(scores * kept, parameters, inputs.layout, inputs.whole_chunks, inputs.visits)
    return in_form_of(data, fitted)


def impute(
    record: Record,
    data: Data,
    covariates: Covariates,
    fill_unobserved: bool,
    residuals: Literal["auto"] | bool,
) -> Data:
    """The work of ``model.impute``."""
    nearby = _nearby(record, residuals)
    record, da = align(record, data)
    parameters = _with_unobserved(record, fill_unobserved)
    inputs, scores = _scores_of(record, da, covariates)
    fitted = array_of(scores, parameters, inputs.layout, inputs.whole_chunks, inputs.visits)
    expected = on_grid_of(inputs.da, fitted, inputs.layout)
    if nearby is not None:
        expected = expected + nearby.expected(record, inputs.da, expected)
    filled = inputs.like_data(fill(inputs.da.data, expected.data))
    return in_form_of(data, filled, made_by=(fill, da.data, expected.data))


def array_of(
    scores: Array,
    parameters: Parameters,
    layout: Layout,
    chunks: Chunks | None,
    visits: VisitArray | None = None,
) -> xr.DataArray:
    values = expand(layout.from_rows(scores), parameters, layout.feature_shape, chunks, visits)
    return layout.label_whole(values)


def _scores_of(record: Record, da: xr.DataArray, covariates: Covariates) -> tuple[Inputs, Array]:
    """The scores of samples on the model's grid, given their covariates if they have any."""
    if has_covariates(record.coding, da, covariates):
        inputs = prepare_new(record.layout, record.coding, da, covariates, record.drops_incomplete)
        design = inputs.design
    else:
        inputs = prepare_new(record.layout, NO_COVARIATES, da)
        design = np.full((inputs.layout.n_samples, record.design.shape[1]), np.nan)
    reading = expected_scores(record.whitened.fit.parameters, design, record.observed_design)
    return inputs, Source(inputs.array).run(reading) / record.score_scale


def _with_unobserved(record: Record, fill_unobserved: bool | None) -> Parameters:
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


def _nearby(record: Record, residuals: object) -> Nearby | None:
    """What the option `residuals` adds to the components."""
    if isinstance(residuals, str) and residuals == "auto":
        return Nearby.of(record)
    if not isinstance(residuals, bool | np.bool_):
        error = ValueError if isinstance(residuals, str) else TypeError
        raise error(f"residuals must be 'auto', True or False, not {residuals!r}.")
    if residuals and record.fit.continuous is None:
        raise ValueError(
            "residuals=True needs a continuous mode, and this model has none. Leave it out, or fit "
            "with smooth= naming the time of the visits."
        )
    if residuals and record.fit.persistence is None:
        raise ValueError(
            "residuals=True needs to know how residuals carry over between visits, and this model "
            "was saved without that. Leave it out, or fit again."
        )
    return Nearby.of(record) if residuals else None
