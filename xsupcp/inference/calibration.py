"""The covariates of samples, estimated from their data."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xsupcp.blocks.source import Source
from xsupcp.core.reads.classify import classify
from xsupcp.core.reads.predict_covariates import calibrate
from xsupcp.covariates.coding import NO_COVARIATES
from xsupcp.covariates.levels import categories, why_not
from xsupcp.inference.classes import classes_of
from xsupcp.inputs import prepare_new
from xsupcp.labels.layout import free_name
from xsupcp.record import Record


def predict_covariates(record: Record, da: xr.DataArray) -> xr.Dataset:
    """The posterior mean and standard error of each design column, from one read of `da`."""
    if not record.coding.names:
        raise ValueError("The model was fitted without covariates, so it has none to predict.")
    inputs = prepare_new(record.layout, NO_COVARIATES, da)
    results = Source(inputs.array).run(calibrate(record.fit.parameters, record.observed_design))
    # Labelled as scores are, with the covariates in the place of the components.
    dim = inputs.layout.covariate_dim
    by_covariate = replace(inputs.layout, component_dim=dim)
    labelled = dict(
        zip(["estimate", "std_error"], map(by_covariate.label_samples, results), strict=True)
    )
    return xr.Dataset(labelled).assign_coords({dim: np.array(record.coding.names, dtype=object)})


def predict_proba(record: Record, da: xr.DataArray, covariate: str) -> xr.DataArray:
    """The posterior probability of each level of a category, from one read of `da`."""
    if not record.coding.names:
        raise ValueError("The model was fitted without covariates, so it has none to predict.")
    found = categories(record.coding, record.design)
    if not isinstance(covariate, str) or covariate not in found:
        raise ValueError(why_not(record.coding, covariate, found))
    levels, codes = found.pop(covariate)
    inputs = prepare_new(record.layout, NO_COVARIATES, da)
    # By name, so that the order of the covariates does not matter.
    classes, level_of = classes_of(record, codes, [found[name].codes for name in sorted(found)])
    by_class = Source(inputs.array).run(classify(record.fit.parameters, classes))
    by_level = by_class @ (level_of[:, None] == np.arange(len(levels)))

    layout = inputs.layout
    dim = free_name("level", {*layout.sample_dims, *layout.coords_along(layout.sample_dims).coords})
    is_plain = len(set(map(type, levels))) == 1 and not isinstance(levels[0], str)
    # Sums of classes can round to just above 1.
    labelled = replace(layout, component_dim=dim).label_samples(by_level.clip(0, 1), "probability")
    return labelled.assign_coords({dim: np.array(levels, dtype=None if is_plain else object)})
