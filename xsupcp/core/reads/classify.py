"""The probability that a sample belongs to each of several classes, from its data alone.

The classes differ in the mean of their scores. Only the part of a sample within the span of the
loadings tells them apart, and that has a t distribution, since its covariance was estimated.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from xsupcp.core.reads.protocol import Solver, Sums, read
from xsupcp.core.reads.scores import BySample, common_overlap, request_for
from xsupcp.core.results import Array, Arrays, Parameters

# An eigenvalue of a sample's Γ below this share of the largest is a direction it does not observe.
UNSEEN = 1e-10


@dataclass(frozen=True)
class Classes:
    """The scores of new samples, by class."""

    shares: Array  # (classes,)
    center: Array  # (rank,)
    means: Array  # (classes, rank), about the center
    covariance: Array  # (rank, rank), within a class
    noise_variance: float
    widening: Array  # (classes,): a factor on both variances, for the error of each class mean
    n_free: float  # degrees of freedom of the t distribution


@dataclass(frozen=True)
class _Classify(BySample):
    classes: Classes

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        classes = self.classes
        covariance = classes.covariance + (classes.means.T * classes.shares) @ classes.means
        sums = self.reweighted(sums, classes.center, covariance / classes.noise_variance)
        overlap = common_overlap(sums["overlap"])
        # Coordinates on an orthonormal basis of the span, which missing cells can shrink.
        sizes, axes = np.linalg.eigh(overlap)
        seen = sizes > UNSEEN * sizes.max(axis=-1, keepdims=True, initial=0)
        roots = np.sqrt(np.where(seen, sizes, np.inf))[..., None, :]
        from_products = axes / roots
        from_scores = axes * np.where(seen[..., None, :], roots, 0)
        variances, turn = np.linalg.eigh(from_scores.mT @ classes.covariance @ from_scores)
        whiten = turn / np.sqrt(np.maximum(variances, 0) + classes.noise_variance)[..., None, :]
        products = sums["products"] - overlap @ classes.center
        points = (products[:, None] @ (from_products @ whiten))[:, 0]
        to_points = from_scores @ whiten

        distances = np.empty((len(points), len(classes.means)))
        for index, mean in enumerate(classes.means):
            gaps = points - mean @ to_points
            distances[:, index] = np.vecdot(gaps, gaps) / classes.widening[index]
        count = seen.sum(axis=-1, keepdims=True)
        misfit = (classes.n_free + count) * np.log1p(distances / classes.n_free)
        logs = np.log(classes.shares) - (misfit + count * np.log(classes.widening)) / 2
        return Sums(samples={"probability": softmax(logs, axis=1)}), inputs


def classify(parameters: Parameters, classes: Classes) -> Solver[Array]:
    """Bayes' rule, (samples, classes), from one read."""
    sums = yield from read(request_for(parameters, _Classify(tuple(parameters.factors), classes)))
    return sums.samples["probability"]
