"""What a fit says of the scores of new samples at each level of a category.

The fitted parameters separate the training samples better than they will new ones, in two ways.
Loadings tilt towards noise that agrees with the covariates, and coefficients have sampling error.
Each is taken off the class means, and both corrections vanish as the samples grow in number.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import softmax

from xsupcp.core.algebra.likelihood import inverse_of, shrink
from xsupcp.core.algebra.regression import decorrelation
from xsupcp.core.algebra.tensor import TINY, covariance_root
from xsupcp.core.reads.classify import Classes, classify
from xsupcp.core.reads.protocol import Solver
from xsupcp.core.reads.training import Training
from xsupcp.core.results import Array
from xsupcp.covariates.levels import Category
from xsupcp.inference.clusters import summing
from xsupcp.inference.independent_units import renumbered

# The scores' correlations are shrunk towards zero: by half at this many samples per component.
SAMPLES_PER_COMPONENT = 4
# Another category splits the levels into classes if each class then has this many samples.
FEWEST_IN_CLASS = 3
# A uniform prior on this grid, for the variance of true effects over that of their sampling error.
SIGNAL_RATIOS = np.logspace(-1.5, 15, 100)


def probabilities(
    training: Training, found: Mapping[str, Category], name: str, units: Array | None
) -> Solver[Array]:
    """The probability of each level of a category, (samples, levels), from one read of new samples.

    `found` holds the categories of the training samples with data, and `units` their independent
    units, if any. Other categories are summed over where there are samples enough. All else that
    the covariates add to the scores counts as Gaussian variation within a class.
    """
    levels, codes = found[name]
    # By name, so that the order of the covariates does not matter.
    strata = _strata(codes, [found[other].codes for other in sorted(found) if other != name])
    classes, level_of = _classes(training, codes, strata, units)
    by_class = yield from classify(training.parameters, classes)
    return np.minimum(by_class @ (level_of[:, None] == np.arange(len(levels))), 1)


def _classes(
    training: Training, codes: Array, strata: Array, units: Array | None
) -> tuple[Classes, Array]:
    """A class for each level in each stratum, and the level of each."""
    parameters, design, overlap, _, residuals = training
    labels = renumbered(strata * (codes.max() + 1) + codes)
    first, counts = np.unique(labels, return_index=True, return_counts=True)[1:]
    basis = (design - design.mean(axis=0)) @ decorrelation(design) / np.sqrt(len(design))
    n, n_free = len(design), max(len(design) - basis.shape[1] - 1, 1)

    noise = parameters.noise_variance * n / n_free
    inverse = inverse_of(overlap)
    expected = parameters.expected_scores(design)
    center = expected.mean(axis=0)
    effects = (expected - center) * _share_not_noise(training, noise, np.diag(inverse))
    within = effects - _means(effects, labels)[labels]
    covariance = _factor_covariance(training, inverse) * n / n_free + within.T @ within / n

    # Takes scores to where their variation within a class, noise included, is standard normal.
    root = covariance_root(overlap)
    variances, axes = np.linalg.eigh(root.T @ covariance @ root)
    whiten = root @ axes / np.sqrt(np.maximum(variances, 0) + noise)

    means, widening = np.zeros((len(counts), parameters.rank)), np.ones(len(counts))
    freedom: float = n_free
    both = np.hstack([effects, basis])
    coarse, fine = _means(both, strata)[strata[first]], _means(both, labels)
    # Shrunk separately, or a strong effect of another category would protect a chance one of this.
    for part in (coarse, fine - coarse) if strata.any() else (fine - coarse,):
        shift, weights = np.hsplit(part, [parameters.rank])
        inflation = 1.0
        if units is not None and residuals is not None:
            inflation = _design_effect(weights[labels], residuals @ whiten, units)
        leverage = np.vecdot(weights, weights)
        squares = counts @ np.sum((shift @ whiten) ** 2, axis=1) / inflation
        share = _shrinkage(squares, counts @ leverage * parameters.rank)
        means += share * shift
        widening += share * inflation * leverage
        freedom = np.clip(n_free / inflation, 1, freedom)
    return Classes(counts / n, center, means, covariance, noise, widening, freedom), codes[first]


def _strata(codes: Array, others: list[Array]) -> Array:
    """The combinations of as many other categories as are well crossed with the levels."""
    codes, strata = renumbered(codes), np.zeros_like(codes)
    for other in others:
        finer = renumbered(strata * (other.max() + 1) + other)
        counts = np.unique(finer * (codes.max() + 1) + codes, return_counts=True)[1]
        if len(counts) == (finer.max() + 1) * (codes.max() + 1) and min(counts) >= FEWEST_IN_CLASS:
            strata = finer
    return strata


def _means(rows: Array, labels: Array) -> Array:
    return summing(labels) @ rows / np.bincount(labels)[:, None]


def _share_not_noise(training: Training, noise: float, inverse_diagonal: Array) -> Array:
    """The share of each component's effects that is not noise, taken up by its loadings.

    This extends the tilt of `selection_bias.py` to components that noise alone could have made.
    """
    parameters, design = training.parameters, training.design
    free = [np.count_nonzero(np.nan_to_num(each), axis=0) for each in parameters.loadings]
    directions = np.maximum(np.array(free) - 1, 0)
    # Fitted to noise, loadings gain this sum of squares: the edge of a random array's spectrum.
    chance = noise * np.sqrt(directions).sum(axis=0) ** 2
    variance = np.diag(parameters.factor_covariance) - noise * directions.sum(axis=0) / len(design)
    variance = np.maximum(variance, 0)
    squares = np.sum(parameters.expected_scores(design) ** 2, axis=0) + len(design) * variance
    tilted = chance * (noise * inverse_diagonal / (noise * inverse_diagonal + variance))
    return 1 - tilted / np.maximum(squares, tilted + TINY)


def _factor_covariance(training: Training, inverse: Array) -> Array:
    """Σ_f, moved towards that of the scores: correlated ones would count their evidence twice."""
    parameters, design, overlap, scatter, residuals = training
    n, fitted, noise = len(design), parameters.factor_covariance, parameters.noise_variance
    if not fitted.any() and residuals is not None:
        # With covariance="zero" the scores say nothing of how the samples vary.
        root = covariance_root(residuals.T @ residuals / n - noise * inverse)
        full = root @ root.T
        fitted = np.diag(np.diag(full))
    else:
        full = scatter + noise * shrink(overlap, fitted / noise, overlap[:, :0])[1]
    return fitted + (full - fitted) * n / (n + SAMPLES_PER_COMPONENT * parameters.rank)


def _shrinkage(squares: float, count: float) -> float:
    """The posterior shrinkage factor of `count` effects with errors of variance 1."""
    totals = 1 + SIGNAL_RATIOS
    return float(softmax(-(count * np.log(totals) + squares / totals) / 2) @ (1 - 1 / totals))


def _design_effect(weights: Array, residuals: Array, units: Array) -> float:
    """How much the likeness of the samples in a unit raises the variance of the class means."""
    together = sum(np.sum((summing(units, each) @ weights) ** 2) for each in residuals.T)
    apart = np.vecdot(weights, weights) @ np.vecdot(residuals, residuals)
    return max(float(together / (apart + TINY)), 1.0)
