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

from xsupcp.core.ascent import Candidates, ascend, assess
from xsupcp.core.contractions import CellSums, Core, Sketch, Targets
from xsupcp.core.finish import finish, noise_only, reduce_rows
from xsupcp.core.likelihood import tolerance
from xsupcp.core.memory import SPARE
from xsupcp.core.passes import Request, Solver, read
from xsupcp.core.reads.moments import Moments, moments_of
from xsupcp.core.results import Array, Fit, Parameters
from xsupcp.core.search import Found, Search
from xsupcp.core.solvers.complete import PASS_TOLERANCE, climb_ranks, parameters_by_rank
from xsupcp.core.summary import Compressed, Summary
from xsupcp.core.task import Stream, Task
from xsupcp.core.tensor import gram, leading_rows, orthonormal, project, split
from xsupcp.core.updates import LoadingUpdate

# The most bytes in the sketch of a block.
SKETCH_BYTES = 16 << 20


class NeedsSummary(Exception):
    """The data has missing cells, and a mask does not survive a change of basis."""


@dataclass(frozen=True)
class Subspace:
    """The centred samples in a few directions per mode."""

    moments: Moments
    cores: Array  # (samples, directions of all modes)
    space: Compressed

    @classmethod
    def read(cls, moments: Moments, bases: list[Array]) -> Solver["Subspace"]:
        task = moments.task
        cores = (yield from read(Request(Core(bases)))).samples["core"]
        if task.settings.center:
            cores -= cores.mean(axis=0)
        rows = np.vstack(reduce_rows(cores, task.regression.basis))
        summary = Summary(rows, tuple(map(len, bases)), moments.totals)
        return cls(moments, cores, Compressed(summary, bases, task.shape))

    def climb(self, start: Candidates, iterations: int, trace: list[float]) -> Candidates:
        task = self.moments.task
        start = Candidates.at(self.space.shrink(start.loadings), start.ratio)
        best = ascend(
            self.space.summary, start, task.covariance, iterations, task.settings.tol, trace
        )
        return best._replace(loadings=self.space.expand(best.loadings))

    def fit(self, candidate: Candidates) -> Fit:
        small = split(self.space.project(candidate.loadings[0]), self.space.summary.shape)
        return finish(self.moments, candidate, project(self.cores, small))

    def next_bases(
        self, best: Candidates, before: Array | None
    ) -> Solver[tuple[list[Array], float]]:
        """Directions that hold the loadings and their EM updates, and what those would gain."""
        task = self.moments.task
        factors = split(best.loadings[0], task.shape)
        sums = yield from read(Request(Targets(factors), self.fit(best).scores))
        now = assess(
            self.space.summary,
            best._replace(loadings=self.space.shrink(best.loadings)),
            task.covariance,
        )
        moment = gram(now.scores[0]) + now.spread[0]
        bases, gain = [], 0.0
        for mode, factor in enumerate(factors):
            update = LoadingUpdate(best.loadings[0], task.shape)
            update.solve(mode, sums.totals[str(mode)], moment)
            step = update.factors[mode] - factor
            gain += float(np.vdot(step, update.normal(mode, moment)[0] @ step))
            earlier = [] if before is None else [split(before, task.shape)[mode]]
            bases.append(orthonormal(np.vstack([factor, step, *earlier])))
        return bases, gain / (2 * float(now.noise_variance[0]))


def solve_in_subspace(task: Task, rank: int) -> Solver[Fit]:
    """Maximise the likelihood at one rank."""
    settings, journal = task.settings, task.journal.apart("subspace")
    state = journal.recall()
    moments, bases = yield from _begin(task, rank, sketch=state is None)
    if rank == 0:
        return noise_only(moments)
    if state is None:
        here = yield from Subspace.read(moments, bases)
        found, history = _search(here, rank), []
        best, counts = found.best, np.array([found.n_starts, found.n_agreeing])
    else:
        best, counts = Candidates.at(state["loadings"], state["ratio"]), state["counts"]
        bases = [state[f"basis{mode}"] for mode in range(len(task.shape))]
        here, history = (yield from Subspace.read(moments, bases)), list(state["history"])

    # The last loadings join the directions when there is room, which speeds a slow climb.
    roomy = replace(task.needs(rank), rank=-(-3 * rank // 2)).subspace() <= task.budget.preferred
    while True:
        trace: list[float] = []
        before, best = best, here.climb(best, max(settings.max_iter + 1 - len(history), 1), trace)
        history[-1:] = trace
        journal.report(trace[-1])
        bases, gain = yield from here.next_bases(best, before.loadings[0] if roomy else None)
        least = tolerance(moments.totals, best.noise_variance[0], PASS_TOLERANCE * settings.tol)
        cut_short = len(history) > settings.max_iter
        if gain < least or cut_short:
            break
        state = {"loadings": best.loadings, "ratio": best.ratio, "history": np.array(history)}
        journal.note(state | {"counts": counts} | {f"basis{k}": b for k, b in enumerate(bases)})
        here = yield from Subspace.read(moments, bases)

    return here.fit(best).reached(history, not cut_short, *counts)


def solve_ranks_in_subspace(task: Task, ranks: Sequence[int]) -> Solver[list[Parameters]]:
    """Fit several rising ranks within directions that suit the highest."""
    moments, bases = yield from _begin(task, max(ranks), sketch=True)
    if max(ranks) == 0:
        return [noise_only(moments).parameters]
    here = yield from Subspace.read(moments, bases)
    top = here.climb(_search(here, max(ranks)).best, 1, [])
    here = yield from Subspace.read(moments, (yield from here.next_bases(top, None))[0])
    fits = climb_ranks(here.space.summary, task, ranks)
    return parameters_by_rank(moments, here.space, fits, ranks)


def _search(here: Subspace, rank: int) -> Found:
    task, space = here.moments.task, here.space
    settings = task.settings
    if not isinstance(settings.init, str):
        settings = replace(settings, init=space.shrink(settings.init))
    search = Search(
        space.summary, rank, task.covariance, settings, settings.rng(Stream.QUICK_SEARCH, rank)
    )
    found = search.first()
    found = found if found.settled or settings.quick else search.thorough(found)
    return found._replace(best=found.best._replace(loadings=space.expand(found.best.loadings)))


def _begin(task: Task, rank: int, sketch: bool) -> Solver[tuple[Moments, list[Array]]]:
    """Find the mean, and the leading directions of each mode by two steps of subspace iteration."""
    rng, init = task.settings.rng(Stream.SKETCH), task.settings.init
    room = min(SKETCH_BYTES, task.budget.preferred / 16) / 8

    def values(width: int) -> int:
        widths = [min(size, width) for size in task.shape]
        return sum(
            size * prod(widths) // each for size, each in zip(task.shape, widths, strict=True)
        )

    fitting = [w for w in range(1, rank + SPARE) if min(task.n_samples, rank) * values(w) <= room]
    width = max(fitting, default=1)
    weights = _mixes(task, max(int(room / values(width)), rank), rng)
    bases = [orthonormal(rng.standard_normal((width, size))) for size in task.shape]

    def sketches() -> list[Request]:
        return [Request(Sketch([basis[:width] for basis in bases]), weights)]

    sketch = sketch and rank > 0
    sums, *answers = yield [Request(CellSums(), offset="rough", gaps=True), *(sketches() * sketch)]
    if "missing" in sums.totals:
        raise NeedsSummary
    moments = moments_of(
        task, sums.cells.pop("offset"), sums.cells.pop("sums"), sums.totals["squares"]
    )
    for step in range(2 * sketch):
        if step:
            answers = yield sketches()
        leading = [leading_rows(answers[0].totals[str(k)], 2 * rank) for k in range(len(bases))]
        if not isinstance(init, str):
            leading = [
                np.vstack([a, b[:rank]])
                for a, b in zip(split(init, task.shape), leading, strict=True)
            ]
        # Random directions make up the number where the sketch has too few.
        filled = [
            np.vstack([rows, rng.standard_normal((2 * rank, rows.shape[1]))]) for rows in leading
        ]
        bases = [orthonormal(rows[: 2 * rank]) for rows in filled]
    return moments, bases


def _mixes(task: Task, count: int, rng: np.random.Generator) -> Array:
    """Orthonormal weights over the samples: the covariates first, and then random ones."""
    basis = task.regression.basis
    count = min(count, task.n_samples - task.settings.center, basis.shape[1] + 3 * SPARE)
    mixes = np.hstack([basis[:, : count // 2], rng.standard_normal((task.n_samples, count))])
    mixes = mixes[:, :count]
    return np.linalg.qr(mixes - mixes.mean(axis=0) if task.settings.center else mixes)[0]
