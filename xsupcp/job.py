"""What fitting and rank selection share: the data, the task, and the running of solvers."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import TypeVar

import xarray as xr

from .blocks import Source
from .core.passes import Solver
from .core.task import Journal, Task
from .labels import Covariates, Problem, prepare
from .options import Options
from .progress import Progress

T = TypeVar("T")


@dataclass(frozen=True)
class Job:
    """One call's data, with its labels off."""

    problem: Problem
    task: Task
    source: Source
    progress: Progress

    def run(self, solver: Solver[T]) -> T:
        return self.source.run(solver, self.progress.count_pass)


@contextmanager
def open_job(
    da: xr.DataArray, covariates: Covariates, sample_dim: str | None, options: Options
) -> Iterator[Job]:
    """Check the input, and hold a progress bar for as long as the work lasts."""
    problem = prepare(da, covariates, sample_dim, center=bool(options.center))
    with closing(Progress(options.progress)) as progress:
        journal = Journal(report=progress.report)
        task = Task(problem.layout.mode_shape, problem.design, options.settings(), journal)
        yield Job(problem, task, Source(problem.array), progress)
