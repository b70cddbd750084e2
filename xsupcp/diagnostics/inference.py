"""What the covariates do, and what the data says of them, with standard errors."""

import json
from dataclasses import replace

import numpy as np
import xarray as xr

from xsupcp.blocks.source import Source
from xsupcp.core.reads.predict_covariates import calibrate
from xsupcp.covariates.coding import NO_COVARIATES
from xsupcp.inputs import prepare_new
from xsupcp.record import Record

LEVEL = 0.95


def summary(record: Record) -> xr.Dataset:
    """The t-tests of the coefficients.

    Given the loadings, each sample's least-squares scores are YB plus Gaussian error of
    covariance Σ_f + σ²Γ⁻¹, and B is their ordinary regression on the covariates.
    """
    from scipy.special import stdtr, stdtrit

    fit, layout, coding = record.fit, record.layout, record.coding
    estimate = fit.parameters.coefficients
    n = fit.n_observed_samples
    n_free = n - len(estimate) - record.options["center"]
    if estimate.size == 0:
        error = np.empty(estimate.shape)
    elif fit.score_covariance is None or fit.design_variance is None:
        raise ValueError("This model was not fitted to data, so it has no standard errors.")
    else:
        error = np.sqrt(np.outer(fit.design_variance, np.diag(fit.score_covariance)) * n / n_free)
    reach = stdtrit(n_free, (1 + LEVEL) / 2) * error
    columns = {
        "estimate": estimate,
        "std_error": error,
        "lower": estimate - reach,
        "upper": estimate + reach,
        "p_value": 2 * stdtr(n_free, -np.abs(estimate) / error),
    }
    attrs = {
        "conditional_on": "the loadings and the rank",
        "level": LEVEL,
        "degrees_of_freedom": n_free,
    }
    if coding.references:  # as text, since netCDF has no attributes that are dicts
        attrs["reference_levels"] = json.dumps(coding.references, ensure_ascii=False)
    return xr.Dataset(
        {name: layout.label_covariates(values, coding.names) for name, values in columns.items()},
        attrs=attrs,
    )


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
