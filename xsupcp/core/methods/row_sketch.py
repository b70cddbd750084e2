"""The default solver, for samples that all have the same cells: sketch, maximise, and repeat."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xsupcp.core.algebra.likelihood import tolerance
from xsupcp.core.algebra.sketch import Compressed, Sketch
from xsupcp.core.fitting import large
from xsupcp.core.fitting.auto_ridge import ridge_cost, watch
from xsupcp.core.fitting.finish import finish, noise_only, rough_fit
from xsupcp.core.memory import SPARE
from xsupcp.core.problem import Problem
from xsupcp.core.reads.first import FirstRead
from xsupcp.core.reads.products import Probe
from xsupcp.core.reads.protocol import Solver, together
from xsupcp.core.reads.sketching import Sketcher, is_small, opening_probe
from xsupcp.core.results import Array, Arrays, Fit, ending_at
from xsupcp.core.search.ascent import Candidates, ascend
from xsupcp.core.search.constrained_start import constrain, penalty_for
from xsupcp.core.search.faint import strong_components, suggest, try_seeds
from xsupcp.core.search.moves import extra_squares
from xsupcp.core.search.multistart import CLEAR, Found, climb, first_looks, settle

ENTRY = "summary"  # of this solver in a checkpoint
# A rough sketch is not worth a longer climb than this, nor less than this many tolerances.
FIRST_CLIMB, FIRST_TOLERANCE = 50, 1000
# A pass holds many iterations, so it is allowed this many times the gain of one.
PASS_TOLERANCE = 10
# Below this share, a component is all but noise, and not worth ever more reads.
LEAST_TIGHTNESS = 0.2
# Seeds of faint components in one probe, which make it a few times as wide as usual.
MOST_SEEDS = 64
# Quick fits get two reads: the second mends what the first showed to lie outside the sketch.
QUICK_READS = 2


@dataclass
class State:
    """All that one rank carries from read to read, and so all that a restart needs."""

    best: Candidates
    directions: Array | None  # the rest of the next probe
    history: list[float]
    n_starts: int = 1
    n_agreeing: int = 1
    weakest: float = 0.0  # the least that a component explains, if all stand clear of the rest
    n_reads: int = 0
    strengths: Array | None = None  # of the penalty, if there is one
    strong: Array | None = None  # the next read looks for faint components beyond these
    seeds: Array | None = None  # or it tries these

    def to_arrays(self) -> Arrays:
        fields = {name: value for name, value in vars(self).items() if name != "best"}
        kept = {name: np.asarray(value) for name, value in fields.items() if value is not None}
        return self.best._asdict() | kept

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "State":
        best = Candidates(*(arrays[name] for name in Candidates._fields))
        rest = ("history", "n_starts", "n_agreeing", "weakest", "n_reads")
        values = (arrays[name].tolist() for name in rest)
        optional = {name: arrays.get(name) for name in ("strengths", "strong", "seeds")}
        return cls(best, arrays.get("directions"), *values, **optional)  # type: ignore[arg-type]


def first_probe(problem: Problem, ranks: Sequence[int]) -> Probe:
    """Where the loadings are known, the first read is already the first step of the loop."""
    if (known := _known_start(problem)) and not is_small(problem, max(ranks)):
        return _probe(problem, known)
    saved = problem.journal.apart(ENTRY).recall() or {}
    if problem.hint is not None and not is_small(problem, max(ranks)):
        return Probe(problem.shape, problem.hint.loadings, problem.hint.directions)
    return opening_probe(problem, max(ranks), saved.get("directions"))


def solve(first: FirstRead, ranks: Sequence[int]) -> Solver[list[Fit]]:
    """Maximise the likelihood at each rank. The ranks share one sketch."""
    problem, sketcher = first.problem, Sketcher(first, max(ranks))
    is_read, is_random = first.probe.keep > 0, first.probe.directions is None
    del first  # Its probe is as large as a sketch.
    fits = [noise_only(sketcher.moments)] if 0 in ranks else []
    if not max(ranks):
        return fits
    known = _known_start(problem)
    states = known or [
        _start(sketcher, found) for found in (yield from search(sketcher, ranks, is_random))
    ]

    if sketcher.is_exact and not (known or problem.quick or _tail(sketcher, states[0].best)):
        # That climb was already the last.
        problem.journal.apart(ENTRY).note(states[0].to_arrays())
        yield from _read(sketcher, states, is_read)
        problem.journal.report(states[0].history[-1])
        return [_fit(sketcher, states[0], len(states[0].history) <= problem.max_iter)]

    accepted = None  # the state that was read last
    while not (problem.quick and (sketcher.is_exact or states[-1].n_reads == QUICK_READS)):
        # 1. Read the data, for a sketch that is exact at the present loadings.
        problem.journal.apart(ENTRY).note(states[-1].to_arrays())
        seeds = yield from _read(sketcher, states, is_read)
        before, is_read = _measured(sketcher, states[-1]), False
        if accepted is not None and _has_fallen(sketcher, accepted, before):
            # Rounding has misled the climb. Go back, and on in float64 if that is yet to be tried.
            if not sketcher.trusts_single:
                yield from _read(sketcher, [accepted], False)
                return [_fit(sketcher, accepted, True)]
            sketcher.trusts_single, states, accepted = False, [accepted], None
            continue
        # 2. Maximise the likelihood on that sketch.
        tail = _tail(sketcher, before.best)
        states = [_maximise(sketcher, s, before.seeds, tail) for s in [*states[:-1], before]]
        after, accepted = states[-1], None if problem.quick else before
        if not problem.quick and (fit := (yield from _converged(sketcher, before, after, tail))):
            return [fit]
        after.seeds, after.directions = seeds, _next_directions(sketcher, before, after)
    space = Compressed.whole(sketcher.sketch)
    return fits + [rough_fit(sketcher.moments, space, state.best) for state in states]


def search(sketcher: Sketcher, ranks: Sequence[int], is_random: bool) -> Solver[list[Found]]:
    """The best maximum at each rank above 0, without constraints, from a first rough sketch."""
    problem = sketcher.problem
    if is_random and not sketcher.is_exact:
        directions = sketcher.leading(sketcher.rank + SPARE)
        problem.journal.apart(ENTRY).note({"directions": directions})
        yield from sketcher.power_iteration(directions)
    if len(ranks) == 1 and (found := large.single_start(problem, sketcher.sketch, ranks[0])):
        return [found]
    looks = first_looks(sketcher.sketch, problem, ranks)
    if problem.nonnegative_scores:  # Their own search follows, and needs only a rough start.
        return looks
    if not all(look.settled for look in looks):
        yield from sketcher.oversample()
    ends = settle(sketcher.sketch, problem, looks)
    if sketcher.is_exact and not sketcher.is_filled:
        return ends
    return [each._replace(n_agreeing=each.n_agreeing - each.n_apart) for each in ends]


def _known_start(problem: Problem) -> list[State]:
    """The state in a checkpoint, or the caller's loadings if they need no search."""
    if "loadings" in (saved := problem.journal.apart(ENTRY).recall() or {}):
        return [State.from_arrays(saved)]
    needs_search = (problem.n_starts or 1) > 1 or problem.anneal or problem.constraints
    if isinstance(problem.init, str) or needs_search:
        return []
    return [State(Candidates.at(problem.init[None]), None, [-np.inf])]


def _start(sketcher: Sketcher, found: Found) -> State:
    """Bring a free maximum within the constraints, and climb as far as the sketch deserves."""
    problem, most, tol = sketcher.problem, sketcher.problem.max_iter, sketcher.problem.tol
    if not sketcher.is_exact and problem.hint is None:
        most, tol = min(most, FIRST_CLIMB), FIRST_TOLERANCE * tol
    tail = _tail(sketcher, found.best)
    most, tol = large.effort(sketcher.moments.totals, most, tol, tail)
    if problem.chooses_strengths:
        found = found._replace(best=climb(sketcher.sketch, problem, found.best))
    found, penalty = constrain(sketcher.sketch, found, problem)
    weakest = found.weakest if found.separation > CLEAR and not problem.quick else 0.0
    state = State(found.best, None, [], found.n_starts, found.n_agreeing, weakest)
    state.strengths = None if penalty is None else penalty.strengths
    sketch = replace(sketcher.sketch, penalty=penalty)
    if not problem.quick:
        state.best = ascend(sketch, found.best, problem.covariance, most, tol, state.history)
    elif penalty is not None:
        state.best = climb(sketch, problem, found.best)
    watch(problem, sketch, state.best)
    if not weakest and len(state.best.ratio[0]) == sketcher.rank:
        state.directions = sketcher.leftover(state.best.loadings[0])
        if not (sketcher.is_exact or tail):
            state.strong = strong_components(sketch, problem, state.best)
    return state


def _probe(problem: Problem, states: Sequence[State]) -> Probe:
    """The loadings of as many ranks as the memory allows, the highest first."""
    loadings = np.vstack([state.best.loadings[0] for state in reversed(states)])
    top = len(states[-1].best.ratio[0])
    loadings = loadings[: max(top, problem.max_rows(top) - SPARE)]
    if states[-1].seeds is not None:
        loadings = np.vstack([loadings, states[-1].seeds])
    return Probe(problem.shape, loadings, states[-1].directions, keep=0 if problem.quick else top)


def _read(sketcher: Sketcher, states: Sequence[State], is_read: bool) -> Solver[Array | None]:
    """Replace the sketch. Returns seeds of faint components, if the same read is to seek them."""
    problem, moments, top = sketcher.problem, sketcher.moments, states[-1]
    noise = top.best.noise_variance[0]
    reads: list[Solver[Any]] = [] if is_read else [sketcher.read(_probe(problem, states), noise)]
    if top.strong is not None:
        single = moments.allows_single(noise, top.strong)
        room = np.clip(problem.max_rows(sketcher.rank) - sketcher.rank - 2 * SPARE, 1, MOST_SEEDS)
        reads.append(suggest(problem, room, top.strong, moments.mean, moments.mask, single))
    results = yield from together(reads)
    return None if top.strong is None else results[-1]


def _penalised(sketcher: Sketcher, state: State) -> Sketch:
    penalty = penalty_for(sketcher.problem, sketcher.moments.mask, state.strengths)
    return replace(sketcher.sketch, penalty=penalty)


def _measured(sketcher: Sketcher, state: State) -> State:
    """The state that was just read, with the exact objective in the place of a lower bound."""
    if sketcher.problem.quick:
        return state
    sketch, covariance = _penalised(sketcher, state), sketcher.problem.covariance
    exact = ascend(sketch, state.best, covariance, 0, 0.0)
    best = state.best._replace(noise_variance=exact.noise_variance)
    return replace(state, best=best, history=ending_at(state.history[:-1], exact.log_likelihood[0]))


def _has_fallen(sketcher: Sketcher, accepted: State, state: State) -> bool:
    return state.history[-1] < accepted.history[-1] - _least_gain(sketcher, state)


def _least_gain(sketcher: Sketcher, state: State) -> float:
    """The gain of a pass that counts as none."""
    tol = PASS_TOLERANCE * sketcher.problem.tol
    return float(tolerance(sketcher.moments.totals, state.best.noise_variance[0], tol))


def _tail(sketcher: Sketcher, best: Candidates) -> float:
    """The gain of a pass below which the fit stops early, or zero."""
    noise_variance = best.noise_variance[0]
    if sketcher.problem.quick or not noise_variance:  # A caller's start is yet to be evaluated.
        return 0.0
    return large.least_gain(sketcher.problem, sketcher.sketch, best, noise_variance)


def _maximise(sketcher: Sketcher, state: State, seeds: Array | None, tail: float) -> State:
    problem, sketch, history = sketcher.problem, _penalised(sketcher, state), state.history[:-1]
    if problem.quick:
        best = climb(sketch, problem, state.best)
    else:
        left = max(problem.max_iter - len(history), 2)
        left, tol = large.effort(sketch.totals, left, problem.tol, tail)
        best = ascend(sketch, state.best, problem.covariance, left, tol, history)
    watch(problem, sketch, best)
    state = replace(state, best=best, history=history, n_reads=state.n_reads + 1)
    state.directions = state.strong = state.seeds = None
    if seeds is not None and (other := try_seeds(sketch, problem, best, seeds)):
        # No start of the search found this maximum, and more components may hide behind it.
        state.best, state.n_agreeing = other, 1
        state.history.append(float(other.log_likelihood[0]))
        state.strong = None if problem.quick else strong_components(sketch, problem, other)
    return state


def _converged(sketcher: Sketcher, before: State, after: State, tail: float) -> Solver[Fit | None]:
    """The fit, if a pass gained nothing or the iterations have run out."""
    problem, noise = sketcher.problem, after.best.noise_variance[0]
    exact = before.history[-1]
    problem.journal.report(exact)
    gain = after.history[-1] - exact
    least = _least_gain(sketcher, after) * _tightness(sketcher, after)
    if before.strong is not None and len(before.history) < problem.max_iter:
        return None  # There are seeds yet to try.
    if gain < max(least, tail) or len(before.history) >= problem.max_iter:
        # The loadings that were read are the fit, so that its likelihood is exact.
        fit = _fit(sketcher, before, gain < max(least, tail))
        return replace(fit, stopped_early=bool(least <= gain < tail))
    # The sketch overlooks noise of n·σ² per direction, against the components' own squares.
    is_near = gain * problem.n_samples * noise < after.weakest * least / 2
    if is_near and not problem.ridge and len(after.history) <= problem.max_iter:
        return (yield from _confirm_by_products(sketcher, after, least))
    return None


def _tightness(sketcher: Sketcher, state: State) -> float:
    """The share of a pass's true gain that the sketch shows: little, if a component is faint."""
    if sketcher.is_exact or state.weakest:
        return 1.0
    weakest = extra_squares(sketcher.sketch, state.best, sketcher.problem.covariance).min()
    noise = sketcher.problem.n_samples * state.best.noise_variance[0]
    return max(float(weakest / (weakest + noise)), LEAST_TIGHTNESS)


def _confirm_by_products(sketcher: Sketcher, state: State, least: float) -> Solver[Fit | None]:
    """A shortcut for the last pass: XW alone is half the arithmetic of a sketch."""
    sketcher.problem.journal.apart(ENTRY).note(state.to_arrays())
    probe = replace(_probe(sketcher.problem, [state]), sums_down=False)
    yield from sketcher.read(probe, state.best.noise_variance[0])
    fit = _fit(sketcher, state, True)
    # Another pass could gain only a share of what the bound fell short by.
    return fit if fit.history[-1] - state.history[-1] < least else None


def _next_directions(sketcher: Sketcher, before: State, after: State) -> Array | None:
    """Clear components need no more than their loadings, unless the climb turns out slow."""
    if after.n_reads > 1:
        return sketcher.leftover(after.best.loadings[0], before.best.loadings[0])
    return None if after.weakest else sketcher.leftover(after.best.loadings[0])


def _fit(sketcher: Sketcher, state: State, converged: bool) -> Fit:
    problem, sketch = sketcher.problem, _penalised(sketcher, state)
    fit = finish(sketcher.moments.without_ridge, state.best, sketcher.products)
    cost = 0.0 if sketch.penalty is None else float(sketch.penalty.cost(state.best.loadings[0]))
    if problem.ridge:
        cost = fit.log_likelihood - state.history[-1]
        fit = replace(fit, ridge_cost=ridge_cost(problem, sketch, state.best))
    fit = replace(fit, strengths=state.strengths)
    return fit.reached(state.history, converged, state.n_starts, state.n_agreeing, cost)
