"""The covariates of samples, estimated from their data."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xsupcp.blocks.source import Source
from xsupcp.core.algebra.likelihood import inverse_of
from xsupcp.core.algebra.score_residuals import residuals_of
from xsupcp.core.reads.predict_covariates import estimate_covariates
from xsupcp.core.reads.training import Training
from xsupcp.core.results import Array
from xsupcp.covariates.coding import NO_COVARIATES
from xsupcp.covariates.levels import categories, not_a_category_message
from xsupcp.diagnostics.variance import overlap_of
from xsupcp.inference.classes import probabilities
from xsupcp.inference.independent_units import given_units, units_by_term
from xsupcp.inputs import Inputs, fill_incomplete, prepare_new
from xsupcp.labels.layout import free_name
from xsupcp.labels.variables import Data
from xsupcp.new_data import align
from xsupcp.record import Record


def predict_covariates(record: Record, da: Data) -> xr.Dataset:
    """The posterior mean and standard error of each design column, from one read of `da`."""
    record, inputs = _without_covariates(record, da)
    reading = estimate_covariates(record.fit.parameters, record.observed_design)
    results = Source(inputs.array).run(reading)
    # Labelled as scores are, with the covariates in the place of the components.
    dim = inputs.layout.covariate_dim
    estimate, error = map(replace(inputs.layout, component_dim=dim).label_samples, results)
    table = xr.Dataset({"estimate": estimate, "std_error": error})
    return table.assign_coords({dim: np.array(record.coding.names, dtype=object)})


def predict_proba(record: Record, da: Data, covariate: str) -> xr.DataArray:
    """The posterior probability of each level of a category, from one read of `da`."""
    record, inputs = _without_covariates(record, da)
    found = categories(record.coding, fill_incomplete(record.design))
    if not isinstance(covariate, str) or covariate not in found:
        raise ValueError(not_a_category_message(record.coding, covariate, found))
    levels, units = found[covariate].levels, _units(record, found[covariate].codes)
    found = {name: each.at(record.has_data) for name, each in found.items()}
    by_level = Source(inputs.array).run(probabilities(_training(record), found, covariate, units))

    layout = inputs.layout
    dim = free_name("level", {*layout.sample_dims, *layout.coords_along(layout.sample_dims).coords})
    is_plain = len(set(map(type, levels))) == 1 and not isinstance(levels[0], str)
    labelled = replace(layout, component_dim=dim).label_samples(by_level, "probability")
    return labelled.assign_coords({dim: np.array(levels, dtype=None if is_plain else object)})


def _without_covariates(record: Record, da: Data) -> tuple[Record, Inputs]:
    """The whitened model on the grid of the samples, and their data alone."""
    if not record.coding.names:
        raise ValueError("The model was fitted without covariates, so it has none to predict.")
    record, array = align(record, da)
    return record.whitened, prepare_new(record.layout, NO_COVARIATES, array)


def _training(record: Record) -> Training:
    """What a read of the training data would find, from what the model has kept."""
    fit, design = record.fit, record.observed_design
    residuals = residuals_of(fit, record.design)
    left = fit.observed(fit.scores) - fit.parameters.expected_scores(design)
    scatter = left.T @ left / len(left)
    return Training(fit.parameters, design, _typical_overlap(record), scatter, residuals)


def _typical_overlap(record: Record) -> Array:
    """Γ of a training sample: less than that of all cells, by about the share that it misses."""
    fit, parameters, overlap = record.fit, record.fit.parameters, overlap_of(record)
    if fit.score_covariance is None or not parameters.rank:
        return overlap
    least = parameters.noise_variance * inverse_of(overlap)
    noise = np.diag(fit.score_covariance - parameters.factor_covariance)
    return overlap / max(np.median(noise / np.diag(least)), 1)


def _units(record: Record, codes: Array) -> Array | None:
    """The independent unit of each sample with data, unless that is the sample itself."""
    layout, seen = record.layout, record.has_data
    given = given_units(layout, record.options.get("groups"), seen)
    return units_by_term(layout, {"": np.array([0])}, codes[:, None], seen, given)[""].labels
