"""``model.test``: whether each term affects the array, and which components."""

from contextlib import closing
from typing import Literal

import numpy as np
import xarray as xr

from xsupcp.alerts import InferenceWarning, warn
from xsupcp.arguments import check_count, generator
from xsupcp.blocks.machine import check_room
from xsupcp.blocks.scheduler import run_tasks
from xsupcp.core.reads.features import Features, features
from xsupcp.core.reads.residuals import without_covariates
from xsupcp.core.resampling.permutation import Outcome, Shuffles, Statistics
from xsupcp.covariates.tables import Covariates
from xsupcp.inference.clearness import is_clear
from xsupcp.inference.repeats import unheeded_repeats
from xsupcp.inference.study import Study
from xsupcp.inference.units import renumbered, units_by_term
from xsupcp.labels.checks import listing
from xsupcp.labels.layout import free_name
from xsupcp.labels.variables import Data
from xsupcp.progress import Progress
from xsupcp.record import Record

# It gives p-values down to one in a million.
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
    record = study.record
    factors = [np.nan_to_num(loading.T) for loading in record.fit.parameters.loadings]

    with closing(Progress(show, "permutation", count * len(terms))) as progress:
        data = _read(study, clear)
        is_hashed = data.outside.shape[1] < study.problem.n_cells
        tested = clear | (not is_hashed)
        faint = tuple(factor[tested & ~clear] for factor in factors)
        design, seen = study.problem.design, data.has_data
        units = units_by_term(study.layout, terms, design, seen, study.units(seen))
        order = np.argsort(study.places[seen])
        if (np.diff(order) < 0).any():
            data = data._replace(scores=data.scores[order], outside=data.outside[order])
        design, outcomes = design[seen][order], []
        for term, columns in terms.items():
            # A main effect is not adjusted for the interactions that contain it.
            within = [
                terms[t] for t in terms if coding.term_factors[term] <= coding.term_factors[t]
            ]
            labels = units[term].labels
            shuffles = Shuffles.of(
                design[:, columns],
                np.delete(design, np.concatenate(within), axis=1),
                None if labels is None else renumbered(labels[order]),
            )
            if not shuffles.values.size or not shuffles.own().any():
                raise ValueError(
                    f"In these samples {term!r} is constant, or follows from the other terms, so "
                    "it cannot be tested. Pass samples in which it varies."
                )
            outcomes.append(_test(Statistics.of(shuffles, data, faint), count, seed, progress))

    for term, each in units.items():
        if each.advice:
            warn(f"{term!r} {each.advice}", InferenceWarning)
    plain = np.zeros(design.shape[1], dtype=bool)
    for term, columns in terms.items():
        plain[columns] = units[term].labels is None
    if study.layout.n_samples == record.layout.n_samples:  # Only the model's own scores are known.
        for doubt in unheeded_repeats(record, plain, clear):
            warn(doubt, InferenceWarning)
    if not tested.all():
        warn(
            f"Component {listing(1 + np.flatnonzero(~tested))} has partly been fitted to the "
            "covariates, and the data is too large to allow for that, so its component_p_value is "
            "NaN. The p_value of each term holds. Test fewer samples, or fit a lower rank.",
            InferenceWarning,
        )
    by_component = np.full((len(terms), len(clear)), np.nan)
    places = np.r_[np.flatnonzero(clear), np.flatnonzero(tested & ~clear)]
    by_component[:, places] = [outcome.component_p_values for outcome in outcomes]
    layout = record.layout
    dim = free_name("term", {*layout.dims, *layout.coords.variables})
    return xr.Dataset(
        {
            "p_value": (dim, [outcome.p_value for outcome in outcomes]),
            "component_p_value": ((dim, layout.component_dim), by_component),
        },
        {
            dim: np.array(list(terms), dtype=object),
            layout.component_dim: np.arange(1, len(clear) + 1),
            "unit": (dim, np.array([each.name or "sample" for each in units.values()], object)),
        },
        {"n_permutations": count} | ({"hashed_to": data.outside.shape[1]} if is_hashed else {}),
    )


def _read(study: Study, clear: np.ndarray) -> Features:
    record = study.record
    marginal = without_covariates(record.fit.parameters, record.observed_design)[0]
    solver = features(study.problem, marginal, clear, record.fit.continuous is not None)
    if study.prior.is_guess:
        solver = study.confirming(
            solver,
            "da does not hold the samples that the model was fitted on, so their covariates are "
            "not known. Pass them as covariates.",
        )
    return study.source.run(solver)


def _test(statistics: Statistics, count: int, seed: int, progress: Progress) -> Outcome:
    step, rows = statistics.batch, []
    batches = [(seed, start, min(step, count - start)) for start in range(0, count, step)]
    for found in run_tasks(_shuffled, statistics, batches):
        progress.advance(len(found))
        rows.append(found)
    return statistics.conclude(np.vstack(rows))


def _shuffled(statistics: Statistics, batch: tuple[int, int, int]) -> np.ndarray:
    *seed, count = batch
    return statistics(statistics.shuffles.draw(count, np.random.default_rng(seed)))
