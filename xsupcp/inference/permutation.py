"""``model.test``: whether each term affects the array, and which components."""

from contextlib import closing
from typing import Literal

import numpy as np
import xarray as xr

from xsupcp.alerts import InferenceWarning, listing, warn
from xsupcp.arguments import check_count, generator
from xsupcp.blocks.machine import check_room
from xsupcp.blocks.scheduler import run_tasks
from xsupcp.core.reads.features import Features, features
from xsupcp.core.reads.residuals import without_covariates
from xsupcp.core.results import Array
from xsupcp.covariates.coding import Coding
from xsupcp.covariates.tables import Covariates
from xsupcp.inference.cautions import cautions
from xsupcp.inference.flips import Flips, Statistics
from xsupcp.inference.independent_units import by_content, units_by_term
from xsupcp.inference.selection_bias import is_clear, mixing_bias
from xsupcp.inference.study import Study
from xsupcp.labels.layout import free_name
from xsupcp.labels.variables import Data
from xsupcp.progress import Progress
from xsupcp.record import Record

# Bounds time and memory, and still allows p-values of one in a million.
MOST_PERMUTATIONS = 1_000_000


def permutation_test(
    record: Record,
    da: Data,
    covariates: Covariates,
    n_permutations: int,
    random_state: int | np.random.Generator | None,
    show: bool | Literal["auto"],
) -> xr.Dataset:
    """The work of ``model.test``."""
    count = check_count("n_permutations", n_permutations, 1, most=MOST_PERMUTATIONS)
    seed, coding = int(generator(random_state).integers(1 << 62)), record.coding
    terms = {name: at for name, at in coding.term_columns.items() if coding.term_factors[name]}
    if not terms:
        raise ValueError("The model was fitted without covariates, so it has none to test.")
    # The statistics of all permutations are kept, and copied as they are standardised.
    row_bytes = 8 * 8 * (record.fit.parameters.rank + 3)
    check_room(f"n_permutations={count:,}", count * row_bytes, "Lower n_permutations")
    clear, study = is_clear(record.whitened), Study.of(record, da, covariates)
    record, factors = study.record, study.record.fit.parameters.factors
    # New samples have not shaped the loadings, so they have no selection bias.
    bias = study.is_known * mixing_bias(record)[clear]

    with closing(Progress(show, "permutation", count * len(terms))) as progress:
        data = _read(study, clear)
        is_hashed = data.outside.shape[1] < study.problem.n_cells
        design, seen = study.problem.design, data.has_data
        neighbours = study.neighbours(seen, data.scores, data.outside)
        units = units_by_term(study.layout, terms, design, seen, study.groups(seen))
        units, design, n_flipped = neighbours.by_term(units), design[seen], {}
        p_values, by_component = [], np.full((len(terms), len(clear)), np.nan)
        for row, (term, each) in zip(by_component, units.items(), strict=True):
            labels = by_content(each.of_samples(len(design)), data.squares, design)
            flips = _flips(coding, term, design, labels)
            n_flipped[term] = flips.n_units
            if each.series and not clear.any():
                p_values.append(np.nan)
                continue
            faint = ~clear & (not is_hashed and not each.series)
            statistics = Statistics.of(flips, data, tuple(factor[faint] for factor in factors))
            if each.series:
                lag_ones = each.series.correlation(neighbours.scores, neighbours.basis).values
                statistics = statistics.in_series(each.series, lag_ones)
            outcome = statistics.conclude(_flipped(statistics, count, seed, progress), bias)
            p_values.append(outcome.p_value)
            row[np.r_[np.flatnonzero(clear), np.flatnonzero(faint)]] = outcome.component_p_values

    is_whole_study = study.layout.n_samples == record.layout.n_samples
    warnings = cautions(record, units, clear & is_whole_study, neighbours, n_flipped)
    blocks = " and ".join(dict.fromkeys(each.name for each in units.values() if each.series))
    if blocks and not len(clear):
        warnings.append(
            f"The units are {blocks}, with which only components are tested. A model of rank 0 "
            "has none, so its p_value is NaN. Fit a higher rank."
        )
    if (untested := np.isnan(by_component).any(axis=0)).any():
        cause, advice = "a series has too few blocks", "Fit a lower rank, or on a longer series"
        if not blocks:
            cause = "the data is too large"
            advice = "The p_value of each term holds. Test fewer samples, or fit a lower rank"
        warnings.append(
            f"Component {listing(1 + np.flatnonzero(untested))} has partly been fitted to the "
            f"covariates, and {cause} to allow for that, so its component_p_value is NaN. {advice}."
        )
    for message in warnings:
        warn(message, InferenceWarning)
    layout = record.layout
    dim = free_name("term", {*layout.dims, *layout.coords.variables})
    scopes = ["components" if each.series else "array" for each in units.values()]
    return xr.Dataset(
        {
            "p_value": (dim, p_values),
            "component_p_value": ((dim, layout.component_dim), by_component),
        },
        {
            dim: np.array(list(terms), dtype=object),
            layout.component_dim: np.arange(1, len(clear) + 1),
            "scope": (dim, np.array(scopes, object)),
            "unit": (dim, np.array([each.title for each in units.values()], object)),
        },
        {"n_permutations": count} | ({"hashed_to": data.outside.shape[1]} if is_hashed else {}),
    )


def _read(study: Study, clear: Array) -> Features:
    record = study.record
    marginal = without_covariates(record.fit.parameters, record.observed_design)[0]
    solver = features(study.problem, marginal, clear, record.fit.continuous is not None)
    if not study.prior.is_guess:
        return study.source.run(solver)
    refusal = (
        "da does not hold the samples that the model was fitted on, so their covariates are not "
        "known. Pass them as covariates."
    )
    return study.source.run(study.confirming(solver, refusal))[1]


def _flips(coding: Coding, term: str, design: Array, units: Array) -> Flips:
    """A main effect is not adjusted for the interactions that contain it."""
    columns, factors = coding.term_columns, coding.term_factors
    within = np.concatenate([columns[t] for t in columns if factors[term] <= factors[t]])
    flips = Flips.of(design[:, columns[term]], np.delete(design, within, axis=1), units)
    if not flips.values.size:
        raise ValueError(
            f"In these samples {term!r} is constant, or follows from the other terms, so it cannot "
            "be tested. Pass samples in which it varies."
        )
    return flips


def _flipped(statistics: Statistics, count: int, seed: int, progress: Progress) -> Array:
    """The statistics for `count` random patterns of signs."""
    step, flips, rows = statistics.batch, statistics.flips, []
    if flips.n_patterns <= count:  # They are so few that each is taken once.
        progress.advance(count)
        return np.vstack([statistics(each) for each in flips.every(step)])
    batches = [(seed, start, min(step, count - start)) for start in range(0, count, step)]
    for found in run_tasks(_batch, statistics, batches):
        progress.advance(len(found))
        rows.append(found)
    return np.vstack(rows)


def _batch(statistics: Statistics, batch: tuple[int, int, int]) -> Array:
    seed, start, count = batch
    return statistics(statistics.flips.draw(count, np.random.default_rng([seed, start])))
