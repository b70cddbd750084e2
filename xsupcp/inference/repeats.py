"""Noticing dependence that a fit was not told of: repeated measures, or drift."""

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.core.algebra.regression import Regression
from xsupcp.core.results import Array
from xsupcp.inference.clusters import intraclass
from xsupcp.inference.independent_units import FEW_UNITS, Units
from xsupcp.inference.neighbours import Neighbours
from xsupcp.labels.samples import groups
from xsupcp.record import Record

# Repeats that raise a variance by this factor turn 5% of false positives into 9%.
MOST_DESIGN_EFFECT = 1.3
# The intraclass correlation must also be significant at this level, with Bonferroni's correction.
BY_CHANCE = 1e-3


def dependence_warnings(
    record: Record, units: dict[str, Units], clear: Array, neighbours: Neighbours
) -> list[str]:
    """A warning, if the `units` of some term are not independent in the `clear` components."""
    plain = np.zeros(record.design.shape[1], dtype=bool)
    for term, each in units.items():
        plain[record.coding.term_columns.get(term, [])] = each.labels is None
    if plain.any() and clear.any() and (name := _repeated_coordinate(record, plain, clear)):
        return [
            f"Samples that share a value of {name!r} are alike in both scores and covariates, but "
            "were taken as independent, so p-values are too small and intervals too narrow. Fit "
            f"with groups={name!r}."
        ]
    distinct = {each.name: each for each in units.values()}.values()
    return [message for each in distinct for message in neighbours.order_warnings(each)][:1]


def _repeated_coordinate(record: Record, columns: Array, clear: Array) -> str | None:
    """The name of a coordinate that should have been passed as `groups`, if there is one."""
    layout, fit, design = record.layout, record.fit, record.observed_design
    residuals = (fit.observed(fit.scores) - fit.parameters.expected_scores(design))[:, clear]
    coords, weights = layout.coords_along(layout.sample_dims), None
    for name in dict.fromkeys([*layout.sample_dims, *map(str, coords.coords)]):
        if name in record.coding.covariates or (name in coords and not _names_units(coords[name])):
            continue
        labels = fit.observed(groups(layout, name))
        sizes = np.unique(labels, return_counts=True)[1]
        if not FEW_UNITS <= len(sizes) < len(labels) - 1:
            continue
        alike, p_values = intraclass(residuals, labels)
        if alike := alike[p_values < BY_CHANCE / len(p_values)].max(initial=0.0):
            if weights is None:
                regression = Regression.on(design, record.options["center"])
                weights = regression.to_coefficients[columns] @ regression.basis.T
            shared = max(np.sum(np.bincount(labels, row) ** 2) / (row @ row) for row in weights)
            if 1 + alike * (shared - 1) > MOST_DESIGN_EFFECT:
                return name
    return None


def _names_units(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate could hold identifiers, such as those of patients."""
    values = coordinate.values
    if not values.ndim or pd.isna(values).any():
        return False
    if values.dtype.kind == "O":
        return all(isinstance(value, str | int) for value in values.flat)
    return values.dtype.kind != "f" or bool((values == np.round(values)).all())
