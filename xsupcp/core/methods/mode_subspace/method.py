"""The method for samples so large that nothing of size cells × rank can be held.

Each sample is read into a few directions per mode. For loadings within those directions the
likelihood is exact, and is maximised in memory. A second read finds the slope of each loading, and
that direction joins the next set. So the likelihood never falls, and the fit ends at a stationary
point.

Under a mask or non-negativity the climb is on whole loadings (`expansion.py`), and non-negative
ones leave the directions. The second read then also gives the exact likelihood, and a step that
lowered it is shortened.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.expansion import is_confined, steadied
from xsupcp.core.algebra.likelihood import shrink, tolerance
from xsupcp.core.algebra.masks import overlap
from xsupcp.core.algebra.ridge import cancels, ridged
from xsupcp.core.algebra.tensor import gram, join, split, unit
from xsupcp.core.algebra.updates import LoadingUpdate
from xsupcp.core.fitting import large
from xsupcp.core.fitting.auto_ridge import Cancels, ridge_cost, ridge_for, watch
from xsupcp.core.fitting.finish import finish, noise_only, rough_fit
from xsupcp.core.fitting.loop import READ_TOLERANCE, Here, Proposal, maximize, saved_state
from xsupcp.core.fitting.state import NOTHING, State, point_at
from xsupcp.core.methods.mode_subspace.cores import Subspace, spanning
from xsupcp.core.methods.mode_subspace.grid_start import grid_starts
from xsupcp.core.methods.mode_subspace.sketch_start import (
    best_within,
    first_subspace,
    hiding,
    leading_bases,
    sketch_request,
    sketched_starts,
    start_again,
)
from xsupcp.core.problem import Problem
from xsupcp.core.reads.moments import Moments, moments_of
from xsupcp.core.reads.projections import CellSums, Targets
from xsupcp.core.reads.protocol import Request, Solver, read, together
from xsupcp.core.results import Array, Arrays, Fit
from xsupcp.core.search.ascent import Candidates, ascend, start_at
from xsupcp.core.search.constrained_start import penalty_for
from xsupcp.core.search.multistart import Found, first_searches, settle

ENTRY = "subspace"  # its name in a checkpoint, which saved files fix
# The most iterations on whole loadings between two reads. Their likelihood is only approximated.
MOST_REACH = 200
# Such a climb that leaves less than this share of the noise has outrun the approximation.
LEAST_NOISE = 1e-4
# Before this many iterations, components may cancel only because the first directions are rough.
WATCHED_STEPS = 5
# Under a mask, a weak component can be lost among the echoes of strong ones. The fit tries a new
# start after so many steps: the strong ones settle in two, and later searches find ever less.
SEARCH_STEPS = (2, 7, 21)


class Slopes(NamedTuple):
    """Loadings with their exact fit, and the targets that were read there."""

    best: Candidates
    fit: Fit
    weights: Array  # the scores as they were known before that read
    targets: Arrays


class Update(NamedTuple):
    """EM's update of one mode, with the others left as they are."""

    factor: Array
    gain: float
    direction: Array  # for the next basis: the move itself, or the residual's part of the target


class ModeSubspace:
    """An evaluation reads the samples into a few directions, climbs, and reads the slopes.

    So unlike in other methods it is `evaluate` that moves the loadings, and a trial is only new
    directions. How far to climb is not in the trial: the generators of trials set it on `self`.
    """

    def __init__(self, moments: Moments) -> None:
        self.moments, self.problem = moments, moments.problem
        self.journal = self.problem.journal.entry(ENTRY)
        self.is_structured = False  # whether the last directions left a residual that is not white
        self._tol = self.problem.effort.looseness * self.problem.tol
        self._most_reach = int(min(MOST_REACH, self.problem.effort.iterations))
        self._reach = self._most_reach  # of the next climb on whole loadings. 0 is a step of EM
        self._subspace: Subspace | None = None  # kept while a step is shortened
        self._starts_again = False  # whether the next evaluation is of a new start
        self._last: Slopes | None = None  # where the present proposal is from
        self._before: State | None = None  # where the last evaluation began

    def evaluate(self, state: State) -> Solver[Here]:
        self._before = state
        if self._starts_again and self._last is not None:
            found, scores = yield from start_again(
                self.moments, self._last.best, self._last.fit.scores
            )
            state = replace(state, n_starts=found.n_starts, n_agreeing=found.n_agreeing)
            return _here(state, (yield from _read_at(self.moments, found.best, scores)))
        if self._subspace is None:
            self._subspace = yield from Subspace.read(self.moments, list(state.bases))
        subspace = self._subspace
        if _stays_within(self.moments):
            self._subspace = None
            here = yield from _climb_within(subspace, state)
        else:
            here = _here(state, (yield from self._climb_beyond(subspace, state.candidate)))
        noise = here.state.noise_variance
        self.is_structured = subspace.leaves_structure(here.state.point.loadings, noise)
        return here

    def propose(self, here: Here) -> Proposal:
        state, step, totals = here.state, here.found, self.moments.totals
        before = self._before or replace(state, history=NOTHING)
        loadings, objective = before.point.loadings, before.history.max(initial=-np.inf)
        self._last, self._subspace, self._starts_again = step, None, False
        if len(state.history) >= WATCHED_STEPS:
            self.watch(here)
        bases, gain = _next_bases(self.moments, step, loadings)
        least = float(tolerance(totals, state.noise_variance, READ_TOLERANCE * self._tol))
        is_negligible = (
            self.problem.may_stop_early
            and self.is_structured
            and large.is_large(totals, len(loadings))
            and here.objective - objective
            < large.as_gain(self.problem, totals, state.noise_variance)
        )
        trial = replace(state, bases=tuple(bases))
        if _stays_within(self.moments):
            return Proposal(gain, least, [trial], least, is_negligible)
        trials, is_in_doubt = self._ever_shorter(trial), self._is_in_doubt(here)
        if is_in_doubt:
            is_done = gain < least or is_negligible
            trials = chain(self._new_start(trial), [] if is_done else trials)
        return Proposal(gain, least, trials, 0.0, is_negligible, explores=is_in_doubt)

    def watch(self, here: Here) -> None:
        """Raise `Cancels` if the fit has no ridge yet, and needs one."""
        if self.problem.is_watched and self.is_structured and cancels(here.found.fit):
            totals = self.moments.totals
            raise Cancels(ridge_for(here.state.noise_variance * totals.n_values / totals.squares))

    def _is_in_doubt(self, here: Here) -> bool:
        """Whether the climb stumbles or drags, or has a component that hides in masked cells."""
        n_steps = here.state.n_steps - 1
        may_search = self.problem.effort.searches and self.problem.is_own_search
        if self.moments.mask is None or not may_search:
            return False
        if n_steps == SEARCH_STEPS[0]:
            is_hiding = hiding(self.moments, here.found.best).any()
            return self._reach < MOST_REACH // 2 or bool(is_hiding)
        return n_steps in SEARCH_STEPS

    def _new_start(self, trial: State) -> Iterator[State]:
        """Have the trial evaluated as a new start. The loop comes back here only if that fell."""
        reach, self._reach, self._starts_again = self._reach, MOST_REACH, True
        yield trial
        self._reach, self._starts_again = reach, False

    def _ever_shorter(self, trial: State) -> Iterator[State]:
        """The same trial with twice the reach of the last step, and a quarter after each fall."""
        self._reach = min(max(2 * self._reach, 1), self._most_reach)
        yield trial
        while self._reach:
            self._reach = max(self._reach // 4, int(self._reach > 1))
            yield trial

    def _climb_beyond(self, subspace: Subspace, anchor: Candidates) -> Solver[Slopes]:
        """Climb on an expansion about the present fit, and read where that ends."""
        moments, problem, now = self.moments, self.problem, subspace.fit(anchor)
        if not self._reach:
            return (yield from _plain_step(moments, anchor, now.scores))
        sketch, products = subspace.expansion(anchor.loadings[0], now.scores)
        sketch = replace(sketch, penalty=penalty_for(problem, moments.mask))
        start = start_at(sketch, anchor.loadings[0], anchor.ratio[0], now.scores)
        is_exact = not any(each.nonnegative for each in problem.constraints)
        least_noise = 0 if is_exact else LEAST_NOISE * now.parameters.noise_variance
        tol, trace = self._tol, list[float]()
        if self._reach > 1:
            guarded = replace(sketch, least_noise=least_noise)
            end = ascend(guarded, start, problem.covariance, self._reach, tol, trace)
        if not trace or trace[-1] == trace[0]:  # Even one step may go beyond the guard.
            end, self._reach = ascend(sketch, start, problem.covariance, 1, tol), 1
        best = end.without_scores(problem.shape)
        step = yield from _read_at(moments, best, finish(moments, best, products(best)).scores)
        if step.fit.log_likelihood <= now.log_likelihood and self._reach > 1:
            self._reach = len(trace) - 1  # It is shortened from what it took.
        return step


def solve(moments: Moments, bases: list[Array], ranks: Sequence[int]) -> Solver[list[Fit]]:
    """Maximise at the highest rank. Quick fits of all ranks start within its directions."""
    problem, rank = moments.problem, max(ranks)
    fits = [noise_only(moments)] if 0 in ranks else []
    if rank == 0:
        return fits
    if saved := saved_state(problem.journal.entry(ENTRY)):
        own = spanning(moments, split(saved.point.loadings, problem.shape))
        return [(yield from _refine(moments, replace(saved, bases=saved.bases or tuple(own))))]

    if _stays_within(moments):
        return fits + (yield from _solve_within(moments, bases, ranks))
    # A grid can miss a small or faint component, and the leading directions a weak one.
    searches = [sketched_starts(moments, bases, ranks)]
    if moments.mask is not None and isinstance(problem.init, str):
        searches.append(grid_starts(moments, ranks))
    starts = [each for each in (yield from together(searches)) if each]
    # The directions of one rank do not hold the others' slopes, so each has its own.
    solvers = [_solve_beyond(moments, rivals) for rivals in zip(*starts, strict=True)]
    return fits + (yield from together(solvers))


def _stays_within(moments: Moments) -> bool:
    """Whether the likelihood is exact for loadings within the directions, and they may stay so."""
    return moments.mask is None and not moments.problem.constraints


def _solve_within(moments: Moments, bases: list[Array], ranks: Sequence[int]) -> Solver[list[Fit]]:
    problem, subspace = moments.problem, (yield from first_subspace(moments, bases, max(ranks)))
    start = _state_at(*best_within(subspace, [max(ranks)]))
    here = yield from _climb_within(subspace, start)
    del subspace
    if problem.effort.finishes:
        return [(yield from _refine(moments, here))]
    bases = _next_bases(moments, here.found, start.point.loadings)[0]
    space = (yield from Subspace.read(moments, bases)).space
    results = settle(space.sketch, problem, first_searches(space.sketch, problem, ranks))
    watch(problem, space.sketch, results[-1].best)
    return [rough_fit(moments, space, each.best) for each in results]


def _solve_beyond(moments: Moments, rivals: Sequence[tuple[Found, Array]]) -> Solver[Fit]:
    """Go on from the start with the highest likelihood."""
    steps = yield from together([_read_at(moments, each.best, scores) for each, scores in rivals])
    chosen = int(np.argmax([step.fit.log_likelihood for step in steps]))
    return (yield from _refine(moments, _here(_state_at(rivals[chosen][0]), steps[chosen])))


def _refine(moments: Moments, start: State | Here) -> Solver[Fit]:
    problem, method = moments.problem, ModeSubspace(moments)
    max_iter = min(problem.max_iter, 1 + problem.effort.reads / 2)  # A step takes two reads.
    end = yield from maximize(method, start, max_iter)
    method.watch(end.here)
    step = end.here.found
    fit = end.with_convergence(step.fit)
    if problem.ridge:
        bases = _next_bases(moments, step, step.best.loadings[0])[0]
        fit = yield from _refit_without_ridge(moments, bases, step.best, fit)
    strengths = np.zeros((len(problem.shape), 2)) if problem.constraints else None
    return replace(fit, strengths=strengths)


def _state_at(found: Found) -> State:
    return State(point_at(found.best), n_starts=found.n_starts, n_agreeing=found.n_agreeing)


def _here(state: State, step: Slopes) -> Here:
    noise = step.fit.parameters.noise_variance
    state = replace(state, point=point_at(step.best), noise_variance=noise)
    return Here(state, step.fit.log_likelihood, step)


def _climb_within(subspace: Subspace, state: State) -> Solver[Here]:
    """Climb within the directions, where the likelihood is exact, and read the slopes there."""
    problem, trace = subspace.moments.problem, list[float]()
    left = max(problem.max_iter - len(state.history), 1) if problem.effort.finishes else 1
    best = subspace.climb(state.candidate, left, trace)
    fit = subspace.fit(best)
    sums = yield from read(Request(Targets(split(best.loadings[0], problem.shape)), fit.scores))
    state = replace(state, history=np.append(state.history, trace[1:-1]))
    return _here(state, Slopes(best, fit, fit.scores, sums.totals))


def _refit_without_ridge(
    moments: Moments, bases: list[Array], best: Candidates, fit: Fit
) -> Solver[Fit]:
    """The fit at these loadings without the ridge, from directions that hold them."""
    here = yield from Subspace.read(moments.without_ridge, bases)
    problem, free = moments.problem, here.fit(best)
    if _stays_within(moments):
        sketch, start = here.space.sketch, best._replace(loadings=here.space.shrink(best.loadings))
    else:
        whole = here.expansion(best.loadings[0], free.scores)[0]
        start = start_at(whole, best.loadings[0], best.ratio[0], free.scores)
        least_noise = LEAST_NOISE * free.parameters.noise_variance
        sketch = replace(whole, penalty=penalty_for(problem, moments.mask), least_noise=least_noise)
    return free.with_convergence_of(replace(fit, ridge_cost=ridge_cost(problem, sketch, start)))


def _plain_step(moments: Moments, best: Candidates, scores: Array) -> Solver[Slopes]:
    """EM's update of one mode, from exact scores. Only rounding can keep that from rising."""
    shape, before = moments.problem.shape, (yield from _read_at(moments, best, scores))
    updates, factors = _updates(moments, before), split(best.loadings, shape)
    mode = int(np.argmax([each.gain for each in updates]))
    factors[mode] = unit(updates[mode].factor)
    sizes = np.linalg.norm(updates[mode].factor[0], axis=-1)
    moved = Candidates.at(join(factors), before.best.ratio * np.outer(sizes, sizes))
    after = yield from _read_at(moments, moved, scores * sizes)
    return after if after.fit.log_likelihood > before.fit.log_likelihood else before


def _read_at(moments: Moments, best: Candidates, scores: Array) -> Solver[Slopes]:
    problem = moments.problem
    targets = Targets(split(best.loadings[0], problem.shape))
    sums = yield from read(Request(targets, scores, find_missing=moments.mask is not None))
    products = sums.samples["products"]
    if problem.center:
        products -= products.mean(axis=0)
    fit = finish(moments, best, products)
    return Slopes(best._replace(ratio=fit.parameters.ratio[None]), fit, scores, sums.totals)


def _next_bases(moments: Moments, step: Slopes, before: Array) -> tuple[list[Array], float]:
    """Directions that hold the loadings and their slopes, and what EM's updates would gain."""
    problem, parameters, updates = moments.problem, step.fit.parameters, _updates(moments, step)
    factors, earlier = (split(each, problem.shape) for each in (step.best.loadings[0], before))
    # The last loadings join the directions when there is room, which speeds a slow climb.
    wider = replace(problem.needs(parameters.rank), rank=-(-3 * parameters.rank // 2))
    is_roomy = wider.subspace(moments.mask is not None) <= problem.budget.preferred
    parts = [factors, [each.direction for each in updates], *[earlier] * is_roomy]
    bases = spanning(moments, [np.vstack(rows) for rows in zip(*parts, strict=True)])
    rough = np.vdot(gram((step.fit.scores - step.weights).T), overlap(factors, moments.mask))
    return bases, sum(each.gain for each in updates) + float(rough) / 2 / parameters.noise_variance


def _updates(moments: Moments, step: Slopes) -> list[Update]:
    problem, (best, fit, weights, targets) = moments.problem, step
    noise, moment, updates = fit.parameters.noise_variance, gram(weights.T), []
    shape, mask, ratio = problem.shape, moments.mask, fit.parameters.ratio
    products, penalty = overlap(split(best.loadings[0], shape), mask), penalty_for(problem, mask)
    gain = shrink(ridged(products, problem.ridge), ratio, ratio)[1]
    for mode, factor in enumerate(split(best.loadings, problem.shape)):
        update = LoadingUpdate(best.loadings, shape, mask, problem.ridge, penalty, noise)
        target = targets[str(mode)]
        others = update.normal(mode, np.ones_like(best.ratio))
        normal = others * (moment + problem.n_samples * noise * gain)
        update.solve_with(mode, *steadied(factor, target, normal))
        new = update.factors[mode]
        rise = np.vdot(new - factor, 2 * target - _times(normal, new + factor)) / (2 * noise)
        slope = target - _times(others * moment, factor)
        direction = new - factor if is_confined(mask, penalty, mode) else slope
        updates.append(Update(new, float(rise), direction[0]))
    return updates


def _times(normal: Array, factor: Array) -> Array:
    return np.vecdot(normal, factor.mT[..., None, :]).mT


def first_read(problem: Problem, rank: int) -> Solver[tuple[Moments | None, list[Array], Array]]:
    """The moments, rough leading directions of each mode, and a mask of the empty samples.

    There are no moments unless all samples have the same cells.
    """
    n = problem.n_samples
    requests = [Request(CellSums(n), offset="rough", find_missing=True)]
    if rank and problem.journal.entry(ENTRY).recall() is None:
        requests.append(sketch_request(problem, rank, None, True))
    sums, *sketched = yield requests
    offset, cell_sums, mask = sums.cells.pop("offset"), sums.cells.pop("sums"), None
    lacking = sums.samples.get("missing", np.zeros(n, int))
    empty = lacking == problem.n_cells
    if empty.all():
        raise ValueError("Every cell of the data is missing (NaN), so there is nothing to fit.")
    if "missing" in sums.cells:
        mask = sums.cells.pop("missing") == 0
        if empty.any() or lacking.min() < problem.n_cells - np.count_nonzero(mask):
            return None, [], empty
        offset *= mask
    moments = moments_of(problem, offset, cell_sums, sums.totals["squares"], mask)
    if mask is not None and problem.center:
        moments.mean[~mask] = np.nan
    return moments, leading_bases(moments, rank, sketched[0], 0) if sketched else [], empty
