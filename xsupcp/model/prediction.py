"""Using a fitted model: from samples to scores, and from scores or covariates to arrays."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xsupcp.arguments import generator
from xsupcp.blocks.bands import Chunks
from xsupcp.blocks.reconstruct import draw, expand, fill
from xsupcp.blocks.source import Source
from xsupcp.core.algebra import masks
from xsupcp.core.algebra.tensor import khatri_rao, project
from xsupcp.core.reads.residuals import without_covariates
from xsupcp.core.reads.scores import posterior
from xsupcp.core.results import Array, Parameters, Posterior
from xsupcp.covariates.coding import NO_COVARIATES
from xsupcp.covariates.tables import Covariates
from xsupcp.inputs import Inputs, has_covariates, prepare_covariates, prepare_new
from xsupcp.labels.layout import Layout
from xsupcp.labels.regrid import on_grid_of
from xsupcp.record import Record


def infer(record: Record, da: xr.DataArray, covariates: Covariates) -> tuple[Inputs, Posterior]:
    """Match samples to the model, and read them once for their scores and likelihood."""
    inputs = prepare_new(record.layout, record.coding, da, covariates)
    return inputs, Source(inputs.array).run(posterior(record.fit.parameters, inputs.design))


def transform(record: Record, da: xr.DataArray, covariates: Covariates) -> tuple[Inputs, Array]:
    """The scores of samples, from their data alone if they have no covariates."""
    if has_covariates(record.coding, da, covariates):
        inputs, found = infer(record, da, covariates)
        return inputs, found.scores
    inputs = prepare_new(record.layout, NO_COVARIATES, da)
    parameters, usual = without_covariates(record.fit.parameters, record.observed_design)
    design = np.broadcast_to(usual, (inputs.layout.n_samples, len(usual)))
    return inputs, Source(inputs.array).run(posterior(parameters, design)).scores


def reconstruct(
    record: Record, da: xr.DataArray | None, covariates: Covariates, fill_unobserved: bool | None
) -> xr.DataArray:
    """The work of ``model.reconstruct``."""
    parameters = (
        record.fit.parameters if fill_unobserved is None else _filling(record, fill_unobserved)
    )
    if da is not None:
        inputs, scores = transform(record, da, covariates)
        return _expand(scores, parameters, inputs.layout, inputs.whole_chunks)
    if covariates is not None:
        raise ValueError(
            "reconstruct() got covariates without da. Pass the array they belong to, or call "
            "predict(covariates) for the array expected from covariates alone."
        )
    return _expand(record.fit.scores, parameters, record.layout, record.whole_chunks)


def impute(
    record: Record, da: xr.DataArray, covariates: Covariates, fill_unobserved: bool
) -> xr.DataArray:
    """The work of ``model.impute``."""
    parameters = _filling(record, fill_unobserved)
    inputs, scores = transform(record, da, covariates)
    expected = _expand(scores, parameters, inputs.layout, inputs.whole_chunks)
    da = inputs.da
    return da.copy(deep=False, data=fill(da.data, on_grid_of(da, expected, inputs.layout).data))


def predict(record: Record, covariates: Covariates) -> xr.DataArray:
    """The work of ``model.predict``."""
    design, layout = _design(record, covariates)
    parameters = record.fit.parameters
    scores = parameters.allowed(parameters.expected_scores(design))
    return _expand(scores, parameters, layout, record.whole_chunks)


def sample(
    record: Record, covariates: Covariates, random_state: int | np.random.Generator | None
) -> xr.DataArray:
    """The work of ``model.sample``."""
    rng = generator(random_state)
    design, layout = _design(record, covariates)
    design, parameters = layout.from_rows(design), record.fit.parameters
    draws = draw(design, parameters, layout.feature_shape, rng, record.whole_chunks)
    return layout.label_whole(draws)


def _filling(record: Record, fill_unobserved: bool) -> Parameters:
    """The parameters, with a mean that reaches the cells that no sample had, or is NaN in them."""
    if not isinstance(fill_unobserved, bool | np.bool_):
        raise TypeError(f"fill_unobserved must be True or False, not {fill_unobserved!r}.")
    parameters = record.fit.parameters
    if fill_unobserved:
        return _with_whole_mean(parameters)
    return replace(parameters, mean=np.where(record.unobserved, np.nan, parameters.mean))


def _with_whole_mean(parameters: Parameters) -> Parameters:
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


def _design(record: Record, covariates: Covariates) -> tuple[Array, Layout]:
    # Without centring, covariate_mean is zeros, which may be far from any sample.
    is_centred = record.options["center"]
    means = (
        record.fit.parameters.covariate_mean if is_centred else record.observed_design.mean(axis=0)
    )
    return prepare_covariates(record.layout, record.coding, covariates, means)


def _expand(
    scores: Array, parameters: Parameters, layout: Layout, chunks: Chunks | None
) -> xr.DataArray:
    values = expand(layout.from_rows(scores), parameters, layout.feature_shape, chunks)
    return layout.label_whole(values)
