"""How the training samples vary about a fit, read again because a quick fit keeps no scores."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.likelihood import JITTER, condition
from xsupcp.core.reads.protocol import Solver, Sums, read
from xsupcp.core.reads.scores import BySample, known_part, shared, under
from xsupcp.core.results import Array, Arrays, Parameters


class Training(NamedTuple):
    """A fit, and what is known of its samples that had data."""

    parameters: Parameters
    design: Array
    overlap: Array  # Γ of a typical sample
    scatter: Array  # the mean square of what the covariates leave of the scores, (rank, rank)
    residuals: Array | None  # what they leave of each sample's least-squares scores


@dataclass(frozen=True)
class _Vary(BySample):
    """Takes data less the mean, and the scores that the covariates predict as inputs."""

    ratio: Array
    nonnegative: bool
    by_sample: bool

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        sums = self.reweighted(sums, inputs, self.ratio, self.nonnegative)
        overlap, products, has_data = shared(sums["overlap"]), sums["products"], sums["count"] > 0
        scores = condition(overlap, products, inputs, self.ratio, self.nonnegative)[0]
        left, kept = (scores - inputs)[has_data], {"has_data": has_data}
        if self.by_sample:
            kept["pull"] = products - np.vecdot(overlap, scores[:, None])
        totals = {"overlap": sums["overlap"].sum(axis=0), "scatter": left.T @ left}
        return Sums(samples=kept, totals=totals), inputs


def read_training(
    parameters: Parameters, design: Array, is_grouped: bool
) -> Solver[tuple[Training, Array]]:
    """That, and a mask of the samples with data, from one read.

    Residuals take memory, so they are kept only for groups or a Σ_f of zero, which need them.
    """
    factors, noise = known_part(parameters)[0], parameters.noise_variance
    ratio = parameters.factor_covariance / noise
    vary = _Vary(factors, ratio, parameters.nonnegative, is_grouped or not ratio.any())
    sums = yield from read(under(parameters, vary, parameters.expected_scores(design)))
    has_data, residuals = sums.samples["has_data"] > 0, None
    overlap, scatter = (sums.totals[name] / has_data.sum() for name in ("overlap", "scatter"))
    if vary.by_sample:
        inverse = np.linalg.inv(overlap + JITTER * np.eye(parameters.rank))
        residuals = sums.samples["pull"][has_data] @ (ratio + inverse)
    return Training(parameters, design[has_data], overlap, scatter, residuals), has_data
