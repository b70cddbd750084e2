"""The subsample on which residuals are judged and halves are fitted, with its noise evened out."""

from dataclasses import dataclass, replace

import numpy as np

from xsupcp.blocks.source import Source
from xsupcp.core.effort import QUICK
from xsupcp.core.methods.splines.method import pass_at
from xsupcp.core.noise import Noise
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.reads.protocol import Solver
from xsupcp.core.reads.scores import log_likelihoods
from xsupcp.core.reads.subsample import Subsample, size_for_halves, subsample
from xsupcp.core.results import Array, Fit, Parameters
from xsupcp.core.solve import fit_ranks, highest_rank
from xsupcp.diagnostics.whiteness import BULK, could_be_white, is_too_sparse, is_white, last_gap
from xsupcp.rank.cross_validation import HIGHEST
from xsupcp.rank.halves import ALWAYS_TRIED, RandomHalves, VisitHalves
from xsupcp.rank.subsets import about_cell_means
from xsupcp.running.runner import Runner

# The fit that estimates the noise has at most one component for this many cells of a sample. With
# more, the components would fit the noise itself.
CELLS_PER_COMPONENT = 4


@dataclass(frozen=True)
class Evidence:
    """A subsample, and the same as a problem whose noise is even or known."""

    data: Subsample
    problem: Problem
    values: Array
    noise: Noise | None = None  # by which they were whitened

    def could_be_white(self) -> bool:
        """Whether any rank might leave white noise."""
        if self.noise is not None and self.noise.whitening.weights is not None:
            return True  # These values still have uneven noise.
        if not self._has_principal_components():  # One generous model stands in for all ranks.
            whole = replace(self, data=self.data.as_whole())
            return whole.is_left_white(_quick_fit(self.data, _generous_rank(self.data)))
        rng = self.problem.rng(Stream.WHITENESS)
        # Fitted variances and many components would whiten anything, so allow only a few.
        bulk = 0 if self.data.problem.fits_noise else BULK
        return could_be_white(self.values, self.data.shape, HIGHEST, rng, bulk)

    def is_left_white(self, fit: Fit) -> bool:
        """Whether a fit to the whole data leaves a white residual in this subsample."""
        problem, rank, shape = self.problem, fit.parameters.rank, self.data.shape
        values, fitted, _ = self.data.beside(fit)
        means, lengths = self._n_parameters(fit, values)
        shared = problem.center * means + rank * lengths
        n_fitted = problem.n_samples * (rank + shared / fit.n_observed_samples)
        return is_white(values, fitted, shape, rank, n_fitted, problem.rng(Stream.WHITENESS, 1))

    def halves(self, groups: Array | None) -> RandomHalves:
        """Halves of these samples that keep the `groups` whole."""
        return RandomHalves(self.values, replace(self.problem, groups=groups))

    def loadings(self, fit: Fit) -> list[Array]:
        """The loadings of a fit to the whole data, at the halves' positions and in their units."""
        loadings = self.data.loadings(fit)
        if self.noise is None:
            return loadings
        return [v / by[:, None] for v, by in zip(loadings, self.noise.deviations, strict=True)]

    def log_likelihoods(self, models: list[Parameters], test: Array) -> Array:
        """The log-likelihood of the samples in the mask `test`, under each model of a half."""
        part = self.problem.part(test)
        source = Source(self.data.values[test].reshape(-1, *part.shape))
        models = [replace(each, noise=self.noise) for each in models]
        return source.run(log_likelihoods(models, part.design))[:, 0]

    def _has_principal_components(self) -> bool:
        return not is_too_sparse(self.values)

    def _n_parameters(self, fit: Fit, values: Array) -> tuple[float, float]:
        """Those of the mean, and those of one component's loadings."""
        return (~np.isnan(values)).any(axis=0).sum(), sum(self.data.shape)


class VisitEvidence(Evidence):
    """The same along a continuous mode. Its values are the visits, less their mean."""

    def halves(self, groups: Array | None) -> RandomHalves:
        return VisitHalves(self.values, replace(self.problem, groups=groups))

    def log_likelihoods(self, models: list[Parameters], test: Array) -> Array:
        part = self.problem.part(test)
        return np.array([pass_at(part, each).found.log_likelihood for each in models])

    def _has_principal_components(self) -> bool:
        return False

    def _n_parameters(self, fit: Fit, values: Array) -> tuple[float, float]:
        assert fit.continuous is not None
        n_functions = fit.continuous.n_functions
        means, lengths = super()._n_parameters(fit, values)
        # Smoothing leaves about half of each spline free.
        return min(means * n_functions / 2, values.size / 10), lengths + n_functions


def read_evidence(runner: Runner) -> Solver[Evidence]:
    """Draw the subsample, in one read."""
    return _evidence((yield from subsample(runner.problem, runner.source.shape, runner.places)))


def read_for_halves(runner: Runner) -> Solver[Evidence]:
    """The same with as many samples as there is room for, each with fewer cells."""
    problem, size = runner.problem, size_for_halves(runner.problem)
    data = yield from subsample(problem, runner.source.shape, runner.places, size, is_alone=True)
    return _evidence(data)


def _evidence(data: Subsample) -> Evidence:
    """Uneven noise, and the mean of visits, are taken from one quick fit."""
    problem, kind = data.problem, Evidence if data.problem.visits is None else VisitEvidence
    if (problem.noise is None and kind is Evidence) or problem.n_samples < 3:
        return kind(data, problem, data.values)
    fit = _quick_fit(data, _generous_rank(data) if problem.fits_noise else 0)
    values, _, mean = data.as_whole().beside(fit, keeps_form=True)
    noise = fit.parameters.noise
    if kind is Evidence:
        return Evidence(data, problem.whitened(noise), values, noise)
    return VisitEvidence(data, replace(problem, noise=noise and noise.held()), values - mean, noise)


def _quick_fit(data: Subsample, rank: int) -> Fit:
    """Without the caller's starts and, where it can do without them, constraints."""
    quick = replace(data.problem, effort=QUICK, method="auto", init="auto", n_starts=None, anneal=0)
    if quick.visits is None:
        quick = replace(quick, constraints=(), nonnegative_scores=False)
    source = Source(data.values.reshape(-1, *data.shape))
    return source.run(fit_ranks(replace(quick, center=True, chooses_ridge=False), [rank]))[0]


def _generous_rank(data: Subsample) -> int:
    seen, values = ~np.isnan(data.values), about_cell_means(data.values)
    cells = int(seen.sum() / data.problem.n_samples / CELLS_PER_COMPONENT)
    most = min(highest_rank(data.problem), data.problem.n_samples // 2, max(cells, 1))
    n_strong = last_gap(values / (values.std(axis=0) + 1e-150), min(most, HIGHEST))
    return min(max(n_strong, ALWAYS_TRIED), most)
