"""What the solvers hand back: plain arrays, without labels."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xsupcp.core.noise import Noise, Whitening

Array = NDArray[Any]
Arrays = dict[str, Array]


@dataclass(frozen=True)
class Parameters:
    """A SupCP distribution: x = mean + W u + e, with u = intercept + Bᵀ(y - ȳ) + f.

    W is the Khatri–Rao product of the loadings. Cells are flattened in C order.
    """

    loadings: tuple[Array, ...]  # (mode length, rank) each, with unit columns
    coefficients: Array  # (covariates, rank)
    factor_covariance: Array  # (rank, rank), possibly singular
    noise_variance: float
    mean: Array  # (cells,)
    covariate_mean: Array  # (covariates,)
    nonnegative: bool = False  # whether the scores are cut off at zero
    intercept: Array | None = None  # (rank,): such scores carry the mean, in the place of `mean`
    # Packed bits of the cells that no sample had, where the mean is zeros and cannot say by NaN.
    unobserved: Array | None = None
    noise: Noise | None = None  # if it is uneven: all else is then of the data whitened by it

    @property
    def rank(self) -> int:
        return int(self.coefficients.shape[1])

    @property
    def factors(self) -> list[Array]:
        """The loadings as solvers hold them: (rank, mode length) each, with zero for NaN."""
        return [np.nan_to_num(loading.T) for loading in self.loadings]

    @property
    def ratio(self) -> Array:
        """Σ_f / σ²."""
        return self.factor_covariance / self.noise_variance

    @property
    def whitening(self) -> Whitening | None:
        return None if self.noise is None else self.noise.whitening

    def effects(self, design: Array) -> Array:
        """What the covariates add to the scores, (samples, rank)."""
        return (design - self.covariate_mean) @ self.coefficients

    def expected_scores(self, design: Array) -> Array:
        """The mean of the scores given the covariates alone, before any cut at zero."""
        return self.effects(design) + (0 if self.intercept is None else self.intercept)

    def allowed(self, scores: Array) -> Array:
        """Scores, cut off at zero if the model's are."""
        return np.maximum(scores, 0) if self.nonnegative else scores


class Continuous(NamedTuple):
    """A mode along which the loadings and the mean are splines, since visits are sparse."""

    mode: int
    n_functions: int
    n_visits: int


@dataclass(frozen=True)
class Fit:
    """Fitted parameters, with the training samples' scores and how the solver got there."""

    parameters: Parameters
    scores: Array  # (samples, rank)
    log_likelihood: float
    converged: bool
    history: Array  # the log-likelihood by iteration, less any penalty
    n_starts: int = 1
    n_agreeing: int = 1  # the starts that reached the best maximum
    # Given the loadings, B[j, r] has variance design_variance[j] * score_covariance[r, r].
    score_covariance: Array | None = None  # Σ_f + σ²Γ⁻¹, over the observed cells
    design_variance: Array | None = None
    empty_rows: Array | None = None  # the samples with no observed cell, which the fit left out
    strengths: Array | None = None  # (modes, 2): of smoothness and of sparseness
    # Of the least-squares scores, if standard errors need them and `scores` do not give them.
    score_residuals: Array | None = None
    collapsed: tuple[Array, ...] = ()  # the positions of each noise term that are fitted exactly
    sample_variances: Array | None = None  # of the noise, relative, if each sample has its own
    continuous: Continuous | None = None
    # The `Persistence` of the residuals along that mode, whose whole range is the unit of time.
    persistence: Array | None = None
    # Along the samples and each mode, the ratio of the residual's variances where that is large.
    unevenness: Array | None = None
    ridge: float = 0.0
    ridge_cost: float = 0.0  # the share of the variance that a short climb without it gains
    stopped_early: bool = False  # since a read added next to nothing to the explained share
    # The residual's share of the squares about the mean, if the parameters do not give it.
    unexplained: float | None = None

    @property
    def n_observed_samples(self) -> int:
        return len(self.scores) - (0 if self.empty_rows is None else len(self.empty_rows))

    def observed(self, rows: Array) -> Array:
        """Of an array with a row per sample, the rows of those that had data."""
        return rows if self.empty_rows is None else np.delete(rows, self.empty_rows, axis=0)

    def with_convergence_of(self, other: "Fit") -> "Fit":
        """This fit without a ridge, with how the `other` found its loadings under one."""
        story = ("converged", "history", "n_starts", "n_agreeing", "ridge_cost", "stopped_early")
        return replace(self, **{name: getattr(other, name) for name in story})


@dataclass(frozen=True)
class Posterior:
    """What a model says of each sample."""

    scores: Array  # (samples, rank)
    log_likelihood: Array  # (samples,), at each sample's own noise variance if it has one
    cost: Array  # (samples,): what that loses if the variance is not known
