"""The covariates of samples, estimated from their data."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xsupcp.blocks.source import Source
from xsupcp.core.reads.predict_covariates import calibrate
from xsupcp.covariates.coding import NO_COVARIATES
from xsupcp.inputs import prepare_new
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
