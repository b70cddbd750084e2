"""The table of coefficients, with standard errors and p-values.

Given the loadings, each sample's least-squares scores are YB plus an error of covariance
Σ_f + σ²Γ⁻¹, and B is their ordinary regression on the covariates.
"""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr

from xsupcp.core.algebra.regression import Regression
from xsupcp.core.reads.score_residuals import recovered
from xsupcp.core.resampling.clusters import clustered
from xsupcp.core.results import Array
from xsupcp.inference.clearness import is_clear, is_entangled
from xsupcp.inference.repeats import unheeded_repeats
from xsupcp.inference.units import Units, given_units, units_by_term
from xsupcp.labels.checks import listing
from xsupcp.record import Record

LEVEL = 0.95


class Summary(NamedTuple):
    """The table, and what its reader must be told."""

    table: xr.Dataset
    gaps: list[str]  # why entries are NaN
    doubts: list[str]  # about the others


def summary(record: Record) -> Summary:
    """The t-tests of the coefficients."""
    from scipy.special import stdtr, stdtrit

    estimate, growth, record = record.fit.parameters.coefficients, record.growth, record.whitened
    fit, layout, coding = record.fit, record.layout, record.coding
    n_free = fit.n_observed_samples - len(estimate) - record.options["center"]
    units = _units(record)
    variance, freedom, gaps, doubts = np.empty(estimate.shape), np.full(len(estimate), 1), [], []
    if estimate.size:
        variance, freedom = _variance(record, units, n_free)
        clear = is_clear(record)
        gaps = _gaps(record, variance, clear)
        variance[:, ~clear] = np.nan
        doubts = _doubts(record, units, clear)

    error, column = np.sqrt(variance) / growth, freedom[:, None]
    reach = stdtrit(column, (1 + LEVEL) / 2) * error
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = 2 * stdtr(column, -np.abs(estimate) / error)
    columns = {
        "estimate": estimate,
        "std_error": error,
        "lower": estimate - reach,
        "upper": estimate + reach,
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
    table = xr.Dataset(
        {name: layout.label_covariates(values, coding.names) for name, values in columns.items()},
        attrs=attrs,
    )
    if any(each.name for each in units):
        names = np.array([each.name or "sample" for each in units], dtype=object)
        del table.attrs["degrees_of_freedom"]
        dim = layout.covariate_dim
        table = table.assign_coords(unit=(dim, names), degrees_of_freedom=(dim, freedom))
    return Summary(table, gaps, doubts)


def holm(p_values: Array) -> Array:
    """Holm's adjustment, which holds for any dependence. NaN is no test."""
    flat = p_values.ravel()
    order = np.argsort(flat)[: np.count_nonzero(~np.isnan(flat))]
    adjusted = np.full(flat.shape, np.nan)
    adjusted[order] = np.maximum.accumulate(flat[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1).reshape(p_values.shape)


def _units(record: Record) -> list[Units]:
    """Those of each design column."""
    layout, terms, seen = record.layout, record.coding.term_columns, record.has_data
    given = given_units(layout, record.options.get("groups"), seen)
    by_term = units_by_term(layout, terms, record.design, seen, given)
    units = {column: by_term[term] for term, columns in terms.items() for column in columns}
    return [units[column] for column in range(record.design.shape[1])]


def _residuals(record: Record) -> Array | None:
    fit = record.fit
    found = recovered(fit, record.design) if fit.score_residuals is None else fit.score_residuals
    return None if found is None else fit.observed(found)


def _variance(record: Record, units: list[Units], n_free: int) -> tuple[Array, Array]:
    """Of each coefficient, and the degrees of freedom of each covariate."""
    fit, center = record.fit, record.options["center"]
    if fit.score_covariance is None or fit.design_variance is None:
        raise ValueError("This model was not fitted to data, so it has no standard errors.")
    n, spread, residuals = fit.n_observed_samples, np.diag(fit.score_covariance), _residuals(record)
    if record.options["covariance"] == "zero" and residuals is not None:
        spread = np.mean(residuals**2, axis=0)  # The model may well understate it.
    variance = np.outer(fit.design_variance, spread) * n / n_free
    freedom = np.full(len(variance), float(n_free))
    for name, labels in {each.name: each.labels for each in units}.items():
        if labels is None:
            continue
        rows = [each.name == name for each in units]
        variance[rows] = freedom[rows] = np.nan
        if residuals is not None:
            regression = Regression.on(record.observed_design, center)
            basis = np.hstack([regression.basis, np.full((n, int(center)), n**-0.5)])
            # A covariate whose samples miss more cells is less certain by this much.
            widening = fit.design_variance / regression.variance()
            weights = regression.basis @ (regression.to_coefficients.T * widening)[:, rows]
            variance[rows], freedom[rows] = clustered(basis, weights, residuals, labels)
    return variance, freedom


def _gaps(record: Record, variance: Array, clear: Array) -> list[str]:
    gaps, is_grouped = [], np.isnan(variance).any()
    if (is_grouped or record.options["covariance"] == "zero") and _residuals(record) is None:
        return [
            "This model lacks the residuals that its standard errors need, so they are NaN. Fit it "
            "again with init=model, or use model.test(da)."
        ]
    if not clear.all():
        gaps.append(
            f"The loadings of component {listing(1 + np.flatnonzero(~clear))} have partly been "
            "fitted to the covariates, so t-tests would overstate their effects. Their standard "
            "errors and p-values are NaN: use model.test(da), which allows for that."
        )
    if is_grouped:
        names = np.array(record.coding.names)[np.isnan(variance).any(axis=1)]
        gaps.append(
            f"The coefficients of {listing(names.tolist())} rest on a single group, so their "
            "standard errors and p-values are NaN. Merge rare levels, or use model.test(da)."
        )
    return gaps


def _doubts(record: Record, units: list[Units], clear: Array) -> list[str]:
    few = {each.advice: name for name, each in zip(record.coding.names, units, strict=True)}
    doubts = [f"{name!r} {advice}" for advice, name in few.items() if advice]
    if (entangled := np.flatnonzero(clear & is_entangled(record))).size:
        doubts.append(
            f"The scores of component {listing(1 + entangled)} are nearly mixtures of the others', "
            "so the loadings are uncertain and these intervals too narrow. Use model.bootstrap(da)."
        )
    plain = np.array([each.labels is None for each in units])
    return doubts + unheeded_repeats(record, plain, clear)
