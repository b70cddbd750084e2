"""Refitting a model to resamples of its samples, each from the model's own parameters."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xsupcp.blocks.machine import machine_memory
from xsupcp.blocks.scheduler import n_threads, run_tasks
from xsupcp.blocks.source import Source
from xsupcp.core.algebra.likelihood import RATIO_FLOOR
from xsupcp.core.algebra.tensor import join, khatri_rao, split, unit
from xsupcp.core.fitting.intercept import as_covariate, with_intercept
from xsupcp.core.fitting.loop import READ_TOLERANCE
from xsupcp.core.fitting.state import State
from xsupcp.core.memory import SPARE, MemoryLimitError
from xsupcp.core.methods.imputed_sketch import method as imputed_sketch
from xsupcp.core.methods.imputed_sketch.points import point_of
from xsupcp.core.methods.imputed_sketch.variances import Variances
from xsupcp.core.methods.splines import method as splines
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.reads.moments import MissingPattern
from xsupcp.core.reads.presence import read_presence, read_visits
from xsupcp.core.reads.protocol import Solver, among, on_whitened, together
from xsupcp.core.reads.resampled import ResampledSketches
from xsupcp.core.reads.subsample import gather
from xsupcp.core.results import Array, Fit, Parameters
from xsupcp.core.search.ascent import Candidates, assess
from xsupcp.core.search.constrained_start import penalty_for
from xsupcp.core.search.multistart import ascend_loosely
from xsupcp.inference.study import Study

# A refit has settled when a read moves it by less than this share of its whole move so far.
SETTLED = 0.1
# Enough for the valleys in which a resample's loadings wander furthest.
ITERATIONS = 300
# Of a fit to visits: a gain that moves no parameter by a tenth of its standard error.
LEAST_GAIN = 0.002
# This many resamples get two reads first. If they all settle, the others get only one.
N_TRIALS = 8
# Reads for a batch of streamed resamples. With the first read and the trials' two, that makes ten.
MOST_READS_STREAMED = 7
# Reads for data in memory, where a read costs less than the maximisation that follows it.
MOST_READS_IN_MEMORY = 30
# Bytes for the sums of the resamples that share a read of streamed data.
ROOM = 2 << 30
# Bytes for the sums of the resamples in one task, for data in memory.
TASK_ROOM = 64 << 20
# Enough resamples in a task to share the calls to NumPy, and enough tasks for a few workers.
MOST_IN_TASK = 50


class Refits(NamedTuple):
    """The parameters of some resamples, with their components as they came."""

    loadings: Array  # (resamples, rank, summed mode lengths)
    coefficients: Array  # (resamples, covariates, rank), NaN where they are not determined
    ratio: Array  # (resamples, rank, rank)
    settled: Array  # (resamples,)

    @classmethod
    def of(cls, parts: "list[Refits]") -> "Refits":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Resamples:
    """The resamples of one fit, by their numbers. Its problem has any intercept as a covariate."""

    problem: Problem
    pattern: MissingPattern
    n_observed: Array  # the cells of each sample
    units: Array  # of each sample, from 0, or -1 if it has no data
    parameters: Parameters
    strengths: Array | None

    @classmethod
    def of(
        cls, study: Study, pattern: MissingPattern, n_observed: Array, units: Array, seed: int
    ) -> "Resamples":
        """Along a continuous mode, this reads the visits into memory."""
        problem, fit, run = replace(study.problem, seed=seed), study.record.fit, study.source.run
        parameters, noise = fit.parameters, fit.parameters.noise
        if fit.continuous is not None:
            present = run(read_presence(problem, (fit.continuous.mode,)))[0].present
            visits = run(read_visits(problem, fit.continuous.mode, present))
            problem = replace(problem, visits=visits, noise=noise and noise.held())
        if parameters.intercept is not None:
            problem, parameters = with_intercept(problem), as_covariate(parameters, problem)
        return cls(problem, pattern, n_observed, units, parameters, fit.strengths)

    @property
    def is_complete(self) -> bool:
        """Whether the resamples need no E-step of their own, and so can share their products."""
        counts, noise = self.n_observed[self.units >= 0], self.parameters.noise
        is_plain = (noise is None or noise.is_scaling) and not self.parameters.nonnegative
        return is_plain and bool((counts == np.count_nonzero(self.pattern.counts)).all())

    def in_data_units(self, loadings: Array) -> list[Array]:
        """The factor of each mode, from the joined loadings of refits, which are whitened."""
        factors, noise = split(loadings, self.problem.shape), self.parameters.noise
        return factors if noise is None else list(map(np.multiply, factors, noise.deviations))

    def counts(self, number: int) -> Array:
        """How many times a resample takes each sample."""
        count, rng = self.units.max() + 1, self.problem.rng(Stream.BOOTSTRAP, number)
        drawn = np.bincount(rng.integers(count, size=count), minlength=count + 1)
        return drawn[self.units].astype(np.int16)

    def refit(self, numbers: range, most_reads: int) -> Solver[Refits]:
        """Some resamples, which share their reads."""
        counts = np.array([self.counts(number) for number in numbers])
        if self.is_complete:
            solver = self._on_shared_sums(counts, most_reads)
            refits = yield from on_whitened(solver, self.parameters.whitening)
        else:
            solvers = [among(self._with_e_steps(each, most_reads), each) for each in counts]
            refits = _as_refits((yield from together(solvers)))
        return self._mark_undetermined(refits, counts)

    def spline_strengths(self) -> splines.Strengths:
        """Those of the model's own samples, since one that is taken twice cannot be held out."""
        own = splines.pass_at(self.problem.part(self.units >= 0), self.parameters)
        return splines.strengths_behind(own, LEAST_GAIN / own.study.counts.sum())

    def refit_visits(self, numbers: range, strengths: splines.Strengths) -> Refits:
        """Some resamples of visits, which are in memory and so need no read."""
        counts, fits = np.array([self.counts(number) for number in numbers]), []
        for each in counts:
            start = splines.pass_at(self.problem.part(each), self.parameters)
            tol = LEAST_GAIN / start.study.counts.sum()
            end = splines.climb(start.study, start.point, strengths, ITERATIONS, tol)
            fits.append(splines.to_fit(splines.released(end, tol)))
        return self._mark_undetermined(_as_refits(fits), counts)

    def _on_shared_sums(self, counts: Array, most_reads: int) -> Solver[Refits]:
        problem, parameters, n = self.problem, self.parameters, len(counts)
        start, ratio = join(parameters.factors), parameters.ratio
        if problem.covariance != "zero":
            ratio = ratio + RATIO_FLOOR * np.eye(len(ratio))
        sketches = ResampledSketches(problem, self.pattern, counts)
        penalty = penalty_for(problem, self.pattern.mask, self.strengths)
        coefficients = np.zeros((n, *parameters.coefficients.shape))
        found = Refits(
            np.stack([start] * n), coefficients, np.stack([ratio] * n), np.zeros(n, bool)
        )
        moving, probe = np.arange(n), start[None]
        for _ in range(most_reads):
            stack, to_coefficients = yield from sketches.read(probe)
            stack, last = replace(stack, penalty=penalty), found.loadings[moving]
            ends = ascend_loosely(
                stack, problem, Candidates.at(last, found.ratio[moving]), ITERATIONS
            )
            free = assess(replace(stack, ridge=0.0), ends, problem.covariance)
            scores = free.scores[..., : stack.totals.n_fixed]
            found.loadings[moving], found.ratio[moving] = ends.loadings, ends.ratio
            found.coefficients[moving] = to_coefficients @ scores.mT
            step, whole = (self._distances(ends.loadings, other) for other in (last, start))
            found.settled[moving] = settled = np.all(step <= SETTLED * whole + 1e-7, axis=1)
            del stack
            if settled.all():
                break
            sketches.keep(~settled)
            moving, probe = moving[~settled], ends.loadings[~settled]
        return found

    def _with_e_steps(self, counts: Array, most_reads: int) -> Solver[Fit]:
        """One refit. It holds the variances along the modes, whose errors do not reach the rest."""
        parameters, whole = self.parameters, self.pattern
        # Only the total must be exact. The count of each cell just lengthens the steps.
        total = counts @ self.n_observed
        cells = whole.counts * ((total + 0.5) / whole.n_observed)
        pattern = replace(whole, n_samples=int(counts.sum()), counts=cells)
        # A resample gains about half a unit for each parameter, and the last step is a share of it.
        least = SETTLED**2 * sum(each.size for each in parameters.loadings) / 10
        tol = least / (READ_TOLERANCE * total * pattern.share_observed)
        problem = replace(self.problem.part(counts), max_iter=most_reads, tol=tol)

        point, variances = point_of(problem, pattern, parameters), None
        if (noise := parameters.noise) is not None:
            variances = Variances(noise.held())
            vector = variances.vector(variances.base, parameters.noise_variance)[0]
            point = point._replace(noise=vector)
        start = State(point, strengths=self.strengths, is_clear=True)  # It seeks no other maximum.
        return imputed_sketch.refine(problem, pattern, start, variances)

    def _mark_undetermined(self, refits: Refits, counts: Array) -> Refits:
        """NaN for the coefficients that a resample does not determine, as when it lacks a level."""
        regression = self.problem.regression
        for coefficients, each in zip(refits.coefficients, counts, strict=True):
            basis = regression.basis[each > 0]
            basis = basis - self.problem.center * basis.mean(axis=0)
            values, vectors = np.linalg.eigh(basis.T @ basis)
            lost = unit(regression.to_coefficients) @ vectors[:, values < 1e-10]
            coefficients[np.vecdot(lost, lost) > 1e-8] = np.nan
        return refits

    def _distances(self, first: Array, second: Array) -> Array:
        """Between the components, or with a single mode between the spans."""
        if not self.problem.can_rotate:
            return np.linalg.norm(first - second, axis=-1)
        ours, theirs = (
            np.linalg.qr(khatri_rao(split(each, self.problem.shape)).mT)[0]
            for each in (first, second)
        )
        return np.linalg.norm(ours - theirs @ (theirs.mT @ ours), axis=(-2, -1))[:, None]


def in_batches(plan: Resamples, source: Source, n: int) -> Iterator[Refits]:
    """The refits of `n` resamples, as many at a time as memory allows."""
    problem, rank = plan.problem, plan.parameters.rank
    if problem.visits is not None:
        yield from run_tasks(_of_visits, (plan, plan.spline_strengths()), _batches(0, n, N_TRIALS))
        return
    rows = 1 + problem.design.shape[1] + 2 * rank + (0 if plan.is_complete else SPARE)
    # A resample's sums exist four times: in the read, raw, orthonormalised, and in the search.
    each = 8 * (4 * rows * problem.n_cells + 3 * problem.n_samples)
    if not plan.is_complete:
        each += problem.needs(rank).samples
    if each > (most := machine_memory()):
        raise MemoryLimitError(
            "The samples are too large for a bootstrap in this machine's memory. Coarsen the modes."
        )
    room = min(ROOM, most / 2)
    array = source.array
    # Data that is smaller than the resamples' sums is loaded into memory instead.
    is_streamed = source.chunks is not None and 32 * array.size > min(room, n * each)
    if is_streamed:
        size = int(max(room // each, 1))
    else:
        array = array if source.chunks is None else source.run(gather(source.shape))
        least = np.clip(room // (each * n_threads()), 1, N_TRIALS)
        size = int(np.clip(TASK_ROOM // each, least, MOST_IN_TASK))

    def run(start: int, stop: int, reads: int) -> Iterator[Refits]:
        batches = [(numbers, reads) for numbers in _batches(start, stop, size)]
        if is_streamed:
            return (source.run(plan.refit(*batch)) for batch in batches)
        return run_tasks(_in_memory, (plan, array), batches)

    trials = list(run(0, min(N_TRIALS, n), 2)) if plan.is_complete else []
    if trials and all(part.settled.all() for part in trials):
        yield from trials
        for part in run(N_TRIALS, n, 1):
            yield part._replace(settled=np.ones_like(part.settled))
    else:
        yield from run(0, n, MOST_READS_STREAMED if is_streamed else MOST_READS_IN_MEMORY)


def _batches(start: int, stop: int, most: int) -> list[range]:
    """The numbers from `start` to `stop`, dealt into even batches of at most `most`."""
    count = -(-(stop - start) // most)
    return [range(start, stop)[k::count] for k in range(count)]


def _in_memory(shared: tuple[Resamples, Array], batch: tuple[range, int]) -> Refits:
    plan, array = shared
    return Source(array).run(plan.refit(*batch))


def _of_visits(shared: tuple[Resamples, splines.Strengths], numbers: range) -> Refits:
    plan, strengths = shared
    return plan.refit_visits(numbers, strengths)


def _as_refits(fits: list[Fit]) -> Refits:
    models = [fit.parameters for fit in fits]
    return Refits(
        np.array([join(each.factors) for each in models]),
        np.array([each.coefficients for each in models]),
        np.array([each.ratio for each in models]),
        np.array([fit.converged for fit in fits]),
    )
