"""What every workflow shares: setting up its problem, and running solvers on its data."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from xsupcp.blocks.machine import check_room, machine_memory
from xsupcp.blocks.scheduler import serial_blas
from xsupcp.blocks.source import Source
from xsupcp.core.fitting.conventions import standardise
from xsupcp.core.memory import Budget
from xsupcp.core.problem import Journal, Problem
from xsupcp.core.reads.protocol import Request, Solver, Sums, among, both, relayed, together
from xsupcp.core.reads.subsample import subsample_size
from xsupcp.core.results import Array, Fit
from xsupcp.core.solve import fit_ranks, fits_at_once
from xsupcp.covariates.collinearity import check_independent, check_sample_count
from xsupcp.covariates.tables import Covariates
from xsupcp.inputs import Inputs
from xsupcp.labels.constraint_options import constraints_as_options
from xsupcp.labels.noise_options import noise_names
from xsupcp.labels.samples import groups, keeps_together, serial_times
from xsupcp.labels.variables import Data
from xsupcp.progress import Progress
from xsupcp.running.advice import Advice
from xsupcp.running.continuous_mode import with_visits
from xsupcp.running.options import Options
from xsupcp.running.resume import Resumption
from xsupcp.storage.checkpoint import Checkpoint

T = TypeVar("T")

# Without a memory_limit, a leaner method takes over above this many bytes, which any laptop has.
PREFERRED_MEMORY = 1 << 30
# With fewer values, products take less time than waking BLAS's other threads.
FEW_VALUES = 1 << 21


@dataclass
class Runner:
    """Runs solvers on one call's data."""

    inputs: Inputs  # with any samples that lack a covariate, which have no data in `source`
    options: Options
    problem: Problem
    source: Source
    progress: Progress
    resumption: Resumption | None
    places: Array  # of the rows in C order, which does not depend on the chunks
    times: dict[str, Array]  # along which neighbouring samples may be correlated
    advice: Advice | None = None
    _rider: Solver[None] | None = None  # from `along_with_next`

    def run(self, solver: Solver[T]) -> T:
        """Run a solver, with progress, warnings and any checkpoint at each read."""
        if self._rider is not None:
            rider, self._rider = self._rider, None
            return self.run(both(solver, rider))[0]
        if self.advice is not None:
            solver = relayed(solver, self.advice.relay)
        if self.resumption is not None:
            solver = self.resumption.around(solver)
        return self.source.run(relayed(solver, self._with_progress))

    def along_with_next(self, solver: Solver[T]) -> list[T]:
        """Let a solver share the reads of the next `run`. The list is empty until that is done."""
        found: list[T] = []

        def rider() -> Solver[None]:
            found.append((yield from solver))

        self._rider = rider()
        return found

    def fit(self, rank: int) -> Fit:
        """The fit of one rank to all the data, in the agreed form."""
        (fit,) = self.run(fit_ranks(self.problem, [rank]))
        return self.standardised(fit)

    def standardised(self, fit: Fit) -> Fit:
        return standardise(fit, self.problem, self.options.order, self.options.sign)

    def on_part(self, problem: Problem, source: Source, rows: Array) -> "Runner":
        """A runner on some of the samples, which keeps nothing and warns of nothing."""
        places = np.argsort(np.argsort(self.places[rows]))
        times = {name: values[rows] for name, values in self.times.items()}
        quiet = Progress(False)
        return Runner(self.inputs, self.options, problem, source, quiet, None, places, times)

    def fit_several(self, parts: Sequence[tuple[Array | None, int]]) -> list[Fit]:
        """Fits of a mask of the samples (or all) at a rank. They share reads as memory allows."""
        self.check_room_for(len(parts), max(rank for _, rank in parts))
        at_once = min(fits_at_once(self.problem, max(rank for _, rank in parts)), len(parts))
        whole, fits = replace(self.problem, budget=self.problem.budget.shared_by(at_once)), []

        def solver(chosen: Array | None, rank: int) -> Solver[Fit]:
            problem = whole if chosen is None else whole.part(chosen)
            solving = fit_ranks(problem, [rank])
            (fit,) = yield from solving if chosen is None else among(solving, chosen)
            return standardise(fit, problem, self.options.order, self.options.sign)

        for start in range(0, len(parts), at_once):
            fits += self.run(together([solver(*part) for part in parts[start : start + at_once]]))
        return fits

    def check_room_for(self, n_fits: int, rank: int) -> None:
        """Refuse more fits than can be kept."""
        problem, q = self.problem, self.problem.design.shape[1]
        # Each has a mean and loadings. Its scores, design and labels are held about twice.
        each = problem.n_cells + rank * sum(problem.shape) + 2 * problem.n_samples * (rank + q + 1)
        check_room(f"{n_fits:,} fits", 8 * n_fits * each, "Ask for fewer splits or ranks")

    def apart_by(self, name: str, argument: str) -> Array:
        """The labels of a coordinate by which samples are to be held apart."""
        labels = groups(self.inputs.layout, name, argument)
        if self.problem.groups is not None and not keeps_together(labels, self.problem.groups):
            raise ValueError(
                f"{argument}={name!r} would part samples of one value of groups="
                f"{self.options.groups!r}. Name a coordinate that keeps each group together, or "
                "leave one of the two out."
            )
        return labels

    def recorded(self, fit: Fit) -> dict[str, Any]:
        """The options that a model remembers, with the strengths that its fit chose."""
        used = constraints_as_options(self.inputs.layout, self.problem, fit.strengths)
        used["noise"] = noise_names(self.inputs.layout, self.options.noise)
        used |= {"groups": self.options.groups, "on_missing": self.options.on_missing}
        used |= {"ridge": fit.ridge, "serial": self.options.serial}
        used |= {"least_squares": True} if self.problem.least_squares else {}
        return self.options.recorded(self.problem) | used

    def _with_progress(self, requests: list[Request]) -> Solver[list[Sums]]:
        self.progress.advance()
        return (yield requests)


@contextmanager
def open_runner(
    da: Data, covariates: Covariates, sample_dim: Any, options: Options, **call: Any
) -> Iterator[Runner]:
    """Check the input, and hold a progress bar for as long as the work lasts.

    `call` holds the other arguments that a checkpoint must share.
    """
    limit = options.memory_bytes()
    whole = options.inputs(da, covariates, sample_dim)
    times = serial_times(whole.layout, options.serial)
    inputs = whole.without_incomplete()
    problem, source = options.problem(inputs), Source(inputs.array, limit or float("inf"))
    problem = replace(problem, budget=_budget(source, limit))
    if problem.fits_noise and inputs.array.size <= subsample_size(problem)[1]:
        source.load_once()  # The noise takes a dozen passes to find.

    resumption = None
    if (place := options.checkpoint_place()) is not None:
        file = Checkpoint(place)
        if options.random_state is None:
            problem = replace(problem, seed=file.call.get("random_state", problem.seed))
        if file.version is not None and "ridge" not in file.call:
            # It is older than the ridge and the early stop, and must reach the same maximum.
            problem = replace(problem, chooses_ridge=False, may_stop_early=False)
            times = {}  # Its folds were random.
        recorded = options.recorded(problem)
        del recorded["max_iter"]  # A fit that stopped short may go on.
        resumption = Resumption(file, inputs.layout, problem, call | recorded)

    threads = serial_blas() if inputs.array.size < FEW_VALUES else nullcontext()
    with threads, closing(Progress(options.progress)) as progress:
        problem = replace(
            problem,
            journal=Journal(None if resumption is None else resumption.entries, progress.report),
            on_iteration=progress.tick,
            check_design=partial(_check_design_of_observed, inputs, problem.center),
        )
        places = inputs.layout.to_rows(np.arange(problem.n_samples))
        problem = with_visits(problem, source, inputs.layout, places)
        advice = Advice(problem, source, inputs.layout)
        runner = Runner(
            whole, options, problem, source, progress, resumption, places, times, advice
        )
        yield runner
        if resumption is not None and not resumption.knows_data:
            runner.run(_no_requests())  # It gave every answer, but may be of other data.


def _budget(source: Source, limit: int | None) -> Budget:
    # An array that is in memory shows that there is room for as much again.
    usual = max(PREFERRED_MEMORY, source.array.nbytes if source.chunks is None else 0)
    most = min(limit or float("inf"), machine_memory())
    return Budget(min(limit or usual, most), most, source.in_flight, is_given=most == limit)


def _check_design_of_observed(inputs: Inputs, center: bool, design: Array) -> None:
    try:
        check_sample_count(inputs.coding, len(design), inputs.layout.sample_dims, center)
        check_independent(inputs.coding, design, center)
    except ValueError as error:
        raise ValueError(f"Leaving out the samples that are all NaN: {error}") from None


def _no_requests() -> Solver[None]:
    yield []
