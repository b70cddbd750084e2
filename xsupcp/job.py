"""What fitting and rank selection share: the data, the task, and the running of solvers."""

import hashlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from math import prod
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xsupcp.alerts import ChunkingWarning, warn
from xsupcp.blocks import Source
from xsupcp.blocks.scheduler import machine_memory
from xsupcp.core.fingerprint import Fingerprint
from xsupcp.core.memory import Budget
from xsupcp.core.passes import Request, Solver
from xsupcp.core.results import Array, Fit
from xsupcp.core.task import Journal, Task
from xsupcp.labels import Covariates, Problem, prepare
from xsupcp.labels.design import check_independent, check_sample_count
from xsupcp.labels.rules import named, rules_for
from xsupcp.labels.warm import loadings_on
from xsupcp.model import SupCPModel
from xsupcp.options import Options
from xsupcp.progress import Progress
from xsupcp.storage.checkpoint import Checkpoint

T = TypeVar("T")

# Without a memory_limit, a leaner solver takes over above this many bytes.
PREFERRED_MEMORY = 1 << 30
# With more chunks than this, each smaller than that, scheduling takes longer than reading.
MANY_CHUNKS, TINY_CHUNK = 10_000, 256 << 10


@dataclass
class Job:
    """One call's data, with its labels off."""

    problem: Problem
    task: Task
    source: Source
    progress: Progress
    checkpoint: Checkpoint | None
    _has_warned: bool = False

    def run(self, solver: Solver[T]) -> T:
        """Run a solver, with progress and a checkpoint after each pass."""
        return self.source.run(self._watched(solver))

    def recorded(self, options: Options, fit: Fit) -> dict[str, Any]:
        """The options that a model remembers, with the strengths that its fit chose."""
        settings = self.task.settings
        return options.recorded(settings) | named(
            self.problem.layout, settings.rules, fit.strengths
        )

    def _watched(self, solver: Solver[T]) -> Solver[T]:
        try:
            requests = next(solver)
            while True:
                self._check_chunks(requests)
                self.progress.count_pass()
                if self.checkpoint is None:
                    answers = yield requests
                elif self.source.n_reads:
                    self.checkpoint.write()
                    answers = yield requests
                else:
                    *answers, sums = yield [*requests, Request(Fingerprint())]
                    self.checkpoint.claim(data_digest=Fingerprint.digest(sums))
                requests = solver.send(answers)
                answers.clear()  # Sums can be large, and must not outlive their pass.
        except StopIteration as stop:
            if self.checkpoint is not None and self.source.n_reads:
                self.checkpoint.write()
            return stop.value

    def _check_chunks(self, requests: list[Request]) -> None:
        source, layout = self.source, self.problem.layout
        if self._has_warned or source.chunks is None:
            return
        count = prod(map(len, source.chunks))
        twice = any(r.reduction.sums_across and r.reduction.sums_down for r in requests)
        if twice and source.splits_samples:
            cost = "The chunks split the samples, so each pass reads the data twice"
        elif count > MANY_CHUNKS and source.array.nbytes < count * TINY_CHUNK:
            cost = (
                f"The data is in {count:,} small chunks, which take longer to schedule than to read"
            )
        else:
            return
        whole = (32 << 20) * layout.n_samples // source.array.nbytes
        better = dict.fromkeys(layout.sample_dims[1:] + layout.feature_dims, -1)
        height = min(whole, layout.n_samples // 4) // prod(layout.sample_shape[1:])
        better = {layout.sample_dims[0]: max(height, 1)} | better
        warn(f"{cost}. A store written with .chunk({better}) would be faster.", ChunkingWarning)
        self._has_warned = True


@contextmanager
def open_job(
    da: xr.DataArray, covariates: Covariates, sample_dim: Any, options: Options, **call: Any
) -> Iterator[Job]:
    """Check the input, and hold a progress bar for as long as the work lasts.

    `call` holds the other arguments that a checkpoint must share.
    """
    problem = prepare(da, covariates, sample_dim, center=bool(options.center), modes=options.modes)
    if options.covariance == "zero" and problem.design.shape[1] == 0:
        raise ValueError(
            "covariance='zero' takes the scores from the covariates alone, but there are none. "
            "Pass covariates, or another covariance."
        )
    settings, limit = options.settings(), options.memory_bytes()
    rules = rules_for(problem.layout, options.nonnegative, options.smooth, options.sparse)
    settings = replace(settings, rules=rules)
    if isinstance(options.init, SupCPModel):
        settings = replace(settings, init=loadings_on(problem.layout, options.init.loadings))

    source = Source(problem.array, limit or float("inf"))
    # An array that is in memory shows that there is room for as much again.
    usual = max(PREFERRED_MEMORY, problem.array.nbytes if source.chunks is None else 0)
    budget = Budget(
        limit or min(usual, machine_memory()), limit or machine_memory(), source.in_flight
    )

    checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
    if checkpoint is not None:
        if options.random_state is None:
            settings = replace(settings, seed=checkpoint.call.get("random_state", settings.seed))
        recorded = options.recorded(settings)
        del recorded["max_iter"]  # A fit that stopped short may go on.
        checkpoint.claim(
            **call, **recorded, shape=[len(problem.design), *problem.layout.mode_shape]
        )
        checkpoint.claim(covariates_digest=digest(problem.design))
        checkpoint.claim(constraints=[f"{r.nonnegative} {r.smooth} {r.sparse}" for r in rules])
        if axes := [axis for rule in rules for axis in rule.axes]:
            checkpoint.claim(coordinates_digest=digest(np.concatenate(axes)))
        if not isinstance(settings.init, str):
            checkpoint.claim(init_digest=digest(settings.init))

    def check(design: Array) -> None:
        try:
            dims = problem.layout.sample_dims
            check_sample_count(problem.coding, len(design), dims, settings.center)
            check_independent(problem.coding, design, settings.center)
        except ValueError as error:
            raise ValueError(f"Leaving out the samples that are all NaN: {error}") from None

    with closing(Progress(options.progress)) as progress:
        journal = Journal(None if checkpoint is None else checkpoint.entries, progress.report)
        task = Task(problem.layout.mode_shape, problem.design, settings, journal, budget, check)
        yield Job(problem, task, source, progress, checkpoint)


def digest(array: Array) -> str:
    """What a checkpoint keeps of an array, to know it again."""
    return hashlib.sha256(np.ascontiguousarray(array, "<f8").ravel().data).hexdigest()
