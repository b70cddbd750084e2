"""The fast solver: read the data into a summary, maximise on the summary, and repeat."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .ascent import Candidates, ascend, assess
from .finish import finish, noise_only, parameters_at
from .likelihood import tolerance
from .passes import Solver
from .reader import Reader
from .results import Fit, Parameters
from .search import CLEAR, LOOSENESS, ROUND_ITERATIONS, Found, Search
from .task import Task

# Reads that refine the fits of rank selection.
QUICK_READS = 2
FIRST_CLIMB = 50
# A pass holds many iterations, so it is allowed this many times the gain of one.
PASS_TOLERANCE = 10


def solve(task: Task, rank: int) -> Solver[Fit]:
    """Maximise the likelihood at one rank."""
    settings = task.settings
    reader = yield from Reader.begin(task, rank)
    if rank == 0:
        return noise_only(reader.survey)
    found = yield from _search(reader, rank)
    history: list[float] = []
    # A rough summary is not worth a long climb.
    most = settings.max_iter if reader.is_exact else min(settings.max_iter, FIRST_CLIMB)
    best = ascend(reader.summary, found.best, task.covariance, most, settings.tol, history)
    before = None

    for n_reads in range(settings.max_iter + 1):
        loadings, noise = best.loadings[0], float(best.noise_variance[0])
        directions = None
        if found.clearance < CLEAR or n_reads > 1:
            # The last step joins the probe only once convergence proves slow.
            directions = reader.directions(loadings, before if n_reads > 1 else None)
        products = yield from reader.revisit(loadings, directions, noise)

        trace: list[float] = []
        left = settings.max_iter + 1 - len(history)
        better = ascend(reader.summary, best, task.covariance, max(left, 2), settings.tol, trace)
        task.journal.report(trace[0])
        least = tolerance(reader.survey.totals, noise, PASS_TOLERANCE * settings.tol)
        converged = trace[-1] - trace[0] < least
        if converged or left < 2:
            break  # The loadings that were read are the fit, so its likelihood is exact.
        history[-1:] = trace
        best, before = better, loadings

    fit = finish(reader.survey, best, products)
    return replace(
        fit,
        converged=bool(converged),
        history=np.array([*history[1:-1], fit.log_likelihood]),
        n_starts=found.n_starts,
        n_agreeing=found.n_agreeing,
    )


def _search(reader: Reader, rank: int) -> Solver[Found]:
    yield from reader.sharpen(rank)
    found = _searcher(reader, rank, 1).first()
    if not found.settled:
        yield from reader.widen(rank)
        found = _searcher(reader, rank, 2).thorough(found)
    return found


def _searcher(reader: Reader, rank: int, stage: int) -> Search:
    task = reader.survey.task
    rng = task.settings.rng(stage, rank)
    return Search(reader.summary, rank, task.covariance, task.settings, rng)


def solve_ranks(task: Task, ranks: Sequence[int]) -> Solver[list[Parameters]]:
    """Fit several rising ranks on one summary, well enough to compare them on held-out data."""
    settings, top = task.settings, max(ranks)
    reader = yield from Reader.begin(task, top)
    fits: dict[int, Candidates] = {}
    if top:
        yield from reader.sharpen(top)
        yield from reader.widen(top)
    iterations = min(settings.max_iter, 2 * ROUND_ITERATIONS)

    def climb(start: Candidates) -> Candidates:
        return ascend(reader.summary, start, task.covariance, iterations, LOOSENESS * settings.tol)

    for rank in filter(None, ranks):
        search = _searcher(reader, rank, 1)
        found = search.first()
        if not found.settled:
            found = search.beyond(found, fits[max(fits)] if fits else None)
        fits[rank] = climb(found.best)

    for _ in range(QUICK_READS if fits and not reader.is_exact else 0):
        noise = float(fits[top].noise_variance[0])
        loadings = np.vstack([fit.loadings[0] for fit in fits.values()])
        yield from reader.revisit(loadings, reader.directions(fits[top].loadings[0]), noise, False)
        fits = {rank: climb(fit) for rank, fit in fits.items()}

    return [
        parameters_at(
            reader.survey, fits[rank], assess(reader.summary, fits[rank], task.covariance)
        )
        if rank
        else noise_only(reader.survey).parameters
        for rank in ranks
    ]
