"""Why p-values and intervals may mislead: too few units, or dependence that nobody declared."""

from collections.abc import Mapping
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.core.algebra.regression import Regression
from xsupcp.core.algebra.tensor import TINY
from xsupcp.core.results import Array
from xsupcp.inference.clusters import summing
from xsupcp.inference.independent_units import FEW_UNITS, Neighbours, Units, renumbered
from xsupcp.inference.selection_bias import mixing_bias
from xsupcp.inference.series import TimeSeries
from xsupcp.labels.samples import groups
from xsupcp.record import Record

# Beyond this the `mixing_bias` is too large for a first-order correction to be trusted.
MOST_MIXING = 0.25
# Repeats that raise a variance by this factor turn 5% of false positives into 9%.
MOST_DESIGN_EFFECT = 1.3
# The intraclass correlation must also be significant at this level, with Bonferroni's correction.
BY_CHANCE = 1e-3
# Samples without a time get a warning if their lag-one correlation passes this many standard
# errors, which chance does once in 3,000 scores.
STANDS_OUT_IN_ORDER = 3.4
# The correlation must also pass this. A smaller one raises a variance by less than a third.
LEAST_IN_ORDER = 0.14


def cautions(
    record: Record,
    units: dict[str, Units],
    clear: Array,
    neighbours: Neighbours,
    n_flipped: Mapping[str, int] | None = None,
) -> list[str]:
    """The warnings for the `clear` components, given the `units` of each term.

    For a test, `n_flipped` has the number of units whose signs matter to each term.
    """
    found = [_of_units(term, each, (n_flipped or {}).get(term)) for term, each in units.items()]
    if (mixing_bias(record)[clear] > MOST_MIXING).any():
        found.append(
            f"{record.fit.n_observed_samples} samples are too few for rank {len(clear)} with these "
            "covariates: the components can mix until one agrees with a covariate by chance, so "
            "p-values and intervals are not reliable. Fit a lower rank, or fewer covariates."
        )
    found.append(_of_repeats(record, units, clear) or _of_drift(units, neighbours))
    return list(dict.fromkeys(filter(None, found)))


def _of_units(term: str, units: Units, n_flipped: int | None) -> str:
    count = FEW_UNITS if units.labels is None else units.labels.max() + 1
    if units.is_short:
        return (
            f"The residuals stay correlated for so long that even {count} {units.name} are not "
            "independent, so p-values may be too small and intervals too narrow. The series is "
            "too short for its memory: use a longer one, or fit its differences."
        )
    if units.is_inferred and count < FEW_UNITS:
        return (
            f"{term!r} varies only along {units.name}, so its {count} values count as the "
            "independent units, which leaves the test little power. If they are fixed "
            "occasions on which each subject is measured, fit with groups= naming the subjects."
        )
    if n_flipped is not None and n_flipped < FEW_UNITS and not units.series:
        kind = f"groups ({units.name})" if units.name else "samples"
        return (
            f"{term!r} varies among only {n_flipped} independent {kind}, so no effect can give "
            f"it a p-value below {2.0 ** (1 - n_flipped):.2g}. That takes at least {FEW_UNITS}."
        )
    return ""


def _of_drift(units: dict[str, Units], neighbours: Neighbours) -> str:
    """A warning, if samples that have no time are correlated in the order that they came in."""
    for each, (dim, places) in product(dict.fromkeys(units.values()), neighbours.orders.items()):
        if (series := TimeSeries.of(places, each.labels)) is None:
            continue
        found = series.correlation(neighbours.scores, neighbours.basis)
        if found.largest_z > STANDS_OUT_IN_ORDER and found.largest > LEAST_IN_ORDER:
            return (
                f"Neighbouring samples along {dim!r} have correlated residuals (up to "
                f"{min(found.largest, 1):.2f}), but were taken as independent, so p-values may be "
                f"too small and intervals too narrow. If that is drift, fit with serial={dim!r}, "
                "or name a coordinate of time. If they are repeats, pass groups. If they were "
                "only sorted, pass serial=False."
            )
    return ""


def _of_repeats(record: Record, units: dict[str, Units], clear: Array) -> str:
    """A warning that names a coordinate which should have been passed as `groups`, if any."""
    terms = record.coding.term_columns
    columns = [
        j for term, each in units.items() if each.labels is None for j in terms.get(term, ())
    ]
    if not columns or not clear.any():
        return ""
    layout, fit, design = record.layout, record.fit, record.observed_design
    residuals = (fit.observed(fit.scores) - fit.parameters.expected_scores(design))[:, clear]
    coords, weights = layout.coords_along(layout.sample_dims), None
    for name in dict.fromkeys([*layout.sample_dims, *map(str, coords.coords)]):
        if name in record.coding.covariates or (name in coords and not _names_units(coords[name])):
            continue
        labels = renumbered(fit.observed(groups(layout, name)))
        if not FEW_UNITS <= labels.max() + 1 < len(labels) - 1:
            continue
        alike, p_values = _intraclass(residuals, labels)
        if alike := alike[p_values < BY_CHANCE / len(p_values)].max(initial=0.0):
            if weights is None:
                regression = Regression.on(design, record.options["center"])
                weights = regression.to_coefficients[columns] @ regression.basis.T
            shared = max(np.sum(np.bincount(labels, row) ** 2) / (row @ row) for row in weights)
            if 1 + alike * (shared - 1) > MOST_DESIGN_EFFECT:
                return (
                    f"Samples that share a value of {name!r} are alike in both scores and "
                    "covariates, but were taken as independent, so p-values are too small and "
                    f"intervals too narrow. Fit with groups={name!r}."
                )
    return ""


def _intraclass(values: Array, labels: Array) -> tuple[Array, Array]:
    """The intraclass correlation of each column, and its p-value, by one-way ANOVA."""
    from scipy.special import fdtrc

    sizes, values = np.bincount(labels), values - values.mean(axis=0)
    n, count = len(labels), len(sizes)
    between = (1 / sizes) @ (summing(labels) @ values) ** 2
    within = np.maximum(np.vecdot(values.T, values.T) - between, 1e-12 * between) + TINY
    ratio = (between / (count - 1)) / (within / (n - count))
    size = (n - sizes @ sizes / n) / (count - 1)
    return np.maximum(ratio - 1, 0) / (ratio + size - 1), fdtrc(count - 1, n - count, ratio)


def _names_units(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate could hold identifiers, such as those of patients."""
    values = coordinate.values
    if not values.ndim or pd.isna(values).any():
        return False
    if values.dtype.kind == "O":
        return all(isinstance(value, str | int) for value in values.flat)
    return values.dtype.kind != "f" or bool((values == np.round(values)).all())
