"""The table of coefficients, with standard errors and p-values."""

import json

import numpy as np
import xarray as xr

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
