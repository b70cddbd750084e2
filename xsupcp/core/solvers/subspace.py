"""The solver for samples so large that nothing of size cells × rank can be held.

Each sample is read into a few directions per mode. For loadings within those directions the
likelihood is exact, and is maximised in memory. A second read finds where EM would move each
loading, and that direction joins the next set. So the likelihood never falls, and the fit ends at
a stationary point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from xsupcp.core.algebra.likelihood import tolerance
from xsupcp.core.algebra.sketch import Compressed, Sketch
from xsupcp.core.algebra.tensor import gram, leading_rows, orthonormal, project, split
from xsupcp.core.algebra.updates import LoadingUpdate
from xsupcp.core.memory import SPARE
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.reads.moments import Moments, moments_of
from xsupcp.core.reads.projections import CellSums, Core, ModeSketch, Targets
from xsupcp.core.reads.protocol import Request, Solver, Sums, read
from xsupcp.core.results import Array, Fit
from xsupcp.core.search.ascent import Candidates, ascend, assess
from xsupcp.core.search.multistart import Found, first_looks, settle
from xsupcp.core.solvers.complete import PASS_TOLERANCE
from xsupcp.core.solvers.finish import finish, noise_only, reduce_rows, rough_fit

# The most bytes in the sketch of a block, which is small beside a block of such samples.
SKETCH_BYTES = 16 << 20


@dataclass(frozen=True)
class Subspace:
    """The centred samples in a few directions per mode."""

    moments: Moments
    cores: Array  # (samples, directions of all modes)
    space: Compressed

    @classmethod
    def read(cls, moments: Moments, bases: list[Array]) -> Solver["Subspace"]:
        problem = moments.problem
        cores = (yield from read(Request(Core(bases)))).samples["core"]
        if problem.center:
            cores -= cores.mean(axis=0)
        rows = np.vstack(reduce_rows(cores, problem.regression.basis))
        sketch = Sketch(rows, tuple(map(len, bases)), moments.totals)
        return cls(moments, cores, Compressed(sketch, bases, problem.shape))

    def climb(self, start: Candidates, iterations: int, trace: list[float]) -> Candidates:
        problem = self.moments.problem
        start = Candidates.at(self.space.shrink(start.loadings), start.ratio)
        best = ascend(self.space.sketch, start, problem.covariance, iterations, problem.tol, trace)
        return best._replace(loadings=self.space.expand(best.loadings))

    def fit(self, candidate: Candidates) -> Fit:
        small = split(self.space.project(candidate.loadings[0]), self.space.sketch.shape)
        return finish(self.moments, candidate, project(self.cores, small))

    def next_bases(
        self, best: Candidates, before: Array | None
    ) -> Solver[tuple[list[Array], float]]:
        """Directions that hold the loadings and their EM updates, and what those would gain."""
        problem = self.moments.problem
        factors = split(best.loadings[0], problem.shape)
        sums = yield from read(Request(Targets(factors), self.fit(best).scores))
        now = assess(
            self.space.sketch,
            best._replace(loadings=self.space.shrink(best.loadings)),
            problem.covariance,
        )
        moment = gram(now.scores[0]) + now.spread[0]
        bases, gain = [], 0.0
        for mode, factor in enumerate(factors):
            update = LoadingUpdate(best.loadings[0], problem.shape)
            update.solve(mode, sums.totals[str(mode)], moment)
            step = update.factors[mode] - factor
            gain += float(np.vdot(step, update.normal(mode, moment)[0] @ step))
            earlier = [] if before is None else [split(before, problem.shape)[mode]]
            bases.append(orthonormal(np.vstack([factor, step, *earlier])))
        return bases, gain / (2 * float(now.noise_variance[0]))


def solve(moments: Moments, bases: list[Array], ranks: Sequence[int]) -> Solver[list[Fit]]:
    """Maximise at the highest rank. Quick fits of all ranks are made within its directions."""
    problem, rank, journal = moments.problem, max(ranks), moments.problem.journal.apart("subspace")
    fits, state = [noise_only(moments)] if 0 in ranks else [], journal.recall()
    if rank == 0:
        return fits
    if state is None:
        answers = yield [_sketch_request(problem, rank, bases)]
        here = yield from Subspace.read(moments, _leading(problem, rank, answers[0], 1))
        found, history = _search(here, rank), []
        best, counts = found.best, np.array([found.n_starts, found.n_agreeing])
    else:
        best, counts = Candidates.at(state["loadings"], state["ratio"]), state["counts"]
        bases = [state[f"basis{mode}"] for mode in range(len(problem.shape))]
        here, history = (yield from Subspace.read(moments, bases)), list(state["history"])

    # The last loadings join the directions when there is room, which speeds a slow climb.
    roomy = (
        replace(problem.needs(rank), rank=-(-3 * rank // 2)).subspace() <= problem.budget.preferred
    )
    while True:
        trace: list[float] = []
        left = 1 if problem.quick else max(problem.max_iter + 1 - len(history), 1)
        before, best = best, here.climb(best, left, trace)
        history[-1:] = trace
        journal.report(trace[-1])
        bases, gain = yield from here.next_bases(best, before.loadings[0] if roomy else None)
        least = tolerance(moments.totals, best.noise_variance[0], PASS_TOLERANCE * problem.tol)
        cut_short = len(history) > problem.max_iter
        if not problem.quick and (gain < least or cut_short):
            return [here.fit(best).reached(history, not cut_short, *counts)]
        state = {"loadings": best.loadings, "ratio": best.ratio, "history": np.array(history)}
        journal.note(state | {"counts": counts} | {f"basis{k}": b for k, b in enumerate(bases)})
        here = yield from Subspace.read(moments, bases)
        if problem.quick:
            sketch = here.space.sketch
            results = settle(sketch, problem, first_looks(sketch, problem, ranks))
            return fits + [rough_fit(moments, here.space, each.best) for each in results]


def _search(here: Subspace, rank: int) -> Found:
    problem, space = here.moments.problem, here.space
    if not isinstance(problem.init, str):
        problem = replace(problem, init=space.shrink(problem.init))
    (found,) = settle(space.sketch, problem, first_looks(space.sketch, problem, [rank]))
    return found._replace(best=found.best._replace(loadings=space.expand(found.best.loadings)))


def first_read(problem: Problem, rank: int) -> Solver[tuple[Moments, list[Array]] | None]:
    """The moments, and rough leading directions of each mode. None if cells are missing."""
    requests = [Request(CellSums(), offset="rough", find_missing=True)]
    if rank and problem.journal.apart("subspace").recall() is None:
        requests.append(_sketch_request(problem, rank, None))
    sums, *sketched = yield requests
    if "missing" in sums.totals:
        return None
    offset, cell_sums = sums.cells.pop("offset"), sums.cells.pop("sums")
    moments = moments_of(problem, offset, cell_sums, sums.totals["squares"])
    return moments, _leading(problem, rank, sketched[0], 0) if sketched else []


def _sketch_request(problem: Problem, rank: int, bases: list[Array] | None) -> Request:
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
    return Request(ModeSketch([basis[:width] for basis in bases]), weights)


def _leading(problem: Problem, rank: int, sums: Sums, step: int) -> list[Array]:
    """Twice the rank of directions per mode: any given loadings, the sketch's, and random ones."""
    rng, bases = problem.rng(Stream.MODE_SKETCH, 1 + step), []
    for mode, size in enumerate(problem.shape):
        rows = leading_rows(sums.totals[str(mode)], 2 * rank)
        if not isinstance(problem.init, str):
            rows = np.vstack([split(problem.init, problem.shape)[mode], rows[:rank]])
        rows = np.vstack([rows, rng.standard_normal((2 * rank, size))])
        bases.append(orthonormal(rows[: 2 * rank]))
    return bases


def _mixes(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """Orthonormal weights over the samples: the covariates first, and then random ones."""
    basis = problem.regression.basis
    count = min(count, problem.n_samples - problem.center, basis.shape[1] + 3 * SPARE)
    mixes = np.hstack([basis[:, : count // 2], rng.standard_normal((problem.n_samples, count))])
    mixes = mixes[:, :count]
    return np.linalg.qr(mixes - mixes.mean(axis=0) if problem.center else mixes)[0]
