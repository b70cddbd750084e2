"""``model.bootstrap``: intervals from refits to resamples."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from xsupcp.alerts import ConvergenceWarning, InferenceWarning, warn
from xsupcp.arguments import check_count, generator
from xsupcp.blocks.machine import check_room, machine_memory
from xsupcp.blocks.scheduler import n_threads, run_tasks
from xsupcp.blocks.source import Source
from xsupcp.core.algebra.regression import Regression
from xsupcp.core.algebra.score_residuals import residuals_of
from xsupcp.core.algebra.tensor import split
from xsupcp.core.fitting.intercept import as_covariate, with_intercept
from xsupcp.core.memory import SPARE, MemoryLimitError
from xsupcp.core.reads.first import read_pattern
from xsupcp.core.reads.presence import read_presence, read_visits
from xsupcp.core.reads.protocol import on_whitened
from xsupcp.core.reads.subsample import gather
from xsupcp.core.results import Array
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.noise_scale import standardized_loadings
from xsupcp.inference.bootstrap_intervals import align, interval
from xsupcp.inference.clusters import clustered
from xsupcp.inference.effect_intervals import Draws, EffectIntervals
from xsupcp.inference.independent_units import FEW_UNITS, Units, by_content, units_by_term
from xsupcp.inference.neighbours import Neighbours
from xsupcp.inference.refits import Refits, Resamples
from xsupcp.inference.repeats import dependence_warnings
from xsupcp.inference.selection_bias import is_clear, mixing_warnings
from xsupcp.inference.study import Study
from xsupcp.inference.summary import LEVEL
from xsupcp.labels.checks import listing
from xsupcp.labels.layout import Mode
from xsupcp.labels.variables import Data
from xsupcp.progress import Progress
from xsupcp.record import Record

# Catches a mistyped `n`. Percentiles need far fewer.
MOST_RESAMPLES = 100_000
# The copies of all resamples' loadings that exist at once.
COPIES = 7
# A component comes back in a resample if its congruence reaches this in every mode.
MATCHES = 0.8
# A component is stable if it comes back in this share of the resamples.
STABLE = 0.9
# This many resamples get two reads first. If they all settle, the others get only one.
N_TRIALS = 8
# Reads for a batch of streamed resamples. With the first read and the trials' two, that makes ten.
MOST_READS = 7
# Reads for data in memory, where a read costs less than the maximisation that follows it.
MOST_IN_MEMORY = 30
# Bytes for the sums of the resamples that share a read of streamed data.
ROOM = 2 << 30
# Bytes for the sums of the resamples in one task, for data in memory.
TASK_ROOM = 64 << 20
# Enough resamples in a task to share the calls to NumPy, and enough tasks for a few workers.
MOST_IN_TASK = 50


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
    if not record.fit.parameters.rank:
        raise ValueError("The model has rank 0, so it has no loadings or coefficients to resample.")
    # Each resample's parameters are kept, and copied as they are matched and sorted.
    rank, n_columns = record.fit.parameters.rank, record.design.shape[1]
    each = 8 * COPIES * rank * (sum(record.layout.mode_shape) + n_columns + rank)
    check_room(f"n={n:,} resamples", n * each, "Lower n")
    study = Study.of(record, da, covariates)
    refusal = (
        "bootstrap needs the samples and covariates that the model was fitted on, and these are "
        "others. Pass those, or fit a model to these."
    )
    if (study.layout.n_samples, study.problem.shape) != (
        record.layout.n_samples,
        record.layout.mode_shape,
    ):
        raise ValueError(refusal)
    with closing(Progress(show, "resample", n)) as progress:
        parameters = study.record.fit.parameters
        reading = on_whitened(read_pattern(study.problem), parameters.whitening)
        squares, (pattern, n_observed) = study.source.run(study.confirming(reading, refusal))
        seen, design = n_observed > 0, study.problem.design
        scores = _residuals(study)[seen]
        neighbours = Neighbours.of(record, study.layout, study.times(), seen, design, scores)
        units, labels = _units(study, seen, neighbours), np.full(len(seen), -1)
        labels[seen] = by_content(units.of_samples(len(scores)), squares[seen], design[seen])
        problem = replace(study.problem, seed=seed)
        if record.fit.continuous is not None:
            mode = record.fit.continuous.mode
            present = study.source.run(read_presence(problem, (mode,)))[0].present
            visits = study.source.run(read_visits(problem, mode, present))
            problem = replace(problem, visits=visits, noise=record.noise and record.noise.held())
        if parameters.intercept is not None:
            problem, parameters = with_intercept(problem), as_covariate(parameters, problem)
        plan = Resamples(problem, pattern, n_observed, labels, parameters, record.fit.strengths)
        parts = []
        for part in _refits(plan, study.source, n):
            progress.advance(len(part.settled))
            parts.append(part)
    each_term = dict.fromkeys(record.coding.term_columns or [""], units)
    clear = is_clear(study.record)
    warnings = units.warnings("") + mixing_warnings(study.record, clear)
    for message in warnings + dependence_warnings(record, each_term, clear, neighbours):
        warn(message, InferenceWarning)
    return _conclude(record, plan, Refits.of(parts), units.title)


def _residuals(study: Study) -> Array:
    """Of the scores of each row. A model from an old file may have only the scores."""
    record = study.record
    if (residuals := residuals_of(record.fit, record.design)) is None:
        return study.prior.remembered
    return residuals[np.cumsum(record.has_data)[study.prior.rows] - 1]


def _units(study: Study, seen: Array, neighbours: Neighbours) -> Units:
    """What is resampled: the groups, or else the level of the terms, or blocks of those."""
    given, terms = study.units(seen), study.record.coding.term_columns
    by_term = units_by_term(study.layout, terms, study.problem.design, seen, given).values()
    levels = {each.name: each.labels for each in [given, *by_term] if each.labels is not None}
    # Of crossed levels, such as subjects and their visits, only one can be resampled.
    name = max(levels, key=lambda name: levels[name].max(), default="")
    for other in levels.keys() - {name}:
        warn(
            f"Whole values of {name} are resampled, and those of {other} are taken as fixed. So "
            f"the intervals leave out any chance differences along {other}. Fit with groups= to "
            "say which is meant.",
            InferenceWarning,
        )
    units = Units(name, levels.get(name))
    if (count := units.of_samples(seen.sum()).max() + 1) < FEW_UNITS:
        advice = " If they are fixed occasions, fit with groups= naming the subjects."
        raise ValueError(
            f"A bootstrap needs at least {FEW_UNITS} independent units, and there are {count} "
            + (f"values of {name}." if name else "samples.")
            + advice * (name != given.name)
        )
    return neighbours.independent(units)


def _refits(plan: Resamples, source: Source, n: int) -> Iterator[Refits]:
    """The refits, a batch at a time."""
    problem, rank = plan.problem, plan.parameters.rank
    if problem.visits is not None:  # They are in memory, and need no read.
        batches = [(numbers, 0) for numbers in _batches(0, n, N_TRIALS)]
        yield from run_tasks(_in_memory, (plan, np.empty((0, 0))), batches)
        return
    rows = 1 + problem.design.shape[1] + 2 * rank + (0 if plan.is_complete else SPARE)
    # A resample's sums exist four times: in the read, raw, orthonormalised, and in the search.
    each = 8 * (4 * rows * problem.n_cells + 3 * problem.n_samples)
    if not plan.is_complete:
        each += problem.needs(rank).samples
    if each > (most := machine_memory()):
        raise MemoryLimitError(
            "The samples are too large for a bootstrap in this machine's memory. Coarsen the modes."
        )
    room = min(ROOM, most / 2)
    array, is_enough = source.array, False
    # Data that is smaller than the resamples' sums is loaded into memory instead.
    is_streamed = source.chunks is not None and 32 * array.size > min(room, n * each)
    if is_streamed:
        size, most_reads = int(max(room // each, 1)), MOST_READS
    else:
        array = array if source.chunks is None else source.run(gather(source.shape))
        least = np.clip(room // (each * n_threads()), 1, N_TRIALS)
        size, most_reads = int(np.clip(TASK_ROOM // each, least, MOST_IN_TASK)), MOST_IN_MEMORY

    def run(start: int, stop: int, reads: int) -> Iterator[Refits]:
        batches = [(numbers, reads) for numbers in _batches(start, stop, size)]
        if is_streamed:
            return (source.run(plan.refit(*batch)) for batch in batches)
        return run_tasks(_in_memory, (plan, array), batches)

    if plan.is_complete:
        trials = list(run(0, min(N_TRIALS, n), 2))
        if is_enough := all(part.settled.all() for part in trials):
            yield from trials
    for part in run(N_TRIALS * is_enough, n, 1 if is_enough else most_reads):
        yield part._replace(settled=part.settled | is_enough)


def _batches(start: int, stop: int, most: int) -> list[range]:
    """The numbers from `start` to `stop`, dealt into even batches of at most `most`."""
    count = -(-(stop - start) // most)
    return [range(start, stop)[k::count] for k in range(count)]


def _in_memory(shared: tuple[Resamples, Array], batch: tuple[range, int]) -> Refits:
    plan, array = shared
    return Source(array).run(plan.refit(*batch))


def _conclude(record: Record, plan: Resamples, refits: Refits, unit: str) -> Intervals:
    layout, parameters, names = record.layout, record.fit.parameters, record.coding.names
    factors = [loading.T for loading in plan.parameters.loadings]
    aligned, n_units = align(refits, factors, plan.problem), int(plan.units.max()) + 1
    if record.noise is not None:
        aligned = aligned.rescaled(record.noise.deviations)
    n_free = _freedom(plan)

    def table(estimate: xr.DataArray, ends: tuple[Array, ...]) -> xr.Dataset:
        columns = (estimate.copy(data=each.reshape(estimate.shape)) for each in ends)
        variables = dict(zip(["lower", "upper", "std_error"], columns, strict=True))
        return xr.Dataset({"estimate": estimate} | variables, attrs={"level": LEVEL, "unit": unit})

    loadings = {}
    for k, (mode, loading) in enumerate(zip(layout.modes, parameters.loadings, strict=True)):
        draws = np.where(np.isnan(loading), np.nan, aligned.loadings[k].mT)
        lower, upper, error = interval(draws, LEVEL, n_free, n_units)
        is_nonnegative = plan.problem.constraints and plan.problem.constraints[k].nonnegative
        least = 0 if is_nonnegative else -1
        lower, upper = np.clip([lower, upper], least, 1)
        loadings[mode] = table(layout.label_loadings(mode, loading), (lower, upper, error))
        # At unit length in the data's units, the variable with the largest numbers seems certain.
        if (scaled := standardized_loadings(record, mode, draws)) is not None:
            limits = np.clip(interval(scaled, LEVEL, n_free, n_units), least, 1)
            found = table(loadings[mode]["estimate"], tuple(limits))
            for end in ("lower", "upper"):
                loadings[mode][f"standardized_{end}"] = found[end]

    clear = is_clear(record.whitened)
    draws_from = aligned.coefficients.shape[1] - len(names)  # after any intercept
    draws = aligned.coefficients[:, draws_from:]
    own_freedom = _freedom_by_column(plan, n_free)[draws_from:]
    ends = interval(np.where(clear, draws, np.nan), LEVEL, n_free, n_units, own_freedom[:, None])
    coefficients = table(layout.label_covariates(parameters.coefficients, names), ends)
    stability = np.mean(aligned.congruence >= MATCHES, axis=0)

    if (unstable := 1 + np.flatnonzero(stability < STABLE)).size:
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
    if (rare := np.isnan(ends[0][:, clear]).any(axis=1)).any():
        warn(
            f"Too many resamples lack the few samples that determine "
            f"{listing(np.array(names)[rare])}, so those intervals are NaN. Merge rare levels.",
            InferenceWarning,
        )
    if (share := 1 - refits.settled.mean()) > 1 - STABLE and not unstable.size:
        warn(
            f"The fits of {share:.0%} of the resamples were still moving after the most reads "
            "allowed, so the intervals may be too narrow. A lower rank settles sooner.",
            ConvergenceWarning,
        )
    labels = {layout.component_dim: np.arange(1, parameters.rank + 1)}
    stable = xr.DataArray(stability, labels, layout.component_dim, "stability")
    for_effects = Draws(*_in_data_units(record, plan, refits), n_free, n_units, own_freedom)
    effects = EffectIntervals.of(record, unit, for_effects)
    return Intervals(loadings, coefficients, stable, len(refits.settled), unit, effects)


def _in_data_units(
    record: Record, plan: Resamples, refits: Refits
) -> tuple[list[Array], Array, Array, Array | None]:
    """The first four fields of `Draws`."""
    loadings = split(refits.loadings, plan.problem.shape)
    if record.noise is not None:
        loadings = list(map(np.multiply, loadings, record.noise.deviations))
    # An open coefficient can still say where other effects are cut off. The model's stands in.
    is_open = np.isnan(refits.coefficients)
    coefficients = np.where(is_open, plan.parameters.coefficients, refits.coefficients)
    is_open, parameters = np.max(is_open, axis=-1), record.fit.parameters
    if parameters.intercept is None:
        at_zero = np.zeros(parameters.rank) if parameters.nonnegative else None
        return loadings, coefficients, is_open, at_zero
    intercept, coefficients = coefficients[:, :1], coefficients[:, 1:]
    at_zero = intercept - record.observed_design.mean(axis=0, keepdims=True) @ coefficients
    return loadings, coefficients, is_open[:, 1:], at_zero


def _freedom(plan: Resamples) -> int:
    """Degrees of freedom: the units, less the design columns that are constant within each."""
    seen = plan.units >= 0
    units, design = plan.units[seen], plan.problem.design[seen]
    firsts = np.unique(units, return_index=True)[1]
    constant = (design == design[firsts][units]).all(axis=0).sum()
    return max(len(firsts) - int(constant) - plan.problem.center, 1)


def _freedom_by_column(plan: Resamples, n_free: int) -> Array:
    """Each coefficient's degrees of freedom: few if it rests on few units, as in a small arm."""
    seen, center = plan.units >= 0, plan.problem.center
    regression = Regression.on(plan.problem.design[seen], center)
    basis = regression.orthonormal if center else regression.basis
    weights = regression.basis @ regression.to_coefficients.T
    own = np.fmin(clustered(basis, weights, weights[:, :0], plan.units[seen])[1], n_free)
    # Resampling the covariates too already gives some of those heavier tails.
    return np.sqrt(own * n_free)
