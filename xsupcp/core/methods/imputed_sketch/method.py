"""The solver for samples that each need an E-step of their own.

That is so where they miss different cells, their noise is uneven, or their scores are non-negative.
Each read completes the data in expectation and finds the scores, and a climb on the sketch of that
follows. The reads are the cost, so they are extrapolated; a read that finds a lower likelihood is
dropped for the plain EM step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from xsupcp.core.algebra.constraints import Penalty
from xsupcp.core.algebra.likelihood import log_density, tolerance
from xsupcp.core.algebra.sketch import Sketch
from xsupcp.core.algebra.tensor import (
    khatri_rao,
    leading_rows,
    random_starts,
    split,
)
from xsupcp.core.fitting import large
from xsupcp.core.fitting.auto_ridge import ridge_cost, watch
from xsupcp.core.fitting.finish import blanked
from xsupcp.core.memory import SPARE
from xsupcp.core.methods.imputed_sketch.anderson import extrapolate
from xsupcp.core.methods.imputed_sketch.points import (
    after_climb,
    candidate_at,
    cautious,
    directions_beside,
    fit_at,
    part_way,
    point_on,
)
from xsupcp.core.methods.imputed_sketch.variances import Frame, Step, Variances
from xsupcp.core.methods.row_sketch import PASS_TOLERANCE, search
from xsupcp.core.problem import Journal, Problem, Stream
from xsupcp.core.reads.e_step import Expected, Point, expect
from xsupcp.core.reads.first import FirstRead, first_read
from xsupcp.core.reads.moments import MissingPattern
from xsupcp.core.reads.protocol import Solver, together, whitening_by
from xsupcp.core.reads.sketching import Sketcher, opening_probe
from xsupcp.core.results import Array, Arrays, Fit, Parameters, ending_at
from xsupcp.core.search.ascent import Candidates, ascend, iteration_at
from xsupcp.core.search.constrained_start import constrain, penalty_for
from xsupcp.core.search.faint import strong_components, suggest, try_seeds
from xsupcp.core.search.multistart import (
    CLEAR,
    QUICK_ITERATIONS,
    ROUND_ITERATIONS,
    Found,
    Search,
    is_same,
)

# Ranks differ by far more than a quick fit leaves after these reads, or at this many tolerances.
QUICK_READS, QUICK_TOLERANCE = 8, 1000
# Strengths depend on the noise variance, which has settled after this many reads of a free fit.
FREE_READS = 8
# A gain below this many tolerances leaves two or three reads, as many as seeking faint components.
NEAR = 1000
# The filling improves ever more slowly, so the reads after which to search again thin out.
SEARCH_READS = (1, 3, 9, 27, 81)
# A fit that cancels after this many reads no longer does so for its missing cells' first filling.
WATCHED_READS = 10
# Each seed adds to the rank of every sample's equations, so there are few.
MOST_SEEDS = 9
# A step of uneven noise is no bound. One that fails is cut to this share, and again if need be.
SHORTER = 0.3
# Above this mean precision the completed data is no data, and only the noise and the mean move.
OVERFULL = 1.1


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
    has_looked: bool = False  # for faint components
    strong: Array | None = None  # the next read looks for them beyond these
    seeds: Array | None = None  # or it tries these
    ridge_variance: Array | None = None  # the σ² at which the ridge has the strength asked for

    def to_arrays(self) -> Arrays:
        arrays = {name: np.array(v) for name, v in list(vars(self).items())[2:] if v is not None}
        return (
            arrays
            | self.point._asdict()
            | {f"plain_{k}": v for k, v in self.plain._asdict().items()}
        )

    @classmethod
    def from_arrays(cls, saved: Arrays) -> "State":
        point, plain = (
            Point(*(saved[lead + name] for name in Point._fields if name in saved))
            for lead in ("", "plain_")
        )
        arrays = (
            "directions",
            "strengths",
            "steps",
            "has_looked",
            "strong",
            "seeds",
            "ridge_variance",
        )
        rest = {name: saved[name] for name in arrays if name in saved}
        rest |= {n: saved[n].tolist() for n in ("n_starts", "n_agreeing", "is_clear", "history")}
        return cls(point, plain, **rest)  # type: ignore[arg-type]


class _Reached(NamedTuple):
    """The last point that was accepted, and the step from it."""

    point: Point
    end: Point  # of the step, with no change of components
    fit: Fit
    promise: float  # in tolerances
    share: float = 1.0  # of the step, as it was last tried


def solve(first: FirstRead, ranks: Sequence[int]) -> Solver[list[Fit]]:
    """Maximise the likelihood of the observed cells at each rank. The ranks share their reads."""
    problem, top = first.problem, max(ranks)
    pattern = first.pattern or MissingPattern.from_sums(problem, first.sums)
    fits = [_noise_only(problem, pattern)] if 0 in ranks else []
    if saved := problem.journal.apart("missing").recall():
        return [(yield from refine(problem, pattern, State.from_arrays(saved)))]
    if not top:
        return fits
    first = first._replace(problem=replace(problem, journal=Journal()))
    if problem.hint is None:
        # The first read filled the missing cells roughly, but well enough for leading directions.
        rows = first.sums.cells.pop("cross")[: first.probe.width]
        is_useful = len(rows) >= top + SPARE and not _is_plain_em(problem)
        probe = opening_probe(problem, top, leading_rows(rows, top + SPARE) if is_useful else None)
        reading = first_read(first.problem, probe, pattern)
        del first, rows
        first = yield from reading
    sketcher, is_random = Sketcher(first, top), first.probe.directions is None
    del first
    states = yield from start(sketcher, ranks, is_random)
    del sketcher
    return fits + (yield from together([refine(problem, pattern, state) for state in states]))


def refine_from(
    problem: Problem,
    pattern: MissingPattern,
    point: Point,
    strengths: Array | None,
    variances: Variances | None = None,
) -> Solver[Fit]:
    """The maximum that is nearest to a point, with no search for others."""
    state = State(point, point, np.empty((0, problem.n_cells)), 1, 1, is_clear=True)
    state.strengths = state.strengths if strengths is None else strengths
    return refine(problem, pattern, state, variances)


def _is_plain_em(problem: Problem) -> bool:
    return problem.method == "em" and problem.is_own_search


def start(sketcher: Sketcher, ranks: Sequence[int], is_random: bool) -> Solver[list[State]]:
    """Fits of the data with each missing cell at its mean."""
    problem = sketcher.problem
    if _is_plain_em(problem):
        starts = [random_starts(problem.shape, r, 1, problem.rng(Stream.EM_STARTS)) for r in ranks]
        found = [Found(Candidates.at(each), 1, 1, True) for each in starts if each.size]
    else:
        found = yield from search(sketcher, ranks, is_random)
    return [_start_at(problem, sketcher.sketch, sketcher.moments.mean, each) for each in found]


def _start_at(problem: Problem, sketch: Sketch, mean: Array, found: Found) -> State:
    point = point_on(problem, sketch, found.best, mean)
    is_clear = found.separation > CLEAR
    directions = directions_beside(problem, sketch, point, is_clear)
    return State(point, point, directions, found.n_starts, found.n_agreeing, is_clear)


def refine(
    asked: Problem, pattern: MissingPattern, state: State, variances: Variances | None = None
) -> Solver[Fit]:
    """Read and maximise until the likelihood has stopped rising."""
    journal, is_em, last = asked.journal.apart("missing"), asked.method == "em", None
    most = min(asked.max_iter, QUICK_READS) if asked.quick else asked.max_iter
    tol = asked.tol * (QUICK_TOLERANCE if asked.quick else 1 if is_em else PASS_TOLERANCE)
    while True:
        journal.note(state.to_arrays())
        point, is_free = state.point, not state.strengths.size
        frame = Frame() if variances is None else variances.frame(point.noise)
        problem, at = _in_frame(asked, frame, state), frame.whitened(point)
        here, seeds = yield from _read(problem, pattern, state, at, frame)
        penalty = None if is_free else penalty_for(problem, pattern.mask, state.strengths)
        cost = 0.0 if penalty is None else float(penalty.cost(at.loadings))
        value = here.log_likelihood - cost - frame.cost(here)
        # The step is short by the share of the data that is missing, and so is its gain.
        least = tolerance(here.sketch.totals, here.noise_variance, tol) * pattern.share_observed
        if state.history and value < state.history[-1]:
            if not all(map(np.array_equal, point[:2], state.plain[:2])):
                state.point, state.steps = state.plain, state.steps[:0]
                continue
            if last is not None and (variances is not None or value < state.history[-1] - least):
                last = last._replace(share=last.share * SHORTER)
                if last.share * last.promise < 1:  # Nothing is left to gain that way.
                    fit = _ended(last.fit, state, last.promise < NEAR)
                    return (yield from _released(asked, pattern, fit, last.point, variances))
                state.point = state.plain = part_way(problem, last.point, last.end, last.share)
                continue
        state.history = ending_at(state.history, value)
        journal.report(value)
        step, last = _noise_step(problem, variances, point, here, is_free), None
        if step and here.mean_tau > OVERFULL and len(state.history) < most:
            state.point = state.plain = frame.kept(cautious(at, here, step))
            continue

        sketch = replace(here.sketch, penalty=penalty, samples=here.samples if penalty else None)
        begin = candidate_at(sketch, at, here)
        tail = (
            large.least_gain(problem, sketch, begin, here.noise_variance) * pattern.share_observed
        )
        near = best = _climb(problem, sketch, begin, tail)
        base = here.base - cost - (0 if step is None else step.gain)
        if not (is_em or tail or state.is_clear or problem.nonnegative_scores):
            is_near = near.log_likelihood[0] - base < NEAR * least
            best = _search_again(problem, sketch, near, state, seeds, bool(is_near))
        is_seeking = state.strong is not None or state.seeds is not None
        promise = float((best.log_likelihood[0] - base) / least)
        is_flat = promise < max(float(tail / least), 1)
        done = (is_flat and not is_seeking) or len(state.history) >= most

        if penalty is not None or not problem.constraints:
            fit = fit_at(problem, pattern, at, here, penalty, frame)
            if variances is not None:
                fit = replace(fit, collapsed=variances.collapsed(point.noise))
            if done or len(state.history) >= WATCHED_READS:
                watch(problem, sketch, begin)
            if problem.ridge and (done or promise < NEAR):
                fit = replace(fit, ridge_cost=ridge_cost(problem, sketch, begin))
            if done:
                fit = replace(_ended(fit, state, is_flat), stopped_early=is_flat and promise >= 1)
                return (yield from _released(asked, pattern, fit, point, variances))
            end = frame.kept(after_climb(problem, sketch, near, at, here, frame, step))
            last = _Reached(point, end, fit, float((near.log_likelihood[0] - base) / least))
            del fit
        elif done or len(state.history) >= _free_reads(problem, variances):
            sketch = replace(sketch, samples=here.samples)
            best, penalty = _begin_constraints(problem, sketch, best, state)

        plain = after_climb(problem, sketch, best, at, here, frame, step)
        state.directions = directions_beside(problem, here.sketch, plain, state.is_clear)
        state.point = state.plain = frame.kept(plain)
        if best is near and not is_em:
            state.point, state.steps = extrapolate(
                state.steps, point, state.plain, here, pattern, penalty, frame, step
            )
        else:
            state.steps = state.steps[:0]
        if sketch.samples is not None and state.history:
            # Such a sketch is no bound, so only the first step on it is sure to rise.
            iteration = iteration_at(sketch, begin.loadings)
            now = iteration.evaluate(problem.covariance, begin.ratio)
            first = Candidates(iteration.update(now), now.ratio, *now[:2])
            state.plain = frame.kept(after_climb(problem, sketch, first, at, here, frame, step))


def _in_frame(problem: Problem, frame: Frame, state: State) -> Problem:
    """The problem of one read, on the whitened data."""
    problem = problem.whitened(frame.noise)
    if frame.tails is None or not problem.ridge:
        return problem
    # The penalty counts as λ/σ². Here σ² could rise with every τ to escape it, so that is held.
    if state.ridge_variance is None:
        state.ridge_variance = np.array(frame.tails.variance)
    return replace(
        problem, ridge=float(problem.ridge * frame.tails.variance / state.ridge_variance)
    )


def _released(
    problem: Problem, pattern: MissingPattern, fit: Fit, point: Point, variances: Variances | None
) -> Solver[Fit]:
    """The fit at a point, with all but its loadings fitted again without any ridge."""
    if not problem.ridge or problem.quick:
        return fit
    free = replace(problem.without_ridge, max_iter=Problem.max_iter)
    found = yield from refine_from(free, pattern, point, fit.strengths, variances)
    return found.with_story_of(fit)


def _sets_variances_once(problem: Problem, variances: Variances | None) -> bool:
    """Sparseness is judged against the noise, so along its mode that must then stay as it is."""
    terms = () if variances is None or not problem.constraints else variances.base.terms
    return any(problem.constraints[term.mode].sparse for term in terms)


def _free_reads(problem: Problem, variances: Variances | None) -> float:
    """The reads before any constraint."""
    if _sets_variances_once(problem, variances):
        return np.inf
    return FREE_READS if problem.chooses_strengths or variances is not None else 1


def _noise_step(
    problem: Problem, variances: Variances | None, point: Point, here: Expected, is_free: bool
) -> Step | None:
    if variances is None or not point.noise.size:
        return None
    is_held = not is_free and _sets_variances_once(problem, variances)
    return variances.step(point.noise, {} if is_held else here.of_cells, here.of_samples)


def _ended(fit: Fit, state: State, converged: bool) -> Fit:
    cost, trace = fit.log_likelihood - state.history[-1], [-np.inf, *state.history]
    return fit.reached(trace, converged, state.n_starts, state.n_agreeing, cost)


def _read(
    problem: Problem, pattern: MissingPattern, state: State, point: Point, frame: Frame
) -> Solver[tuple[Expected, Array | None]]:
    """The E-step, and seeds of faint components if the same read is to seek them."""
    directions, rank = state.directions, len(point.ratio)
    if state.seeds is not None and problem.least_squares:
        directions = np.vstack([directions, khatri_rao(split(state.seeds, problem.shape))])
    elif state.seeds is not None:
        # As components without variance, seeds change nothing but get their missing cells' noise.
        more, loadings = (0, len(state.seeds)), np.vstack([point.loadings, state.seeds])
        point = Point(
            loadings, point.mean, np.pad(point.explained, [(0, 0), more]), np.pad(point.ratio, more)
        )
    reads: list[Solver[Any]] = [
        expect(problem, pattern, point, directions, not state.strengths.size, *frame[:2])
    ]
    if state.strong is not None:
        looking = suggest(
            problem, MOST_SEEDS, state.strong, point.mean, pattern.mask, tails=frame.tails
        )
        reads.append(whitening_by(looking, None if frame.noise is None else frame.noise.whitening))
    here, *seeds = yield from together(reads)
    here = here._replace(scores=here.scores[:, :rank], precision=here.precision[:rank, :rank])
    return here, seeds[0] if seeds else None


def _climb(problem: Problem, sketch: Sketch, starts: Candidates, tail: float = 0.0) -> Candidates:
    iterations, tol = large.effort(sketch.totals, ROUND_ITERATIONS, problem.tol, tail)
    if problem.quick:
        iterations, tol = QUICK_ITERATIONS, tol * QUICK_TOLERANCE
    iterations = 1 if problem.method == "em" else iterations
    return ascend(sketch, starts, problem.covariance, iterations, tol).best()


def _begin_constraints(
    problem: Problem, sketch: Sketch, free: Candidates, state: State
) -> tuple[Candidates, Penalty]:
    """End the free fit. The objective changes, so its history begins anew."""
    found, penalty = constrain(sketch, Found(free, state.n_starts, state.n_agreeing, True), problem)
    assert penalty is not None
    state.n_starts, state.n_agreeing = found.n_starts, found.n_agreeing
    state.history, state.strengths = [], penalty.strengths
    return _climb(problem, replace(sketch, penalty=penalty), found.best), penalty


def _search_again(
    problem: Problem,
    sketch: Sketch,
    near: Candidates,
    state: State,
    seeds: Array | None,
    is_near: bool,
) -> Candidates:
    """The best of a climb and of other starts. It also moves the search for faint components on."""
    other = None if state.seeds is None else try_seeds(sketch, problem, near, state.seeds)
    best = other or (
        near if sketch.penalty else _other_starts(problem, sketch, near, len(state.history))
    )
    state.strong, state.seeds = None, seeds
    # Until the strong components have settled, their own errors would hide a faint one.
    if other or (is_near and not state.has_looked):
        state.strong, state.has_looked = strong_components(sketch, problem, best), True
    if not is_same(problem, best.loadings, near.loadings[0])[0]:
        state.n_agreeing = 1  # The first search's starts agreed on another maximum.
    return best


def _other_starts(problem: Problem, sketch: Sketch, best: Candidates, n_reads: int) -> Candidates:
    """Filling with means hides faint components, so search again as the filling improves."""
    is_due = n_reads == 2 if problem.quick else n_reads in SEARCH_READS
    if not (is_due and problem.is_own_search):
        return best
    rank, rng = best.ratio.shape[-1], problem.rng(Stream.SEARCH_AGAIN, n_reads)
    again = Search(sketch, problem, rank, rng)
    others = [again.beyond(Found(best, 1, 1, False), None).best]
    if not problem.quick:
        others.append(again.first().best)
    other = _climb(problem, sketch, Candidates.of(others))
    return other if other.log_likelihood > best.log_likelihood + 1 else best


def _noise_only(problem: Problem, pattern: MissingPattern) -> Fit:
    center = problem.center
    squares = pattern.squares + (0 if center else float(pattern.counts @ pattern.mean**2))
    variance, q = squares / pattern.n_observed, problem.design.shape[1]
    value = float(log_density(pattern.n_observed, squares, np.zeros(()), variance))
    loadings = tuple(np.empty((size, 0)) for size in problem.shape)
    parameters = Parameters(
        loadings,
        np.empty((q, 0)),
        np.empty((0, 0)),
        variance,
        pattern.mean * center,
        problem.regression.mean,
    )
    scores = np.empty((problem.n_samples, 0))
    return Fit(blanked(parameters, pattern.mask, problem), scores, value, True, np.array([value]))
