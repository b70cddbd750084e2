"""The table of coefficients, with standard errors and p-values.

Given the loadings, B is the ordinary regression of the least-squares scores on the covariates. Its
errors come from the residuals of each independent unit, so units need not vary alike.
"""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.core.algebra.regression import Regression
from xsupcp.core.algebra.score_residuals import residuals_of
from xsupcp.core.results import Array
from xsupcp.inference.cautions import cautions
from xsupcp.inference.clusters import clustered
from xsupcp.inference.independent_units import Neighbours, Units, given_units, units_by_term
from xsupcp.inference.selection_bias import is_clear, is_entangled, mixing_bias
from xsupcp.labels.samples import serial_times
from xsupcp.record import Record

LEVEL = 0.95


class Summary(NamedTuple):
    """The table, and what its reader must be told."""

    table: xr.Dataset
    gaps: list[str]  # why entries are NaN
    cautions: list[str]  # why the other entries may mislead


def summary(record: Record) -> Summary:
    """The t-tests of the coefficients."""
    from scipy.special import stdtr, stdtrit

    estimate, growth = record.fit.parameters.coefficients, record.score_scale
    record = record.whitened
    fit, layout, coding = record.fit, record.layout, record.coding
    n_free = fit.n_observed_samples - len(estimate) - record.options["center"]
    variance, freedom = np.empty(estimate.shape), np.full(len(estimate), float(n_free))
    titles, gaps, warnings = np.full(len(estimate), "sample", dtype=object), [], []
    if estimate.size:
        if fit.score_covariance is None:
            raise ValueError("This model was not fitted to data, so it has no standard errors.")
        residuals, clear = residuals_of(fit, record.design), is_clear(record)
        units, neighbours = _units(record, residuals)
        for each in set(units.values()):
            rows = np.concatenate([coding.term_columns[t] for t in units if units[t] is each])
            titles[rows] = each.title
            if residuals is None:
                variance[rows] = _model_variance(record, each, n_free)[rows]
            else:
                variance[rows], freedom[rows] = _robust_variance(record, rows, each, residuals)
        gaps = _gaps(record, variance, clear, residuals is not None)
        variance *= np.where(clear, 1 + mixing_bias(record), np.nan) ** 2
        warnings = cautions(record, units, clear, neighbours)
        if (entangled := 1 + np.flatnonzero(clear & is_entangled(record))).size:
            warnings.append(
                f"The scores of component {listing(entangled)} are nearly mixtures of the "
                "others', so the loadings are uncertain and these intervals too narrow. Use "
                "model.bootstrap(da)."
            )

    error, column = np.sqrt(variance) / growth, freedom[:, None]
    half_width = stdtrit(column, (1 + LEVEL) / 2) * error
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = 2 * stdtr(column, -np.abs(estimate) / error)
    columns = {
        "estimate": estimate,
        "std_error": error,
        "lower": estimate - half_width,
        "upper": estimate + half_width,
        "p_value": p_value,
        "adjusted_p_value": holm(p_value),
    }
    attrs = {
        "conditional_on": "the loadings and the rank",
        "level": LEVEL,
        "degrees_of_freedom": n_free,
        "adjustment": "Holm, over the whole table",
    }
    if coding.references:  # as text, since netCDF has no attributes that are dicts
        attrs["reference_levels"] = json.dumps(coding.references, ensure_ascii=False)
    if (titles != "sample").any():
        del attrs["degrees_of_freedom"]
    labelled = {name: layout.label_covariates(each, coding.names) for name, each in columns.items()}
    dim = layout.covariate_dim
    coords = {"unit": (dim, titles), "degrees_of_freedom": (dim, freedom)}
    return Summary(xr.Dataset(labelled, attrs=attrs).assign_coords(coords), gaps, warnings)


def holm(p_values: Array) -> Array:
    """Holm's adjustment, which holds for any dependence. NaN is no test."""
    flat = p_values.ravel()
    order = np.argsort(flat)[: np.count_nonzero(~np.isnan(flat))]
    adjusted = np.full(flat.shape, np.nan)
    adjusted[order] = np.maximum.accumulate(flat[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1).reshape(p_values.shape)


def _units(record: Record, residuals: Array | None) -> tuple[dict[str, Units], Neighbours]:
    """The units of each term, from what the model has kept of its own samples."""
    layout, design, seen = record.layout, record.design, record.has_data
    scores = record.fit.observed(record.fit.scores) if residuals is None else residuals
    times = serial_times(layout, record.serial)
    neighbours = Neighbours.of(record, layout, times, seen, design, scores)
    given = given_units(layout, record.options.get("groups"), seen)
    units = units_by_term(layout, record.coding.term_columns, design, seen, given)
    return neighbours.by_term(units), neighbours


def _robust_variance(
    record: Record, columns: Array, units: Units, residuals: Array
) -> tuple[Array, Array]:
    """The cluster-robust variances and degrees of freedom of some design columns' coefficients."""
    center = record.options["center"]
    regression = Regression.on(record.observed_design, center)
    # A covariate whose samples miss more cells is less certain by this much.
    widening = record.fit.design_variance / regression.variance()
    wanted = (regression.to_coefficients * widening[:, None])[columns]
    return clustered(regression, center, wanted, residuals, units.of_samples(len(residuals)))


def _model_variance(record: Record, units: Units, n_free: int) -> Array:
    """For a model from an old file, which may lack residuals. It takes all samples to be alike."""
    fit = record.fit
    assert fit.design_variance is not None
    assert fit.score_covariance is not None
    variance = np.outer(fit.design_variance, np.diag(fit.score_covariance))
    is_known = units.labels is None and record.options["covariance"] != "zero"
    return variance * (fit.n_observed_samples / n_free if is_known else np.nan)


def _gaps(record: Record, variance: Array, clear: Array, has_residuals: bool) -> list[str]:
    gaps, is_nan = [], np.isnan(variance).any(axis=1)
    if not has_residuals:
        result = "are NaN" if is_nan.any() else "hold only if all samples vary alike"
        gaps.append(
            f"This model lacks the residuals that its standard errors need, so they {result}. Fit "
            "it again with init=model, or use model.test(da)."
        )
    elif is_nan.any():
        names = np.array(record.coding.names)[is_nan].tolist()
        gaps.append(
            f"The coefficients of {listing(names)} rest on a single group, block or sample, so "
            "their standard errors and p-values are NaN. Merge rare levels, or use model.test(da)."
        )
    if not clear.all():
        gaps.append(
            f"The loadings of component {listing(1 + np.flatnonzero(~clear))} have partly been "
            "fitted to the covariates, so t-tests would overstate their effects. Their standard "
            "errors and p-values are NaN: use model.test(da), which allows for that."
        )
    return gaps
