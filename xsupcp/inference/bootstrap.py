"""``model.bootstrap``: intervals from refits to resamples."""

from contextlib import closing
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from xsupcp.alerts import ConvergenceWarning, InferenceWarning, listing, warn
from xsupcp.arguments import check_count, generator
from xsupcp.blocks.machine import check_room
from xsupcp.core.algebra.regression import Regression
from xsupcp.core.algebra.score_residuals import residuals_of
from xsupcp.core.reads.first import read_pattern
from xsupcp.core.reads.protocol import on_whitened
from xsupcp.core.results import Array
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.noise_scale import standardized_loadings
from xsupcp.inference.bootstrap_intervals import ENDS, align, interval
from xsupcp.inference.cautions import cautions
from xsupcp.inference.clusters import clustered
from xsupcp.inference.effect_intervals import Draws, EffectIntervals
from xsupcp.inference.independent_units import FEW_UNITS, Units, by_content, units_by_term
from xsupcp.inference.refits import Refits, Resamples, in_batches
from xsupcp.inference.selection_bias import is_clear
from xsupcp.inference.study import Study
from xsupcp.inference.summary import LEVEL
from xsupcp.labels.layout import Mode
from xsupcp.labels.variables import Data
from xsupcp.progress import Progress
from xsupcp.record import Record

# Catches a mistyped `n`. Percentiles need far fewer.
MOST_RESAMPLES = 100_000
# The copies of all resamples' loadings that exist at once.
COPIES = 7
# A component comes back in a resample if its congruence reaches this in every mode.
LEAST_CONGRUENCE = 0.8
# A component is stable if it comes back in this share of the resamples.
LEAST_STABILITY = 0.9


class Intervals(NamedTuple):
    """What a bootstrap found."""

    loadings: dict[Mode, xr.Dataset]
    coefficients: xr.Dataset
    stability: xr.DataArray
    n: int
    unit: str
    of_effects: EffectIntervals | None = None  # None only in an old pickle


def bootstrap(
    record: Record,
    da: Data,
    covariates: Covariates,
    n: int,
    random_state: int | np.random.Generator | None,
    show: bool | Literal["auto"],
) -> Intervals:
    """The work of ``model.bootstrap``."""
    n = check_count("n", n, 2, most=MOST_RESAMPLES)
    seed = int(generator(random_state).integers(1 << 62))
    layout, (n_columns, rank) = record.layout, record.fit.parameters.coefficients.shape
    if not rank:
        raise ValueError("The model has rank 0, so it has no loadings or coefficients to resample.")
    # Each resample's parameters are kept, and copied as they are matched and sorted.
    each = 8 * COPIES * rank * (sum(layout.mode_shape) + n_columns + rank)
    check_room(f"n={n:,} resamples", n * each, "Lower n")
    study = Study.of(record, da, covariates)
    refusal = (
        "bootstrap needs the samples and covariates that the model was fitted on, and these are "
        "others. Pass those, or fit a model to these."
    )
    if study.layout.n_samples != layout.n_samples or study.problem.shape != layout.mode_shape:
        raise ValueError(refusal)
    with closing(Progress(show, "resample", n)) as progress:
        reading = on_whitened(read_pattern(study.problem), study.record.fit.parameters.whitening)
        squares, (pattern, n_observed) = study.source.run(study.confirming(reading, refusal))
        seen, design = n_observed > 0, study.problem.design
        neighbours = study.neighbours(seen, _residuals(study)[seen])
        units, labels = neighbours.independent(_units(study, seen)), np.full(len(seen), -1)
        labels[seen] = by_content(units.of_samples(seen.sum()), squares[seen], design[seen])
        plan, parts = Resamples.of(study, pattern, n_observed, labels, seed), []
        for part in in_batches(plan, study.source, n):
            progress.advance(len(part.settled))
            parts.append(part)
    each_term = dict.fromkeys(record.coding.term_columns or [""], units)
    clear = is_clear(study.record)
    for message in cautions(study.record, each_term, clear, neighbours):
        warn(message, InferenceWarning)
    return _conclude(record, plan, Refits.of(parts), clear, units.title)


def _residuals(study: Study) -> Array:
    """Of the scores of each row. A model from an old file may have only the scores."""
    record = study.record
    if (residuals := residuals_of(record.fit, record.design)) is None:
        return study.prior.remembered
    return residuals[np.cumsum(record.has_data)[study.prior.rows] - 1]


def _units(study: Study, seen: Array) -> Units:
    """What is resampled: the groups, or else the level of the terms."""
    given, terms = study.groups(seen), study.record.coding.term_columns
    by_term = units_by_term(study.layout, terms, study.problem.design, seen, given).values()
    counts = {each: each.labels.max() + 1 for each in [given, *by_term] if each.labels is not None}
    # Of crossed levels, such as subjects and their visits, only one can be resampled.
    units = max(counts, key=counts.__getitem__, default=given)
    name = units.name
    for other in (each.name for each in counts if each is not units):
        warn(
            f"Whole values of {name} are resampled, and those of {other} are taken as fixed. So "
            f"the intervals leave out any chance differences along {other}. Fit with groups= to "
            "say which is meant.",
            InferenceWarning,
        )
    if (count := counts.get(units, seen.sum())) < FEW_UNITS:
        advice = " If they are fixed occasions, fit with groups= naming the subjects."
        raise ValueError(
            f"A bootstrap needs at least {FEW_UNITS} independent units, and there are {count} "
            + (f"values of {name}." if name else "samples.")
            + advice * units.is_inferred
        )
    return units


def _conclude(
    record: Record, plan: Resamples, refits: Refits, clear: Array, unit: str
) -> Intervals:
    layout, parameters, names = record.layout, record.fit.parameters, record.coding.names
    factors, coefficients, congruence = align(refits, plan)
    n_free, n_units, freedom = _freedom(plan)

    def table(estimate: xr.DataArray, ends: dict[str, Array]) -> xr.Dataset:
        columns = {k: estimate.copy(data=end.reshape(estimate.shape)) for k, end in ends.items()}
        return xr.Dataset({"estimate": estimate} | columns, attrs={"level": LEVEL, "unit": unit})

    loadings, constraints = {}, plan.problem.constraints
    for k, (mode, loading) in enumerate(zip(layout.modes, parameters.loadings, strict=True)):
        draws = np.where(np.isnan(loading), np.nan, factors[k].mT)
        least = 0 if constraints and constraints[k].nonnegative else -1
        lower, upper, error = interval(draws, n_free, n_units)
        ends = {"lower": lower.clip(least, 1), "upper": upper.clip(least, 1), "std_error": error}
        # At unit length in the data's units, the variable with the largest numbers seems certain.
        if (scaled := standardized_loadings(record, mode, draws)) is not None:
            lower, upper, _ = np.clip(interval(scaled, n_free, n_units), least, 1)
            ends |= {"standardized_lower": lower, "standardized_upper": upper}
        loadings[mode] = table(layout.label_loadings(mode, loading), ends)

    first = int(parameters.intercept is not None)  # The refits have any intercept as a covariate.
    draws, freedom = np.where(clear, coefficients[:, first:], np.nan), freedom[first:]
    ends = dict(zip(ENDS, interval(draws, n_free, n_units, freedom[:, None]), strict=True))
    of_coefficients = table(layout.label_covariates(parameters.coefficients, names), ends)
    stability = np.mean(congruence >= LEAST_CONGRUENCE, axis=0)

    if (unstable := 1 + np.flatnonzero(stability < LEAST_STABILITY)).size:
        warn(
            f"Component {listing(unstable)} is too unstable to match: it came back in only "
            f"{', '.join(f'{share:.0%}' for share in stability[unstable - 1])} of the resamples. "
            "Its intervals mix different components, so do not interpret it, or fit a lower rank.",
            InferenceWarning,
        )
    if not clear.all():
        warn(
            f"The loadings of component {listing(1 + np.flatnonzero(~clear))} have partly been "
            "fitted to the covariates, and so would every resample's be. The intervals of their "
            "coefficients are NaN: use model.test(da).",
            InferenceWarning,
        )
    if (rare := np.isnan(ends["lower"][:, clear]).any(axis=1)).any():
        warn(
            f"Too many resamples lack the few samples that determine "
            f"{listing(np.array(names)[rare])}, so those intervals are NaN. Merge rare levels.",
            InferenceWarning,
        )
    if (share := 1 - refits.settled.mean()) > 1 - LEAST_STABILITY and not unstable.size:
        warn(
            f"The fits of {share:.0%} of the resamples were still moving after the most reads "
            "allowed, so the intervals may be too narrow. A lower rank settles sooner.",
            ConvergenceWarning,
        )
    labels = {layout.component_dim: np.arange(1, parameters.rank + 1)}
    stable = xr.DataArray(stability, labels, layout.component_dim, "stability")
    scores = _for_score_changes(record, plan, refits.coefficients)
    for_effects = Draws(plan.in_data_units(refits.loadings), *scores, n_free, n_units, freedom)
    effects = EffectIntervals.of(record, unit, for_effects)
    return Intervals(loadings, of_coefficients, stable, len(refits.settled), unit, effects)


def _for_score_changes(
    record: Record, plan: Resamples, coefficients: Array
) -> tuple[Array, Array, Array | None]:
    """The `coefficients`, `undetermined` and `at_zero` of `Draws`."""
    # Every coefficient bears on where the scores are cut off, so the model's stands in for a NaN.
    is_nan, parameters = np.isnan(coefficients), record.fit.parameters
    coefficients = np.where(is_nan, plan.parameters.coefficients, coefficients)
    undetermined = np.max(is_nan, axis=-1)
    if parameters.intercept is None:
        at_zero = np.zeros(parameters.rank) if parameters.nonnegative else None
        return coefficients, undetermined, at_zero
    intercept, coefficients = coefficients[:, :1], coefficients[:, 1:]
    at_zero = intercept - record.observed_design.mean(axis=0, keepdims=True) @ coefficients
    return coefficients, undetermined[:, 1:], at_zero


def _freedom(plan: Resamples) -> tuple[int, int, Array]:
    """The degrees of freedom, the number of units, and each coefficient's degrees of freedom."""
    seen, center = plan.units >= 0, plan.problem.center
    units, design = plan.units[seen], plan.problem.design[seen]
    firsts = np.unique(units, return_index=True)[1]
    # Each design column that is constant within every unit takes one.
    n_constant = int((design == design[firsts][units]).all(axis=0).sum())
    n_free = max(len(firsts) - n_constant - center, 1)
    # A coefficient has few if it rests on few units, as in a small arm.
    regression = Regression.on(design, center)
    own = clustered(regression, center, regression.to_coefficients, design[:, :0], units)[1]
    # Resampling the covariates too already gives some of those heavier tails.
    return n_free, len(firsts), np.sqrt(np.fmin(own, n_free) * n_free)
