"""The fast solver: read the data into a summary, maximise on the summary, and repeat."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .ascent import Candidates, ascend, assess
from .finish import finish, noise_only, parameters_at
from .likelihood import tolerance
from .memory import SPARE
from .passes import Arrays, Solver
from .reader import Reader
from .results import Array, Fit, Parameters
from .search import CLEAR, LOOSENESS, ROUND_ITERATIONS, Search
from .summary import Compressed, Summary
from .survey import Moments
from .task import Task

# A rough summary is not worth a longer climb than this.
FIRST_CLIMB = 50
# A pass holds many iterations, so it is allowed this many times the gain of one.
PASS_TOLERANCE = 10
# Reads that refine the fits of rank selection.
QUICK_READS = 2


@dataclass
class State:
    """All that the main loop carries from one read to the next, and so all that a restart needs."""

    best: Candidates
    directions: Array | None  # the rest of the next probe
    history: list[float]
    n_starts: int = 1
    n_agreeing: int = 1
    is_clear: bool = False  # whether the components stand far above the rest of the data
    n_reads: int = 0

    def to_arrays(self) -> Arrays:
        fields = {name: value for name, value in vars(self).items() if name != "best"}
        kept = {name: np.asarray(value) for name, value in fields.items() if value is not None}
        return self.best._asdict() | kept

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "State":
        best = Candidates(*(arrays[name] for name in Candidates._fields))
        rest = ("history", "n_starts", "n_agreeing", "is_clear", "n_reads")
        return cls(best, arrays.get("directions"), *(arrays[name].tolist() for name in rest))


def solve(task: Task, rank: int) -> Solver[Fit]:
    """Maximise the likelihood at one rank."""
    settings, journal, reader = task.settings, task.journal.apart("summary"), Reader(task, rank)
    if rank == 0:
        yield from reader.begin()
        return noise_only(reader.survey)
    saved = journal.recall() or {}
    state = State.from_arrays(saved) if "loadings" in saved else (yield from _start(reader))

    while True:
        journal.note(state.to_arrays())
        best, loadings = state.best, state.best.loadings[0]
        products = yield from reader.revisit(loadings, state.directions, best.noise_variance[0])

        trace: list[float] = []
        left = settings.max_iter + 1 - len(state.history)
        better = ascend(reader.summary, best, task.covariance, max(left, 2), settings.tol, trace)
        journal.report(trace[0])
        noise = better.noise_variance[0]
        converged = trace[-1] - trace[0] < tolerance(
            reader.survey.totals, noise, PASS_TOLERANCE * settings.tol
        )
        if converged or left < 2:
            # The loadings that were read are the fit, so that its likelihood is exact.
            fit = finish(reader.survey, best, products)
            return fit.reached(state.history, converged, state.n_starts, state.n_agreeing)

        del products
        state.best, state.history[-1:], state.directions = better, trace, None
        state.n_reads += 1
        is_slow = state.n_reads > 1
        if is_slow or not state.is_clear:
            state.directions = reader.directions(better.loadings[0], loadings if is_slow else None)


def _start(reader: Reader) -> Solver[State]:
    """Read roughly, and search that summary for the best maximum."""
    task, rank, settings = reader.task, reader.rank, reader.task.settings
    if not isinstance(settings.init, str) and (settings.n_starts or 1) == 1 and not settings.anneal:
        return State(Candidates.at(settings.init[None]), None, [-np.inf])

    journal = task.journal.apart("summary")
    if (saved := journal.recall()) is None:
        yield from reader.begin()
        journal.note(saved := {"directions": reader.leading(rank + SPARE)})
    yield from reader.sharpen(saved["directions"])
    found = _search(reader.summary, task, rank, 1).first()
    if not found.settled:
        yield from reader.widen()
        found = _search(reader.summary, task, rank, 2).thorough(found)

    history: list[float] = []
    most = settings.max_iter if reader.is_exact else min(settings.max_iter, FIRST_CLIMB)
    best = ascend(reader.summary, found.best, task.covariance, most, settings.tol, history)
    is_clear = found.clearance > CLEAR
    directions = None if is_clear else reader.directions(best.loadings[0])
    return State(best, directions, history, found.n_starts, found.n_agreeing, is_clear)


def _search(summary: Summary, task: Task, rank: int, stage: int) -> Search:
    return Search(summary, rank, task.covariance, task.settings, task.settings.rng(stage, rank))


def solve_ranks(task: Task, ranks: Sequence[int]) -> Solver[list[Parameters]]:
    """Fit several rising ranks on one summary, well enough to compare them on held-out data."""
    top = max(ranks)
    reader = Reader(task, top)
    yield from reader.begin()
    if top:
        yield from reader.sharpen(reader.leading(top + SPARE))
        yield from reader.widen()
    fits = climb_ranks(reader.summary, task, ranks)
    for _ in range(QUICK_READS if fits and not reader.is_exact else 0):
        # As many ranks as the memory allows are made exact, the highest first.
        loadings = np.vstack([fits[rank].loadings[0] for rank in reversed(fits)])
        loadings = loadings[: max(top, reader.max_rows - SPARE)]
        directions = reader.directions(fits[top].loadings[0])
        yield from reader.revisit(loadings, directions, fits[top].noise_variance[0], keep=False)
        fits = {rank: _climb(reader.summary, task, fit) for rank, fit in fits.items()}
    return parameters_by_rank(reader.survey, Compressed.whole(reader.summary), fits, ranks)


def climb_ranks(summary: Summary, task: Task, ranks: Sequence[int]) -> dict[int, Candidates]:
    """A light search at each rank above 0, helped by the fit of the rank before."""
    fits: dict[int, Candidates] = {}
    for rank in filter(None, ranks):
        search = _search(summary, task, rank, 1)
        found = search.first()
        if not found.settled:
            found = search.beyond(found, fits[max(fits)] if fits else None)
        fits[rank] = _climb(summary, task, found.best)
    return fits


def _climb(summary: Summary, task: Task, start: Candidates) -> Candidates:
    iterations = min(task.settings.max_iter, 2 * ROUND_ITERATIONS)
    return ascend(summary, start, task.covariance, iterations, LOOSENESS * task.settings.tol)


def parameters_by_rank(
    moments: Moments, space: Compressed, fits: dict[int, Candidates], ranks: Sequence[int]
) -> list[Parameters]:
    """The parameters of each rank's candidate, which lies within `space`."""

    def parameters(fit: Candidates) -> Parameters:
        evaluation = assess(space.summary, fit, moments.task.covariance)
        return parameters_at(moments, space.expand(fit.loadings[0]), evaluation)

    return [parameters(fits[rank]) if rank else noise_only(moments).parameters for rank in ranks]
