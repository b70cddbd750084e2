"""The solver for samples so large that nothing of size cells × rank can be held.

Each sample is read into a few directions per mode. For loadings within those directions the
likelihood is exact, and is maximised in memory. A second read finds the slope of each loading, and
that direction joins the next set. So the likelihood never falls, and the fit ends at a stationary
point.

Under a mask or non-negativity the climb is on whole loadings (`expansion.py`), and non-negative
ones leave the directions. The second read then also gives the exact likelihood, and a step that
lowered it is shortened.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.expansion import is_confined, steadied
from xsupcp.core.algebra.likelihood import shrink, tolerance
from xsupcp.core.algebra.masks import overlap
from xsupcp.core.algebra.nonnegative import with_scores
from xsupcp.core.algebra.ridge import cancels, ridged
from xsupcp.core.algebra.tensor import gram, join, split, unit
from xsupcp.core.algebra.updates import LoadingUpdate
from xsupcp.core.fitting import large
from xsupcp.core.fitting.auto_ridge import Cancels, ridge_cost, ridge_for, watch
from xsupcp.core.fitting.finish import finish, noise_only, rough_fit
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
from xsupcp.core.methods.row_sketch import PASS_TOLERANCE
from xsupcp.core.problem import Problem
from xsupcp.core.reads.moments import Moments, moments_of
from xsupcp.core.reads.projections import CellSums, Targets
from xsupcp.core.reads.protocol import Request, Solver, read, together
from xsupcp.core.results import Array, Arrays, Fit
from xsupcp.core.search.ascent import Candidates, ascend
from xsupcp.core.search.constrained_start import penalty_for
from xsupcp.core.search.multistart import Found, first_looks, settle

ENTRY = "subspace"  # of this solver in a checkpoint
# Iterations beyond the directions between two reads.
MOST_REACH = 200
# One such climb is not believed if it leaves less than this share of the noise.
LEAST_NOISE = 1e-4
# Ranks differ by far more than a quick fit leaves after these steps, or at this many tolerances.
QUICK_STEPS, QUICK_TOLERANCE, QUICK_REACH = 5, 100, 30
# The strong components settle in two steps. Later searches find ever less, so they thin out.
SEARCH_STEPS = (2, 7, 21)
# A fit that cancels after this many steps no longer does so for its rough first directions.
WATCHED_STEPS = 5


@dataclass
class State:
    """All that one rank carries from read to read, besides its directions."""

    best: Candidates
    counts: Array  # of the starts, and of those that agreed
    history: list[float] = field(default_factory=list)
    reach: int = MOST_REACH  # 0 once no step can rise
    last_gain: float = np.inf  # of the last step
    is_structured: bool = False  # whether the last directions showed a residual that is not white

    @classmethod
    def at(cls, found: Found) -> "State":
        return cls(found.best, np.array([found.n_starts, found.n_agreeing]))

    def to_arrays(self, bases: list[Array]) -> Arrays:
        arrays = {"loadings": self.best.loadings, "ratio": self.best.ratio, "counts": self.counts}
        arrays |= {"history": np.array(self.history)}
        if self.reach < MOST_REACH:
            arrays["reach"] = np.array(self.reach)
        return arrays | {f"basis{mode}": basis for mode, basis in enumerate(bases)}

    @classmethod
    def from_arrays(cls, saved: Arrays) -> "State":
        best, reach = Candidates.at(saved["loadings"], saved["ratio"]), saved.get("reach")
        history = list(saved["history"])
        return cls(best, saved["counts"], history, MOST_REACH if reach is None else int(reach))


class Step(NamedTuple):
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


def solve(moments: Moments, bases: list[Array], ranks: Sequence[int]) -> Solver[list[Fit]]:
    """Maximise at the highest rank. Quick fits of all ranks start within its directions."""
    problem, rank = moments.problem, max(ranks)
    fits = [noise_only(moments)] if 0 in ranks else []
    if rank == 0:
        return fits
    if (saved := problem.journal.apart(ENTRY).recall()) is not None:
        bases = [saved[f"basis{mode}"] for mode in range(len(problem.shape))]
        state = State.from_arrays(saved)
        return [(yield from _refine(moments, state, (yield from _step(moments, bases, state))))]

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


def _solve_within(moments: Moments, bases: list[Array], ranks: Sequence[int]) -> Solver[list[Fit]]:
    problem, here = moments.problem, (yield from first_subspace(moments, bases, max(ranks)))
    state = State.at(*best_within(here, [max(ranks)]))
    step = yield from _step_within(here, state)
    del here
    if not problem.quick:
        return [(yield from _refine(moments, state, step))]
    here = yield from Subspace.read(moments, _next_bases(moments, step, state.best)[0])
    sketch = here.space.sketch
    results = settle(sketch, problem, first_looks(sketch, problem, ranks))
    watch(problem, sketch, results[-1].best)
    return [rough_fit(moments, here.space, each.best) for each in results]


def _solve_beyond(moments: Moments, rivals: Sequence[tuple[Found, Array]]) -> Solver[Fit]:
    """Go on from the start with the highest likelihood."""
    steps = yield from together([_read_at(moments, each.best, scores) for each, scores in rivals])
    chosen = int(np.argmax([step.fit.log_likelihood for step in steps]))
    state = State.at(rivals[chosen][0])
    state.history = [-np.inf, steps[chosen].fit.log_likelihood]
    return (yield from _refine(moments, state, steps[chosen]))


def _stays_within(moments: Moments) -> bool:
    return moments.mask is None and not moments.problem.constraints


def _refine(moments: Moments, state: State, step: Step) -> Solver[Fit]:
    """Take further steps until nothing is gained."""
    problem = moments.problem
    journal = problem.journal.apart(ENTRY)
    most = min(problem.max_iter, QUICK_STEPS) if problem.quick else problem.max_iter
    tol = PASS_TOLERANCE * problem.tol * (QUICK_TOLERANCE if problem.quick else 1)
    while True:
        if _is_in_doubt(moments, state, step):
            step = yield from _search_again(moments, state, step)
        journal.report(state.history[-1])
        bases, gain = _next_bases(moments, step, state.best)
        state.best = step.best
        totals, noise = moments.totals, step.fit.parameters.noise_variance
        converged = gain < tolerance(totals, noise, tol) or not state.reach
        is_early, cut_short = (
            not converged and _is_in_tail(moments, state, noise),
            len(state.history) > most,
        )
        done = converged or is_early or cut_short
        if (
            problem.is_watched
            and state.is_structured
            and (done or len(state.history) > WATCHED_STEPS)
            and cancels(step.fit)
        ):
            raise Cancels(ridge_for(noise * totals.n_values / totals.squares))
        if done:
            fit = replace(step.fit, stopped_early=is_early)
            fit = fit.reached(state.history, not cut_short, *state.counts)
            if problem.ridge:
                fit = yield from _released(moments, bases, step.best, fit)
            strengths = np.zeros((len(problem.shape), 2)) if problem.constraints else None
            return replace(fit, strengths=strengths)
        journal.note(state.to_arrays(bases))
        step = yield from _step(moments, bases, state)


def _is_in_tail(moments: Moments, state: State, noise_variance: float) -> bool:
    """Whether the last step of a large fit added next to nothing to the explained share."""
    problem, totals, rank = moments.problem, moments.totals, state.best.ratio.shape[-1]
    if not (problem.may_stop_early and state.is_structured and large.is_large(totals, rank)):
        return False
    return state.last_gain < large.as_gain(problem, totals, noise_variance)


def _released(moments: Moments, bases: list[Array], best: Candidates, fit: Fit) -> Solver[Fit]:
    """The fit at these loadings without the ridge, from directions that hold them."""
    here = yield from Subspace.read(moments.without_ridge, bases)
    problem, free = moments.problem, here.fit(best)
    if _stays_within(moments):
        sketch, start = here.space.sketch, best._replace(loadings=here.space.shrink(best.loadings))
    else:
        start, whole = best, here.expansion(best.loadings[0], free.scores)[0]
        least_noise = LEAST_NOISE * free.parameters.noise_variance
        sketch = replace(whole, penalty=penalty_for(problem, moments.mask), least_noise=least_noise)
    if problem.nonnegative_scores:
        start = Candidates.at(with_scores(sketch, best.loadings, free.scores.T[None], best.ratio))
    return free.with_story_of(replace(fit, ridge_cost=ridge_cost(problem, sketch, start)))


def _is_in_doubt(moments: Moments, state: State, step: Step) -> bool:
    """Whether the climb stumbles or drags, or has a component that hides in the masked cells."""
    problem, n_steps = moments.problem, len(state.history) - 2
    if moments.mask is None or problem.quick or not problem.is_own_search:
        return False
    if n_steps == SEARCH_STEPS[0]:
        return state.reach < MOST_REACH or bool(hiding(moments, step.best).any())
    return n_steps in SEARCH_STEPS


def _search_again(moments: Moments, state: State, step: Step) -> Solver[Step]:
    other = yield from start_again(moments, step.best, step.fit.scores)
    rival = yield from _read_at(moments, other[0].best, other[1])
    if rival.fit.log_likelihood <= step.fit.log_likelihood:
        return step
    state.counts, state.reach = State.at(other[0]).counts, MOST_REACH
    state.history.append(rival.fit.log_likelihood)
    return rival


def _step(moments: Moments, bases: list[Array], state: State) -> Solver[Step]:
    here, before = (yield from Subspace.read(moments, bases)), state.history[-1]
    step = yield from (_step_within if _stays_within(moments) else _step_beyond)(here, state)
    state.last_gain, noise = state.history[-1] - before, step.fit.parameters.noise_variance
    state.is_structured = here.leaves_structure(step.best.loadings[0], noise)
    return step


def _step_within(here: Subspace, state: State) -> Solver[Step]:
    """Climb within the directions, where the likelihood is exact."""
    problem = here.moments.problem
    trace: list[float] = []
    left = 1 if problem.quick else max(problem.max_iter + 1 - len(state.history), 1)
    best = here.climb(state.best, left, trace)
    state.history[-1:] = trace
    fit = here.fit(best)
    sums = yield from read(Request(Targets(split(best.loadings[0], problem.shape)), fit.scores))
    return Step(best, fit, fit.scores, sums.totals)


def _step_beyond(here: Subspace, state: State) -> Solver[Step]:
    """Climb on the expansion about the present fit, and less far if the likelihood then fell."""
    moments, problem, anchor = here.moments, here.moments.problem, state.best
    now, length = here.fit(anchor), sum(problem.shape)
    sketch, products = here.expansion(anchor.loadings[0], now.scores)
    sketch = replace(sketch, penalty=penalty_for(problem, moments.mask))
    is_exact = not any(each.nonnegative for each in problem.constraints)
    guarded = replace(
        sketch, least_noise=0 if is_exact else LEAST_NOISE * now.parameters.noise_variance
    )
    start = anchor
    if problem.nonnegative_scores:
        start = Candidates.at(
            with_scores(sketch, anchor.loadings, now.scores.T[None], anchor.ratio)
        )
    looseness, most = (QUICK_TOLERANCE, QUICK_REACH) if problem.quick else (1, MOST_REACH)
    tol, reach = looseness * problem.tol, min(state.reach, most)
    while True:
        trace: list[float] = []
        if reach > 1:
            end = ascend(guarded, start, problem.covariance, reach, tol, trace)
        if not trace or trace[-1] == trace[0]:  # Even one step may go beyond the guard.
            end, reach = ascend(sketch, start, problem.covariance, 1, tol), 1
        best = Candidates.at(end.loadings[..., :length], end.ratio)
        step = yield from _read_at(moments, best, finish(moments, best, products(best)).scores)
        if step.fit.log_likelihood > state.history[-1]:
            state.reach = min(2 * reach, most)
            break
        if reach == 1:
            step, state.reach = (yield from _plain_step(moments, anchor, now.scores)), 1
            break
        reach = max(min(reach, len(trace) - 1) // 4, 1)
    if step.fit.log_likelihood > state.history[-1]:
        state.history.append(step.fit.log_likelihood)
    else:
        state.reach = 0
    return step


def _plain_step(moments: Moments, best: Candidates, scores: Array) -> Solver[Step]:
    """EM's update of one mode, from exact scores. Only rounding can keep that from rising."""
    shape, before = moments.problem.shape, (yield from _read_at(moments, best, scores))
    updates, factors = _updates(moments, before), split(best.loadings, shape)
    mode = int(np.argmax([each.gain for each in updates]))
    factors[mode] = unit(updates[mode].factor)
    sizes = np.linalg.norm(updates[mode].factor[0], axis=-1)
    moved = Candidates.at(join(factors), before.best.ratio * np.outer(sizes, sizes))
    after = yield from _read_at(moments, moved, scores * sizes)
    return after if after.fit.log_likelihood > before.fit.log_likelihood else before


def _read_at(moments: Moments, best: Candidates, scores: Array) -> Solver[Step]:
    problem = moments.problem
    targets = Targets(split(best.loadings[0], problem.shape))
    sums = yield from read(Request(targets, scores, find_missing=moments.mask is not None))
    products = sums.samples["products"]
    if problem.center:
        products -= products.mean(axis=0)
    fit = finish(moments, best, products)
    ratio = fit.parameters.factor_covariance / fit.parameters.noise_variance
    return Step(best._replace(ratio=ratio[None]), fit, scores, sums.totals)


def _next_bases(moments: Moments, step: Step, before: Candidates) -> tuple[list[Array], float]:
    """Directions that hold the loadings and their slopes, and what EM's updates would gain."""
    problem, parameters, updates = moments.problem, step.fit.parameters, _updates(moments, step)
    factors, earlier = (split(each.loadings[0], problem.shape) for each in (step.best, before))
    # The last loadings join the directions when there is room, which speeds a slow climb.
    wider = replace(problem.needs(parameters.rank), rank=-(-3 * parameters.rank // 2))
    is_roomy = wider.subspace(moments.mask is not None) <= problem.budget.preferred
    parts = [factors, [each.direction for each in updates], *[earlier] * is_roomy]
    bases = spanning(moments, [np.vstack(rows) for rows in zip(*parts, strict=True)])
    rough = np.vdot(gram((step.fit.scores - step.weights).T), overlap(factors, moments.mask))
    return bases, sum(each.gain for each in updates) + float(rough) / 2 / parameters.noise_variance


def _updates(moments: Moments, step: Step) -> list[Update]:
    problem, (best, fit, weights, targets) = moments.problem, step
    noise, moment, updates = fit.parameters.noise_variance, gram(weights.T), []
    ratio = fit.parameters.factor_covariance / noise
    products = overlap(split(best.loadings[0], problem.shape), moments.mask)
    gain = shrink(ridged(products, problem.ridge), ratio, ratio)[1]
    for mode, factor in enumerate(split(best.loadings, problem.shape)):
        update, target = (
            LoadingUpdate(best.loadings, problem.shape, moments.mask, problem.ridge),
            targets[str(mode)],
        )
        update.penalty = penalty_for(problem, moments.mask)
        update.noise_variance = np.array([noise])
        others = update.normal(mode, np.ones_like(best.ratio))
        normal = others * (moment + problem.n_samples * noise * gain)
        update.solve_with(mode, *steadied(factor, target, normal))
        new = update.factors[mode]
        rise = np.vdot(new - factor, 2 * target - _times(normal, new + factor)) / (2 * noise)
        slope = target - _times(others * moment, factor)
        direction = new - factor if is_confined(moments.mask, update.penalty, mode) else slope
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
    if rank and problem.journal.apart(ENTRY).recall() is None:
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
