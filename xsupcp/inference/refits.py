"""Refitting a model to resamples of its samples, each from the model's own parameters."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.likelihood import RATIO_FLOOR
from xsupcp.core.algebra.tensor import join, khatri_rao, split, unit
from xsupcp.core.fitting.loop import READ_TOLERANCE
from xsupcp.core.fitting.state import State
from xsupcp.core.methods.imputed_sketch import method as imputed_sketch
from xsupcp.core.methods.imputed_sketch.points import point_of
from xsupcp.core.methods.imputed_sketch.variances import Variances
from xsupcp.core.methods.splines import method as splines
from xsupcp.core.methods.splines.smoothing import choose
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.reads.moments import MissingPattern
from xsupcp.core.reads.protocol import Solver, among, on_whitened, together
from xsupcp.core.reads.resampled import ResampledSketches
from xsupcp.core.results import Array, Fit, Parameters
from xsupcp.core.search.ascent import Candidates, assess
from xsupcp.core.search.constrained_start import penalty_for
from xsupcp.core.search.multistart import climb

# A refit has settled when a read moves it by less than this share of the way that it has come.
SETTLED = 0.1
# Enough for the valleys in which a resample's loadings wander furthest.
ITERATIONS = 300
# Of a fit to visits: a gain that moves no parameter by a tenth of its standard error.
LEAST_GAIN = 0.002


class Refits(NamedTuple):
    """The parameters of some resamples, with their components as they came."""

    loadings: Array  # (resamples, rank, summed mode lengths)
    coefficients: Array  # (resamples, covariates, rank), NaN where a resample leaves one open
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

    @property
    def is_complete(self) -> bool:
        """Whether the resamples need no E-step of their own, and so can share their products."""
        seen, noise = self.n_observed[self.units >= 0], self.parameters.noise
        if self.problem.visits is not None or not (noise is None or noise.is_scaling):
            return False
        return (
            seen == np.count_nonzero(self.pattern.counts)
        ).all() and not self.parameters.nonnegative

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
            refits = yield from self._each_alone(counts, most_reads)
        for coefficients, each in zip(refits.coefficients, counts, strict=True):
            coefficients[self._is_open(each)] = np.nan
        return refits

    def _start(self) -> tuple[Array, Array]:
        parameters = self.parameters
        ratio = parameters.factor_covariance / parameters.noise_variance
        if self.problem.covariance != "zero":
            ratio = ratio + RATIO_FLOOR * np.eye(len(ratio))
        return join([np.nan_to_num(loading.T) for loading in parameters.loadings]), ratio

    def _on_shared_sums(self, counts: Array, most_reads: int) -> Solver[Refits]:
        problem, (start, ratio), n = self.problem, self._start(), len(counts)
        sketches = ResampledSketches(problem, self.pattern, counts)
        penalty = penalty_for(problem, self.pattern.mask, self.strengths)
        coefficients = np.zeros((n, *self.parameters.coefficients.shape))
        found = Refits(
            np.stack([start] * n), coefficients, np.stack([ratio] * n), np.zeros(n, bool)
        )
        going, probe = np.arange(n), start[None]
        for _ in range(most_reads):
            stack, to_coefficients = yield from sketches.read(probe)
            stack, last = replace(stack, penalty=penalty), found.loadings[going]
            ends = climb(stack, problem, Candidates.at(last, found.ratio[going]), ITERATIONS)
            free = assess(replace(stack, ridge=0.0), ends, problem.covariance)
            scores = free.scores[..., : stack.totals.n_fixed]
            found.loadings[going], found.ratio[going] = ends.loadings, ends.ratio
            found.coefficients[going] = to_coefficients @ scores.mT
            step, way = (self._distances(ends.loadings, other) for other in (last, start))
            found.settled[going] = settled = np.asarray((step <= SETTLED * way + 1e-7).all(axis=1))
            del stack
            if settled.all():
                break
            sketches.keep(~settled)
            going, probe = going[~settled], ends.loadings[~settled]
        return found

    def _each_alone(self, counts: Array, most_reads: int) -> Solver[Refits]:
        if self.problem.visits is None:
            fits = yield from together([among(self._alone(n, most_reads), n) for n in counts])
        else:
            fits = self._of_visits(counts)
        models = [fit.parameters for fit in fits]
        return Refits(
            np.array([join([np.nan_to_num(each.T) for each in p.loadings]) for p in models]),
            np.array([p.coefficients for p in models]),
            np.array([p.factor_covariance / p.noise_variance for p in models]),
            np.array([fit.converged for fit in fits]),
        )

    def _alone(self, counts: Array, most_reads: int) -> Solver[Fit]:
        """Variances along the modes stay as they are: their errors do not reach the rest."""
        parameters, whole, loadings = self.parameters, self.pattern, self._start()[0]
        # Only the total must be exact. The count of each cell just lengthens the steps.
        total = counts @ self.n_observed
        cells = whole.counts * ((total + 0.5) / whole.n_observed)
        pattern = replace(whole, n_samples=int(counts.sum()), counts=cells)
        # A resample gains about half a unit for each parameter, and the last step is a share of it.
        least = SETTLED**2 * loadings.size / 10
        tol = least / (READ_TOLERANCE * total * pattern.share_observed)
        problem = replace(self.problem.part(counts), max_iter=most_reads, tol=tol)

        point, variances = point_of(problem, pattern, parameters), None
        if (noise := parameters.noise) is not None:
            variances = Variances(noise.held())
            point = point._replace(
                noise=variances.vector(variances.base, parameters.noise_variance)[0]
            )
        start = State(point, strengths=self.strengths, is_clear=True)  # It seeks no other maximum.
        return imputed_sketch.refine(problem, pattern, start, variances)

    def _of_visits(self, counts: Array) -> list[Fit]:
        # A sample that is taken twice cannot be held out, so the model's own choose the strengths.
        own = splines.pass_at(self.problem.part(self.units >= 0), self.parameters)
        strengths, fits = choose(own), []
        for each in counts:
            start = splines.pass_at(self.problem.part(each), self.parameters)
            tol = LEAST_GAIN / start.study.counts.sum()
            end = splines.climb(start.study, start.point, strengths, ITERATIONS, tol)
            fits.append(splines.to_fit(splines.released(end, tol)))
        return fits

    def _is_open(self, counts: Array) -> Array:
        """The coefficients that a resample does not determine, as when it lacks a level."""
        regression = self.problem.regression
        basis = regression.basis[counts > 0]
        basis = basis - self.problem.center * basis.mean(axis=0)
        values, vectors = np.linalg.eigh(basis.T @ basis)
        lost = unit(regression.to_coefficients) @ vectors[:, values < 1e-10]
        return np.vecdot(lost, lost) > 1e-8

    def _distances(self, first: Array, second: Array) -> Array:
        """Between the components, or with a single mode between the spans."""
        if not self.problem.can_rotate:
            return np.linalg.norm(first - second, axis=-1)
        ours, theirs = (
            np.linalg.qr(khatri_rao(split(each, self.problem.shape)).mT)[0]
            for each in (first, second)
        )
        return np.linalg.norm(ours - theirs @ (theirs.mT @ ours), axis=(-2, -1))[:, None]
