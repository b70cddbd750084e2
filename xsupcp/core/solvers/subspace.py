"""The solver for samples so large that nothing of size cells × rank can be held.

Each sample is read into a few directions per mode. For loadings within those directions the
likelihood is exact, and is maximised in memory. A second read finds the slope of each loading, and
that direction joins the next set. So the likelihood never falls, and the fit ends at a stationary
point.

Under a mask or non-negativity the climb leaves the directions (`expansion.py`). The second read
then also gives the exact likelihood, and a step that lowered it is shortened.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.expansion import steadied
from xsupcp.core.algebra.likelihood import shrink, tolerance
from xsupcp.core.algebra.nonnegative import with_scores
from xsupcp.core.algebra.tensor import gram, leading_rows, normalise, orthonormal, split
from xsupcp.core.algebra.updates import LoadingUpdate
from xsupcp.core.memory import SPARE
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.reads.moments import Moments, moments_of
from xsupcp.core.reads.projections import CellSums, ModeSketch, Targets
from xsupcp.core.reads.protocol import Request, Solver, Sums, read, together
from xsupcp.core.results import Array, Arrays, Fit
from xsupcp.core.search.ascent import Candidates, ascend
from xsupcp.core.search.constrained_start import constrain, penalty_for
from xsupcp.core.search.multistart import Found, climb, first_looks, settle
from xsupcp.core.solvers.complete import PASS_TOLERANCE
from xsupcp.core.solvers.cores import Subspace, spanning
from xsupcp.core.solvers.finish import finish, noise_only, rough_fit

ENTRY = "subspace"  # of this solver in a checkpoint
# The most bytes in the sketch of a block, which is small beside a block of such samples.
SKETCH_BYTES = 16 << 20
# Iterations beyond the directions between two reads. Less than one is that share of a step.
MOST_REACH, LEAST_REACH = 200.0, 1 / 64
# Ranks differ by far more than a quick fit leaves after these steps, or at this many tolerances.
QUICK_STEPS, QUICK_TOLERANCE, QUICK_REACH = 5, 100, 30.0
# Times that the search fills the masked cells from its fit. It takes no read.
FILLS = 6


@dataclass
class State:
    """All that one rank carries from read to read, besides its directions."""

    best: Candidates
    counts: Array  # of the starts, and of those that agreed
    history: list[float] = field(default_factory=list)
    reach: float = MOST_REACH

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
        return cls(best, saved["counts"], history, MOST_REACH if reach is None else float(reach))


class Step(NamedTuple):
    """Loadings with their exact fit, and the targets that were read there."""

    best: Candidates
    fit: Fit
    weights: Array  # the scores as they were known before that read
    targets: Arrays


def solve(moments: Moments, bases: list[Array], ranks: Sequence[int]) -> Solver[list[Fit]]:
    """Maximise at the highest rank. Quick fits of all ranks start within its directions."""
    problem, rank = moments.problem, max(ranks)
    fits = [noise_only(moments)] if 0 in ranks else []
    if rank == 0:
        return fits
    if (saved := problem.journal.apart(ENTRY).recall()) is not None:
        bases = [saved[f"basis{mode}"] for mode in range(len(problem.shape))]
        here = yield from Subspace.read(moments, bases)
        return [(yield from _refine(here, State.from_arrays(saved)))]

    sums = yield from read(_sketch_request(problem, rank, bases, moments.mask is not None))
    here = yield from Subspace.read(moments, _leading(moments, rank, sums, 1))
    start, found = _search(here, rank)
    if not problem.quick:
        solvers = [_refine(here, *_start(start, found))]
    elif _stays_within(moments):
        step = yield from _step_within(here, _start(start, found)[0])
        here = yield from Subspace.read(moments, _next_bases(moments, step, found.best)[0])
        sketch = here.space.sketch
        results = settle(sketch, problem, first_looks(sketch, problem, ranks))
        return fits + [rough_fit(moments, here.space, each.best) for each in results]
    else:
        # The directions of one rank do not hold the others' slopes, so each has its own.
        solvers = [_refine(here, *_start(start, each)) for each in _best_within(start, ranks)]
    del here, start, sums
    return fits + (yield from together(solvers))


def _stays_within(moments: Moments) -> bool:
    return moments.mask is None and not moments.problem.constraints


def _refine(here: Subspace, state: State, scores: Array | None = None) -> Solver[Fit]:
    """Step and read until nothing is gained. `scores` come with a start that has no exact fit."""
    moments, problem = here.moments, here.moments.problem
    journal = problem.journal.apart(ENTRY)
    most = min(problem.max_iter, QUICK_STEPS) if problem.quick else problem.max_iter
    tol = PASS_TOLERANCE * problem.tol * (QUICK_TOLERANCE if problem.quick else 1)
    while True:
        if _stays_within(moments):
            step = yield from _step_within(here, state)
        elif scores is None:
            step = yield from _step_beyond(here, state)
        else:
            step, scores = (yield from _read_at(moments, state.best, scores)), None
            state.history = [-np.inf, step.fit.log_likelihood]
        journal.report(state.history[-1])
        bases, gain = _next_bases(moments, step, state.best)
        state.best = step.best
        least = tolerance(moments.totals, step.fit.parameters.noise_variance, tol)
        converged, cut_short = gain < least or not state.reach, len(state.history) > most
        if converged or cut_short:
            strengths = np.zeros((len(problem.shape), 2)) if problem.constraints else None
            fit = replace(step.fit, strengths=strengths)
            return fit.reached(state.history, not cut_short, *state.counts)
        journal.note(state.to_arrays(bases))
        del here, step
        here = yield from Subspace.read(moments, bases)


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
    now, length = here.fit(anchor).scores, sum(problem.shape)
    sketch, products = here.expansion(anchor.loadings[0], now)
    sketch = replace(sketch, penalty=penalty_for(problem, moments.mask))
    start = anchor
    if problem.nonnegative_scores:
        start = Candidates.at(with_scores(sketch, anchor.loadings, now.T[None], anchor.ratio))
    tol, most = (QUICK_TOLERANCE, QUICK_REACH) if problem.quick else (1, MOST_REACH)
    reach = min(state.reach, most)
    while True:
        trace: list[float] = []
        end = ascend(
            sketch, start, problem.covariance, max(int(reach), 1), tol * problem.tol, trace
        )
        loadings = end.loadings[..., :length]
        if reach < 1:
            loadings = normalise(reach * loadings + (1 - reach) * anchor.loadings, problem.shape)
        best = Candidates.at(loadings, end.ratio)
        step = yield from _read_at(moments, best, finish(moments, best, products(best)).scores)
        if step.fit.log_likelihood >= state.history[-1]:
            state.reach = min(2 * reach, most)
            state.history.append(step.fit.log_likelihood)
            return step
        reach = min(reach, max(len(trace) - 1, 1)) / 4
        if reach < LEAST_REACH:
            # The slopes were read with rough scores. If exact ones lead nowhere either, it is over.
            state.reach = LEAST_REACH * (state.reach > LEAST_REACH)
            return (yield from _read_at(moments, anchor, now))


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
    problem, (best, fit, weights, targets) = moments.problem, step
    rank, noise, loadings = fit.parameters.rank, fit.parameters.noise_variance, best.loadings
    overlap = LoadingUpdate(loadings, problem.shape, moments.mask).overlap()[0]
    ratio, moment = fit.parameters.factor_covariance / noise, gram(weights.T)
    spread = problem.n_samples * noise * shrink(overlap, ratio, ratio)[1]
    gain = float(np.vdot(gram((fit.scores - weights).T), overlap))
    # The last loadings join the directions when there is room, which speeds a slow climb.
    wider = replace(problem.needs(rank), rank=-(-3 * rank // 2))
    is_roomy = wider.subspace(moments.mask is not None) <= problem.budget.preferred
    directions = []
    for mode, earlier in enumerate(split(before.loadings[0], problem.shape)):
        update = LoadingUpdate(loadings, problem.shape, moments.mask)
        update.penalty = penalty_for(problem, moments.mask)
        update.noise_variance = np.array([noise])
        factor, target = update.factors[mode], targets[str(mode)]
        others = update.normal(mode, np.ones((1, rank, rank)))
        normal = others * (moment + spread)
        update.solve_with(mode, *steadied(factor, target, normal))
        move = update.factors[mode] - factor
        gain += float(np.vdot(move, 2 * target - _times(normal, 2 * factor + move)))
        slope = target - _times(others * moment, factor)
        directions.append(np.vstack([factor[0], slope[0], *[earlier] * is_roomy]))
    return spanning(moments, directions), gain / (2 * noise)


def _times(normal: Array, factor: Array) -> Array:
    return np.vecdot(normal, factor.mT[..., None, :]).mT


def _search(here: Subspace, rank: int) -> tuple[Subspace, Found]:
    """The best free maximum within the directions, and the complete samples that it is of."""
    problem, filled = here.moments.problem, here.as_complete()
    (found,) = _best_within(filled, [rank])
    if here.moments.mask is None:
        return here, found
    # Zeros in the masked cells make structure of their own, so fill those and search again.
    best = found.best
    for _ in range(FILLS):
        filled = here.filled(best)
        best = filled.climb(best, int(QUICK_REACH), [])
    if isinstance(problem.init, str) and not problem.quick:
        (found,) = _best_within(filled, [rank])
        if found.best.log_likelihood[0] > best.log_likelihood[0]:
            best = found.best
    return filled, found._replace(best=best)


def _best_within(here: Subspace, ranks: Sequence[int]) -> list[Found]:
    problem, space = here.moments.problem, here.space
    if not isinstance(problem.init, str):
        problem = replace(problem, init=space.shrink(problem.init))
    results = settle(space.sketch, problem, first_looks(space.sketch, problem, ranks))
    return [
        f._replace(best=f.best._replace(loadings=space.expand(f.best.loadings))) for f in results
    ]


def _start(here: Subspace, found: Found) -> tuple[State, Array]:
    """A free maximum of complete samples, brought within the constraints, and its scores."""
    problem = here.moments.problem
    if problem.constraints:
        sketch = here.expansion()[0]
        found, penalty = constrain(sketch, found, problem)
        best = climb(replace(sketch, penalty=penalty), problem, found.best)
        loadings = best.loadings[..., : sum(problem.shape)]
        found = found._replace(best=Candidates.at(loadings, best.ratio))
    state = State(found.best, np.array([found.n_starts, found.n_agreeing]))
    return state, here.fit(found.best).scores


def first_read(problem: Problem, rank: int) -> Solver[tuple[Moments | None, list[Array], Array]]:
    """The moments, rough leading directions of each mode, and a mask of the empty samples.

    There are no moments unless all samples have the same cells.
    """
    n = problem.n_samples
    requests = [Request(CellSums(n), offset="rough", find_missing=True)]
    if rank and problem.journal.apart(ENTRY).recall() is None:
        requests.append(_sketch_request(problem, rank, None, True))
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
    return moments, _leading(moments, rank, sketched[0], 0) if sketched else [], empty


def _sketch_request(
    problem: Problem, rank: int, bases: list[Array] | None, find_missing: bool
) -> Request:
    """A step of subspace iteration from `bases`, or at random, as wide as the memory allows."""
    rng, shape = problem.rng(Stream.MODE_SKETCH), problem.shape
    room = min(SKETCH_BYTES, problem.budget.preferred / 16) / 8

    def values(width: int) -> int:
        widths = [min(size, width) for size in shape]
        return sum(size * prod(widths) // each for size, each in zip(shape, widths, strict=True))

    fitting = [
        w for w in range(1, rank + SPARE) if min(problem.n_samples, rank) * values(w) <= room
    ]
    width = max(fitting, default=1)
    weights = _mixes(problem, max(int(room / values(width)), rank), rng)
    bases = bases or [orthonormal(rng.standard_normal((width, size))) for size in shape]
    return Request(
        ModeSketch([basis[:width] for basis in bases]), weights, find_missing=find_missing
    )


def _leading(moments: Moments, rank: int, sums: Sums, step: int) -> list[Array]:
    """Twice the rank of directions per mode: any given loadings, the sketch's, and random ones."""
    problem = moments.problem
    rng, bases = problem.rng(Stream.MODE_SKETCH, 1 + step), []
    for mode, size in enumerate(problem.shape):
        rows = leading_rows(sums.totals[str(mode)], 2 * rank)
        if not isinstance(problem.init, str):
            rows = np.vstack([split(problem.init, problem.shape)[mode], rows[:rank]])
        rows = np.vstack([rows, rng.standard_normal((2 * rank, size))])
        bases.append(rows[: 2 * rank])
    return spanning(moments, bases)


def _mixes(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """Orthonormal weights over the samples: the covariates first, and then random ones."""
    basis = problem.regression.basis
    count = min(count, problem.n_samples - problem.center, basis.shape[1] + 3 * SPARE)
    mixes = np.hstack([basis[:, : count // 2], rng.standard_normal((problem.n_samples, count))])
    mixes = mixes[:, :count]
    return np.linalg.qr(mixes - mixes.mean(axis=0) if problem.center else mixes)[0]
