"""What a fit says of the scores of new samples at each level of a category.

The fitted parameters part the training samples better than they will part others, in two ways.
Loadings tilt towards noise that agrees with the covariates, and coefficients have sampling error.
Each is taken off the class means, and both corrections vanish as the samples grow in number.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import softmax

from xsupcp.core.algebra import masks
from xsupcp.core.algebra.likelihood import RIDGE, shrink
from xsupcp.core.algebra.tensor import TINY, covariance_root
from xsupcp.core.algebra.whitening import whitening
from xsupcp.core.reads.classify import Classes
from xsupcp.core.reads.score_residuals import recovered
from xsupcp.core.results import Array
from xsupcp.inference.units import given_units, renumbered, units_by_term
from xsupcp.record import Record

# The correlations of the scores count by half with this many samples for each component.
SAMPLES_PER_COMPONENT = 4
# Another category splits the levels into classes if each class then has this many samples.
FEWEST_IN_CLASS = 3
# The variance of true effects over that of their sampling error: equally likely beforehand.
SIGNAL_RATIOS = np.logspace(-1.5, 15, 100)


def classes_of(record: Record, codes: Array, others: Iterable[Array]) -> tuple[Classes, Array]:
    """The classes, and the level of each. `codes` are the levels of the training samples.

    The `others` are those of the other categories, which are summed over where the samples allow.
    All else that the covariates add to the scores counts as Gaussian variation within a class.
    """
    parameters, seen = record.fit.parameters, record.has_data
    design, units, codes = record.observed_design, _units(record, codes), codes[seen]
    strata = _strata(codes, [other[seen] for other in others])
    labels = renumbered(strata * (codes.max() + 1) + codes)
    first, counts = np.unique(labels, return_index=True, return_counts=True)[1:]
    basis = (design - design.mean(axis=0)) @ whitening(design) / np.sqrt(len(design))
    n, n_free = len(design), max(len(design) - basis.shape[1] - 1, 1)

    overlap, noise = _typical_overlap(record), parameters.noise_variance * n / n_free
    inverse = np.linalg.inv(overlap + RIDGE * np.eye(parameters.rank))
    expected = parameters.expected_scores(design)
    center = expected.mean(axis=0)
    effects = (expected - center) * _untilted(record, noise, np.diag(inverse))
    within = effects - _means(effects, labels)[labels]
    covariance = _factor_covariance(record, overlap, inverse) * n / n_free + within.T @ within / n

    # Takes scores to where their variation within a class, noise included, is standard normal.
    root = covariance_root(overlap)
    variances, axes = np.linalg.eigh(root.T @ covariance @ root)
    whiten = root @ axes / np.sqrt(np.maximum(variances, 0) + noise)
    residuals = None if units is None else _residuals(record)

    means, widening, most = np.zeros((len(counts), parameters.rank)), np.ones(len(counts)), 1.0
    both = np.hstack([effects, basis])
    coarse, fine = _means(both, strata)[strata[first]], _means(both, labels)
    # Apart, or a strong effect of another category would vouch for a chance effect of this one.
    for part in (coarse, fine - coarse)[not strata.any() :]:
        shift, weights = np.hsplit(part, [parameters.rank])
        inflation = 1.0
        if units is not None and residuals is not None:
            inflation = _design_effect(weights[labels], residuals @ whiten, units)
        leverage = np.vecdot(weights, weights)
        squares = counts @ np.sum((shift @ whiten) ** 2, axis=1) / inflation
        share = _true_share(squares, counts @ leverage * parameters.rank)
        means += share * shift
        widening += share * inflation * leverage
        most = max(most, inflation)
    freedom = max(n_free / most, 1)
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


def _sums(rows: Array, labels: Array) -> Array:
    sums = np.zeros((labels.max() + 1, rows.shape[1]))
    np.add.at(sums, labels, rows)
    return sums


def _means(rows: Array, labels: Array) -> Array:
    return _sums(rows, labels) / np.bincount(labels)[:, None]


def _typical_overlap(record: Record) -> Array:
    """Γ of a training sample: less than that of all cells, by about the share that it misses."""
    fit, parameters, seen = record.fit, record.fit.parameters, ~record.unobserved
    if not parameters.rank:
        return np.empty((0, 0))
    factors = [np.nan_to_num(loading.T) for loading in parameters.loadings]
    overlap = masks.overlap(factors, None if seen.all() else seen.astype(float))
    if fit.score_covariance is None:
        return overlap
    least = parameters.noise_variance * np.linalg.inv(overlap + RIDGE * np.eye(parameters.rank))
    noise = np.diag(fit.score_covariance - parameters.factor_covariance)
    return overlap / max(np.median(noise / np.diag(least)), 1)


def _untilted(record: Record, noise: float, inverse: Array) -> Array:
    """The share of each component's effects that is not noise, taken up by its loadings.

    This is the tilt of `clearness.py`, carried on to components that noise alone could have made.
    """
    parameters, design = record.fit.parameters, record.observed_design
    free = [np.count_nonzero(np.nan_to_num(each), axis=0) for each in parameters.loadings]
    directions = np.maximum(np.array(free) - 1, 0)
    # Fitted to noise, loadings gain this sum of squares: the edge of a random array's spectrum.
    chance = noise * np.sqrt(directions).sum(axis=0) ** 2
    variance = np.diag(parameters.factor_covariance) - noise * directions.sum(axis=0) / len(design)
    variance = np.maximum(variance, 0)
    squares = np.sum(parameters.expected_scores(design) ** 2, axis=0) + len(design) * variance
    tilted = chance * (noise * inverse / (noise * inverse + variance))
    return 1 - tilted / np.maximum(squares, tilted + TINY)


def _factor_covariance(record: Record, overlap: Array, inverse: Array) -> Array:
    """Σ_f, moved towards that of the scores: correlated ones would count their evidence twice."""
    fit, parameters = record.fit, record.fit.parameters
    n, fitted, noise = (
        fit.n_observed_samples,
        parameters.factor_covariance,
        parameters.noise_variance,
    )
    if not fitted.any() and (residuals := _residuals(record)) is not None:
        # With covariance="zero" the scores say nothing of how the samples vary.
        root = covariance_root(residuals.T @ residuals / n - noise * inverse)
        full = root @ root.T
        fitted = np.diag(np.diag(full))
    else:
        left = fit.observed(fit.scores) - parameters.expected_scores(record.observed_design)
        full = left.T @ left / n + noise * shrink(overlap, fitted / noise, overlap[:, :0])[1]
    return fitted + (full - fitted) * n / (n + SAMPLES_PER_COMPONENT * parameters.rank)


def _true_share(squares: float, count: float) -> float:
    """Of `count` effects with errors of variance 1, the share to keep, given their `squares`."""
    totals = 1 + SIGNAL_RATIOS
    return float(softmax(-(count * np.log(totals) + squares / totals) / 2) @ (1 - 1 / totals))


def _units(record: Record, codes: Array) -> Array | None:
    """The independent unit of each sample with data, unless that is the sample itself."""
    layout, seen = record.layout, record.has_data
    given = given_units(layout, record.options.get("groups"), seen)
    return units_by_term(layout, {"": np.array([0])}, codes[:, None], seen, given)[""].labels


def _residuals(record: Record) -> Array | None:
    """What the covariates leave of the least-squares scores, if the model can tell."""
    fit, found = record.fit, record.fit.score_residuals
    if found is None and fit.score_covariance is not None:
        found = recovered(fit, record.design)
    return None if found is None else fit.observed(found)


def _design_effect(weights: Array, residuals: Array, units: Array) -> float:
    """How much the likeness of the samples in a unit raises the variance of the class means."""
    together = sum(np.sum(_sums(weights * each[:, None], units) ** 2) for each in residuals.T)
    apart = np.vecdot(weights, weights) @ np.vecdot(residuals, residuals)
    return max(float(together / (apart + TINY)), 1.0)
