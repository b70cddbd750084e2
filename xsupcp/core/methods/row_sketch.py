"""The default method, for samples that all have the same cells.

A read compresses the samples into a few rows, the sketch. The likelihood on the sketch is exact at
the loadings that were read, and a lower bound elsewhere. So each step climbs on it in memory.
Small data is its own sketch, which is then exact everywhere. Begin reading at `solve`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xsupcp.core.algebra.likelihood import tolerance
from xsupcp.core.algebra.sketch import Compressed, Sketch
from xsupcp.core.fitting import large
from xsupcp.core.fitting.auto_ridge import ridge_cost, watch
from xsupcp.core.fitting.finish import finish, noise_only, rough_fit
from xsupcp.core.fitting.loop import (
    READ_TOLERANCE,
    End,
    Here,
    Proposal,
    Stop,
    maximize,
    saved_state,
)
from xsupcp.core.fitting.state import State, point_at
from xsupcp.core.memory import SPARE
from xsupcp.core.problem import Problem
from xsupcp.core.reads.first import FirstRead
from xsupcp.core.reads.products import Probe
from xsupcp.core.reads.protocol import Solver, together
from xsupcp.core.reads.sketching import Sketcher, is_small, opening_probe
from xsupcp.core.results import Array, Fit
from xsupcp.core.search.ascent import Candidates, ascend
from xsupcp.core.search.constrained_start import constrain, penalty_for
from xsupcp.core.search.faint import strong_components, suggest, try_seeds
from xsupcp.core.search.multistart import CLEAR, Found, ascend_loosely, first_searches, settle

ENTRY = "summary"  # its name in a checkpoint, which saved files fix
# The first sketch is rough, so a climb on it takes at most this many iterations.
FIRST_ITERATIONS = 50
# That climb also stops at this many times the tolerance, since the next read moves its maximum.
FIRST_TOLERANCE = 1000
# This many seeds of faint components make a read a few times as wide as usual.
MOST_SEEDS = 64
# Quick fits get two reads: the second mends what the first showed to lie outside the sketch.
QUICK_READS = 2


class RowSketch:
    """Each evaluation is a read that replaces the sketch. `Here.found` is any seeds it found."""

    def __init__(self, sketcher: Sketcher, is_read: bool) -> None:
        self.sketcher, self.problem = sketcher, sketcher.problem
        self.journal = self.problem.journal.entry(ENTRY)
        self._is_read = is_read  # whether the first read was already at the start's loadings

    def evaluate(self, state: State) -> Solver[Here]:
        seeds = yield from self.read([state])
        sketch = _penalised(self.sketcher, state)
        # No iterations: this only evaluates.
        exact = ascend(sketch, state.candidate, self.problem.covariance, 0, 0.0)
        state = replace(state, noise_variance=exact.noise_variance[0])
        return Here(state, exact.log_likelihood[0], seeds)

    def propose(self, here: Here) -> Proposal:
        sketcher, state = self.sketcher, here.state
        negligible = _negligible_gain(sketcher, state.candidate)
        trial, reached = _climb_on_sketch(sketcher, state, state.seeds, negligible)
        # While a search for faint components is under way, the fit has to go on.
        gain = reached - here.objective if state.strong is None else np.inf
        tol = READ_TOLERANCE * self.problem.tol
        least = float(tolerance(sketcher.moments.totals, trial.noise_variance, tol))
        # A generator, so that the directions are worked out only if the loop goes on.
        trials = (self.with_directions(state, each, here.found) for each in [trial])
        return Proposal(gain, least, trials, least, gain < negligible)

    def read(self, states: Sequence[State]) -> Solver[Array | None]:
        """Replace the sketch. Returns seeds of faint components, if the same read seeks them."""
        sketcher, problem, top = self.sketcher, self.problem, states[-1]
        moments, reads = sketcher.moments, list[Solver[Any]]()
        if not self._is_read:
            reads.append(sketcher.read(_probe(problem, states), top.noise_variance))
        self._is_read = False
        if top.strong is not None:
            single = moments.allows_single(top.noise_variance, top.strong)
            room = problem.max_rows(sketcher.rank) - sketcher.rank - 2 * SPARE
            room = int(np.clip(room, 1, MOST_SEEDS))
            reads.append(suggest(problem, room, top.strong, moments.mean, moments.mask, single))
        results = yield from together(reads)
        return None if top.strong is None else results[-1]

    def with_directions(self, before: State, after: State, seeds: Array | None) -> State:
        """`after`, with the seeds and the extra directions that its read is to take in.

        Clear components need no directions, unless the climb turns out slow.
        """
        loadings, directions = after.point.loadings, None
        if before.n_steps > 1:
            directions = self.sketcher.leftover(loadings, before.point.loadings)
        elif not after.is_clear:
            directions = self.sketcher.leftover(loadings)
        return replace(after, directions=directions, seeds=seeds)


def first_probe(problem: Problem, ranks: Sequence[int]) -> Probe:
    """Where the loadings are known, the first read is already the first step of the loop."""
    if not is_small(problem, max(ranks)):
        if known := _known_start(problem):
            return _probe(problem, [known])
        if problem.hint is not None:
            return Probe(problem.shape, problem.hint.loadings, problem.hint.directions)
    saved = problem.journal.entry(ENTRY).recall() or {}
    return opening_probe(problem, max(ranks), saved.get("directions"))


def solve(first: FirstRead, ranks: Sequence[int]) -> Solver[list[Fit]]:
    """Maximise the likelihood at each rank. The ranks share one sketch."""
    problem, sketcher = first.problem, Sketcher(first, max(ranks))
    method = RowSketch(sketcher, is_read=first.probe.keep > 0)  # Only a known start keeps products.
    is_random = first.probe.directions is None
    del first  # Its probe is as large as a sketch.
    fits = [noise_only(sketcher.moments)] if 0 in ranks else []
    if not max(ranks):
        return fits
    if known := _known_start(problem):
        states = [known]
    else:
        found = yield from search(sketcher, ranks, is_random)
        states = [_start(sketcher, each) for each in found]
    if not problem.effort.finishes:
        return fits + (yield from _quick_fits(method, states))

    end = yield from maximize(method, states.pop(), problem.max_iter)
    if end.stop is Stop.STUCK and sketcher.trusts_single:
        sketcher.trusts_single = False  # Rounding has misled the climb, so go on in float64.
        end = yield from maximize(method, end.here.state, problem.max_iter)
    if end.stop is Stop.STUCK:  # The products at hand are those of the trial that fell.
        yield from method.read([end.here.state])
    return [_fit(sketcher, end)]


def search(sketcher: Sketcher, ranks: Sequence[int], is_random: bool) -> Solver[list[Found]]:
    """The best maximum at each rank above 0, without constraints, from a first rough sketch.

    `is_random` says that the sketch came from a random probe, and so needs another read first.
    `imputed_sketch` starts here too, with its missing cells at their means.
    """
    problem = sketcher.problem
    if is_random and not sketcher.is_exact:
        directions = sketcher.leading(sketcher.rank + SPARE)
        problem.journal.entry(ENTRY).note({"directions": directions})
        yield from sketcher.power_iteration(directions)
    if len(ranks) == 1 and (found := large.single_start(problem, sketcher.sketch, ranks[0])):
        return [found]
    looks = first_searches(sketcher.sketch, problem, ranks)
    if problem.nonnegative_scores:  # Their own search follows, and needs only a rough start.
        return looks
    if not all(look.settled for look in looks):
        yield from sketcher.oversample()
    ends = settle(sketcher.sketch, problem, looks)
    if sketcher.is_exact and not sketcher.is_filled:
        return ends
    return [each._replace(n_agreeing=each.n_agreeing - each.n_apart) for each in ends]


def _known_start(problem: Problem) -> State | None:
    """The state in a checkpoint, or the caller's loadings if they need no search."""
    if saved := saved_state(problem.journal.entry(ENTRY)):
        return saved
    needs_search = (problem.n_starts or 1) > 1 or problem.anneal or problem.constraints
    if isinstance(problem.init, str) or needs_search:
        return None
    return State(point_at(Candidates.at(problem.init[None])))


def _start(sketcher: Sketcher, found: Found) -> State:
    """Bring a free maximum within the constraints, and climb as far as the sketch deserves."""
    problem, most, tol = sketcher.problem, sketcher.problem.max_iter, sketcher.problem.tol
    if not sketcher.is_exact and problem.hint is None:
        most, tol = min(most, FIRST_ITERATIONS), FIRST_TOLERANCE * tol
    negligible = _negligible_gain(sketcher, found.best)
    most, tol = large.limits(sketcher.moments.totals, most, tol, negligible)
    if problem.chooses_strengths:
        found = found._replace(best=ascend_loosely(sketcher.sketch, problem, found.best))
    found, penalty = constrain(sketcher.sketch, found, problem)
    sketch, best, trace = replace(sketcher.sketch, penalty=penalty), found.best, list[float]()
    if problem.effort.finishes:
        best = ascend(sketch, best, problem.covariance, most, tol, trace)
    elif penalty is not None:
        best = ascend_loosely(sketch, problem, best)
    watch(problem, sketch, best)

    is_clear = found.separation > CLEAR and problem.effort.finishes
    directions = strong = None
    if not is_clear and len(best.ratio[0]) == sketcher.rank:
        directions = sketcher.leftover(best.loadings[0])
        if not (sketcher.is_exact or negligible):
            strong = strong_components(sketch, problem, best)
    return State(
        point_at(best),
        best.noise_variance[0],
        np.array(trace[1:-1]),
        n_starts=found.n_starts,
        n_agreeing=found.n_agreeing,
        strengths=None if penalty is None else penalty.strengths,
        directions=directions,
        is_clear=is_clear,
        strong=strong,
    )


def _climb_on_sketch(
    sketcher: Sketcher, state: State, seeds: Array | None, negligible: float = 0.0
) -> tuple[State, float]:
    """The end of a climb on the sketch, and its objective there. It also tries any `seeds`."""
    problem, sketch, trace = sketcher.problem, _penalised(sketcher, state), list[float]()
    if problem.effort.finishes:
        left = max(problem.max_iter - len(state.history), 2)
        left, tol = large.limits(sketch.totals, left, problem.tol, negligible)
        best = ascend(sketch, state.candidate, problem.covariance, left, tol, trace)
    else:
        best = ascend_loosely(sketch, problem, state.candidate)
    watch(problem, sketch, best)
    state = replace(state, history=np.append(state.history, trace[1:-1]), strong=None)
    if seeds is not None and (other := try_seeds(sketch, problem, best, seeds)):
        # No start of the search found this maximum, and more components may hide behind it.
        strong = strong_components(sketch, problem, other) if problem.effort.searches else None
        state, best = replace(state, n_agreeing=1, strong=strong), other
    state = replace(state, point=point_at(best), noise_variance=best.noise_variance[0])
    return state, float(best.log_likelihood[0])


def _quick_fits(method: RowSketch, states: list[State]) -> Solver[list[Fit]]:
    """Rough fits of several ranks, from a fixed number of reads and with no exact objective."""
    sketcher = method.sketcher
    for _ in range(0 if sketcher.is_exact else QUICK_READS):
        seeds, top = (yield from method.read(states)), states[-1]
        states = [_climb_on_sketch(sketcher, state, top.seeds)[0] for state in states]
        states[-1] = method.with_directions(top, states[-1], seeds)
    space = Compressed.whole(sketcher.sketch)
    return [rough_fit(sketcher.moments, space, state.candidate) for state in states]


def _probe(problem: Problem, states: Sequence[State]) -> Probe:
    """The loadings of as many ranks as the memory allows, the highest first."""
    loadings = np.vstack([state.point.loadings for state in reversed(states)])
    top = len(states[-1].point.loadings)
    loadings = loadings[: max(top, problem.max_rows(top) - SPARE)]
    if states[-1].seeds is not None:
        loadings = np.vstack([loadings, states[-1].seeds])
    keep = top if problem.effort.finishes else 0  # The scores are made of these products.
    return Probe(problem.shape, loadings, states[-1].directions, keep)


def _penalised(sketcher: Sketcher, state: State) -> Sketch:
    penalty = penalty_for(sketcher.problem, sketcher.moments.mask, state.strengths)
    return replace(sketcher.sketch, penalty=penalty)


def _negligible_gain(sketcher: Sketcher, best: Candidates) -> float:
    """The gain of a step below which the fit stops early, or zero."""
    is_evaluated = best.noise_variance[0] > 0
    if not (is_evaluated and sketcher.problem.effort.finishes):
        return 0.0
    return large.least_gain(sketcher.problem, sketcher.sketch, best, best.noise_variance[0])


def _fit(sketcher: Sketcher, end: End) -> Fit:
    """The fit at the loadings that were read last, so that its likelihood is exact."""
    problem, state = sketcher.problem, end.here.state
    sketch = _penalised(sketcher, state)
    fit = finish(sketcher.moments.without_ridge, state.candidate, sketcher.products)
    fit = replace(fit, strengths=state.strengths)
    if problem.ridge:
        return end.with_convergence(
            replace(fit, ridge_cost=ridge_cost(problem, sketch, state.candidate))
        )
    cost = 0.0 if sketch.penalty is None else float(sketch.penalty.cost(state.point.loadings))
    return end.with_convergence(fit, fit.log_likelihood - cost)
