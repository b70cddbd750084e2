"""The method for samples that each need an E-step of their own.

That is so where they miss different cells, their noise is uneven, or their scores are non-negative.
A read finds the scores, and sketches the data with each missing cell at its expected value. A step
climbs on that sketch. The reads are the cost, so the boldest trial extrapolates earlier steps.

It also takes any method="em" that `paper_em.py` cannot, with plain steps of one iteration each.
Begin reading at `solve`, or for uneven noise at `uneven.solve`. Both end in `refine`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xsupcp.core.algebra.likelihood import log_density, tolerance
from xsupcp.core.algebra.sketch import Sketch
from xsupcp.core.algebra.tensor import khatri_rao, leading_rows, random_starts, split
from xsupcp.core.fitting import large
from xsupcp.core.fitting.auto_ridge import ridge_cost, watch
from xsupcp.core.fitting.finish import without_components
from xsupcp.core.fitting.loop import (
    NEAR,
    READ_TOLERANCE,
    End,
    Here,
    Proposal,
    maximize,
    saved_state,
)
from xsupcp.core.fitting.state import NOTHING, State
from xsupcp.core.memory import SPARE
from xsupcp.core.methods.imputed_sketch.anderson import extrapolate
from xsupcp.core.methods.imputed_sketch.points import (
    after_climb,
    cautious,
    completed,
    directions_beside,
    fit_at,
    part_way,
    point_on,
)
from xsupcp.core.methods.imputed_sketch.variances import Frame, NoiseStep, Variances
from xsupcp.core.methods.row_sketch import search
from xsupcp.core.problem import Journal, Problem, Stream
from xsupcp.core.reads.e_step import Expected, Point, expect
from xsupcp.core.reads.first import FirstRead, first_read
from xsupcp.core.reads.moments import MissingPattern
from xsupcp.core.reads.protocol import Solver, on_whitened, together
from xsupcp.core.reads.sketching import Sketcher, opening_probe
from xsupcp.core.results import Array, Fit
from xsupcp.core.search.ascent import Candidates, ascend, iteration_at, start_at
from xsupcp.core.search.constrained_start import constrain, penalty_for
from xsupcp.core.search.faint import strong_components, suggest, try_seeds
from xsupcp.core.search.multistart import CLEAR, ROUND_ITERATIONS, Found

ENTRY = "missing"  # its name in a checkpoint, which saved files fix
# Strengths depend on the noise variance, which has settled after this many reads without them.
FREE_READS = 8
# Before this many reads, components may cancel only because the missing cells are poorly filled.
WATCHED_READS = 10
# Each seed adds to the rank of every sample's equations, so there are few.
MOST_SEEDS = 9
# Under uneven noise, EM's step need not rise. A step that falls is cut to this share, repeatedly.
SHORTER = 0.3
# If the samples' precisions average more than this, the sketch overweights them and bounds
# nothing. Only the noise and the mean then move.
MOST_MEAN_PRECISION = 1.1


class Evaluated(NamedTuple):
    """What an evaluation found. All of it is in the units of the whitened data."""

    problem: Problem
    frame: Frame  # the noise that whitened it
    point: Point
    expected: Expected
    sketch: Sketch  # with any penalty
    cost: float  # of that penalty
    seeds: Array | None  # of faint components, if they were sought

    @property
    def candidate(self) -> Candidates:
        return start_at(self.sketch, self.point.loadings, self.point.ratio, self.expected.scores)


class ImputedSketch:
    """The trials are Anderson's extrapolation, the end of the climb, and ever less of that."""

    def __init__(
        self, problem: Problem, pattern: MissingPattern, variances: Variances | None
    ) -> None:
        self.problem, self.pattern, self.variances = problem, pattern, variances
        self.journal = problem.journal.entry(ENTRY)
        self.max_iter: float = problem.max_iter  # of the present stage of `refine`
        # The last proposal's climb and step of the noise, from which `constrained` starts.
        self._last: tuple[Candidates, NoiseStep | None] | None = None

    def evaluate(self, state: State) -> Solver[Here]:
        frame = Frame() if self.variances is None else self.variances.frame(state.point.noise)
        problem, point = self.problem.whitened(frame.noise), frame.whitened(state.point)
        if frame.tails is not None and problem.ridge:
            # The penalty counts as λ/σ². Here σ² could rise with every τ to escape it.
            state = replace(state, ridge_variance=state.ridge_variance or frame.tails.variance)
            ridge = problem.ridge * frame.tails.variance / state.ridge_variance
            problem = replace(problem, ridge=float(ridge))
        expected, seeds = yield from _read(problem, self.pattern, state, point, frame)
        sketch, cost = expected.sketch, 0.0
        if state.strengths is not None:
            penalty = penalty_for(problem, self.pattern.mask, state.strengths)
            assert penalty is not None
            sketch = replace(sketch, penalty=penalty, samples=expected.samples)
            cost = float(penalty.cost(point.loadings))
        objective = expected.log_likelihood - cost - frame.cost(expected)
        state = replace(state, directions=None)  # They are large, and the next read has new ones.
        return Here(
            state, objective, Evaluated(problem, frame, point, expected, sketch, cost, seeds)
        )

    def propose(self, here: Here) -> Proposal:
        state, read = here.state, here.found
        problem, frame, point, expected, sketch, cost, _ = read
        # A step is short by the share of the data that is missing, and so is its gain.
        share = self.pattern.share_observed
        tol = problem.effort.looseness * problem.tol
        tol *= 1 if problem.method == "em" else READ_TOLERANCE
        least = float(tolerance(sketch.totals, expected.noise_variance, tol)) * share
        step = self._noise_step(state, expected)
        if step and expected.mean_tau > MOST_MEAN_PRECISION and state.n_steps < self.max_iter:
            directions = directions_beside(problem, sketch, point, state.is_clear)
            point = frame.kept(cautious(point, expected, step))
            trial = replace(state, point=point, directions=directions)
            return Proposal(np.inf, least, [trial], slack=np.inf)

        negligible = (
            large.least_gain(problem, sketch, read.candidate, expected.noise_variance) * share
        )
        # `nearest` is the maximum uphill from here. `best` is another only if a seed leads higher.
        nearest = best = _climb(problem, sketch, read.candidate, negligible)
        base = expected.base - cost - (0 if step is None else step.gain)
        gain = float(nearest.log_likelihood[0] - base)
        never_seeks = problem.method == "em" or problem.nonnegative_scores
        # A search that has begun must be moved on to its end, or the fit could never converge.
        is_seeking = state.strong is not None or state.seeds is not None
        if is_seeking or not (never_seeks or negligible or state.is_clear):
            state, best = _seek_faint(read, state, nearest, gain < NEAR * least)
        if state.n_steps >= WATCHED_READS and not self.is_free_stage(state):
            watch(problem, sketch, read.candidate)
        self._last = best, step

        trials = self._trials(read, state, best, best is nearest, step, gain / least)
        if best is not nearest or state.strong is not None or state.seeds is not None:
            gain = np.inf  # The search for faint components is under way.
        slack = least if self.variances is None else 0.0
        return Proposal(gain, least, trials, slack, gain < negligible, is_sure=False)

    def is_free_stage(self, state: State) -> bool:
        """Whether constraints were asked for, but are not yet in force."""
        return bool(self.problem.constraints) and state.strengths is None

    def constrained(self, end: End) -> State:
        """The start within the constraints, from the end of the free stage."""
        assert self._last is not None
        state, read, (free, step) = end.here.state, end.here.found, self._last
        sketch = replace(read.sketch, samples=read.expected.samples)
        found = Found(free, state.n_starts, state.n_agreeing, True)
        found, penalty = constrain(sketch, found, read.problem)
        assert penalty is not None
        best = _climb(read.problem, replace(sketch, penalty=penalty), found.best)
        return replace(
            _state_after(read._replace(sketch=sketch), state, best, step),
            history=NOTHING,  # The objective changes.
            n_steps=0,
            n_starts=found.n_starts,
            n_agreeing=found.n_agreeing,
            strengths=penalty.strengths,
        )

    def fit(self, end: End) -> Fit:
        """The fit at the end of a climb, with any ridge still on."""
        state, read = end.here.state, end.here.found
        problem, sketch = read.problem, read.sketch
        watch(problem, sketch, read.candidate)
        fit = fit_at(problem, self.pattern, read.point, read.expected, read.frame)
        fit = replace(end.with_convergence(fit), strengths=state.strengths)
        if self.variances is not None:
            fit = replace(fit, collapsed=self.variances.collapsed(state.point.noise))
        if problem.ridge:
            fit = replace(fit, ridge_cost=ridge_cost(problem, sketch, read.candidate))
        return fit

    @property
    def free_reads(self) -> float:
        """The reads before any constraint."""
        if self._holds_variances:
            return np.inf
        return FREE_READS if self.problem.chooses_strengths or self.variances is not None else 1

    @property
    def _holds_variances(self) -> bool:
        """Sparseness is judged against the noise, so along its mode that must stay as it was."""
        constraints = self.problem.constraints
        terms = () if self.variances is None or not constraints else self.variances.base.terms
        return any(constraints[term.mode].depends_on_noise for term in terms)

    def _noise_step(self, state: State, expected: Expected) -> NoiseStep | None:
        if self.variances is None or not state.point.noise.size:
            return None
        of_cells = (
            {} if state.strengths is not None and self._holds_variances else expected.of_cells
        )
        return self.variances.step(state.point.noise, of_cells, expected.of_samples)

    def _trials(
        self,
        read: Evaluated,
        state: State,
        best: Candidates,
        is_nearest: bool,
        step: NoiseStep | None,
        promise: float,
    ) -> Iterator[State]:
        """`best` is the end of the climb on the sketch, and `promise` its gain in tolerances."""
        problem, frame, _, expected, sketch, _, _ = read
        plain = _state_after(read, state, best, step)
        extrapolates = is_nearest and problem.method != "em"
        if extrapolates:
            bold, steps = extrapolate(
                state.steps,
                state.point,
                plain.point,
                expected,
                self.pattern,
                sketch.penalty,
                frame,
                step,
            )
            yield replace(plain, point=bold, steps=steps)
        if sketch.samples is None or not extrapolates:
            yield plain
        if sketch.samples is not None:
            # With non-negative scores the sketch bounds nothing. Only its first step must rise.
            iteration = iteration_at(sketch, read.candidate.loadings)
            now = iteration.evaluate(problem.covariance, read.candidate.ratio)
            first = Candidates(iteration.update(now), now.ratio, *now[:2])
            yield _state_after(read, state, first, step)
        share = SHORTER
        while share * promise >= 1:
            yield replace(plain, point=part_way(problem, state.point, plain.point, share))
            share *= SHORTER


def solve(first: FirstRead, ranks: Sequence[int]) -> Solver[list[Fit]]:
    """Maximise the likelihood of the observed cells at each rank. The ranks share their reads."""
    problem, top = first.problem, max(ranks)
    pattern = first.pattern or MissingPattern.from_sums(problem, first.sums)
    fits = [_noise_only(problem, pattern)] if 0 in ranks else []
    if saved := saved_state(problem.journal.entry(ENTRY)):
        saved = replace(saved, point=completed(problem, pattern, saved.point))
        return [(yield from refine(problem, pattern, saved))]
    if not top:
        return fits
    first = first._replace(problem=replace(problem, journal=Journal()))
    if problem.hint is None:
        # The first read filled the missing cells roughly, but well enough for leading directions.
        rows = first.sums.cells.pop("cross")[: first.probe.width]
        is_useful = len(rows) >= top + SPARE and not _starts_at_random(problem)
        probe = opening_probe(problem, top, leading_rows(rows, top + SPARE) if is_useful else None)
        reading = first_read(first.problem, probe, pattern)
        del first, rows
        first = yield from reading
    sketcher, is_random = Sketcher(first, top), first.probe.directions is None
    del first
    states = yield from start(sketcher, ranks, is_random)
    solvers = [refine(problem, pattern, state) for state in states]
    del sketcher, states
    return fits + (yield from together(solvers))


def start(sketcher: Sketcher, ranks: Sequence[int], is_random: bool) -> Solver[list[State]]:
    """A start at each rank above 0, from a search with each missing cell at its mean."""
    problem, states = sketcher.problem, []
    if _starts_at_random(problem):
        starts = [random_starts(problem.shape, r, 1, problem.rng(Stream.EM_STARTS)) for r in ranks]
        found = [Found(Candidates.at(each), 1, 1, True) for each in starts if each.size]
    else:
        found = yield from search(sketcher, ranks, is_random)
    for each in found:
        point = point_on(problem, sketcher.sketch, each.best, sketcher.moments.mean)
        is_clear = each.separation > CLEAR
        directions = directions_beside(problem, sketcher.sketch, point, is_clear)
        state = State(point, n_starts=each.n_starts, n_agreeing=each.n_agreeing)
        states.append(replace(state, directions=directions, is_clear=is_clear))
    return states


def refine(
    problem: Problem, pattern: MissingPattern, state: State, variances: Variances | None = None
) -> Solver[Fit]:
    """Climb without constraints, then within any, and then refit all but the loadings unridged."""
    method = ImputedSketch(problem, pattern, variances)
    max_iter = min(problem.max_iter, problem.effort.reads)
    if method.is_free_stage(state):
        method.max_iter = min(max_iter, method.free_reads)
        state = method.constrained((yield from maximize(method, state, method.max_iter)))
    method.max_iter = max_iter
    climb = maximize(method, state, max_iter)
    del state  # Its directions are as large as a sketch.
    end = yield from climb
    fit, point = method.fit(end), end.here.state.point
    if not (problem.ridge and problem.effort.finishes):
        return fit
    del end
    held = replace(problem.at_held_loadings, max_iter=Problem.max_iter)
    state = State(point, strengths=fit.strengths, is_clear=True)
    return (yield from refine(held, pattern, state, variances)).with_convergence_of(fit)


def _starts_at_random(problem: Problem) -> bool:
    """Whether to begin as the paper does, with no search."""
    return problem.method == "em" and problem.is_own_search


def _read(
    problem: Problem, pattern: MissingPattern, state: State, point: Point, frame: Frame
) -> Solver[tuple[Expected, Array | None]]:
    """The E-step, and seeds of faint components if the same read is to seek them."""
    directions = np.empty((0, problem.n_cells)) if state.directions is None else state.directions
    rank, is_free = len(point.ratio), state.strengths is None
    if state.seeds is not None and problem.least_squares:
        directions = np.vstack([directions, khatri_rao(split(state.seeds, problem.shape))])
    elif state.seeds is not None:
        # As components without variance, seeds change nothing but get their missing cells' noise.
        more, loadings = (0, len(state.seeds)), np.vstack([point.loadings, state.seeds])
        point = Point(
            loadings, point.mean, np.pad(point.explained, [(0, 0), more]), np.pad(point.ratio, more)
        )
    reads: list[Solver[Any]] = [expect(problem, pattern, point, directions, is_free, *frame[:2])]
    if state.strong is not None:
        looking = suggest(
            problem, MOST_SEEDS, state.strong, point.mean, pattern.mask, tails=frame.tails
        )
        reads.append(on_whitened(looking, None if frame.noise is None else frame.noise.whitening))
    here, *seeds = yield from together(reads)
    here = here._replace(scores=here.scores[:, :rank], precision=here.precision[:rank, :rank])
    return here, seeds[0] if seeds else None


def _climb(
    problem: Problem, sketch: Sketch, starts: Candidates, negligible: float = 0.0
) -> Candidates:
    most = 1 if problem.method == "em" else int(min(ROUND_ITERATIONS, problem.effort.iterations))
    iterations, tol = large.limits(sketch.totals, most, problem.tol, negligible)
    tol *= 1 if problem.effort.finishes else problem.effort.looseness * READ_TOLERANCE
    return ascend(sketch, starts, problem.covariance, iterations, tol).best()


def _state_after(read: Evaluated, state: State, end: Candidates, step: NoiseStep | None) -> State:
    """The state at the end of a climb on the sketch."""
    problem, frame, point, expected, sketch, _, _ = read
    new = after_climb(problem, sketch, end, point, expected, frame, step)
    directions = directions_beside(problem, expected.sketch, new, state.is_clear)
    return replace(state, point=frame.kept(new), directions=directions, steps=NOTHING)


def _seek_faint(
    read: Evaluated, state: State, nearest: Candidates, is_near: bool
) -> tuple[State, Candidates]:
    """Move the search for faint components on. Returns the best maximum so far."""
    problem, sketch = read.problem, read.sketch
    other = None if state.seeds is None else try_seeds(sketch, problem, nearest, state.seeds)
    state = replace(state, strong=None, seeds=read.seeds)
    if other:
        state = replace(state, n_agreeing=1)  # The first search's starts agreed on another.
    # Until the strong components have settled, their own errors would hide a faint one.
    if other or (is_near and not state.has_looked):
        strong = strong_components(sketch, problem, other or nearest)
        state = replace(state, strong=strong, has_looked=True)
    return state, other or nearest


def _noise_only(problem: Problem, pattern: MissingPattern) -> Fit:
    squares = pattern.squares + (0 if problem.center else float(pattern.counts @ pattern.mean**2))
    variance = squares / pattern.n_observed
    value = float(log_density(pattern.n_observed, squares, np.zeros(()), variance))
    return without_components(problem, pattern.mean * problem.center, variance, value, pattern.mask)
