"""The solver for data whose samples miss different cells.

It is EM with the missing cells as the hidden data. Each read completes the data in expectation,
and the solver for complete data maximises on the summary of that. The reads are the cost, so they
are extrapolated; a read that finds a lower likelihood is dropped for the plain step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xsupcp.core.ascent import Candidates, ascend, assess
from xsupcp.core.constraining import constrain, penalty_for
from xsupcp.core.expectation import Expected, Point, expect
from xsupcp.core.finish import blanked
from xsupcp.core.gaps import Gaps
from xsupcp.core.likelihood import RATIO_FLOOR, log_density, tolerance
from xsupcp.core.memory import SPARE
from xsupcp.core.mixing import extrapolate
from xsupcp.core.passes import Arrays, Solver, together
from xsupcp.core.penalties import Penalty
from xsupcp.core.reads.sketching import Reader, leftover_directions
from xsupcp.core.results import Array, Fit, Parameters
from xsupcp.core.search import CLEAR, QUICK_ITERATIONS, ROUND_ITERATIONS, Found, Search
from xsupcp.core.solvers.complete import PASS_TOLERANCE, rough_ranks, rough_search
from xsupcp.core.starts import random_starts
from xsupcp.core.summary import Summary
from xsupcp.core.task import Journal, Stream, Task
from xsupcp.core.tensor import leading_rows, split

# Rank selection stops a fit after this many reads, or at this many times the tolerance.
QUICK_READS, QUICK_TOLERANCE = 8, 1000
# Strengths are chosen on a free fit that has come this near.
FREE_READS = 8


@dataclass
class State:
    """All that the main loop carries from one read to the next."""

    point: Point  # to be read next
    plain: Point  # the last EM step, which cannot be lower than the last read
    directions: Array
    n_starts: int
    n_agreeing: int
    is_clear: bool  # whether the components stand far above the rest of the data
    history: list[float] = field(default_factory=list)
    strengths: Array = field(default_factory=lambda: np.empty(0))  # empty while the fit is free
    steps: Array = field(default_factory=lambda: np.empty((0, 2, 0)))  # ends and lengths

    def to_arrays(self) -> Arrays:
        arrays = {name: np.array(value) for name, value in list(vars(self).items())[2:]}
        return (
            arrays
            | self.point._asdict()
            | {f"plain_{k}": v for k, v in self.plain._asdict().items()}
        )

    @classmethod
    def from_arrays(cls, saved: Arrays) -> "State":
        point, plain = (
            Point(*(saved[lead + name] for name in Point._fields)) for lead in ("", "plain_")
        )
        rest = {name: saved[name] for name in ("directions", "strengths", "steps")}
        rest |= {n: saved[n].tolist() for n in ("n_starts", "n_agreeing", "is_clear", "history")}
        return cls(point, plain, **rest)  # type: ignore[arg-type]


def solve_with_gaps(task: Task, gaps: Gaps, rank: int, rows: Array) -> Solver[Fit]:
    """Maximise the likelihood of the observed cells, given the rough `rows` of a first read."""
    if rank == 0:
        return noise_only(task, gaps)
    if saved := task.journal.apart("missing").recall():
        return (yield from _refine(task, gaps, State.from_arrays(saved)))
    # The start comes from the data with each missing cell at its mean.
    reader = Reader(replace(task, journal=Journal()), rank, gaps)
    if task.settings.method == "em" and task.settings.is_own_search:
        yield from reader.begin()
        start = random_starts(task.shape, rank, 1, task.settings.rng(Stream.EM_STARTS))
        found = Found(Candidates.at(start), 1, 1, True)
    else:
        width = rank + SPARE
        directions = leading_rows(rows, width) if len(rows) >= width else None
        found = yield from rough_search(reader, directions)
    state = _start_at(task, reader.summary, reader.survey.mean, found)
    return (yield from _refine(task, gaps, state))


def solve_ranks_with_gaps(task: Task, gaps: Gaps, ranks: Sequence[int]) -> Solver[list[Parameters]]:
    """Fit several rising ranks from one rough summary, sharing their reads."""
    reader = Reader(task, max(ranks), gaps)
    starts = yield from rough_ranks(reader, ranks)
    mean = reader.survey.mean
    states = [_start_at(task, reader.summary, mean, Found(s, 1, 1, True)) for s in starts.values()]
    fits = yield from together([_refine(task, gaps, state) for state in states])
    return [fit.parameters for fit in [noise_only(task, gaps)] * (0 in ranks) + fits]


def _start_at(task: Task, summary: Summary, mean: Array, found: Found) -> State:
    """The state that begins at a fit of the mean-filled data."""
    point = _point(task, summary, found.best, mean)
    is_clear = found.clearance > CLEAR
    directions = _directions(task, summary, point, is_clear)
    return State(point, point, directions, found.n_starts, found.n_agreeing, is_clear)


def _refine(task: Task, gaps: Gaps, state: State) -> Solver[Fit]:
    """Read and maximise until the likelihood has stopped rising."""
    settings, journal = task.settings, task.journal.apart("missing")
    most = min(settings.max_iter, QUICK_READS) if settings.quick else settings.max_iter
    is_em = settings.method == "em"
    tol = settings.tol * (QUICK_TOLERANCE if settings.quick else 1 if is_em else PASS_TOLERANCE)
    penalty = penalty_for(task, gaps.mask, state.strengths) if state.strengths.size else None
    while True:
        journal.note(state.to_arrays())
        point, here = state.point, (yield from expect(task, gaps, state.point, state.directions))
        cost = 0.0 if penalty is None else float(penalty.cost(point.loadings))
        if state.steps.size and here.log_likelihood - cost < state.history[-1]:
            state.point, state.steps = state.plain, state.steps[:0]
            continue
        state.history.append(here.log_likelihood - cost)
        journal.report(state.history[-1])

        summary = replace(here.summary, penalty=penalty)
        near = best = _climb(task, summary, Candidates.at(point.loadings[None], point.ratio[None]))
        if not (is_em or penalty or state.is_clear):
            best = _look_again(task, summary, best, len(state.history))
        # The step is short by the share of the data that is missing, and so is its gain.
        gain = (best.log_likelihood[0] + cost - here.base) / gaps.share_observed
        converged = gain < tolerance(summary.totals, here.noise_variance, tol)
        done = converged or len(state.history) >= most

        if penalty is not None or not settings.rules:
            if done:
                fit, trace = _fit(task, gaps, point, here, penalty), [-np.inf, *state.history]
                return fit.reached(trace, converged, state.n_starts, state.n_agreeing, cost)
        elif done or len(state.history) >= (FREE_READS if settings.chooses_strengths else 1):
            best, penalty = _begin_constraints(task, summary, best, state)

        state.point = state.plain = _point(task, summary, best, here.mean)
        state.directions = _directions(task, summary, state.plain, state.is_clear)
        if best is near and not is_em:
            steps, plain = state.steps, state.plain
            state.point, state.steps = extrapolate(steps, point, plain, here.scores, gaps, penalty)
        else:
            state.steps = state.steps[:0]


def _climb(task: Task, summary: Summary, starts: Candidates) -> Candidates:
    iterations, tol = ROUND_ITERATIONS, task.settings.tol
    if task.settings.quick:
        iterations, tol = QUICK_ITERATIONS, tol * QUICK_TOLERANCE
    iterations = 1 if task.settings.method == "em" else iterations
    return ascend(summary, starts, task.covariance, iterations, tol).best()


def _begin_constraints(
    task: Task, summary: Summary, free: Candidates, state: State
) -> tuple[Candidates, Penalty]:
    """End the free fit. The objective changes, so its history begins anew."""
    found, penalty = constrain(summary, Found(free, state.n_starts, state.n_agreeing, True), task)
    assert penalty is not None
    state.n_starts, state.n_agreeing = found.n_starts, found.n_agreeing
    state.history, state.strengths = [], penalty.strengths
    return _climb(task, replace(summary, penalty=penalty), found.best), penalty


def _point(task: Task, summary: Summary, candidate: Candidates, mean: Array) -> Point:
    now = assess(summary, candidate, task.covariance)
    explained = now.scores[0, :, : task.regression.basis.shape[1]].T
    return Point(candidate.loadings[0], mean, explained, now.ratio[0])


def _directions(task: Task, summary: Summary, point: Point, is_clear: bool) -> Array:
    if is_clear or task.settings.method == "em":
        return np.empty((0, task.n_cells))
    free = summary.rows[task.regression.basis.shape[1] :]
    return leftover_directions(summary, free, point.loadings, SPARE)


def _look_again(task: Task, summary: Summary, best: Candidates, n_reads: int) -> Candidates:
    """Filling with means hides faint components, so search again as the filling improves."""
    settings = task.settings
    is_due = n_reads == 2 if settings.quick else n_reads.bit_count() == 1
    if not (is_due and settings.is_own_search):
        return best
    rank, rng = best.ratio.shape[-1], settings.rng(Stream.SEARCH_AGAIN, n_reads)
    search = Search(summary, rank, task.covariance, settings, rng)
    others = [search.beyond(Found(best, 1, 1, False), None).best]
    if not settings.quick:
        others.append(search.first().best)
    other = _climb(task, summary, Candidates.of(others))
    return other if other.log_likelihood > best.log_likelihood + 1 else best


def _fit(task: Task, gaps: Gaps, point: Point, here: Expected, penalty: Penalty | None) -> Fit:
    regression = task.regression
    parameters = Parameters(
        tuple(factor.T.copy() for factor in split(point.loadings, task.shape)),
        regression.to_coefficients @ point.explained,
        here.noise_variance * np.where(np.abs(point.ratio) > 2 * RATIO_FLOOR, point.ratio, 0),
        here.noise_variance,
        point.mean,
        regression.mean,
    )
    return Fit(
        blanked(parameters, gaps.mask, task),
        here.scores,
        here.log_likelihood,
        True,
        np.empty(0),
        score_covariance=np.linalg.pinv(here.precision, hermitian=True),
        design_variance=regression.variance(here.weights, task.settings.center),
        strengths=None if penalty is None else penalty.strengths,
    )


def noise_only(task: Task, gaps: Gaps) -> Fit:
    """The fit of rank 0."""
    center = task.settings.center
    squares = gaps.squares + (0 if center else float(gaps.counts @ gaps.mean**2))
    variance, q = squares / gaps.n_observed, task.design.shape[1]
    value = float(log_density(gaps.n_observed, squares, np.zeros(()), variance))
    loadings = tuple(np.empty((size, 0)) for size in task.shape)
    parameters = Parameters(
        loadings,
        np.empty((q, 0)),
        np.empty((0, 0)),
        variance,
        gaps.mean * center,
        task.regression.mean,
    )
    scores = np.empty((task.n_samples, 0))
    return Fit(blanked(parameters, gaps.mask, task), scores, value, True, np.array([value]))
