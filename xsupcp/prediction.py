"""Using a fitted model: from samples to scores, and from scores or covariates to arrays."""

import numpy as np
import xarray as xr

from xsupcp import blocks
from xsupcp.blocks.bands import Chunks
from xsupcp.blocks.expand import draw, expand, fill
from xsupcp.core.imputation import with_whole_mean
from xsupcp.core.results import Array, Parameters, Posterior
from xsupcp.labels import Covariates, Layout, Problem, prepare_covariates, prepare_new
from xsupcp.labels.filling import on_grid_of
from xsupcp.labels.samples import lazy_array
from xsupcp.record import Record


def infer(record: Record, da: xr.DataArray, covariates: Covariates) -> tuple[Problem, Posterior]:
    """Match samples to the model, and read them once for their scores and likelihood."""
    problem = prepare_new(record.layout, record.coding, da, covariates)
    return problem, blocks.infer(problem.array, record.fit.parameters, problem.design)


def reconstruct(record: Record, da: xr.DataArray | None, covariates: Covariates) -> xr.DataArray:
    """The work of ``model.reconstruct``."""
    parameters = record.fit.parameters
    if da is not None:
        problem, posterior = infer(record, da, covariates)
        return _expand(posterior.scores, parameters, problem.layout, problem.whole_chunks)
    if covariates is not None:
        raise ValueError(
            "reconstruct() got covariates without da. Pass the array they belong to, or call "
            "predict(covariates) for the array expected from covariates alone."
        )
    return _expand(record.fit.scores, parameters, record.layout, record.whole_chunks)


def impute(record: Record, da: xr.DataArray, covariates: Covariates) -> xr.DataArray:
    """The work of ``model.impute``."""
    problem, posterior = infer(record, da, covariates)
    layout, parameters = problem.layout, with_whole_mean(record.fit.parameters)
    expected = _expand(posterior.scores, parameters, layout, problem.whole_chunks)
    values = lazy_array(da, *layout.sample_dims).data
    return da.copy(deep=False, data=fill(values, on_grid_of(da, expected, layout).data))


def predict(record: Record, covariates: Covariates) -> xr.DataArray:
    """The work of ``model.predict``."""
    design, layout = _design(record, covariates)
    parameters = record.fit.parameters
    return _expand(parameters.expected_scores(design), parameters, layout, record.whole_chunks)


def sample(
    record: Record, covariates: Covariates, random_state: int | np.random.Generator | None
) -> xr.DataArray:
    """The work of ``model.sample``."""
    try:
        rng = np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "random_state must be an integer from 0, a numpy Generator or None, "
            f"not {random_state!r}."
        ) from None
    design, layout = _design(record, covariates)
    design, parameters = layout.from_rows(design), record.fit.parameters
    draws = draw(design, parameters, layout.feature_shape, rng, record.whole_chunks)
    return layout.label_whole(draws)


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
