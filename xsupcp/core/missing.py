"""The solver for data whose samples miss different cells.

It is EM with the missing cells as the hidden data. Each read completes the data in expectation,
and the solver for complete data maximises on the summary of that. The reads are the cost, so they
are extrapolated; a read that finds a lower likelihood is dropped for the plain step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .ascent import Candidates, ascend, assess
from .constraining import constrain, penalty_for
from .expectation import Expected, Point, expect
from .finish import blanked
from .likelihood import RATIO_FLOOR, log_density, tolerance
from .memory import SPARE
from .passes import Arrays, Solver, together
from .penalties import Penalty
from .reader import Reader, leftover_directions
from .results import Array, Fit, Parameters
from .search import CLEAR, ROUND_ITERATIONS, Found, Search
from .solver import PASS_TOLERANCE, rough_ranks, rough_search
from .starts import random_starts
from .summary import Summary
from .survey import Gaps
from .task import Journal, Task
from .tensor import gram, leading_rows, normalise, split

# Earlier reads that an extrapolation draws on.
MEMORY = 5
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
    counts: Array  # starts, how many agreed, and whether the components stand clear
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
        rest = saved["history"].tolist(), saved["strengths"], saved["steps"]
        return cls(point, plain, saved["directions"], saved["counts"], *rest)


def solve_with_gaps(task: Task, gaps: Gaps, rank: int, rows: Array) -> Solver[Fit]:
    """Maximise the likelihood of the observed cells, given the rough `rows` of a first read."""
    if rank == 0:
        return noise_only(task, gaps)
    if saved := task.journal.apart("missing").recall():
        return (yield from refine(task, gaps, State.from_arrays(saved)))
    # The start comes from the data with each missing cell at its mean.
    reader = Reader(replace(task, journal=Journal()), rank, gaps)
    if task.settings.method == "em" and task.settings.is_own_search:
        yield from reader.begin()
        found = Found(
            Candidates.at(random_starts(task.shape, rank, 1, task.settings.rng(3))), 1, 1, True
        )
    else:
        width = rank + SPARE
        directions = leading_rows(rows, width) if len(rows) >= width else None
        found = yield from rough_search(reader, directions)
    return (
        yield from refine(task, gaps, start_at(task, reader.summary, reader.survey.mean, found))
    )


def solve_ranks_with_gaps(task: Task, gaps: Gaps, ranks: Sequence[int]) -> Solver[list[Fit]]:
    """Fit several rising ranks from one rough summary, sharing their reads."""
    reader = Reader(task, max(ranks), gaps)
    starts = yield from rough_ranks(reader, ranks)
    mean = reader.survey.mean
    states = [start_at(task, reader.summary, mean, Found(s, 1, 1, True)) for s in starts.values()]
    fits = yield from together([refine(task, gaps, state) for state in states])
    return [noise_only(task, gaps)] * (0 in ranks) + fits


def start_at(task: Task, summary: Summary, mean: Array, found: Found) -> State:
    """The state that begins at a fit of the mean-filled data."""
    point = _point(task, summary, found.best, mean)
    counts = np.array([found.n_starts, found.n_agreeing, found.clearance > CLEAR])
    return State(point, point, _directions(task, summary, point, counts), counts)


def refine(task: Task, gaps: Gaps, state: State) -> Solver[Fit]:
    """Read and maximise until the likelihood has stopped rising."""
    settings, journal = task.settings, task.journal.apart("missing")
    most = min(settings.max_iter, QUICK_READS) if settings.quick else settings.max_iter
    tol = settings.tol * (QUICK_TOLERANCE if settings.quick else PASS_TOLERANCE)
    is_em = settings.method == "em"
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
        start = Candidates.at(point.loadings[None], point.ratio[None])
        best = ascend(
            summary, start, task.covariance, 1 if is_em else ROUND_ITERATIONS, settings.tol
        )
        other = None if is_em or penalty else _better_maximum(task, summary, best, state)
        best = other or best
        # The step is short by the share of the data that is missing, and so is its gain.
        gain = (best.log_likelihood[0] + cost - here.base) / gaps.share_observed
        converged = gain < tolerance(
            summary.totals, here.noise_variance, settings.tol if is_em else tol
        )

        if settings.rules and penalty is None:
            if (
                converged
                or len(state.history) >= min(FREE_READS, most)
                or not settings.chooses_strengths
            ):
                found, penalty = constrain(
                    summary, Found(best, state.counts[0], state.counts[1], True), task
                )
                assert penalty is not None
                best = other = ascend(
                    replace(summary, penalty=penalty), found.best, task.covariance, 20, settings.tol
                )
                state.counts[:2], state.history, state.strengths = found[1:3], [], penalty.strengths
        elif converged or len(state.history) >= most:
            fit = _fit(task, gaps, point, here, penalty)
            return fit.reached(
                [-np.inf, *state.history], converged, state.counts[0], state.counts[1], cost
            )

        state.point = state.plain = _point(task, summary, best, here.mean)
        state.directions = _directions(task, summary, state.plain, state.counts)
        if other or is_em:
            state.steps = state.steps[:0]
        else:
            _extrapolate(state, point, here, gaps, task, penalty)


def _point(task: Task, summary: Summary, candidate: Candidates, mean: Array) -> Point:
    now = assess(summary, candidate, task.covariance)
    explained = now.scores[0, :, : task.regression.basis.shape[1]].T
    return Point(candidate.loadings[0], mean, explained, now.ratio[0])


def _directions(task: Task, summary: Summary, point: Point, counts: Array) -> Array:
    if counts[2] or task.settings.method == "em":
        return np.empty((0, task.n_cells))
    free = summary.rows[task.regression.basis.shape[1] :]
    return leftover_directions(summary, free, point.loadings, SPARE)


def _better_maximum(
    task: Task, summary: Summary, best: Candidates, state: State
) -> Candidates | None:
    """Filling with means hides faint components, so look again as the filling improves."""
    settings, count = task.settings, len(state.history)
    if state.counts[2] or not settings.is_own_search or count.bit_count() > 1:
        return None
    search = Search(
        summary, best.ratio.shape[-1], task.covariance, settings, settings.rng(9, count)
    )
    others = Candidates.of(
        [search.first().best, search.beyond(Found(best, 1, 1, False), None).best]
    )
    other = ascend(summary, others, task.covariance, ROUND_ITERATIONS, settings.tol).best()
    return other if other.log_likelihood > best.log_likelihood + 1 else None


def _extrapolate(
    state: State, point: Point, here: Expected, gaps: Gaps, task: Task, penalty: Penalty | None
) -> None:
    """Anderson's mixing of the last steps, each lengthened by what its parameters miss."""
    plain, n = state.plain, task.n_samples
    sizes = np.sqrt(np.diag(gram(here.scores.T)))[:, None]
    stretches = (
        gaps.stretch_by_index(task.shape),
        n / np.maximum(gaps.counts, 1),
        1 / gaps.share_observed,
    )
    # How much a unit of each parameter moves the fitted values.
    scales = (
        np.broadcast_to(sizes, plain.loadings.shape),
        np.full(task.n_cells, np.sqrt(n)),
        np.ones_like(plain.explained),
    )

    def flat(parts: list[Array] | tuple[Array, ...]) -> Array:
        return np.concatenate([part.ravel() for part in parts])

    step = flat(
        [(new - old) * by for new, old, by in zip(plain[:3], point[:3], stretches, strict=True)]
    )
    latest = np.array([[flat(point[:3]) + step, step]])
    state.steps = np.concatenate([state.steps[-MEMORY:], latest]) if state.steps.size else latest
    ends, steps = np.diff(state.steps, axis=0).swapaxes(0, 1)
    mix = np.linalg.lstsq((steps * flat(scales)).T, step * flat(scales), rcond=1e-8)[0]
    leap = np.split(latest[0, 0] - mix @ ends, np.cumsum([part.size for part in plain[:2]]))

    loadings = leap[0].reshape(plain.loadings.shape)
    loadings = loadings if penalty is None else penalty.restrain(loadings, plain.loadings)
    if all(factor.any(axis=1).all() for factor in split(loadings, task.shape)):
        explained = leap[2].reshape(plain.explained.shape)
        state.point = Point(normalise(loadings, task.shape), leap[1], explained, plain.ratio)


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
        n_observed_samples=int(np.count_nonzero(here.weights > 0)),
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
