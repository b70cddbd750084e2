"""The scatter of the training scores about YB. It takes a read, as a quick fit keeps no scores."""

from dataclasses import dataclass
from typing import NamedTuple

from xsupcp.core.algebra.likelihood import inverse_of
from xsupcp.core.reads.protocol import Solver, Sums, read
from xsupcp.core.reads.scores import BySample, request_for
from xsupcp.core.results import Array, Arrays, Parameters


class Training(NamedTuple):
    """A fit, and what is known of its samples that had data."""

    parameters: Parameters
    design: Array
    overlap: Array  # Γ of a typical sample
    scatter: Array  # the mean square of what the covariates leave of the scores, (rank, rank)
    residuals: Array | None  # what they leave of each sample's least-squares scores


@dataclass(frozen=True)
class _Scatter(BySample):
    """Takes data less the mean, and the scores that the covariates predict as inputs."""

    ratio: Array
    nonnegative: bool
    by_sample: bool

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        found = self.conditional(sums, inputs, self.ratio, self.nonnegative)
        has_data = sums["count"] > 0
        left, kept = (found.scores - inputs)[has_data], {"has_data": has_data}
        if self.by_sample:
            kept["pull"] = found.pulls
        totals = {"overlap": found.sums["overlap"].sum(axis=0), "scatter": left.T @ left}
        return Sums(samples=kept, totals=totals), inputs


def read_training(
    parameters: Parameters, design: Array, is_grouped: bool
) -> Solver[tuple[Training, Array]]:
    """The `Training` of a fit, and a mask of the samples with data, from one read.

    Residuals take memory, so they are kept only for groups or a Σ_f of zero, which need them.
    """
    factors, ratio = tuple(parameters.factors), parameters.ratio
    reduction = _Scatter(factors, ratio, parameters.nonnegative, is_grouped or not ratio.any())
    sums = yield from read(request_for(parameters, reduction, parameters.expected_scores(design)))
    has_data, residuals = sums.samples["has_data"] > 0, None
    overlap, scatter = (sums.totals[name] / has_data.sum() for name in ("overlap", "scatter"))
    if reduction.by_sample:
        residuals = sums.samples["pull"][has_data] @ (ratio + inverse_of(overlap))
    return Training(parameters, design[has_data], overlap, scatter, residuals), has_data
