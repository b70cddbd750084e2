"""The fast solver: read the data into a summary, maximise on the summary, and repeat."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xsupcp.core.ascent import Candidates, ascend, assess
from xsupcp.core.constraining import constrain, penalty_for
from xsupcp.core.finish import finish, noise_only, parameters_at
from xsupcp.core.likelihood import tolerance
from xsupcp.core.memory import SPARE
from xsupcp.core.passes import Arrays, Solver
from xsupcp.core.penalties import Penalty
from xsupcp.core.reads.moments import Moments
from xsupcp.core.reads.sketching import Reader
from xsupcp.core.results import Array, Fit, Parameters
from xsupcp.core.search import CLEAR, LOOSENESS, ROUND_ITERATIONS, Found, Search
from xsupcp.core.summary import Compressed, Summary
from xsupcp.core.task import Stream, Task

# A rough summary is not worth a longer climb than this, nor less than this many tolerances.
FIRST_CLIMB, FIRST_TOLERANCE = 50, 1000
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
    weakest: float = 0.0  # the least that a component explains, if all stand clear of the rest
    n_reads: int = 0
    strengths: Array | None = None  # of the penalty, if there is one

    def to_arrays(self) -> Arrays:
        fields = {name: value for name, value in vars(self).items() if name != "best"}
        kept = {name: np.asarray(value) for name, value in fields.items() if value is not None}
        return self.best._asdict() | kept

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "State":
        best = Candidates(*(arrays[name] for name in Candidates._fields))
        rest = ("history", "n_starts", "n_agreeing", "weakest", "n_reads")
        values = (arrays[name].tolist() for name in rest)
        return cls(best, arrays.get("directions"), *values, strengths=arrays.get("strengths"))  # type: ignore[misc]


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
        penalty = penalty_for(task, reader.survey.mask, state.strengths)
        summary = replace(reader.summary, penalty=penalty)
        better = ascend(summary, best, task.covariance, max(left, 2), settings.tol, trace)
        journal.report(trace[0])
        noise = better.noise_variance[0]
        least = tolerance(summary.totals, noise, PASS_TOLERANCE * settings.tol)
        gain = trace[-1] - trace[0]
        converged = gain < least
        if converged or left < 2:
            # The loadings that were read are the fit, so that its likelihood is exact.
            return _conclude(state, finish(reader.survey, best, products), penalty, converged)

        del products, summary
        state.best, state.history[-1:], state.directions = better, trace, None
        state.n_reads += 1
        # The summary overlooks noise of n·σ² per direction, against the components' own squares.
        is_near = gain * task.n_samples * noise < state.weakest * least / 2
        if is_near and len(trace) <= left:
            journal.note(state.to_arrays())
            products = yield from reader.products(better.loadings[0], noise)
            fit = _conclude(state, finish(reader.survey, better, products), penalty, True)
            # Another pass could gain only a share of what the bound fell short by.
            if fit.history[-1] - trace[-1] < least:
                return fit
        is_slow = state.n_reads > 1
        if is_slow or not state.weakest:
            state.directions = reader.directions(better.loadings[0], loadings if is_slow else None)


def _conclude(state: State, fit: Fit, penalty: Penalty | None, converged: Any) -> Fit:
    cost = 0.0 if penalty is None else float(penalty.cost(state.best.loadings[0]))
    fit = replace(fit, strengths=state.strengths)
    return fit.reached(state.history, converged, state.n_starts, state.n_agreeing, cost)


def _start(reader: Reader) -> Solver[State]:
    task, settings = reader.task, reader.task.settings
    is_plain = (settings.n_starts or 1) == 1 and not settings.anneal and not settings.rules
    if not isinstance(settings.init, str) and is_plain:
        return State(Candidates.at(settings.init[None]), None, [-np.inf])

    found = yield from rough_search(reader)
    most, tol = settings.max_iter, settings.tol
    if not reader.is_exact:
        most, tol = min(most, FIRST_CLIMB), FIRST_TOLERANCE * tol
    if settings.chooses_strengths:
        found = found._replace(best=_climb(reader.summary, task, found.best))
    found, penalty = constrain(reader.summary, found, task)
    history: list[float] = []
    summary = replace(reader.summary, penalty=penalty)
    best = ascend(summary, found.best, task.covariance, most, tol, history)
    is_clear = found.clearance > CLEAR
    directions = None if is_clear else reader.directions(best.loadings[0])
    strengths = None if penalty is None else penalty.strengths
    return State(
        best, directions, history, *found[1:3], is_clear * found.weakest, strengths=strengths
    )


def rough_search(reader: Reader, directions: Array | None = None) -> Solver[Found]:
    """Read roughly, and search that summary for the best maximum without constraints.

    `directions` are leading ones that an earlier read found.
    """
    task, rank, journal = reader.task, reader.rank, reader.task.journal.apart("summary")
    directions = (journal.recall() or {}).get("directions", directions)
    if directions is None:
        yield from reader.begin()
        directions = reader.leading(rank + SPARE)
        journal.note({"directions": directions})
    yield from reader.sharpen(directions)
    found = _search(reader.summary, task, rank, Stream.QUICK_SEARCH).first()
    if found.settled:
        return found
    yield from reader.widen()
    return _search(reader.summary, task, rank, Stream.THOROUGH_SEARCH).thorough(found)


def _search(summary: Summary, task: Task, rank: int, stream: Stream) -> Search:
    return Search(summary, rank, task.covariance, task.settings, task.settings.rng(stream, rank))


def solve_ranks(task: Task, ranks: Sequence[int]) -> Solver[list[Parameters]]:
    """Fit several rising ranks on one summary, well enough to compare them on held-out data."""
    top = max(ranks)
    reader = Reader(task, top)
    fits = yield from rough_ranks(reader, ranks)
    penalties: dict[int, Penalty | None] = {}

    def climb(rank: int) -> Candidates:
        return _climb(replace(reader.summary, penalty=penalties.get(rank)), task, fits[rank])

    for rank in fits if task.settings.rules else ():
        found, penalties[rank] = constrain(reader.summary, Found(fits[rank], 1, 1, True), task)
        fits[rank] = found.best
        fits[rank] = climb(rank)
    for _ in range(QUICK_READS if fits and not reader.is_exact else 0):
        # As many ranks as the memory allows are made exact, the highest first.
        loadings = np.vstack([fits[rank].loadings[0] for rank in reversed(fits)])
        loadings = loadings[: max(top, reader.max_rows - SPARE)]
        directions = reader.directions(fits[top].loadings[0])
        yield from reader.revisit(loadings, directions, fits[top].noise_variance[0], keep=False)
        fits = {rank: climb(rank) for rank in fits}
    return parameters_by_rank(reader.survey, Compressed.whole(reader.summary), fits, ranks)


def rough_ranks(reader: Reader, ranks: Sequence[int]) -> Solver[dict[int, Candidates]]:
    """Read roughly, and search that summary at each rank."""
    yield from reader.begin()
    if reader.rank:
        yield from reader.sharpen(reader.leading(reader.rank + SPARE))
        yield from reader.widen()
    return climb_ranks(reader.summary, reader.task, ranks)


def climb_ranks(summary: Summary, task: Task, ranks: Sequence[int]) -> dict[int, Candidates]:
    """A light search at each rank above 0, helped by the fit of the rank before."""
    fits: dict[int, Candidates] = {}
    for rank in filter(None, ranks):
        search = _search(summary, task, rank, Stream.QUICK_SEARCH)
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
