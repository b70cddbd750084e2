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
from xsupcp.rank.halves import ALWAYS_TRIED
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

    @classmethod
    def of(cls, data: Subsample) -> "Evidence":
        """Uneven noise is taken from one quick fit of a generous rank."""
        problem, noise = data.problem, data.problem.noise
        if (noise is None and problem.visits is None) or problem.n_samples < 3:
            return cls(data, problem, data.values)
        rank = _generous_rank(data) if noise and noise.is_fitted else 0
        fit = _quick_fit(data, rank)
        values, _, mean = data.as_whole().beside(fit, keeps_form=True)
        noise = fit.parameters.noise
        if problem.visits is None:
            return cls(data, problem.whitened(noise), values, noise)
        return cls(data, replace(problem, noise=noise and noise.held()), values - mean, noise)

    def could_be_white(self) -> bool:
        """Whether any rank might leave white noise."""
        if self.noise is not None and self.noise.whitening.weights is not None:
            return True  # These values still have uneven noise.
        if self.problem.visits is not None or is_too_sparse(self.values):
            # Principal components cannot be had, so one generous model stands in for all ranks.
            whole = replace(self, data=self.data.as_whole())
            return whole.is_left_white(_quick_fit(self.data, _generous_rank(self.data)))
        rng = self.problem.rng(Stream.WHITENESS)
        # Fitted variances and many components would whiten anything, so allow only a few.
        bulk = 0 if self.noise is not None and self.noise.is_fitted else BULK
        return could_be_white(self.values, self.data.shape, HIGHEST, rng, bulk)

    def is_left_white(self, fit: Fit) -> bool:
        """Whether a fit to the whole data leaves a white residual in this subsample."""
        problem, rank, shape = self.problem, fit.parameters.rank, self.data.shape
        values, fitted, _ = self.data.beside(fit)
        means, lengths = (~np.isnan(values)).any(axis=0).sum(), sum(shape)
        if fit.continuous is not None:  # Smoothing leaves about half of each spline free.
            means, lengths = (
                means * fit.continuous.n_functions / 2,
                lengths + fit.continuous.n_functions,
            )
            means = min(means, values.size / 10)
        shared = problem.center * means + rank * lengths
        n_fitted = problem.n_samples * (rank + shared / fit.n_observed_samples)
        return is_white(values, fitted, shape, rank, n_fitted, problem.rng(Stream.WHITENESS, 1))

    def loadings(self, fit: Fit) -> list[Array]:
        """The loadings of a fit to the whole data, at the halves' positions and in their units."""
        loadings = self.data.loadings(fit)
        if self.noise is None:
            return loadings
        return [v / by[:, None] for v, by in zip(loadings, self.noise.deviations, strict=True)]

    def log_likelihoods(self, models: list[Parameters], test: Array) -> Array:
        """The log-likelihood of the samples in the mask `test`, under each model of a half."""
        part = self.problem.part(test)
        if part.visits is not None:
            return np.array([pass_at(part, each).found.log_likelihood for each in models])
        source = Source(self.data.values[test].reshape(-1, *part.shape))
        models = [replace(each, noise=self.noise) for each in models]
        return source.run(log_likelihoods(models, part.design))[:, 0]


def read_evidence(runner: Runner) -> Solver[Evidence]:
    """Draw the subsample, in one read."""
    return Evidence.of((yield from subsample(runner.problem, runner.source.shape, runner.places)))


def read_for_halves(runner: Runner) -> Solver[Evidence]:
    """The same with as many samples as there is room for, each with fewer cells."""
    problem = runner.problem
    size = size_for_halves(problem) if problem.visits is None else None
    data = yield from subsample(problem, runner.source.shape, runner.places, size, is_alone=True)
    return Evidence.of(data)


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
